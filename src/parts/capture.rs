//! Commits the drafts of live files as they stand, and lets them go on.
//!
//! All the drafts are locked at once, and make one commit. So that commit has what a power cut at that
//! instant could have left, from which a database can recover.
//!
//! In a cluster the bytes have to be uploaded first. So there the drafts are frozen at one instant, and go
//! on, and their [`Still`]s commit later.

use std::sync::Arc;

use super::Parts;
use super::bytes::Bytes;
use super::draft::{Changed, Draft, Inner};
use super::finish::same_attrs;
use super::frozen::Frozen;
use super::life::Stage;
use super::rule::Outcome;
use crate::branches::Edit;
use crate::error::{Error, Result};
use crate::format::{Action, Author, Body, Record, SavedTail, Subject, Xattrs};
use crate::ids::FileId;
use crate::ledger::{CapturedDraft, Occasion};
use crate::node::Branch;

/// A draft as it was when it was frozen.
pub(crate) struct Still {
    draft: Arc<Draft>,
    record: Record,
    xattrs: Xattrs,
    /// Keeps its blobs from being deleted.
    _bytes: Frozen,
}

impl Parts {
    fn live_drafts(&self) -> Vec<Arc<Draft>> {
        let mut drafts = Vec::from_iter(self.drafts.all().filter(|it| it.is_live).cloned());
        drafts.sort_unstable_by_key(|draft| draft.file);
        drafts
    }

    pub fn changed_live_drafts(&self) -> Vec<Arc<Draft>> {
        self.drafts.all().filter(|it| it.is_live && it.lock().changed.any()).cloned().collect()
    }

    pub fn has_changed_live_files(&self) -> bool {
        self.drafts.all().any(|draft| draft.is_live && draft.lock().changed.any())
    }

    /// Freezes the drafts of all live files that have changed.
    pub fn freeze_live_files(&mut self) -> Result<Vec<Still>> {
        let (drafts, next, mut stills) = (self.live_drafts(), self.head().ts.next(), Vec::new());
        if drafts.iter().any(|draft| draft.stage() == Stage::InDoubt) {
            return Err(Error::ClosesWaiting("the answer to a commit was lost".to_owned()));
        }
        for (draft, mut inner) in Vec::from_iter(drafts.iter().map(|draft| (draft, draft.lock()))) {
            if !inner.changed.any() {
                continue;
            }
            let bytes = inner.bytes.view();
            let record = inner.record_with(self.new_id()?, bytes.content()?);
            let tail = inner.bytes.tail.as_ref().filter(|tail| tail.len > 0);
            if let Some((_, growth)) = self.growth_of(tail)? {
                self.write(|index| index.grow(&growth, next))?;
                (inner.bytes, inner.upload) = (Bytes::of(bytes.clone()), None);
                // If this fails, the row still has the same bytes.
                let _ = self.save(draft, &mut inner);
            }
            let (draft, xattrs) = (Arc::clone(draft), inner.xattrs.clone());
            stills.push(Still { draft, record, xattrs, _bytes: bytes });
        }
        Ok(stills)
    }

    /// The commit of those stills that differ from their files, if any do.
    pub fn edit_of_stills(&self, stills: &[Still]) -> Result<Option<Edit>> {
        let mut edit = None;
        for Still { draft, record, xattrs, .. } in stills {
            let Some(row) = self.live().record(draft.file)? else { continue };
            let has_new_xattrs = self.live().xattrs(draft.file)? != *xattrs;
            let is_same = row.value.has_data_of(record) && same_attrs(&row.value, record);
            if is_same && !has_new_xattrs {
                continue;
            }
            self.require_claim(draft)?;
            let edit = edit.get_or_insert_with(|| self.edit_of_capture());
            let (nlink, ctime) = (row.value.nlink, record.ctime.max(row.value.ctime));
            edit.update(draft.file, row, |old| {
                *old = Record { nlink, ctime, serial: old.serial, ..record.clone() };
            });
            if has_new_xattrs {
                edit.set_xattrs(draft.file, xattrs.clone());
            }
        }
        Ok(edit)
    }

