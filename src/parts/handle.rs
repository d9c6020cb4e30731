//! An open file: reading it, lending it to the kernel, syncing it and closing it.

use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, OnceLock};

use super::bytes::Lent;
use super::draft::Draft;
use super::frozen::Frozen;
use super::life::{Holder, Stage};
use super::live::Follower;
use super::now::Now;
use super::open::Access;
use super::readable::Readers;
use super::rule::{Parting, Promise};
use super::seam::{RemoteReader, Services};
use super::version::OpenVersion;
use crate::error::{Error, Result};
use crate::format::{Extent, Time};
use crate::node::{Caller, Node};
use crate::parts::parting::HandleEvents;
use crate::store::Exposure;

/// An open regular file. It keeps its version and its table from being reclaimed.
///
/// A writer calls [`close`](Self::close) when it has finished. Dropping a writing handle instead
/// counts as dying: if anything was written through it, the draft goes to `.unfinished`. In a
/// [live](crate::WriteMode::Live) table it commits either way, and a reader sees each write.
pub struct Handle {
    pub(super) engine: Arc<dyn Services>,
    pub(super) source: Source,
    pub(super) key: u64,
    is_open: bool,
    node: Node,
    pub(super) caller: Caller,
    access: Access,
    /// It has one once it has read bytes that were not on this host.
    remote: OnceLock<Box<dyn RemoteReader>>,
}

pub(super) enum Source {
    Version(Arc<OpenVersion>),
    Draft(Arc<Draft>),
    Live(Follower),
}

/// A plain file whose bytes are exactly those of a handle's node, for the kernel to use directly.
/// Keep it for as long as the kernel does.
pub struct Backing(Exposure);

impl AsFd for Backing {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.file().as_fd()
    }
}

impl Handle {
    pub(super) fn new(
        engine: Arc<dyn Services>,
        key: u64,
        node: Node,
        source: Source,
        caller: &Caller,
        access: Access,
    ) -> Self {
        let (caller, remote) = (caller.clone(), OnceLock::new());
        Self { engine, source, key, is_open: true, node, caller, access, remote }
    }

    /// A handle on a committed version, which is registered under `key`.
    pub(crate) fn on_version(
        engine: Arc<dyn Services>,
        key: u64,
        (node, extents): (Node, Vec<Extent>),
        caller: &Caller,
    ) -> Self {
        let source = Source::Version(Arc::new(OpenVersion::new(extents)));
        Self::new(engine, key, node, source, caller, Access::Read)
    }

    /// The version or draft that is open.
    pub fn node(&self) -> Node {
        self.node
    }

    pub(super) fn draft(&self) -> Result<&Arc<Draft>> {
        match &self.source {
            Source::Draft(draft) if self.access != Access::Read => Ok(draft),
            _ => Err(Error::NotAWriter),
        }
    }

    pub(super) fn now(&self) -> Result<Now> {
        match &self.source {
            Source::Version(version) => Ok(Now::Version(Arc::clone(version))),
            Source::Draft(draft) => Ok(Now::Draft(Arc::clone(draft))),
            Source::Live(follower) => follower.source(&*self.engine),
        }
    }

    pub(super) fn with_bytes<T>(&self, work: impl FnOnce(&Frozen) -> Result<T>) -> Result<T> {
        self.now()?.with_bytes(&*self.engine, work)
    }

    /// Whether all of the bytes are on this host. It does not look again for a version that was not.
    fn is_local(&self, now: &Now) -> bool {
        let is_known_not_to_be =
            matches!(self.source, Source::Version(_)) && self.remote.get().is_some();
        !is_known_not_to_be && now.is_cached(&*self.engine)
    }

    /// The extents of its bytes, if those are to be fetched range by range.
    pub(super) fn remote_extents(&self) -> Result<Option<Vec<Extent>>> {
        if !self.engine.blobs().can_fetch() {
            return Ok(None);
        }
        let now = self.now()?;
        let extents = (!self.is_local(&now)).then(|| now.extents()).transpose()?;
        Ok(extents.filter(|all| all.iter().all(|it| it.patched_size.is_none())))
    }

    fn remote_reader(&self) -> Option<&dyn RemoteReader> {
        if self.remote.get().is_none() {
            let _ = self
                .remote
                .set(Arc::clone(&self.engine).remote_reader(self.node, self.caller.process)?);
        }
        self.remote.get().map(Box::as_ref)
    }

