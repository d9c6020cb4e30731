//! Watches for the next request for a moment before the thread goes to sleep. Callers send requests
//! in quick runs, and waking a sleeping core takes longer than serving one.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;

const SHORT: Duration = Duration::from_micros(60);
/// Within a run. The caller's own core has to wake first, which on a busy host takes this long.
const LONG: Duration = Duration::from_micros(250);

/// A query that opens a part now and then makes fewer requests than this, and needs the core.
const RUN: u32 = 8;

pub struct Poller {
    device: OwnedFd,
    /// When the last request was answered, and how many had come in quick succession by then.
    last: Mutex<(Instant, u32)>,
    has_answered: AtomicBool,
}

impl Poller {
    pub fn new(device: OwnedFd) -> Self {
        Self { device, last: Mutex::new((Instant::now(), 0)), has_answered: AtomicBool::new(false) }
    }

    pub fn linger(&self) {
        self.has_answered.store(true, Ordering::Relaxed);
        self.watch();
    }

    /// A `FORGET` follows each `unlink`. Thousands can also come in one request, and poll once.
    pub fn linger_after_forget(&self) {
        if self.has_answered.swap(false, Ordering::Relaxed) {
            self.watch();
        }
    }

    fn watch(&self) {
        let start = Instant::now();
        let mut last = self.last.lock();
        *last = (start, if start - last.0 < 2 * LONG { last.1.saturating_add(1) } else { 0 });
        let limit = if last.1 >= RUN { LONG } else { SHORT };
        drop(last);
        let mut watched = [PollFd::new(self.device.as_fd(), PollFlags::POLLIN)];
        while poll(&mut watched, PollTimeout::ZERO) == Ok(0) && start.elapsed() < limit {
            std::thread::yield_now();
        }
    }
}
