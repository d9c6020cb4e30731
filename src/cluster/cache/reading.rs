//! Reads a version that this host does not have whole, and fetches ahead of a reader that goes on in order.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::ahead::Interest;
use super::partial::{CHUNK_BYTES, Partial};
use super::{Source, Unit};
use crate::cluster::objects::{TAIL_BYTES, Urgency};
use crate::cluster::{Cluster, Member};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::format::Extent;
use crate::ids::BlobId;
use crate::node::{Node, Process};
use crate::parts::RemoteReader;
use crate::runtime::Mutex;
use crate::store::Blob;

const MOST_AHEAD: u64 = 64 << 20;
/// The threads of a query can share one handle, each going through a range of its own.
const MAX_RUNS: usize = 8;
/// The kernel's reads for one caller can arrive out of order by this much.
const SLACK: u64 = 256 << 10;

/// What one handle has read.
pub(in crate::cluster) struct Reader {
    engine: Arc<Engine>,
    cluster: Arc<Cluster>,
    number: u64,
    node: Node,
    process: Process,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    blobs: BTreeMap<BlobId, Opened>,
    runs: Runs,
}

#[derive(Clone)]
enum Opened {
    Whole(Arc<Blob>),
    /// The file stays readable when it moves to `store/`.
    Partial(Arc<Partial>, Arc<File>),
}

/// The ranges that have been read from end to end. The one that was read last is at the end.
#[derive(Default)]
struct Runs(Vec<Range<u64>>);

impl Runs {
    /// Notes a read. Returns how much of its run came before it, and how much is worth fetching after it.
    ///
    /// A reader that has only ever gone on from the beginning, as `cat` does, will most likely go on to the
    /// end. Any other may stop at the end of a column, so it is given half as much again as it has read.
    fn note(&mut self, read: &Range<u64>) -> (u64, u64) {
        let continues =
            |run: &Range<u64>| read.start >= run.start && read.start.abs_diff(run.end) <= SLACK;
        let run = self.0.iter().rposition(continues).map(|at| self.0.remove(at));
        let run = run.unwrap_or(read.start..read.start);
        let (before, is_streaming) = (run.end - run.start, self.0.is_empty() && run.start == 0);
        self.0.drain(..self.0.len().saturating_sub(MAX_RUNS - 1));
        self.0.push(run.start..run.end.max(read.end));
        (before, MOST_AHEAD.min(if is_streaming { before * 16 } else { before / 2 }))
    }
}

impl Reader {
    pub fn new(engine: Arc<Engine>, cluster: Arc<Cluster>, node: Node, process: Process) -> Self {
        let number = cluster.cached.lock().new_reader();
        Self { engine, cluster, number, node, process, state: Mutex::default() }
    }

