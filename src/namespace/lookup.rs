//! Finds what a name means to one caller, and what a node is now.

use std::sync::Arc;
use std::time::Duration;

use super::Namespace;
use crate::error::{Error, Result};
use crate::format::{
    Body, COMMIT_FILE, Content, Record, Role, Row, check_container_name, check_name,
};
use crate::ids::{FileId, VersionId};
use crate::index::{At, DroppedRow};
use crate::metadata::names::dropped_name;
use crate::node::{Branch, Caller, DotDir, Entry, Node, NodeExt, Target, View};
use crate::parts::Draft;
use crate::view::path_of;

/// What a node of the live tree turns out to be.
pub(crate) enum Version {
    Draft(Arc<Draft>),
    Current(Row<Record>),
    /// Rewritten or removed since the caller found it.
    Superseded(Record),
}

impl Namespace {
    pub fn lookup(&mut self, caller: &Caller, directory: Node, name: &[u8]) -> Result<Entry> {
        check_name(name)?;
        match directory.0 {
            Target::Live { branch, id, .. } => self.lookup_live(caller, branch, id, name),
            Target::DotDir(DotDir::Transactions) => self
                .entry(self.transaction_named(caller, name)?.root())
                .map(|entry| entry.name_for(Duration::ZERO)),
            Target::Directory { view, id } => {
                let (at, ttl) = self.enter(view)?;
                let found = self.index().tree(at).child(id, name)?;
                let (id, row) =
                    found.filter(|(_, row)| !row.value.is_detached()).ok_or(Error::NotFound)?;
                Ok(Entry::new(Node::in_view(view, id, &row), &row.value).name_for(ttl))
            }
            Target::DotDir(DotDir::Snapshots) => self.lookup_snapshot(name),
            Target::DotDir(DotDir::Dropped) => {
                self.dropped_entry(&self.dropped_named(caller, name)?)
            }
            Target::DotDir(DotDir::Unfinished) => {
                Ok(Entry::of_unfinished(&self.unfinished_named(caller, name)?))
            }
            Target::Departed(_) => Err(Error::Stale),
            Target::ReadOnly { .. }
            | Target::Latest
            | Target::Rounded(_)
            | Target::Unfinished(_)
            | Target::CommitFile(_) => Err(Error::NotADirectory),
        }
    }

    pub fn lookup_live(
        &self,
        caller: &Caller,
        branch: Branch,
        directory: FileId,
        name: &[u8],
    ) -> Result<Entry> {
        self.require_present(branch)?;
        if directory == FileId::ROOT {
            let dot_dir = DotDir::ALL.into_iter().find(|dot_dir| dot_dir.name().as_bytes() == name);
            if let Some(dot_dir) = dot_dir.filter(|_| branch.is_live()) {
                return Ok(self.entry(Node(Target::DotDir(dot_dir)))?.name_for(Entry::LONG));
            }
            if name == COMMIT_FILE.as_bytes() && !branch.is_live() {
                return self.entry(Node(Target::CommitFile(branch)));
            }
        }
        let committed = self.tree(branch).child(directory, name)?;
        let committed = committed.filter(|(_, row)| !row.value.is_detached());
        match (self.drafts().named(branch, directory, name), committed) {
            (Some(draft), Some((id, row))) if !draft.is_read_by(caller) => {
                Ok(self.live_entry(caller, branch, id, &row)?.name_for(Duration::ZERO))
            }
            (Some(draft), _) => self.draft_entry(draft),
            (None, Some((id, row))) => self.live_entry(caller, branch, id, &row),
            (None, None) => match self.tree(branch).require(directory)?.value.role() {
                Some(role) if role.holds_parts() => {
                    self.merged_away(caller, branch, directory, name)?.ok_or(Error::NotFound)
                }
                Some(_) => check_container_name(name).and(Err(Error::NotFound)),
                None => Err(Error::NotADirectory),
            },
        }
    }

    /// What `caller` finds under a name of the committed file `id`.
    pub fn live_entry(
        &self,
        caller: &Caller,
        branch: Branch,
        id: FileId,
        row: &Row<Record>,
    ) -> Result<Entry> {
        match self.drafts().of(branch, id) {
            Some(draft) if draft.is_read_by(caller) => self.draft_entry(draft),
            // The answer depends on who asks, so nobody may cache it.
            Some(_) => Ok(self.current_entry(branch, id, row).name_for(Duration::ZERO)),
            None if branch.is_live()
                && row.value.content().is_some()
                && self.is_live_file(id)? =>
            {
                Ok(self.lasting_entry(id, &row.value))
            }
            None => Ok(self.current_entry(branch, id, row)),
        }
    }

