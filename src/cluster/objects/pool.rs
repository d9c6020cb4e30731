//! Threads for transfers. They are started when there is work, and end when there has been none.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crate::error::Result;
use crate::runtime::{self, Condvar, Mutex};

const IDLE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Urgency {
    /// A caller is waiting for just this.
    Now,
    /// It is done ahead of need, or is one of very many. Such work gets half of the threads at most.
    Later,
}

type Work = Box<dyn FnOnce() + Send>;

pub(crate) struct Pool(Arc<Shared>);

struct Shared {
    name: &'static str,
    limit: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    now: VecDeque<Work>,
    later: VecDeque<Work>,
    threads: usize,
    /// What wakes each thread that waits. The one that has waited least is last, and is woken first.
    idle: Vec<Arc<Condvar>>,
    busy_with_later: usize,
}

/// The result of work that has been started.
pub(crate) struct Job<T>(Arc<(Mutex<Option<Result<T>>>, Condvar)>);

impl<T> Job<T> {
    pub fn wait(self) -> Result<T> {
        let (result, is_done) = &*self.0;
        let mut result = result.lock();
        loop {
            match result.take() {
                Some(result) => return result,
                None => is_done.wait_for_caller(&mut result, None)?,
            }
        }
    }
}

impl Pool {
    pub fn new(name: &'static str, limit: usize) -> Self {
        Self(Arc::new(Shared { name, limit, state: Mutex::default() }))
    }

    pub fn start<T: Send + 'static>(
        &self,
        urgency: Urgency,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Job<T> {
        let job = Job(Arc::default());
        let shared = Arc::clone(&job.0);
        self.run(urgency, move || {
            let result = work();
            *shared.0.lock() = Some(result);
            shared.1.notify_all();
        });
        job
    }

    pub fn run(&self, urgency: Urgency, work: impl FnOnce() + Send + 'static) {
        let mut state = self.0.state.lock();
        if urgency == Urgency::Now {
            state.now.push_back(Box::new(work));
        } else {
            state.later.push_back(Box::new(work));
            if state.busy_with_later >= self.0.limit / 2 {
                return;
            }
        }
        if let Some(idle) = state.idle.pop() {
            return idle.notify_all();
        } else if state.threads == self.0.limit {
            return;
        }
        state.threads += 1;
        drop(state);
        let shared = Arc::clone(&self.0);
        if runtime::spawn(self.0.name, move || shared.work(IDLE)).is_err() {
            self.0.work(Duration::ZERO);
        }
    }
}

impl Shared {
    fn work(&self, patience: Duration) {
        let (wake, mut state) = (Arc::new(Condvar::default()), self.state.lock());
        loop {
            let is_later = state.now.is_empty() && state.busy_with_later < self.limit / 2;
            let next = if is_later { state.later.pop_front() } else { state.now.pop_front() };
            if let Some(work) = next {
                state.busy_with_later += usize::from(is_later);
                drop(state);
                work();
                state = self.state.lock();
                state.busy_with_later -= usize::from(is_later);
                continue;
            }
            state.idle.push(Arc::clone(&wake));
            wake.wait_for(&mut state, patience);
            if let Some(at) = state.idle.iter().position(|it| Arc::ptr_eq(it, &wake)) {
                state.idle.remove(at);
                state.threads -= 1;
                return;
            }
        }
    }
}