    fn member(&self) -> Member<'_> {
        self.cluster.with(&self.engine)
    }

    fn open(&self, id: BlobId) -> Result<Opened> {
        if let Some(opened) = self.state.lock().blobs.get(&id) {
            return Ok(opened.clone());
        }
        let opened = loop {
            let partial = match self.member().source(id)? {
                Source::Whole(blob) => break Opened::Whole(blob),
                Source::Partial(partial) => partial,
            };
            // Under the lock, its file cannot be moved away between the look and the open.
            let state = self.engine.lock();
            let known = self.cluster.cached.lock().partials.get(&id).cloned();
            if known.is_some_and(|it| Arc::ptr_eq(&it, &partial)) {
                break Opened::Partial(Arc::clone(&partial), Arc::new(partial.open()?));
            }
            drop(state);
        };
        Ok(self.state.lock().blobs.entry(id).or_insert(opened).clone())
    }

    /// Starts to fetch a range of a blob, and `ahead` more bytes.
    fn ask(&self, partial: &Arc<Partial>, range: &Range<u64>, ahead: u64) -> Result<()> {
        let member = self.member();
        member.ask_for_layout(partial, Urgency::Now);
        partial.await_layout()?;
        member.ask_for(partial, range, Urgency::Now);
        let after = range.end..partial.len().min(range.end + ahead);
        let lacking = partial.lacks(&after);
        // A window that moves on by a little would make many small requests.
        if lacking > 0 && (lacking >= CHUNK_BYTES.min(ahead / 2) || after.end == partial.len()) {
            member.ask_for(partial, &after, Urgency::Later);
        }
        Ok(())
    }

    fn read_blob(&self, id: BlobId, buffer: &mut [u8], offset: u64, run: (u64, u64)) -> Result<()> {
        let (partial, file) = match self.open(id)? {
            Opened::Whole(blob) => return Ok(blob.file.read_exact_at(buffer, offset)?),
            Opened::Partial(partial, file) => (partial, file),
        };
        let (range, (before, ahead)) = (offset..offset + buffer.len() as u64, run);
        let limit = self.cluster.options.cache_bytes;
        let ahead = if self.engine.env().reserve.is_disk_full() { 0 } else { ahead.min(limit / 8) };
        let pin = partial.pin(range.start..range.end + ahead);
        self.ask(&partial, &range, ahead)?;
        match partial.await_range(&range) {
            Err(error) if error.is_for_space() => {
                return self.cluster.objects.get_range(partial.await_layout()?, buffer, offset);
            }
            arrived => arrived?,
        }
        file.read_exact_at(buffer, offset)?;
        let (first, last) = (range.start / CHUNK_BYTES, range.end / CHUNK_BYTES);
        let mut cached = self.cluster.cached.lock();
        cached.usage.note_read(Unit::Chunk(id, first), self.number);
        if first < last && before >= CHUNK_BYTES / 2 && partial.len() > limit / 2 {
            cached.usage.note_passed(Unit::Chunk(id, first));
        }
        drop(cached);
        if partial.has(&(0..partial.len()))
            && let Some(blob) = self.member().install(&partial)?
        {
            self.cluster.cached.lock().usage.note_read(Unit::Whole(id), self.number);
            self.state.lock().blobs.insert(id, Opened::Whole(blob));
        }
        drop(pin);
        Ok(())
    }
}

impl RemoteReader for Reader {
    fn try_read(&self, extents: &[Extent], buffer: &mut [u8], offset: u64) -> Option<usize> {
        let [extent] = extents else { return None };
        let opened = self.state.lock().blobs.get(&extent.blob).cloned();
        let Opened::Partial(partial, _) = opened? else { return None };
        let range = offset..offset.saturating_add(buffer.len() as u64).min(extent.len);
        let _pin = partial.pin(range.clone());
        (!range.is_empty() && partial.has(&range)).then(|| self.read(extents, buffer, offset))?.ok()
    }

    fn read(&self, extents: &[Extent], buffer: &mut [u8], offset: u64) -> Result<usize> {
        let size = Extent::size_of(extents.iter().copied());
        let range = offset..offset.saturating_add(buffer.len() as u64).min(size).max(offset);
        if range.is_empty() {
            return Ok(0);
        }
        let mut state = self.state.lock();
        let (is_first, run) = (state.runs.0.is_empty(), state.runs.note(&range));
        drop(state);
        let mut start = 0;
        let mut parts = Vec::new();
        for extent in extents {
            let own = range.start.max(start)..range.end.min(start + extent.len);
            parts.extend((!own.is_empty()).then(|| (extent.blob, own.start - start, own)));
            start += extent.len;
        }
        if is_first {
            let is_footer = offset > 0 && offset + 2 * TAIL_BYTES >= size;
            let interest = if is_footer { Interest::Footers } else { Interest::Beginnings };
            self.member().fetch_neighbours(self.node, self.process, interest);
        }
        if parts.len() > 1 {
            self.member().fetch_small(parts.iter().map(|it| it.0));
        }
        let index = |at: u64| usize::try_from(at - offset).map_err(|_| Error::Stale);
        for (blob, at, own) in parts {
            self.read_blob(blob, &mut buffer[index(own.start)?..index(own.end)?], at, run)?;
        }
        index(range.end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_reader_from_the_beginning_is_far_ahead() {
        const STEP: u64 = 1 << 20;
        let ahead = |starts: &[u64]| {
            let mut runs = Runs::default();
            Vec::from_iter(
                starts.iter().map(|at| runs.note(&(at * STEP..(at + 1) * STEP)).1 * 2 / STEP),
            )
        };
        assert_eq!(ahead(&[0, 1, 2, 3, 4, 5]), [0, 32, 64, 96, 128, 128]);
        assert_eq!(ahead(&[99, 0, 1, 2, 16, 17]), [0, 0, 1, 2, 0, 1]);
        assert_eq!(ahead(&[10, 50, 11, 51, 12, 30]), [0, 0, 1, 1, 2, 0]);
    }
}
