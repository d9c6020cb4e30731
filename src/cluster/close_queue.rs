//! The drafts that have been closed and have not committed yet, and the ways to wait for them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Cluster;
use crate::error::{Error, Result};
use crate::heuristics::SEEN_WITHIN;
use crate::parts::Draft;
use crate::runtime::{self, Condvar, Mutex, rank};

pub(super) const RETRY: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(super) struct CloseQueue {
    queue: Mutex<Queue, { rank::CLOSES }>,
    changed: Condvar,
}

struct Closed {
    draft: Arc<Draft>,
    time: Instant,
    is_uploading: bool,
}

#[derive(Default)]
struct Queue {
    drafts: VecDeque<Closed>,
    /// Since when the first has failed to commit, and why.
    problem: Option<(Instant, String)>,
    /// When the last attempt that has ended began.
    tried: Option<Instant>,
    /// Counts the beginnings and the ends of sending commits. So it is odd while answers are due.
    sendings: u64,
}

impl CloseQueue {
    pub fn len(&self) -> usize {
        self.queue.lock().drafts.len()
    }

    pub fn problem(&self) -> Option<String> {
        self.queue.lock().problem.as_ref().map(|(_, why)| why.clone())
    }

    pub fn any_before(&self, time: Instant) -> bool {
        self.queue.lock().drafts.front().is_some_and(|it| it.time < time)
    }

    /// With the time of its close.
    pub fn first(&self) -> Option<(Arc<Draft>, Instant)> {
        self.queue.lock().drafts.front().map(|it| (Arc::clone(&it.draft), it.time))
    }

    pub fn up_to(&self, count: usize) -> Vec<Arc<Draft>> {
        self.queue.lock().drafts.iter().take(count).map(|it| Arc::clone(&it.draft)).collect()
    }

    /// Those of the first `count` that it has not given before, or not since a failure.
    pub fn to_upload(&self, count: usize) -> Vec<Arc<Draft>> {
        let mut queue = self.queue.lock();
        let take = |it: &mut Closed| {
            (!std::mem::replace(&mut it.is_uploading, true)).then(|| Arc::clone(&it.draft))
        };
        queue.drafts.iter_mut().take(count).filter_map(take).collect()
    }

    pub fn add(&self, draft: &Arc<Draft>) {
        let closed = Closed { draft: Arc::clone(draft), time: runtime::now(), is_uploading: false };
        self.queue.lock().drafts.push_back(closed);
    }

    pub fn remove(&self, draft: &Arc<Draft>) {
        let mut queue = self.queue.lock();
        let at = queue.drafts.iter().position(|it| Arc::ptr_eq(&it.draft, draft));
        at.and_then(|at| queue.drafts.remove(at));
        if queue.drafts.is_empty() {
            queue.problem = None;
        }
        self.changed.notify_all();
    }

    /// Says whether it is the first failure in a row.
    pub fn note_outcome(&self, began: Instant, failure: Option<&Error>) -> bool {
        let mut queue = self.queue.lock();
        queue.tried = Some(began);
        let since = queue.problem.take().map(|(since, _)| since);
        queue.problem =
            failure.map(|error| (since.unwrap_or_else(runtime::now), error.to_string()));
        if since.is_some() && failure.is_none() {
            queue.drafts.iter_mut().for_each(|it| it.is_uploading = false);
        }
        self.changed.notify_all();
        since.is_none()
    }

    /// Runs `work`, before and after which no draft's commit is on its way.
    pub fn sending<T>(&self, work: impl FnOnce() -> T) -> T {
        self.queue.lock().sendings += 1;
        let result = work();
        self.queue.lock().sendings += 1;
        self.changed.notify_all();
        result
    }
}

impl Cluster {
    /// Returns when no failure to commit a queued draft is older than this call.
    pub fn await_new_attempt(&self) {
        let (now, mut queue) = (runtime::now(), self.closes.queue.lock());
        while queue.problem.is_some() && queue.tried < Some(now) && !self.close_alarm.is_stopped() {
            self.closes.changed.wait_for(&mut queue, RETRY);
        }
    }

    /// Whether one of the drafts that `is_meant` has just been closed, and is about to commit.
    pub fn is_settling(&self, is_meant: impl Fn(&Draft) -> bool) -> bool {
        self.closes.queue.lock().settles_by(is_meant).is_some()
    }

    /// Waits a moment for those.
    pub fn settle(&self, is_meant: impl Fn(&Draft) -> bool) {
        let (now, mut queue) = (runtime::now(), self.closes.queue.lock());
        while let Some(deadline) = queue.settles_by(&is_meant).filter(|it| *it <= now + SEEN_WITHIN)
            && self.closes.changed.wait_for_caller(&mut queue, Some(deadline)).is_ok()
        {}
    }

    /// Returns when the files that were closed before `time` have committed.
    pub fn await_queued(&self, time: Instant) -> Result<()> {
        let mut queue = self.closes.queue.lock();
        while queue.drafts.front().is_some_and(|it| it.time < time) {
            if let Some((since, why)) = &queue.problem
                && (runtime::elapsed(*since) >= self.options.timeout || self.has_given_up())
            {
                return Err(Error::ClosesWaiting(why.clone()));
            }
            self.closes.changed.wait_for_caller(&mut queue, Some(runtime::now() + RETRY))?;
        }
        Ok(())
    }

    /// Returns when the log has answered for the commits that are on their way now.
    pub(super) fn await_answers(&self) -> Result<()> {
        let mut queue = self.closes.queue.lock();
        let sendings = queue.sendings | 1;
        while queue.sendings == sendings {
            self.closes.changed.wait_for_caller(&mut queue, None)?;
        }
        Ok(())
    }
}

impl Queue {
    fn settles_by(&self, is_meant: impl Fn(&Draft) -> bool) -> Option<Instant> {
        let now = runtime::now();
        let recent = self.drafts.iter().rev().take_while(|it| it.time + SEEN_WITHIN > now);
        let first = recent.filter(|it| is_meant(&it.draft)).last();
        first.filter(|_| self.problem.is_none()).map(|it| it.time + SEEN_WITHIN)
    }
}
