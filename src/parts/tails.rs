//! Gives a draft the tail that a change [needs](super::needs).

use std::sync::Arc;

use uuid::Uuid;

use super::Parts;
use super::bytes::{Bytes, Tail};
use super::draft::{Draft, Inner};
use super::frozen::Frozen;
use super::handle::{Handle, HandleExt};
use super::needs::Need;
use crate::error::{Error, Result};
use crate::format::{Content, SavedTail};
use crate::ids::BlobId;
use crate::index::IndexWriter;
use crate::runtime::Guard;
use crate::store::Blob;
use crate::store::patch::Frame;
use crate::sys;

const FRAME_BYTES: u64 = 1 << 20;

impl Handle {
    /// Locks the draft once it needs nothing more.
    pub(super) fn prepare(
        &self,
        need: impl Fn(&Inner) -> Option<Need>,
    ) -> Result<Guard<'_, Inner>> {
        let draft = self.draft()?;
        loop {
            let mut inner = draft.current()?;
            let Some(wanted) = need(&inner) else { return Ok(inner) };
            let unsettled = std::mem::take(&mut inner.bytes.is_unsettled);
            let (is_patched, has_appended) = (inner.bytes.is_patched(), inner.has_appended());
            drop(inner);
            match wanted {
                Need::Tail if unsettled => self.engine.sync()?,
                Need::Patch if unsettled && is_patched => self.engine.sync()?,
                Need::Patch if has_appended => self.turn_tail_into_patch(draft)?,
                Need::CopyUp(len) if len > 0 => {
                    self.fetch().and_then(|()| self.copy_up(draft, len))?;
                }
                _ => {
                    let mut state = self.engine.lock();
                    let mut inner = draft.lock();
                    if need(&inner) == Some(wanted) && inner.has_appended() == has_appended {
                        state.start_tail(draft, &mut inner, wanted)?;
                    }
                }
            }
        }
    }

    fn new_tail(&self, draft: &Draft) -> Result<Tail> {
        let home = draft.lock().home;
        Ok(Tail::new(self.engine.lock().new_blob(home, |_, _| Ok(()))?, 0))
    }

    /// Copies the draft's first `len` bytes into a blob of its own, unless another writer
    /// changes what is fixed meanwhile.
    fn copy_up(&self, draft: &Draft, len: u64) -> Result<()> {
        let fixed = draft.lock().bytes.fixed();
        // The copy would give damaged bytes a checksum of their own.
        fixed.pieces.iter().try_for_each(|it| self.engine.verify_whole(&it.blob))?;
        let mut tail = self.new_tail(draft)?;
        let writer = Arc::clone(tail.writer()?);
        fixed.copy_to(0, len, &writer, 0, true)?;

        let mut inner = draft.lock();
        if inner.bytes.fixed().extents() != fixed.extents() {
            return Ok(());
        }
        tail.len = len.min(inner.bytes.size());
        let copied = fixed.size().min(len);
        inner.bytes.view().copy_to(copied, tail.len - copied, &writer, copied, true)?;
        let old =
            std::mem::replace(&mut inner.bytes, Bytes { tail: Some(tail), ..Bytes::default() });
        drop(inner);
        self.give_up(draft, old.tail)
    }

    /// A draft has one tail, so what it has appended becomes the first frames of its patch.
    fn turn_tail_into_patch(&self, draft: &Draft) -> Result<()> {
        let mut patch = self.new_tail(draft)?;
        let mut inner = draft.lock();
        if !inner.has_appended() {
            return Ok(());
        }
        let (all, size) = (inner.bytes.view(), inner.bytes.size());
        let (mut next, mut buffer) = (inner.bytes.frozen.size(), Vec::new());
        patch.patched_size = Some(next);
        loop {
            let start = match all.seek(next, true) {
                Err(Error::PastTheEnd) => break,
                found => found?,
            };
            next = all.seek(start, false)?.min(start + FRAME_BYTES);
            buffer.resize(usize::try_from(next - start).unwrap_or_default(), 0);
            all.read_at(&mut buffer, start)?;
            patch.add_frame(&Frame::of_bytes(start, next - start, 0), &buffer)?;
        }
        if next < size {
            patch.add_frame(&Frame::of_size(size), &[])?;
        }
        let old = inner.bytes.tail.replace(patch);
        drop(inner);
        self.give_up(draft, old)
    }

    /// Saves a draft whose bytes have been copied to a new tail, and lets go of the `old` one.
    fn give_up(&self, draft: &Draft, old: Option<Tail>) -> Result<()> {
        let synced = draft.lock().life.is_synced();
        if synced || draft.is_live {
            // What was on disk must still be when the saved draft points at the copy.
            self.write_back()?;
        }
        self.engine.lock().save(draft, &mut draft.lock())?;
        if synced {
            self.sync()?;
        }
        self.engine.env().reclaim.ring();
        old.map_or(Ok(()), Tail::undo)
    }
}

