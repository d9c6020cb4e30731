//! A mutex that has a place in the [order of locks](rank), and its condition variable.
//!
//! In a simulation only one thread runs, so a thread must never block in `parking_lot`. It waits in
//! the simulator until the mutex is free, and only then locks it.

use std::ops::{Deref, DerefMut};
use std::time::{Duration, Instant};

use parking_lot::{MappedMutexGuard, MutexGuard};

use super::rank;
use super::simulation::{self, Simulator};

#[derive(Default)]
pub struct Mutex<T, const RANK: u8 = { rank::LEAF }>(parking_lot::Mutex<T>);

#[must_use = "the lock is released at once"]
pub struct Locked<G>(G, Held);
pub type Guard<'a, T> = Locked<MutexGuard<'a, T>>;
/// A [`Guard`] that shows only a part of what its lock guards.
pub type MappedGuard<'a, T> = Locked<MappedMutexGuard<'a, T>>;

/// Tells the check of the order, and the simulator, when the lock at this address is released.
struct Held([usize; IS_WATCHED as usize]);

const IS_WATCHED: bool = cfg!(any(debug_assertions, feature = "faults"));
const _: () = assert!(IS_WATCHED || size_of::<Guard<()>>() == size_of::<MutexGuard<()>>());

fn address<T>(of: &T) -> usize {
    std::ptr::from_ref(of).addr()
}

impl Held {
    #[inline]
    #[cfg_attr(debug_assertions, track_caller)]
    fn new(rank: u8, address: usize) -> Self {
        if cfg!(debug_assertions) {
            rank::note_taken(rank, address);
        }
        simulation::current().inspect(|it| it.before_lock(rank));
        Self([address; _])
    }
}

impl Drop for Held {
    #[inline]
    fn drop(&mut self) {
        if let Some(&address) = self.0.first() {
            rank::note_released(address);
            simulation::current().inspect(|it| it.wake(address));
        }
    }
}

fn await_free<T>(simulator: &dyn Simulator, mutex: &parking_lot::Mutex<T>) {
    while mutex.is_locked() {
        simulator.wait(Some(address(mutex)), None);
    }
}

impl<T, const RANK: u8> Mutex<T, RANK> {
    pub const fn new(value: T) -> Self {
        Self(parking_lot::Mutex::new(value))
    }

    #[inline]
    #[cfg_attr(debug_assertions, track_caller)]
    pub fn lock(&self) -> Guard<'_, T> {
        let held = Held::new(RANK, address(&self.0));
        simulation::current().inspect(|it| await_free(*it, &self.0));
        Locked(self.0.lock(), held)
    }

    /// The order is checked as for [`lock`](Self::lock), since a caller that fails goes on to wait.
    #[inline]
    #[cfg_attr(debug_assertions, track_caller)]
    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        let held = Held::new(RANK, address(&self.0));
        self.0.try_lock().map(|inner| Locked(inner, held))
    }

    pub fn is_locked(&self) -> bool {
        self.0.is_locked()
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }
}

impl<T, const RANK: u8> From<T> for Mutex<T, RANK> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<'a, T> Guard<'a, T> {
    pub fn map<U>(guard: Self, part: impl FnOnce(&mut T) -> &mut U) -> MappedGuard<'a, U> {
        Locked(MutexGuard::map(guard.0, part), guard.1)
    }
}

impl<'a, T> MappedGuard<'a, T> {
    /// Hands the lock to a thread that waits for it, so that this one cannot take it back first.
    pub fn unlock_fair(guard: Self) {
        MappedMutexGuard::unlock_fair(guard.0);
    }

    pub fn map_again<U>(guard: Self, part: impl FnOnce(&mut T) -> &mut U) -> MappedGuard<'a, U> {
        Locked(MappedMutexGuard::map(guard.0, part), guard.1)
    }
}

impl<G: Deref> Deref for Locked<G> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        &self.0
    }
}

impl<G: DerefMut> DerefMut for Locked<G> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.0
    }
}

/// A waiter must look at its condition again whenever it wakes. A wait that has a time limit returns
/// whether it was notified in time.
#[derive(Default)]
pub struct Condvar(parking_lot::Condvar);

impl Condvar {
    pub fn wait<T>(&self, guard: &mut Guard<'_, T>) {
        self.wait_at_most(guard, None);
    }

    pub fn wait_for<T>(&self, guard: &mut Guard<'_, T>, span: Duration) -> bool {
        self.wait_at_most(guard, super::now().checked_add(span))
    }

    pub fn wait_until<T>(&self, guard: &mut Guard<'_, T>, deadline: Instant) -> bool {
        self.wait_at_most(guard, Some(deadline))
    }

    fn wait_at_most<T>(&self, guard: &mut Guard<'_, T>, deadline: Option<Instant>) -> bool {
        let (mutex, guard) = (MutexGuard::mutex(&guard.0), &mut guard.0);
        if cfg!(debug_assertions) {
            rank::note_taken_again(address(mutex));
        }
        match (simulation::current(), deadline) {
            (Some(simulator), _) => MutexGuard::unlocked(guard, || {
                simulator.wake(address(mutex));
                let was_woken = simulator.wait(Some(address(self)), deadline);
                await_free(simulator, mutex);
                was_woken
            }),
            (None, Some(deadline)) => !self.0.wait_until(guard, deadline).timed_out(),
            (None, None) => {
                self.0.wait(guard);
                true
            }
        }
    }

    #[inline]
    pub fn notify_all(&self) {
        self.0.notify_all();
        simulation::current().inspect(|it| it.wake(address(self)));
    }
}
