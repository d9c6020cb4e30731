//! How a follower reads. A small or patched blob is fetched whole, and kept on the disk. A large one is read
//! piece by piece, through a window in memory.

use std::collections::{HashMap, VecDeque};
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use uuid::Uuid;

use super::Follower;
use crate::cluster::Urgency;
use crate::engine::Engine;
use crate::error::{AtPath, Error, Later, Result};
use crate::format::{Extent, Piece, Sum};
use crate::ids::BlobId;
use crate::index::Pieces;
use crate::parts::{RemoteReader, Services};
use crate::replica::objects::in_memory;
use crate::replica::source::Scratch;
use crate::runtime::Mutex;
use crate::store::{self, Blob, Store};

const WHOLE_BYTES: u64 = 4 << 20;
const PIECES_AHEAD: u32 = 12;
const PIECES_IN_WINDOW: usize = 96;

/// Where each blob is in the replica, and which are in `store/`.
pub(super) struct Cached {
    pieces: Pieces,
    /// Each file's length, and whether it is all that the replica has.
    files: HashMap<BlobId, (u64, bool)>,
    /// The files, oldest first, and their bytes.
    order: VecDeque<BlobId>,
    bytes: u64,
    limit: u64,
}

impl Cached {
    pub fn new(pieces: Pieces, limit: u64) -> Self {
        Self { pieces, files: HashMap::new(), order: VecDeque::new(), bytes: 0, limit }
    }

    pub fn add(&mut self, pieces: &[Piece]) -> Result<()> {
        for piece in pieces.iter().filter(|it| !it.is_moved) {
            self.files.entry(piece.blob).and_modify(|(_, is_current)| *is_current = false);
        }
        self.pieces.write(|| pieces.iter().try_for_each(|it| self.pieces.add(it)))
    }

    pub fn outdate_all(&mut self) {
        self.files.values_mut().for_each(|(_, is_current)| *is_current = false);
    }

    /// Notes a new file, and deletes the oldest others that there is no room for, unless they are open.
    fn admit(&mut self, store: &Store, id: BlobId, len: u64) -> Result<()> {
        match self.files.insert(id, (len, true)) {
            Some((old, _)) => self.bytes -= old,
            None => self.order.push_back(id),
        }
        self.bytes += len;
        for _ in 1..self.order.len() {
            let Some(old) = (self.bytes > self.limit).then(|| self.order.pop_front()).flatten()
            else {
                break;
            };
            if old == id || store.is_open(old) {
                self.order.push_back(old);
                continue;
            }
            self.bytes -= self.files.remove(&old).map_or(0, |(len, _)| len);
            store.forget(old, Uuid::nil())?;
        }
        Ok(())
    }
}

type Slot = Arc<OnceLock<Result<Vec<u8>>>>;

/// The pieces that were last asked for, oldest first.
#[derive(Default)]
pub(super) struct Window {
    slots: Mutex<VecDeque<((BlobId, Sum), Slot)>>,
    fetched: AtomicU64,
}

impl Window {
    pub fn fetched_bytes(&self) -> u64 {
        self.fetched.load(Ordering::Relaxed)
    }

    fn has(&self, key: (BlobId, Sum)) -> bool {
        self.slots.lock().iter().any(|it| it.0 == key)
    }

    /// Also says whether the slot is new.
    fn slot(&self, piece: &Piece) -> (Slot, bool) {
        let (key, mut slots) = ((piece.blob, piece.after), self.slots.lock());
        slots.retain(|(_, it)| it.get().is_none_or(Result::is_ok));
        if let Some((_, slot)) = slots.iter().find(|it| it.0 == key) {
            return (Arc::clone(slot), false);
        }
        if slots.len() >= PIECES_IN_WINDOW {
            slots.pop_front();
        }
        let slot = Slot::default();
        slots.push_back((key, Arc::clone(&slot)));
        (slot, true)
    }
}

fn never_sent() -> Error {
    Error::Damaged(
        "this version was reclaimed or damaged before it could be sent to the replica".to_owned(),
    )
}

