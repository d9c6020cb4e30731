//! The state that requests are answered from, and the steps that many of them share.
//!
//! [`order`] says when a request is served, and [`threads`] hands over what cannot be finished at once.

mod order;
mod threads;

use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use atomicfs_engine::internal::{CatalogExt, ErrorExt, HandleExt};
use atomicfs_engine::{Caller, Catalog, Error, Handle, Node};
use fuser::{Errno, Notifier};

pub use self::order::DependsOn;
use self::threads::Pools;
use super::backlog::Backlog;
use super::durations::Durations;
use super::file_locks::FileLocks;
use super::kernel_cache::KernelCache;
use super::metrics::Metrics;
use super::open_directories::OpenDirectories;
use super::open_files::OpenFiles;
use super::pending_closes::PendingCloses;
use super::polling::Polling;
use super::queue::Queue;
use super::replies::errno;
use super::retries::Retries;
use super::shared_files::SharedFiles;
use super::system_files::{self, SystemFiles};
use crate::callers::mappers::LatestMapper;
use crate::callers::polars::Reopenings;
use crate::callers::{Call, Callers};
use crate::instance::{Instance, Settings};
use crate::locks::RequestLock;

pub struct Server {
    // These five hold the engine's handles, and so are dropped before the instance.
    files: OpenFiles,
    directories: OpenDirectories,
    retries: Retries,
    reopenings: Reopenings,
    system: SystemFiles,
    callers: Callers,
    instance: Arc<Instance>,
    kernel: KernelCache,
    queue: Queue,
    polling: Polling,
    file_locks: FileLocks,
    shared_files: SharedFiles,
    pending_closes: PendingCloses,
    latest_mapper: LatestMapper,
    durations: Durations,
    metrics: Metrics,
    request_lock: RequestLock,
    backlog: Backlog,
    pools: Pools,
}

/// Lends each of these fields to the functions that answer requests.
macro_rules! parts {
    ($($name:ident: $type:ty),* $(,)?) => {
        $(pub(super) fn $name(&self) -> &$type { &self.$name })*
    };
}

impl Server {
    pub fn new(instance: Instance) -> Self {
        let (instance, kernel) = (Arc::new(instance), KernelCache::default());
        Self {
            files: OpenFiles::new(Arc::clone(&instance), kernel.clone()),
            directories: OpenDirectories::default(),
            retries: Retries::default(),
            reopenings: Reopenings::default(),
            system: SystemFiles::new(Arc::clone(&instance)),
            callers: Callers::new(Arc::clone(&instance)),
            instance,
            kernel,
            queue: Queue::new(),
            polling: Polling::new(),
            file_locks: FileLocks::default(),
            shared_files: SharedFiles::default(),
            pending_closes: PendingCloses::default(),
            latest_mapper: LatestMapper::default(),
            durations: Durations::default(),
            metrics: Metrics::default(),
            request_lock: RequestLock::default(),
            backlog: Backlog::new(),
            pools: Pools::new(),
        }
    }

    parts! {
        files: OpenFiles,
        directories: OpenDirectories,
        retries: Retries,
        reopenings: Reopenings,
        system: SystemFiles,
        callers: Callers,
        kernel: KernelCache,
        queue: Queue,
        file_locks: FileLocks,
        shared_files: SharedFiles,
        pending_closes: PendingCloses,
        latest_mapper: LatestMapper,
    }

    pub fn instance(&self) -> &Arc<Instance> {
        &self.instance
    }

    #[track_caller]
    pub fn catalog(&self) -> &Catalog {
        self.instance.catalog()
    }

    pub fn settings(&self) -> &Settings {
        self.instance.settings()
    }

    /// `device` is the mount's `major:minor`.
    pub fn connect(&self, notifier: Notifier, requests: OwnedFd, device: String) -> io::Result<()> {
        let connection = requests.try_clone()?.into();
        self.queue.connect(requests, &device);
        self.kernel.connect(notifier, connection, device);
        self.instance.set_cache(self.kernel.clone());
        Ok(())
    }

    /// Ends what the kernel left open. `unmounted` says that the mount went in good order, and so
    /// that every file on it had been closed.
    pub fn finish(&self, unmounted: bool) {
        self.pools.join_readers();
        self.backlog.wait();
        self.file_locks.clear();
        self.pools.join();
        self.system.finish();
        self.retries.clear();
        self.reopenings.clear();
        self.directories.clear();
        self.files.finish(unmounted);
    }

    pub fn write_metrics(&self, out: &mut dyn Write) -> Result<(), Error> {
        let cached_nodes = self.kernel.nodes().len();
        self.metrics.write(&self.instance, cached_nodes, &self.durations, out)
    }

    pub(super) fn node(&self, number: u64) -> Result<Node, Error> {
        // What is in `.system` is the adapter's own, and none of it can be changed.
        if system_files::owns(number) {
            return Err(Error::NotPermitted(".system is read-only"));
        }
        self.kernel.nodes().get(number).ok_or(Error::Stale)
    }

    pub(super) fn caller(&self, call: Call) -> Caller {
        self.callers.identify(call, || self.node(call.number).ok())
    }

    /// The caller for a lookup or a listing. An anonymous one is never taken for a draft's writer.
    pub(super) fn lookup_caller(&self, call: Call) -> Caller {
        if call.is_anonymous() {
            Caller::new(call.uid, call.gid, 0, 1, "")
        } else {
            self.caller(call)
        }
    }

    /// Runs `work` on the request's node, and records the reason if it is refused.
    pub(super) fn attempt<T>(
        &self,
        call: Call,
        name: Option<&OsStr>,
        work: impl FnOnce(Node) -> Result<T, Error>,
    ) -> Result<T, Errno> {
        let node = self.node(call.number);
        let known = node.as_ref().map_or(Node::ROOT, |node| *node);
        let result = node.and_then(|node| self.instance.durably(|| work(node)));
        result.map_err(|error| {
            if !error.is_ordinary() {
                let is_system = system_files::owns(call.number);
                let name = if is_system { Some(system_files::NAME.as_ref()) } else { name };
                self.catalog().explain(&self.caller(call), call.operation, known, name, &error);
            }
            errno(&error)
        })
    }

    /// Runs `work` on an open file. The file is dropped before the answer is sent, so that a
    /// `RELEASE` that follows the answer finds itself the last owner, and commits at once.
    ///
    /// A failure is recorded under the opener's name. The caller may be in `exec`, or be the kernel.
    pub(super) fn with_file<T>(
        &self,
        call: Call,
        key: u64,
        work: impl FnOnce(&Handle) -> Result<T, Error>,
    ) -> Result<T, Errno> {
        let explain = |handle: &Handle, error: &Error| {
            self.catalog().explain(handle.opener(), call.operation, handle.node(), None, error);
        };
        let result =
            self.files.with_handle(key, |it| work(it).inspect_err(|error| explain(it, error)));
        result.map_err(|error| errno(&error))
    }
}
