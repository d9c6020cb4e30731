//! Who gets the commit lock next. A caller waits for one short step of long work, and no more.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::Engine;
use crate::error::Result;
use crate::namespace::Namespace;
use crate::parts::CommitLock;
use crate::runtime::{self, Guard, Mutex, rank};

/// A step is over by then, and waking a thread that had gone to sleep would take as long again.
const SPIN: Duration = Duration::from_micros(300);
/// One system call is several requests, about this far apart. Long work lets them all pass.
const GAP: Duration = Duration::from_micros(80);
/// It must also get on under callers that never pause.
const LONGEST_GIVING_WAY: Duration = Duration::from_micros(200);
/// For this long after a caller, long work counts on another.
const BUSY: Duration = Duration::from_millis(5);
/// Long work flushes this often, so that no caller has to wait for a large flush of its rows.
const ROWS_PER_FLUSH: u64 = 512;
const ROWS_PER_FLUSH_WHEN_BUSY: u64 = 48;

pub(super) struct Turns {
    state: Mutex<Namespace, { rank::COMMIT }>,
    start: Instant,
    /// When a caller last wanted the lock, in nanoseconds from `start`.
    wanted_at: AtomicU64,
    /// Callers that spin are in no queue, and may not be running.
    waiting: AtomicU64,
}

impl Turns {
    pub fn get_mut(&mut self) -> &mut Namespace {
        self.state.get_mut()
    }

    pub fn new(state: Namespace) -> Self {
        Self {
            state: Mutex::new(state),
            start: runtime::now(),
            wanted_at: 0.into(),
            waiting: 0.into(),
        }
    }

    fn note_wanted(&self) -> Duration {
        let now = runtime::elapsed(self.start);
        self.wanted_at.store(now.as_nanos().try_into().unwrap_or(0), Ordering::Relaxed);
        now
    }

    fn since_wanted(&self) -> Duration {
        let wanted_at = Duration::from_nanos(self.wanted_at.load(Ordering::Relaxed));
        runtime::elapsed(self.start).saturating_sub(wanted_at)
    }

    fn for_caller(&self) -> Guard<'_, Namespace> {
        let since = self.note_wanted();
        if let Some(state) = self.state.try_lock() {
            return state;
        }
        self.waiting.fetch_add(1, Ordering::Relaxed);
        let state = loop {
            runtime::yield_now();
            match self.state.try_lock() {
                Some(state) => break state,
                None if self.note_wanted() > since + SPIN => break self.state.lock(),
                None => {}
            }
        };
        self.note_wanted();
        self.waiting.fetch_sub(1, Ordering::Relaxed);
        state
    }

    fn for_step(&self) -> Guard<'_, Namespace> {
        let since = runtime::now();
        let is_wanted = || self.waiting.load(Ordering::Relaxed) > 0 || self.since_wanted() < GAP;
        while is_wanted() && runtime::elapsed(since) < LONGEST_GIVING_WAY {
            // A thread that only yields is often chosen again, ahead of the caller on its core.
            runtime::sleep(GAP);
        }
        self.state.lock()
    }
}

impl Engine {
    /// Whether another thread has the commit lock at this instant.
    pub fn is_locked(&self) -> bool {
        self.turns.state.is_locked()
    }

    pub fn lock(&self) -> CommitLock<'_, Namespace> {
        let mut state = CommitLock::new(self.turns.for_caller());
        tidy(&mut state);
        state
    }

    /// Flushes a batch that is nearly full, so that no caller's write has to.
    pub fn flush_ahead(&self) -> Result<()> {
        let mut state = CommitLock::new(self.turns.state.lock());
        if state.index().should_flush() { state.flush() } else { Ok(()) }
    }

    /// Does one step of long work under the lock, when callers have had their turn.
    pub fn step<T>(&self, work: impl FnOnce(&mut Namespace) -> T) -> T {
        let mut state = CommitLock::new(self.turns.for_step());
        tidy(&mut state);
        let rows = state.index().rows_written();
        let result = work(&mut state);
        let is_busy = self.turns.since_wanted() < BUSY;
        let most = if is_busy { ROWS_PER_FLUSH_WHEN_BUSY } else { ROWS_PER_FLUSH };
        let is_due = state.index().rows_written() != rows && state.index().rows_unflushed() > most;
        state.unlock_fair();
        if is_busy && is_due {
            runtime::sleep(Duration::from_micros(1));
        } else {
            runtime::yield_now();
        }
        if is_due {
            let mut state = CommitLock::new(self.turns.for_step());
            // If this fails, the writes are in the redo log, and the next flush tries again.
            let _ = state.flush();
            state.unlock_fair();
        }
        result
    }
}

/// Comes before whatever takes the lock.
fn tidy(state: &mut Namespace) {
    state.end_unmapped_drafts();
    // Many are left, and the next to take the lock tries again.
    let _ = state.renew_ids();
}