impl Follower {
    pub fn open_cached(&self, store: &Store, id: BlobId) -> Result<Arc<Blob>> {
        match self.cached.lock().files.get(&id) {
            Some((_, true)) => store.open(id, || Ok(Uuid::nil())),
            _ => Err(Later::Fetch(id).into()),
        }
    }

    /// Brings a whole blob into `store/`, unless it grows meanwhile.
    pub fn fetch(&self, store: &Store, id: BlobId) -> Result<()> {
        let pieces = self.cached.lock().pieces.of(id)?;
        let (whole, scratch) =
            (pieces.last().ok_or_else(never_sent)?.after, Scratch::new(store.root())?);
        self.replica.download(&pieces, &scratch.create()?)?;
        self.window.fetched.fetch_add(whole.len, Ordering::Relaxed);
        let mut cached = self.cached.lock();
        if cached.pieces.sum_of(id)? == whole {
            let path = store.root().join(store::path_of(Uuid::nil(), id));
            store.create_directory(Uuid::nil()).and_then(|()| store.forget(id, Uuid::nil()))?;
            std::fs::rename(&scratch.0, &path).at(path)?;
            cached.admit(store, id, whole.len)?;
        }
        Ok(())
    }

    /// For `scrub`.
    pub fn check(&self, id: BlobId) -> Result<()> {
        let pieces = self.cached.lock().pieces.of(id)?;
        self.replica.in_parallel(
            pieces,
            |it, piece| it.read(&piece),
            |_| Ok(ControlFlow::Continue(())),
        )
    }

    pub fn reader(self: &Arc<Self>, engine: Arc<Engine>) -> Box<dyn RemoteReader> {
        Box::new(Reader(Arc::clone(self), engine))
    }

    fn fill<'a>(&self, slot: &'a Slot, piece: &Piece) -> Result<&'a [u8]> {
        let read = || {
            self.window.fetched.fetch_add(piece.len(), Ordering::Relaxed);
            self.replica.read(piece)
        };
        slot.get_or_init(read).as_deref().map_err(Error::again)
    }

    /// Reads as much as one piece has from `offset` on.
    fn read_piece(self: &Arc<Self>, id: BlobId, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let pieces = self.cached.lock().pieces.at_and_after(id, offset, 1 + PIECES_AHEAD)?;
        let (piece, next) = pieces.split_first().ok_or_else(never_sent)?;
        let (slot, _) = self.window.slot(piece);
        for piece in next.iter().copied().filter(|_| self.window.has((id, piece.before))) {
            if let (slot, true) = self.window.slot(&piece) {
                let follower = Arc::clone(self);
                self.replica.pool.run(Urgency::Later, move || drop(follower.fill(&slot, &piece)));
            }
        }
        let bytes = &self.fill(&slot, piece)?[in_memory(offset - piece.before.len)..];
        let len = bytes.len().min(buffer.len());
        buffer[..len].copy_from_slice(&bytes[..len]);
        Ok(len)
    }
}

struct Reader(Arc<Follower>, Arc<Engine>);

impl RemoteReader for Reader {
    fn read(&self, extents: &[Extent], buffer: &mut [u8], offset: u64) -> Result<usize> {
        let (mut start, mut done) = (0, 0);
        for extent in extents {
            while done < buffer.len()
                && let at = offset + done as u64
                && at < start + extent.len
            {
                let len = in_memory(start + extent.len - at).min(buffer.len() - done);
                let part = &mut buffer[done..done + len];
                done += if extent.len > WHOLE_BYTES {
                    self.0.read_piece(extent.blob, part, at - start)?
                } else {
                    let blob = self.1.fetch(&[extent.blob])?.pop().ok_or(Error::Stale)?;
                    blob.file.read_exact_at(part, at - start).map_err(|_| never_sent())?;
                    len
                };
            }
            start += extent.len;
        }
        Ok(done)
    }

    fn try_read(&self, _: &[Extent], _: &mut [u8], _: u64) -> Option<usize> {
        None
    }
}
