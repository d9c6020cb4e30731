//! Carries out a [`Plan`], and plans again after each wait.

use super::{Engine, Waiter};
use crate::error::{Error, Later, Result, Ticket};
use crate::namespace::{Namespace, Plan};

enum Attempt<'a, T> {
    Done(Result<T>),
    /// The plan's next change is on its way to a cluster's log.
    Proposed(Ticket, Plan<'a, T>),
}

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
        self.patiently(|| read(&self.lock()))
    }

    /// Repeats work that commits nothing, and that may be told to wait.
    pub fn patiently<T>(&self, work: impl Fn() -> Result<T>) -> Result<T> {
        self.repeat(|| work().map(|it| Attempt::Done(Ok(it))))
    }

    /// Only the outer result of an attempt can ask for another.
    fn repeat<'a, T: 'a>(&self, attempt: impl Fn() -> Result<Attempt<'a, T>>) -> Result<T> {
        let mut waiter = self.seam.waiter();
        loop {
            match (attempt(), &mut waiter) {
                (Ok(Attempt::Done(result)), _) => return result,
                (Ok(Attempt::Proposed(ticket, plan)), Some(waiter)) => {
                    if let Some(result) = self.go_on(&mut **waiter, ticket, plan)? {
                        return Ok(result);
                    }
                }
                (Ok(Attempt::Proposed(..)), None) => return Err(Error::OutcomeUnknown),
                (Err(Error::Later(reason)), Some(waiter)) => waiter.wait(self, reason)?,
                (Err(error), _) => return Err(error),
            }
        }
    }

    /// Makes a change once it is in the log. It gives `None` if the operation has to be planned again.
    fn go_on<'a, T: 'a>(
        &self,
        waiter: &mut dyn Waiter,
        ticket: Ticket,
        plan: Plan<'a, T>,
    ) -> Result<Option<T>> {
        if !waiter.await_entry(ticket)? {
            return waiter.wait(self, Later::Behind).map(|()| None);
        }
        let mut state = self.lock();
        waiter.apply_entry(&mut state, &mut |state| plan.attempt_next(state))?;
        // Any later changes were worked out from a state that has gone.
        if plan.is_at_last_change() { plan.finish(&mut state).map(Some) } else { Ok(None) }
    }
}

fn attempt<'a, T: 'a>(
    state: &mut Namespace,
    plan: impl Fn(&Namespace) -> Result<Plan<'a, T>>,
) -> Result<Attempt<'a, T>> {
    let (before, mut plan) = (state.head().ts, plan(state)?);
    let attempted = plan.attempt(state);
    debug_assert!(
        !matches!(attempted, Err(Error::Later(_))) || state.head().ts == before,
        "an operation that has committed must not be repeated"
    );
    match attempted {
        Ok(()) => Ok(Attempt::Done(plan.finish(state))),
        Err(Error::Later(Later::Entry(ticket))) => Ok(Attempt::Proposed(ticket, plan)),
        Err(error) => Err(error),
    }
}
