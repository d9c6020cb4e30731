//! What live tables need of a member: captures that no other commit overtakes, and readers that follow
//! other hosts' commits.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::{Cluster, Member};
use crate::engine::Engine;
use crate::error::Result;
use crate::runtime;

const POLL: Duration = Duration::from_millis(2);

/// While it lasts, this host's other commits wait.
pub(super) struct Capture<'a>(&'a Cluster);

impl Drop for Capture<'_> {
    fn drop(&mut self) {
        self.0.is_capturing.store(false, Ordering::SeqCst);
    }
}

impl Cluster {
    /// The files that were closed before come first.
    pub(super) fn begin_capture(&self, engine: &Engine) -> Result<Capture<'_>> {
        self.await_queued(runtime::now())?;
        while self.is_capturing.swap(true, Ordering::SeqCst) {
            runtime::sleep(POLL);
        }
        let capture = Capture(self);
        // Whoever has the lock may be proposing a commit, and has not seen the flag.
        drop(engine.lock());
        self.proposals.await_all().and_then(|()| self.await_answers()).map(|()| capture)
    }

    pub(super) fn await_capture(&self) {
        while self.is_capturing.load(Ordering::SeqCst) {
            runtime::sleep(POLL);
        }
    }
}

impl Member<'_> {
    /// Has the cache forget the bytes of the open live files that other hosts have changed. It may wait
    /// for requests, so it must not be called while the log is being followed.
    pub(super) fn renew_live_readers(&self) {
        let mut state = self.lock();
        state.follow_access_of_live_files();
        let outdated = state.take_outdated_live_files();
        drop(state);
        for node in outdated {
            self.env().cache().inspect(|cache| cache.forget_bytes(node));
        }
    }
}
