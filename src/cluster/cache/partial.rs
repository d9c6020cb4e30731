//! A blob of which this host has only some segments. They are in a sparse file in `incoming/`.
//!
//! A range counts as here only once it has matched its checksum.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use nix::fcntl::{FallocateFlags, fallocate};
use rangemap::RangeSet;

use crate::cluster::checkpoints::Scratch;
use crate::cluster::objects::{Layout, Objects, PIECE_BYTES, Sink, Urgency, is_zeros};
use crate::error::{AtPath, Error, Result};
use crate::format::Object;
use crate::ids::BlobId;
use crate::runtime::{Condvar, Mutex};

/// The segments that begin within this many bytes are evicted together.
pub(super) const CHUNK_BYTES: u64 = PIECE_BYTES;

pub(super) struct Partial {
    pub id: BlobId,
    pub object: Object,
    scratch: Scratch,
    layout: OnceLock<Layout>,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    here: RangeSet<u64>,
    coming: RangeSet<u64>,
    is_layout_coming: bool,
    /// Why the last request that failed did.
    failure: Option<Error>,
    /// What readers are waiting for or reading, and so must not be evicted.
    pins: Vec<Range<u64>>,
    /// Its file has become the blob's own, and must stay as it is.
    is_installed: bool,
}

pub(super) struct Pin<'a>(&'a Partial, Range<u64>);

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let pins = &mut self.0.state.lock().pins;
        pins.iter().position(|it| *it == self.1).map(|at| pins.swap_remove(at));
    }
}

/// Ranges that have been claimed for fetching.
#[must_use = "whoever waits for the ranges would wait for ever"]
pub(super) struct Claimed(Vec<Range<u64>>);

/// The page cache keeps what is written at once in one piece, and large pieces are quicker to read.
const WRITE_BYTES: u64 = 1 << 20;

struct Filling<'a> {
    partial: &'a Partial,
    file: File,
    /// What has not been written yet, and where that ends.
    bytes: Vec<u8>,
    end: u64,
    /// What has matched its checksum, and does not count as here yet.
    checked: Option<Range<u64>>,
}

impl Filling<'_> {
    fn flush(&mut self) -> io::Result<()> {
        if !is_zeros(&self.bytes) {
            self.file.write_all_at(&self.bytes, self.end - self.bytes.len() as u64)?;
        }
        self.bytes.clear();
        self.publish();
        Ok(())
    }

    fn publish(&mut self) {
        let Some(range) = self.checked.take() else { return };
        let mut state = self.partial.state.lock();
        state.here.insert(range.clone());
        if state.pins.iter().any(|it| it.start < range.end && range.start < it.end) {
            self.partial.changed.notify_all();
        }
    }
}

impl Sink for Filling<'_> {
    fn take(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.bytes.extend_from_slice(bytes);
        self.end = offset + bytes.len() as u64;
        if self.end / WRITE_BYTES > offset / WRITE_BYTES { self.flush() } else { Ok(()) }
    }

    fn accept(&mut self, range: Range<u64>) {
        self.checked = Some(self.checked.take().map_or(range.start, |it| it.start)..range.end);
        if self.bytes.is_empty() {
            self.publish();
        }
    }
}

/// Makes a range zeros again, since zeros that arrive are not written.
fn clear(file: &File, range: &Range<u64>) -> io::Result<()> {
    let flags = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    let len = range.end - range.start;
    if fallocate(file, flags, range.start.cast_signed(), len.cast_signed()).is_ok() {
        return Ok(());
    }
    let zeros = vec![0; 64 << 10];
    let some =
        |at: u64| &zeros[..zeros.len().min(usize::try_from(range.end - at).unwrap_or(usize::MAX))];
    range.clone().step_by(zeros.len()).try_for_each(|at| file.write_all_at(some(at), at))
}

impl Partial {
    /// Its file is made when it is first needed.
    pub fn new(id: BlobId, object: Object, scratch: Scratch) -> Arc<Self> {
        let (layout, state, changed) = Default::default();
        Arc::new(Self { id, object, scratch, layout, state, changed })
    }

    pub fn len(&self) -> u64 {
        self.object.sum.len
    }

    pub fn path(&self) -> &Path {
        &self.scratch.0
    }

