//! Moves a draft onto the version of its file that another host has committed since the draft began.
//!
//! A draft that has only been appended to goes on after that version, so that both hosts' lines are kept. One
//! that has not been changed yet starts again from that version when its writer takes a lock, or another joins.

use std::sync::Arc;

use super::Parts;
use super::bytes::{Bytes, Tail};
use super::draft::{Draft, Inner};
use super::in_place::Changes;
use super::queued::Seal;
use super::seam::Services;
use crate::error::{Error, Later, Result};
use crate::format::{Base, DraftState, Record, SyncedCopy};
use crate::ids::VersionId;
use crate::node::Branch;

const CANNOT_FOLLOW: &str = "another host changed the file while these bytes were appended, and they could not be put after that change";
const LOCK_WAS_PASSED: &str =
    "another host changed the file while it was being changed here under a lock";
const JOINED_BEHIND: &str = "it was opened while this host had changes to an older version than another host's, and was then edited";

/// Whether a draft's bytes have been changed only through `O_APPEND`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Appends {
    NotAskedFor,
    Only,
    AmongOtherChanges,
}

impl Inner {
    pub(super) fn has_only_appends(&self) -> bool {
        self.appends == Appends::Only
    }

    /// Where a write lands. The kernel may not have heard that an appended draft has been moved.
    pub(super) fn place_of_write(&mut self, key: u64, offset: u64) -> u64 {
        let is_moved = self.has_only_appends() && self.is_moved;
        let appends = self.writer(key).is_some_and(|it| it.appends);
        if is_moved && appends { self.bytes.size() } else { offset }
    }

    /// For a draft that was saved, or copied by another host.
    pub(super) fn resume_appends(&mut self, state: DraftState) {
        self.base = state.appended_to();
        self.appends = if self.base.is_some() { Appends::Only } else { Appends::AmongOtherChanges };
    }

    /// Whether only its tail has to follow another version.
    fn has_appends_apart(&self, base: Base) -> bool {
        self.bytes.frozen.size() == base.len
            && self.bytes.tail.as_ref().is_none_or(|it| it.start == 0)
    }
}

impl Parts {
    /// The file that a draft would replace, with its version, if that is not what the draft began from.
    fn newer_base(&self, draft: &Draft, inner: &Inner) -> Result<Option<(VersionId, Record)>> {
        let Some(base) = inner.base.filter(|_| !draft.is_live) else { return Ok(None) };
        let mut current = self.live().record(draft.file)?.map(|row| (draft.file, row));
        if let (None, Some(link)) = (&current, inner.names.first()) {
            current = self.live().child(link.parent, &link.name)?;
        }
        let current = current.filter(|(_, row)| row.value.content().is_some());
        Ok(current
            .map(|(id, row)| (row.value.version(id), row.value))
            .filter(|it| it.0 != base.version))
    }

    /// Puts a version in place of a draft's frozen bytes.
    fn begin_from(
        &self,
        draft: &Draft,
        inner: &mut Inner,
        (version, record): &(VersionId, Record),
    ) -> Result<()> {
        inner.bytes.frozen = self.open_extents_to_replace(record.extents())?;
        if !inner.changed.attributes {
            inner.record.mtime = inner.record.mtime.max(record.mtime);
        }
        (inner.base, inner.is_moved) = (Some(Base { version: *version, len: record.size() }), true);
        self.env().cache().inspect(|cache| cache.outdate_bytes(draft.node()));
        Ok(())
    }

    /// Is part of [fitting](Self::fit_to_live_tree). Unless it `may_wait`, it copies nothing.
    pub(super) fn fit_bytes(&self, draft: &Draft, inner: &mut Inner, may_wait: bool) -> Result<()> {
        let is_own = inner.changed.bytes || !inner.names.is_empty();
        let newer =
            self.newer_base(draft, inner)?.filter(|_| is_own && inner.life.displaced.is_none());
        let Some((base, newer)) = inner.base.zip(newer) else { return Ok(()) };
        if inner.has_only_appends() && inner.names.is_empty() && inner.bytes.size() == base.len {
            // Its synced copy has committed, with all that it had.
            inner.changed.bytes = false;
            return Ok(());
        } else if !inner.rewrite && inner.bytes.size() == 0 && inner.names.len() == 1 {
            // Both hosts have made it, as they would a lock file. This one counts as having been first.
            inner.names.clear();
            return Ok(());
        }
        let problem = if !inner.has_only_appends() {
            let is_edit = !inner.life.changes.began_empty();
            let problem = inner.was_locked.then_some(LOCK_WAS_PASSED);
            problem.or(inner.is_behind.then_some(JOINED_BEHIND)).filter(|_| is_edit)
        } else if newer.1.is_patched() || !(may_wait || inner.has_appends_apart(base)) {
            Some(CANNOT_FOLLOW)
        } else if inner.has_appends_apart(base) {
            return self.begin_from(draft, inner, &newer);
        } else {
            return Err(Later::Split(draft.file).into());
        };
        inner.life.displaced = problem.map(str::to_owned);
        Ok(())
    }

