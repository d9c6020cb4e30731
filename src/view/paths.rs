//! The paths that lead to files.

use crate::error::Result;
use crate::format::Link;
use crate::ids::FileId;
use crate::index::Tree;
use crate::metadata::names::dropped_name;
use crate::node::DotDir;

/// One path of a file from the root, through `.dropped` if its table is there.
pub(crate) fn path_of(tree: Tree, id: FileId) -> Result<Option<Vec<u8>>> {
    let mut names = Vec::new();
    let mut current = id;
    while current != FileId::ROOT {
        if let Some(link) = tree.link(current)? {
            names.push(link.name);
            current = link.parent;
        } else if let Some(row) = tree.index().dropped(current)? {
            names.extend([dropped_name(&row.dropped), DotDir::Dropped.name().into()]);
            break;
        } else {
            return Ok(None);
        }
    }
    names.reverse();
    Ok(Some(names.join(&b'/')))
}

/// The path of a name, whether or not anything has it.
pub(crate) fn path_to(tree: Tree, link: &Link) -> Result<Option<Vec<u8>>> {
    Ok(path_of(tree, link.parent)?.map(|mut path| {
        if !path.is_empty() {
            path.push(b'/');
        }
        [path, link.name.clone()].concat()
    }))
}
