//! A change that has been worked out, and not yet made.
//!
//! In a cluster an operation often has to wait and begin again, because another host has committed
//! first. Its three phases have types that make that safe:
//!
//! 1. Planning gets `&Namespace`, so it cannot change anything, and can be repeated.
//! 2. Each [`Ordered`] change happens whole or not at all, and only these can ask to wait.
//! 3. The finish is a `FnOnce`. It runs after the last of them has happened, under the same lock.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Namespace;
use crate::branches::Edit;
use crate::error::Result;
use crate::format::{Author, Decision, Link};
use crate::ids::{FileId, VersionId};
use crate::ledger::NewCommit;
use crate::node::Caller;
use crate::parts::Draft;

/// A change that the seam orders. If it fails with [`Error::Later`](crate::Error::Later), the
/// namespace is as it was.
///
/// In a cluster the first attempt only proposes it. The second makes it, once the log has it.
pub(crate) trait Ordered {
    fn attempt(&self, state: &mut Namespace) -> Result<()>;
}

type Finish<'a, T> = Box<dyn FnOnce(&mut Namespace) -> Result<T> + 'a>;

#[must_use]
pub(crate) struct Plan<'a, T> {
    changes: VecDeque<Box<dyn Ordered + 'a>>,
    finish: Finish<'a, T>,
}

impl<'a> Plan<'a, ()> {
    pub fn new() -> Self {
        Self::done(())
    }

    pub fn of(change: impl Ordered + 'a) -> Self {
        Self::new().and(Some(change))
    }

    /// Commits an edit, or stages it.
    pub fn commit(caller: &Caller, edit: Edit) -> Self {
        Self::of((caller.author(), edit))
    }

    /// Adds a change, if there is one. Those before it must bear being made again, as a claim does.
    pub fn and(mut self, change: Option<impl Ordered + 'a>) -> Self {
        self.changes.extend(change.map(|it| Box::new(it) as _));
        self
    }

    /// Sets what is done once the changes have been made.
    pub fn then<T>(self, finish: impl FnOnce(&mut Namespace) -> Result<T> + 'a) -> Plan<'a, T> {
        Plan { changes: self.changes, finish: Box::new(finish) }
    }

    pub fn giving<T: 'a>(self, value: T) -> Plan<'a, T> {
        self.then(|_| Ok(value))
    }
}

impl<'a, T: 'a> Plan<'a, T> {
    /// A plan that changes nothing.
    pub fn done(value: T) -> Self {
        Self { changes: VecDeque::new(), finish: Box::new(|_| Ok(value)) }
    }

    /// Makes the changes that are left.
    pub fn attempt(&mut self, state: &mut Namespace) -> Result<()> {
        while !self.changes.is_empty() {
            self.attempt_next(state)?;
            self.changes.pop_front();
        }
        Ok(())
    }

    pub fn attempt_next(&self, state: &mut Namespace) -> Result<()> {
        self.changes.front().map_or(Ok(()), |change| state.attempt(&**change))
    }

    pub fn is_at_last_change(&self) -> bool {
        self.changes.len() == 1
    }

    pub fn finish(self, state: &mut Namespace) -> Result<T> {
        (self.finish)(state)
    }
}

impl Namespace {
    /// The caller must see to whatever the seam tells it to wait for.
    pub fn attempt(&mut self, change: &dyn Ordered) -> Result<()> {
        self.set_caller_waits(true);
        let result = change.attempt(self);
        self.set_caller_waits(false);
        result
    }
}

impl Ordered for (Author, Edit) {
    fn attempt(&self, state: &mut Namespace) -> Result<()> {
        state.commit(self.0.clone(), self.1.clone())
    }
}

impl Ordered for NewCommit {
    fn attempt(&self, state: &mut Namespace) -> Result<()> {
        state.submit(self.clone())
    }
}

impl Ordered for Decision {
    fn attempt(&self, state: &mut Namespace) -> Result<()> {
        state.decide(self.clone())
    }
}

/// Reserves a live file for the draft that is to begin as this version.
pub(super) struct FileClaim(pub FileId, pub VersionId);

impl Ordered for FileClaim {
    fn attempt(&self, state: &mut Namespace) -> Result<()> {
        state.claim_file(self.0, self.1)
    }
}

/// Reserves a name that no file has for a draft.
pub(super) struct NameClaim(pub Arc<Draft>, pub Link);

impl Ordered for NameClaim {
    fn attempt(&self, state: &mut Namespace) -> Result<()> {
        state.claim(&self.0, &self.1)
    }
}
