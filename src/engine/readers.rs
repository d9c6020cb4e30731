//! Lookups and opens in the live tree that take no commit lock.
//!
//! They read the newest [`Readable`] through a connection of their own. Whatever that cannot answer is
//! left to the ordinary way, under the lock: anything about a draft or a live file, and every failure.

use std::sync::Arc;

use super::Engine;
use crate::error::{Error, Result};
use crate::format::{Action, Link, Record, Row, check_container_name, check_name};
use crate::ids::{BlobId, FileId};
use crate::index::{At, Index, Tree};
use crate::ledger::Env;
use crate::metadata::WriteMode;
use crate::node::{Branch, Caller, DotDir, Entry, Node, Target};
use crate::parts::{Handle, Open, Readable, Use};
use crate::store::Blob;

/// What a reader fails with if only the holder of the lock can answer.
pub(super) const NEEDS_LOCK: Error = Error::Stale;
/// A reader starts again if it fails and there has been a commit meanwhile.
const ATTEMPTS: usize = 3;

pub(super) struct Reader<'a> {
    pub state: &'a Arc<Readable>,
    index: &'a Index,
    env: &'a Env,
}

/// The file or directory of the live tree that a node is.
pub(super) fn live_id(node: Node) -> Option<FileId> {
    match node.0 {
        Target::Live { branch: Branch::LIVE, id, .. } => Some(id),
        _ => None,
    }
}

impl Reader<'_> {
    pub fn tree(&self) -> Tree<'_> {
        self.index.tree(At::Live)
    }

    /// It is `None` if the name is free.
    pub fn lookup(&self, directory: FileId, name: &[u8]) -> Result<Option<Entry>> {
        check_name(name)?;
        let link = Link::new(directory, name);
        let is_dot_dir =
            directory == FileId::ROOT && DotDir::ALL.iter().any(|it| it.name().as_bytes() == name);
        if is_dot_dir || self.state.has_draft_named(&link) {
            return Err(NEEDS_LOCK);
        }
        match self.tree().child(directory, name)? {
            Some((id, row)) if !row.value.is_detached() => self.entry(id, &row).map(Some),
            _ => self.require_free(&link).map(|()| None),
        }
    }

    /// A name that no entry has can be refused, or lead to a part that a merge has taken away.
    fn require_free(&self, link: &Link) -> Result<()> {
        if !self.tree().require(link.parent)?.value.role().ok_or(NEEDS_LOCK)?.holds_parts() {
            return check_container_name(&link.name);
        }
        if self.state.unflushed.entry(link).is_some() {
            return Err(NEEDS_LOCK);
        }
        let ended = self.index.last_ended(link.parent, &link.name)?;
        match ended.map(|(_, ts)| self.index.action_of(ts)).transpose()?.flatten() {
            Some((Action::Merge, _)) => Err(NEEDS_LOCK),
            _ => Ok(()),
        }
    }

    pub fn entry(&self, id: FileId, row: &Row<Record>) -> Result<Entry> {
        if self.state.is_changing(id) || (row.value.content().is_some() && self.is_live(id)?) {
            return Err(NEEDS_LOCK);
        }
        let entry = Entry::new(Node::live(Branch::LIVE, id, row), &row.value);
        Ok(if self.state.is_publishing { entry.uncached() } else { entry })
    }

    fn is_live(&self, file: FileId) -> Result<bool> {
        if !self.state.may_have_live_tables {
            return Ok(false);
        }
        let links = self.tree().links(file, u32::MAX)?;
        let modes = links.iter().map(|link| self.env.write_mode_in(self.index, link.parent));
        Ok(modes.collect::<Result<Vec<_>>>()?.contains(&WriteMode::Live))
    }

    /// The entry and the record of a node, which must be the newest version of its file.
    pub fn current(&self, id: FileId, node: Node) -> Result<(Entry, Record)> {
        let row = self.tree().require(id)?;
        let entry = self.entry(id, &row)?;
        if entry.node.number() == node.number() { Ok((entry, row.value)) } else { Err(NEEDS_LOCK) }
    }

    pub fn opening(&self, caller: &Caller, node: Node, purpose: Use) -> Open {
        Open { node, purpose, caller: caller.clone(), since: self.env.clock.now() }
    }
}

impl Engine {
    /// Runs `work` on the newest state of the live tree. It is `None` if that needs the lock.
    pub(super) fn without_lock<T>(&self, mut work: impl FnMut(&Reader) -> Result<T>) -> Option<T> {
        let mut state = self.readers.newest()?;
        let index = self.connections.take(&self.env)?;
        let mut result = None;
        for _ in 0..ATTEMPTS {
            let reader = Reader { state: &state, index: &index, env: &self.env };
            result = index.read_with(&state.unflushed, || work(&reader)).ok();
            match result.is_none().then(|| self.readers.newest()).flatten() {
                Some(newer) if !Arc::ptr_eq(&newer, &state) => state = newer,
                _ => break,
            }
        }
        self.connections.give_back(&self.env, index);
        result
    }

    pub fn close_spare_connections(&self) {
        self.connections.close_spares(&self.env);
    }

    pub fn try_lookup(&self, directory: Node, name: &[u8]) -> Option<Result<Entry>> {
        let id = live_id(directory)?;
        self.without_lock(|reader| reader.lookup(id, name)).map(|it| it.ok_or(Error::NotFound))
    }

    pub fn try_entry(&self, node: Node) -> Option<Entry> {
        let id = live_id(node)?;
        self.without_lock(|reader| reader.current(id, node)).map(|(entry, _)| entry)
    }

    /// Opens a version for reading.
    pub fn try_open(self: &Arc<Self>, caller: &Caller, node: Node) -> Option<Handle> {
        let id = live_id(node)?;
        let (key, extents) = self.without_lock(|reader| {
            let (_, record) = reader.current(id, node)?;
            // Whoever opens a patched version has it flattened.
            let content = record.content().filter(|_| !record.is_patched()).ok_or(NEEDS_LOCK)?;
            let (extents, open) =
                (content.extents.clone(), reader.opening(caller, node, Use::Read));
            Ok((self.readers.open(reader.state, open, Some(record)).ok_or(NEEDS_LOCK)?, extents))
        })?;
        Some(Handle::on_version(self.services(), key, (node, extents), caller))
    }

    /// Opens blobs that a handle keeps. One whose row is new, or that has just moved, needs the lock.
    pub(super) fn try_fetch(&self, blobs: &[BlobId]) -> Option<Vec<Arc<Blob>>> {
        self.without_lock(|reader| {
            let home = |id| Ok(reader.index.blob(id)?.ok_or(NEEDS_LOCK)?.home);
            blobs.iter().map(|&id| self.env.store.open(id, || home(id))).collect()
        })
    }
}
