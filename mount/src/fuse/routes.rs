//! The choice between passthrough and serving a file's bytes from here.
//!
//! The kernel requires all handles of a node to have one backing file, or none. So the first open
//! decides, and the others share its [`Route`] for as long as any is open. On a node with a backing
//! file, one handle's reads and writes can still be served, though not its mappings.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use atomicfs_engine::internal::{Backing, HandleEvents, HandleExt, HandleLocks, NodeExt};
use atomicfs_engine::{Access, Handle};
use fuser::{BackingId, FopenFlags};

use super::flags::Flags;
use super::kernel_cache::KernelCache;
use super::shared_files::Sharing;
use crate::callers::mappers::Mappers;
use crate::instance::Instance;
use crate::locks::OuterLock;

/// Up to this size, a second copy in the page cache is cheaper than passthrough. Later opens then
/// need no stored file at all.
const SMALL_BYTES: usize = 16 << 10;

/// A part of this size that is not on this host is read past the page cache. The daemon then sees just what
/// its reader asks for, whereas the kernel would read ahead into columns that a query does not want.
const LARGE_BYTES: u64 = 4 << 20;

/// Registers a backing file with the kernel.
pub trait Register: FnOnce(BorrowedFd) -> io::Result<BackingId> {}

impl<F: FnOnce(BorrowedFd) -> io::Result<BackingId>> Register for F {}

/// Whether passthrough would get a handle wrong. It hides `msync` and the end of a mapping, and
/// the backing file keeps `O_DIRECT` and `O_APPEND` when `fcntl` clears them.
fn needs_serving(flags: Flags) -> bool {
    flags.mode() == libc::O_RDWR || flags.has(libc::O_DIRECT | libc::O_APPEND)
}

/// What is known of a new handle, beyond what the engine knows.
#[derive(Clone, Copy)]
pub struct Opening {
    pub inode: u64,
    pub flags: Flags,
    /// How its file has been used lately.
    pub sharing: Option<Sharing>,
    /// A lock is held on its file.
    pub is_locked: bool,
}

#[derive(Default)]
pub struct Route {
    backing: Option<(BackingId, Backing)>,
    /// The key of the last handle whose writes the kernel makes to the backing file, or 0.
    passthrough_writer: AtomicU64,
    mappers: OuterLock<Mappers>,
    /// A handle writes past the page cache.
    has_direct_writer: AtomicBool,
    has_been_read: AtomicBool,
}

impl Route {
    pub fn backing(&self) -> Option<&BackingId> {
        self.backing.as_ref().map(|(id, _)| id)
    }

    pub fn passthrough_writer(&self) -> u64 {
        self.passthrough_writer.load(Ordering::Relaxed)
    }

    pub fn mappers(&self) -> &OuterLock<Mappers> {
        &self.mappers
    }

    pub fn note_read(&self) {
        self.has_been_read.store(true, Ordering::Relaxed);
    }

    pub fn has_been_read(&self) -> bool {
        self.has_been_read.load(Ordering::Relaxed)
    }

    /// In kernels without commit b359af8275a9, a write past the page cache drops the cached pages only
    /// beforehand. A read that comes during that write then leaves the old bytes there for good.
    pub fn may_have_stale_pages(&self) -> bool {
        self.backing.is_none()
            && self.has_direct_writer.load(Ordering::Relaxed)
            && self.has_been_read()
    }
}

pub struct Router {
    instance: Arc<Instance>,
    kernel: KernelCache,
    /// Whether a write that bypasses the page cache keeps that cache right for other handles.
    has_coherent_direct_io: AtomicBool,
}

impl Router {
    pub fn new(instance: Arc<Instance>, kernel: KernelCache) -> Self {
        Self { instance, kernel, has_coherent_direct_io: false.into() }
    }

    pub fn set_coherent_direct_io(&self, is_coherent: bool) {
        self.has_coherent_direct_io.store(is_coherent, Ordering::Relaxed);
    }

    /// For a node's first handle. `prefers_serving` is what the caller knows about the opener.
    pub fn choose(
        &self,
        handle: &Handle,
        Opening { inode, flags, sharing, is_locked }: Opening,
        prefers_serving: bool,
        register: impl Register,
    ) -> Route {
        // Such an inode may have to move, which one on passthrough cannot.
        if sharing.is_some() || is_locked || self.kernel.nodes().has_moved(inode) {
            return Route::default();
        }
        // Each synchronous write must reach the cluster, so the daemon has to see it.
        let syncs_to_cluster = flags.is_synchronous() && self.instance.settings().is_member;
        let may_lend = !(prefers_serving || syncs_to_cluster || needs_serving(flags));
        if let Some(size @ ..=SMALL_BYTES) = handle.fixed_size().and_then(|it| it.try_into().ok()) {
            self.kernel.fill_pages(handle, size);
            return Route::default();
        }
        let backing = self.instance.has_passthrough().then(|| handle.backing(may_lend)).flatten();
        let backing = backing.and_then(|it| Some((register(it.as_fd()).ok()?, it)));
        Route { backing, ..Route::default() }
    }

    /// Puts a handle on a route, and returns how the kernel is to treat it.
    pub fn add_handle(
        &self,
        route: &Route,
        key: u64,
        handle: &Handle,
        opening: Opening,
    ) -> FopenFlags {
        let Opening { inode, flags, sharing, is_locked } = opening;
        let reads = flags.access() == Access::Read;
        let mut answer = FopenFlags::empty();
        // A reader's close matters only to the locks of its process.
        answer.set(
            FopenFlags::FOPEN_NOFLUSH,
            reads && sharing.is_none() && !is_locked && !handle.node().is_lasting(),
        );
        if route.backing.is_some() {
            // A second writer's death matters only if it has written, so its writes must be seen.
            let is_served = needs_serving(flags) || (!reads && !handle.is_first_writer());
            answer.set(FopenFlags::FOPEN_DIRECT_IO, is_served);
            if !is_served {
                handle.note_lent();
                if !reads {
                    route.passthrough_writer.store(key, Ordering::Relaxed);
                }
            } else if flags.mode() == libc::O_RDWR {
                handle.note_mappable();
            }
            return answer;
        }
        // Otherwise a node's bytes change only by writes that the kernel itself sends.
        let is_followed = self.instance.settings().is_follower() && handle.node().is_lasting();
        let is_stale = is_followed
            || route.may_have_stale_pages()
            || self.kernel.nodes().may_have_stale_pages(inode);
        answer.set(FopenFlags::FOPEN_KEEP_CACHE, !is_stale);
        let is_remote =
            || handle.fixed_size().is_some_and(|it| it >= LARGE_BYTES) && !handle.is_cached();
        // On a follower, each read of a live file has to be held against its reader's lock.
        if !flags.executes()
            && self.has_coherent_direct_io.load(Ordering::Relaxed)
            && (is_followed || is_remote())
        {
            answer |= FopenFlags::FOPEN_DIRECT_IO;
        }
        let only_writes = flags.mode() == libc::O_WRONLY && !flags.is_synchronous();
        let may_be_read = || handle.is_shown() || self.kernel.nodes().has_moved(inode);
        if only_writes && !may_be_read() && self.has_coherent_direct_io.load(Ordering::Relaxed) {
            answer |= FopenFlags::FOPEN_DIRECT_IO;
            route.has_direct_writer.store(true, Ordering::Relaxed);
        }
        answer
    }
}
