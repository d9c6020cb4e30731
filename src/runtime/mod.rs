//! The engine's only source of locks, threads, sleeps, the time and random names.
//!
//! It imports nothing else of the crate. Having one source buys two things: debug builds check the
//! [order of locks](rank), and a test can run the engine's threads in a [`simulation`]. A release
//! build without the feature `faults` has neither, and all of this is `std` and `parking_lot`.

mod callers;
mod lock;
pub mod rank;
pub mod simulation;
mod thread;

use std::time::{Duration, Instant, SystemTime};

use uuid::{Builder, Uuid};

pub use self::callers::{CallerIsGone, on_behalf_of};
pub use self::lock::*;
use self::simulation::Simulator;
pub use self::thread::*;

/// Monotonic time.
#[inline]
pub fn now() -> Instant {
    simulation::current().map_or_else(Instant::now, Simulator::now)
}

/// The time since `earlier`. `Instant::elapsed` would read the real clock in a simulation.
#[inline]
pub fn elapsed(earlier: Instant) -> Duration {
    now().saturating_duration_since(earlier)
}

#[inline]
pub fn wall_time() -> SystemTime {
    simulation::current().map_or_else(SystemTime::now, Simulator::wall_time)
}

pub fn new_uuid() -> Uuid {
    let from_seed = |it: &dyn Simulator| Builder::from_random_bytes(it.random()).into_uuid();
    simulation::current().map_or_else(Uuid::new_v4, from_seed)
}
