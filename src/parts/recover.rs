//! Ends the drafts that the last daemon left open.

use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use super::Parts;
use super::bytes::Tail;
use super::draft::{Draft, Inner};
use super::rule::Promise;
use crate::error::{Error, Result};
use crate::format::{DraftState, Progress, SavedDraft, SavedTail, Time};
use crate::node::Branch;
use crate::store::Blob;
use crate::store::patch::whole_frames;
use crate::sys;

impl Parts {
    /// After a power cut, any byte that had not been synced may be missing. One that `is_promised`
    /// commits even if its writer had not closed it, and so does a live file's.
    pub fn recover_draft(
        &mut self,
        saved: SavedDraft,
        after_power_cut: bool,
        is_promised: bool,
    ) -> Result<()> {
        let live_base = match saved.state {
            DraftState::Live(base) if !after_power_cut || self.has_base(&saved)? => Some(base),
            _ => None,
        };
        let mut inner = Inner::new(saved.record.clone(), saved.home, saved.author);
        let mut extents = saved.record.extents().to_vec();
        if after_power_cut && !saved.synced {
            extents = self.what_is_left(&extents)?.extents;
        }
        inner.bytes.frozen = if self.order().can_fetch() {
            self.open_extents_to_replace(&extents)?
        } else {
            self.open_extents(&extents)?
        };
        let tail = saved.tail.place().filter(|_| extents == saved.record.extents());
        match tail.map(|(id, start)| (self.open_blob(id), start)) {
            Some((Ok(blob), start)) => {
                let metadata = blob.file.metadata()?;
                let mtime = Time::from_parts(metadata.mtime(), metadata.mtime_nsec());
                if mtime > inner.record.ctime {
                    inner.modified(mtime);
                }
                let mut tail = Tail::new(blob, metadata.len().saturating_sub(start));
                tail.start = start;
                if matches!(saved.tail, SavedTail::Patch(..)) {
                    let (end, size) = whole_frames(&tail.blob.file, start..metadata.len())?;
                    (tail.len, tail.patched_size) = (end - start, size);
                }
                inner.bytes.tail = Some(tail);
            }
            // The draft was saved, and its blob was never made.
            Some((Err(Error::Damaged(_)), _)) if !saved.synced || after_power_cut => {}
            Some((Err(error), _)) => return Err(error),
            None => {}
        }
        (inner.xattrs, inner.rewrite, inner.names) = (saved.xattrs, saved.rewrite, saved.names);
        (inner.has_row, inner.changed.bytes) = (true, true);
        if saved.state.progress() == Progress::Open {
            inner.life.note_abandoned();
        }
        inner.live_base = live_base;
        inner.resume_appends(saved.state);
        if is_promised {
            inner.life.promise = Promise::Synced;
        }
        let copied = self.take_from_writers(&mut inner);
        let draft =
            Arc::new(Draft::new(Branch::LIVE, saved.file, saved.version, self.now(), inner));
        copied.inspect_err(|_| self.drafts.stranded.push(Arc::clone(&draft)))?;
        self.register(&draft, &mut draft.lock());
        // A live file's draft that fails to commit stays, and is tried again.
        self.end_draft(&draft)
            .or_else(|error| if self.commits_at_once(&draft) { Ok(()) } else { Err(error) })
    }

    /// Whether a draft's frozen bytes are still its file's, and so are known to be whole.
    fn has_base(&self, saved: &SavedDraft) -> Result<bool> {
        let (own, current) = (saved.record.extents(), self.live().record(saved.file)?);
        Ok(own.is_empty() || current.is_some_and(|row| row.value.extents() == own))
    }

    /// A writer that has outlived the daemon can still change the blob that it was given.
    fn take_from_writers(&mut self, inner: &mut Inner) -> Result<()> {
        let is_written = |tail: &&mut Tail| {
            tail.start == 0
                && !tail.is_patch()
                && sys::has_writers(&tail.blob.file).unwrap_or(false)
        };
        let Some(tail) = inner.bytes.tail.as_mut().filter(is_written) else { return Ok(()) };
        let copy: Arc<Blob> = self.new_blob(inner.home, |_, _| Ok(()))?;
        let len = io::copy(&mut (&tail.blob.file).take(tail.len), &mut copy.writer()?)?;
        *tail = Tail::new(copy, len);
        Ok(())
    }
}
