//! Keeps appended bytes when another process truncates, removes or replaces their file. The same goes
//! for a file that has been closed, and is removed while a child's descriptor keeps it from committing.
//!
//! That process has seen only the committed version, as has the copy that a log's rotation makes
//! first. So it cannot have meant to throw the other bytes away, and they become an unfinished file.

use std::sync::Arc;

use super::Parts;
use super::bytes::{Bytes, Tail};
use super::draft::{Draft, Inner, Removal};
use super::handle::Handle;
use super::life::Appenders;
use super::slot::Slot;
use crate::error::Result;
use crate::format::{Author, Link};
use crate::ids::FileId;
use crate::node::{Branch, Caller};

impl Inner {
    /// Writing past a version's end is appending too. But processes that edit or sync a file, as
    /// those of a database do, manage it together. And anyone has been able to read a shown draft.
    fn has_appends_of_other_than(&self, pid: u32) -> bool {
        let only_grows = self.bytes.frozen.size() > 0
            && !self.life.changes.has_overwritten()
            && !self.life.is_synced();
        let has_appends = self.life.appenders.include_other_than(pid)
            || (only_grows && self.life.extenders.include_other_than(pid));
        has_appends && !self.life.is_shown
    }

    pub(super) fn is_taken_from_appender(&self) -> bool {
        self.removal.as_ref().is_some_and(|it| self.has_appends_of_other_than(it.by.pid))
    }

    pub(super) fn is_taken_from_heir(&self) -> bool {
        self.removal.as_ref().is_some_and(|it| {
            (it.was_unseen && self.life.was_kept_by_heirs())
                || (it.was_misled && self.bytes.size() > 0)
        })
    }

    /// Whether its one writer has closed it, and somebody has since been given the previous version, which may be
    /// about to be written back.
    fn is_closed_and_unseen(&self) -> bool {
        self.misled_reader.is_some()
            && self.life.is_let_go()
            && self.life.has_had_one_writer()
            && self.writers.iter().any(|it| it.has_written)
            && !self.life.is_shown
    }

    /// Whether cutting it down to `len` would drop what another process than `pid` has appended, or what a
    /// child's descriptor has kept from committing.
    pub(super) fn would_drop_appends(&self, len: u64, pid: u32) -> bool {
        len < self.bytes.size()
            && (self.has_appends_of_other_than(pid) || self.is_closed_and_unseen())
    }
}

impl Parts {
    /// A process opens the committed version of a file, which may have a draft.
    pub(super) fn note_read_past_draft(&self, reader: &Caller, branch: Branch, file: FileId) {
        if let Some(Ok(mut inner)) = self.drafts.of(branch, file).map(|it| it.current())
            && inner.changed.bytes
        {
            inner.misled_reader = Some(reader.process.pid);
        }
    }

    /// Notes that whatever had the name of a slot has just lost it.
    pub fn note_replaced(&mut self, by: &Author, slot: &Slot) {
        let files = slot.draft.as_ref().map(|it| it.file).into_iter();
        for file in files.chain(slot.named().map(|it| it.id)) {
            self.note_unnamed(by, slot.branch, (&slot.link, slot.committed.is_some()), file);
        }
    }

    /// `had_version` says that the name led to a committed version.
    pub(super) fn note_unnamed(
        &mut self,
        by: &Author,
        branch: Branch,
        (link, had_version): (&Link, bool),
        file: FileId,
    ) {
        let Some(draft) = self.drafts.of(branch, file).cloned() else { return };
        let mut inner = draft.lock();
        if inner.names.is_empty() && matches!(self.tree(branch).record(file), Ok(None)) {
            let is_own = inner.writers.iter().any(|it| it.process.pid == by.pid);
            let was_unseen = had_version
                && inner.life.is_let_go()
                && inner.bytes.size() > 0
                && !(is_own || inner.life.is_shown);
            let was_misled =
                inner.misled_reader == Some(by.pid) && by.pid != 0 && !inner.life.is_shown;
            inner.removal =
                Some(Removal { link: link.clone(), by: by.clone(), was_unseen, was_misled });
            let must_be_saved = inner.is_taken_from_appender() || inner.has_appending_writer();
            drop(inner);
            if must_be_saved {
                self.save_or_warn(&draft);
            }
        }
    }

    /// Makes an unfinished file of the draft as it is. The draft goes on with the same bytes.
    pub(super) fn keep_appends(
        &mut self,
        draft: &Draft,
        inner: &mut Inner,
        by: &Author,
    ) -> Result<()> {
        let frozen = inner.bytes.view();
        // From here on the blob is the unfinished file's, and recovery must not cut it back.
        let old = std::mem::replace(&mut inner.bytes, Bytes::of(frozen));
        let kept = self.keep_copy(draft, inner, &old, by);
        kept.inspect_err(|_| inner.bytes = old)
    }

    fn keep_copy(
        &mut self,
        draft: &Draft,
        inner: &mut Inner,
        bytes: &Bytes,
        by: &Author,
    ) -> Result<()> {
        let record = inner.record_with(draft.version, bytes.view().content()?);
        let grown = self.growth_of(bytes.tail.as_ref().filter(|tail| tail.len > 0))?;
        let id = self.new_id()?;
        let file = self.unfinished_from(draft, inner, id, record, grown.as_ref())?;
        let (saved, head) = (draft.branch.is_live().then(|| draft.saved(inner)), self.head().ts);
        let cause = if inner.has_appends_of_other_than(by.pid) {
            format!("{by} truncated it while appended bytes had not committed")
        } else {
            format!(
                "{by} truncated it while its writer's child kept it from committing, and its previous version had been read"
            )
        };
        self.add_unfinished(&file, grown.map(|it| it.1), (libc::ECANCELED, &cause), |index| {
            saved.as_ref().map_or(Ok(()), |saved| index.save_draft(saved, head))
        })?;
        inner.has_row |= saved.is_some();
        (inner.life.appenders, inner.life.extenders) = (Appenders::None, Appenders::None);
        inner.misled_reader = None;
        Ok(())
    }
}

impl Handle {
    /// Comes before the draft is cut down to `len`.
    pub(super) fn keep_appends_past(&self, len: u64) -> Result<()> {
        let (draft, by) = (self.draft()?, self.caller.author());
        let (view, home, is_lent) = {
            let inner = draft.current()?;
            if !inner.would_drop_appends(len, by.pid) {
                return Ok(());
            }
            (inner.bytes.view(), inner.home, inner.bytes.is_lent())
        };
        if !is_lent {
            let mut state = self.engine.lock();
            return state.keep_appends(draft, &mut draft.lock(), &by);
        }
        // The kernel goes on writing to this blob, so the unfinished file needs another.
        let mut copy = Tail::new(self.engine.lock().new_blob(home, |_, _| Ok(()))?, view.size());
        view.copy_to(0, view.size(), &Arc::clone(copy.writer()?), 0, true)?;
        let bytes = Bytes { tail: Some(copy), ..Bytes::default() };
        let mut state = self.engine.lock();
        state.keep_copy(draft, &mut draft.lock(), &bytes, &by)
    }
}
