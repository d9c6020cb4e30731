//! Which rows an event changes, and which it depends on.
//!
//! Two events whose footprints do not clash can be worked out from the same state, and then made in either
//! order. That lets one request to ZooKeeper carry many, and lets them stand when another host was first.

use std::collections::BTreeSet;

use uuid::Uuid;

use crate::error::Result;
use crate::format::{Action, Change, Event, Link, Proposal, Record};
use crate::ids::{FileId, VersionId};
use crate::index::{At, Index, Tree};

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Name(Link),
    File(FileId),
    Draft(VersionId),
    Uuid(Uuid),
}

#[derive(Default)]
pub(super) struct Footprint {
    /// It clashes with every other.
    is_everything: bool,
    changed: BTreeSet<Key>,
    /// The directories in and under which it changes something. Whoever drops, moves or removes one of those
    /// has gone by what it holds.
    around: BTreeSet<Key>,
}

impl Footprint {
    pub fn everything() -> Self {
        Self { is_everything: true, ..Self::default() }
    }

    /// It must be asked before the event is applied.
    pub fn of(index: &Index, event: &Event) -> Result<Self> {
        let (mut it, tree) = (Self::default(), index.tree(At::Live));
        match event {
            Event::Commit(commit) => it.add_commit(tree, commit)?,
            Event::Claim(claim) => {
                it.changed.extend([Key::Name(claim.link.clone()), Key::Draft(claim.version)]);
                if claim.link == Link::of_claimed_file(claim.link.parent) {
                    it.add_file(tree, claim.link.parent)?;
                } else {
                    it.add_directory(tree, claim.link.parent)?;
                }
            }
            Event::SyncedCopy(copy) => {
                it.changed.insert(Key::Draft(copy.draft.version));
                it.add_file(tree, copy.draft.file)?;
            }
            Event::Withdraw(version) => _ = it.changed.insert(Key::Draft(*version)),
            _ => it.is_everything = true,
        }
        Ok(it)
    }

    pub fn clashes_with(&self, other: &Self) -> bool {
        self.is_everything
            || other.is_everything
            || !self.changed.is_disjoint(&other.changed)
            || !self.changed.is_disjoint(&other.around)
            || !self.around.is_disjoint(&other.changed)
    }

    fn add_commit(&mut self, tree: Tree, commit: &Proposal) -> Result<()> {
        // These go by history, or by every open file.
        self.is_everything = matches!(
            commit.set.action,
            Action::Undrop | Action::Attach | Action::Restore | Action::Capture | Action::Recover
        );
        self.changed
            .extend([commit.ends_draft, commit.ends_copy].into_iter().flatten().map(Key::Draft));
        for change in &commit.set.changes {
            match change {
                Change::Entry { link, was, now } => {
                    self.changed.insert(Key::Name(link.clone()));
                    self.changed.extend([*was, *now].into_iter().flatten().map(Key::File));
                    self.add_directory(tree, link.parent)?;
                }
                Change::Record { id, was: None, now } => {
                    let uuid =
                        now.as_ref().and_then(Record::container).map(|it| Key::Uuid(it.uuid));
                    self.changed.extend(uuid.into_iter().chain([Key::File(*id)]));
                }
                Change::Record { id, .. }
                | Change::Xattrs { id, .. }
                | Change::Dropped { id, .. } => {
                    self.add_file(tree, *id)?;
                }
                Change::Touch { id, .. } => self.add_directory(tree, *id)?,
                Change::Blob { .. } => {}
                Change::Staged(_) => self.is_everything = true,
            }
        }
        Ok(())
    }

    fn add_file(&mut self, tree: Tree, id: FileId) -> Result<()> {
        self.changed.insert(Key::File(id));
        tree.links(id, u32::MAX)?.iter().try_for_each(|link| self.add_directory(tree, link.parent))
    }

    fn add_directory(&mut self, tree: Tree, mut id: FileId) -> Result<()> {
        while self.around.insert(Key::File(id))
            && let Some(parent) = tree.record(id)?.and_then(|row| row.value.parent())
        {
            id = parent;
        }
        Ok(())
    }
}
