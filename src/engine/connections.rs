//! The connections to the index that readers borrow.
//!
//! Each has a cache and two descriptors, so those that only a burst of readers needed are closed again.

use std::time::Duration;

use crate::format::Time;
use crate::index::Index;
use crate::ledger::Env;
use crate::runtime::Mutex;

const MAX_IDLE: usize = 8;
const KEEP_SPARES_FOR: Duration = Duration::from_millis(500);

/// Those that no reader is using, and since when. The one that was used last is at the end.
#[derive(Default)]
pub(super) struct Connections(Mutex<Vec<(Index, Time)>>);

impl Connections {
    pub fn take(&self, env: &Env) -> Option<Index> {
        let idle = self.0.lock().pop();
        idle.map(|(index, _)| index).or_else(|| Index::open_for_readers(env.store.root()).ok())
    }

    pub fn give_back(&self, env: &Env, index: Index) {
        let now = env.clock.now();
        let mut idle = self.0.lock();
        let has_spares = !idle.is_empty();
        if idle.len() < MAX_IDLE {
            idle.push((index, now));
        }
        drop(idle);
        if has_spares {
            env.flush.set(now.plus(KEEP_SPARES_FOR));
        }
    }

    /// Closes those that have not been used for a while, except for the last.
    pub fn close_spares(&self, env: &Env) {
        let now = env.clock.now();
        let mut idle = self.0.lock();
        let spares = &idle[..idle.len().saturating_sub(1)];
        let old = spares.iter().take_while(|(_, used)| used.plus(KEEP_SPARES_FOR) <= now).count();
        let next = spares.get(old).map(|(_, used)| used.plus(KEEP_SPARES_FOR));
        let closed: Vec<_> = idle.drain(..old).collect();
        drop((idle, closed));
        if let Some(time) = next {
            env.flush.set(time);
        }
    }
}
