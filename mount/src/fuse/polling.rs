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

pub struct Poller {
    device: OwnedFd,
    last: Mutex<Option<Instant>>,
    has_answered: AtomicBool,
}

impl Poller {
    pub fn new(device: OwnedFd) -> Self {
        Self { device, last: Mutex::default(), has_answered: AtomicBool::new(false) }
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
        let is_in_a_run = self.last.lock().replace(start).is_some_and(|it| start - it < 2 * LONG);
        let limit = if is_in_a_run { LONG } else { SHORT };
        let mut watched = [PollFd::new(self.device.as_fd(), PollFlags::POLLIN)];
        while poll(&mut watched, PollTimeout::ZERO) == Ok(0) && start.elapsed() < limit {
            std::thread::yield_now();
        }
    }
}
