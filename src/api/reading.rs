//! Looking names up, and opening files and directories.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use super::Catalog;
use crate::engine::Listing;
use crate::error::{Error, Result};
use crate::format::Body;
use crate::node::{Caller, Entry, Node, Permission, Target};
use crate::parts::{Access, Handle};
use crate::view::still_allows;

impl Catalog {
    /// Finds a name. While a file is being rewritten, the writing processes find the draft and
    /// all others the last committed version.
    pub fn lookup(&self, caller: &Caller, directory: Node, name: &OsStr) -> Result<Entry> {
        let found = self.engine.try_lookup(directory, name.as_bytes());
        found.unwrap_or_else(|| self.lock().lookup(caller, directory, name.as_bytes()))
    }

    /// Looks up each name of a relative path in turn. It follows no symbolic link.
    pub fn find(&self, caller: &Caller, from: Node, path: impl AsRef<Path>) -> Result<Entry> {
        let mut names = path.as_ref().iter();
        names.try_fold(self.entry(from)?, |entry, name| self.lookup(caller, entry.node, name))
    }

    /// The attributes of a node.
    pub fn entry(&self, node: Node) -> Result<Entry> {
        self.engine.try_entry(node).map_or_else(|| self.lock().entry(node), Ok)
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, node: Node) -> Result<OsString> {
        let mut state = self.lock();
        if node.0 == Target::Latest {
            state.lease_head();
        }
        match state.record(node)?.body {
            Body::Symlink(target) => Ok(OsString::from_vec(target)),
            _ => Err(Error::Invalid("not a symbolic link")),
        }
    }

    /// Fails unless the live tree lets the caller get to a node of a snapshot, a dropped table or
    /// a transaction, and gives them `permission` on it. Any other node passes.
    pub fn require_access(
        &self,
        caller: &Caller,
        node: Node,
        permission: Option<Permission>,
    ) -> Result<()> {
        let id = match node.0 {
            Target::Live { branch, id, .. } if !branch.is_live() => id,
            Target::ReadOnly { id, .. } | Target::Directory { id, .. } => id,
            _ => return Ok(()),
        };
        let state = self.lock();
        if state.acts_for(caller, 0) || still_allows(state.index(), caller, id, permission)? {
            Ok(())
        } else {
            Err(Error::Revoked)
        }
    }

    /// Opens a directory, as of the newest commit that its view shows.
    pub fn open_directory(&self, caller: &Caller, node: Node) -> Result<Listing> {
        let opened = Listing::try_open(&self.engine, caller, node);
        opened.map_or_else(|| Listing::open(&self.engine, caller, node), Ok)
    }

    /// Creates a file as a draft. It is reachable by name at once, and is listed when it commits.
    /// One without a name commits only if [`link`](Self::link) gives it one. In a
    /// [live](crate::WriteMode::Live) table, the empty file commits at once.
    pub fn create_file(
        &self,
        caller: &Caller,
        directory: Node,
        name: Option<&OsStr>,
        permissions: u16,
    ) -> Result<(Entry, Handle)> {
        self.engine.create_file(caller, directory, name, permissions)
    }

    /// Opens a regular file. It copies nothing, and changes nothing that a reader can see.
    pub fn open_file(&self, caller: &Caller, node: Node, access: Access) -> Result<Handle> {
        self.engine.open_file(caller, node, access)
    }
}
