//! A member's `store/` is a cache: a blob that is in the object store may be missing from it.
//!
//! A cached file is held against its checksum when a mount first opens it, and again whenever its
//! change time has moved. One that fails is fetched again.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::io::{self, Write};
use std::ops::ControlFlow;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use uuid::Uuid;

use super::checkpoints::Scratch;
use super::{Cluster, Member};
use crate::error::{AtPath, Error, Later, Result};
use crate::format::{Object, Stored, Sum};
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

/// What tells that a file has not been touched.
type Stamp = (u64, i64, i64);

#[derive(Default)]
pub(super) struct Cached {
    files: HashMap<BlobId, Kept>,
    /// The same, by when each was last used.
    order: BTreeMap<u64, BlobId>,
    clock: u64,
    pub bytes: u64,
    fetching: HashSet<BlobId>,
}

struct Kept {
    used: u64,
    bytes: u64,
    /// As it was when it matched its checksum.
    verified: Option<Stamp>,
}

fn stamp(file: &std::fs::Metadata) -> Stamp {
    (file.ino(), file.ctime(), file.ctime_nsec())
}

impl Cached {
    fn keep(&mut self, id: BlobId, file: &std::fs::Metadata, is_verified: bool) {
        self.forget(id);
        self.clock += 1;
        let bytes = LEAST_BYTES.max(file.blocks() * 512);
        let verified = is_verified.then(|| stamp(file));
        self.files.insert(id, Kept { used: self.clock, bytes, verified });
        self.order.insert(self.clock, id);
        self.bytes += bytes;
    }

    fn forget(&mut self, id: BlobId) {
        if let Some(kept) = self.files.remove(&id) {
            self.order.remove(&kept.used);
            self.bytes -= kept.bytes;
        }
    }
}

/// Writes a file from its beginning, and leaves holes for zeros.
struct Sparse<'a>(&'a File, u64);

impl Write for Sparse<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if bytes.iter().any(|byte| *byte != 0) {
            self.0.write_all_at(bytes, self.1)?;
        }
        self.1 += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.set_len(self.1)
    }
}

impl Cluster {
    /// Fills an empty file with an object.
    pub(crate) fn get_file(&self, object: &Object, file: &File) -> Result<()> {
        let mut out = Sparse(file, 0);
        self.get(object, &mut out)?;
        Ok(out.flush()?)
    }

    pub(crate) fn forget_cached(&self, id: BlobId) {
        self.cached.lock().forget(id);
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
        if cached.files.get(&id).and_then(|kept| kept.verified) != Some(stamp(&file)) {
            return Err(Later::Fetch(id).into());
        }
        cached.keep(id, &file, true);
        Ok(blob)
    }

    /// Takes a blob whose bytes are known to be right into the cache.
    pub(super) fn note_cached(&self, env: &Env, blob: &Blob) {
        let Ok(file) = blob.file.metadata() else { return };
        let mut cached = self.cached.lock();
        cached.keep(blob.id, &file, true);
        let is_full = cached.bytes > self.options.cache_bytes;
        drop(cached);
        if is_full {
            env.reclaim.ring();
        }
    }
}

impl Member<'_> {
    /// Makes a blob one that [`Cluster::open_cached`] opens.
    pub(super) fn fetch(&self, id: BlobId) -> Result<Option<Arc<Blob>>> {
        if !self.cluster.cached.lock().fetching.insert(id) {
            while self.cluster.cached.lock().fetching.contains(&id) {
                runtime::sleep(Duration::from_millis(1));
            }
            return Ok(None);
        }
        let blob = self.verify_or_download(id);
        self.cluster.cached.lock().fetching.remove(&id);
        // While it is open here it is not the one to go, even if it alone is too large.
        blob.and_then(|open| self.trim_cache().map(|()| Some(open)))
    }

    fn verify_or_download(&self, id: BlobId) -> Result<Arc<Blob>> {
        let state = self.lock();
        let row = state.index().blob(id)?.ok_or(Error::Stale)?;
        let local = self.env().store.open(id, || Ok(row.home));
        drop(state);
        if let Ok(blob) = local {
            let before = blob.file.metadata()?;
            if checksum::read(&blob.file, Sum::default(), row.len).is_ok_and(|sum| sum == row.sum) {
                self.cluster.cached.lock().keep(id, &before, true);
                return Ok(blob);
            }
            let path = store::path_of(row.home, id);
            tracing::warn!(?path, "a cached file is damaged, and is fetched again");
        }
        let Stored { object, .. } = row.stored().ok_or(Error::Stale)?;
        self.make_room_in_cache(row.blocks * 512)?;
        let Scratch(path) = &self.scratch();
        let file = File::create_new(path).at(path)?;
        self.cluster.get_file(&object, &file)?;
        drop(file);
        let mut state = self.lock();
        install(&mut state, id, path).inspect(|blob| self.cluster.note_cached(self.env(), blob))
    }

    /// For `scrub`: reads a blob's object, and deletes its cached file if that is damaged.
    pub fn check_object(&self, row: &BlobRow) -> Result<()> {
        let store = &self.env().store;
        let Some(Stored { object, .. }) = row.stored() else { return Ok(()) };
        // If the object is damaged, the cached file may be the last good copy.
        self.cluster.get(&object, &mut io::sink())?;
        let is_damaged =
            |file| checksum::read_from_disk(&file, Sum::default(), row.len).ok() != Some(row.sum);
        if store.peek(row.id, row.home).is_ok_and(is_damaged) {
            tracing::warn!(path = ?store::path_of(row.home, row.id), "a cached file is damaged, and is deleted");
            self.cluster.forget_cached(row.id);
            store.forget(row.id, row.home)?;
        }
        Ok(())
    }

    /// Deletes the files that were used longest ago, until the cache is within its size.
    pub fn trim_cache(&self) -> Result<()> {
        self.make_room_in_cache(0)
    }

    fn make_room_in_cache(&self, wanted: u64) -> Result<()> {
        let mut after = 0;
        loop {
            let cached = self.cluster.cached.lock();
            let is_full = cached.bytes + wanted > self.cluster.options.cache_bytes
                || self.env().reserve.free_bytes() < wanted + FREE_BYTES;
            let oldest = cached.order.range(after + 1..).next().filter(|_| is_full);
            let Some((&used, &id)) = oldest else { return Ok(()) };
            drop(cached);
            after = used;
            self.evict(id)?;
        }
    }

    /// Deletes a blob's cached file, unless it is open or the only copy.
    pub(crate) fn evict(&self, id: BlobId) -> Result<()> {
        let state = self.lock();
        if self.env().store.is_open(id) || !self.cluster.has_joined.load(Ordering::Relaxed) {
            state.handles().await_a_close();
            return Ok(());
        }
        self.cluster.forget_cached(id);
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
fn install(ledger: &mut Ledger, id: BlobId, path: &std::path::Path) -> Result<Arc<Blob>> {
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
