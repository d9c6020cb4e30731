//! Goes through a directory, and finds the parts that may be merged, or why one may not.

use std::collections::HashSet;

use super::choice::is_small;
use crate::error::Result;
use crate::format::{Body, LINEAGE, Time, Xattrs};
use crate::heuristics::{is_checksum_name, is_hidden_directory, objection, parquet_ending};
use crate::ids::{FileId, VersionId};
use crate::index::{At, Child};
use crate::namespace::Namespace;
use crate::node::{Branch, Caller, Node, Permission};

/// Names for each turn at the lock.
const PAGE: u32 = 32;

/// A small part.
pub(super) struct Part {
    pub name: Vec<u8>,
    pub id: FileId,
    pub version: VersionId,
    pub node: Node,
    pub bytes: u64,
    pub mtime: Time,
    pub ctime: Time,
    pub key: MergeKey,
}

/// What parts must have in common to be merged, besides their schema.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct MergeKey {
    pub owner: (u32, u32),
    pub permissions: u16,
    pub xattrs: Xattrs,
    ending: Vec<u8>,
}

pub(super) enum Found {
    Part(Part),
    Directory(Vec<u8>, FileId),
    Skipped(Vec<u8>, &'static str),
}

pub(super) struct Survey<'a> {
    caller: &'a Caller,
    branch: Branch,
    directory: FileId,
    target_bytes: u64,
    /// `None` once it has come to the end.
    after: Option<Vec<u8>>,
}

impl<'a> Survey<'a> {
    pub fn new(caller: &'a Caller, branch: Branch, directory: FileId, target_bytes: u64) -> Self {
        Self { caller, branch, directory, target_bytes, after: Some(Vec::new()) }
    }

    pub fn is_done(&self) -> bool {
        self.after.is_none()
    }

    /// The next few things. `linked` gets the names that symbolic links among them lead to.
    pub fn step(&mut self, state: &Namespace, linked: &mut HashSet<Vec<u8>>) -> Result<Vec<Found>> {
        let Some(after) = self.after.take() else { return Ok(Vec::new()) };
        state.require_present(self.branch)?;
        // The transaction's own changes are all merges, and those are done with.
        let tree = state.index().tree(At::Commit(self.branch.base));
        let page = tree.children(self.directory, &after, PAGE)?;
        self.after = page.get(PAGE as usize - 1).map(|last| last.name.clone());
        let mut found = Vec::new();
        for child in page {
            if let Body::Symlink(target) = &child.row.value.body {
                linked.extend(target.rsplit(|&byte| byte == b'/').next().map(<[u8]>::to_vec));
            }
            found.extend(self.judge(state, child)?);
        }
        Ok(found)
    }

    fn judge(&self, state: &Namespace, Child { name, id, row }: Child) -> Result<Option<Found>> {
        let record = &row.value;
        let (is_trusted, by_name) = (state.acts_for(self.caller, 0), objection(&name));
        let objection = match &record.body {
            Body::Directory { .. } if is_hidden_directory(&name) => {
                "it is a staging directory: its name starts with `.` or `_`"
            }
            Body::Directory { .. }
                if is_trusted
                    || self.caller.may_use(record, Permission::List, || {
                        state.tree(self.branch).xattrs(id)
                    })? =>
            {
                return Ok(Some(Found::Directory(name, id)));
            }
            Body::Directory { .. } => "permission denied",
            // A checksum goes with its part.
            Body::File { .. } if is_checksum_name(&name) => {
                return Ok(None);
            }
            _ if by_name.is_some() => by_name.unwrap_or_default(),
            Body::File { .. } if !is_small(record.size(), self.target_bytes) => return Ok(None),
            Body::File { .. } if record.nlink > 1 => "it has another name",
            Body::File { .. } if !state.acts_for(self.caller, record.uid) => {
                "it belongs to another user"
            }
            Body::File { .. } if state.drafts().of(Branch::LIVE, id).is_some() => {
                "it is open for writing"
            }
            Body::File { .. } if state.is_changed_by_another(self.branch, id)? => {
                "an open transaction has changed it"
            }
            Body::File { .. } => {
                let mut xattrs = state.tree(self.branch).xattrs(id)?;
                xattrs.remove(LINEAGE);
                let ending = parquet_ending(&name).unwrap_or_default().to_vec();
                let key = MergeKey {
                    owner: (record.uid, record.gid),
                    permissions: record.permissions,
                    xattrs,
                    ending,
                };
                let (node, bytes) = (Node::live(self.branch, id, &row), record.size());
                let (mtime, ctime) = (record.mtime, record.ctime);
                return Ok(Some(Found::Part(Part {
                    name,
                    id,
                    version: record.version(id),
                    node,
                    bytes,
                    mtime,
                    ctime,
                    key,
                })));
            }
            _ => "it is not a regular file",
        };
        Ok(Some(Found::Skipped(name, objection)))
    }
}
