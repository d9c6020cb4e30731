//! The one commit path, and the builder of the change sets that take it.

use std::collections::BTreeMap;

use uuid::Uuid;

use super::State;
use crate::error::{Error, Result};
use crate::index::Commit;
use crate::metadata::{self, Mirror};
use crate::model::{
    Action, Author, Change, ChangeSet, Dropped, Id, Link, Record, Row, Subject, Time, Ts, Xattrs,
};

/// The most names that one file can have, as on ext4.
pub(crate) const MAX_LINKS: u32 = 65_000;

/// What a name points at.
#[derive(Clone, Copy)]
pub(crate) struct Named {
    pub id: Id,
    pub is_directory: bool,
}

impl Named {
    pub fn of(id: Id, record: &Record) -> Self {
        Self { id, is_directory: record.is_directory() }
    }
}

/// A change set in the making. It keeps directories' times and files' link counts in step with
/// the names that change.
pub(crate) struct Edit {
    pub now: Time,
    action: Action,
    subject: Subject,
    /// Changes that must come before the records, and after them.
    before: Vec<Change>,
    after: Vec<Change>,
    records: BTreeMap<Id, (Option<Ts>, Option<Record>)>,
    subdirectories: BTreeMap<Id, i32>,
    links: BTreeMap<Id, i32>,
    /// The draft whose saved row goes with this commit.
    pub ends_draft: Option<Id>,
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
    pub fn restore_name(&mut self, link: Link, id: Id) {
        self.before.push(Change::Entry { link, was: None, now: Some(id) });
    }

    /// Sets a record exactly as given. One without a serial gets a new one.
    pub fn restore(&mut self, id: Id, was: Option<Ts>, record: Record) {
        self.records.insert(id, (was, Some(record)));
    }

    pub fn create(&mut self, id: Id, record: Record) {
        self.restore(id, None, Record { serial: Id::NONE, ..record });
    }

    /// Replaces `row` with what `change` makes of it.
    pub fn update(&mut self, id: Id, row: Row<Record>, change: impl FnOnce(&mut Record)) {
        let mut record = Record { ctime: self.now, serial: Id::NONE, ..row.value };
        change(&mut record);
        self.restore(id, Some(row.created), record);
    }

    pub fn delete(&mut self, id: Id, row: &Row<Record>) {
        self.records.insert(id, (Some(row.created), None));
    }

    pub fn set_xattrs(&mut self, id: Id, xattrs: Xattrs) {
        self.after.push(Change::Xattrs { id, now: xattrs });
    }

    pub fn add_blob(&mut self, id: Id, home: Uuid) {
        self.before.push(Change::Blob { id, home });
    }

    pub fn set_dropped(&mut self, id: Id, dropped: Option<Dropped>) {
        self.after.push(Change::Dropped { id, now: dropped });
    }
}

impl State {
    pub fn edit(&self, action: Action, subject: Subject) -> Edit {
        Edit {
            now: self.now(),
            action,
            subject,
            before: Vec::new(),
            after: Vec::new(),
            records: BTreeMap::new(),
            subdirectories: BTreeMap::new(),
            links: BTreeMap::new(),
            ends_draft: None,
        }
    }

    /// Checks the edit, gives it the next `ts`, applies it to the index and then to `metadata/`.
    /// It is published when the caller lets go of the lock.
    pub fn commit(&mut self, author: Author, edit: Edit) -> Result<()> {
        let ends_draft = edit.ends_draft;
        let set = self.change_set(author, edit)?;
        let objects: Vec<Id> = (set.changes.iter())
            .filter_map(|change| match change {
                Change::Record { id, now: Some(record), .. } => record.object().map(|_| *id),
                _ => None,
            })
            .collect();
        let before = self.mirrors(&objects)?;
        let ts = self.head.ts.next();
        self.write(|index| {
            index.apply(ts, &set)?;
            ends_draft.map_or(Ok(()), |version| index.forget_draft(version))
        })?;
        self.head = Commit { ts, time: set.time };
        if let Err(error) = self.update_mirrors(&objects, before) {
            tracing::warn!(%error, "metadata/ is behind the index, and will be mended");
            self.mirror_is_behind = true;
            self.env.reclaim.ring();
        }
        self.env.reclaim.set(self.expiry_of(set.time));
        Ok(())
    }

    fn change_set(&mut self, author: Author, mut edit: Edit) -> Result<ChangeSet> {
        for (id, step) in std::mem::take(&mut edit.links) {
            self.count_links(&mut edit, id, step)?;
        }
        let mut changes = edit.before;
        for (id, (was, mut now)) in edit.records {
            match &mut now {
                Some(record) if record.serial == Id::NONE => record.serial = self.new_id()?,
                Some(_) => {}
                None => drop(edit.subdirectories.remove(&id)),
            }
            changes.push(Change::Record { id, was, now });
        }
        changes.extend(edit.after);
        for (id, subdirectories) in edit.subdirectories {
            changes.push(Change::Touch { id, time: edit.now, subdirectories });
        }
        // Commit times always rise, even if the clock is set back.
        let time = edit.now.max(Time(self.head.time.0 + 1));
        let (action, subject) = (edit.action, edit.subject);
        Ok(ChangeSet { id: self.new_id()?, time, author, action, subject, changes })
    }

    fn count_links(&self, edit: &mut Edit, id: Id, step: i32) -> Result<()> {
        if !edit.records.contains_key(&id) {
            edit.update(id, self.live().require(id)?, |_| {});
        }
        let Some((_, slot)) = edit.records.get_mut(&id) else { return Ok(()) };
        let Some(record) = slot else { return Ok(()) };
        if record.nlink > 1 && step < 0 {
            // A name in a table that has since been reclaimed is gone, but was still counted.
            let wanted = step.unsigned_abs() + 1;
            let found = u32::try_from(self.live().links(id, wanted)?.len()).unwrap_or(wanted);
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

    fn mirrors(&self, objects: &[Id]) -> Result<Vec<Option<Mirror>>> {
        objects.iter().map(|&id| Mirror::of(&self.index, id)).collect()
    }

    fn update_mirrors(&self, objects: &[Id], before: Vec<Option<Mirror>>) -> Result<()> {
        let changed: Vec<_> = (before.into_iter().zip(self.mirrors(objects)?))
            .filter(|(old, new)| old != new)
            .filter_map(|(old, new)| Some((old, new?)))
            .collect();
        metadata::update(&self.env.store, &changed)
    }
}
