//! Remembers the files that processes have lately shared while changing them.
//!
//! How a reader is served is decided when it opens a file, before it has shown what it wants. A reader
//! on passthrough can never be given newer bytes, so the readers of these files are kept off it.

use std::collections::HashMap;

use atomicfs_engine::Node;
use atomicfs_engine::internal::NodeExt;

use crate::heuristics::sharing::SHARED_FILES_REMEMBERED;
use crate::locks::LeafLock;

/// What all the nodes of one file have in common.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum FileKey {
    Writable((u64, u64)),
    /// It has only this inode.
    Fixed(u64),
}

impl FileKey {
    pub fn of(node: Node) -> Self {
        node.file().map_or_else(|| Self::Fixed(node.number()), Self::Writable)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sharing {
    /// Its readers lock it, to keep out of a rewrite's way.
    Locked,
    /// It is changed in place, and its readers expect to see each change.
    InPlace,
}

/// When the first map is full it becomes the second.
#[derive(Default)]
pub struct SharedFiles(LeafLock<[HashMap<FileKey, Sharing>; 2]>);

impl SharedFiles {
    pub fn get(&self, file: FileKey) -> Option<Sharing> {
        self.0.lock().iter().find_map(|files| files.get(&file)).copied()
    }

    pub fn note(&self, file: FileKey, sharing: Sharing) {
        if matches!(file, FileKey::Fixed(_)) {
            return;
        }
        let sharing = self.get(file).map_or(sharing, |known| known.max(sharing));
        let mut files = self.0.lock();
        if files[0].len() >= SHARED_FILES_REMEMBERED {
            files.swap(0, 1);
            files[0].clear();
        }
        files[0].insert(file, sharing);
    }
}
