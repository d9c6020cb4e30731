//! A member's `store/` is a cache: a blob that is in the object store may be missing from it.
//!
//! Such a blob is [read by ranges](reading), into a [partial] file. That moves to `store/` once it is whole.
//!
//! A whole file is held against its checksum when a mount first opens it, and again whenever its
//! change time has moved. One that fails is fetched again.

mod ahead;
mod partial;
mod reading;
mod usage;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::ops::{ControlFlow, Range};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use uuid::Uuid;

use self::ahead::Walks;
use self::partial::{CHUNK_BYTES, Partial};
pub(super) use self::reading::Reader;
use self::usage::{Unit, Usage};
use super::objects::{TAIL_BYTES, Urgency};
use super::{Cluster, Member};
use crate::error::{AtPath, Error, Later, Result};
use crate::format::{Stored, Sum};
use crate::ids::BlobId;
use crate::index::BlobRow;
use crate::ledger::{Env, Ledger};
use crate::store::{Blob, Found, checksum, or_absent, survey};
use crate::{runtime, store};

/// Where a file is until it is whole. A start empties it.
pub(super) const INCOMING: &str = "incoming";
/// Even an empty file takes this much of the disk and of memory.
const LEAST_BYTES: u64 = 4096;
/// It gives way when the disk has less than this for drafts and the index.
const FREE_BYTES: u64 = 128 << 20;
/// The layouts of partial blobs may list this many segments, which take 50 MB. Each blob counts as 32 more.
const MAX_SEGMENTS: usize = 1 << 20;

/// What tells that a file has not been touched.
type Stamp = (u64, i64, i64);

pub(super) struct Cached {
    usage: Usage,
    /// The whole files, each as it was when it matched its checksum.
    files: HashMap<BlobId, Option<Stamp>>,
    partials: BTreeMap<BlobId, Arc<Partial>>,
    checking: HashSet<BlobId>,
    walks: Walks,
    last_reader: u64,
}

/// Where a blob can be read.
enum Source {
    Whole(Arc<Blob>),
    Partial(Arc<Partial>),
}

fn stamp(file: &std::fs::Metadata) -> Stamp {
    (file.ino(), file.ctime(), file.ctime_nsec())
}

impl Cached {
    pub fn new(limit: u64) -> Self {
        let (files, partials, checking, walks) = Default::default();
        Self { usage: Usage::new(limit), files, partials, checking, walks, last_reader: 0 }
    }

    pub fn bytes(&self) -> u64 {
        self.usage.bytes()
    }

    fn new_reader(&mut self) -> u64 {
        self.last_reader += 1;
        self.last_reader
    }

    fn keep(&mut self, id: BlobId, file: &std::fs::Metadata, is_verified: bool) {
        self.usage.remove(Unit::Whole(id));
        self.usage.add(Unit::Whole(id), LEAST_BYTES.max(file.blocks() * 512));
        self.files.insert(id, is_verified.then(|| stamp(file)));
    }

    /// What is returned deletes a file when it is dropped.
    fn forget_partial(&mut self, id: BlobId) -> Option<Arc<Partial>> {
        self.usage.chunks_of(id).into_iter().for_each(|unit| self.usage.remove(unit));
        self.partials.remove(&id)
    }

    fn forget_whole(&mut self, id: BlobId) {
        self.files.remove(&id);
        self.usage.remove(Unit::Whole(id));
    }

    /// Forgets a partial blob that nobody is reading or fetching.
    fn forget_if_idle(&mut self, id: BlobId) -> Option<Arc<Partial>> {
        let is_idle = self.partials.get(&id).is_some_and(|it| Arc::strong_count(it) == 1);
        is_idle.then(|| self.forget_partial(id)).flatten()
    }
}

impl Cluster {
    pub(crate) fn forget_cached(&self, id: BlobId) {
        let mut cached = self.cached.lock();
        cached.forget_whole(id);
        let partial = cached.forget_partial(id);
        drop((cached, partial));
    }

