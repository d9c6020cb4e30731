//! A change that has been worked out, and not yet made.
//!
//! In a cluster an operation often has to wait and begin again, because another host has committed
//! first. Its three phases have types that make that safe:
//!
//! 1. Planning gets `&Namespace`, so it cannot change anything, and can be repeated.
//! 2. Each [`Ordered`] change happens whole or not at all, and only these can ask to wait.
//! 3. The finish is a `FnOnce`. It runs after the last of them has happened, under the same lock.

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
pub(crate) trait Ordered {
    fn attempt(self: Box<Self>, state: &mut Namespace) -> Result<()>;
}

type Finish<'a, T> = Box<dyn FnOnce(&mut Namespace) -> Result<T> + 'a>;

#[must_use]
pub(crate) struct Plan<'a, T> {
    changes: Vec<Box<dyn Ordered + 'a>>,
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
        Self { changes: Vec::new(), finish: Box::new(|_| Ok(value)) }
    }

    /// Makes its changes, and returns what is left to do.
    pub fn attempt(self, state: &mut Namespace) -> Result<Finish<'a, T>> {
        self.changes.into_iter().try_for_each(|it| it.attempt(state)).map(|()| self.finish)
    }
}

impl Ordered for (Author, Edit) {
    fn attempt(self: Box<Self>, state: &mut Namespace) -> Result<()> {
        state.commit(self.0, self.1)
    }
}

impl Ordered for NewCommit {
    fn attempt(self: Box<Self>, state: &mut Namespace) -> Result<()> {
        state.submit(*self)
    }
}

impl Ordered for Decision {
    fn attempt(self: Box<Self>, state: &mut Namespace) -> Result<()> {
        state.decide(*self)
    }
}

/// Reserves a live file for the draft that is to begin as this version.
pub(super) struct FileClaim(pub FileId, pub VersionId);

impl Ordered for FileClaim {
    fn attempt(self: Box<Self>, state: &mut Namespace) -> Result<()> {
        state.claim_file(self.0, self.1)
    }
}

/// Reserves a name that no file has for a draft.
pub(super) struct NameClaim(pub Arc<Draft>, pub Link);

impl Ordered for NameClaim {
    fn attempt(self: Box<Self>, state: &mut Namespace) -> Result<()> {
        state.claim(&self.0, &self.1)
    }
}
