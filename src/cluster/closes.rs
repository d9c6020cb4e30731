//! Closes in a cluster. The last close of a draft only queues it. One thread uploads and commits
//! the queued drafts in the order of their closes. A host that is cut off keeps them until it can.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::waiting::Started;
use super::{Cluster, Member};
use crate::error::{Error, Result};
use crate::format::{DraftState, Time};
use crate::heuristics::SEEN_WITHIN;
use crate::ids::VersionId;
use crate::index::Counter;
use crate::namespace::{Namespace, Ordered, Plan};
use crate::node::Branch;
use crate::parts::{Draft, Stage};
use crate::runtime::{self, Condvar, Mutex, rank};

const RETRY: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(crate) struct CloseQueue {
    queue: Mutex<Queue, { rank::CLOSES }>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    /// Each with the time of its close.
    drafts: VecDeque<(Arc<Draft>, Instant)>,
    /// Since when the first has failed to commit, and why.
    problem: Option<(Instant, String)>,
    /// When the last attempt that has ended began.
    tried: Option<Instant>,
}

impl CloseQueue {
    pub fn len(&self) -> usize {
        self.queue.lock().drafts.len()
    }

    pub fn problem(&self) -> Option<String> {
        self.queue.lock().problem.as_ref().map(|(_, why)| why.clone())
    }

    pub fn any_before(&self, time: Instant) -> bool {
        self.first().is_some_and(|(_, closed)| closed < time)
    }

    fn first(&self) -> Option<(Arc<Draft>, Instant)> {
        self.queue.lock().drafts.front().cloned()
    }

    pub(super) fn all(&self) -> Vec<Arc<Draft>> {
        self.queue.lock().drafts.iter().map(|(draft, _)| Arc::clone(draft)).collect()
    }

    pub(super) fn remove(&self, draft: &Arc<Draft>) {
        let mut queue = self.queue.lock();
        let at = queue.drafts.iter().position(|(other, _)| Arc::ptr_eq(other, draft));
        at.and_then(|at| queue.drafts.remove(at));
        if queue.drafts.is_empty() {
            queue.problem = None;
        }
        self.changed.notify_all();
    }

    /// Says whether it is the first failure in a row.
    fn note_outcome(&self, began: Instant, failure: Option<&Error>) -> bool {
        let mut queue = self.queue.lock();
        queue.tried = Some(began);
        let since = queue.problem.take().map(|(since, _)| since);
        queue.problem =
            failure.map(|error| (since.unwrap_or_else(runtime::now), error.to_string()));
        self.changed.notify_all();
        since.is_none()
    }

    pub fn add(&self, draft: &Arc<Draft>) {
        self.queue.lock().drafts.push_back((Arc::clone(draft), runtime::now()));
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

    /// Waits a moment for the files that have just been closed to commit.
    pub fn settle(&self) {
        let mut queue = self.closes.queue.lock();
        while let Some(&(_, closed)) = queue.drafts.front().filter(|_| queue.problem.is_none())
            && self.closes.changed.wait_until(&mut queue, closed + SEEN_WITHIN)
        {}
    }

    /// Returns when the files that were closed before `time` have committed.
    pub fn await_queued(&self, time: Instant) -> Result<()> {
        let mut queue = self.closes.queue.lock();
        while queue.drafts.front().is_some_and(|(_, closed)| *closed < time) {
            if let Some((since, why)) = &queue.problem
                && (runtime::elapsed(*since) >= self.options.timeout || self.has_given_up())
            {
                return Err(Error::ClosesWaiting(why.clone()));
            }
            self.closes.changed.wait_for(&mut queue, RETRY);
        }
        Ok(())
    }

    /// Ends a queued draft whose commit has come back through the log, its answer having been lost.
    pub(super) fn note_committed(&self, state: &mut Namespace, version: VersionId) {
        for draft in self.closes.all().iter().filter(|draft| draft.version == version) {
            state.end_as_committed(draft);
            self.closes.remove(draft);
        }
    }

    /// After a checkpoint has been loaded, a draft may have committed in an entry that was never seen.
    pub fn note_gap_in_log(&self, state: &mut Namespace) -> Result<()> {
        let doubt = state.index().counter(Counter::Doubt)?.map(VersionId);
        for mut saved in state.index().saved_drafts()? {
            let tail = saved.tail.place().map(|(blob, _)| state.index().blob(blob));
            let tail = tail.transpose()?.flatten();
            let has_committed = tail.is_some_and(|row| row.refs > 0)
                || state
                    .index()
                    .last_record(saved.file)?
                    .is_some_and(|it| it.version(saved.file) == saved.version);
            if has_committed {
                state.write(|index| index.forget_draft(saved.version))?;
                self.note_committed(state, saved.version);
            } else if doubt == Some(saved.version) {
                (saved.state, saved.synced) = (DraftState::Open, false);
                let head = state.head().ts;
                state.write(|index| index.save_draft(&saved, head))?;
                state
                    .drafts()
                    .of(Branch::LIVE, saved.file)
                    .inspect(|it| it.displace(MAY_HAVE_COMMITTED.to_owned()));
            }
        }
        Ok(())
    }
}

impl Member<'_> {
    pub fn run_close_queue(&self) {
        let clock = &self.env().clock;
        while self.cluster.close_alarm.wait(clock, Time::EPOCH) {
            while let Some((draft, closed)) =
                self.cluster.closes.first().filter(|_| !self.cluster.close_alarm.is_stopped())
            {
                let (began, failure) = (runtime::now(), self.commit_queued(&draft, closed).err());
                let is_new = self.cluster.closes.note_outcome(began, failure.as_ref());
                let Some(error) = failure else { continue };
                if is_new {
                    tracing::warn!(%error, "closed files cannot be committed, and are kept until they can");
                }
                self.secure_queued();
                runtime::sleep(RETRY);
            }
        }
        self.cluster
            .closes
            .note_outcome(runtime::now(), Some(&Error::CutOff("it is unmounting".to_owned())));
        self.secure_queued();
    }