    /// Opens a blob of a member, unless that has to wait for it to be checked or fetched.
    pub fn open_cached(&self, ledger: &Ledger, id: BlobId) -> Result<Arc<Blob>> {
        let row = ledger.index().blob(id)?.ok_or(Error::Stale)?;
        let opened = ledger.env().store.open(id, || Ok(row.home));
        let blob = match opened {
            _ if row.object.is_none() => return opened,
            Err(Error::Damaged(_)) => return Err(Later::Fetch(id).into()),
            opened => opened?,
        };
        let (file, mut cached) = (blob.file.metadata()?, self.cached.lock());
        if cached.files.get(&id) != Some(&Some(stamp(&file))) {
            return Err(Later::Check(id).into());
        }
        let reader = cached.new_reader();
        cached.usage.note_read(Unit::Whole(id), reader);
        Ok(blob)
    }

    /// Takes a blob whose bytes are known to be right into the cache.
    pub(super) fn note_cached(&self, env: &Env, blob: &Blob) {
        self.uploads.forget(blob.id);
        let Ok(file) = blob.file.metadata() else { return };
        let mut cached = self.cached.lock();
        cached.keep(blob.id, &file, true);
        let is_full = cached.bytes() > self.options.cache_bytes;
        drop(cached);
        if is_full {
            env.reclaim.ring();
        }
    }
}

