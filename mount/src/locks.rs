//! The order of the daemon's locks. Debug builds check it, and release builds have plain mutexes.
//!
//! A thread takes locks in this order, and never holds two of one rank:
//!
//! 1. [`RequestLock`], which keeps the kernel's requests in order. Requests that only read share it.
//! 2. [`DescriptorLock`]: the state of one open directory, or of one open file in `.system`.
//! 3. [`OuterLock`]: any other state that stays locked during a call into the engine.
//! 4. The engine's own locks.
//! 5. [`LeafLock`]: all the rest. Its holder neither calls the engine nor drops an engine's handle.
//!
//! Four locks are not checked. The metrics endpoint's hold on the server comes before all of these. The
//! lock on answers that the kernel may cache comes between 2 and 3. The locks of the log and of the
//! backlog's counts come last.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};

use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

const REQUEST: u8 = 1;
const LEAF: u8 = 8;

pub type DescriptorLock<T> = Ranked<T, 2>;
pub type OuterLock<T> = Ranked<T, 4>;
pub type LeafLock<T> = Ranked<T, LEAF>;

thread_local! {
    /// One bit for each rank that this thread holds. Only debug builds keep it.
    static HELD: Cell<u8> = const { Cell::new(0) };
}

/// Asserts that other requests can be served while this thread does what follows.
#[track_caller]
pub fn assert_may_wait() {
    debug_assert!(HELD.get() & REQUEST == 0, "this can wait for a request that it holds up");
}

#[track_caller]
pub fn assert_in_request_order() {
    debug_assert!(HELD.get() & REQUEST != 0, "this needs the request lock");
}

#[track_caller]
pub fn assert_may_call_engine() {
    debug_assert!(HELD.get() & LEAF == 0, "the engine is called under a leaf lock");
}

#[derive(Default)]
pub struct Ranked<T, const RANK: u8>(Mutex<T>);

impl<T, const RANK: u8> Ranked<T, RANK> {
    pub fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    #[track_caller]
    pub fn lock(&self) -> Guard<MutexGuard<'_, T>, RANK> {
        Guard::taking(|| self.0.lock())
    }

    pub fn try_lock(&self) -> Option<Guard<MutexGuard<'_, T>, RANK>> {
        self.0.try_lock().map(Guard::new)
    }

    /// Empties it. The caller drops the contents after the lock has been released.
    pub fn take(&self) -> T
    where
        T: Default,
    {
        std::mem::take(&mut *self.lock())
    }
}

#[derive(Default)]
pub struct RequestLock(RwLock<()>);

impl RequestLock {
    #[track_caller]
    pub fn lock(&self) -> Guard<RwLockWriteGuard<'_, ()>, REQUEST> {
        Guard::taking(|| self.0.write())
    }

    #[track_caller]
    pub fn share(&self) -> Guard<RwLockReadGuard<'_, ()>, REQUEST> {
        Guard::taking(|| self.0.read())
    }
}

pub struct Guard<G, const RANK: u8>(G);

impl<G, const RANK: u8> Guard<G, RANK> {
    #[track_caller]
    fn taking(lock: impl FnOnce() -> G) -> Self {
        debug_assert!(HELD.get() < RANK, "rank {RANK} is locked under {:#b}", HELD.get());
        Self::new(lock())
    }

    fn new(guard: G) -> Self {
        if cfg!(debug_assertions) {
            HELD.set(HELD.get() | RANK);
        }
        Self(guard)
    }
}

impl<G, const RANK: u8> Drop for Guard<G, RANK> {
    fn drop(&mut self) {
        if cfg!(debug_assertions) {
            HELD.set(HELD.get() & !RANK);
        }
    }
}

impl<G: Deref, const RANK: u8> Deref for Guard<G, RANK> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        &self.0
    }
}

impl<G: DerefMut, const RANK: u8> DerefMut for Guard<G, RANK> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.0
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "rank 4 is locked under 0b1000")]
    fn locks_taken_out_of_order_are_caught() {
        let (outer, leaf) = (OuterLock::new(()), LeafLock::new(()));
        drop((outer.lock(), leaf.lock()));
        drop((leaf.lock(), outer.lock()));
    }
}
