//! How many requests there have been of each kind, and how long the daemon took over them.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::locks::LeafLock;

/// The upper ends of the histogram's buckets, in seconds.
pub const BOUNDS: [f64; 9] = [0.000_03, 0.000_1, 0.000_3, 0.001, 0.003, 0.01, 0.1, 1.0, 10.0];

#[derive(Clone, Default)]
pub struct Histogram {
    pub received: u64,
    pub total: Duration,
    /// The last is for what took longer than every bound.
    pub buckets: [u64; BOUNDS.len() + 1],
}

#[derive(Default)]
pub struct Durations(LeafLock<BTreeMap<&'static str, Histogram>>);

/// A request that has yet to be answered.
#[derive(Clone, Copy)]
pub struct Started(&'static str, Instant);

thread_local! {
    /// The request that this thread is serving, unless it has handed that over.
    static CURRENT: Cell<Option<Started>> = const { Cell::new(None) };
}

impl Durations {
    pub fn measure(&self, operation: &'static str, serve: impl FnOnce()) {
        CURRENT.set(Some(Started(operation, Instant::now())));
        serve();
        self.note(operation, 1, CURRENT.take().map(|it| it.1.elapsed()));
    }

    /// Stops measuring the current request on this thread, for another thread to [`Self::finish`].
    pub fn hand_over() -> Option<Started> {
        CURRENT.take()
    }

    /// Goes on measuring a request that another thread has handed over.
    pub fn finish(&self, started: Option<Started>, serve: impl FnOnce()) {
        CURRENT.set(started);
        serve();
        if let Some(Started(operation, since)) = CURRENT.take() {
            self.note(operation, 0, Some(since.elapsed()));
        }
    }

    fn note(&self, operation: &'static str, received: u64, took: Option<Duration>) {
        let mut all = self.0.lock();
        let histogram = all.entry(operation).or_default();
        histogram.received += received;
        if let Some(took) = took {
            histogram.total += took;
            histogram.buckets[BOUNDS.partition_point(|&bound| bound < took.as_secs_f64())] += 1;
        }
    }

    pub fn all(&self) -> BTreeMap<&'static str, Histogram> {
        self.0.lock().clone()
    }
}
