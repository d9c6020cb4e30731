//! DROP and purge.
//!
//! A drop takes away one name and touches nothing under it, so its cost does not depend on the
//! table. The rows under it stay live until they are reclaimed.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use uuid::Uuid;

use super::Namespace;
use super::plan::Plan;
use crate::branches::{Edit, Named};
use crate::error::{Error, Result};
use crate::format::{Action, Decision, Dropped, Link, Presence, Record, Role, Row, Subject, Ts};
use crate::ids::FileId;
use crate::index::{At, DroppedRow};
use crate::ledger::AuditEntry;
use crate::metadata::Limits;
use crate::metadata::names::dropped_name;
use crate::node::{Branch, Caller, Node};
use crate::view::Place;
use crate::view::path_of;

/// How [`Catalog::drop`] drops.
///
/// [`Catalog::drop`]: crate::Catalog::drop
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct DropOptions {
    /// Go past [`Options::max_drop_bytes`](crate::Options::max_drop_bytes).
    pub force: bool,
    /// Purge at once, so that it cannot come back.
    pub purge: bool,
}

const NOT_THE_OWNER: Error = Error::NotPermitted("only its owner can purge it");

/// A table or database that is about to be dropped.
pub(crate) struct ToDrop {
    pub link: Link,
    pub id: FileId,
    pub row: Row<Record>,
}

/// How a drop was asked for.
#[derive(Clone, Copy)]
pub(crate) enum How {
    Command(DropOptions),
    /// It is a drop unless the caller seems to be pruning.
    Rmdir,
}

pub(crate) enum Dropping {
    /// The directory that has gone, and all that was dropped with it.
    Done(Node, Vec<(FileId, Uuid)>),
    /// It has to be held against the limit first, also as it was before its caller `emptied` it.
    Unmeasured { at: At, id: FileId, emptied: Option<Ts>, limit: u64 },
}

