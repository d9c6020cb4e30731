//! Makes a path in a transaction what it was in a snapshot, changing only what differs.
//!
//! A table or database that is still to be had is brought back itself, with its UUID: one that has
//! been dropped, or renamed within what is being restored. Any other is made anew, from the bytes
//! that the snapshot holds.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::copying::{Copier, check_depth};
use crate::branches::Named;
use crate::engine::{Engine, Snapshot};
use crate::error::{Error, Result};
use crate::format::{Link, Presence, Record, Row};
use crate::ids::FileId;
use crate::index::{At, Child, Tree};
use crate::namespace::Namespace;
use crate::namespace::ToDrop;
use crate::node::{Caller, Node, Permission, Target};
use crate::view::allows_in;
use crate::view::still_allows;

/// See [`Catalog::restore`](crate::Catalog::restore).
pub(crate) fn restore(
    engine: &Engine,
    caller: &Caller,
    root: Node,
    path: &Path,
    then: &Snapshot,
) -> Result<()> {
    let Target::Live { branch, id: FileId::ROOT, .. } = root.0 else {
        return Err(Error::Invalid("expected the root of a transaction"));
    };
    let at = At::Commit(then.commit());
    let copier = Copier::new(engine, &engine.lock(), caller, at, branch)?;
    let row = copier.step(|state| state.index().tree(at).require(FileId::ROOT))?;
    let mut restore = Restore { copier, scope: None };
    let (mut child, mut directory) =
        (Child { name: Vec::new(), id: FileId::ROOT, row }, FileId::ROOT);
    let mut names = path.iter().map(OsStrExt::as_bytes).peekable();
    let note = |id| engine.lock().transactions_mut().note_restored(branch, id);
    engine.lock().transactions_mut().note_restore(
        branch,
        path.as_os_str().as_bytes(),
        then.commit(),
    )?;
    if names.peek().is_none() {
        note(directory)?;
        return restore.directory(&child, directory, 0);
    }
    while let Some(name) = names.next() {
        restore.require_search(at, child.id)?;
        let found = restore.copier.step(|state| state.index().tree(at).child(child.id, name))?;
        let (id, row) = found
            .filter(|(_, row)| !row.value.is_detached())
            .ok_or(Error::AbsentThen(then.ts()))?;
        child = Child { name: name.to_vec(), id, row };
        if names.peek().is_none() {
            break;
        }
        directory = restore.lead_through(&child, directory)?;
    }
    restore.occupant(&Link::new(directory, &child.name))?.map_or(Ok(()), |it| note(it.id))?;
    restore.item(&child, directory, 0)
}

struct Restore<'a> {
    copier: Copier<'a>,
    /// The root or the database that is being restored whole: as it was, and as it is.
    scope: Option<(FileId, FileId)>,
}

