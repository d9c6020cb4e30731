//! The seam through which tests crash the engine, or fail its I/O, at any one step.
//!
//! Every change to the data directory is preceded by a call of `step`. Without the `faults`
//! feature that does nothing.

use std::io;

#[cfg(feature = "faults")]
pub use self::hooks::{remove_hook, set_hook};

#[cfg_attr(not(feature = "faults"), expect(clippy::unnecessary_wraps, unused_variables))]
pub(crate) fn step(name: &'static str) -> io::Result<()> {
    #[cfg(feature = "faults")]
    hooks::call(name)?;
    Ok(())
}

/// Whether a test is in charge of this thread, and so of what would be done in the background.
pub(crate) fn is_driven() -> bool {
    #[cfg(feature = "faults")]
    return hooks::is_set();
    #[cfg(not(feature = "faults"))]
    false
}

#[cfg(feature = "faults")]
mod hooks {
    use std::cell::RefCell;
    use std::io;

    type Hook = Box<dyn FnMut(&'static str) -> io::Result<()>>;

    thread_local!(static HOOK: RefCell<Option<Hook>> = const { RefCell::new(None) });

    /// Has this thread call `hook` before each step, which fails if the hook does. A catalog that
    /// the thread opens meanwhile starts no threads.
    pub fn set_hook(hook: impl FnMut(&'static str) -> io::Result<()> + 'static) {
        HOOK.set(Some(Box::new(hook)));
    }

    /// Undoes [`set_hook`].
    pub fn remove_hook() {
        HOOK.set(None);
    }

    pub(super) fn is_set() -> bool {
        HOOK.with_borrow(Option::is_some)
    }

    pub(super) fn call(name: &'static str) -> io::Result<()> {
        HOOK.with_borrow_mut(|hook| hook.as_mut().map_or(Ok(()), |hook| hook(name)))
    }
}
