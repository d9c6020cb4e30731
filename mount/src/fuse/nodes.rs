//! The nodes that the kernel knows, by inode number. No descriptor is held for any of them.

use std::collections::HashMap;
use std::time::{Duration, UNIX_EPOCH};

use atomicfs_engine::{Attr, Entry, Kind, Node};
use fuser::{FileAttr, FileType, Generation, INodeNo};

/// What `stat` suggests as a buffer size. Few large requests are much cheaper than many small.
const BLOCK_BYTES: u32 = 128 << 10;

pub struct Nodes(HashMap<u64, Known>);

struct Known {
    node: Node,
    lookups: u64,
    generation: u32,
}

/// An entry in the kernel's terms.
pub struct Answer {
    pub attr: FileAttr,
    pub generation: Generation,
    pub name_ttl: Duration,
    pub attr_ttl: Duration,
}

impl Default for Nodes {
    fn default() -> Self {
        Self(
            [(INodeNo::ROOT.0, Known { node: Node::ROOT, lookups: u64::MAX / 2, generation: 0 })]
                .into(),
        )
    }
}

impl Nodes {
    pub fn get(&self, number: u64) -> Option<Node> {
        self.0.get(&number).map(|known| known.node)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Counts one more reference by the kernel, which is about to be given the answer.
    pub fn remember(&mut self, entry: &Entry) -> Answer {
        let (node, number) = (entry.node, entry.node.number());
        let known = self.0.entry(number).or_insert(Known { node, lookups: 0, generation: 0 });
        known.node = node;
        known.lookups += 1;
        Answer {
            attr: FileAttr { ino: INodeNo(number), ..file_attr(&entry.attr) },
            generation: Generation(known.generation.into()),
            name_ttl: entry.name_ttl,
            attr_ttl: entry.attr_ttl,
        }
    }

    pub fn forget(&mut self, number: u64, lookups: u64) {
        if let Some(known) = self.0.get_mut(&number) {
            known.lookups = known.lookups.saturating_sub(lookups);
            if known.lookups == 0 {
                self.0.remove(&number);
            }
        }
    }

    /// The kernel marks a removed directory's inode dead for good. If the directory comes back
    /// while that inode is still in use, a new generation makes the kernel start a new one.
    pub fn note_removed(&mut self, directory: Node) {
        if let Some(known) = self.0.get_mut(&directory.number()) {
            known.generation = known.generation.wrapping_add(1);
        }
    }
}

pub fn file_attr(attr: &Attr) -> FileAttr {
    FileAttr {
        ino: INodeNo(attr.ino),
        size: attr.size,
        blocks: attr.blocks,
        atime: attr.atime,
        mtime: attr.mtime,
        ctime: attr.ctime,
        crtime: UNIX_EPOCH,
        kind: match attr.kind {
            Kind::Directory => FileType::Directory,
            Kind::File => FileType::RegularFile,
            Kind::Symlink => FileType::Symlink,
            Kind::Fifo => FileType::NamedPipe,
            Kind::Socket => FileType::Socket,
            Kind::CharDevice => FileType::CharDevice,
            Kind::BlockDevice => FileType::BlockDevice,
        },
        perm: attr.permissions,
        nlink: attr.nlink,
        uid: attr.uid,
        gid: attr.gid,
        rdev: attr.rdev,
        blksize: BLOCK_BYTES,
        flags: 0,
    }
}

/// Attributes for a name that has none of the engine's.
pub fn plain_attr(number: u64, kind: FileType, perm: u16, (uid, gid): (u32, u32)) -> FileAttr {
    let now = std::time::SystemTime::now();
    FileAttr {
        ino: INodeNo(number),
        size: 0,
        blocks: 0,
        atime: now,
        mtime: now,
        ctime: now,
        crtime: UNIX_EPOCH,
        kind,
        perm,
        nlink: 1,
        uid,
        gid,
        rdev: 0,
        blksize: BLOCK_BYTES,
        flags: 0,
    }
}
