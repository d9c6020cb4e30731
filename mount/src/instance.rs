//! One running mount: the open catalog and the settings that the adapter, the commands and the
//! background threads share.

use std::ffi::OsStr;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use atomicfs_engine::internal::{Cache, CatalogExt};
use atomicfs_engine::{Catalog, Error, Node, Options};

use crate::locks;

pub struct Settings {
    pub data: PathBuf,
    /// Where the daemon keeps files of its own: the data directory, unless that is read-only.
    pub work: PathBuf,
    pub mnt: PathBuf,
    pub read_only: bool,
    pub options: Options,
    pub metrics_listen: Option<SocketAddr>,
    /// Whether the catalog is a cluster's or follows a replica, so that any call may wait for the network.
    pub is_member: bool,
    /// How many filesystems deep this one is, for passthrough.
    pub stack_depth: u32,
    pub uid: u32,
    pub gid: u32,
}

impl Settings {
    /// Whether a user is root or the daemon's own, and so could read the data directory anyway.
    pub fn trusts(&self, uid: u32) -> bool {
        [0, self.uid].contains(&uid)
    }

    /// Whether it follows a replica, whose writer does not know of the locks that are held here.
    pub fn is_follower(&self) -> bool {
        self.is_member && self.read_only
    }

    pub fn syncs_always(&self) -> bool {
        self.options.sync_within.is_zero()
    }
}

pub struct Instance {
    catalog: Catalog,
    settings: Settings,
    passthrough: AtomicBool,
    cache: OnceLock<Box<dyn Cache>>,
}

impl Instance {
    pub fn new(catalog: Catalog, settings: Settings, passthrough: bool) -> Self {
        Self { catalog, settings, passthrough: passthrough.into(), cache: OnceLock::new() }
    }

    #[track_caller]
    pub fn catalog(&self) -> &Catalog {
        locks::assert_may_call_engine();
        &self.catalog
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Whether the kernel reads and writes stored files itself.
    pub fn has_passthrough(&self) -> bool {
        self.passthrough.load(Ordering::Relaxed)
    }

    pub fn turn_off_passthrough(&self) {
        self.passthrough.store(false, Ordering::Relaxed);
    }

    /// Gives both the engine and [`Self::forget_change`] their way to the kernel's caches.
    pub fn set_cache(&self, cache: impl Cache + Clone + 'static) {
        self.catalog.set_cache(cache.clone());
        let _ = self.cache.set(Box::new(cache));
    }

    /// Has the kernel forget a name, and its directory's attributes. This can wait for other requests.
    pub fn forget_change(&self, (directory, name): (Node, &OsStr)) {
        if let Some(cache) = self.cache.get() {
            cache.forget_name(directory, name);
            cache.forget_attributes(directory);
        }
    }

    /// Under `--sync always`, holds the result back until every commit that it could show is on
    /// disk. A failed sync fails only work during which something committed, so reading goes on.
    pub fn durably<T>(&self, work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        if !self.settings.syncs_always() {
            return work();
        }
        let (before, result) = (self.catalog.ts(), work());
        match if self.catalog.is_synced() { Ok(()) } else { self.catalog.sync() } {
            Err(error) if self.catalog.ts() != before => Err(error),
            _ => result,
        }
    }

    /// Gives up old history and unfinished files, if the disk needs their space to store this many bytes.
    pub fn make_room_for(&self, bytes: u64) {
        if self.catalog.should_make_room(bytes)
            && let Err(error) = self.catalog.make_room(bytes)
        {
            tracing::warn!(%error, "history and unfinished files could not give way");
        }
    }
}
