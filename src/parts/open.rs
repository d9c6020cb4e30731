//! Opening and creating regular files.

use std::sync::Arc;

use uuid::Uuid;

use super::Parts;
use super::draft::{Draft, Inner};
use super::following::KnownAccess;
use super::handle::{Handle, Source};
use super::handles::Use;
use super::in_place::{Changes, database_of};
use super::life::{Stage, Step, Writer};
use super::needs::{Editing, Need};
use super::queued::Seal;
use super::seam::Services;
use crate::branches::Named;
use crate::error::{Error, Result};
use crate::format::{Action, Base, Body, Content, Link, Record, Subject};
use crate::ids::{FileId, VersionId};
use crate::node::{Branch, Caller, Entry, Node, Target};
use crate::view::Place;

/// What a file is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Reading this very version, to the end, whatever happens to the file. In a
    /// [live](crate::WriteMode::Live) table, reading whatever the file holds at each read.
    Read,
    /// Writing. The handle is on the file's draft, which it begins or joins.
    Write,
    /// Writing, after emptying the draft.
    Truncate,
    /// Like `Write`, for a moment and on the way to something else: closing the handle says
    /// nothing about whether the draft's writers finished.
    #[doc(hidden)]
    Reserve,
}

impl Inner {
    fn note_open(&mut self, key: u64, has_emptied: bool) {
        self.life.note_open(has_emptied);
        if has_emptied {
            self.witnesses.clear();
            self.writers.iter_mut().for_each(|writer| writer.has_written = false);
            self.note_writer(key);
        }
    }
}

fn regular(record: &Record) -> Result<&Content> {
    match &record.body {
        Body::File { content, .. } => Ok(content),
        Body::Directory { .. } => Err(Error::IsADirectory),
        _ => Err(Error::Invalid("not a regular file")),
    }
}

impl Parts {
    fn editing(&self, is_live: bool) -> Editing {
        match self.order().can_grow() {
            true if is_live => Editing::Live,
            true => Editing::Patched,
            false => Editing::Copied,
        }
    }

    /// The table in which a file is written, going by its `first` name if that is attached.
    fn home_of(&self, branch: Branch, file: FileId, first: &Link, nlink: u32) -> Result<Uuid> {
        let mut place = self.locate(branch, first.parent);
        if nlink > 1 && !place.as_ref().is_ok_and(|place| place.is_attached) {
            let all = self.tree(branch).links(file, u32::MAX)?;
            let mut places = all.iter().filter_map(|link| self.locate(branch, link.parent).ok());
            place = places.find(|place| place.is_attached).ok_or(Error::Gone);
        }
        let place = place?;
        if place.is_attached { place.home() } else { Err(Error::Gone) }
    }

    /// The draft that a writer of `file` joins, begun if need be. `claimed` is the version under which
    /// a cluster has just reserved the file.
    pub(super) fn draft_for(
        &mut self,
        caller: &Caller,
        branch: Branch,
        file: FileId,
        claimed: Option<VersionId>,
    ) -> Result<Arc<Draft>> {
        if let Some(draft) = self.drafts.of(branch, file) {
            return Ok(Arc::clone(draft));
        }
        let is_live = branch.is_live() && self.is_live_file(file)?;
        if is_live && claimed.is_none() && self.closes.is_shared() {
            return Err(Error::Stale);
        }
        if branch.is_live() {
            // Hosts need not agree on whether the file is live.
            self.closes.require_unclaimed_file(self, file)?;
        }
        let record = if is_live {
            self.last_live_record(file)?
        } else {
            self.tree(branch).require(file)?.value
        };
        let frozen = self.open_extents_to_replace(&regular(&record)?.extents)?;
        let links =
            self.tree(branch).links(file, if self.drafts.any_named() { u32::MAX } else { 1 })?;
        if let Some(successor) =
            links.iter().find_map(|link| self.drafts.named(branch, link.parent, &link.name))
        {
            return Ok(Arc::clone(successor));
        }
        let home = match links.first() {
            // It has been removed, and is reopened through a descriptor.
            None if is_live => Uuid::nil(),
            first => self.home_of(branch, file, first.ok_or(Error::Stale)?, record.nlink)?,
        };
        let unsettled = record
            .extents()
            .last()
            .is_some_and(|last| self.drafts.unsettled.contains_key(&last.blob));
        let live_base = is_live.then(|| record.version(file));
        let base = Base { version: record.version(file), len: record.size() };
        let places = links
            .iter()
            .filter(|_| self.may_have_quotas())
            .filter_map(|link| self.locate(branch, link.parent).ok());
        let has_quota =
            places.map(|place| self.has_quota(&place)).collect::<Result<Vec<_>>>()?.contains(&true);
        let mut inner = Inner::new(record, home, caller.author());
        inner.allowed_bytes = has_quota.then_some(base.len);
        (inner.live_base, inner.base) = (live_base, self.closes.is_shared().then_some(base));
        (inner.bytes.is_unsettled, inner.editing) = (unsettled, self.editing(is_live));
        inner.life.changes = Changes::to_a_version(frozen.size());
        inner.journal_of = links.first().and_then(database_of);
        inner.opened_as = inner.base.and_then(|_| links.first().cloned());
        (inner.bytes.frozen, inner.xattrs, inner.rewrite) =
            (frozen, self.tree(branch).xattrs(file)?, true);
        inner.known_access = (branch.is_live() && self.closes.is_shared())
            .then(|| KnownAccess::of(&inner.record, inner.xattrs.clone()));
        let version = claimed.map_or_else(|| self.new_id(), Ok)?;
        let draft = Arc::new(Draft::new(branch, file, version, self.now(), inner));
        self.drafts.insert(&draft);
        Ok(draft)
    }

