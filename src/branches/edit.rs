//! Builds a change set.

use std::collections::BTreeMap;
use std::mem::take;

use uuid::Uuid;

use super::Branches;
use crate::error::{Error, Result};
use crate::format::{
    Action, Author, Change, ChangeSet, Dropped, Link, Record, Row, Subject, Time, Ts, Xattrs,
};
use crate::ids::{BlobId, FileId, Serial};
use crate::index::Growth;
use crate::ledger::{NewCommit, Occasion};
use crate::node::Branch;
use crate::node::Caller;
use crate::view::Place;
use crate::view::writes_of;

/// The most names that one file can have, as on ext4.
pub(crate) const MAX_LINKS: u32 = 65_000;

/// What a name points at.
#[derive(Clone, Copy)]
pub(crate) struct Named {
    pub id: FileId,
    pub is_directory: bool,
}

impl Named {
    pub fn of(id: FileId, record: &Record) -> Self {
        Self { id, is_directory: record.is_directory() }
    }
}

/// A change set in the making. It keeps directories' times and files' link counts in step with
/// the names that change.
#[derive(Clone)]
pub(crate) struct Edit {
    pub branch: Branch,
    pub now: Time,
    action: Action,
    subject: Subject,
    /// Changes that must come before the records, and after them.
    before: Vec<Change>,
    after: Vec<Change>,
    records: BTreeMap<FileId, (Option<Ts>, Option<Record>)>,
    subdirectories: BTreeMap<FileId, i32>,
    links: BTreeMap<FileId, i32>,
    pub occasion: Occasion,
    /// The new bytes that it commits.
    pub growths: Vec<Growth>,
}

impl Edit {
    /// Points `link` at `now` instead of `was`. A file that loses its last name ends.
    pub fn bind(&mut self, link: &Link, was: Option<Named>, now: Option<Named>) {
        let subdirectories = self.subdirectories.entry(link.parent).or_default();
        for (named, step) in [(was, -1), (now, 1)] {
            match named {
                Some(Named { is_directory: true, .. }) => *subdirectories += step,
                Some(Named { id, .. }) => *self.links.entry(id).or_default() += step,
                None => {}
            }
        }
        let (was, now) = (was.map(|named| named.id), now.map(|named| named.id));
        self.before.push(Change::Entry { link: link.clone(), was, now });
    }

    /// Adds a name and nothing else, for a caller that supplies the exact records.
    pub fn restore_name(&mut self, link: Link, id: FileId) {
        self.before.push(Change::Entry { link, was: None, now: Some(id) });
    }

    /// Sets a record exactly as given. One without a serial gets a new one.
    pub fn restore(&mut self, id: FileId, was: Option<Ts>, record: Record) {
        self.records.insert(id, (was, Some(record)));
    }

    pub fn create(&mut self, id: FileId, record: Record) {
        self.restore(id, None, Record { serial: Serial::NONE, ..record });
    }

    /// Replaces `row` with what `change` makes of it.
    pub fn update(&mut self, id: FileId, row: Row<Record>, change: impl FnOnce(&mut Record)) {
        let mut record = Record { ctime: self.now, serial: Serial::NONE, ..row.value };
        change(&mut record);
        self.restore(id, Some(row.created), record);
    }

    /// Changes a record that this edit already sets.
    pub fn amend(&mut self, id: FileId, change: impl FnOnce(&mut Record)) {
        self.records.get_mut(&id).and_then(|(_, record)| record.as_mut()).map(change);
    }

    pub fn delete(&mut self, id: FileId, row: &Row<Record>) {
        self.records.insert(id, (Some(row.created), None));
    }

    pub fn set_xattrs(&mut self, id: FileId, xattrs: Xattrs) {
        self.after.push(Change::Xattrs { id, now: xattrs });
    }

    pub fn add_blob(&mut self, id: BlobId, home: Uuid) {
        self.before.push(Change::Blob { id, home });
    }

    pub fn set_dropped(&mut self, id: FileId, dropped: Option<Dropped>) {
        self.after.push(Change::Dropped { id, now: dropped });
    }

    pub fn action(&self) -> Action {
        self.action
    }
}

impl Branches {
    pub fn edit(&self, branch: Branch, action: Action, subject: Subject) -> Edit {
        Edit {
            branch,
            now: self.now(),
            action,
            subject,
            before: Vec::new(),
            after: Vec::new(),
            records: BTreeMap::new(),
            subdirectories: BTreeMap::new(),
            links: BTreeMap::new(),
            occasion: Occasion::Call,
            growths: Vec::new(),
        }
    }

