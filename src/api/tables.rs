//! CREATE, DETACH, ATTACH, DROP and UNDROP.

use std::ffi::OsStr;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;

use uuid::Uuid;

use super::Catalog;
use crate::error::{Error, Result};
use crate::format::Link;
use crate::ids::FileId;
use crate::index::At;
use crate::namespace::{CreateOptions, DropOptions, Dropping, How, Plan};
use crate::node::{Caller, DotDir, Entry, Node, Target};
use crate::txn::refill_if_large;

impl Catalog {
    /// Creates a database in the root, or a table in a database, in one commit.
    pub fn create(
        &self,
        caller: &Caller,
        directory: Node,
        name: &OsStr,
        permissions: u16,
        options: &CreateOptions,
    ) -> Result<Entry> {
        self.engine.change(|state| state.plan_create(caller, directory, name, permissions, options))
    }

    /// Hides a table, and keeps its name and data.
    pub fn detach(&self, caller: &Caller, database: Node, name: &OsStr) -> Result<()> {
        self.engine.change(|state| state.plan_detach(caller, database, name))
    }

    /// Shows the detached table of this name again. With `uuid`, it is the detached table with
    /// that UUID, which takes this name.
    pub fn attach(
        &self,
        caller: &Caller,
        database: Node,
        name: &OsStr,
        uuid: Option<Uuid>,
    ) -> Result<()> {
        self.engine.change(|state| state.plan_attach(caller, database, name, uuid))
    }

    /// Drops a table or database whatever it holds, or purges an entry of `.dropped`. Returns the
    /// UUIDs of all that it dropped or purged.
    pub fn drop(
        &self,
        caller: &Caller,
        directory: Node,
        name: &OsStr,
        options: DropOptions,
    ) -> Result<Vec<Uuid>> {
        if directory.0 == Target::DotDir(DotDir::Dropped) {
            return self.engine.change(|state| {
                let row = state.dropped_named(caller, name.as_bytes())?;
                Ok(state.plan_purge(caller, &row, options.force)?.giving(vec![row.dropped.uuid]))
            });
        }
        if directory.0 == Target::DotDir(DotDir::Snapshots) {
            return Err(Error::Invalid("a snapshot is removed with `rmdir`"));
        }
        let (_, dropped) = self.drop_measured(caller, directory, name, How::Command(options))?;
        for (id, _) in dropped.iter().filter(|_| options.purge) {
            self.engine.change(|state| {
                let row = state
                    .index()
                    .dropped(*id)?
                    .filter(|it| state.acts_for(caller, it.dropped.owner_uid));
                row.map_or(Ok(Plan::new()), |row| state.plan_purge(caller, &row, options.force))
            })?;
        }
        Ok(dropped.into_iter().map(|(_, uuid)| uuid).collect())
    }

    /// Drops a table or database, after measuring it without the lock if there is a limit.
    pub(super) fn drop_measured(
        &self,
        caller: &Caller,
        directory: Node,
        name: &OsStr,
        how: How,
    ) -> Result<(Node, Vec<(FileId, Uuid)>)> {
        self.engine.capture_before_removing(caller, (directory, name), false);
        let mut measured = None;
        loop {
            match self
                .engine
                .change(|state| state.plan_drop(caller, (directory, name), how, measured))?
            {
                Dropping::Done(node, all) => return Ok((node, all)),
                Dropping::Unmeasured { at, id, emptied, limit } => {
                    if self.exceeds(at, id, limit)? {
                        return Err(Error::DropTooLarge { limit });
                    }
                    let held =
                        emptied.map_or(Ok(false), |ts| self.exceeds(At::Commit(ts), id, limit))?;
                    measured = Some((id, held));
                }
            }
        }
    }

    fn exceeds(&self, at: At, id: FileId, limit: u64) -> Result<bool> {
        let mut bytes = 0;
        self.engine.read(|index| {
            index.tree(at).walk(id, |_, _, child| {
                bytes += child.row.value.size();
                Ok(if bytes > limit { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            })
        })?;
        Ok(bytes > limit)
    }

    /// Brings back the table last dropped as `database/table`, and its database if that is gone.
    /// With `uuid`, it is the dropped table with that UUID, which takes this name.
    ///
    /// Without `table`, it brings back the database and the tables that went with it.
    pub fn undrop(
        &self,
        caller: &Caller,
        database: &OsStr,
        table: Option<&OsStr>,
        uuid: Option<Uuid>,
    ) -> Result<()> {
        let (database, table) = (database.as_bytes(), table.map(OsStrExt::as_bytes));
        let tables = self.lock().comeback(caller, database, table, uuid)?.tables;
        tables.iter().try_for_each(|(_, row)| refill_if_large(&self.engine, caller, row))?;
        self.engine.change(|state| {
            let comeback = state.comeback(caller, database, table, uuid)?;
            state.plan_undrop(caller, &Link::new(FileId::ROOT, database), &comeback)
        })
    }
}
