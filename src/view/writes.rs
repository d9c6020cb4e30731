//! Works out which tables a set of changes writes to. Rows do not say that, and a drop conflicts with it.

use std::collections::BTreeSet;

use super::place::Place;
use crate::error::{Error, Result};
use crate::format::ACCESS_ACL;
use crate::format::{Change, Record, Role, Writes};
use crate::index::Index;
use crate::node::Branch;

/// Must be asked before the changes are made.
pub(crate) fn writes_of(index: &Index, branch: Branch, changes: &[Change]) -> Result<Writes> {
    let tree = index.tree(branch.at());
    let table_of = |directory| match Place::of(index, branch, directory) {
        // It is new, and the name that it gets leads to its table.
        Err(Error::Stale) => Ok(None),
        place => Ok::<_, Error>(place?.table.map(|(table, _)| table)),
    };
    let (mut writes, mut directories) = (Writes::default(), BTreeSet::new());
    for change in changes {
        match change {
            Change::Entry { link, .. } => _ = directories.insert(link.parent),
            Change::Xattrs { id, now }
                if tree.record(*id)?.is_some_and(|it| it.value.is_directory())
                    && tree.xattrs(*id)?.get(ACCESS_ACL) != now.get(ACCESS_ACL) =>
            {
                writes.guarded.insert(*id);
            }
            Change::Record { id, was: Some(_), now: Some(record) } => {
                let guard = |it: &Record| (it.uid, it.gid, it.permissions, it.parent());
                if record.is_directory() && guard(record) != guard(&tree.require(*id)?.value) {
                    writes.guarded.insert(*id);
                }
                match (record.role(), record.parent()) {
                    (None, _) => directories
                        .extend(tree.links(*id, u32::MAX)?.iter().map(|link| link.parent)),
                    (Some(Role::Plain), Some(to)) => {
                        directories.insert(to);
                        let from = tree.require(*id)?.value.parent().unwrap_or(to);
                        if from != to {
                            writes.moved.insert(*id);
                            writes.between.extend(
                                table_of(from)?.zip(table_of(to)?).filter(|(from, to)| from != to),
                            );
                        }
                    }
                    _ => {}
                }
            }
            _ => {}
        }
    }
    for directory in directories {
        writes.tables.extend(table_of(directory)?);
    }
    Ok(writes)
}