impl Namespace {
    /// `measured` is what has been found to be within the limit, and whether what was removed from it
    /// is not.
    pub fn plan_drop<'a>(
        &self,
        caller: &'a Caller,
        (directory, name): (Node, &OsStr),
        how: How,
        measured: Option<(FileId, bool)>,
    ) -> Result<Plan<'a, Dropping>> {
        let place = self.place(directory)?;
        let to_drop = self.to_drop(&place, name.as_bytes())?;
        let (branch, id) = (place.branch, to_drop.id);
        self.require_unprotected(branch, &to_drop.link, id)?;
        let is_stray = matches!(how, How::Rmdir)
            && branch.is_live()
            && self.require_empty(branch, id).is_err();
        let options = match how {
            How::Command(options) => options,
            How::Rmdir => {
                self.require_meant_as_drop(caller, branch, id).map(|()| DropOptions::default())?
            }
        };
        if options.purge && !self.acts_for(caller, to_drop.row.value.uid) {
            return Err(NOT_THE_OWNER);
        }
        if options.purge && !branch.is_live() {
            return Err(Error::NotPermitted("a purge cannot be part of a transaction"));
        }
        let before = self.before_removal(caller, branch, id)?;
        let limit = self.env().options.max_drop_bytes.filter(|_| !options.force);
        if let Some(limit) = limit.filter(|_| measured.is_none_or(|(done, _)| done != id)) {
            let emptied = before.filter(|_| place.role != Role::Root);
            return Ok(Plan::done(Dropping::Unmeasured { at: branch.at(), id, emptied, limit }));
        }
        let (held, head) = (measured.is_some_and(|(_, held)| held), self.head().ts);
        let mut edit = self.edit(branch, Action::Drop, Subject::Name(to_drop.link.clone()));
        edit.bind(&to_drop.link, Some(Named::of(id, &to_drop.row.value)), None);
        let dropped = self.add_drop(&mut edit, caller, to_drop, before, held)?;
        Ok(Plan::commit(caller, edit).then(move |state| {
            state.removals.dropped(caller.process, id);
            if is_stray {
                // If this fails, only the warning in `status` is lost.
                let ts = state.head().ts;
                let _ = state.write_unhurried(|index| index.note_stray_drop(id, ts));
            }
            state.note_removal(caller, &place, Some(head));
            Ok(Dropping::Done(Node::directory(branch, id), dropped))
        }))
    }

    /// A database's setting covers its tables.
    fn require_unprotected(&self, branch: Branch, link: &Link, id: FileId) -> Result<()> {
        let tree = self.tree(branch);
        for id in [id, link.parent] {
            if Limits::of(&tree.xattrs(id)?).is_protected {
                return Err(Error::Protected(
                    OsStr::from_bytes(&path_of(tree, id)?.unwrap_or_default()).into(),
                ));
            }
        }
        Ok(())
    }

    /// Refuses an `rmdir` that can only have been meant for an empty directory.
    fn require_meant_as_drop(&self, caller: &Caller, branch: Branch, id: FileId) -> Result<()> {
        match self.require_empty(branch, id) {
            Err(Error::NotEmpty | Error::HoldsDraft) => {}
            other => return other,
        }
        if self.env().options.strict_rmdir {
            Err(Error::StrictRmdir)
        } else if caller.spares_tables {
            Err(Error::OnlyIfEmpty(caller.author().to_string()))
        } else if self.removals.is_pruning(caller.process, id, self.now()) {
            Err(Error::Pruning)
        } else {
            Ok(())
        }
    }

    fn to_drop(&self, place: &Place, name: &[u8]) -> Result<ToDrop> {
        if place.role.holds_parts() {
            return Err(Error::Invalid("only a database or a table can be dropped"));
        }
        let slot = self.slot(place, name)?;
        match slot.committed {
            Some((_, row)) if row.value.is_detached() => Err(Error::Detached),
            Some((id, row)) => Ok(ToDrop { link: slot.link, id, row }),
            None => Err(Error::NotFound),
        }
    }

    /// If the caller has just emptied `id`, the last commit before it began.
    fn before_removal(&self, caller: &Caller, branch: Branch, id: FileId) -> Result<Option<Ts>> {
        if !branch.is_live() {
            let was_full = !self.index().tree(At::Commit(branch.base)).is_empty(id)?;
            return Ok((was_full && self.require_empty(branch, id).is_ok()).then_some(branch.base));
        }
        let Some(ts) = self.removals.before_run(caller.process, id, self.now()) else {
            return Ok(None);
        };
        let undoable = self.require_empty(branch, id).is_ok() && self.index().commit(ts)?.is_some();
        Ok(undoable.then_some(ts))
    }

    /// Adds the drop of a table, or of a database and its tables, to `edit`. The caller takes
    /// away the name. Returns all that is dropped.
    pub fn add_drop(
        &self,
        edit: &mut Edit,
        caller: &Caller,
        to_drop: ToDrop,
        before_removal: Option<Ts>,
        held: bool,
    ) -> Result<Vec<(FileId, Uuid)>> {
        let ToDrop { link, id, row } = to_drop;
        let uuid = row.value.container().ok_or(Error::NotFound)?.uuid;
        // Leave to remove a name is not leave to delete what is under it.
        if !self.acts_for(caller, row.value.uid) && self.require_empty(edit.branch, id).is_err() {
            return Err(Error::NotPermitted(
                "only its owner can drop a table or database that is not empty, and each table in it",
            ));
        }
        self.require_unprotected(edit.branch, &link, id)?;
        let mut all = vec![(id, uuid)];
        let (database, database_name, table_name) = if link.parent == FileId::ROOT {
            self.tree(edit.branch).each_child(id, |table| {
                let link = Link { parent: id, name: table.name };
                edit.bind(&link, Some(Named::of(table.id, &table.row.value)), None);
                let table = ToDrop { link, id: table.id, row: table.row };
                all.extend(self.add_drop(edit, caller, table, None, false)?);
                Ok(())
            })?;
            (id, link.name, None)
        } else {
            let database = self.tree(edit.branch).link(link.parent)?.ok_or(Error::Gone)?;
            (link.parent, database.name, Some(link.name))
        };
        let (owner_uid, dropper_uid) = (row.value.uid, caller.uid);
        let dropped = Dropped {
            uuid,
            database,
            database_name,
            table_name,
            owner_uid,
            dropper_uid,
            before_removal,
            held,
            was_detached: row.value.is_detached(),
        };
        edit.set_dropped(id, Some(dropped));
        edit.update(id, row, |record| record.set_presence(Presence::Dropped));
        Ok(all)
    }

    /// Whether it can still come back, and `caller` is one who may see that.
    pub fn shows_dropped(&self, caller: &Caller, row: &DroppedRow) -> bool {
        row.can_come_back() && self.may_see_dropped(caller, row)
    }

    pub fn may_see_dropped(&self, caller: &Caller, row: &DroppedRow) -> bool {
        self.acts_for(caller, row.dropped.owner_uid) || caller.uid == row.dropped.dropper_uid
    }

    /// The table that has this name in `.dropped`.
    pub fn dropped_named(&self, caller: &Caller, name: &[u8]) -> Result<DroppedRow> {
        let uuid = name.rsplit(|&byte| byte == b'.').next().unwrap_or_default();
        let uuid = Uuid::try_parse_ascii(uuid).map_err(|_| Error::NotFound)?;
        let id = self.index().container(uuid)?.ok_or(Error::NotFound)?;
        (self.index().dropped(id)?)
            .filter(|row| row.dropped.table_name.is_some() && dropped_name(&row.dropped) == name)
            .filter(|row| self.shows_dropped(caller, row))
            .ok_or(Error::NotFound)
    }

    /// Ends the delay. The reclaimer expires the history that shows it, and then deletes it.
    ///
    /// That history is every user's, so the purge of an ordinary one leaves it to run out.
    pub fn plan_purge(
        &self,
        caller: &Caller,
        row: &DroppedRow,
        force: bool,
    ) -> Result<Plan<'static, ()>> {
        if !self.acts_for(caller, row.dropped.owner_uid) {
            return Err(NOT_THE_OWNER);
        }
        if row.dropped.held && !force {
            return Err(Error::NotPermitted(
                "it was larger than --max-drop-bytes; use `atomicfs drop --force`",
            ));
        }
        let entry = AuditEntry::of_purge(self.now(), caller.author(), row);
        Ok(Plan::of(Decision::Purge(row.id, self.acts_for(caller, 0))).then(move |state| {
            state.audit(&entry);
            Ok(())
        }))
    }
}