    /// Under [`Options::verify_reads`](crate::Options::verify_reads), fails if a range is damaged.
    fn verify(&self, offset: u64, len: u64) -> Result<()> {
        if !self.engine.env().options.verify_reads {
            return Ok(());
        }
        let bytes = self.with_bytes(|bytes| Ok(bytes.clone()))?;
        bytes.verify(offset, len, |blob, range| self.engine.verify(blob, range))
    }

    /// Fills `buffer`, or as much of it as the file has, and returns how much that was.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.verify(offset, buffer.len() as u64)?;
        match self.remote_extents()?.and_then(|it| Some((it, self.remote_reader()?))) {
            Some((extents, reader)) => reader.read(&extents, buffer, offset),
            None => self.with_bytes(|bytes| bytes.read_at(buffer, offset)),
        }
    }

    /// `SEEK_DATA`, or `SEEK_HOLE` if `data` is false.
    pub fn seek(&self, offset: u64, data: bool) -> Result<u64> {
        // Bytes that are not on this host all count as data.
        match self.remote_extents()?.map(Extent::size_of) {
            Some(size) if offset >= size => Err(Error::PastTheEnd),
            Some(size) => Ok(if data { offset } else { size }),
            None => self.with_bytes(|bytes| bytes.seek(offset, data)),
        }
    }

    /// `fsync`: returns when the draft, and every commit so far, is on disk. From here on a draft
    /// commits as it stands, even if its writer, the daemon or the power dies. A draft whose bytes
    /// are overwritten as well as synced is also what every caller's lookup finds.
    ///
    /// A first sync fails, and promises nothing, if a write has failed and not been made good.
    pub fn sync(&self) -> Result<()> {
        let Now::Draft(draft) = &self.now()? else {
            return self.engine.sync().and_then(|()| self.engine.await_closes(None));
        };
        // Anyone else's sync must not make a killed writer publish half of a part.
        let is_writer =
            self.access != Access::Read || draft.is_live || draft.is_written_by(&self.caller);
        if is_writer {
            draft.require_whole(self.engine.env())?;
        }
        if !draft.branch.is_live() {
            // Nothing of a transaction survives a crash, and its commit syncs all of it.
            if is_writer {
                let mut inner = draft.lock();
                inner.life.promise = Promise::Synced;
                inner.note_sync(&self.caller);
            }
            return Ok(());
        }
        draft.write_back(&*self.engine)?;
        let mut state = self.engine.lock();
        if is_writer && state.drafts.has(draft) {
            let mut inner = draft.current()?;
            if !inner.has_row {
                // A rollback goes back to this row.
                state.save(draft, &mut inner)?;
            }
            if !inner.life.is_synced() {
                inner.life.promise = Promise::Synced;
                let saved = state.save(draft, &mut inner);
                saved.inspect_err(|_| inner.life.promise = Promise::Nothing)?;
            }
            inner.note_sync(&self.caller);
        }
        drop(state);
        self.engine.sync()?;
        self.engine.await_closes(is_writer.then_some(draft))
    }

    /// Like [`write_back`](Self::write_back), but it does not wait.
    pub(crate) fn start_write_back(&self) {
        let blob = self
            .draft()
            .ok()
            .and_then(|draft| Some(Arc::clone(&draft.lock().bytes.tail.as_ref()?.blob)));
        blob.inspect(|blob| crate::sys::start_write_back(&blob.file));
    }

    /// Closes it. If it is a draft's last writer, the draft has committed when this returns,
    /// unless a mount has lent its stored file to the kernel, which still has that mapped.
    pub fn close(mut self) -> Result<()> {
        self.end(Some(Parting::Closed))
    }

    fn end(&mut self, parting: Option<Parting>) -> Result<()> {
        if !std::mem::take(&mut self.is_open) {
            return Ok(());
        }
        if let Some(parting) =
            parting.filter(|it| self.access != Access::Reserve || *it == Parting::Closed)
        {
            self.note_parting(Holder::Opener, parting);
        }
        // Let go of the blobs first, so that a reclaimer woken by this close finds them free.
        self.remote.take();
        let source = std::mem::replace(&mut self.source, Source::Version(Arc::default()));
        if Readers::has_given(self.key) {
            drop(source);
            self.engine.readers().close(self.engine.env(), self.key);
            return Ok(());
        }
        let mut state = self.engine.lock();
        let result = match source {
            Source::Draft(draft) if self.access != Access::Read => {
                state.leave(draft, self.key, &self.caller)
            }
            other => {
                drop(other);
                Ok(())
            }
        };
        state.unregister(self.key);
        result
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // A failure has been recorded with the draft's path.
        let _ = self.end(Some(Parting::Died));
    }
}