    /// Does what opening for writing does to a draft.
    fn ready(
        &mut self,
        caller: &Caller,
        draft: &Arc<Draft>,
        key: u64,
        access: Access,
    ) -> Result<()> {
        self.show_if_journal(draft)?;
        let mut inner = draft.current()?;
        let now = self.now();
        if inner.rewrite
            && !draft.is_live
            && self.globs.note_reopening(draft.shown_as, caller.process, now)
        {
            self.withdraw(caller, draft, &mut inner)?;
        }
        if access == Access::Truncate
            && !inner.bytes.is_lent()
            && inner.would_drop_appends(0, caller.process.pid)
        {
            self.keep_appends(draft, &mut inner, &caller.author())?;
        }
        // An empty draft gets a blob of its own at once, so that the kernel can write to it.
        let emptied = access == Access::Truncate || inner.bytes.size() == 0;
        if emptied
            && (inner.bytes.tail.is_none() || inner.need_to_resize(0) == Some(Need::CopyUp(0)))
        {
            self.start_tail(draft, &mut inner, Need::CopyUp(0))?;
        }
        if access == Access::Truncate {
            inner.resize(0, self.now())?;
        }
        inner.note_open(key, access == Access::Truncate);
        Ok(())
    }

    /// Takes an empty file out of the listing, and makes its draft a new one. polars creates its
    /// output, closes it, and only then opens it to write.
    fn withdraw(&mut self, caller: &Caller, draft: &Arc<Draft>, inner: &mut Inner) -> Result<()> {
        let Ok([link]) = <[_; 1]>::try_from(self.tree(draft.branch).links(draft.file, 2)?) else {
            return Ok(());
        };
        if self.drafts.named(draft.branch, link.parent, &link.name).is_some() {
            return Ok(());
        }
        let mut edit = self.edit(draft.branch, Action::Remove, Subject::Name(link.clone()));
        edit.bind(&link, Some(Named { id: draft.file, is_directory: false }), None);
        let now = edit.now;
        match self.commit(caller.author(), edit) {
            // An open does not wait for a cluster, so there the empty file stays listed.
            Err(Error::Later(_)) => return Ok(()),
            other => other?,
        }
        self.drafts.unlinked.remove(&draft.file);
        self.note_outdated(Node::directory(draft.branch, link.parent));
        inner.rewrite = false;
        self.add_draft_name(draft, inner, link, now);
        self.save(draft, inner)
    }

    /// Begins a new file, which has a name if `link` is given. The handle must not be dropped under the lock.
    pub fn create_draft(
        &mut self,
        engine: Arc<dyn Services>,
        caller: &Caller,
        place: &Place,
        link: Option<Link>,
        permissions: u16,
    ) -> Result<(Result<Entry>, Handle)> {
        let (id, now): (FileId, _) = (self.new_id()?, self.now());
        let body = Body::File { version: id.first_version(), content: Content::default() };
        let mut inner = Inner::new(
            place.new_record(caller, body, permissions, now),
            place.home()?,
            caller.author(),
        );
        inner.xattrs = place.inherit(self.index(), caller, &mut inner.record)?;
        inner.allowed_bytes = self.has_quota(place)?.then_some(0);
        let is_live = self.is_in_live_table(place.branch, place.id)?;
        if is_live && self.closes.is_shared() {
            return Err(Error::Unsupported("O_TMPFILE in a live table of a cluster"));
        }
        (inner.editing, inner.live_base) =
            (self.editing(is_live), is_live.then_some(VersionId::NONE));
        let has_name = link.is_some() && self.closes.is_shared();
        inner.base = has_name.then_some(Base { version: VersionId::NONE, len: 0 });
        let draft = Arc::new(Draft::new(place.branch, id, id.first_version(), now, inner));
        draft.lock().journal_of = link.as_ref().and_then(database_of);
        self.show_if_journal(&draft)?;
        {
            let mut inner = draft.lock();
            inner.names.extend(link);
            self.start_tail(&draft, &mut inner, Need::CopyUp(0))?;
            if let Some(link) = inner.names.pop() {
                self.add_draft_name(&draft, &mut inner, link, now);
            }
        }
        self.drafts.insert(&draft);
        let handle = self.join(engine, caller, Arc::clone(&draft), Access::Write);
        draft.lock().note_open(handle.key, true);
        Ok((self.draft_entry(&draft), handle))
    }

