//! CREATE, DETACH and ATTACH. Renames are in `rename`, and ALTER in `xattrs`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use uuid::Uuid;

use super::Namespace;
use super::plan::Plan;
use super::xattrs::check_xattrs;
use crate::branches::{Edit, Named};
use crate::error::{Error, Result};
use crate::format::{Action, Body, Container, Link, Presence, Record, Role, Subject, Xattrs};
use crate::ids::FileId;
use crate::metadata::sql;
use crate::node::{Caller, Entry, Node};
use crate::runtime;
use crate::view::Place;

/// What CREATE can be given besides a name.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CreateOptions {
    /// The UUID to use instead of a new one. It must not be in use.
    pub uuid: Option<Uuid>,
    /// The table's schema: any text.
    pub schema: Option<String>,
}

impl Namespace {
    pub(super) fn plan_container<'a>(
        &self,
        caller: &'a Caller,
        place: Place,
        name: &[u8],
        permissions: u16,
        options: &CreateOptions,
    ) -> Result<Plan<'a, Entry>> {
        let link = self.free_link(&place, name)?;
        let mut edit = self.edit(place.branch, Action::Create, Subject::Name(link.clone()));
        if options.schema.is_some() && place.role == Role::Root {
            return Err(Error::Definition("only a table has a schema"));
        }
        let id = self.add_container(&mut edit, caller, &place, &link, permissions, options)?;
        Ok(Plan::commit(caller, edit).then(move |state| state.finish_creating(caller, &place, id)))
    }

    /// Adds a new database or table to `edit`.
    pub fn add_container(
        &self,
        edit: &mut Edit,
        caller: &Caller,
        place: &Place,
        link: &Link,
        permissions: u16,
        options: &CreateOptions,
    ) -> Result<FileId> {
        let xattrs = Xattrs::from_iter(
            options.schema.clone().map(|it| (sql::SCHEMA.into(), it.into_bytes())),
        );
        check_xattrs(&xattrs)?;
        let uuid = options.uuid.unwrap_or_else(runtime::new_uuid);
        // The nil UUID's directory holds the blobs that belong to no table.
        let directory = self.env().store.root().join(crate::store::directory_of(uuid));
        if uuid.is_nil() || self.index().container(uuid)?.is_some() || directory.exists() {
            return Err(Error::UuidInUse(uuid));
        }
        let container = Container { uuid, presence: Presence::Attached };
        let role = if place.role == Role::Root {
            Role::Database(container)
        } else {
            Role::Table(container)
        };
        let body = Body::Directory { parent: place.id, role };
        let record: Record = place.new_record(caller, body, permissions, edit.now);
        let id = self.new_id()?;
        self.add_new(edit, (caller, place, link), (id, record), xattrs).map(|()| id)
    }

    pub fn plan_create<'a>(
        &self,
        caller: &'a Caller,
        directory: Node,
        name: &OsStr,
        permissions: u16,
        options: &CreateOptions,
    ) -> Result<Plan<'a, Entry>> {
        let place = self.place(directory)?;
        if place.role.holds_parts() {
            return Err(Error::Invalid("only a database or a table can be created this way"));
        }
        self.plan_container(caller, place, name.as_bytes(), permissions, options)
    }

    pub fn plan_detach(
        &self,
        caller: &Caller,
        database: Node,
        name: &OsStr,
    ) -> Result<Plan<'static, ()>> {
        let slot = self.slot(&self.place(database)?, name.as_bytes())?;
        let (id, row) = slot.committed.ok_or(Error::NotFound)?;
        match row.value.role() {
            _ if row.value.is_detached() => return Err(Error::Detached),
            Some(Role::Table(_)) => {}
            _ => return Err(Error::Invalid("only a table can be detached")),
        }
        let mut edit = self.edit(slot.branch, Action::Detach, Subject::Name(slot.link));
        edit.update(id, row, |record| record.set_presence(Presence::Detached));
        Ok(Plan::commit(caller, edit))
    }

    pub fn plan_attach(
        &self,
        caller: &Caller,
        database: Node,
        name: &OsStr,
        uuid: Option<Uuid>,
    ) -> Result<Plan<'static, ()>> {
        let place = self.place(database)?;
        if !matches!(place.role, Role::Database(_)) {
            return Err(Error::Invalid("only a table can be attached"));
        }
        let slot = self.slot(&place, name.as_bytes())?;
        let occupant = slot.committed.as_ref().map(|(id, _)| *id);
        let id = uuid.map_or(Ok(occupant), |uuid| self.index().container(uuid))?;
        let id = id.ok_or(Error::NotDetached)?;
        let Some(row) = self.tree(place.branch).record(id)?.filter(|row| row.value.is_detached())
        else {
            return Err(uuid.map_or(Error::NotDetached, Error::UuidInUse));
        };
        if let Some(holders) = self.describe_handles_in(id)? {
            return Err(Error::HandlesOpen(holders));
        }
        let mut edit = self.edit(place.branch, Action::Attach, Subject::Name(slot.link.clone()));
        if occupant != Some(id) {
            slot.require_free()?;
            if !self.acts_for(caller, row.value.uid) {
                return Err(Error::NotPermitted("only its owner can attach it under another name"));
            }
            let named = Some(Named::of(id, &row.value));
            let old = self.tree(place.branch).link(id)?.ok_or(Error::NotDetached)?;
            self.note_outdated(Node::directory(place.branch, old.parent));
            edit.bind(&old, named, None);
            edit.bind(&slot.link, None, named);
        }
        edit.update(id, row, |record| {
            record.set_presence(Presence::Attached);
            record.set_parent(place.id);
        });
        Ok(Plan::commit(caller, edit))
    }
}