    /// Follows the commit of [`Self::edit_of_stills`].
    pub fn note_stills_committed(&mut self, stills: &[Still]) -> Result<()> {
        for Still { draft, .. } in stills {
            if let Some(row) = self.live().record(draft.file)?.filter(|_| self.drafts.has(draft)) {
                draft.lock().live_base = Some(row.value.version(draft.file));
                self.save_or_warn(draft);
            }
        }
        Ok(())
    }

    fn edit_of_capture(&self) -> Edit {
        self.edit(Branch::LIVE, Action::Capture, Subject::File(FileId::ROOT))
    }

    /// Makes no commit if no live file has changed.
    pub fn capture_all(&mut self, author: Author) -> Result<()> {
        self.capture_into(self.edit_of_capture(), author, &self.live_drafts())
    }

    pub fn capture(&mut self, author: Author, draft: &Arc<Draft>) -> Result<()> {
        let action = if draft.names().is_empty() { Action::Write } else { Action::Link };
        let edit = self.edit(Branch::LIVE, action, Subject::File(draft.file));
        self.capture_into(edit, author, std::slice::from_ref(draft))
    }

    fn capture_into(
        &mut self,
        mut edit: Edit,
        author: Author,
        drafts: &[Arc<Draft>],
    ) -> Result<()> {
        let (mut locked, mut captured) = (Vec::new(), Vec::new());
        for (draft, inner) in Vec::from_iter(drafts.iter().map(|draft| (draft, draft.lock()))) {
            if let Some(capture) = self.add_capture(&mut edit, draft, &inner)? {
                locked.push((draft, inner, capture.saved.record.clone()));
                captured.push(capture);
            }
        }
        if captured.is_empty() {
            return Ok(());
        }
        edit.occasion = Occasion::Capture(captured);
        self.commit(author, edit)?;
        for (draft, mut inner, record) in locked {
            if let Some(known) = self.handles.record_mut(draft.node().number()) {
                *known = record;
            }
            self.go_on(draft, &mut inner);
        }
        Ok(())
    }

    fn add_capture(
        &mut self,
        edit: &mut Edit,
        draft: &Draft,
        inner: &Inner,
    ) -> Result<Option<CapturedDraft>> {
        if !inner.changed.any() && inner.names.is_empty() {
            return Ok(None);
        }
        let content = inner.bytes.view().content()?;
        let tail = inner.bytes.tail.as_ref().filter(|tail| tail.len > 0);
        let mut candidate = self.candidate(draft, inner, content.clone(), tail)?;
        if candidate.evidence.outcome() != Outcome::Publish {
            return Ok(None);
        }
        let mut saved = draft.saved(inner);
        (saved.record, saved.rewrite, saved.names) = (candidate.record.clone(), true, Vec::new());
        if tail.is_some() {
            saved.tail = SavedTail::None;
        }
        // The draft's own number is for the version that it ends as.
        candidate.record.body = Body::File { version: self.new_id()?, content };
        let bytes = self.add_version(edit, draft, inner, &candidate)?.0;
        Ok(Some(CapturedDraft { saved, growth: bytes.map(|it| it.growth) }))
    }

    /// What has been captured is frozen from here on.
    fn go_on(&mut self, draft: &Draft, inner: &mut Inner) {
        if let Some(tail) = inner.bytes.tail.as_ref().filter(|tail| tail.len > 0) {
            let is_unsettled = inner.life.is_synced();
            if is_unsettled {
                self.drafts.unsettled.insert(tail.blob.id, self.branches.head().ts);
            }
            inner.bytes = Bytes { is_unsettled, ..Bytes::of(inner.bytes.view()) };
        }
        for link in std::mem::take(&mut inner.names) {
            self.drafts.forget_name(draft.branch, &link);
        }
        inner.writers.iter_mut().for_each(|writer| writer.has_written = false);
        (inner.changed, inner.rewrite, inner.has_row) = (Changed::default(), true, true);
    }
}
