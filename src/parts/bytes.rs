//! The bytes of a draft: a frozen beginning, and a tail that takes the writes.
//!
//! A new file is all tail. An append freezes the old version and adds a tail, which continues the
//! last blob in place if it can. Any write into the frozen part first copies it (a *thaw*).

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use super::frozen::{Frozen, Piece};
use crate::error::Result;
use crate::index::{Growth, Sum};
use crate::model::Time;
use crate::store::{Blob, Extension, checksum};
use crate::sys;

/// A version has at most this many extents. The append that would add one more copies instead.
const MAX_PIECES: usize = 64;

/// Summing this much at its commit takes less time than finding it again in the background.
const QUICK_SUM_BYTES: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Bytes {
    pub frozen: Frozen,
    pub tail: Option<Tail>,
}

pub(super) struct Tail {
    pub blob: Arc<Blob>,
    /// Where the tail begins in its blob: zero unless it continues the last frozen piece.
    pub start: u64,
    pub len: u64,
    /// Set once the kernel may write the blob directly: its modification time when last seen.
    pub exposed: Option<Time>,
    /// The names that lead to the blob have been synced.
    pub has_durable_name: bool,
    writer: Option<Arc<File>>,
    _extension: Option<Extension>,
}

/// What has to happen before a change can be made.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Need {
    Tail,
    /// Move this many bytes from the beginning into a new tail, and drop the rest.
    Thaw(u64),
}

impl Tail {
    pub fn new(blob: Arc<Blob>, len: u64) -> Self {
        Self {
            blob,
            start: 0,
            len,
            exposed: None,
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
    pub fn size(&self) -> u64 {
        self.frozen.size() + self.tail.as_ref().map_or(0, |tail| tail.len)
    }

    pub fn is_exposed(&self) -> bool {
        self.tail.as_ref().is_some_and(|tail| tail.exposed.is_some())
    }

    /// All of the bytes, as they are for as long as the draft stays locked.
    pub fn view(&self) -> Frozen {
        let mut all = self.frozen.clone();
        match (&self.tail, all.pieces.last_mut()) {
            (Some(tail), Some(last)) if tail.start > 0 => last.len += tail.len,
            (Some(tail), _) if tail.len > 0 => {
                all.pieces.push(Piece { blob: Arc::clone(&tail.blob), len: tail.len });
            }
            _ => {}
        }
        all
    }

    /// What a change from `offset` on needs.
    pub fn need_to_write(&self, offset: u64) -> Option<Need> {
        match self.tail {
            _ if offset < self.frozen.size() => Some(Need::Thaw(u64::MAX)),
            None if self.frozen.pieces.len() >= MAX_PIECES => Some(Need::Thaw(u64::MAX)),
            None => Some(Need::Tail),
            Some(_) => None,
        }
    }

    pub fn need_to_resize(&self, len: u64) -> Option<Need> {
        match len {
            // Naming a shorter prefix would be free, but would keep the whole blob for ever.
            _ if len < self.frozen.size() => Some(Need::Thaw(len)),
            _ if len == self.size() => None,
            _ => self.need_to_write(len),
        }
    }
}