    /// Completes an edit, and takes its changes out of it.
    pub fn changes(&self, edit: &mut Edit) -> Result<Vec<Change>> {
        for (id, step) in take(&mut edit.links) {
            self.count_links(edit, id, step)?;
        }
        let mut changes = take(&mut edit.before);
        for (id, (was, mut now)) in take(&mut edit.records) {
            match &mut now {
                Some(record) if record.serial == Serial::NONE => record.serial = self.new_id()?,
                Some(_) => {}
                None => _ = edit.subdirectories.remove(&id),
            }
            changes.push(Change::Record { id, was, now });
        }
        changes.append(&mut edit.after);
        for (&id, &subdirectories) in &edit.subdirectories {
            changes.push(Change::Touch { id, time: edit.now, subdirectories });
        }
        Ok(changes)
    }

    fn count_links(&self, edit: &mut Edit, id: FileId, step: i32) -> Result<()> {
        if !edit.records.contains_key(&id) {
            edit.update(id, self.tree(edit.branch).require(id)?, |_| {});
        }
        let Some((_, slot)) = edit.records.get_mut(&id) else { return Ok(()) };
        let Some(record) = slot else { return Ok(()) };
        if record.nlink > 1 && step < 0 {
            // A name in a table that has since been reclaimed is gone, but was still counted.
            let wanted = step.unsigned_abs() + 1;
            let found =
                u32::try_from(self.tree(edit.branch).links(id, wanted)?.len()).unwrap_or(wanted);
            record.nlink = if found < wanted { found } else { record.nlink };
        }
        record.nlink = record.nlink.saturating_add_signed(step);
        match record.nlink {
            0 => *slot = None,
            nlink if nlink > MAX_LINKS => return Err(Error::TooManyLinks { limit: MAX_LINKS }),
            _ => {}
        }
        Ok(())
    }

    /// Commits the changes of an edit, or stages them if it is part of a transaction.
    pub fn submit_edit(
        &mut self,
        author: Author,
        edit: &mut Edit,
        changes: Vec<Change>,
    ) -> Result<()> {
        if edit.growths.iter().any(|growth| growth.checksums.is_none()) {
            self.env().checksum.ring();
        }
        if edit.branch.is_live() {
            let containers = changes.iter().filter_map(Change::container).collect();
            let is_watched = !self.transactions.open.is_empty();
            let writes =
                is_watched.then(|| writes_of(self.index(), Branch::LIVE, &changes)).transpose()?;
            let (id, time, action, subject) =
                (self.new_id()?, edit.now, edit.action, edit.subject.clone());
            let set = ChangeSet { id, time, author, action, subject, changes, host: None };
            let occasion = std::mem::replace(&mut edit.occasion, Occasion::Call);
            self.submit(NewCommit { set, containers, writes, occasion })?;
        } else {
            self.stage(edit.branch, &changes, &edit.growths)?;
        }
        edit.growths.iter().for_each(|growth| self.record_sum(growth));
        Ok(())
    }

    /// Adds to `edit` something new at `link`, with what it inherits from its directory and `more` attributes.
    pub fn add_new(
        &self,
        edit: &mut Edit,
        (caller, place, link): (&Caller, &Place, &Link),
        (id, mut record): (FileId, Record),
        more: Xattrs,
    ) -> Result<()> {
        let mut xattrs = place.inherit(self.index(), caller, &mut record)?;
        xattrs.extend(more);
        edit.bind(link, None, Some(Named::of(id, &record)));
        edit.create(id, record);
        if !xattrs.is_empty() {
            edit.set_xattrs(id, xattrs);
        }
        Ok(())
    }

    /// Adds to `edit` a new file at `link` that is like `record` and shares its bytes.
    pub fn add_copy(
        &self,
        edit: &mut Edit,
        link: &Link,
        replaced: Option<Named>,
        record: Record,
        xattrs: Xattrs,
    ) -> Result<FileId> {
        let id = self.new_id()?;
        edit.bind(link, replaced, Some(Named::of(id, &record)));
        edit.create(id, Record { ctime: edit.now, ..record.copied_as(id) });
        if !xattrs.is_empty() {
            edit.set_xattrs(id, xattrs);
        }
        Ok(id)
    }
}
