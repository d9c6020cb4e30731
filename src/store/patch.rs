//! Patches: blobs that hold only the changes to a file's earlier bytes.
//!
//! A patch is a run of *frames*, one for each change. A frame is a header, then the bytes if it has any,
//! and then zeros up to a multiple of 512 bytes. The header is five little-endian 64-bit numbers:
//!
//! 1. 1 if the range gets the bytes that follow, or 2 if it becomes a hole.
//! 2. Where the range begins in the file.
//! 3. How long the range is. It is empty in a frame that only sets the size.
//! 4. The file's size after the change.
//! 5. The checksum of the frame's place in the blob, of the four numbers above, and of the bytes.
//!
//! A patch only grows. So each version can name a beginning of it, and recovery can take what is whole.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::checksum;
use crate::format::Sum;

const HEADER_BYTES: u64 = 40;
/// A disk writes sectors whole, so a power cut during one frame cannot damage the frame before.
const SECTOR_BYTES: u64 = 512;
const BYTES: u64 = 1;
const HOLE: u64 = 2;

/// One change.
#[derive(Clone, Debug)]
pub(crate) struct Frame {
    range: Range<u64>,
    has_bytes: bool,
    /// The file's size after it.
    pub size: u64,
}

impl Frame {
    pub fn of_bytes(offset: u64, len: u64, size_before: u64) -> Self {
        Self { range: offset..offset + len, has_bytes: true, size: size_before.max(offset + len) }
    }

    pub fn of_hole(range: Range<u64>, size: u64) -> Self {
        Self { range: range.start.min(size)..range.end.min(size), has_bytes: false, size }
    }

    pub fn of_size(size: u64) -> Self {
        Self::of_hole(0..0, size)
    }

    fn own_bytes(&self) -> u64 {
        if self.has_bytes { self.range.end - self.range.start } else { 0 }
    }

    /// How much of the blob it takes.
    pub fn stored_bytes(&self) -> u64 {
        (HEADER_BYTES + self.own_bytes()).next_multiple_of(SECTOR_BYTES)
    }

    fn numbers(&self) -> [[u8; 8]; 4] {
        let (kind, Range { start, end }) = (if self.has_bytes { BYTES } else { HOLE }, &self.range);
        [kind, *start, end - start, self.size].map(u64::to_le_bytes)
    }

    fn checksum_of_header(&self, at: u64) -> u64 {
        checksum::extend(checksum::extend(0, &at.to_le_bytes()), self.numbers().as_flattened())
    }

    /// The frame as it is stored at `at`.
    pub fn encode(&self, at: u64, bytes: &[u8]) -> Vec<u8> {
        debug_assert_eq!(bytes.len() as u64, self.own_bytes());
        let sum = checksum::extend(self.checksum_of_header(at), bytes);
        let len = usize::try_from(self.stored_bytes()).unwrap_or_default();
        let mut stored = Vec::with_capacity(len);
        for part in [self.numbers().as_flattened(), &sum.to_le_bytes(), bytes] {
            stored.extend_from_slice(part);
        }
        stored.resize(len, 0);
        stored
    }

    /// The frame at `at` with its checksum, if there is one that ends by `end`.
    fn read(file: &File, at: u64, end: u64) -> io::Result<Option<(Self, u64)>> {
        if end.saturating_sub(at) < SECTOR_BYTES {
            return Ok(None);
        }
        let mut header = [[0; 8]; 5];
        file.read_exact_at(header.as_flattened_mut(), at)?;
        let [kind, offset, len, size, sum] = header.map(u64::from_le_bytes);
        let is_sound = matches!(kind, BYTES | HOLE)
            && i64::try_from(size).is_ok()
            && offset.checked_add(len).is_some_and(|last| last <= size);
        let frame =
            is_sound.then(|| Self { range: offset..offset + len, has_bytes: kind == BYTES, size });
        Ok(frame.filter(|it| it.stored_bytes() <= end - at).map(|it| (it, sum)))
    }
}

/// Where the whole frames in this range of a patch end, and the size that the last of them gives.
pub(crate) fn whole_frames(file: &File, range: Range<u64>) -> io::Result<(u64, Option<u64>)> {
    let (mut at, mut size) = (range.start, None);
    while let Some((frame, sum)) = Frame::read(file, at, range.end)? {
        let header = Sum { len: at + HEADER_BYTES, checksum: frame.checksum_of_header(at) };
        if checksum::read(file, header, header.len + frame.own_bytes())?.checksum != sum {
            break;
        }
        (at, size) = (at + frame.stored_bytes(), Some(frame.size));
    }
    Ok((at, size))
}

/// Where a range of a patched file is stored. What is in neither place is a hole.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Origin {
    /// At the same offset in the bytes that the patch lies over.
    Below,
    /// From here on in the patch.
    Patch(u64),
}

#[derive(Clone, Copy)]
struct Run {
    end: u64,
    /// `None` for a hole.
    at: Option<u64>,
}

/// What the frames in the beginning of a patch add up to.
#[derive(Clone)]
pub(crate) struct Overlay {
    /// By where they begin in the file. They do not overlap.
    runs: BTreeMap<u64, Run>,
    /// The least size that the file has had. From here on, the bytes below are gone.
    floor: u64,
    /// How much of the patch it covers.
    len: u64,
}

impl Default for Overlay {
    fn default() -> Self {
        Self { runs: BTreeMap::new(), floor: u64::MAX, len: 0 }
    }
}

impl Overlay {
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Takes in the frames up to `len`. It reads only their headers.
    pub fn read_to(&mut self, file: &File, len: u64) -> io::Result<()> {
        while self.len < len {
            let (frame, _) = Frame::read(file, self.len, len)?.ok_or(io::ErrorKind::InvalidData)?;
            self.add(&frame);
        }
        Ok(())
    }

    pub fn add(&mut self, frame: &Frame) {
        self.floor = self.floor.min(frame.size);
        self.clear(frame.size..u64::MAX);
        if !frame.range.is_empty() {
            self.clear(frame.range.clone());
            let at = frame.has_bytes.then_some(self.len + HEADER_BYTES);
            self.runs.insert(frame.range.start, Run { end: frame.range.end, at });
        }
        self.len += frame.stored_bytes();
    }

    fn clear(&mut self, range: Range<u64>) {
        while let Some((&start, &run)) =
            self.runs.range(..range.end).next_back().filter(|(_, run)| run.end > range.start)
        {
            if start < range.start {
                self.runs.insert(start, Run { end: range.start, ..run });
            } else {
                self.runs.remove(&start);
            }
            if run.end > range.end {
                let at = run.at.map(|at| at + (range.end - start));
                self.runs.insert(range.end, Run { at, ..run });
            }
        }
    }

    /// The parts of a range that are stored, in order.
    pub fn locate(&self, range: Range<u64>) -> Vec<(Range<u64>, Origin)> {
        let before = self.runs.range(..range.start).next_back();
        let runs = before.into_iter().chain(self.runs.range(range.clone()));
        let (mut parts, mut next) = (Vec::new(), range.start);
        for (&start, run) in runs.filter(|(_, run)| run.end > range.start) {
            let own = start.max(range.start)..run.end.min(range.end);
            parts.push((next..own.start.min(self.floor), Origin::Below));
            parts.extend(run.at.map(|at| (own.clone(), Origin::Patch(at + (own.start - start)))));
            next = own.end;
        }
        parts.push((next..range.end.min(self.floor), Origin::Below));
        parts.retain(|(range, _)| !range.is_empty());
        parts
    }
}

#[cfg(test)]
mod tests;
