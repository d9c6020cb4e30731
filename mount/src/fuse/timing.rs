//! How many requests there have been of each kind, and how long the daemon took over them.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use threadpool::ThreadPool;

use super::Server;

/// The upper ends of the histogram's buckets, in seconds.
pub const BOUNDS: [f64; 9] = [0.000_03, 0.000_1, 0.000_3, 0.001, 0.003, 0.01, 0.1, 1.0, 10.0];

#[derive(Clone, Default)]
pub struct Timing {
    pub received: u64,
    pub total: Duration,
    /// The last is for what took longer than every bound.
    pub buckets: [u64; BOUNDS.len() + 1],
}

#[derive(Default)]
pub struct Timings(Mutex<BTreeMap<&'static str, Timing>>);

thread_local! {
    /// The request that this thread is serving, unless it has handed that over.
    static CURRENT: Cell<Option<(&'static str, Instant)>> = const { Cell::new(None) };
}

impl Timings {
    pub fn measure(&self, operation: &'static str, serve: impl FnOnce()) {
        CURRENT.set(Some((operation, Instant::now())));
        serve();
        self.note(operation, 1, CURRENT.take().map(|(_, since)| since.elapsed()));
    }

    fn note(&self, operation: &'static str, received: u64, took: Option<Duration>) {
        let mut all = self.0.lock();
        let timing = all.entry(operation).or_default();
        timing.received += received;
        if let Some(took) = took {
            timing.total += took;
            timing.buckets[BOUNDS.partition_point(|&bound| bound < took.as_secs_f64())] += 1;
        }
    }

    pub fn all(&self) -> BTreeMap<&'static str, Timing> {
        self.0.lock().clone()
    }
}

impl Server {
    /// Has a thread of `pool` finish the current request.
    pub(super) fn hand_over(
        self: &Arc<Self>,
        pool: &ThreadPool,
        work: impl FnOnce(&Self) + Send + 'static,
    ) {
        let (server, current) = (Arc::clone(self), CURRENT.take());
        pool.execute(move || {
            work(&server);
            if let Some((operation, since)) = current {
                server.timings.note(operation, 0, Some(since.elapsed()));
            }
        });
    }
}