    /// It must be called only for ranges that are here or claimed, or under the commit lock.
    pub fn open(&self) -> Result<File> {
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).open(self.path()).at(self.path())?;
        if file.metadata()?.len() < self.len() {
            file.set_len(self.len())?;
        }
        Ok(file)
    }

    pub fn segments(&self) -> usize {
        self.layout.get().map_or(0, Layout::count)
    }

    pub fn pin(&self, range: Range<u64>) -> Pin<'_> {
        self.state.lock().pins.push(range.clone());
        Pin(self, range)
    }

    pub fn has(&self, range: &Range<u64>) -> bool {
        self.state.lock().here.gaps(range).next().is_none()
    }

    /// Says whether it is whole. If so, nothing of it is evicted from now on.
    pub fn seal_if_whole(&self) -> bool {
        let mut state = self.state.lock();
        state.is_installed = state.here.gaps(&(0..self.len())).next().is_none();
        state.is_installed
    }

    /// Starts to fetch its layout, with its last segments, unless that has been done.
    pub fn ask_for_layout(self: &Arc<Self>, objects: &Arc<Objects>, urgency: Urgency) -> bool {
        let mut state = self.state.lock();
        if self.layout.get().is_some() || std::mem::replace(&mut state.is_layout_coming, true) {
            return false;
        }
        drop(state);
        let (partial, same_objects) = (Arc::clone(self), Arc::clone(objects));
        let fetch = move || {
            let failure = partial.fetch_layout(&same_objects).err();
            let mut state = partial.state.lock();
            (state.is_layout_coming, state.failure) = (false, failure);
            partial.changed.notify_all();
        };
        if self.object.is_plain() {
            fetch();
            return false;
        }
        objects.downloads.run(urgency, fetch);
        true
    }

    fn fetch_layout(&self, objects: &Objects) -> Result<()> {
        let (layout, tail) = objects.layout(&self.object)?;
        // On a full disk, the layout alone is enough to read by.
        if !tail.bytes.is_empty() && self.open()?.write_all_at(&tail.bytes, tail.offset).is_ok() {
            self.state.lock().here.insert(tail.offset..self.len());
        }
        self.layout.get_or_init(|| layout);
        Ok(())
    }

    /// Follows [`Self::ask_for_layout`].
    pub fn await_layout(&self) -> Result<&Layout> {
        let mut state = self.state.lock();
        loop {
            match self.layout.get() {
                Some(layout) => return Ok(layout),
                None if state.is_layout_coming => self.changed.wait_for_caller(&mut state, None)?,
                None => return Err(state.failure.as_ref().map_or(Error::Stale, Error::again)),
            }
        }
    }

    /// How many bytes of a range are neither here nor on their way.
    pub fn lacks(&self, range: &Range<u64>) -> u64 {
        self.state.lock().lacking(range).iter().map(|it| it.end - it.start).sum()
    }

    /// Takes on fetching what is lacking of a range. Tells `charge` of each chunk's new bytes.
    pub fn claim(&self, range: &Range<u64>, mut charge: impl FnMut(u64, u64)) -> Claimed {
        let Some(layout) = self.layout.get() else { return Claimed(Vec::new()) };
        let mut state = self.state.lock();
        let lacking = state.lacking(&layout.around(range));
        state.coming.extend(lacking.iter().cloned());
        drop(state);
        for (offset, len) in lacking.iter().flat_map(|it| layout.stored_in(it)) {
            charge(offset / CHUNK_BYTES, len);
        }
        Claimed(lacking.into_iter().flat_map(|it| layout.runs(it)).collect())
    }

    pub fn fetch(self: &Arc<Self>, objects: &Arc<Objects>, runs: Claimed, urgency: Urgency) {
        for run in runs.0 {
            let (partial, same_objects) = (Arc::clone(self), Arc::clone(objects));
            objects.downloads.run(urgency, move || partial.fetch_run(&same_objects, run));
        }
    }

    fn fetch_run(&self, objects: &Objects, run: Range<u64>) {
        let fetched = self.open().and_then(|file| {
            let layout = self.layout.get().ok_or(Error::Stale)?;
            let mut sink =
                Filling { partial: self, file, bytes: Vec::new(), end: run.start, checked: None };
            let arrived = objects.get_run(layout, run.clone(), &mut sink);
            sink.flush().map_err(Error::from).and(arrived).inspect_err(|_| {
                let wrong = Vec::from_iter(self.state.lock().here.gaps(&run));
                for range in wrong {
                    // If this fails, so does what is written there next.
                    let _ = clear(&sink.file, &range);
                }
            })
        });
        let mut state = self.state.lock();
        state.coming.remove(run);
        state.failure = fetched.err().or(state.failure.take());
        self.changed.notify_all();
    }

    /// Waits for a range that is pinned, and has been claimed.
    pub fn await_range(&self, range: &Range<u64>) -> Result<()> {
        let mut state = self.state.lock();
        while state.here.gaps(range).next().is_some() {
            if !state.lacking(range).is_empty() {
                return Err(state.failure.as_ref().map_or(Error::Stale, Error::again));
            }
            self.changed.wait_for_caller(&mut state, None)?;
        }
        Ok(())
    }

    /// Frees a chunk's space, unless it is in use. Says whether it has.
    pub fn evict(&self, chunk: u64) -> bool {
        let mut state = self.state.lock();
        let Some(layout) = self.layout.get() else { return !state.is_layout_coming };
        let range = layout.beginning_in(&(chunk * CHUNK_BYTES..(chunk + 1) * CHUNK_BYTES));
        if range.is_empty() || state.is_installed {
            return true;
        }
        let is_in_use = state.coming.overlaps(&range)
            || state.pins.iter().any(|it| it.start < range.end && range.start < it.end);
        if !is_in_use && state.here.overlaps(&range) {
            state.here.remove(range.clone());
            let _ = self.open().map(|file| clear(&file, &range));
        }
        !is_in_use
    }
}

impl State {
    fn lacking(&self, range: &Range<u64>) -> Vec<Range<u64>> {
        self.here.gaps(range).flat_map(|gap| Vec::from_iter(self.coming.gaps(&gap))).collect()
    }
}