impl Member<'_> {
    /// Holds a cached file against its checksum, and deletes it if it is wrong.
    pub(super) fn check_cached(&self, id: BlobId) -> Result<Option<Arc<Blob>>> {
        if !self.cluster.cached.lock().checking.insert(id) {
            while self.cluster.cached.lock().checking.contains(&id) {
                runtime::sleep(Duration::from_millis(1));
            }
            return Ok(None);
        }
        let blob = self.check_alone(id);
        self.cluster.cached.lock().checking.remove(&id);
        blob
    }

    fn check_alone(&self, id: BlobId) -> Result<Option<Arc<Blob>>> {
        let (state, store) = (self.lock(), &self.env().store);
        let row = state.index().blob(id)?.ok_or(Error::Stale)?;
        let Ok(blob) = store.open(id, || Ok(row.home)) else { return Ok(None) };
        drop(state);
        let before = blob.file.metadata()?;
        if checksum::read(&blob.file, Sum::default(), row.len).is_ok_and(|sum| sum == row.sum) {
            self.cluster.cached.lock().keep(id, &before, true);
            return Ok(Some(blob));
        }
        let path = store::path_of(row.home, id);
        tracing::warn!(?path, "a cached file is damaged, and is fetched again");
        let state = self.lock();
        self.cluster.cached.lock().forget_whole(id);
        store.forget(id, state.index().blob(id)?.map_or(row.home, |now| now.home)).map(|()| None)
    }

    /// It makes no request.
    fn source(&self, id: BlobId) -> Result<Source> {
        loop {
            let state = self.lock();
            match self.cluster.open_cached(&state, id) {
                Err(Error::Later(Later::Fetch(_))) => {
                    return self.partial(&state, id).map(Source::Partial);
                }
                Err(Error::Later(_)) => drop(state),
                opened => return opened.map(Source::Whole),
            }
            if let Some(blob) = self.check_cached(id)? {
                return Ok(Source::Whole(blob));
            }
        }
    }

    /// For a blob that is not in `store/`. The commit lock keeps it from getting there meanwhile.
    fn partial(&self, ledger: &Ledger, id: BlobId) -> Result<Arc<Partial>> {
        let row = ledger.index().blob(id)?.as_ref().and_then(BlobRow::stored);
        let Stored { object, .. } = row.ok_or(Error::Stale)?;
        let mut cached = self.cluster.cached.lock();
        if let Some(known) = cached.partials.get(&id).filter(|it| it.object == object) {
            return Ok(Arc::clone(known));
        }
        cached.forget_whole(id);
        cached.forget_partial(id);
        let partial = Partial::new(id, object, self.scratch());
        cached.partials.insert(id, Arc::clone(&partial));
        Ok(partial)
    }

    fn charge(&self, partial: &Arc<Partial>, chunks: &[(u64, u64)]) {
        let mut cached = self.cluster.cached.lock();
        if cached.partials.get(&partial.id).is_some_and(|it| Arc::ptr_eq(it, partial)) {
            for &(chunk, bytes) in chunks {
                cached.usage.add(Unit::Chunk(partial.id, chunk), bytes.max(LEAST_BYTES));
            }
        }
    }

    fn ask_for_layout(&self, partial: &Arc<Partial>, urgency: Urgency) {
        if partial.ask_for_layout(&self.cluster.objects, urgency) {
            self.charge(partial, &[(partial.len().saturating_sub(1) / CHUNK_BYTES, TAIL_BYTES)]);
        }
    }

    /// Starts to fetch what is lacking of a range, once the layout is here.
    fn ask_for(&self, partial: &Arc<Partial>, range: &Range<u64>, urgency: Urgency) {
        let mut chunks = Vec::new();
        let claimed = partial.claim(range, |chunk, bytes| chunks.push((chunk, bytes)));
        if !chunks.is_empty() {
            self.charge(partial, &chunks);
            // If this fails, the cache is only too large for a while.
            let _ = self.make_room_in_cache(chunks.iter().map(|it| it.1).sum());
        }
        partial.fetch(&self.cluster.objects, claimed, urgency);
    }

    /// Makes a blob one that [`Cluster::open_cached`] opens.
    pub(super) fn fetch(&self, id: BlobId) -> Result<Option<Arc<Blob>>> {
        let partial = match self.source(id)? {
            Source::Whole(blob) => return Ok(Some(blob)),
            Source::Partial(partial) => partial,
        };
        let all = 0..partial.len();
        let _pin = partial.pin(all.clone());
        self.ask_for_layout(&partial, Urgency::Now);
        partial.await_layout()?;
        self.ask_for(
            &partial,
            &all,
            if all.end > CHUNK_BYTES { Urgency::Later } else { Urgency::Now },
        );
        partial.await_range(&all)?;
        self.install(&partial)
    }

    /// Moves a partial blob's file to `store/`, if it is whole and nobody else has done that.
    fn install(&self, partial: &Arc<Partial>) -> Result<Option<Arc<Blob>>> {
        let (mut state, id) = (self.lock(), partial.id);
        let mut cached = self.cluster.cached.lock();
        let is_current = cached.partials.get(&id).is_some_and(|it| Arc::ptr_eq(it, partial));
        if !is_current || !partial.seal_if_whole() {
            return Ok(None);
        }
        cached.forget_partial(id);
        drop(cached);
        partial.open()?;
        let blob = move_into_store(&mut state, id, partial.path())?;
        self.cluster.note_cached(self.env(), &blob);
        Ok(Some(blob))
    }

    /// For `scrub`: reads a blob's object, and deletes its cached file if that is damaged.
    pub fn check_object(&self, row: &BlobRow) -> Result<()> {
        let store = &self.env().store;
        let Some(Stored { object, .. }) = row.stored() else { return Ok(()) };
        // If the object is damaged, the cached file may be the last good copy.
        self.cluster.objects.get(&object, &mut io::sink())?;
        let is_damaged =
            |file| checksum::read_from_disk(&file, Sum::default(), row.len).ok() != Some(row.sum);
        if store.peek(row.id, row.home).is_ok_and(is_damaged) {
            tracing::warn!(path = ?store::path_of(row.home, row.id), "a cached file is damaged, and is deleted");
            self.cluster.forget_cached(row.id);
            store.forget(row.id, row.home)?;
        }
        Ok(())
    }

    /// Evicts what is least wanted, until the cache is within its size.
    pub fn trim_cache(&self) -> Result<()> {
        self.make_room_in_cache(0)
    }

    /// `coming` is counted in the cache's size already, but has yet to take space on the disk.
    fn make_room_in_cache(&self, coming: u64) -> Result<()> {
        let mut after = None;
        loop {
            let is_disk_full = self.env().reserve.free_bytes() < coming + FREE_BYTES;
            let mut cached = self.cluster.cached.lock();
            let is_full = is_disk_full || cached.bytes() > self.cluster.options.cache_bytes;
            let Some((place, unit)) = cached.usage.after(after).filter(|_| is_full) else {
                return Ok(());
            };
            after = Some(place);
            match unit {
                Unit::Whole(id) => {
                    drop(cached);
                    self.evict(id)?;
                }
                Unit::Chunk(id, chunk) => {
                    if cached.partials.get(&id).is_none_or(|it| it.evict(chunk)) {
                        cached.usage.remove(unit);
                    }
                }
            }
        }
    }

    /// Forgets the partial blobs that have nothing left, and more if their layouts take too much memory.
    pub(super) fn trim_partials(&self) {
        let (mut cached, mut forgotten) = (self.cluster.cached.lock(), Vec::new());
        let weight = |it: &Partial| it.segments() + 32;
        let mut segments: usize = cached.partials.values().map(|it| weight(it)).sum();
        for id in Vec::from_iter(cached.partials.keys().copied()) {
            if segments > MAX_SEGMENTS || cached.usage.chunks_of(id).is_empty() {
                forgotten.extend(
                    cached.forget_if_idle(id).inspect(|it| segments -= weight(it).min(segments)),
                );
            }
        }
        drop((cached, forgotten));
    }

    /// Deletes a blob's cached file, unless it is open or the only copy.
    pub(crate) fn evict(&self, id: BlobId) -> Result<()> {
        let state = self.lock();
        if self.env().store.is_open(id) || !self.cluster.has_joined.load(Ordering::Relaxed) {
            state.handles().await_a_close();
            return Ok(());
        }
        self.cluster.cached.lock().forget_whole(id);
        let Some(blob) = state.index().blob(id)?.as_ref().and_then(BlobRow::stored) else {
            return Ok(());
        };
        // Its blocks are freed when this is closed, which is after the lock.
        let file = self.env().store.peek(id, blob.home);
        let deleted = self.env().store.delete(id, blob.home);
        drop(state);
        drop(file);
        deleted
    }

    /// Finds what earlier mounts have cached.
    pub(super) fn survey_cache(&self) -> Result<()> {
        survey(self.env().store.root(), |path, found| {
            if let Found::Blob(_, id) = found
                && self
                    .step(|state| state.index().blob(id))?
                    .is_some_and(|row| row.object.is_some())
                && let Ok(file) = path.metadata()
            {
                let mut cached = self.cluster.cached.lock();
                if !cached.files.contains_key(&id) {
                    cached.keep(id, &file, false);
                }
            }
            Ok(if self.cluster.steward.is_stopped() {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            })
        })?;
        self.trim_cache()
    }

    pub(super) fn empty_incoming(&self) -> Result<()> {
        let path = self.env().store.root().join(INCOMING);
        or_absent(std::fs::remove_dir_all(&path)).and_then(|()| std::fs::create_dir(&path)).at(path)
    }
}

/// Gives a whole file a blob's name, in place of any that has it.
fn move_into_store(ledger: &mut Ledger, id: BlobId, path: &std::path::Path) -> Result<Arc<Blob>> {
    let old = ledger.index().blob(id)?.ok_or(Error::Stale)?.home;
    let table =
        ledger.index().container(old)?.map(|table| ledger.index().dropped(table)).transpose()?;
    let stays = table.is_some_and(|dropped| dropped.is_none_or(|row| !row.reclaiming));
    let (store, home) = (&Arc::clone(ledger.env()).store, if stays { old } else { Uuid::nil() });
    store.forget(id, old)?;
    ledger.write(|index| index.blob_moved(id, home))?;
    store.create_directory(home)?;
    std::fs::rename(path, store.root().join(store::path_of(home, id))).at(path)?;
    store.open(id, || Ok(home))
}
