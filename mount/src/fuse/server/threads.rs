//! Hands the requests that cannot be answered at once to other threads.
//!
//! Nothing waits for another request while it has the request lock. Work that may be slow goes to a
//! *worker*, work that waits for the kernel to a *notifier*, and a request that must come after
//! others to a *waiter*. The pools are separate so that none can fill up with work that needs another.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use atomicfs_engine::internal::{CatalogExt, on_behalf_of};
use threadpool::ThreadPool;

use super::Server;
use crate::fuse::durations::Durations;
use crate::processes::deaths;

const WORKERS: usize = 16;
/// In a cluster a pool grows up to this, so that those who wait for the network keep nobody else waiting.
const MOST_THREADS: usize = 512;
const NOTIFIERS: usize = 32;
const WAITERS: usize = 16;
/// One thread cannot take requests fast enough to keep more readers busy.
const MAX_READERS: usize = 7;
/// A reader pays only if the thread that takes requests, and two callers, have cores of their own.
const CORES_FOR_OTHERS: usize = 3;

thread_local! {
    /// The thread whose request this one is serving, or 0.
    static CALLER: Cell<u32> = const { Cell::new(0) };
}

pub(super) fn note_caller(thread: u32) {
    CALLER.set(thread);
}

/// Gives a pool a thread for one more piece of work, and takes spare ones away.
fn fit(pool: &ThreadPool, least: usize) {
    let (needed, count) = (pool.active_count() + pool.queued_count() + 1, pool.max_count());
    if needed > count || (count > least && needed < count / 4) {
        pool.clone().set_num_threads((2 * needed).clamp(least, MOST_THREADS));
    }
}

pub struct Pools {
    workers: ThreadPool,
    notifiers: ThreadPool,
    waiters: ThreadPool,
    readers: Option<ThreadPool>,
}

impl Pools {
    pub fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let chosen = std::env::var("ATOMICFS_READERS").ok().and_then(|it| it.parse().ok());
        let readers = chosen.unwrap_or(cores.saturating_sub(CORES_FOR_OTHERS)).min(MAX_READERS);
        let pool = |name: &str, threads| ThreadPool::with_name(name.to_owned(), threads);
        Self {
            workers: pool("worker", WORKERS),
            notifiers: pool("notifier", NOTIFIERS),
            waiters: pool("waiter", WAITERS),
            readers: (readers > 0).then(|| pool("reader", readers)),
        }
    }

    /// The readers, if one of them has nothing to do.
    pub fn free_readers(&self) -> Option<&ThreadPool> {
        self.readers.as_ref().filter(|it| it.active_count() + it.queued_count() < it.max_count())
    }

    pub fn join_readers(&self) {
        self.readers.iter().for_each(ThreadPool::join);
    }

    pub fn join(&self) {
        self.waiters.join();
        self.notifiers.join();
        self.workers.join();
    }
}

impl Server {
    /// Runs `work` on a worker if it is `slow`, and here otherwise.
    pub fn run(self: &Arc<Self>, slow: bool, work: impl FnOnce(&Self) + Send + 'static) {
        if !slow {
            return work(self);
        }
        self.hand_over(&self.pools.workers, move |server| work(server));
    }

    /// The same, for work that may commit. In a cluster that waits for the network.
    pub fn change(self: &Arc<Self>, slow: bool, work: impl FnOnce(&Self) + Send + 'static) {
        self.run(slow || self.settings().is_member, work);
    }

    /// Finishes the current request on a notifier.
    pub fn on_notifier(self: &Arc<Self>, work: impl FnOnce(&Self) + Send + 'static) {
        self.hand_over(&self.pools.notifiers, move |server| work(server));
    }

    /// Finishes the current request on a waiter.
    pub fn on_waiter(self: &Arc<Self>, work: impl FnOnce(&Arc<Self>) + Send + 'static) {
        self.hand_over(&self.pools.waiters, work);
    }

    /// Sends a notification beside the current request, which goes on meanwhile.
    pub fn notify(&self, work: impl FnOnce() + Send + 'static) {
        self.pools.notifiers.execute(work);
    }

    /// Runs `work` between two requests, and after all that have been taken.
    pub fn in_order(&self, work: impl FnOnce()) {
        self.backlog.wait();
        let _in_order = self.request_lock.lock();
        work();
    }

    /// Runs `work` between two requests after a delay, unless the waiters have a backlog. It must be
    /// something that the next request would also do.
    pub fn later(self: &Arc<Self>, delay: Duration, work: fn(&Self)) {
        if self.pools.waiters.queued_count() == 0 {
            let server = Arc::clone(self);
            self.pools.waiters.execute(move || {
                std::thread::sleep(delay);
                server.in_order(|| work(&server));
            });
        }
    }

    /// Lets other requests pass until `wait` has returned, and then serves this one between two.
    pub fn resume_after(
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

    /// Does what `may_wait`, as for the network, if need be while other requests pass, and then `work` in order.
    pub fn with_result<T: Send + 'static>(
        self: &Arc<Self>,
        may_wait: bool,
        first: impl FnOnce(&Self) -> T + Send + 'static,
        work: impl FnOnce(&Arc<Self>, T) + Send + 'static,
    ) {
        if !may_wait {
            return work(self, first(self));
        }
        self.hand_over(&self.pools.workers, move |server| {
            let result = first(server);
            server.in_order(|| work(server, result));
        });
    }

    /// Serves a request that makes a file or a draft. If the disk is full, it first frees space.
    pub fn with_room(self: &Arc<Self>, work: impl FnOnce(&Arc<Self>) + Send + 'static) {
        if self.catalog().should_make_room(0) {
            return self.resume_after(|server| server.instance.make_room_for(0), work);
        }
        work(self);
    }

    pub(super) fn hand_over(
        self: &Arc<Self>,
        pool: &ThreadPool,
        work: impl FnOnce(&Arc<Self>) + Send + 'static,
    ) {
        if self.settings().is_member {
            fit(pool, WORKERS.max(NOTIFIERS));
        }
        pool.execute(self.for_another_thread(work));
    }

    /// Wraps the rest of the current request.
    pub(super) fn for_another_thread<F: FnOnce(&Arc<Self>) + Send + 'static>(
        self: &Arc<Self>,
        work: F,
    ) -> impl FnOnce() + Send + use<F> {
        let (server, started) = (Arc::clone(self), Durations::hand_over());
        let caller = CALLER.get();
        move || {
            note_caller(caller);
            let finish = || server.durations.finish(started, || work(&server));
            if caller != 0 && server.settings().is_member {
                on_behalf_of(move || deaths::must_die(caller), finish);
            } else {
                finish();
            }
        }
    }
}
