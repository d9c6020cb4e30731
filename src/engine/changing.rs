//! Carries out a [`Plan`], and plans again after each wait. No other place repeats an operation.

use super::Engine;
use crate::error::{Error, Result};
use crate::namespace::{Namespace, Plan};

impl Engine {
    /// Works out a change and makes it, under the lock.
    pub fn change<'a, T: 'a>(&self, plan: impl Fn(&Namespace) -> Result<Plan<'a, T>>) -> Result<T> {
        self.repeat(|| attempt(&mut self.lock(), &plan))
    }

    /// The same, as a [step](Self::step) of long work.
    pub fn change_in_turn<'a, T: 'a>(
        &self,
        plan: impl Fn(&Namespace) -> Result<Plan<'a, T>>,
    ) -> Result<T> {
        self.repeat(|| self.step(|state| attempt(state, &plan)))
    }

    /// Reads something that may have to be fetched first.
    pub fn fetching<T>(&self, read: impl Fn(&Namespace) -> Result<T>) -> Result<T> {
        self.repeat(|| read(&self.lock()).map(Ok))
    }

    /// Only the outer result of an attempt can ask for another.
    fn repeat<T>(&self, attempt: impl Fn() -> Result<Result<T>>) -> Result<T> {
        let mut waiter = self.seam.waiter();
        loop {
            match (attempt(), &mut waiter) {
                (Err(Error::Later(reason)), Some(waiter)) => waiter.wait(self, reason)?,
                (outcome, _) => return outcome?,
            }
        }
    }
}

fn attempt<'a, T: 'a>(
    state: &mut Namespace,
    plan: impl Fn(&Namespace) -> Result<Plan<'a, T>>,
) -> Result<Result<T>> {
    let before = state.head().ts;
    let attempted = plan(state)?.attempt(state);
    debug_assert!(
        !matches!(attempted, Err(Error::Later(_))) || state.head().ts == before,
        "an operation that has committed must not be repeated"
    );
    attempted.map(|finish| finish(state))
}
