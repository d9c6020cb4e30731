//! New names: directories, symbolic links, special files and hard links.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::Namespace;
use super::ddl::CreateOptions;
use super::lookup::Version;
use super::plan::{NameClaim, Plan};
use crate::branches::Named;
use crate::error::{Error, Result};
use crate::format::{Action, Body, Content, Link, Role, Subject};
use crate::ids::{FileId, VersionId};
use crate::node::{Caller, Entry, Kind, Node, Target};
use crate::parts::{Draft, Handle, Services};
use crate::view::Place;

impl Namespace {
    /// Whether a file has a committed name in the table that `place` is in.
    fn has_name_in(&self, file: FileId, place: &Place) -> Result<bool> {
        let Some(first) = self.tree(place.branch).link(file)? else { return Ok(false) };
        Ok(self.locate(place.branch, first.parent).is_ok_and(|it| it.table == place.table)
            || self
                .tables_of(place.branch, file)?
                .into_iter()
                .any(|table| Some(table) == place.table))
    }

    fn plan_in_table<'a>(
        &self,
        caller: &'a Caller,
        place: Place,
        name: &[u8],
        mut body: Body,
        permissions: u16,
    ) -> Result<Plan<'a, Entry>> {
        place.home()?;
        let link = self.free_link(&place, name)?;
        if !matches!(body, Body::Directory { .. }) {
            self.admit_part(&place, name)?;
        }
        let id: FileId = self.new_id()?;
        if let Body::File { version, .. } = &mut body {
            *version = id.first_version();
        }
        let mut edit = self.edit(place.branch, Action::Create, Subject::Name(link.clone()));
        let record = place.new_record(caller, body, permissions, edit.now);
        self.add_new(&mut edit, (caller, &place, &link), (id, record), [].into())?;
        Ok(Plan::commit(caller, edit).then(move |state| state.finish_creating(caller, &place, id)))
    }

    pub(super) fn finish_creating(
        &mut self,
        caller: &Caller,
        place: &Place,
        id: FileId,
    ) -> Result<Entry> {
        self.note_addition(caller, place);
        self.live_entry(caller, place.branch, id, &self.tree(place.branch).require(id)?)
    }

    pub fn plan_create_directory<'a>(
        &self,
        caller: &'a Caller,
        directory: Node,
        name: &OsStr,
        permissions: u16,
    ) -> Result<Plan<'a, Entry>> {
        let name = name.as_bytes();

        let place = self.place(directory)?;
        if !place.role.holds_parts() {
            return self.plan_container(
                caller,
                place,
                name,
                permissions,
                &CreateOptions::default(),
            );
        }
        place.require_depth()?;
        let body = Body::Directory { parent: place.id, role: Role::Plain };
        self.plan_in_table(caller, place, name, body, permissions)
    }

    pub fn plan_create_node<'a>(
        &self,
        caller: &'a Caller,
        directory: Node,
        name: &OsStr,
        (kind, rdev): (Kind, u32),
        permissions: u16,
    ) -> Result<Plan<'a, Entry>> {
        let body = match kind {
            Kind::File => Body::File { version: VersionId::NONE, content: Content::default() },
            Kind::Fifo => Body::Fifo,
            Kind::Socket => Body::Socket,
            Kind::CharDevice => Body::CharDevice(rdev),
            Kind::BlockDevice => Body::BlockDevice(rdev),
            Kind::Directory | Kind::Symlink => {
                return Err(Error::Invalid("mknod cannot make that"));
            }
        };
        let place = self.place(directory)?;
        self.plan_in_table(caller, place, name.as_bytes(), body, permissions)
    }

    pub fn plan_create_symlink<'a>(
        &self,
        caller: &'a Caller,
        directory: Node,
        name: &OsStr,
        target: &OsStr,
    ) -> Result<Plan<'a, Entry>> {
        let place = self.place(directory)?;
        let body = Body::Symlink(target.as_bytes().to_vec());
        self.plan_in_table(caller, place, name.as_bytes(), body, 0o777)
    }

    pub fn plan_link<'a>(
        &self,
        caller: &'a Caller,
        node: Node,
        directory: Node,
        name: &OsStr,
    ) -> Result<Plan<'a, Entry>> {
        let place = self.place(directory)?;
        place.home()?;
        let link = self.free_link(&place, name.as_bytes())?;
        self.admit_part(&place, &link.name)?;
        let mut edit = self.edit(place.branch, Action::Link, Subject::Name(link.clone()));
        let mut source = None;
        if let Target::Live { branch, id, .. } = node.0
            && branch == place.branch
        {
            let in_this_table = self.has_name_in(id, &place)?;
            match self.version(node)? {
                Version::Draft(draft)
                    if !in_this_table && draft.is_live && self.closes().is_shared() =>
                {
                    return Err(Error::NotPermitted(
                        "in a cluster, a live file cannot be linked into another table while it is being written",
                    ));
                }
                Version::Draft(draft) if !in_this_table => {
                    self.admit_draft_name(&draft, place.id)?;
                    return Ok(Plan::of(NameClaim(Arc::clone(&draft), link.clone())).then(
                        move |state| {
                            state.name_draft(&draft, link.clone());
                            if !draft.is_live {
                                return state.draft_entry(&draft);
                            }
                            let captured = state.capture(caller.author(), &draft);
                            captured.inspect_err(|_| state.unname_draft(&draft, &link))?;
                            state.lookup_live(caller, branch, link.parent, &link.name)
                        },
                    ));
                }
                Version::Superseded(record) if record.nlink == 0 => {
                    return Err(Error::NotFound);
                }
                _ => source = in_this_table.then_some(id),
            }
        }
        if source.is_none() && matches!(self.version(node), Ok(Version::Draft(_))) {
            return Err(Error::NotPermitted(
                "a draft cannot be linked into or out of a transaction",
            ));
        }
        let record = self.record(node)?;
        if record.is_directory()
            || matches!(node.0, Target::Latest | Target::Rounded(_) | Target::CommitFile(_))
        {
            return Err(Error::NotPermitted("a directory cannot have two names"));
        }
        if let Some(id) = source {
            edit.bind(&link, None, Some(Named::of(id, &record)));
        } else {
            let xattrs = self.xattrs(node)?;
            self.add_copy(&mut edit, &link, None, record, xattrs)?;
        }
        Ok(Plan::commit(caller, edit).then(move |state| {
            state.note_addition(caller, &place);
            state.lookup_live(caller, place.branch, place.id, &link.name)
        }))
    }

    /// Begins a new file. The handle must not be dropped under the lock.
    pub fn create_file(
        &mut self,
        engine: Arc<dyn Services>,
        caller: &Caller,
        (directory, name): (Node, Option<&OsStr>),
        permissions: u16,
    ) -> Result<(Result<Entry>, Handle)> {
        let place = self.place(directory)?;
        place.home()?;
        let slot = name.map(|name| self.slot(&place, name.as_bytes())).transpose()?;
        let link = slot.map(|slot| slot.require_free().map(|()| slot.link)).transpose()?;
        link.iter().try_for_each(|link| self.admit_part(&place, &link.name))?;
        let created = self.create_draft(engine, caller, &place, link, permissions)?;
        self.note_addition(caller, &place);
        Ok(created)
    }

    /// For `O_EXCL`: claims the name of a new draft, unless a file has it.
    pub fn plan_claim(&self, draft: &Arc<Draft>, link: &Link) -> Result<Plan<'static, ()>> {
        if self.tree(draft.branch).entry(link.parent, &link.name)?.is_some() {
            return Err(Error::Exists);
        }
        Ok(Plan::of(NameClaim(Arc::clone(draft), link.clone())))
    }
}
