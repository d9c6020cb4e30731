//! Rebases a transaction: works out what its rows mean for the live tree as that is now.
//!
//! Each row is compared as it was at the transaction's base, as the transaction has it (*mine*),
//! and as it is now (*live*). The result is changes to the live tree, or conflicts.

use std::collections::{BTreeMap, HashMap};

use crate::branches::Conflicts;
use crate::error::Result;
use crate::format::{Author, Change, Link, Record, Role, Row, Time};
use crate::heuristics::is_marker;
use crate::ids::FileId;
use crate::index::{At, Tree};
use crate::namespace::Namespace;
use crate::node::Branch;
use crate::view::{path_of, path_to};

/// One stretch of a rebase, during which the live tree stands still.
pub(super) struct Rebase<'a> {
    base: Tree<'a>,
    mine: Tree<'a>,
    live: Tree<'a>,
    now: Time,
    conflicts: &'a mut Conflicts,
    changes: Vec<Change>,
    /// For live directories whose names change: the new time, and the change in subdirectories.
    touches: BTreeMap<FileId, (Time, i32)>,
    targets: HashMap<FileId, FileId>,
}

/// The field that results, or `None` if both sides have changed it differently.
fn three_way<T: Copy + PartialEq>(base: T, mine: T, live: T) -> Option<T> {
    if mine == base || mine == live { Some(live) } else { (live == base).then_some(mine) }
}

impl<'a> Rebase<'a> {
    pub fn new(state: &'a Namespace, branch: Branch, conflicts: &'a mut Conflicts) -> Self {
        Self {
            base: state.index().tree(At::Commit(branch.base)),
            mine: state.tree(branch),
            live: state.live(),
            now: state.now(),
            conflicts,
            changes: Vec::new(),
            touches: BTreeMap::new(),
            targets: HashMap::new(),
        }
    }

    /// The directories that the transaction made, and whether each turned out to be there already.
    pub fn new_directories(&self) -> Result<Vec<(FileId, bool)>> {
        let mut new = Vec::new();
        for (&id, &target) in &self.targets {
            if self.base.record(id)?.is_none() {
                new.push((id, target != id));
            }
        }
        Ok(new)
    }

    pub fn into_changes(mut self) -> Vec<Change> {
        let touches = self.touches.into_iter();
        self.changes.extend(touches.map(|(id, (time, subdirectories))| Change::Touch {
            id,
            time,
            subdirectories,
        }));
        self.changes
    }

    pub fn conflict_on(&mut self, id: FileId) -> Result<()> {
        let path = path_of(self.base, id)?.or(path_of(self.mine, id)?);
        self.conflicts.add(path.unwrap_or_default());
        Ok(())
    }

    /// Names the writer of a draft that is in the way.
    pub fn blame(&mut self, writer: Author) {
        self.conflicts.blame(writer);
    }

    pub fn conflict_at(&mut self, link: &Link) -> Result<()> {
        let path =
            path_to(self.base, link)?.or(path_to(self.mine, link)?).or(path_to(self.live, link)?);
        self.conflicts.add(path.unwrap_or_default());
        Ok(())
    }

    /// The live directory that one of the transaction's becomes: itself, unless both sides have
    /// made a directory under the same name in a table.
    pub fn target(&mut self, directory: FileId) -> Result<FileId> {
        // Climb to a directory whose answer is known, and then come down again.
        let (mut chain, mut current) = (Vec::new(), directory);
        let mut target = loop {
            if let Some(target) = self.targets.get(&current) {
                break *target;
            }
            let is_new = self.base.record(current)?.is_none()
                && self.mine.require(current)?.value.role() == Some(Role::Plain);
            let Some(link) = self.mine.link(current)?.filter(|_| is_new) else { break current };
            let parent = link.parent;
            chain.push((current, link));
            current = parent;
        };
        self.targets.insert(current, target);
        for (id, link) in chain.into_iter().rev() {
            target = match self.live.child(target, &link.name)? {
                Some((theirs, row))
                    if row.value.is_directory()
                        && self.base.record(theirs)?.is_none()
                        && self.base.entry(link.parent, &link.name)?.is_none() =>
                {
                    theirs
                }
                _ => id,
            };
            self.targets.insert(id, target);
        }
        Ok(target)
    }

    /// Rebases the record and the extended attributes of one file or directory.
    pub fn file(&mut self, id: FileId) -> Result<()> {
        let (mine, live) = (self.mine.record(id)?.map(|row| row.value), self.live.record(id)?);
        let Some(base) = self.base.record(id)? else {
            return match mine {
                Some(_) if live.is_some() => self.conflict_on(id),
                Some(record) if record.is_directory() && self.target(id)? != id => Ok(()),
                Some(record) => self.put(id, None, Some(record)),
                None => Ok(()),
            };
        };
        match (mine, live) {
            (Some(mine), Some(live)) if mine.is_directory() => {
                self.directory(id, &base.value, &mine, &live)
            }
            (mine, Some(live)) if live.created == base.created => self.put(id, Some(&live), mine),
            (mine, live) if !base.value.is_directory() && self.is_only_a_marker(id)? => {
                live.map_or(Ok(()), |live| self.put(id, Some(&live), mine))
            }
            _ => self.conflict_on(id),
        }
    }

