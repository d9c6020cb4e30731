//! The files that are open, by the key that the kernel has for each handle.
//!
//! All open files of one inode share one [`Route`]. Keys start at 1, and are never used again.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use atomicfs_engine::internal::{HandleExt, HandleLocks, NodeExt};
use atomicfs_engine::{Access, Error, Handle};
use fuser::{FileHandle, FopenFlags};

use super::flags::Flags;
use super::kernel_cache::KernelCache;
use super::routes::{Opening, Register, Route, Router};
use super::shared_files::{FileKey, Sharing};
use crate::callers::writers::Opener;
use crate::callers::{Call, Callers};
use crate::instance::Instance;
use crate::locks::{self, OuterLock};

pub struct OpenFiles {
    table: OuterLock<Table>,
    router: Router,
}

#[derive(Default)]
struct Table {
    by_key: HashMap<u64, Arc<OpenFile>>,
    /// By inode.
    routes: HashMap<u64, Weak<Route>>,
    /// The thread that last opened a file for reading, and that file's key, while it is open.
    last_reader: Option<(u32, u64)>,
    last_key: u64,
}

pub struct OpenFile {
    /// `None` only while it is being dropped.
    handle: Option<Handle>,
    key: u64,
    inode: u64,
    route: Arc<Route>,
    flags: Flags,
    kernel_flags: FopenFlags,
    /// Only a writer has one.
    opener: Option<Opener>,
    /// It is a reader that has asked for a lock, or whose file is changed in place.
    wants_current_bytes: AtomicBool,
    /// A process has closed it, and nothing has been written since.
    is_closed: AtomicBool,
    /// The mount has ended with its writer still at work.
    is_abandoned: AtomicBool,
}

/// What the kernel is told about a new handle.
pub struct Opened {
    pub handle: FileHandle,
    pub flags: FopenFlags,
    pub route: Arc<Route>,
}

impl OpenFile {
    pub fn handle(&self) -> Result<&Handle, Error> {
        self.handle.as_ref().ok_or(Error::Stale)
    }

    pub fn key(&self) -> u64 {
        self.key
    }

    pub fn inode(&self) -> u64 {
        self.inode
    }

    pub fn route(&self) -> &Arc<Route> {
        &self.route
    }

    pub fn opener(&self) -> Option<&Opener> {
        self.opener.as_ref()
    }

    pub fn bypasses_page_cache(&self) -> bool {
        self.kernel_flags.contains(FopenFlags::FOPEN_DIRECT_IO)
    }

    pub fn is_executed(&self) -> bool {
        self.flags.executes()
    }

    /// Whether the kernel may have stores through a mapping of it that it has not written back. A page has
    /// to be read before anything can be stored in it, unless it has just been written.
    pub fn may_have_dirty_pages(&self) -> bool {
        let is_served = self.route.backing().is_none();
        is_served && self.flags.mode() == libc::O_RDWR && self.route.has_been_read()
    }

    pub fn sends_flush(&self) -> bool {
        !self.kernel_flags.contains(FopenFlags::FOPEN_NOFLUSH)
    }

    /// Whether it is a reader that does not expect to keep the version that it opened.
    pub fn wants_current_bytes(&self) -> bool {
        let has_said_so = self.wants_current_bytes.load(Ordering::Relaxed);
        self.opener.is_none() && (has_said_so || self.handle().is_ok_and(HandleLocks::is_shown))
    }

    pub fn note_wanting_current_bytes(&self) {
        self.wants_current_bytes.store(true, Ordering::Relaxed);
    }

    /// Whether it reads a version or a live file through the page cache, which the kernel emptied at its open.
    pub fn has_renewed_pages(&self) -> bool {
        self.handle().is_ok_and(|it| it.fixed_size().is_some() || it.node().is_lasting())
            && !self.kernel_flags.contains(FopenFlags::FOPEN_KEEP_CACHE)
            && self.route.backing().is_none()
    }

    pub fn note_closed(&self) {
        self.is_closed.store(true, Ordering::Relaxed);
    }

    /// Pages that the kernel writes back may have been written before the close.
    pub fn note_write(&self, is_write_back: bool) {
        self.is_closed.fetch_and(is_write_back, Ordering::Relaxed);
    }

    /// Closes the engine's handle. Says whether a mapping keeps its draft open.
    pub fn release(&mut self) -> bool {
        let Some(handle) = self.handle.take().filter(|_| !*self.is_abandoned.get_mut()) else {
            return false;
        };
        let is_passthrough = self.route.backing().is_some();
        self.route.mappers().lock().note_release(self.key, &handle, is_passthrough);
        handle.release()
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        self.release();
    }
}

