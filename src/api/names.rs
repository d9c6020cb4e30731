//! Making, moving and removing names.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::Catalog;
use crate::error::Result;
use crate::ledger::check_snapshot_name;
use crate::namespace::{How, RenameMode};
use crate::node::{Caller, DotDir, Entry, Kind, Node, Target};
use crate::txn::refill_if_large;

impl Catalog {
    /// `mkdir`: creates a database, a table or a directory in a table, by where it is. In
    /// `.snapshots` it pins a [capture](Self::capture) under that name, and waits for the disk. In `.txn`
    /// it begins a transaction.
    pub fn create_directory(
        &self,
        caller: &Caller,
        directory: Node,
        name: &OsStr,
        permissions: u16,
    ) -> Result<Entry> {
        match directory.0 {
            Target::DotDir(DotDir::Snapshots) => {
                check_snapshot_name(name)?;
                self.pin(caller, &self.capture(caller)?, name, None)
            }
            Target::DotDir(DotDir::Transactions) => self.engine.capturing(caller, |state| {
                let branch = state.begin(caller, Some(name.as_bytes()))?;
                state.entry(branch.root()).map(Entry::uncached)
            }),
            _ => self
                .engine
                .change(|state| state.plan_create_directory(caller, directory, name, permissions)),
        }
    }

    /// `mknod`: creates an empty file, a FIFO, a socket or the device `rdev`.
    pub fn create_node(
        &self,
        caller: &Caller,
        directory: Node,
        name: &OsStr,
        (kind, rdev): (Kind, u32),
        permissions: u16,
    ) -> Result<Entry> {
        self.engine.change(|state| {
            state.plan_create_node(caller, directory, name, (kind, rdev), permissions)
        })
    }

    /// Creates a symbolic link.
    pub fn create_symlink(
        &self,
        caller: &Caller,
        directory: Node,
        name: &OsStr,
        target: &OsStr,
    ) -> Result<Entry> {
        self.engine.change(|state| state.plan_create_symlink(caller, directory, name, target))
    }

    /// Gives a file or a draft another name. From another table or a read-only view, the result
    /// is an independent file that shares the bytes.
    pub fn link(
        &self,
        caller: &Caller,
        node: Node,
        directory: Node,
        name: &OsStr,
    ) -> Result<Entry> {
        self.engine.change(|state| state.plan_link(caller, node, directory, name))
    }

    /// `unlink`: takes a name from a file or a draft, or deletes an unfinished file.
    pub fn remove_file(&self, caller: &Caller, directory: Node, name: &OsStr) -> Result<()> {
        self.engine.capture_before_removing(caller, (directory, name), false);
        self.engine.change(|state| state.plan_remove_file(caller, directory, name))
    }

    /// `rmdir`: removes an empty directory of a table, drops a table or a database, unpins a
    /// snapshot, purges a dropped table or rolls a transaction back, by where it is. Returns the
    /// node that has gone.
    pub fn remove_directory(&self, caller: &Caller, directory: Node, name: &OsStr) -> Result<Node> {
        self.engine.capture_before_removing(caller, (directory, name), false);
        match self.engine.change(|state| state.plan_remove_directory(caller, directory, name))? {
            Some(node) => Ok(node),
            None => Ok(self.drop_measured(caller, directory, name, How::Rmdir)?.0),
        }
    }

    /// Renames a database, a table or something in a table, within its level. Out of `.dropped`
    /// it is UNDROP, and out of `.unfinished` it publishes the file.
    ///
    /// Returns the directory that was replaced, if there was one.
    pub fn rename(
        &self,
        caller: &Caller,
        (from, from_name): (Node, &OsStr),
        (to, to_name): (Node, &OsStr),
        mode: RenameMode,
    ) -> Result<Option<Node>> {
        if from.0 == Target::DotDir(DotDir::Dropped) && !to.is_in_transaction() {
            let row = self.lock().dropped_named(caller, from_name.as_bytes())?;
            refill_if_large(&self.engine, caller, &row)?;
        }
        if mode == RenameMode::Replace {
            self.engine.capture_before_removing(caller, (to, to_name), true);
        }
        let (from, to) = ((from, from_name.as_bytes()), (to, to_name.as_bytes()));
        self.engine.change(|state| state.plan_rename(caller, from, to, mode))
    }
}
