//! UNDROP: brings a table back with its UUID, as it was before anyone began to empty it.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ffi::OsStr;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;

use uuid::Uuid;

use super::{Caller, Catalog, Edit, Named, State};
use crate::error::{Error, Result};
use crate::index::{At, DroppedRow};
use crate::model::{Action, Id, Link, Presence, Record, Subject, Ts};
use crate::tree::{Node, check_object_name};
use crate::txn::Branch;

impl Catalog {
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
        let mut state = self.lock();
        let mut dropped = state.index.all_dropped()?;
        dropped.retain(|row| state.shows_dropped(caller, row));
        let request = Request { caller, database: database.as_bytes(), uuid, dropped: &dropped };
        match table {
            Some(table) => state.undrop_table(&request, table.as_bytes()),
            None => state.undrop_database(&request),
        }
    }
}

struct Request<'a> {
    caller: &'a Caller,
    database: &'a [u8],
    uuid: Option<Uuid>,
    /// What the caller may bring back, oldest first.
    dropped: &'a [DroppedRow],
}

impl Request<'_> {
    fn newest(&self, is_table: bool, matches: impl Fn(&DroppedRow) -> bool) -> Result<&DroppedRow> {
        (self.dropped.iter())
            .filter(|row| row.dropped.table_name.is_some() == is_table)
            .rfind(|row| self.uuid.map_or_else(|| matches(row), |uuid| uuid == row.dropped.uuid))
            .ok_or(Error::NotDropped)
    }
}

impl State {
    fn undrop_table(&mut self, request: &Request, name: &[u8]) -> Result<()> {
        check_object_name(name)?;
        let root = self.place(Node::ROOT)?;
        let slot = self.slot(&root, request.database)?;
        let existing = slot.committed.as_ref().map(|(id, _)| *id);
        let table = request.newest(true, |row| {
            row.dropped.table_name.as_deref() == Some(name)
                && (row.dropped.database_name == request.database
                    || Some(row.dropped.database) == existing)
        })?;
        let mut edit = self.edit(Branch::LIVE, Action::Undrop, Subject::File(table.id));
        let database = if let Some(id) = existing {
            self.free_link(&self.place(Node::directory(Branch::LIVE, id))?, name)?;
            id
        } else if let Some(row) =
            request.dropped.iter().find(|row| row.id == table.dropped.database)
        {
            self.add_undrop(&mut edit, row, &slot.link, None)?;
            row.id
        } else {
            self.add_object(&mut edit, request.caller, &root, &slot.link, 0o755, None)?
        };
        self.add_undrop(&mut edit, table, &Link::new(database, name), None)?;
        self.commit(request.caller.author(), edit)
    }

    fn undrop_database(&mut self, request: &Request) -> Result<()> {
        let database =
            request.newest(false, |row| row.dropped.database_name == request.database)?;
        let link = self.free_link(&self.place(Node::ROOT)?, request.database)?;
        let mut edit = self.edit(Branch::LIVE, Action::Undrop, Subject::Name(link.clone()));
        self.add_undrop(&mut edit, database, &link, None)?;
        let first = database.dropped.before_removal.map_or(database.ts, Ts::next);
        // Of two tables that had one name, the later stays in the map.
        let tables: HashMap<_, _> = (request.dropped.iter())
            .filter(|row| row.dropped.database == database.id && row.ts >= first)
            .filter_map(|row| Some((row.dropped.table_name.as_deref()?, row)))
            .collect();
        for (name, table) in tables {
            self.add_undrop(&mut edit, table, &Link::new(database.id, name), None)?;
        }
        self.commit(request.caller.author(), edit)
    }

    /// Adds the return of one table or database to `edit`, at `link` in place of `replaced`.
    pub fn add_undrop(
        &mut self,
        edit: &mut Edit,
        dropped: &DroppedRow,
        link: &Link,
        replaced: Option<Named>,
    ) -> Result<()> {
        let id = dropped.id;
        let mut row = self.tree(edit.branch).require(id)?;
        if !edit.branch.is_live() && dropped.ts > edit.branch.base {
            return Err(Error::NotDropped);
        }
        if let Some(ts) = dropped.dropped.before_removal.filter(|_| link.parent != Id::ROOT) {
            let before = self.index.tree(At::Commit(ts)).require(id)?.value;
            (row.value.nlink, row.value.mtime) = (before.nlink, before.mtime);
            self.add_contents(edit, id, ts)?;
        }
        edit.bind(link, replaced, Some(Named::of(id, &row.value)));
        edit.set_dropped(id, None);
        edit.update(id, row, |record| {
            record.set_presence(Presence::Attached);
            record.set_parent(link.parent);
        });
        Ok(())
    }

    /// Adds to `edit` all that the now empty `table` held at `ts`.
    fn add_contents(&mut self, edit: &mut Edit, table: Id, ts: Ts) -> Result<()> {
        let mut found = Vec::new();
        self.index.tree(At::Commit(ts)).walk(table, |parent, _, child| {
            found.push((Link::new(parent, &child.name), child.id, child.row.value.clone()));
            Ok(ControlFlow::Continue(()))
        })?;
        // For each file: the id that it comes back under, its record, and its names so far.
        let mut files: HashMap<Id, (Id, Record, u32)> = HashMap::new();
        for (mut link, old, mut record) in found {
            link.parent = files.get(&link.parent).map_or(table, |(id, ..)| *id);
            let (id, _, names) = match files.entry(old) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => {
                    // A file that lives on elsewhere comes back as a copy.
                    let id = if self.tree(edit.branch).record(old)?.is_some() {
                        self.new_id()?
                    } else {
                        old
                    };
                    record.set_parent(link.parent);
                    new.insert((id, record, 0))
                }
            };
            *names += 1;
            edit.restore_name(link, *id);
        }
        for (old, (id, record, names)) in files {
            let nlink = if record.is_directory() { record.nlink } else { names };
            // An unchanged record keeps its serial, so that backups go on skipping the file.
            if id == old && nlink == record.nlink {
                edit.restore(id, None, record);
            } else {
                let record = if id == old { record } else { record.copied_as(id) };
                edit.create(id, Record { nlink, ..record });
            }
            let xattrs = self.index.tree(At::Commit(ts)).xattrs(old)?;
            if !xattrs.is_empty() {
                edit.set_xattrs(id, xattrs);
            }
        }
        Ok(())
    }
}
