//! Ends a draft: gathers the evidence, and carries out the outcome that it calls for.

use std::sync::Arc;
use std::time::Duration;

use super::Parts;
use super::bytes::{Bytes, Tail};
use super::draft::{Draft, Inner};
use super::life::{Stage, Step};
use super::rule::{Cause, Evidence, News, Outcome, Place};
use crate::error::{Error, Result};
use crate::format::{Content, Record, Row};
use crate::index::{BlobRow, Growth};
use crate::node::{Caller, Node};

/// How often a draft that is only mapped is looked at when no request comes.
pub(crate) const MAPPING_CHECK: Duration = Duration::from_millis(250);

const COMMIT_RETRY: Duration = Duration::from_secs(2);

/// What a draft would be as a version.
pub(super) struct Candidate<'a> {
    pub record: Record,
    /// The version that it would follow.
    pub current: Option<Row<Record>>,
    /// Its own bytes, unless it uses none of them.
    pub tail: Option<&'a Tail>,
    pub evidence: Evidence,
}

/// What has become of a draft.
pub(super) enum Ending {
    Committed,
    /// It is in `.unfinished`, or left out of its transaction. The error is for its closer.
    SetAside(Option<Error>),
    Forgotten,
}

impl Parts {
    /// One writer's handle goes.
    pub(super) fn leave(&mut self, draft: Arc<Draft>, key: u64, by: &Caller) -> Result<()> {
        let mut inner = draft.lock();
        if inner.writers.len() > 1 {
            let has_written = inner.writer(key).is_some_and(|writer| writer.has_written);
            inner.writers.retain(|writer| writer.key != key);
            inner.show_if_left_to_a_locker();
            drop(inner);
            if self.commits_at_once(&draft)
                && has_written
                && let Err(error) = self.capture(by.author(), &draft)
            {
                tracing::warn!(%error, "a close made no commit; the file's next one will have its bytes");
            }
            return Ok(());
        }
        if !inner.is_mapped() {
            // What a process had mapped was something else.
            inner.witnesses.clear();
            drop(inner);
            return self.end_draft(&draft);
        }
        inner.life.take(Step::OutliveHandles);
        drop(inner);
        self.drafts.mapped.push(draft);
        // Mostly the kernel is only a moment late in letting go. Any thread that locks will notice.
        self.env().checksum.set(self.now().plus(Duration::from_millis(1)));
        self.env().reclaim.set(self.now().plus(MAPPING_CHECK));
        Ok(())
    }

    /// Runs before every operation, so that whatever follows a `munmap` sees its commit.
    pub fn end_unmapped_drafts(&mut self) {
        if !self.drafts.any_mapped() {
            return;
        }
        let mapped = &mut self.drafts.mapped;
        let done: Vec<_> = mapped.extract_if(.., |draft| !draft.lock().is_mapped()).collect();
        for draft in done {
            draft.lock().hear_witnesses();
            // A failure has been recorded with the draft's path.
            let _ = self.end_draft(&draft);
            self.env().reclaim.ring();
        }
    }

    /// Tries again to commit the live files whose commits have failed.
    pub fn end_failed_drafts(&mut self) {
        for draft in std::mem::take(&mut self.drafts.failed) {
            let _ = self.end_draft(&draft);
        }
    }

    /// Everyone has seen a live file's bytes, so its draft stays in place.
    fn keep_failed(&mut self, draft: &Arc<Draft>, inner: &mut Inner, error: &Error) {
        if inner.life.stage() == Stage::Open {
            inner.life.take(Step::OutliveHandles);
            let path = self.draft_path(draft.branch, draft.file, &inner.names).unwrap_or_default();
            let reason = format!("{error}; the file keeps its bytes, and commits when it can");
            self.refuse(inner.author.clone(), "close", path, error.errno(), reason);
        }
        self.drafts.failed.push(Arc::clone(draft));
        self.env().reclaim.set(self.now().plus(COMMIT_RETRY));
    }

