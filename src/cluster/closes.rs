//! Closes in a cluster. The last close of a draft only queues it. The queued drafts are uploaded side by
//! side, and one thread commits them in the order of their closes, many at once. A host that is cut off keeps
//! them until it can.

use std::sync::Arc;
use std::time::Instant;

use super::close_queue::RETRY;
use super::objects::Occasion;
use super::waiting::Patience;
use super::{Cluster, Member};
use crate::engine::Waiter;
use crate::error::{Error, Later, Result, Ticket};
use crate::format::{DraftState, Progress, SavedDraft, Time};
use crate::ids::{FileId, VersionId};
use crate::index::Counter;
use crate::namespace::{Namespace, Ordered};
use crate::node::Branch;
use crate::parts::{Draft, Stage};
use crate::runtime;

/// This many are proposed under one hold of the commit lock.
const COMMITS_AT_ONCE: usize = 64;
const UPLOADS_AHEAD: usize = 256;

impl Cluster {
    /// Ends a queued draft whose commit has come back through the log, its answer having been lost.
    pub(super) fn note_committed(&self, state: &mut Namespace, version: VersionId) {
        for draft in self.closes.up_to(usize::MAX).iter().filter(|draft| draft.version == version) {
            state.end_as_committed(draft);
            self.note_ended(draft);
        }
    }

    fn note_ended(&self, draft: &Arc<Draft>) {
        self.closes.remove(draft);
        self.locks.note_draft_ended();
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
            } else if doubt == Some(saved.version)
                || self.may_have_landed(state, &saved)
                || may_have_been_appended(state, &saved)?
            {
                (saved.state, saved.synced) = (DraftState::Open, false);
                let head = state.head().ts;
                state.write(|index| index.save_draft(&saved, head))?;
                state
                    .drafts()
                    .of(Branch::LIVE, saved.file)
                    .inspect(|it| it.displace(MAY_HAVE_COMMITTED.to_owned()));
            }
        }
        state.write(|index| index.set_counter(Counter::Doubt, None))
    }

    /// One that is only waiting for its first answer has not: nothing is appended while the log is followed.
    fn may_have_landed(&self, state: &Namespace, saved: &SavedDraft) -> bool {
        let is_unanswered =
            |it: &&Arc<Draft>| it.stage() == Stage::Sent && !self.proposals.has_lost_answers();
        let open = state.drafts().of(Branch::LIVE, saved.file);
        saved.state.progress() == Progress::Sent && open.as_ref().is_none_or(|x| !is_unanswered(x))
    }
}

/// Whether another host may have committed a copy of a draft's appends that this one knows nothing of.
fn may_have_been_appended(state: &Namespace, saved: &SavedDraft) -> Result<bool> {
    Ok(saved.state.appended_to().is_some()
        && state.index().is_copy_in_doubt(saved.version)?
        && state.index().synced_copy(saved.version)?.is_none())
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

    /// Commits the first queued draft, and those right after it that have been uploaded.
    fn commit_queued(&self, first: &Arc<Draft>, closed: Instant) -> Result<()> {
        let Cluster { closes, uploads, .. } = self.cluster;
        self.cluster.require_reachable()?;
        if closes.problem().is_none() {
            let others =
                closes.to_upload(UPLOADS_AHEAD).into_iter().filter(|it| !Arc::ptr_eq(it, first));
            others.filter(|it| !it.is_uploaded()).for_each(|it| uploads.start_upload(&it));
        }
        let shipped = self.send_from(first, closed);
        match shipped {
            // Its own bytes are at fault, and must not hold up those of others.
            Err(error)
                if !(error.is_transient() || error.is_for_space() || first.is_displaced())
                    && first.stage() == Stage::Queued =>
            {
                first.displace(error.to_string());
                Ok(())
            }
            other => other,
        }
    }

    fn send_from(&self, first: &Arc<Draft>, closed: Instant) -> Result<()> {
        let (closes, mut waiter) = (&self.cluster.closes, None);
        // A new writer may have taken it back.
        while closes
            .first()
            .is_some_and(|(draft, time)| time == closed && Arc::ptr_eq(&draft, first))
        {
            if !first.is_displaced() && !first.is_uploaded() {
                self.cluster.uploads.upload_draft(first, Occasion::Close)?;
            }
            let waiter = waiter.get_or_insert_with(|| Patience::new(self.cluster, closed));
            match closes.sending(|| self.send_some(waiter)) {
                Err(Error::Later(reason)) => waiter.wait(self, reason)?,
                Err(error) => return Err(error),
                Ok(()) => {}
            }
        }
        Ok(())
    }

    /// It fails only for the first draft of the queue. The others have their turn again.
    fn send_some(&self, waiter: &mut Patience) -> Result<()> {
        let (sent, mut result) = self.propose_some();
        for (number, (ticket, draft)) in sent.iter().enumerate() {
            let close = QueuedClose(self.cluster, draft);
            let (answer, mut state) = (waiter.await_entry(*ticket), self.lock());
            let outcome = match answer {
                Ok(true) => waiter.apply_entry(&mut state, &mut |state| state.attempt(&close)),
                Ok(false) => Err(Later::Behind.into()),
                Err(error) => Err(error),
            };
            state.note_not_committed(draft, matches!(outcome, Err(Error::OutcomeUnknown)));
            if number == 0 {
                result = outcome;
            }
        }
        result
    }

    fn propose_some(&self) -> (Vec<(Ticket, Arc<Draft>)>, Result<()>) {
        let (mut state, mut sent) = (self.lock(), Vec::new());
        let drafts = self.cluster.closes.up_to(COMMITS_AT_ONCE).into_iter();
        for (number, draft) in
            drafts.take_while(|it| it.is_uploaded() || it.is_displaced()).enumerate()
        {
            let attempt = state
                .note_sending(&draft)
                .and_then(|()| state.attempt(&QueuedClose(self.cluster, &draft)));
            match attempt {
                Ok(()) => {}
                Err(Error::Later(Later::Entry(ticket))) => sent.push((ticket, draft)),
                Err(error) => {
                    state.note_not_committed(&draft, false);
                    return (sent, if number == 0 { Err(error) } else { Ok(()) });
                }
            }
        }
        (sent, Ok(()))
    }

    /// See [`Draft::split_appends`].
    pub(super) fn split_appends(&self, file: FileId) -> Result<()> {
        let draft = self.lock().drafts().of(Branch::LIVE, file).cloned();
        draft.map_or(Ok(()), |it| it.split_appends(self.engine))
    }

    /// Makes the drafts that have to wait as safe as this host alone can.
    fn secure_queued(&self) {
        let drafts = Vec::from_iter(
            self.cluster.closes.up_to(usize::MAX).into_iter().filter(|it| it.is_exposed()),
        );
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

/// The end of a queued draft. It fails only if it has to be tried again.
struct QueuedClose<'a>(&'a Cluster, &'a Arc<Draft>);

impl Ordered for QueuedClose<'_> {
    fn attempt(&self, state: &mut Namespace) -> Result<()> {
        let Self(cluster, draft) = *self;
        if !state.drafts().has(draft) {
            return Ok(());
        }
        match state.end_draft_now(draft) {
            Err(error) if error.is_transient() => Err(error),
            // A failure has been recorded with the draft's path.
            _ => {
                cluster.note_ended(draft);
                Ok(())
            }
        }
    }
}
