//! Finds where an object's bytes are, and reads ranges of them, each segment against its checksum.

use std::io::{self, Write};
use std::ops::Range;

use uuid::Uuid;

use super::series::{PIECE_BYTES, segments_in};
use super::{MISMATCH, Objects, damaged};
use crate::cluster::bucket::Portion;
use crate::error::Result;
use crate::format::{Manifest, Object, Segment, Sum, decode, series_of};
use crate::store::checksum;

/// About this much of the end of a series comes with its manifest. That is where Parquet has its footer.
pub(in crate::cluster) const TAIL_BYTES: u64 = 128 << 10;
/// What a segment takes in a manifest, at most.
const BYTES_PER_SEGMENT: u64 = 20;
const ZEROS: [u8; 4096] = [0; 4096];

/// The segments of an object. A plain object is one segment.
pub(in crate::cluster) struct Layout {
    cluster: Uuid,
    key: String,
    segments: Vec<Segment>,
    /// The offset of each segment, and last the end.
    starts: Vec<u64>,
}

/// Takes bytes as they arrive, in order.
pub(in crate::cluster) trait Sink {
    fn take(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// These bytes have matched their checksum.
    fn accept(&mut self, _: Range<u64>) {}
}

/// Keeps the bytes from `offset` on that fit in `buffer`.
struct Window<'a> {
    buffer: &'a mut [u8],
    offset: u64,
}

impl Sink for Window<'_> {
    fn take(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let from = bytes.get(index(self.offset.saturating_sub(offset))..).unwrap_or_default();
        let to =
            self.buffer.get_mut(index(offset.saturating_sub(self.offset))..).unwrap_or_default();
        let len = from.len().min(to.len());
        to[..len].copy_from_slice(&from[..len]);
        Ok(())
    }
}

/// The last bytes of a series, which match their checksums.
#[derive(Default)]
pub(in crate::cluster) struct Tail {
    pub offset: u64,
    pub bytes: Vec<u8>,
}

fn index(at: u64) -> usize {
    usize::try_from(at).unwrap_or(usize::MAX)
}

impl Layout {
    fn new(cluster: Uuid, key: &str, segments: Vec<Segment>) -> Self {
        let ends = segments.iter().scan(0_u64, |end, it| {
            *end = end.saturating_add(it.len);
            Some(*end)
        });
        Self {
            cluster,
            key: key.to_owned(),
            starts: [0].into_iter().chain(ends).collect(),
            segments,
        }
    }

    pub fn count(&self) -> usize {
        self.segments.len()
    }

    /// The numbers of the segments that a range touches.
    fn touched_by(&self, range: &Range<u64>) -> Range<usize> {
        let first = self.starts[1..].partition_point(|end| *end <= range.start);
        let end = self.starts[..self.count()].partition_point(|start| *start < range.end);
        if range.is_empty() { first..first } else { first..end.max(first) }
    }

    /// A range, widened to whole segments.
    pub fn around(&self, range: &Range<u64>) -> Range<u64> {
        let numbers = self.touched_by(range);
        self.starts[numbers.start]..self.starts[numbers.end]
    }

    /// The bytes of the segments that begin in a range.
    pub fn beginning_in(&self, range: &Range<u64>) -> Range<u64> {
        let from = |at| self.starts[self.starts[..self.count()].partition_point(|it| *it < at)];
        from(range.start)..from(range.end)
    }

    /// The offset and length of each segment in a range that is not all zeros.
    pub fn stored_in(&self, range: &Range<u64>) -> impl Iterator<Item = (u64, u64)> {
        let stored = self.touched_by(range).filter(|at| self.segments[*at].place.is_some());
        stored.map(|at| (self.starts[at], self.segments[at].len))
    }

    /// Divides the segments that a range touches into ranges that take one request each, or none.
    pub fn runs(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let (mut runs, mut expected) = (Vec::<Range<u64>>::new(), None);
        for at in self.touched_by(&range) {
            let Segment { len, place, .. } = self.segments[at];
            let place = place.map(|(piece, offset)| (piece, u64::from(offset)));
            match runs.last_mut() {
                Some(run) if place == expected && run.end - run.start < PIECE_BYTES => {
                    run.end += len;
                }
                _ => runs.push(self.starts[at]..self.starts[at + 1]),
            }
            expected = place.map(|(piece, offset)| (piece, offset.saturating_add(len)));
        }
        runs
    }

    /// Those of the last segments that lie in `bytes`, which end at `end` of the piece `head`.
    fn tail_in(&self, head: u32, end: u64, bytes: &[u8]) -> Tail {
        let (mut start, mut first) = (bytes.len(), self.count());
        for segment in self.segments.iter().rev() {
            let offset = end.checked_sub((bytes.len() - start) as u64 + segment.len);
            let place = segment.place.map(|(piece, offset)| (piece, u64::from(offset)));
            match start.checked_sub(index(segment.len)) {
                Some(from)
                    if place == offset.map(|offset| (head, offset))
                        && checksum::extend(0, &bytes[from..start]) == segment.checksum =>
                {
                    (start, first) = (from, first - 1);
                }
                _ => break,
            }
        }
        Tail { offset: self.starts[first], bytes: bytes[start..].to_vec() }
    }
}

/// Hands a response to a sink, and tells it of each segment that is right.
struct Checking<'a> {
    /// The first is the one that is arriving.
    segments: &'a [Segment],
    offset: u64,
    so_far: Sum,
    is_wrong: bool,
    sink: &'a mut dyn Sink,
}