    pub(super) fn end_draft(&mut self, draft: &Arc<Draft>) -> Result<()> {
        if !self.closes.must_queue(self, draft) {
            return self.end_draft_now(draft);
        }
        let mut inner = draft.lock();
        inner.life.take(Step::Queue);
        inner.bytes.tail.iter_mut().for_each(Tail::close_writer);
        if let Err(error) = self.save(draft, &mut inner) {
            tracing::warn!(%error, "a draft's close could not be saved");
        }
        self.closes.enqueue(draft);
        Ok(())
    }

    /// After a [transient](Error::is_transient) error the draft is as it was.
    pub fn end_draft_now(&mut self, draft: &Arc<Draft>) -> Result<()> {
        let mut inner = draft.current().unwrap_or_else(|_| draft.lock());
        debug_assert!(inner.writers.len() <= 1, "a draft ends with its last writer");
        self.drafts.remove(draft, &inner);
        for link in &inner.names {
            self.note_outdated(Node::directory(draft.branch, link.parent));
        }
        let fitted = self.closes.fit(self, draft, &mut inner);
        let bytes = inner.same_bytes.clone().unwrap_or_else(|| inner.bytes.view());
        let tail = inner.bytes.tail.as_ref().map(|tail| tail.blob.id);
        let tail_is_used = bytes.pieces.iter().any(|piece| Some(piece.blob.id) == tail);
        let result = fitted.and_then(|()| bytes.content()).and_then(|content| {
            if let Some(record) = self.handles.record_mut(draft.node().number()) {
                *record = inner.record_with(draft.version, content.clone());
            }
            let tail = inner.bytes.tail.as_ref().filter(|_| tail_is_used);
            self.conclude(draft, &inner, content, tail)
        });
        let is_kept = self.commits_at_once(draft);
        if let Some(error) = result.as_ref().err().filter(|it| it.is_transient() || is_kept) {
            self.register(draft, &mut inner);
            if is_kept {
                self.keep_failed(draft, &mut inner, error);
            }
            return result.map(drop);
        }
        inner.life.take(Step::End);
        self.drafts.unlinked.remove(&draft.file);
        (inner.same_bytes, inner.upload) = (None, None);
        inner.witnesses.clear();
        // Readers of the draft go on with its last bytes.
        let old = std::mem::replace(&mut inner.bytes, Bytes::of(bytes));
        let ending = match result {
            Ok(ending) => ending,
            Err(error) => {
                inner.bytes = old;
                self.strand(draft, &inner, &error);
                return Err(error);
            }
        };
        let is_committed = matches!(ending, Ending::Committed);
        if !inner.rewrite && !is_committed {
            self.note_outdated(draft.node());
        }
        if draft.is_live && matches!(ending, Ending::SetAside(_)) {
            self.note_rewritten(draft.file);
        }
        if !is_committed || (tail.is_some() && !tail_is_used) {
            self.env().reclaim.ring();
        }
        match ending {
            Ending::Committed | Ending::SetAside(None) => Ok(()),
            Ending::SetAside(Some(error)) => Err(error),
            // The readers of a live file that has been removed go on with all of it.
            Ending::Forgotten if draft.is_live && self.handles.has_several_on(draft.node()) => {
                Ok(())
            }
            Ending::Forgotten => old.tail.map_or(Ok(()), Tail::undo),
        }
    }

    /// Keeps a draft that could be neither committed nor set aside, for the next start to recover.
    fn strand(&mut self, draft: &Arc<Draft>, inner: &Inner, error: &Error) {
        let path = self.draft_path(draft.branch, draft.file, &inner.names).unwrap_or_default();
        self.transactions_mut().note_left_out(draft.branch, path.as_deref(), &error.to_string());
        let reason = format!("{error}; the bytes are kept for the next mount to recover");
        self.refuse(inner.author.clone(), "close", path, error.errno(), reason);
        self.drafts.stranded.push(Arc::clone(draft));
    }

