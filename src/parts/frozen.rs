//! Bytes that no longer change: a version's content, with its blobs open.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::{Arc, OnceLock};

use super::Parts;
use crate::error::{Error, Result};
use crate::format::{Content, Extent};
use crate::ids::BlobId;
use crate::store::patch::{Origin, Overlay, whole_frames};
use crate::store::{Blob, copy};
use crate::sys;

/// A search for data or a hole first looks this far, and then twice as far each time.
const FIRST_SEEK_BYTES: u64 = 1 << 20;

/// The first `len` bytes of an open blob.
#[derive(Clone)]
pub(super) struct Piece {
    pub blob: Arc<Blob>,
    pub len: u64,
    patch: Option<Patch>,
}

#[derive(Clone)]
struct Patch {
    size: u64,
    /// Its frames are read when its bytes first are, and so never under the commit lock.
    overlay: Arc<OnceLock<Arc<Overlay>>>,
}

#[derive(Clone, Default)]
pub(super) struct Frozen {
    pub pieces: Vec<Piece>,
}

/// A range of the file that lies in one blob, from `at` on.
struct Span<'a> {
    piece: &'a Piece,
    range: Range<u64>,
    at: u64,
}

impl Span<'_> {
    fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// Its part of a buffer that begins at the file's `offset`.
    fn of<'b>(&self, buffer: &'b mut [u8], offset: u64) -> &'b mut [u8] {
        let index = |at: u64| usize::try_from(at - offset).unwrap_or(usize::MAX);
        &mut buffer[index(self.range.start)..index(self.range.end)]
    }

    /// Its first offset that is data, or that is in a hole. A patch has no holes within its frames.
    fn seek(&self, data: bool) -> Result<Option<u64>> {
        let found = match self.piece.patch {
            Some(_) => data.then_some(self.at),
            None => copy::seek(&self.piece.blob.file, self.at, data)?,
        };
        Ok(found.map(|at| self.range.start + (at - self.at)).filter(|it| *it < self.range.end))
    }
}

impl Piece {
    pub fn new(blob: Arc<Blob>, len: u64, patched_size: Option<u64>) -> Self {
        Self { blob, len, patch: patched_size.map(|size| Patch { size, overlay: Arc::default() }) }
    }

    pub fn of(blob: Arc<Blob>, extent: &Extent) -> Self {
        Self::new(blob, extent.len, extent.patched_size)
    }

    pub fn is_patch(&self) -> bool {
        self.patch.is_some()
    }

    fn extent(&self) -> Extent {
        let patched_size = self.patch.as_ref().map(|patch| patch.size);
        Extent { blob: self.blob.id, len: self.len, patched_size }
    }

    fn overlay(&self) -> Result<Option<&Overlay>> {
        let Some(Patch { overlay, .. }) = &self.patch else { return Ok(None) };
        if overlay.get().is_none() {
            let _ = overlay.set(self.blob.overlay(self.len).map_err(|it| self.explain(it))?);
        }
        Ok(overlay.get().map(Arc::as_ref))
    }

    fn needs_no_reading(&self) -> bool {
        self.patch.as_ref().is_none_or(|patch| {
            patch.overlay.get().is_some() || self.blob.known_overlay(self.len).is_some()
        })
    }

    fn explain(&self, error: io::Error) -> Error {
        let problem = match error.kind() {
            io::ErrorKind::UnexpectedEof => "is shorter than the index says",
            io::ErrorKind::InvalidData => "is not the patch that the index says",
            _ => return error.into(),
        };
        Error::Damaged(format!("blob {:016x} {problem}", self.blob.id.0))
    }
}

