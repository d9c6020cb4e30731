//! Live bytes: how many a directory holds, and how a set of changes alters those of tables and databases.
//!
//! Each name of a regular file counts, with the file's size.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::ControlFlow;

use crate::error::Result;
use crate::format::{Change, Content, Link, Record};
use crate::ids::FileId;
use crate::index::Tree;

/// The regular files under a directory, and their bytes.
pub(crate) fn parts_and_bytes(tree: Tree, directory: FileId) -> Result<(u64, u64)> {
    let (mut parts, mut bytes) = (0, 0_u64);
    tree.walk(directory, |_, _, child| {
        if let Some(content) = child.row.value.content() {
            (parts, bytes) = (parts + 1, bytes.saturating_add(content.size()));
        }
        Ok(ControlFlow::Continue(()))
    })?;
    Ok((parts, bytes))
}

#[derive(Default)]
pub(crate) struct LiveGrowth {
    /// By table and by database: what its files have gained.
    pub bytes: BTreeMap<FileId, i128>,
    /// By table or database, and by directory: 1 if that has come with all that it holds, and -1 if it has left.
    pub moved: BTreeMap<(FileId, FileId), i128>,
}

/// A view, before some changes or after them.
struct Side<'a> {
    tree: Tree<'a>,
    changed: HashMap<FileId, Option<&'a Record>>,
}

impl Side<'_> {
    fn record(&self, id: FileId) -> Result<Option<Record>> {
        match self.changed.get(&id) {
            Some(record) => Ok(record.cloned()),
            None => Ok(self.tree.record(id)?.map(|row| row.value)),
        }
    }

    /// The table and the database that a directory is, or is in.
    fn containers(&self, mut directory: FileId) -> Result<Vec<FileId>> {
        let mut found = Vec::new();
        while directory != FileId::ROOT
            && let Some(record) = self.record(directory)?
        {
            found.extend(record.container().map(|_| directory));
            directory = record.parent().unwrap_or(FileId::ROOT);
        }
        Ok(found)
    }
}

fn size(record: Option<&Record>) -> i128 {
    record.and_then(Record::content).map_or(0, Content::size).into()
}

/// Must be asked before the changes are made.
pub(crate) fn growth_of(tree: Tree, changes: &[Change]) -> Result<LiveGrowth> {
    let changed = changes.iter().filter_map(|it| match it {
        Change::Record { id, now, .. } => Some((*id, now.as_ref())),
        _ => None,
    });
    let (before, after) =
        (Side { tree, changed: HashMap::new() }, Side { tree, changed: changed.collect() });
    let (mut growth, mut rebound) = (LiveGrowth::default(), BTreeSet::<&Link>::new());
    for change in changes {
        let Change::Entry { link, was, now } = change else { continue };
        rebound.insert(link);
        for (side, other, id, sign) in [(&before, &after, was, -1), (&after, &before, now, 1)] {
            let Some(id) = *id else { continue };
            let record = side.record(id)?;
            let is_moved =
                record.as_ref().is_some_and(Record::is_directory) && other.record(id)?.is_some();
            for container in side.containers(link.parent)? {
                *growth.bytes.entry(container).or_default() += sign * size(record.as_ref());
                if is_moved {
                    *growth.moved.entry((container, id)).or_default() += sign;
                }
            }
        }
    }
    for (&id, &now) in &after.changed {
        let Some(old) = before.record(id)?.filter(|it| !it.is_directory()) else { continue };
        for link in tree.links(id, u32::MAX)?.iter().filter(|it| !rebound.contains(it)) {
            for container in after.containers(link.parent)? {
                *growth.bytes.entry(container).or_default() += size(now) - size(Some(&old));
            }
        }
    }
    growth.moved.retain(|_, sign| *sign != 0);
    Ok(growth)
}
