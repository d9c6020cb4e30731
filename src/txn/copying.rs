//! The steps that clone and restore are made of: each takes one thing from a view into a
//! transaction, under the lock for that one thing. No byte is copied.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::outdated::outdated_by;
use crate::branches::{Edit, Named};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::format::{Action, Body, Link, MAX_DEPTH, Record, Role, Subject};
use crate::ids::FileId;
use crate::index::{At, Child};
use crate::metadata::Limits;
use crate::namespace::CreateOptions;
use crate::namespace::Namespace;
use crate::node::{Branch, Caller, Node, Permission, Target};
use crate::view::allows_in;
use crate::view::{path_to, still_allows};

const PAGE: u32 = 32;

pub(super) struct Copier<'a> {
    pub engine: &'a Engine,
    pub caller: &'a Caller,
    pub source: At,
    pub branch: Branch,
    /// Whether the caller may leave things to their owners. Otherwise they become the caller's.
    pub keeps_owners: bool,
    /// Files with several names that have been copied: the copy of each, by the table it is in.
    copies: HashMap<(FileId, FileId), FileId>,
}

/// See [`Catalog::clone_tree`](crate::Catalog::clone_tree).
pub(crate) fn clone_tree(
    engine: &Engine,
    caller: &Caller,
    (source, source_name): (Node, &OsStr),
    (directory, name): (Node, &OsStr),
) -> Result<()> {
    let (mut copier, child, link) = {
        let state = engine.lock();
        let (at, parent) = directory_in_view(&state, source)?;
        let (tree, place) = (state.index().tree(at), state.place(directory)?);
        let found =
            tree.child(parent, source_name.as_bytes())?.filter(|(_, row)| !row.value.is_detached());
        let (id, row) = found.ok_or(Error::NotFound)?;
        let (from, to) = (
            tree.require(parent)?.value.role().map_or("", Role::child_noun),
            place.role.child_noun(),
        );
        if from != to {
            return Err(Error::LevelChange { from, to });
        }
        if at == place.branch.at() && place.lineage.contains(&id) {
            return Err(Error::Invalid("a directory cannot be cloned into itself"));
        }
        let link = state.free_link(&place, name.as_bytes())?;
        (
            Copier::new(engine, &state, caller, at, place.branch)?,
            Child { name: Vec::new(), id, row },
            link,
        )
    };
    copier.clone_item(&child, &link, 0)
}

/// The view and the id of a directory that no other caller's commit can change.
pub(super) fn directory_in_view(state: &Namespace, node: Node) -> Result<(At, FileId)> {
    match node.0 {
        Target::Directory { view, id } => Ok((state.point_of(view)?, id)),
        Target::Live { branch, id, .. } if !branch.is_live() => {
            state.require_present(branch).map(|()| (branch.at(), id))
        }
        _ => Err(Error::Invalid("expected a directory in a snapshot or a transaction")),
    }
}

impl<'a> Copier<'a> {
    pub fn new(
        engine: &'a Engine,
        state: &Namespace,
        caller: &'a Caller,
        source: At,
        branch: Branch,
    ) -> Result<Self> {
        if branch.is_live() {
            return Err(Error::Invalid("this can be done only within a transaction"));
        }
        Ok(Self {
            engine,
            caller,
            source,
            branch,
            keeps_owners: state.acts_for(caller, 0),
            copies: HashMap::new(),
        })
    }

    /// One for the same job that has copied nothing.
    pub fn another(&self) -> Self {
        Self { copies: HashMap::new(), ..*self }
    }

    pub fn step<T>(&self, work: impl FnOnce(&mut Namespace) -> Result<T>) -> Result<T> {
        self.engine.step(|state| state.require_writable(self.branch).and_then(|()| work(state)))
    }

    /// Stages one edit. The transaction may be one that a user is working in, with a cache.
    pub fn change<T>(
        &self,
        work: impl FnOnce(&mut Namespace, &mut Edit) -> Result<T>,
    ) -> Result<T> {
        let (result, outdated) = self.step(|state| {
            let mut edit =
                state.edit(self.branch, Action::Transaction, Subject::File(FileId::ROOT));
            let result = work(state, &mut edit)?;
            let changes = state.changes(&mut edit)?;
            let outdated = outdated_by(state, self.branch, &changes)?;
            if !changes.is_empty() {
                state.require_reserve()?;
                state.stage(self.branch, &changes, &[])?;
            }
            Ok((result, outdated))
        })?;
        outdated.forget(self.engine.env());
        Ok(result)
    }

    /// Visits what is in a directory, without the lock. The visitor may change the directory.
    pub fn each_child(
        &mut self,
        at: At,
        directory: FileId,
        mut visit: impl FnMut(&mut Self, Child) -> Result<()>,
    ) -> Result<()> {
        let mut after = Vec::new();
        loop {
            let page =
                self.step(|state| state.index().tree(at).children(directory, &after, PAGE))?;
            let Some(last) = page.last() else { return Ok(()) };
            after.clone_from(&last.name);
            page.into_iter().try_for_each(|child| visit(self, child))?;
        }
    }

    fn clone_item(&mut self, child: &Child, link: &Link, depth: usize) -> Result<()> {
        let record = &child.row.value;
        if !self.keeps_owners && matches!(record.body, Body::CharDevice(_) | Body::BlockDevice(_)) {
            return self.step(|state| self.deny(state, child.id));
        }
        self.step(|state| self.require_readable(state, child))?;
        if !record.is_directory() {
            return self.add_file(child, link);
        }
        check_depth(depth)?;
        let id = self.add_directory(link)?;
        self.each_child(self.source, child.id, |this, inner| {
            this.clone_item(&inner, &Link::new(id, &inner.name), depth + 1)
        })?;
        self.copy_attributes(child, id)
    }