    pub(super) fn conclude(
        &mut self,
        draft: &Draft,
        inner: &Inner,
        content: Content,
        tail: Option<&Tail>,
    ) -> Result<Ending> {
        if self.require_present(draft.branch).is_err() {
            return Ok(Ending::Forgotten);
        }
        let candidate = self.candidate(draft, inner, content, tail)?;
        let failure = match candidate.evidence.outcome() {
            Outcome::Forget => return self.forget(draft, inner).map(|()| Ending::Forgotten),
            Outcome::Publish => match self.publish_draft(draft, inner, &candidate) {
                Ok(()) => return Ok(Ending::Committed),
                Err(error) if self.commits_at_once(draft) => return Err(error),
                Err(error) if must_be_tried_again(draft, inner, &error) => return Err(error),
                Err(error) => Some(error),
            },
            Outcome::SetAside(Cause::WriterDied | Cause::DaemonDied | Cause::Removed) => None,
            Outcome::SetAside(Cause::WriteFailed) => Some(inner.cut_short()),
            Outcome::SetAside(Cause::Displaced) => {
                inner.life.displaced.clone().map(Error::Displaced)
            }
        };
        self.closes.withdraw(&mut self.branches, inner.known_as(draft))?;
        self.set_aside(draft, inner, candidate, failure.as_ref())?;
        Ok(Ending::SetAside(failure))
    }

    pub(super) fn candidate<'a>(
        &self,
        draft: &Draft,
        inner: &Inner,
        content: Content,
        tail: Option<&'a Tail>,
    ) -> Result<Candidate<'a>> {
        let tree = self.tree(draft.branch);
        let current = if inner.rewrite { tree.record(draft.file)? } else { None };
        // Another host may have changed the file, which a draft that has not must leave so.

        let (content, tail) = match current.as_ref().and_then(|row| row.value.content()) {
            Some(theirs) if inner.is_fitted && !inner.changed.bytes => (theirs.clone(), None),
            _ => (content, tail),
        };
        let record = inner.record_with(draft.version, content);
        let news = match &current {
            None => News::Bytes,
            Some(row) if row.value.extents() != record.extents() => News::Bytes,
            Some(_) if !inner.names.is_empty() => News::Metadata,
            Some(_) if inner.is_fitted && !inner.changed.any() => News::Nothing,
            Some(row) if !same_attrs(&row.value, &record) => News::Metadata,
            Some(_) if tree.xattrs(draft.file)? != inner.xattrs => News::Metadata,
            Some(_) => News::Nothing,
        };
        let place = if inner.life.displaced.is_some() {
            Place::Displaced
        } else if current.is_some() || !inner.names.is_empty() {
            Place::Named
        } else if inner.is_taken_from_appender() {
            Place::TakenFromAppender
        } else if inner.is_taken_from_heir() && inner.changed.bytes {
            Place::TakenFromHeir
        } else {
            Place::Nameless
        };
        let evidence = Evidence { place, news, ..inner.evidence() };
        Ok(Candidate { record, current, tail, evidence })
    }

    /// The row of a tail's blob, and the range of it that would begin to be used.
    pub(super) fn growth_of(&self, tail: Option<&Tail>) -> Result<Option<(BlobRow, Growth)>> {
        let Some(tail) = tail else { return Ok(None) };
        let row = self.index().blob(tail.blob.id)?.ok_or(Error::Stale)?;
        let growth = tail.growth(row.sum)?;
        Ok(Some((row, growth)))
    }

    fn forget(&mut self, draft: &Draft, inner: &Inner) -> Result<()> {
        self.closes.withdraw(&mut self.branches, inner.known_as(draft))?;
        if !inner.has_row {
            return Ok(());
        }
        let head = self.head().ts;
        self.write(|index| {
            if inner.life.is_synced() {
                index.keep_draft(draft.version, head)?;
            }
            index.forget_draft(draft.version)
        })
    }
}

/// Whether a commit that has failed is left for later: for a cluster that is out of reach, or for
/// the next start, since what has been synced is promised.
fn must_be_tried_again(draft: &Draft, inner: &Inner, error: &Error) -> bool {
    let is_promised = inner.life.is_synced() && draft.branch.is_live();
    error.is_transient() || (is_promised && (error.is_for_space() || error.errno() == libc::EIO))
}

pub(super) fn same_attrs(one: &Record, other: &Record) -> bool {
    let attrs =
        |record: &Record| (record.permissions, record.uid, record.gid, record.atime, record.mtime);
    attrs(one) == attrs(other)
}