impl Restore<'_> {
    fn require_search(&self, at: At, id: FileId) -> Result<()> {
        let is_allowed = |state: &mut Namespace| {
            allows_in(state.index().tree(at), self.copier.caller, id, Permission::Search)
        };
        if self.copier.keeps_owners || self.copier.step(is_allowed)? {
            Ok(())
        } else {
            Err(Error::Denied)
        }
    }

    fn record(&self, id: FileId) -> Result<Option<Row<Record>>> {
        self.copier.step(|state| state.tree(self.copier.branch).record(id))
    }

    fn occupant(&self, link: &Link) -> Result<Option<Child>> {
        let found = self
            .copier
            .step(|state| state.tree(self.copier.branch).child(link.parent, &link.name))?;
        Ok(found.map(|(id, row)| Child { name: link.name.clone(), id, row }))
    }

    /// Checks that the caller may add or remove `child` in `directory`.
    fn may_change(&self, directory: FileId, child: &Child) -> Result<()> {
        let copier = &self.copier;
        if copier.keeps_owners {
            return Ok(());
        }
        copier.step(|state| {
            copier.require_owner(state, child.id, &child.row.value)?;
            if allows_in(state.tree(copier.branch), copier.caller, directory, Permission::Change)?
                && still_allows(state.index(), copier.caller, directory, None)?
            {
                return Ok(());
            }
            copier.deny(state, directory)
        })
    }

    /// The directory that is now where `child` was, on the way to what is restored.
    fn lead_through(&self, child: &Child, directory: FileId) -> Result<FileId> {
        let link = Link::new(directory, &child.name);
        match self.occupant(&link)? {
            Some(there) if there.row.value.is_detached() => Err(Error::Detached),
            Some(there) if there.row.value.is_directory() => {
                self.require_search(self.copier.branch.at(), there.id).map(|()| there.id)
            }
            Some(_) => Err(Error::NotADirectory),
            None => {
                self.may_change(directory, child)?;
                let id = self.copier.add_directory(&link)?;
                self.copier.copy_attributes(child, id).map(|()| id)
            }
        }
    }

    fn directory(&mut self, then: &Child, id: FileId, depth: usize) -> Result<()> {
        check_depth(depth)?;
        if then.row.value.role().is_some_and(|role| !role.holds_parts()) {
            self.scope = self.scope.or(Some((then.id, id)));
        }
        let (source, own, scope) = (self.copier.source, self.copier.branch.at(), self.scope);
        // The visitors need all of `self`, so the pages are read through a second, idle copier.
        let mut pager = self.copier.another();
        pager.each_child(own, id, |pager, child| {
            let was_there = pager
                .step(|state| state.index().tree(source).entry(then.id, &child.name))?
                .is_some();
            if was_there { Ok(()) } else { self.remove(id, &child, depth) }
        })?;
        pager.each_child(source, then.id, |_, child| self.item(&child, id, depth + 1))?;
        self.scope = scope;
        self.copier.copy_attributes(then, id)
    }

    fn item(&mut self, then: &Child, directory: FileId, depth: usize) -> Result<()> {
        let (link, record) = (Link::new(directory, &then.name), &then.row.value);
        let there = self.occupant(&link)?;
        let kept = match &there {
            Some(there) if there.id == then.id => Some(there.id),
            Some(there) if record.is_directory() && there.row.value.is_directory() => {
                let is_spoken_for = record.container().is_some()
                    && (self.can_bring_back(then.id)? || self.is_wanted_elsewhere(there.id)?);
                (!is_spoken_for).then_some(there.id)
            }
            // A copy that an earlier restore has made.
            Some(there)
                if there.row.value.has_data_of(record) && there.row.value.nlink == record.nlink =>
            {
                Some(there.id)
            }
            _ => None,
        };
        let id = if let Some(id) = kept {
            id
        } else {
            there.map_or(Ok(()), |there| self.remove(directory, &there, depth))?;
            self.may_change(directory, then)?;
            if record.container().is_some() && self.can_bring_back(then.id)? {
                self.fetch(then.id, &link)?
            } else if record.is_directory() {
                self.copier.add_directory(&link)?
            } else if self.relink(then, &link)? {
                then.id
            } else {
                return self.copier.add_file(then, &link);
            }
        };
        if record.is_directory() {
            return self.directory(then, id, depth);
        }
        // Most files have not changed at all.
        if self.record(id)?.is_some_and(|now| now.value.serial == record.serial) {
            return Ok(());
        }
        self.copier.copy_attributes(then, id)
    }

    /// Gives a file that had several names this one back, if it still has another in the table.
    fn relink(&self, then: &Child, link: &Link) -> Result<bool> {
        let branch = self.copier.branch;
        let is_near = then.row.value.nlink > 1
            && self.copier.step(|state| {
                let table = state.locate(branch, link.parent)?.table;
                Ok(state.tables_of(branch, then.id)?.into_iter().any(|other| Some(other) == table))
            })?;
        if is_near {
            self.copier.change(|_, edit| {
                edit.bind(link, None, Some(Named::of(then.id, &then.row.value)));
                Ok(())
            })?;
        }
        Ok(is_near)
    }

    /// Whether a table or database is within `top`, in a view.
    fn is_within(tree: Tree, id: FileId, top: Option<FileId>) -> Result<bool> {
        Ok(tree
            .link(id)?
            .zip(top)
            .is_some_and(|(link, top)| top == FileId::ROOT || top == link.parent))
    }

    fn is_wanted_elsewhere(&self, id: FileId) -> Result<bool> {
        self.copier.step(|state| {
            Self::is_within(
                state.index().tree(self.copier.source),
                id,
                self.scope.map(|(then, _)| then),
            )
        })
    }

    fn can_bring_back(&self, id: FileId) -> Result<bool> {
        let branch = self.copier.branch;
        self.copier.step(|state| {
            let Some(container) =
                state.tree(branch).record(id)?.and_then(|row| row.value.container())
            else {
                return Ok(false);
            };
            if container.presence != Presence::Dropped {
                return Self::is_within(state.tree(branch), id, self.scope.map(|(_, now)| now));
            }
            let is_own_drop = state.transactions().get(branch)?.dropped.contains_key(&id);
            Ok(is_own_drop
                || state
                    .index()
                    .dropped(id)?
                    .is_some_and(|row| row.can_come_back() && row.ts <= branch.base))
        })
    }

    fn fetch(&self, id: FileId, link: &Link) -> Result<FileId> {
        self.copier.change(|state, edit| {
            let tree = state.tree(self.copier.branch);
            let row = tree.require(id)?;
            self.copier.require_owner(state, id, &row.value)?;
            let named = Some(Named::of(id, &row.value));
            match tree.link(id)? {
                Some(old) => edit.bind(&old, named, None),
                None => edit.set_dropped(id, None),
            }
            edit.bind(link, None, named);
            edit.update(id, row, |record| {
                record.set_parent(link.parent);
                record.set_presence(Presence::Attached);
            });
            Ok(id)
        })
    }

    /// Takes something out. A table or database is dropped, and so can come back.
    fn remove(&self, directory: FileId, child: &Child, depth: usize) -> Result<()> {
        check_depth(depth)?;
        self.may_change(directory, child)?;
        let (link, record) = (Link::new(directory, &child.name), &child.row.value);
        if record.is_directory() && record.container().is_none() {
            self.copier.another().each_child(self.copier.branch.at(), child.id, |_, inner| {
                self.remove(child.id, &inner, depth + 1)
            })?;
        }
        self.copier.change(|state, edit| {
            let row = state.tree(edit.branch).require(child.id)?;
            edit.bind(&link, Some(Named::of(child.id, record)), None);
            if record.container().is_some() {
                state.add_drop(
                    edit,
                    self.copier.caller,
                    ToDrop { link: link.clone(), id: child.id, row },
                    None,
                    false,
                )?;
            } else if record.is_directory() {
                state.require_empty(edit.branch, child.id)?;
                edit.delete(child.id, &row);
            }
            Ok(())
        })
    }
}
