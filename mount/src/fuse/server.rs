//! Serves requests in order, and hands those that cannot be answered at once to other threads.
//!
//! Nothing waits for another request while it has the request lock. Work that may be slow goes to a
//! *worker*, work that waits for the kernel to a *notifier*, and a request that must come after
//! others to a *waiter*. The pools are separate so that none can fill up with work that needs another.

use std::ffi::OsStr;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use atomicfs_engine::internal::{CatalogExt, ErrorExt, HandleExt, NodeExt};
use atomicfs_engine::{Caller, Catalog, Error, Handle, Node};
use fuser::{Errno, INodeNo, Notifier, Request};
use threadpool::ThreadPool;

use super::durations::Durations;
use super::file_locks::FileLocks;
use super::kernel_cache::KernelCache;
use super::metrics::Metrics;
use super::open_directories::OpenDirectories;
use super::open_files::OpenFiles;
use super::pending_closes::{PendingClose, PendingCloses};
use super::queue::{Queue, Sender};
use super::replies::errno;
use super::retries::Retries;
use super::shared_files::SharedFiles;
use super::system_files::{self, SystemFiles};
use crate::callers::mappers::LatestMapper;
use crate::callers::polars::Reopenings;
use crate::callers::{Call, Callers};
use crate::instance::{Instance, Settings};
use crate::locks::{self, RequestLock};

const WORKERS: usize = 16;
const NOTIFIERS: usize = 32;
const WAITERS: usize = 16;