    /// What a node of the live tree or of a transaction is now.
    pub fn version(&self, node: Node) -> Result<Version> {
        let Target::Live { branch, id, version, created } = node.0 else {
            return Err(Error::ReadOnly);
        };
        if let Some(draft) = self.drafts().at(node) {
            return Ok(Version::Draft(Arc::clone(draft)));
        }
        if node.is_lasting() {
            let removed = || self.last_live_record(id).map(Version::Superseded);
            return self.live().record(id)?.map_or_else(removed, |row| Ok(Version::Current(row)));
        }
        if self.require_present(branch).is_err() {
            return self
                .handles()
                .record(node.number())
                .cloned()
                .map(Version::Superseded)
                .ok_or(Error::Stale);
        }
        let current = match self.tree(branch).record(id)? {
            Some(row) if row.value.version(id) == version => return Ok(Version::Current(row)),
            other => other,
        };
        let record = match self.handles().record(node.number()) {
            Some(record) => Some(record.clone()),
            None => self.index().tree(At::Commit(created)).record(id)?.map(|row| row.value),
        };
        let record = record.filter(|record| record.version(id) == version).ok_or(Error::Stale)?;
        let nlink = current.map_or(0, |row| row.value.nlink);
        Ok(Version::Superseded(Record { nlink, ..record }))
    }

    pub fn entry(&self, node: Node) -> Result<Entry> {
        let Target::Live { branch, id, .. } = node.0 else {
            let entry = Entry::new(node, &self.record(node)?);
            return Ok(match node.0 {
                Target::ReadOnly { .. } => entry,
                // Only its time changes, and every path through it needs its mode.
                Target::DotDir(_) => Entry { attr_ttl: Duration::from_secs(1), ..entry },
                _ => entry.uncached(),
            });
        };
        match self.version(node) {
            Ok(Version::Draft(draft)) => self.draft_entry(&draft),
            Ok(Version::Current(row)) if node.is_lasting() => {
                Ok(self.lasting_entry(id, &row.value))
            }
            Ok(Version::Current(row)) => Ok(self.current_entry(branch, id, &row)),
            Ok(Version::Superseded(record)) => Ok(Entry::new(node, &record).uncached()),
            // A draft that ended without becoming a version stands for the file.
            Err(Error::Stale) if self.require_present(branch).is_ok() => {
                Ok(Entry::new(node, &self.tree(branch).require(id)?.value).uncached())
            }
            Err(error) => Err(error),
        }
    }

    /// The node of the live tree that has this number, if the number is enough to find it. That of a part
    /// which has been rewritten is not.
    pub fn numbered(&self, caller: &Caller, number: u64) -> Result<Entry> {
        let id = Node::file_numbered(number).ok_or(Error::Stale)?;
        let row = self.live().require(id)?;
        let directory = self.live().link(id)?.map_or(id, |link| link.parent);
        let entry = self.live_entry(caller, Branch::LIVE, id, &row)?;
        let is_attached =
            self.locate(Branch::LIVE, directory)?.is_attached && !row.value.is_detached();
        if is_attached && entry.node.number() == number { Ok(entry) } else { Err(Error::Stale) }
    }

    /// The record of any node.
    pub fn record(&self, node: Node) -> Result<Record> {
        let stored = match node.0 {
            Target::Live { .. } => {
                return Ok(match self.version(node)? {
                    Version::Draft(draft) => draft.record()?,
                    Version::Current(row) => row.value,
                    Version::Superseded(record) => record,
                });
            }
            Target::ReadOnly { id, serial, created } => {
                let row = self.index().tree(At::Commit(created)).record(id)?;
                row.map(|row| row.value).filter(|record| record.serial == serial)
            }
            Target::Directory { view, id } => {
                self.index().tree(self.point_of(view)?).record(id)?.map(|row| row.value)
            }
            Target::Unfinished(id) => self.index().unfinished(id)?.map(|file| file.record),
            Target::DotDir(_) => {
                Some(self.own_record(Body::Directory { parent: FileId::ROOT, role: Role::Plain }))
            }
            Target::Latest => {
                Some(self.own_record(Body::Symlink(self.head().ts.0.to_string().into())))
            }
            Target::Rounded(ts) => Some(self.own_record(Body::Symlink(ts.0.to_string().into()))),
            Target::CommitFile(branch) => {
                let mut record = self.own_record(Body::File {
                    version: VersionId::NONE,
                    content: Content::default(),
                });
                record.permissions = 0o600;
                record.uid = self.transactions().get(branch).map_or(record.uid, |it| it.owner.uid);
                Some(record)
            }
            Target::Departed(_) => None,
        };
        stored.or_else(|| self.handles().record(node.number()).cloned()).ok_or(Error::Stale)
    }