    /// Opens a committed version, which `record` is of, for reading.
    pub fn open_version(
        &mut self,
        engine: Arc<dyn Services>,
        caller: &Caller,
        node: Node,
        record: Record,
    ) -> Result<Handle> {
        if let Target::Live { branch, id, .. } = node.0 {
            self.note_read_past_draft(caller, branch, id);
            if branch.is_live() {
                self.note_if_patched(id, &record);
            }
        }
        // A node's handles keep one set of blobs, even if its version is flattened between two opens.
        let stored = self.handles.record(node.number());
        let stored = stored.filter(|it| it.is_patched() || record.is_patched());
        let extents = regular(stored.unwrap_or(&record))?.extents.clone();
        let key = self.handles.open(node, Some(record), Use::Read, caller, self.branches.now());
        Ok(Handle::on_version(engine, key, (node, extents), caller))
    }

    /// Joins a file's draft as a writer, or begins it. The draft stays as it is.
    pub fn open_draft(
        &mut self,
        engine: Arc<dyn Services>,
        caller: &Caller,
        node: Node,
        access: Access,
    ) -> Result<Handle> {
        let Target::Live { branch, id, .. } = node.0 else { return Err(Error::ReadOnly) };
        self.require_writable(branch)?;
        let draft = self.draft_for(caller, branch, id, None)?;
        draft.require_decided()?;
        if branch.is_live() && self.closes.is_shared() && access != Access::Truncate {
            self.catch_up_for_newcomer(&draft)?;
        }
        Ok(self.join(engine, caller, draft, access))
    }

    pub fn join(
        &mut self,
        engine: Arc<dyn Services>,
        caller: &Caller,
        draft: Arc<Draft>,
        access: Access,
    ) -> Handle {
        let mut inner = draft.lock();
        let purpose = if access == Access::Read { Use::Read } else { Use::Write };
        let (node, record) = (draft.node(), inner.record_with(draft.version, Content::default()));
        let key = self.handles.open(node, Some(record), purpose, caller, self.branches.now());
        if access != Access::Read {
            let stage = inner.life.stage();
            inner.life.take(Step::Join);
            inner.seal = Seal::Broken;
            match stage {
                Stage::Mapped if draft.is_live => {
                    self.drafts.failed.retain(|it| !Arc::ptr_eq(it, &draft));
                }
                Stage::Mapped => self.drafts.mapped.retain(|it| !Arc::ptr_eq(it, &draft)),
                Stage::Queued => {
                    self.closes.dequeue(&draft);
                    // If this fails, a restart takes the new writer for one that has finished.
                    let _ = self.save(&draft, &mut inner);
                }
                _ => {}
            }
            if stage != Stage::Open {
                inner.writers.clear();
            }
            inner.writers.push(Writer::new(key, caller.process));
        }
        drop(inner);
        Handle::new(engine, key, node, Source::Draft(draft), caller, access)
    }
}

impl Handle {
    /// Opens a file for writing.
    pub(crate) fn open_to_write(
        engine: &Arc<dyn Services>,
        caller: &Caller,
        node: Node,
        access: Access,
    ) -> Result<Self> {
        let mut state = engine.lock();
        let handle = state.open_draft(Arc::clone(engine), caller, node, access)?;
        let Some(draft) = handle.draft().ok().filter(|_| access != Access::Reserve) else {
            return Ok(handle);
        };
        if access == Access::Truncate && draft.lock().bytes.is_lent() {
            drop(state);
            handle.keep_appends_past(0)?;
            state = engine.lock();
        }
        let ready = state.ready(caller, draft, handle.key, access);
        drop(state);
        ready.map(|()| handle)
    }
}