/// Which commits a request's answer depends on.
#[derive(Clone, Copy)]
pub enum DependsOn<'a> {
    /// None, but it must not overtake a close that the kernel is holding back.
    Nothing,
    /// Those under this name in the request's directory.
    Name(&'a OsStr),
    /// Those that add a name to the request's directory.
    Listing,
    Everything,
}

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
    file_locks: FileLocks,
    shared_files: SharedFiles,
    pending_closes: PendingCloses,
    latest_mapper: LatestMapper,
    durations: Durations,
    metrics: Metrics,
    request_lock: RequestLock,
    workers: ThreadPool,
    notifiers: ThreadPool,
    waiters: ThreadPool,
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
            file_locks: FileLocks::default(),
            shared_files: SharedFiles::default(),
            pending_closes: PendingCloses::default(),
            latest_mapper: LatestMapper::default(),
            durations: Durations::default(),
            metrics: Metrics::default(),
            request_lock: RequestLock::default(),
            workers: ThreadPool::with_name("worker".to_owned(), WORKERS),
            notifiers: ThreadPool::with_name("notifier".to_owned(), NOTIFIERS),
            waiters: ThreadPool::with_name("waiter".to_owned(), WAITERS),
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
    pub fn connect(&self, notifier: Notifier, requests: OwnedFd, device: String) {
        self.queue.connect(requests, &device);
        self.kernel.connect(notifier, device);
        self.instance.set_cache(self.kernel.clone());
    }

    /// Ends what the kernel left open. `unmounted` says that the mount went in good order, and so
    /// that every file on it had been closed.
    pub fn finish(&self, unmounted: bool) {
        self.file_locks.clear();
        self.waiters.join();
        self.notifiers.join();
        self.workers.join();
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

    /// Serves a request that has just been taken from the kernel's queue.
    pub(super) fn serve(
        self: &Arc<Self>,
        request: &Request,
        operation: &'static str,
        node: INodeNo,
        work: impl FnOnce(&Arc<Self>, Call),
    ) {
        self.durations.measure(operation, || {
            let (call, _in_order) =
                (self.receive(request, operation, node), self.request_lock.lock());
            self.prepare_for(call);
            work(self, call);
        });
        self.queue.poll_after_answer();
    }

    /// The same, for a request that must come after the closes that it depends on.
    pub(super) fn serve_after(
        self: &Arc<Self>,
        request: &Request,
        operation: &'static str,
        (node, depends_on): (INodeNo, DependsOn),
        work: impl FnOnce(&Arc<Self>, Call) + Send + 'static,
    ) {
        self.serve(request, operation, node, |server, call| {
            let closes = server.closes_before(call, depends_on);
            if closes.is_empty() {
                return work(server, call);
            }
            server.resume_after(
                |server| PendingClose::wait_for_all(closes, &server.queue),
                move |server| {
                    server.prepare_for(call);
                    work(server, call);
                },
            );
        });
    }

    fn receive(&self, request: &Request, operation: &'static str, node: INodeNo) -> Call {
        let (uid, gid) = (request.uid().unwrap_or(u32::MAX), request.gid().unwrap_or(u32::MAX));
        let call = Call { operation, thread: request.pid(), uid, gid, number: node.0 };
        tracing::trace!(operation, node = call.number, thread = call.thread, uid, "request");
        self.queue.note_request(match (operation, call.thread) {
            // The kernel's write-back has no thread. An anonymous caller's write looks the same.
            ("release" | "releasedir", _) | ("write", 0) => Sender::Background,
            ("read", _) | (_, 0) => Sender::Unknown,
            (_, thread) => Sender::Waits(thread),
        });
        call
    }

    /// Closes the drafts that were held open for second tries which are no longer expected, so that
    /// the request sees their commits.
    fn prepare_for(&self, call: Call) {
        locks::assert_in_request_order();
        let operation = call.operation;
        if !matches!(operation, "getxattr" | "write" | "flush" | "release") {
            self.kernel.note_may_cache_attributes();
        }
        self.retries.end_abandoned(call);
        self.reopenings.end_before(call, |it| self.callers.is_changing_a_path(it) == Some(true));
        self.retries.anonymous().end_expired();
        if self.settings().is_member && !matches!(operation, "read" | "write" | "flush" | "release")
        {
            self.catalog().settle();
        }
    }

    fn closes_before(&self, call: Call, depends_on: DependsOn) -> Vec<Arc<PendingClose>> {
        let is_backed_up = self.queue.is_backed_up();
        if (matches!(depends_on, DependsOn::Nothing) && !is_backed_up)
            || !self.pending_closes.any(is_backed_up)
        {
            return Vec::new();
        }
        if is_backed_up {
            return self.pending_closes.of(None);
        }
        let directory = self.node(call.number).ok().filter(|node| !node.is_dot_dir());
        let drafts = match (depends_on, directory) {
            (DependsOn::Name(_) | DependsOn::Listing, _) if system_files::owns(call.number) => {
                Some(Vec::new())
            }
            (DependsOn::Name(name), Some(it)) => {
                // An anonymous writer must not be delayed, or it would miss the redirect to its draft.
                let mut drafts = self.catalog().drafts_at(it, Some(name));
                let anonymous = self.retries.anonymous();
                drafts.retain(|draft| !call.is_anonymous() || !anonymous.is_redirecting(*draft));
                Some(drafts)
            }
            (DependsOn::Listing, Some(it)) => Some(self.catalog().drafts_at(it, None)),
            _ => None,
        };
        self.pending_closes.of_other_threads(drafts.as_deref(), call)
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

    /// Runs `work` on a worker if it is `slow`, and here otherwise.
    pub(super) fn run(self: &Arc<Self>, slow: bool, work: impl FnOnce(&Self) + Send + 'static) {
        if !slow {
            return work(self);
        }
        self.hand_over(&self.workers, move |server| work(server));
    }

    /// The same, for work that may commit. In a cluster that waits for the network.
    pub(super) fn change(self: &Arc<Self>, slow: bool, work: impl FnOnce(&Self) + Send + 'static) {
        self.run(slow || self.settings().is_member, work);
    }

    /// Finishes the current request on a notifier.
    pub(super) fn on_notifier(self: &Arc<Self>, work: impl FnOnce(&Self) + Send + 'static) {
        self.hand_over(&self.notifiers, move |server| work(server));
    }

    /// Finishes the current request on a waiter.
    pub(super) fn on_waiter(self: &Arc<Self>, work: impl FnOnce(&Arc<Self>) + Send + 'static) {
        self.hand_over(&self.waiters, work);
    }

    /// Sends a notification beside the current request, which goes on meanwhile.
    pub(super) fn notify(&self, work: impl FnOnce() + Send + 'static) {
        self.notifiers.execute(work);
    }

    /// Runs `work` between two requests.
    pub(super) fn in_order(&self, work: impl FnOnce()) {
        let _in_order = self.request_lock.lock();
        work();
    }

    /// Runs `work` between two requests after a delay, unless the waiters have a backlog. It must be
    /// something that the next request would also do.
    pub(super) fn later(self: &Arc<Self>, delay: Duration, work: fn(&Self)) {
        if self.waiters.queued_count() == 0 {
            let server = Arc::clone(self);
            self.waiters.execute(move || {
                std::thread::sleep(delay);
                server.in_order(|| work(&server));
            });
        }
    }

    /// Lets other requests pass until `wait` has returned, and then serves this one between two.
    pub(super) fn resume_after(
        self: &Arc<Self>,
        wait: impl FnOnce(&Self) + Send + 'static,
        work: impl FnOnce(&Arc<Self>) + Send + 'static,
    ) {
        self.on_waiter(move |server| {
            wait(server);
            server.in_order(|| {
                server.kernel.note_may_cache_attributes();
                work(server);
            });
        });
    }

    /// Does what `may_wait` for the network, if need be while other requests pass, and then `work` in order.
    pub(super) fn with_result<T: Send + 'static>(
        self: &Arc<Self>,
        may_wait: bool,
        first: impl FnOnce(&Self) -> T + Send + 'static,
        work: impl FnOnce(&Arc<Self>, T) + Send + 'static,
    ) {
        if !may_wait {
            return work(self, first(self));
        }
        self.hand_over(&self.workers, move |server| {
            let result = first(server);
            server.in_order(|| work(server, result));
        });
    }

    /// Serves a request that makes a file or a draft. If the disk is full, it first frees space.
    pub(super) fn with_room(self: &Arc<Self>, work: impl FnOnce(&Arc<Self>) + Send + 'static) {
        if self.catalog().should_make_room(0) {
            return self.resume_after(|server| server.instance.make_room_for(0), work);
        }
        work(self);
    }

    fn hand_over(
        self: &Arc<Self>,
        pool: &ThreadPool,
        work: impl FnOnce(&Arc<Self>) + Send + 'static,
    ) {
        let (server, started) = (Arc::clone(self), Durations::hand_over());
        pool.execute(move || {
            work(&server);
            server.durations.finish(started);
        });
    }
}