impl OpenFiles {
    pub fn new(instance: Arc<Instance>, kernel: KernelCache) -> Self {
        Self { table: OuterLock::default(), router: Router::new(instance, kernel) }
    }

    pub fn router(&self) -> &Router {
        &self.router
    }

    pub fn insert(
        &self,
        (callers, call): (&Callers, Call),
        handle: Handle,
        opening: Opening,
        opener: Option<Opener>,
        register: impl Register,
    ) -> Opened {
        let (number, reads) = (opening.inode, opening.flags.access() == Access::Read);
        debug_assert_eq!(reads, opener.is_none());
        let table = &mut *self.table.lock();
        table.last_key += 1;
        let key = table.last_key;
        let route = table.routes.get(&number).and_then(Weak::upgrade).unwrap_or_else(|| {
            let will_share = !reads
                && table.last_reader.is_some_and(|(thread, _)| thread == call.thread)
                && callers.copies_by_range(call);
            let route = Arc::new(self.router.choose(&handle, opening, will_share, register));
            table.routes.insert(number, Arc::downgrade(&route));
            route
        });
        let kernel_flags = self.router.add_handle(&route, key, &handle, opening);
        if reads {
            table.last_reader = Some((call.thread, key));
        }
        let file = OpenFile {
            handle: Some(handle),
            key,
            inode: number,
            route: Arc::clone(&route),
            flags: opening.flags,
            kernel_flags,
            opener,
            wants_current_bytes: (opening.sharing == Some(Sharing::InPlace)).into(),
            is_closed: false.into(),
            is_abandoned: false.into(),
        };
        table.by_key.insert(key, Arc::new(file));
        Opened { handle: FileHandle(key), flags: kernel_flags, route }
    }

    /// Gives a reader another handle of the engine. Reads that have begun finish with the old one.
    pub fn replace_reader(&self, key: u64, handle: Handle) {
        let mut table = self.table.lock();
        let Some(file) = table.by_key.get_mut(&key) else { return };
        debug_assert!(file.opener.is_none(), "a writer stays with its draft");
        let new = Arc::new(OpenFile {
            handle: Some(handle),
            key,
            inode: file.inode,
            route: Arc::clone(&file.route),
            flags: file.flags,
            kernel_flags: file.kernel_flags,
            opener: None,
            wants_current_bytes: file.wants_current_bytes().into(),
            is_closed: false.into(),
            is_abandoned: false.into(),
        });
        let old = std::mem::replace(file, new);
        drop(table);
        drop(old);
    }

    /// The open files of one inode. This and [`Self::of`] go through all open files.
    pub fn on(&self, inode: u64) -> Vec<Arc<OpenFile>> {
        self.table.lock().by_key.values().filter(|it| it.inode == inode).cloned().collect()
    }

    /// The open files of all inodes of one file, oldest first.
    pub fn of(&self, file: FileKey) -> Vec<Arc<OpenFile>> {
        let is_it =
            |it: &&Arc<OpenFile>| it.handle().is_ok_and(|it| FileKey::of(it.node()) == file);
        let mut open = Vec::from_iter(self.table.lock().by_key.values().filter(is_it).cloned());
        open.sort_unstable_by_key(|it| it.key);
        open
    }

    pub fn contains(&self, key: u64) -> bool {
        self.table.lock().by_key.contains_key(&key)
    }

    pub fn get(&self, key: u64) -> Result<Arc<OpenFile>, Error> {
        self.table.lock().by_key.get(&key).cloned().ok_or(Error::NotAWriter)
    }

    pub fn with_handle<T>(
        &self,
        key: u64,
        work: impl FnOnce(&Handle) -> Result<T, Error>,
    ) -> Result<T, Error> {
        work(self.get(key)?.handle()?)
    }

    /// The key of a node's newest handle that writes by passthrough, while that is open.
    pub fn passthrough_writer(&self, number: u64) -> Option<u64> {
        let route = self.table.lock().routes.get(&number)?.upgrade()?;
        Some(route.passthrough_writer()).filter(|key| self.contains(*key))
    }

    pub fn remove(&self, number: u64, key: u64) -> Option<Arc<OpenFile>> {
        locks::assert_in_request_order();
        let mut table = self.table.lock();
        let file = table.by_key.remove(&key)?;
        table.last_reader.take_if(|(_, last)| *last == key);
        if Arc::strong_count(&file.route) == 1 {
            table.routes.remove(&number);
        }
        Some(file)
    }

    /// Releases every file. The kernel drops the `RELEASE`s that are still queued when it unmounts.
    pub fn finish(&self, unmounted: bool) {
        let table = self.table.take();
        for file in table.by_key.values() {
            let was_closed = unmounted && file.is_closed.load(Ordering::Relaxed);
            file.is_abandoned.store(!was_closed, Ordering::Relaxed);
        }
    }
}
