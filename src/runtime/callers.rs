//! Lets a wait for the network end when the caller that it is for has been killed.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use super::{Condvar, Guard};

const LOOK_EVERY: Duration = Duration::from_millis(100);

struct Caller {
    is_gone: Box<dyn Fn() -> bool>,
    next_look: Instant,
}

thread_local!(static CALLER: RefCell<Option<Caller>> = const { RefCell::new(None) });

/// Runs `work`, whose waits for a cluster fail with `EINTR` soon after `is_gone` says so.
pub fn on_behalf_of<T>(is_gone: impl Fn() -> bool + 'static, work: impl FnOnce() -> T) -> T {
    let caller = Caller { is_gone: Box::new(is_gone), next_look: super::now() + LOOK_EVERY };
    let outer = CALLER.replace(Some(caller));
    let result = work();
    CALLER.set(outer);
    result
}

/// The caller of this thread's work has been killed.
#[derive(Debug)]
pub struct CallerIsGone;

impl Condvar {
    /// Waits for a notification or for `deadline`, and may return before either.
    pub fn wait_for_caller<T>(
        &self,
        guard: &mut Guard<'_, T>,
        deadline: Option<Instant>,
    ) -> Result<(), CallerIsGone> {
        let next_look = CALLER.with_borrow_mut(|caller| {
            let Some(caller) = caller else { return Ok(None) };
            if super::now() >= caller.next_look {
                (!(caller.is_gone)()).then_some(()).ok_or(CallerIsGone)?;
                caller.next_look = super::now() + LOOK_EVERY;
            }
            Ok(Some(caller.next_look))
        })?;
        match next_look.into_iter().chain(deadline).min() {
            Some(time) => _ = self.wait_until(guard, time),
            None => self.wait(guard),
        }
        Ok(())
    }
}