    /// The caller must have been able to read it then, and must be now.
    pub fn require_readable(&self, state: &Namespace, child: &Child) -> Result<()> {
        let record = &child.row.value;
        let needs = match record.body {
            Body::Directory { .. } => Some(Permission::List),
            Body::File { .. } => Some(Permission::Read),
            _ => None,
        };
        let was_allowed = record.uid == self.caller.uid
            || needs.map_or(Ok(true), |it| {
                self.caller.may_use(record, it, || state.index().tree(self.source).xattrs(child.id))
            })?;
        if self.keeps_owners
            || (was_allowed && still_allows(state.index(), self.caller, child.id, needs)?)
        {
            return Ok(());
        }
        self.deny(state, child.id)
    }

    /// Names the file, if the caller could find that name out anyway.
    pub fn deny(&self, state: &Namespace, id: FileId) -> Result<()> {
        for tree in [state.tree(self.branch), state.index().tree(self.source)] {
            let Some(link) = tree.link(id)? else { continue };
            if allows_in(tree, self.caller, link.parent, Permission::List)?
                && still_allows(state.index(), self.caller, link.parent, Some(Permission::List))?
                && let Some(path) = path_to(tree, &link)?
            {
                return Err(Error::DeniedAt(OsStr::from_bytes(&path).into()));
            }
        }
        Err(Error::Denied)
    }

    fn owned(&self, record: &Record) -> Record {
        if self.keeps_owners || record.uid == self.caller.uid {
            return record.clone();
        }
        Record {
            uid: self.caller.uid,
            gid: self.caller.gid,
            permissions: record.permissions & !0o6000,
            ..record.clone()
        }
    }

    /// Makes an empty directory, table or database at a free name.
    pub fn add_directory(&self, link: &Link) -> Result<FileId> {
        self.change(|state, edit| {
            let place = state.locate(self.branch, link.parent)?;
            if !place.role.holds_parts() {
                return state.add_container(
                    edit,
                    self.caller,
                    &place,
                    link,
                    0o700,
                    &CreateOptions::default(),
                );
            }
            place.require_depth()?;
            let (id, body) =
                (state.new_id()?, Body::Directory { parent: place.id, role: Role::Plain });
            let record = place.new_record(self.caller, body, 0o700, edit.now);
            edit.bind(link, None, Some(Named::of(id, &record)));
            edit.create(id, record);
            Ok(id)
        })
    }

    /// Gives a free name a copy of something that is not a directory.
    pub fn add_file(&mut self, child: &Child, link: &Link) -> Result<()> {
        let copied = self.change(|state, edit| {
            // Read again: if the source is a transaction, its bytes may have gone meanwhile.
            let record = &state.index().tree(self.source).require(child.id)?.value;
            let table =
                if record.nlink > 1 { state.locate(self.branch, link.parent)?.table } else { None };
            let key = table.map(|(table, _)| (table, child.id));
            if let Some(&id) = key.and_then(|key| self.copies.get(&key)) {
                edit.bind(link, None, Some(Named::of(id, record)));
                return Ok(None);
            }
            let xattrs = state.index().tree(self.source).xattrs(child.id)?;
            Ok(key.zip(Some(state.add_copy(edit, link, None, self.owned(record), xattrs)?)))
        })?;
        self.copies.extend(copied);
        Ok(())
    }

    /// Makes `id` like `child` in everything but its names and, for a directory, what it holds.
    pub fn copy_attributes(&self, child: &Child, id: FileId) -> Result<()> {
        let source = self.owned(&child.row.value);
        self.change(|state, edit| {
            let row = state.tree(self.branch).require(id)?;
            let mut xattrs = state.index().tree(self.source).xattrs(child.id)?;
            let present = state.tree(self.branch).xattrs(id)?;
            // Getting files back must not lift a limit.
            for name in Limits::NAMES
                .map(str::as_bytes)
                .into_iter()
                .filter(|_| row.value.container().is_some())
            {
                xattrs.extend(present.get(name).map(|it| (name.to_vec(), it.clone())));
            }
            let mut wanted = Record {
                nlink: row.value.nlink,
                ctime: row.value.ctime,
                serial: row.value.serial,
                ..source.clone()
            };
            if wanted.has_data_of(&row.value) {
                wanted.body = row.value.body.clone();
                source.container().inspect(|container| wanted.set_presence(container.presence));
            }
            let has_new_xattrs = xattrs != present;
            if wanted != row.value || has_new_xattrs {
                self.require_owner(state, id, &row.value)?;
                self.require_readable(state, child)?;
                edit.update(id, row, |record| {
                    *record = Record { ctime: record.ctime, serial: record.serial, ..wanted }
                });
            }
            if has_new_xattrs {
                edit.set_xattrs(id, xattrs);
            }
            Ok(())
        })
    }

    /// The caller must own it, and be able to get to it.
    pub fn require_owner(&self, state: &Namespace, id: FileId, record: &Record) -> Result<()> {
        if self.keeps_owners
            || (record.uid == self.caller.uid
                && still_allows(state.index(), self.caller, id, None)?)
        {
            return Ok(());
        }
        self.deny(state, id)
    }
}

/// Renames can nest directories deeper than they can be made, and these steps recurse.
pub(super) fn check_depth(depth: usize) -> Result<()> {
    if depth <= MAX_DEPTH + 2 { Ok(()) } else { Err(Error::TooDeep { limit: MAX_DEPTH }) }
}
