//! The bytes of a draft: a frozen beginning, and a tail that takes the writes.
//!
//! A new file is all tail. An append freezes the old version and adds a tail, which continues the
//! last blob in place if it can. A write into the frozen part [needs](super::needs) more.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use super::frozen::{Frozen, Piece};
use crate::error::Result;
use crate::format::{SavedTail, Sum, Time};
use crate::index::Growth;
use crate::store::patch::Frame;
use crate::store::{Blob, Extension, Loan, checksum};
use crate::{faults, sys};

/// Summing this much at its commit takes less time than finding it again in the background.
const QUICK_SUM_BYTES: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Bytes {
    pub frozen: Frozen,
    pub tail: Option<Tail>,
    /// The last frozen blob is among [`Drafts::unsettled`](super::Drafts::unsettled).
    pub is_unsettled: bool,
}

/// A tail's blob that the kernel writes directly.
pub(super) struct Lent {
    /// The blob's modification time when it was last looked at.
    pub seen: Time,
    /// When a write last began, whether or not it succeeded.
    pub last_write: Time,
    /// A handle has been able to map it for writing.
    pub is_mappable: bool,
    pub _loan: Loan,
}

pub(super) struct Tail {
    pub blob: Arc<Blob>,
    /// Where the tail begins in its blob: zero unless it continues the last frozen piece.
    pub start: u64,
    pub len: u64,
    /// If it is a patch: the size that it gives the file.
    pub patched_size: Option<u64>,
    pub lent: Option<Lent>,
    /// The names that lead to the blob have been synced.
    pub has_durable_name: bool,
    writer: Option<Arc<File>>,
    _extension: Option<Extension>,
}

impl Tail {
    pub fn new(blob: Arc<Blob>, len: u64) -> Self {
        Self {
            blob,
            start: 0,
            len,
            patched_size: None,
            lent: None,
            has_durable_name: false,
            writer: None,
            _extension: None,
        }
    }

    pub fn continuing(piece: &Piece) -> Option<Self> {
        let extension = piece.blob.extend(piece.len)?;
        // An imported blob keeps its mode, which may not let the daemon write.
        let writer = Some(Arc::new(piece.blob.writer().ok()?));
        Some(Self {
            start: piece.len,
            writer,
            _extension: Some(extension),
            ..Self::new(Arc::clone(&piece.blob), 0)
        })
    }

    pub fn writer(&mut self) -> Result<&Arc<File>> {
        Ok(match &mut self.writer {
            Some(writer) => writer,
            none => none.insert(Arc::new(self.blob.writer()?)),
        })
    }

    pub fn is_patch(&self) -> bool {
        self.patched_size.is_some()
    }

    pub fn saved(&self) -> SavedTail {
        let saved = if self.is_patch() { SavedTail::Patch } else { SavedTail::Plain };
        saved(self.blob.id, self.start)
    }

    /// Adds a whole frame to a patch, or nothing.
    pub fn add_frame(&mut self, frame: &Frame, bytes: &[u8]) -> Result<()> {
        debug_assert!(self.is_patch());
        let at = self.start + self.len;
        let file = self.writer()?;
        faults::step("write a blob")
            .and_then(|()| file.write_all_at(&frame.encode(at, bytes), at))
            .inspect_err(|_| drop(file.set_len(at)))?;
        self.blob.note_frame(frame, at);
        (self.len, self.patched_size) = (self.len + frame.stored_bytes(), Some(frame.size));
        Ok(())
    }

    pub fn is_mappable(&self) -> bool {
        self.lent.as_ref().is_some_and(|lent| lent.is_mappable)
    }

    pub fn close_writer(&mut self) {
        self.writer = None;
    }

    /// The range that a version would begin to use. `sum` is what is known of the blob so far.
    pub fn growth(&self, sum: Sum) -> Result<Growth> {
        let (blob, start) = (&self.blob, self.start);
        let sum = if start == 0 { Sum::default() } else { sum };
        let mut checksums = None;
        if let Ok(len @ ..=QUICK_SUM_BYTES) = usize::try_from(self.len)
            && sum.len == start
        {
            let mut bytes = vec![0; len];
            checksums = sys::read_cached(&blob.file, &mut bytes, start)
                .then(|| [sum.checksum, checksum::extend(sum.checksum, &bytes)]);
        }
        let blocks = blob.file.metadata()?.blocks();
        Ok(Growth { blob: blob.id, start, end: start + self.len, blocks, checksums })
    }

    /// Gives a continued blob its old length back.
    pub fn undo(mut self) -> Result<()> {
        let start = self.start;
        if start > 0 {
            self.writer()?.set_len(start)?;
        }
        Ok(())
    }
}

impl Bytes {
    pub fn of(frozen: Frozen) -> Self {
        Self { frozen, ..Self::default() }
    }

    pub fn size(&self) -> u64 {
        match &self.tail {
            Some(tail) => tail.patched_size.unwrap_or_else(|| self.frozen.size() + tail.len),
            None => self.frozen.size(),
        }
    }

    /// The tail, if it is a patch.
    pub fn patch(&mut self) -> Option<&mut Tail> {
        self.tail.as_mut().filter(|tail| tail.is_patch())
    }

    pub fn is_patched(&self) -> bool {
        self.frozen.is_patched() || self.tail.as_ref().is_some_and(Tail::is_patch)
    }

    pub fn is_lent(&self) -> bool {
        self.tail.as_ref().is_some_and(|tail| tail.lent.is_some())
    }

    /// All of the bytes, as they are for as long as the draft stays locked.
    pub fn view(&self) -> Frozen {
        let mut all = self.frozen.clone();
        if let Some(tail) = self.tail.as_ref().filter(|tail| tail.len > 0) {
            all.pieces.pop_if(|_| tail.start > 0);
            let blob = Arc::clone(&tail.blob);
            all.pieces.push(Piece::new(blob, tail.start + tail.len, tail.patched_size));
        }
        all
    }

    /// As much of the beginning as can be read without the draft's lock. A patch only grows.
    pub fn fixed(&self) -> Frozen {
        if self.is_patched() { self.view() } else { self.frozen.clone() }
    }
}
