//! A commit that stays viewable for as long as a value lives.

use std::ffi::OsStr;
use std::sync::Arc;
use std::time::SystemTime;

use super::Engine;
use crate::error::Result;
use crate::format::Time;
use crate::format::Ts;
use crate::namespace::Namespace;
use crate::namespace::snapshot_root;
use crate::node::{Caller, Node};

/// One commit, which stays viewable for as long as this value lives.
pub struct Snapshot {
    engine: Arc<Engine>,
    ts: Ts,
    rounded_to: Option<Time>,
}

impl Snapshot {
    /// The commit's number.
    pub fn ts(&self) -> u64 {
        self.ts.0
    }

    /// The commit's time, if it stands in for a later one that history has not kept.
    pub fn rounded_to(&self) -> Option<SystemTime> {
        self.rounded_to.map(Into::into)
    }

    /// The root of the catalog as it was then.
    pub fn root(&self) -> Node {
        snapshot_root(b"", self.ts, true)
    }

    pub(crate) fn commit(&self) -> Ts {
        self.ts
    }

    pub(crate) fn hold(engine: &Arc<Engine>, when: &OsStr) -> Result<Self> {
        let mut state = engine.lock();
        let (ts, rounded_to) = state.commit_named(when)?;
        state.hold(ts);
        Ok(Self { engine: Arc::clone(engine), ts, rounded_to })
    }

    pub(crate) fn capture(engine: &Arc<Engine>, caller: &Caller) -> Result<Self> {
        engine.capturing(caller, |state| Ok(Self::of_head(engine, state)))
    }

    /// It must not be dropped under the lock.
    pub(crate) fn of_head(engine: &Arc<Engine>, state: &mut Namespace) -> Self {
        let ts = state.head().ts;
        Self::of_kept(engine, state, ts)
    }

    /// The same, for any commit that the index has.
    pub(crate) fn of_kept(engine: &Arc<Engine>, state: &mut Namespace, ts: Ts) -> Self {
        state.hold(ts);
        Self { engine: Arc::clone(engine), ts, rounded_to: None }
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        self.engine.lock().release(self.ts);
    }
}
