//! The seam through which a test takes over the scheduling of threads, the clocks and randomness.
//!
//! Only one of a simulation's threads runs at a time, until it calls the [`Simulator`]. So if the
//! simulator decides from a seed, the same seed gives the same run.

use std::any::Any;
use std::cell::Cell;
use std::thread::Thread;
use std::time::{Instant, SystemTime};

/// What a waiting thread is woken by: the address of a mutex or of a condition variable.
pub type Signal = usize;

/// Decides which thread runs. All calls but [`begin`](Self::begin) come from the one that does.
pub trait Simulator: Sync {
    /// No two calls give the same.
    fn now(&self) -> Instant;

    fn wall_time(&self) -> SystemTime;

    fn random(&self) -> [u8; 16];

    /// Runs other threads until `signal` is given, and returns true, or until `deadline`.
    fn wait(&self, signal: Option<Signal>, deadline: Option<Instant>) -> bool;

    /// Ends every wait for `signal`. The caller goes on running.
    fn wake(&self, signal: Signal);

    /// May run other threads before this one takes a lock of this rank.
    fn before_lock(&self, rank: u8);

    /// Takes in a thread that has just been started.
    fn add_thread(&self, thread: &Thread);

    /// Returns when this new thread is to run. The thread drops the result as it ends.
    fn begin(&'static self) -> Box<dyn Any>;

    /// Runs other threads until `thread` has ended.
    fn await_end(&self, thread: &Thread);
}

thread_local!(static CURRENT: Cell<Option<&'static dyn Simulator>> = const { Cell::new(None) });

#[inline]
pub(super) fn current() -> Option<&'static dyn Simulator> {
    if cfg!(feature = "faults") { CURRENT.get() } else { None }
}

/// The whole life of a new thread. Under a simulator, so are the threads that `work` starts.
pub fn run<T>(simulator: Option<&'static dyn Simulator>, work: impl FnOnce() -> T) -> T {
    let _running = simulator.filter(|_| cfg!(feature = "faults")).map(|simulator| {
        CURRENT.set(Some(simulator));
        simulator.begin()
    });
    work()
}