    /// Has the writers of a draft read what other hosts have committed. Says whether that is anything new.
    pub fn catch_draft_up(&mut self, draft: &Draft) -> Result<bool> {
        let mut inner = draft.current()?;
        let newer = self.newer_base(draft, &inner)?.filter(|_| !inner.life.is_waiting_to_commit());
        let Some(newer) = newer else { return Ok(false) };
        if inner.bytes.size() == 0 && newer.1.size() == 0 {
            inner.base = Some(Base { version: newer.0, len: 0 });
            return Ok(false);
        } else if inner.changed.bytes || inner.bytes.is_lent() || newer.1.is_patched() {
            // Neither appends nor a rewrite of the whole depend on what the file held.
            let is_harmless = (inner.changed.bytes && inner.has_only_appends())
                || inner.life.changes.began_empty();
            let error = Error::LeftBehind("this host has changes to its old version");
            return if is_harmless { Ok(false) } else { Err(error) };
        }
        // An empty file's draft has had a tail from the start.
        inner.bytes.tail = None;
        self.begin_from(draft, &mut inner, &newer)?;
        (inner.record.mtime, inner.record.ctime) = (newer.1.mtime, newer.1.ctime);
        inner.life.changes = Changes::to_a_version(newer.1.size());
        if inner.has_row {
            self.save(draft, &mut inner)?;
        }
        Ok(true)
    }

    /// A process that opens a file expects the newest version that its host has, whoever else has it open. If the
    /// draft cannot be given that, an edit of it must not pass for an edit of that version.
    pub(super) fn catch_up_for_newcomer(&mut self, draft: &Draft) -> Result<()> {
        match self.catch_draft_up(draft) {
            Ok(_) | Err(Error::LeftBehind(_)) => {}
            Err(error) => return Err(error),
        }
        let mut inner = draft.lock();
        inner.is_behind |= self.newer_base(draft, &inner)?.is_some();
        Ok(())
    }

    /// Another host has committed the synced copy of one of this host's drafts, as `version` if that is known.
    /// Only what has been appended since is still the draft's own.
    pub fn note_copy_committed(
        &mut self,
        copy: &SyncedCopy,
        version: Option<VersionId>,
    ) -> Result<()> {
        let len = copy.draft.record.size() + copy.tail.as_ref().map_or(0, |it| it.sum.len);
        let is_as_copied =
            self.live().record(copy.draft.file)?.is_some_and(|it| it.value.size() == len);
        let moved = |base: Base| match (copy.draft.state.appended_to(), version) {
            (Some(then), Some(version)) if then == base && is_as_copied => Base { version, len },
            // The copy or the draft has been put after other bytes, so the one no longer continues the other.
            (Some(then), _) => Base { len: base.len + len.saturating_sub(then.len), ..base },
            (None, _) => Base { version: version.unwrap_or(base.version), len },
        };
        let open = self
            .drafts
            .of(Branch::LIVE, copy.draft.file)
            .filter(|it| it.version == copy.draft.version);
        if let Some(draft) = open.cloned() {
            let mut inner = draft.lock();
            inner.base = inner.base.map(moved);
            return self.save(&draft, &mut inner);
        }
        let (all, head) = (self.index().saved_drafts()?, self.head().ts);
        let Some(mut saved) = all.into_iter().find(|it| it.version == copy.draft.version) else {
            return Ok(());
        };
        let DraftState::Appending(progress, base) = saved.state else { return Ok(()) };
        saved.state = DraftState::Appending(progress, moved(base));
        self.write(|index| index.save_draft(&saved, head))
    }
}

impl Draft {
    /// Copies what a queued draft has appended into a blob of its own, and puts that after the newest version.
    pub fn split_appends(self: &Arc<Self>, engine: &dyn Services) -> Result<()> {
        let inner = self.lock();
        let (bytes, base, home, edits) = (inner.bytes.view(), inner.base, inner.home, inner.edits);
        drop(inner);
        let Some(base) = base else { return Ok(()) };
        let len = bytes.size().saturating_sub(base.len);
        let mut tail = Tail::new(engine.lock().new_blob(home, |_, _| Ok(()))?, len);
        bytes.copy_to(base.len, len, &Arc::clone(tail.writer()?), 0, true)?;
        tail.close_writer();
        // The draft may have been promised to outlast a power cut.
        engine.env().durability.sync_blobs(&[(home, tail.blob.id)])?;
        let mut state = engine.lock();
        let mut inner = self.lock();
        let is_unchanged =
            inner.life.is_waiting_to_commit() && (inner.edits, inner.base) == (edits, Some(base));
        if let Some(newer) = state.newer_base(self, &inner)?.filter(|_| is_unchanged) {
            let old =
                std::mem::replace(&mut inner.bytes, Bytes { tail: Some(tail), ..Bytes::default() });
            state.begin_from(self, &mut inner, &newer).inspect_err(|_| inner.bytes = old)?;
            (inner.upload, inner.seal) = (None, Seal::Broken);
            state.save(self, &mut inner)?;
        }
        engine.env().reclaim.ring();
        Ok(())
    }
}