/// What a mount needs to serve a handle.
#[easy_ext::ext(HandleExt)]
pub impl Handle {
    /// Who opened it.
    fn opener(&self) -> &Caller {
        &self.caller
    }

    /// Whether it was opened, and so will be closed, without the commit lock.
    fn needs_no_lock(&self) -> bool {
        Readers::has_given(self.key)
    }

    /// The size that a read would find now.
    fn size(&self) -> Result<u64> {
        self.now()?.size()
    }

    /// The size of the version that is open, or `None` if it can change.
    fn fixed_size(&self) -> Option<u64> {
        match &self.source {
            Source::Version(version) => Some(version.size()),
            Source::Draft(_) | Source::Live(_) => None,
        }
    }

    /// Whether its bytes are on this host, as they always are outside a cluster.
    fn is_cached(&self) -> bool {
        self.now().is_ok_and(|now| now.is_cached(&*self.engine))
    }

    /// Makes sure of the bytes that this host has had since before it was mounted. It fetches nothing.
    fn check_cache(&self) -> Result<()> {
        self.engine.check_cached(&Vec::from_iter(self.now()?.extents()?.iter().map(|it| it.blob)))
    }

    /// Brings all of its bytes to this host, where they stay while it is open.
    fn fetch(&self) -> Result<()> {
        self.now()?.fetch(&*self.engine)
    }

    /// Like [`read_at`](Handle::read_at), but gives up rather than wait for the disk.
    fn try_read_at(&self, buffer: &mut [u8], offset: u64) -> Option<usize> {
        let (engine, now) = (&*self.engine, self.now().ok()?);
        if engine.env().options.verify_reads {
            return None;
        }
        if !self.is_local(&now) {
            let Now::Version(version) = now else { return None };
            return self.remote.get()?.try_read(version.extents(), buffer, offset);
        }
        now.with_bytes(engine, |bytes| Ok(bytes.read_cached(buffer, offset))).ok()?
    }

    /// A file that can be read, and for a draft written, in place of this handle. There is none
    /// for bytes that are only part of a stored file, or are spread over several.
    ///
    /// A draft that has not been lent to the kernel yet is lent only if `may_lend` is set.
    fn backing(&self, may_lend: bool) -> Option<Backing> {
        let draft = match &self.source {
            Source::Version(_) if !self.is_cached() || self.engine.env().options.verify_reads => {
                return None;
            }
            Source::Version(version) => {
                let bytes = version.bytes(&*self.engine).ok()?;
                let [piece] = bytes.pieces.as_slice() else { return None };
                return piece.blob.expose(Some(piece.len)).map(Backing);
            }
            Source::Draft(draft) if !draft.is_live => draft,
            // A capture has to stop every write for an instant, and gives the next one another blob.
            Source::Draft(_) | Source::Live(_) => return None,
        };
        let (env, mut inner) = (self.engine.env(), draft.lock());
        // Only the data directory's disk is watched for writes that fail. Nor could a quota refuse one.
        let is_all_tail = inner.bytes.frozen.pieces.is_empty()
            && env.store.holder_of(inner.home).is_none()
            && inner.allowed_bytes.is_none();
        let tail = inner.bytes.tail.as_mut().filter(|_| is_all_tail)?;
        if tail.lent.is_none() {
            if !may_lend || self.access == Access::Read {
                return None;
            }
            let abilities = env.store.abilities();
            if !(abilities.shows_writers && abilities.shows_writes) {
                return None;
            }
            let (loan, pause) = env.fullness.lend(&env.reserve)?;
            env.sample.set(env.clock.now().plus(pause));
            let metadata = tail.blob.file.metadata().ok()?;
            let seen = Time::from_parts(metadata.mtime(), metadata.mtime_nsec());
            tail.lent = Some(Lent { seen, last_write: seen, is_mappable: false, _loan: loan });
        }
        tail.blob.expose(None).map(Backing)
    }

    /// Writes a draft's bytes to the disk, which makes a later sync quick. It promises nothing.
    fn write_back(&self) -> Result<()> {
        let Source::Draft(draft) = &self.source else { return Ok(()) };
        draft.write_back(&*self.engine)
    }

    /// Closes it for a mount, which has reported [how each process let go](HandleEvents::note_parting).
    /// Says whether a mapping keeps its draft open. A failure is recorded with the draft's path.
    fn release(mut self) -> bool {
        let draft = self.draft().ok().cloned();
        let _ = self.end(None);
        draft.is_some_and(|it| !it.is_live && it.lock().life.stage() == Stage::Mapped)
    }
}