    /// A record for something of atomicfs's own. The engine decides who may do what in it.
    fn own_record(&self, body: Body) -> Record {
        Record { nlink: 1, ..Record::new(body, 0o777, self.env().owner, self.head().time) }
    }

    pub fn dropped_entry(&self, row: &DroppedRow) -> Result<Entry> {
        let view = View::Dropped { table: row.id, ts: row.ts };
        self.entry(Node(Target::Directory { view, id: row.id }))
    }

    /// One path that leads, or led, to a node.
    pub fn node_path(&self, node: Node) -> Result<Option<Vec<u8>>> {
        let in_snapshot = |shown: &str, ts, id| {
            let path = path_of(self.index().tree(At::Commit(ts)), id)?;
            Ok(path.map(|path| {
                join_path([DotDir::Snapshots.name().as_bytes(), shown.as_bytes(), &path])
            }))
        };
        match node.0 {
            Target::Live { branch, id, .. } => self.draft_path(
                branch,
                id,
                &self.drafts().of(branch, id).map(|draft| draft.names()).unwrap_or_default(),
            ),
            Target::Departed(_) | Target::Rounded(_) => Ok(None),
            Target::CommitFile(branch) => Ok(self
                .transactions()
                .path_of(branch)
                .map(|path| [path, COMMIT_FILE.into()].concat())),
            Target::ReadOnly { id, created, .. } => {
                // Every snapshot that has this version shares the node.
                in_snapshot("*", self.index().commit_from(created)?.unwrap_or(self.head()).ts, id)
            }
            Target::Directory { view: View::Snapshot { ts, .. }, id } => {
                in_snapshot(&ts.0.to_string(), ts, id)
            }
            Target::Directory { view, id } => path_of(self.index().tree(self.point_of(view)?), id),
            Target::DotDir(dot_dir) => Ok(Some(dot_dir.name().into())),
            Target::Latest => Ok(Some(join_path([DotDir::Snapshots.name().as_bytes(), b"latest"]))),
            Target::Unfinished(id) => Ok(self
                .index()
                .unfinished(id)?
                .map(|file| join_path([DotDir::Unfinished.name().as_bytes(), &file.name()]))),
        }
    }

    /// What one of the dot directories lists.
    pub fn dot_dir_entries(
        &self,
        caller: &Caller,
        dot_dir: DotDir,
    ) -> Result<Vec<(Vec<u8>, Entry)>> {
        match dot_dir {
            DotDir::Snapshots => self.snapshot_entries(),
            DotDir::Transactions => (self.transactions().all())
                .filter(|it| self.acts_for(caller, it.owner.uid))
                .map(|it| Ok((it.name.clone(), self.entry(it.branch.root())?.uncached())))
                .collect(),
            DotDir::Dropped => (self.index().all_dropped()?.iter())
                .filter(|row| row.dropped.table_name.is_some() && self.shows_dropped(caller, row))
                .map(|row| Ok((dropped_name(&row.dropped), self.dropped_entry(row)?)))
                .collect(),
            DotDir::Unfinished => Ok((self.index().all_unfinished()?.iter())
                .filter(|file| self.acts_for(caller, file.record.uid))
                .map(|file| (file.name(), Entry::of_unfinished(file)))
                .collect()),
        }
    }
}

pub(crate) fn join_path<const N: usize>(parts: [&[u8]; N]) -> Vec<u8> {
    parts
        .into_iter()
        .map(|part| part.strip_suffix(b"/").unwrap_or(part))
        .filter(|part| !part.is_empty())
        .collect::<Vec<_>>()
        .join(&b'/')
}
