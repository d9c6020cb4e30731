//! Uploads a file as a [series](crate::format::series), and after that only what has changed in it.
//!
//! The kernel can write a draft unseen. So what has changed is found by reading the file again, and
//! holding each segment against its checksum.

use std::collections::{BTreeSet, VecDeque};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::pool::{Job, Urgency};
use super::{Objects, is_zeros};
use crate::error::Result;
use crate::format::{Beginning, Manifest, Object, Segment, Sum, encode};
use crate::runtime::{Condvar, Mutex};
use crate::store::{PendingObject, checksum};

pub(in crate::cluster) const PIECE_BYTES: u64 = 4 << 20;
const PIECES_IN_FLIGHT: usize = 16;
/// All uploads of a host have at most this many pieces in memory.
const PIECES_IN_MEMORY: usize = 32;
/// Segments are this long, until a file has [`SEGMENTS_PER_DOUBLING`] of them twice over. Then they double in
/// length as the file does, so that even a huge file has a manifest that fits in memory.
const SEGMENT_BYTES: u64 = 64 << 10;
const SEGMENTS_PER_DOUBLING: u64 = 4096;
/// Each `fsync` of a log adds a segment shorter than this, which would cost a reader a request of its own.
const SCRAP_BYTES: u64 = 16 << 10;
/// A head lists only the segments since the last full manifest, up to this many.
const MAX_LISTED_ALONE: usize = 256;

/// The length of a new segment that begins at `offset`.
fn segment_at(offset: u64) -> u64 {
    let share = (offset / SEGMENTS_PER_DOUBLING).max(1);
    (1 << share.ilog2()).clamp(SEGMENT_BYTES, PIECE_BYTES)
}

/// About how many segments a file of this length has, if it was uploaded at once.
pub(super) fn segments_in(len: u64) -> u64 {
    let doublings = u64::from((segment_at(len) / SEGMENT_BYTES).ilog2());
    len / segment_at(len) + SEGMENTS_PER_DOUBLING * doublings + 1
}

/// Why a file is uploaded, which says how much untidiness is worth putting up with.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::cluster) enum Occasion {
    /// More is likely to be written.
    Sync,
    Close,
}

/// Counts the pieces in memory.
#[derive(Default)]
pub(super) struct Budget(Mutex<usize>, Condvar);

struct Share(Arc<Budget>);

impl Budget {
    fn take(self: &Arc<Self>) -> Result<Share> {
        let mut taken = self.0.lock();
        while *taken >= PIECES_IN_MEMORY {
            self.1.wait_for_caller(&mut taken, None)?;
        }
        *taken += 1;
        Ok(Share(Arc::clone(self)))
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        *self.0.0.lock() -= 1;
        self.0.1.notify_all();
    }
}

pub(in crate::cluster) struct Series {
    pending: Arc<PendingObject>,
    segments: Vec<Segment>,
    next_piece: u32,
    /// The number that the next head must have, if that has been settled.
    next_head: Option<u32>,
    /// The pieces that are not known to have arrived.
    doubtful: BTreeSet<u32>,
    sent_bytes: u64,
    /// As much of the last full manifest as still holds.
    beginning: Option<Beginning>,
    /// The last head, while it has every segment as it is.
    head: Option<Object>,
}

/// One pass over the file.
struct Pass<'a> {
    series: &'a mut Series,
    objects: &'a Arc<Objects>,
    urgency: Urgency,
    /// The piece that is being filled.
    piece: Option<(u32, Vec<u8>, Share)>,
    in_flight: VecDeque<(u32, Job<()>)>,
}

impl Series {
    pub fn new(pending: Arc<PendingObject>) -> Self {
        Self {
            pending,
            segments: Vec::new(),
            next_piece: 0,
            next_head: None,
            doubtful: BTreeSet::new(),
            sent_bytes: 0,
            beginning: None,
            head: None,
        }
    }

    /// One whose head will have this number.
    pub(super) fn ending_in(pending: Arc<PendingObject>, head: u32) -> Self {
        Self { next_piece: head + 1, next_head: Some(head), ..Self::new(pending) }
    }

    pub fn pending(&self) -> &Arc<PendingObject> {
        &self.pending
    }

    /// How much of the file it has had.
    pub fn len(&self) -> u64 {
        self.segments.iter().map(|it| it.len).sum()
    }

    /// Whether it has been deleted, or holds so much that has since been replaced that a new one is due.
    pub fn is_spent(&self, len: u64, occasion: Occasion) -> bool {
        let allowance = if occasion == Occasion::Close { 1 << 20 } else { 64 << 20 };
        !self.pending.holds() || self.sent_bytes > len.saturating_mul(3).max(allowance)
    }

    /// Uploads the bytes that it has not had yet, up to `end`. It makes no head.
    pub fn go_on(&mut self, objects: &Arc<Objects>, file: &File, end: u64) -> Result<()> {
        let from = (self.segments.len(), self.len());
        let mut pass = Pass::new(self, objects, Urgency::Later);
        pass.read(file, from, end)?;
        pass.send_piece()?;
        pass.await_pieces(0)
    }

    pub fn finish(&mut self, objects: &Arc<Objects>, file: &File, len: u64) -> Result<Object> {
        self.update(objects, file, len, Occasion::Close)
    }

