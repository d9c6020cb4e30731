//! Transactions, and the clones and restores that are made in them.

use std::ffi::OsStr;
use std::path::Path;

use super::Catalog;
use crate::engine::{Snapshot, Transaction};
use crate::error::Result;
use crate::node::{Caller, Node};
use crate::txn::{Purpose, clone_tree, commit, conflicts, restore};

impl Catalog {
    /// Makes `name` in a transaction's `directory` a copy of a database, a table, a directory or a
    /// file, which it finds as `source_name` in `source`. The copy shares the bytes, and its tables
    /// and databases get new UUIDs.
    ///
    /// The caller must be allowed to read all of it. Unless that is root or the data directory's
    /// owner, the copy belongs to the caller.
    pub fn clone_tree(
        &self,
        caller: &Caller,
        (source, source_name): (Node, &OsStr),
        (directory, name): (Node, &OsStr),
    ) -> Result<()> {
        clone_tree(&self.engine, caller, (source, source_name), (directory, name))
    }

    /// Makes `path`, from the root of a transaction, what it was in `then`. An empty path stands
    /// for the whole catalog. Directories that lead to it are made if they are missing.
    ///
    /// A caller other than root or the data directory's owner must own all that changes.
    pub fn restore(&self, caller: &Caller, root: Node, path: &Path, then: &Snapshot) -> Result<()> {
        restore(&self.engine, caller, root, path, then)
    }

    /// Publishes the transaction that `node` is in as one commit, and returns its `ts` when it is
    /// on disk. A transaction that has changed nothing makes no commit.
    ///
    /// After [`Error::Conflict`] the transaction can be read until it is rolled back. After any
    /// other error it is still open, unless the commit was made and only its sync has failed.
    ///
    /// [`Error::Conflict`]: crate::Error::Conflict
    pub fn commit(&self, caller: &Caller, node: Node, purpose: Purpose) -> Result<u64> {
        commit(&self.engine, caller, node, purpose)
    }

    /// The paths on which the transaction that `node` is in has lost, or else those whose drafts
    /// it has discarded, or else those that are still being written in it: the first hundred.
    pub fn conflicts(&self, node: Node) -> Vec<std::ffi::OsString> {
        conflicts(&self.engine, node)
    }

    /// Begins a transaction at the newest commit, after a [capture](Self::capture).
    pub fn begin(&self, caller: &Caller) -> Result<Transaction> {
        Transaction::capture_and_begin(&self.engine, caller)
    }
}
