//! UNDROP: brings a table back with its UUID, as it was before anyone began to empty it.

use std::collections::HashMap;

use uuid::Uuid;

use super::CreateOptions;
use super::Namespace;
use super::plan::Plan;
use crate::branches::{Edit, Named};
use crate::error::{Error, Result};
use crate::format::{Action, Link, Presence, Subject, Ts, check_container_name};
use crate::ids::FileId;
use crate::index::{At, DroppedRow};
use crate::node::{Branch, Caller, Node};

/// What comes back.
pub(crate) struct Comeback {
    /// The database, if it is there.
    existing: Option<FileId>,
    /// Otherwise, the one to bring back. With neither, a new one is made.
    database: Option<DroppedRow>,
    pub tables: Vec<(Vec<u8>, DroppedRow)>,
    /// Whether the tables come back because their database does.
    is_whole: bool,
}

struct Request<'a> {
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

impl Namespace {
    /// What an UNDROP of a table, or else of a database, would bring back.
    pub fn comeback(
        &self,
        caller: &Caller,
        database: &[u8],
        table: Option<&[u8]>,
        uuid: Option<Uuid>,
    ) -> Result<Comeback> {
        let mut dropped = self.index().all_dropped()?;
        dropped.retain(|row| self.shows_dropped(caller, row));
        let request = Request { database, uuid, dropped: &dropped };
        table.map_or_else(
            || self.database_comeback(&request),
            |name| self.table_comeback(&request, name),
        )
    }

    fn table_comeback(&self, request: &Request, name: &[u8]) -> Result<Comeback> {
        check_container_name(name)?;
        let existing =
            self.slot(&self.place(Node::ROOT)?, request.database)?.named().map(|named| named.id);
        let table = request.newest(true, |row| {
            row.dropped.table_name.as_deref() == Some(name)
                && (row.dropped.database_name == request.database
                    || Some(row.dropped.database) == existing)
        })?;
        if let Some(id) = existing {
            self.free_link(&self.place(Node::directory(Branch::LIVE, id))?, name)?;
        }
        let database = request.dropped.iter().find(|row| row.id == table.dropped.database).cloned();
        Ok(Comeback {
            existing,
            database,
            tables: vec![(name.to_vec(), table.clone())],
            is_whole: false,
        })
    }

    fn database_comeback(&self, request: &Request) -> Result<Comeback> {
        let database =
            request.newest(false, |row| row.dropped.database_name == request.database)?;
        self.free_link(&self.place(Node::ROOT)?, request.database)?;
        let first = database.dropped.before_removal.map_or(database.ts, Ts::next);
        // Of two tables that had one name, the later stays in the map.
        let tables: HashMap<_, _> = (request.dropped.iter())
            .filter(|row| row.dropped.database == database.id && row.ts >= first)
            .filter_map(|row| Some((row.dropped.table_name.clone()?, row.clone())))
            .collect();
        Ok(Comeback {
            existing: None,
            database: Some(database.clone()),
            tables: tables.into_iter().collect(),
            is_whole: true,
        })
    }

    pub fn plan_undrop(
        &self,
        caller: &Caller,
        link: &Link,
        comeback: &Comeback,
    ) -> Result<Plan<'static, ()>> {
        let subject = match comeback.tables.as_slice() {
            [(_, table)] if !comeback.is_whole => Subject::File(table.id),
            _ => Subject::Name(link.clone()),
        };
        let mut edit = self.edit(Branch::LIVE, Action::Undrop, subject);
        let database = match (comeback.existing, &comeback.database) {
            (Some(id), _) => id,
            (None, Some(row)) => self.add_undrop(&mut edit, row, link, None).map(|()| row.id)?,
            (None, None) => self.add_container(
                &mut edit,
                caller,
                &self.place(Node::ROOT)?,
                link,
                0o755,
                &CreateOptions::default(),
            )?,
        };
        for (name, table) in &comeback.tables {
            self.add_undrop(&mut edit, table, &Link::new(database, name), None)?;
            if comeback.is_whole && table.dropped.was_detached {
                edit.amend(table.id, |record| record.set_presence(Presence::Detached));
            }
        }
        Ok(Plan::commit(caller, edit))
    }

    /// Adds the return of one table or database to `edit`, at `link` in place of `replaced`.
    pub fn add_undrop(
        &self,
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
        if let Some(ts) = dropped.dropped.before_removal.filter(|_| link.parent != FileId::ROOT) {
            let before = self.index().tree(At::Commit(ts)).require(id)?.value;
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
}