    /// Returns a head that stands for the first `len` bytes of the file, as they are now.
    pub fn update(
        &mut self,
        objects: &Arc<Objects>,
        file: &File,
        len: u64,
        occasion: Occasion,
    ) -> Result<Object> {
        let mut end = 0;
        let fits = |it: &&Segment| {
            end += it.len;
            end <= len
        };
        self.keep(self.segments.iter().take_while(fits).count());
        let scraps = self.segments.iter().rev().take_while(|it| it.len < SCRAP_BYTES).count();
        if scraps > if occasion == Occasion::Close { 4 } else { 64 } {
            self.keep(self.segments.len() - scraps);
        }
        let is_large = len.saturating_sub(self.len()) > 2 * PIECE_BYTES;
        let mut pass =
            Pass::new(self, objects, if is_large { Urgency::Later } else { Urgency::Now });
        let sum = pass.read(file, (0, 0), len)?;
        pass.await_pieces(0)?;
        match pass.series.head.clone() {
            Some(head) => Ok(head),
            None => pass.send_head(sum, occasion),
        }
    }

    /// Forgets all but the first `count` segments.
    fn keep(&mut self, count: usize) {
        if count < self.segments.len() {
            self.segments.truncate(count);
            self.note_change(count);
        }
    }

    fn note_change(&mut self, segment: usize) {
        self.beginning.iter_mut().for_each(|it| it.segments = it.segments.min(segment));
        self.head = None;
    }

    fn has(&self, at: usize, checksum: u64) -> bool {
        self.segments.get(at).is_some_and(|it| {
            it.checksum == checksum && it.place.is_none_or(|it| !self.doubtful.contains(&it.0))
        })
    }
}

impl<'a> Pass<'a> {
    fn new(series: &'a mut Series, objects: &'a Arc<Objects>, urgency: Urgency) -> Self {
        Self { series, objects, urgency, piece: None, in_flight: VecDeque::new() }
    }

    /// Goes from a segment, which begins at an offset, to `end`. Returns the sum of what it has read.
    fn read(&mut self, file: &File, (mut at, mut offset): (usize, u64), end: u64) -> Result<Sum> {
        let (mut bytes, mut sum) = (Vec::new(), Sum::default());
        while offset < end {
            let known = self.series.segments.get(at).map(|it| it.len);
            let len = known.unwrap_or_else(|| segment_at(offset).min(end - offset));
            bytes.resize(usize::try_from(len).unwrap_or_default(), 0);
            file.read_exact_at(&mut bytes, offset)?;
            sum = Sum { len: sum.len + len, checksum: checksum::extend(sum.checksum, &bytes) };
            let checksum = checksum::extend(0, &bytes);
            if !self.series.has(at, checksum) {
                let place = (!is_zeros(&bytes)).then(|| self.add(&bytes)).transpose()?;
                let old = at..at + usize::from(known.is_some());
                self.series.segments.splice(old, [Segment { len, checksum, place }]);
                self.series.note_change(at);
            }
            (at, offset) = (at + 1, offset + len);
        }
        Ok(sum)
    }

    fn begin_piece(&mut self) -> Result<(u32, Vec<u8>, Share)> {
        let (number, share) = (self.series.next_piece, self.objects.budget.take()?);
        self.series.next_piece += 1;
        self.series.doubtful.insert(number);
        Ok((number, Vec::new(), share))
    }

    /// Returns the place that the bytes will have.
    fn add(&mut self, bytes: &[u8]) -> Result<(u32, u32)> {
        if self.piece.as_ref().is_some_and(|it| (it.1.len() + bytes.len()) as u64 > PIECE_BYTES) {
            self.send_piece()?;
        }
        let piece = self.piece.take().map_or_else(|| self.begin_piece(), Ok)?;
        let (number, piece, _) = self.piece.insert(piece);
        let offset = u32::try_from(piece.len()).unwrap_or(u32::MAX);
        piece.extend_from_slice(bytes);
        Ok((*number, offset))
    }

    fn send_piece(&mut self) -> Result<()> {
        let Some((number, bytes, share)) = self.piece.take() else { return Ok(()) };
        self.series.sent_bytes += bytes.len() as u64;
        let (objects, pending) = (Arc::clone(self.objects), Arc::clone(&self.series.pending));
        let put = move || {
            let _share = share;
            objects.put(&format!("{}/{number}", pending.key()), &mut &*bytes, bytes.len() as u64)
        };
        self.in_flight.push_back((number, self.objects.uploads.start(self.urgency, put)));
        self.await_pieces(PIECES_IN_FLIGHT - 1)
    }

    fn await_pieces(&mut self, left: usize) -> Result<()> {
        while self.in_flight.len() > left
            && let Some((number, job)) = self.in_flight.pop_front()
        {
            job.wait()?;
            self.series.doubtful.remove(&number);
        }
        Ok(())
    }

    fn send_head(mut self, sum: Sum, occasion: Occasion) -> Result<Object> {
        let (mut number, mut bytes, share) =
            self.piece.take().map_or_else(|| self.begin_piece(), Ok)?;
        let series = &mut *self.series;
        if let Some(head) = series.next_head.take() {
            let places = series.segments.iter_mut().filter_map(|it| it.place.as_mut());
            places.filter(|it| it.0 == number).for_each(|it| it.0 = head);
            number = head;
        }
        let count = series.segments.len();
        let beginning = (series.beginning)
            .filter(|it| occasion == Occasion::Sync && count - it.segments <= MAX_LISTED_ALONE);
        let segments = series.segments[beginning.map_or(0, |it| it.segments)..].to_vec();
        let manifest = encode(&Manifest { sum, offset: bytes.len() as u64, beginning, segments })?;
        let ending = [manifest.len() as u64, checksum::extend(0, &manifest)].map(u64::to_le_bytes);
        bytes.extend([&manifest, ending.as_flattened()].concat());
        (self.piece, self.urgency) = (Some((number, bytes, share)), Urgency::Now);
        self.send_piece().and_then(|()| self.await_pieces(0))?;
        let head = Object { key: format!("{}/{number}", self.series.pending.key()), sum };
        self.series.beginning = beginning.or(Some(Beginning { piece: number, segments: count }));
        Ok(self.series.head.insert(head).clone())
    }
}
