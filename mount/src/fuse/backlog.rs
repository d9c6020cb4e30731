//! The requests that wait for the commit lock, in order, on a thread of their own.
//!
//! The thread that takes requests would otherwise wait with them, and so would every reader.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex};
use threadpool::ThreadPool;

use crate::locks;

pub struct Backlog {
    thread: ThreadPool,
    progress: Arc<Progress>,
}

#[derive(Default)]
struct Progress {
    /// How many requests have been added, and how many of those have been served.
    counts: Mutex<(u64, u64)>,
    has_served: Condvar,
}

/// Counts a request as served, even if serving it has panicked.
struct Turn(Arc<Progress>);

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.counts.lock().1 += 1;
        self.0.has_served.notify_all();
    }
}

impl Backlog {
    pub fn new() -> Self {
        Self { thread: ThreadPool::with_name("backlog".to_owned(), 1), progress: Arc::default() }
    }

    pub fn is_empty(&self) -> bool {
        let (added, served) = *self.progress.counts.lock();
        added == served
    }

    pub fn add(&self, serve: impl FnOnce() + Send + 'static) {
        let (turn, mut counts) = (Turn(Arc::clone(&self.progress)), self.progress.counts.lock());
        counts.0 += 1;
        self.thread.execute(move || {
            let _turn = turn;
            serve();
        });
    }

    /// Returns when the requests that are in it now have been served.
    pub fn wait(&self) {
        locks::assert_may_wait();
        let mut counts = self.progress.counts.lock();
        let added = counts.0;
        self.progress.has_served.wait_while(&mut counts, |(_, served)| *served < added);
    }
}