    fn commit_queued(&self, draft: &Arc<Draft>, closed: Instant) -> Result<()> {
        self.cluster.require_reachable()?;
        let uploaded = if draft.is_displaced() { Ok(()) } else { self.cluster.upload_draft(draft) };
        let shipped = uploaded.and_then(|()| {
            let _started = Started::at(closed);
            self.change(|_| {
                // A new writer may have taken it back.
                let is_first =
                    self.cluster.closes.first().is_some_and(|(_, first)| first == closed);
                Ok(Plan::new().and(is_first.then_some(QueuedClose(self.cluster, draft))))
            })
        });
        let is_in_doubt = draft.stage() == Stage::InDoubt;
        match shipped {
            // Its own bytes are at fault, and must not hold up those of others.
            Err(error)
                if !(error.is_transient()
                    || error.is_for_space()
                    || is_in_doubt
                    || draft.is_displaced()) =>
            {
                draft.displace(error.to_string());
                Ok(())
            }
            other => other,
        }
    }

    /// Makes the drafts that have to wait as safe as this host alone can.
    fn secure_queued(&self) {
        let drafts =
            Vec::from_iter(self.cluster.closes.all().into_iter().filter(|it| it.is_exposed()));
        let secured = drafts.iter().try_for_each(|draft| {
            draft.write_back(self.engine).and_then(|()| self.lock().secure(draft))
        });
        if let Err(error) = secured.and_then(|()| self.sync()) {
            tracing::warn!(%error, "closed files could not be synced");
        }
    }
}

const MAY_HAVE_COMMITTED: &str = "the answer to its commit was lost, and this host was away for so \
                                  long that the log no longer says whether it landed";

/// The end of the first queued draft. It fails only if it has to be tried again.
struct QueuedClose<'a>(&'a Cluster, &'a Arc<Draft>);

impl Ordered for QueuedClose<'_> {
    fn attempt(self: Box<Self>, state: &mut Namespace) -> Result<()> {
        let Self(cluster, draft) = *self;
        // A start that finds the log trimmed must know which draft may have been in it.
        state.write_unhurried(|index| index.set_counter(Counter::Doubt, Some(draft.version.0)))?;
        match state.end_draft_now(draft) {
            Err(error) if error.is_transient() => {
                if matches!(error, Error::OutcomeUnknown) {
                    draft.note_lost_answer();
                }
                if draft.stage() != Stage::InDoubt {
                    state.write_unhurried(|index| index.set_counter(Counter::Doubt, None))?;
                }
                Err(error)
            }
            // A failure has been recorded with the draft's path.
            _ => {
                cluster.closes.remove(draft);
                Ok(())
            }
        }
    }
}