impl Inner {
    /// Whether it has a plain tail with bytes in it, after frozen bytes.
    fn has_appended(&self) -> bool {
        let Bytes { frozen, tail, .. } = &self.bytes;
        !frozen.pieces.is_empty() && tail.as_ref().is_some_and(|it| it.len > 0 && !it.is_patch())
    }
}

impl Parts {
    /// Makes an empty blob. `also` goes into the same transaction as its row.
    pub fn new_blob(
        &mut self,
        home: Uuid,
        mut also: impl FnMut(&IndexWriter, BlobId) -> Result<()>,
    ) -> Result<Arc<Blob>> {
        self.require_room()?;
        let id = self.new_id()?;
        self.drafts.first_own_id.get_or_insert(id);
        // A rename may have taken the draft out of a table that has since been reclaimed.
        let home = if self.index().container(home)?.is_some() { home } else { Uuid::nil() };
        self.write(|index| index.add_blob(id, home).and_then(|()| also(index, id)))?;
        self.env().store.create(id, home)
    }

    /// Gives the draft an empty tail. For a copy-up, which must be of nothing, it takes the place of all
    /// that the draft has.
    pub(super) fn start_tail(
        &mut self,
        draft: &Draft,
        inner: &mut Inner,
        need: Need,
    ) -> Result<()> {
        let (last, head) = (inner.bytes.frozen.pieces.last(), self.head().ts);
        let from_nothing = matches!(need, Need::CopyUp(_));
        let patched_size = (need == Need::Patch).then(|| inner.bytes.size());

        let last = last.filter(|_| !from_nothing && self.order().can_grow());
        let last = last.filter(|last| last.is_patch() == patched_size.is_some());
        let last = last.filter(|last| !self.drafts.unsettled.contains_key(&last.blob.id));
        // A reader that has outlived an earlier daemon reads its blob to the very end.
        let last = last.filter(|last| {
            self.drafts.first_own_id.is_some_and(|first| last.blob.id >= first)
                || sys::is_only_opening(&last.blob.file)
        });
        if let Some(mut tail) = last.and_then(Tail::continuing) {
            self.require_room()?;
            tail.patched_size = patched_size;
            inner.bytes.tail = Some(tail);
            return self.save(draft, inner).inspect_err(|_| inner.bytes.tail = None);
        }
        let mut saved = draft.saved(inner);
        if from_nothing {
            saved.record = inner.record_with(draft.version, Content::default());
        }
        let kind = if patched_size.is_some() { SavedTail::Patch } else { SavedTail::Plain };
        let blob = self.new_blob(inner.home, |index, id| {
            saved.tail = kind(id, 0);
            if draft.branch.is_live() { index.save_draft(&saved, head) } else { Ok(()) }
        });
        let blob = blob.inspect_err(|_| {
            let undo = |index: &IndexWriter| {
                if inner.has_row {
                    index.save_draft(&draft.saved(inner), head)
                } else {
                    index.forget_draft(draft.version)
                }
            };
            let _ = self.write(undo);
        })?;
        inner.has_row = draft.branch.is_live();
        if from_nothing {
            inner.bytes.frozen = Frozen::default();
        }
        self.closes.note_new_tail();
        let mut tail = Tail::new(blob, 0);
        tail.patched_size = patched_size;
        match inner.bytes.tail.replace(tail) {
            Some(old) => {
                self.env().reclaim.ring();
                old.undo()
            }
            None => Ok(()),
        }
    }
}
