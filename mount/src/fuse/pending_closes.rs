//! Holds a request back until the closes that it could know of have committed.
//!
//! A last close sends `FLUSH`, wakes whoever waits for `IN_CLOSE_WRITE`, and only then queues
//! `RELEASE`. So a watcher's request can come first. And when the kernel has more background requests
//! than it may send, any request overtakes a `RELEASE`.
//!
//! A `FLUSH` does not say whether it is the last. So a request that depends on its file waits until the
//! `RELEASE` has come, or until the closer has returned from `close` and all requests that were queued
//! by then have been taken. It never waits for a writer to finish.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use atomicfs_engine::Node;
use atomicfs_engine::internal::NodeExt;

use super::queue::Queue;
use crate::callers::Call;
use crate::heuristics::timing::{
    LONGEST_WAIT_FOR_CLOSER, RELEASE_EXPECTED_FOR, TIME_TO_FINISH_CLOSE, cpu_to_finish_close,
};
use crate::locks::LeafLock;
use crate::processes::{self, POLL_INTERVAL, Progress};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const MAX_PER_FILE: usize = 64;

/// When the `RELEASE` comes, if a close was the last.
#[derive(Clone, Copy, PartialEq)]
pub enum Release {
    AtOnce,
    /// An exit or an `exec` flushes all of its files before it releases any.
    AfterOthers,
    /// The closer still has the file mapped.
    AtUnmapping,
}

/// A `FLUSH` whose `RELEASE` may be on its way.
pub struct PendingClose {
    key: u64,
    thread: u32,
    release: Release,
    since: Instant,
    is_answered: AtomicBool,
    is_over: AtomicBool,
}

impl PendingClose {
    pub fn note_answered(&self) {
        self.is_answered.store(true, Ordering::Release);
    }

    fn end(&self) {
        self.is_over.store(true, Ordering::Release);
    }

    /// The closer has returned from `close`, and any `RELEASE` that it queued has been taken.
    fn note_returned(&self) {
        if self.release != Release::AtUnmapping {
            self.end();
        }
    }

    fn is_over(&self) -> bool {
        self.is_over.load(Ordering::Acquire)
    }

    /// Waits while the closer may have woken watchers and not yet queued its `RELEASE`. Says whether
    /// it has returned from `close`. If not, it is still asleep there, and later requests wait again.
    fn wait_for_closer(&self, deadline: Instant) -> bool {
        let is_one_of_many = self.release == Release::AfterOthers;
        let enough = cpu_to_finish_close(is_one_of_many);
        let mut first_cpu = None;
        while !self.is_over() && Instant::now() < deadline {
            if !self.is_answered.load(Ordering::Acquire) {
                return false;
            }
            let has_pid = self.thread != 0;
            match if has_pid { processes::progress(self.thread) } else { Progress::Runnable(None) }
            {
                Progress::Ended => break,
                Progress::Waiting => return !is_one_of_many,
                Progress::Runnable(Some(cpu)) => {
                    if cpu > *first_cpu.get_or_insert(cpu) + enough {
                        break;
                    }
                }
                Progress::Runnable(None) if self.since.elapsed() > TIME_TO_FINISH_CLOSE => break,
                Progress::Runnable(None) => {}
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        true
    }

    /// Returns when each of these closes has committed, or has turned out not to be the last.
    pub fn wait_for_all(mut closes: Vec<Arc<Self>>, queue: &Queue) {
        let deadline = Instant::now() + LONGEST_WAIT_FOR_CLOSER;
        let returned =
            Vec::from_iter(closes.iter().filter(|it| it.wait_for_closer(deadline)).cloned());
        queue.wait_for_earlier_requests(|| {
            closes.retain(|it| !it.is_over());
            closes.is_empty()
        });
        for close in returned {
            close.note_returned();
        }
    }
}

#[derive(Default)]
pub struct PendingCloses(LeafLock<Table>);

#[derive(Default)]
struct Table {
    by_file: HashMap<Option<(u64, u64)>, Vec<Arc<PendingClose>>>,
    swept: Option<Instant>,
}

impl PendingCloses {
    pub fn begin(&self, key: u64, draft: Node, thread: u32, release: Release) -> Arc<PendingClose> {
        debug_assert!(draft.file().is_some(), "only a writable file has a writer");
        let close = Arc::new(PendingClose {
            key,
            thread,
            release,
            since: Instant::now(),
            is_answered: false.into(),
            is_over: false.into(),
        });
        let mut table = self.0.lock();
        let of_file = table.by_file.entry(draft.file()).or_default();
        of_file.retain(|it| !it.is_over() && (it.key, it.thread) != (key, thread));
        if of_file.len() >= MAX_PER_FILE {
            of_file.remove(0);
        }
        of_file.push(Arc::clone(&close));
        close
    }

    /// The handle has been released, and its draft has ended if it was the last.
    pub fn end(&self, key: u64, draft: Node) {
        let mut table = self.0.lock();
        let Some(of_file) = table.by_file.get_mut(&draft.file()) else { return };
        of_file.extract_if(.., |it| it.key == key).for_each(|it| it.end());
        if of_file.is_empty() {
            table.by_file.remove(&draft.file());
        }
    }

    /// Whether any close is pending. Now and then it forgets those that no `RELEASE` will follow.
    pub fn any(&self, is_backed_up: bool) -> bool {
        let mut table = self.0.lock();
        if !table.by_file.is_empty() && table.swept.is_none_or(|it| it.elapsed() > SWEEP_INTERVAL) {
            table.swept = Some(Instant::now());
            table.by_file.retain(|_, of_file| {
                let may_come = |it: &PendingClose| {
                    is_backed_up
                        || it.release == Release::AtUnmapping
                        || it.since.elapsed() < RELEASE_EXPECTED_FOR
                };
                of_file.retain(|it| !it.is_over() && may_come(it));
                !of_file.is_empty()
            });
        }
        !table.by_file.is_empty()
    }

    /// The pending closes of some drafts, or of all.
    pub fn of(&self, drafts: Option<&[Node]>) -> Vec<Arc<PendingClose>> {
        let table = self.0.lock();
        let lists: Vec<_> = match drafts {
            Some(drafts) => drafts.iter().filter_map(|it| table.by_file.get(&it.file())).collect(),
            None => table.by_file.values().collect(),
        };
        lists.into_iter().flatten().filter(|it| !it.is_over()).cloned().collect()
    }

    /// The same, for a request. Its own thread's `RELEASE` was queued before it, so that is no
    /// longer pending.
    pub fn of_other_threads(&self, drafts: Option<&[Node]>, call: Call) -> Vec<Arc<PendingClose>> {
        let mut closes = self.of(drafts);
        closes
            .extract_if(.., |it| it.thread == call.thread && !call.is_anonymous())
            .for_each(|it| it.note_returned());
        closes
    }
}