impl Write for Checking<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(segment) = self.segments.first().filter(|_| !self.is_wrong) else {
            self.is_wrong = true;
            return Ok(bytes.len());
        };
        let Sum { len, checksum } = self.so_far;
        let bytes = &bytes[..bytes.len().min(index(segment.len - len))];
        self.sink.take(self.offset + len, bytes)?;
        self.so_far =
            Sum { len: len + bytes.len() as u64, checksum: checksum::extend(checksum, bytes) };
        if self.so_far.len == segment.len {
            self.is_wrong = std::mem::take(&mut self.so_far).checksum != segment.checksum;
            if !self.is_wrong {
                self.sink.accept(self.offset..self.offset + segment.len);
            }
            (self.segments, self.offset) = (&self.segments[1..], self.offset + segment.len);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The length and checksum of the manifest that the end of a head has, and what comes before those.
fn split_ending(bytes: &[u8]) -> Option<(&[u8], u64, u64)> {
    let (rest, checksum) = bytes.split_last_chunk()?;
    let (rest, len) = rest.split_last_chunk()?;
    Some((rest, u64::from_le_bytes(*len), u64::from_le_bytes(*checksum)))
}

impl Objects {
    /// For a plain object, it makes no request.
    pub fn layout(&self, object: &Object) -> Result<(Layout, Tail)> {
        self.layout_in(self.id, object)
    }

    pub(super) fn layout_in(
        &self,
        id: Uuid,
        Object { key, sum }: &Object,
    ) -> Result<(Layout, Tail)> {
        let Some((name, head)) = series_of(key) else {
            let all = Segment { len: sum.len, checksum: sum.checksum, place: Some((0, 0)) };
            return Ok((Layout::new(id, key, vec![all]), Tail::default()));
        };
        let guess = BYTES_PER_SEGMENT * segments_in(sum.len) + 4096;
        let (mut manifest, before) = self.manifest(id, key, guess + TAIL_BYTES)?;
        if let Some(beginning) = manifest.beginning {
            let earlier = self.manifest(id, &format!("{name}/{}", beginning.piece), guess)?.0;
            manifest.segments.splice(..0, earlier.segments.into_iter().take(beginning.segments));
        }
        let is_sound = manifest.sum == *sum && manifest.segments.iter().all(|it| it.len > 0);
        let layout = Layout::new(id, key, manifest.segments);
        if !is_sound || layout.starts.last() != Some(&sum.len) {
            return Err(damaged(id, key, MISMATCH));
        }
        let tail = layout.tail_in(head, manifest.offset, &before);
        Ok((layout, tail))
    }

    /// With the bytes that came before it, among the last `guess` of its head.
    fn manifest(&self, id: Uuid, key: &str, guess: u64) -> Result<(Manifest, Vec<u8>)> {
        let (mut bytes, wrong) = (Vec::new(), || damaged(id, key, MISMATCH));
        self.read(id, key, Portion::Last(guess), &mut bytes)?;
        let (rest, len, _) = split_ending(&bytes).ok_or_else(wrong)?;
        if len > rest.len() as u64 && len < 1 << 32 {
            bytes.clear();
            self.read(id, key, Portion::Last(len + 16), &mut bytes)?;
        }
        let (rest, len, checksum) = split_ending(&bytes).ok_or_else(wrong)?;
        let start = rest.len().checked_sub(index(len)).ok_or_else(wrong)?;
        let manifest = Some(&rest[start..]).filter(|it| checksum::extend(0, it) == checksum);
        let manifest = manifest.and_then(|it| decode(it).ok()).ok_or_else(wrong)?;
        bytes.truncate(start);
        Ok((manifest, bytes))
    }

    /// Fills `buffer`, without a file in between.
    pub fn get_range(&self, layout: &Layout, buffer: &mut [u8], offset: u64) -> Result<()> {
        let runs = layout.runs(offset..offset + buffer.len() as u64);
        let mut sink = Window { buffer, offset };
        runs.into_iter().try_for_each(|run| self.get_run(layout, run, &mut sink))
    }

    /// Reads one of the [runs](Layout::runs).
    pub fn get_run(&self, layout: &Layout, run: Range<u64>, sink: &mut dyn Sink) -> Result<()> {
        let (segments, len) = (&layout.segments[layout.touched_by(&run)], run.end - run.start);
        let so_far = Sum::default();
        let mut out = Checking { segments, offset: run.start, so_far, is_wrong: false, sink };
        let mut key = layout.key.clone();
        match (segments.first().and_then(|it| it.place), series_of(&layout.key)) {
            (Some(_), None) => self.read(layout.cluster, &key, Portion::All, &mut out)?,
            (Some((piece, offset)), Some((name, _))) => {
                let range = u64::from(offset)..u64::from(offset) + len;
                key = format!("{name}/{piece}");
                self.read(layout.cluster, &key, Portion::Range(range), &mut out)?;
            }
            (None, _) => {
                for done in (0..len).step_by(ZEROS.len()) {
                    out.write_all(&ZEROS[..ZEROS.len().min(index(len - done))])?;
                }
            }
        }
        let is_whole = out.segments.is_empty() && !out.is_wrong;
        if is_whole { Ok(()) } else { Err(damaged(layout.cluster, &key, MISMATCH)) }
    }
}