/// Adds the stored parts of a range, in order. The rest of it is holes, or is past the end.
fn locate<'a>(pieces: &'a [Piece], range: Range<u64>, spans: &mut Vec<Span<'a>>) -> Result<()> {
    if let Some((piece, below)) = pieces.split_last()
        && let Some(overlay) = piece.overlay()?
    {
        for (range, origin) in overlay.locate(range) {
            match origin {
                Origin::Below => locate(below, range, spans)?,
                Origin::Patch(at) => spans.push(Span { piece, range, at }),
            }
        }
        return Ok(());
    }
    let mut start = 0;
    for piece in pieces {
        let own = range.start.max(start)..range.end.min(start + piece.len);
        spans.extend((!own.is_empty()).then(|| Span { piece, at: own.start - start, range: own }));
        start += piece.len;
    }
    Ok(())
}

impl Parts {
    pub(super) fn open_extents(&self, extents: &[Extent]) -> Result<Frozen> {
        let piece = |extent: &Extent| Ok(Piece::of(self.open_blob(extent.blob)?, extent));
        Ok(Frozen { pieces: extents.iter().map(piece).collect::<Result<_>>()? })
    }

    /// A blob that is missing fails only when it is read, so that its file can be overwritten.
    /// One that is not cached is not fetched, for the same reason.
    pub(super) fn open_extents_to_replace(&self, extents: &[Extent]) -> Result<Frozen> {
        let piece = |extent: &Extent| {
            let blob = match self.open_blob(extent.blob) {
                Err(Error::Damaged(_) | Error::Later(_)) => {
                    self.env().store.placeholder(extent.blob)
                }
                other => other,
            };
            Ok(Piece::of(blob?, extent))
        };
        Ok(Frozen { pieces: extents.iter().map(piece).collect::<Result<_>>()? })
    }

    /// As much of the beginning of these bytes as the store still has.
    pub fn what_is_left(&self, extents: &[Extent]) -> Result<Content> {
        let mut left = Frozen::default();
        for extent in extents {
            let blob = match self.open_blob(extent.blob) {
                Err(Error::Damaged(_) | Error::Stale) => break,
                other => other?,
            };
            let (mut len, mut size) = (blob.file.metadata()?.len().min(extent.len), None);
            if extent.patched_size.is_some() {
                (len, size) = whole_frames(&blob.file, 0..len)?;
            }
            left.pieces.extend((len > 0).then(|| Piece::new(blob, len, size)));
            if len < extent.len {
                break;
            }
        }
        left.content()
    }
}

impl Frozen {
    pub fn size(&self) -> u64 {
        Extent::size_of(self.pieces.iter().map(Piece::extent))
    }

    pub fn is_patched(&self) -> bool {
        self.pieces.last().is_some_and(Piece::is_patch)
    }

    pub fn extents(&self) -> Vec<Extent> {
        self.pieces.iter().map(Piece::extent).collect()
    }

    pub fn placeholders(&self) -> Vec<BlobId> {
        self.pieces.iter().filter(|it| it.blob.is_placeholder).map(|it| it.blob.id).collect()
    }

    pub fn content(&self) -> Result<Content> {
        let mut blocks = 0;
        for Piece { blob, len, .. } in &self.pieces {
            let metadata = blob.file.metadata()?;
            let if_dense = len.next_multiple_of(4096) / 512;
            blocks += match metadata.blocks() {
                _ if blob.is_placeholder => if_dense,
                // Some filesystems count blocks late, and `tar -S` takes none to mean all zeros.
                0 if copy::seek(&blob.file, 0, true)?.is_some() => if_dense,
                own if metadata.len() == *len => own,
                shared => shared.min(if_dense),
            };
        }
        if self.is_patched() {
            blocks = blocks.min(self.size().next_multiple_of(4096) / 512);
        }
        Ok(Content { extents: self.extents(), blocks })
    }

    /// The first `len` bytes. Patched bytes cannot be cut.
    pub fn prefix(&self, len: u64) -> Option<Self> {
        if self.is_patched() && len > 0 {
            return (len == self.size()).then(|| self.clone());
        }
        let piece = |span: &Span| Piece::new(Arc::clone(&span.piece.blob), span.len(), None);
        Some(Self { pieces: self.spans(0..len).ok()?.iter().map(piece).collect() })
    }

