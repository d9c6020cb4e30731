//! Keeps a view from showing a user what the live tree would deny them.
//!
//! A snapshot or a transaction has the permissions of an earlier commit. So whatever it allows must
//! also be allowed by the file, and the directories above it, as they are now: or as they last
//! were, if they have gone. Owners pass, since they could give themselves leave.

use crate::error::Result;
use crate::format::Record;
use crate::ids::FileId;
use crate::index::Index;
use crate::index::Tree;
use crate::node::{Caller, Permission};

/// Whether a file's permission bits and ACL, as a view has them, allow this to the caller.
pub(crate) fn allows_in(
    tree: Tree,
    caller: &Caller,
    id: FileId,
    permission: Permission,
) -> Result<bool> {
    caller.may_use(&tree.require(id)?.value, permission, || tree.xattrs(id))
}

fn allows(
    index: &Index,
    caller: &Caller,
    (id, record): (FileId, &Record),
    permission: Permission,
) -> Result<bool> {
    Ok(record.uid == caller.uid || caller.may_use(record, permission, || index.last_xattrs(id))?)
}

/// Whether the caller can get to a file now, and has `permission` on it.
pub(crate) fn still_allows(
    index: &Index,
    caller: &Caller,
    id: FileId,
    permission: Option<Permission>,
) -> Result<bool> {
    // Only a transaction has it.
    let Some(record) = index.last_record(id)? else { return Ok(true) };
    if let Some(permission) = permission
        && !allows(index, caller, (id, &record), permission)?
    {
        return Ok(false);
    }
    let directories =
        record.parent().map_or_else(|| index.last_directories(id), |it| Ok([it].into()))?;
    for &directory in &directories {
        if is_open_to(index, caller, directory)? {
            return Ok(true);
        }
    }
    Ok(directories.is_empty())
}

fn is_open_to(index: &Index, caller: &Caller, mut directory: FileId) -> Result<bool> {
    // Records of different times can lead in a circle.
    let mut seen = std::collections::HashSet::new();
    while seen.insert(directory)
        && let Some(record) = index.last_record(directory)?
    {
        if !allows(index, caller, (directory, &record), Permission::Search)? {
            return Ok(false);
        }
        directory = record.parent().unwrap_or(FileId::ROOT);
    }
    Ok(true)
}
