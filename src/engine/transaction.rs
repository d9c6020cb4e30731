//! A transaction that lasts as long as a value.

use std::sync::Arc;

use super::Engine;
use crate::error::Result;
use crate::namespace::Namespace;
use crate::node::{Branch, Caller, Node};

/// An open transaction. Dropping it rolls it back, unless it has been committed.
pub struct Transaction {
    engine: Arc<Engine>,
    branch: Branch,
    name: String,
}

impl Transaction {
    /// The root of its private catalog, which is what [`Catalog::commit`] takes.
    ///
    /// [`Catalog::commit`]: crate::Catalog::commit
    pub fn root(&self) -> Node {
        self.branch.root()
    }

    pub(crate) fn branch(&self) -> Branch {
        self.branch
    }

    /// Its name in `.txn`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Begins a transaction at the newest commit.
    pub(crate) fn begin(engine: &Arc<Engine>, caller: &Caller) -> Result<Self> {
        Self::begin_in(engine, &mut engine.lock(), caller)
    }

    /// Begins a transaction that sees the open live files as they are now.
    pub(crate) fn capture_and_begin(engine: &Arc<Engine>, caller: &Caller) -> Result<Self> {
        engine.capturing(caller, |state| Self::begin_in(engine, state, caller))
    }

    fn begin_in(engine: &Arc<Engine>, state: &mut Namespace, caller: &Caller) -> Result<Self> {
        let branch = state.begin(caller, None)?;
        let name = String::from_utf8_lossy(&state.transactions().get(branch)?.name).into_owned();
        Ok(Self { engine: Arc::clone(engine), branch, name })
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.engine.lock().abandon(self.branch);
    }
}