    /// As much of the `len` bytes from `offset` on as there is.
    fn range(&self, offset: u64, len: u64) -> Range<u64> {
        offset..offset.saturating_add(len).min(self.size()).max(offset)
    }

    fn spans(&self, range: Range<u64>) -> Result<Vec<Span<'_>>> {
        let mut spans = Vec::new();
        if !range.is_empty() {
            locate(&self.pieces, range, &mut spans)?;
        }
        Ok(spans)
    }

    /// Zeroes the holes that patches have made in what is to be read. Returns how much that is, and the rest.
    fn begin_reading(&self, buffer: &mut [u8], offset: u64) -> Result<(usize, Vec<Span<'_>>)> {
        let range = self.range(offset, buffer.len() as u64);
        let len = usize::try_from(range.end - offset).unwrap_or(buffer.len());
        let spans = self.spans(range)?;
        if spans.iter().map(Span::len).sum::<u64>() < len as u64 {
            buffer[..len].fill(0);
        }
        Ok((len, spans))
    }

    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let (len, spans) = self.begin_reading(buffer, offset)?;
        for span in spans {
            let read = span.piece.blob.file.read_exact_at(span.of(buffer, offset), span.at);
            read.map_err(|error| span.piece.explain(error))?;
        }
        Ok(len)
    }

    /// Has `verify` look at every stored byte that a read of this range depends on.
    pub fn verify(
        &self,
        offset: u64,
        len: u64,
        verify: impl Fn(&Blob, Range<u64>) -> Result<()>,
    ) -> Result<()> {
        // Any frame of a patch can say where the bytes are.
        self.pieces.iter().filter(|it| it.is_patch()).try_for_each(|it| verify(&it.blob, 0..1))?;
        let spans = self.spans(self.range(offset, len))?;
        spans.iter().try_for_each(|it| verify(&it.piece.blob, it.at..it.at + it.len()))
    }

    /// Reads only if that needs no disk.
    pub fn read_cached(&self, buffer: &mut [u8], offset: u64) -> Option<usize> {
        let is_ready = self.pieces.iter().all(Piece::needs_no_reading);
        let (len, spans) = is_ready.then(|| self.begin_reading(buffer, offset))?.ok()?;
        let read = |it: &Span| sys::read_cached(&it.piece.blob.file, it.of(buffer, offset), it.at);
        spans.iter().all(read).then_some(len)
    }

    /// The first offset from `offset` on that is data, or that is in a hole.
    pub fn seek(&self, offset: u64, data: bool) -> Result<u64> {
        let (mut next, mut step, size) = (offset, FIRST_SEEK_BYTES, self.size());
        while next < size {
            let range = self.range(next, step);
            for span in self.spans(range.clone())? {
                if !data && span.range.start > next {
                    return Ok(next);
                }
                if let Some(found) = span.seek(data)? {
                    return Ok(found);
                }
                next = span.range.end;
            }
            if !data && next < range.end {
                return Ok(next);
            }
            (next, step) = (range.end, step.saturating_mul(2));
        }
        if data || offset >= size { Err(Error::PastTheEnd) } else { Ok(size) }
    }

    /// Copies a range to `at` in `file`. If nothing is there yet (`fresh`), holes stay holes.
    pub fn copy_to(&self, offset: u64, len: u64, file: &File, at: u64, fresh: bool) -> Result<()> {
        debug_assert!(fresh || !self.is_patched(), "a patch's holes would be left out");
        let range = self.range(offset, len);
        let end = at + (range.end - offset);
        for span in self.spans(range)? {
            let copy = if fresh && !span.piece.is_patch() { copy::sparse } else { copy::dense };
            copy(
                &span.piece.blob.file,
                span.at,
                span.len(),
                file,
                at + (span.range.start - offset),
            )
            .map_err(|error| span.piece.explain(error))?;
        }
        if file.metadata()?.len() < end {
            file.set_len(end)?;
        }
        Ok(())
    }
}
