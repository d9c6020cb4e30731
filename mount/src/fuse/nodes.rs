//! The nodes that the kernel knows, by inode number. No descriptor is held for any of them.

use std::collections::HashMap;
use std::time::{Duration, UNIX_EPOCH};

use atomicfs_engine::{Attr, Entry, Kind, Node};
use fuser::{FileAttr, FileType, Generation, INodeNo};
use hashbrown::HashTable;

/// What `stat` suggests as a buffer size. Few large requests are much cheaper than many small.
const BLOCK_BYTES: u32 = 128 << 10;

/// The kernel can cache millions, so each is kept once, and the table holds only positions.
pub struct Nodes {
    known: Vec<Known>,
    positions: HashTable<u32>,
    /// Of the few whose generation is not 0.
    generations: HashMap<u64, u32>,
}

struct Known {
    node: Node,
    /// It stops counting at its limit, and the kernel gives all back at once.
    lookups: u32,
    /// The kernel's page cache has been given the bytes.
    is_filled: bool,
}

fn hash(number: u64) -> u64 {
    number.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26)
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
        let mut nodes =
            Self { known: Vec::new(), positions: HashTable::new(), generations: HashMap::new() };
        nodes.count(Node::ROOT, u32::MAX);
        nodes
    }
}

impl Nodes {
    fn position(&self, number: u64) -> Option<usize> {
        let is_it = |&at: &u32| self.known[at as usize].node.number() == number;
        self.positions.find(hash(number), is_it).map(|&at| at as usize)
    }

    pub fn get(&self, number: u64) -> Option<Node> {
        self.position(number).map(|at| self.known[at].node)
    }

    pub fn len(&self) -> usize {
        self.known.len()
    }

    /// Says whether the kernel has been given a node's bytes, and notes that it now has.
    pub fn note_filling(&mut self, number: u64) -> bool {
        self.position(number)
            .is_some_and(|at| std::mem::replace(&mut self.known[at].is_filled, true))
    }

    fn count(&mut self, node: Node, lookups: u32) {
        if let Some(at) = self.position(node.number()) {
            let known = &mut self.known[at];
            (known.node, known.lookups) = (node, known.lookups.saturating_add(lookups));
        } else if let Ok(at) = self.known.len().try_into() {
            self.known.push(Known { node, lookups, is_filled: false });
            let rehash = |&at: &u32| hash(self.known[at as usize].node.number());
            self.positions.insert_unique(hash(node.number()), at, rehash);
        }
    }

    /// Counts one more reference by the kernel, which is about to be given the answer.
    pub fn remember(&mut self, entry: &Entry) -> Answer {
        let number = entry.node.number();
        self.count(entry.node, 1);
        Answer {
            attr: FileAttr { ino: INodeNo(number), ..file_attr(&entry.attr) },
            generation: Generation(self.generations.get(&number).map_or(0, |&it| it.into())),
            name_ttl: entry.name_ttl,
            attr_ttl: entry.attr_ttl,
        }
    }

    pub fn forget(&mut self, number: u64, lookups: u64) {
        let known = &mut self.known;
        let is_it = |&at: &u32| known[at as usize].node.number() == number;
        let Ok(entry) = self.positions.find_entry(hash(number), is_it) else { return };
        let at = *entry.get();
        let left = &mut known[at as usize].lookups;
        *left = left.saturating_sub(lookups.try_into().unwrap_or(u32::MAX));
        if *left > 0 || number == Node::ROOT.number() {
            return;
        }
        entry.remove();
        self.generations.remove(&number);
        known.swap_remove(at as usize);
        if let Some(moved) = known.get(at as usize)
            && let Some(position) =
                self.positions.find_mut(hash(moved.node.number()), |&it| it as usize == known.len())
        {
            *position = at;
        }
        if known.capacity() > 4 * known.len().max(1024) {
            known.shrink_to(2 * known.len());
            self.positions.shrink_to(2 * known.len(), |&at| hash(known[at as usize].node.number()));
        }
    }

    /// The kernel marks a removed directory's inode dead for good. If the directory comes back
    /// while that inode is still in use, a new generation makes the kernel start a new one.
    pub fn note_removed(&mut self, directory: Node) {
        if self.position(directory.number()).is_some() {
            let generation = self.generations.entry(directory.number()).or_default();
            *generation = generation.wrapping_add(1);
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