    /// Whether a marker's name is the only one that either side has ever given this file.
    fn is_only_a_marker(&self, id: FileId) -> Result<bool> {
        let [first] = &self.base.links(id, 2)?[..] else { return Ok(false) };
        let mut later = self.mine.links(id, 2)?.into_iter().chain(self.live.links(id, 2)?);
        Ok(is_marker(&first.name) && later.all(|link| link == *first))
    }

    fn put(
        &mut self,
        id: FileId,
        was: Option<&Row<Record>>,
        mut now: Option<Record>,
    ) -> Result<()> {
        let mut xattrs = None;
        if let Some(record) = &mut now {
            if let Some(parent) = record.parent() {
                record.set_parent(self.target(parent)?);
            }
            // An incremental backup goes by this, and may have run since the transaction wrote the file.
            if !record.is_directory() {
                record.ctime = self.now;
            }
            let mine = self.mine.xattrs(id)?;
            xattrs = (mine != self.live.xattrs(id)?).then_some(Change::Xattrs { id, now: mine });
        }
        self.changes.push(Change::Record { id, was: was.map(|row| row.created), now });
        self.changes.extend(xattrs);
        Ok(())
    }

    /// A directory is rebased field by field, so that a write follows a table that is renamed.
    fn directory(
        &mut self,
        id: FileId,
        base: &Record,
        mine: &Record,
        row: &Row<Record>,
    ) -> Result<()> {
        let live = &row.value;
        let [old, own, theirs] = [self.base, self.mine, self.live].map(|tree| tree.xattrs(id));
        let theirs = theirs?;
        let rebased = (|| {
            let xattrs = three_way(old.as_ref().ok()?, own.as_ref().ok()?, &theirs)?;
            let mut record = Record {
                permissions: three_way(base.permissions, mine.permissions, live.permissions)?,
                uid: three_way(base.uid, mine.uid, live.uid)?,
                gid: three_way(base.gid, mine.gid, live.gid)?,
                atime: three_way(base.atime, mine.atime, live.atime).unwrap_or(mine.atime),
                mtime: set_by_hand(mine).filter(|time| *time != base.mtime).unwrap_or(live.mtime),
                ..live.clone()
            };
            record.set_parent(three_way(base.parent(), mine.parent(), live.parent())??);
            if let Some(container) = mine.container() {
                record.set_presence(
                    (live.container() == base.container()).then_some(container.presence)?,
                );
            }
            Some((record, xattrs.clone()))
        })();
        let Some((mut record, xattrs)) = rebased else {
            return old.and(own).and(self.conflict_on(id));
        };
        // A renamed table needs a new record too: that is what brings its `.sql` file along.
        if record == *live && xattrs == theirs && self.mine.link(id)? == self.base.link(id)? {
            return Ok(());
        }
        if mine.parent() != base.parent() {
            record.set_parent(self.target(mine.parent().unwrap_or(id))?);
        }
        let now = Some(Record { ctime: self.now, serial: mine.serial, ..record });
        self.changes.push(Change::Record { id, was: Some(row.created), now });
        self.changes.extend((xattrs != theirs).then_some(Change::Xattrs { id, now: xattrs }));
        Ok(())
    }

    /// Rebases one name.
    pub fn entry(&mut self, link: &Link, mine: Option<FileId>) -> Result<()> {
        let base = self.base.entry(link.parent, &link.name)?;
        let is_directory = |tree: Tree, id: Option<FileId>| {
            id.map_or(Ok(false), |id| tree.require(id).map(|row| row.value.is_directory()))
        };
        let adds_directory = is_directory(self.mine, mine)?;
        match mine {
            _ if mine == base => return Ok(()),
            Some(id) if adds_directory && self.target(id)? != id => return Ok(()),
            _ => {}
        }
        let Some(own_parent) = self.mine.record(link.parent)?.map(|row| row.value) else {
            // The directory goes too, which its record has shown that nobody else has touched.
            self.changes.push(Change::Entry { link: link.clone(), was: base, now: None });
            return Ok(());
        };
        let target = Link { parent: self.target(link.parent)?, name: link.name.clone() };
        let base_parent = self.base.record(link.parent)?.map(|row| row.value);
        let live_parent = self.live.record(target.parent)?.map(|row| row.value);
        if base_parent.as_ref().is_some_and(|base| {
            live_parent.as_ref().is_none_or(|live| live.container() != base.container())
        }) {
            return self.conflict_on(link.parent);
        }
        let live = self.live.entry(target.parent, &target.name)?;
        let removes_directory = is_directory(self.live, live)?;
        if live != base {
            if !is_marker(&link.name) || adds_directory || removes_directory {
                return self.conflict_at(link);
            }
            match live.map(|id| self.live.require(id).map(|row| (id, row))).transpose()? {
                _ if mine.is_none() => return Ok(()),
                // A file that the transaction has never seen, and that has no other name.
                Some((id, row)) if row.value.nlink == 1 && self.base.record(id)?.is_none() => {
                    self.put(id, Some(&row), None)?;
                }
                Some(_) => return self.conflict_at(link),
                None => {}
            }
        }
        if live_parent.is_some() {
            let time = set_by_hand(&own_parent).unwrap_or(self.now);
            self.touches.entry(target.parent).or_insert((time, 0)).1 +=
                i32::from(adds_directory) - i32::from(removes_directory);
        }
        self.changes.push(Change::Entry { link: target, was: live, now: mine });
        Ok(())
    }
}

/// A directory's modification time, unless it only came about by a change of its names.
fn set_by_hand(directory: &Record) -> Option<Time> {
    (directory.mtime != directory.ctime).then_some(directory.mtime)
}
