//! The nodes that the kernel knows, by inode number. No descriptor is held for any of them.
//!
//! A node stays here until the kernel has forgotten every answer that named it. The root always stays.
//!
//! An inode has the number of its node, unless it has [moved](super::requests) to another node of its file.
//! If the first node is then looked up again, it gets a spare number. The kernel caches neither the names
//! nor the attributes of such inodes, because the engine's notifications would not reach them.

use std::collections::HashMap;
use std::time::Duration;

use atomicfs_engine::internal::{EntryExt, NodeExt};
use atomicfs_engine::{Entry, Node};
use fuser::{FileAttr, Generation, INodeNo};
use hashbrown::HashTable;

use super::replies::{Answer, file_attr};

/// The kernel can cache millions, so each is kept once, and the table holds only positions.
pub struct Nodes {
    known: Vec<Known>,
    positions: HashTable<u32>,
    /// Only the few nodes whose generation is not 0 have an entry.
    generations: HashMap<u64, u32>,
    /// The few inodes that have moved or have a spare number. They are not among `known`.
    moved: HashMap<u64, Moved>,
    /// By a node's own number, the one of those to which its lookups lead.
    homes: HashMap<u64, u64>,
    next_spare: u64,
}

struct Moved {
    node: Node,
    lookups: u32,
    /// The kernel may have pages of an earlier node, or of an earlier state of a draft.
    has_old_pages: bool,
}

struct Known {
    node: Node,
    /// How many answers have named it. Saturating is safe, since the kernel forgets all at once.
    lookups: u32,
    /// The kernel's page cache has been given the bytes.
    is_filled: bool,
    /// That cache may hold bytes from before a write.
    is_stale: bool,
}

fn hash(number: u64) -> u64 {
    number.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26)
}

impl Default for Nodes {
    fn default() -> Self {
        let mut nodes = Self {
            known: Vec::new(),
            positions: HashTable::new(),
            generations: HashMap::new(),
            moved: HashMap::new(),
            homes: HashMap::new(),
            next_spare: Node::SPARE_NUMBERS.start,
        };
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
        let known = self.position(number).map(|at| self.known[at].node);
        known.or_else(|| Some(self.moved.get(&number)?.node))
    }

    pub fn len(&self) -> usize {
        self.known.len() + self.moved.len()
    }

    pub fn has_moved(&self, number: u64) -> bool {
        self.moved.contains_key(&number)
    }

    /// The inode that a lookup of a node leads to, unless that would need a spare number.
    pub fn home_of(&self, node: Node) -> Option<u64> {
        let own = node.number();
        let is_free = || self.moved.get(&own).is_none_or(|it| it.node.number() == own);
        self.homes.get(&own).copied().or_else(|| is_free().then_some(own))
    }

    /// Makes an inode stand for another node. With `as_home`, lookups of that node lead to it.
    pub fn move_inode(&mut self, number: u64, node: Node, as_home: bool) {
        let Some(lookups) = self.remove(number) else { return };
        self.moved.insert(number, Moved { node, lookups, has_old_pages: true });
        if as_home {
            self.homes.insert(node.number(), number);
        }
    }

    pub fn has_old_pages(&self, number: u64) -> bool {
        self.moved.get(&number).is_some_and(|it| it.has_old_pages)
    }

    /// The kernel has dropped an inode's pages while that stood for `node`.
    pub fn note_renewed(&mut self, number: u64, node: Node) {
        if let Some(moved) = self.moved.get_mut(&number) {
            moved.has_old_pages &= moved.node.number() != node.number();
        }
    }

    /// Says whether the kernel has been given a node's bytes, and notes that it now has.
    pub fn note_filling(&mut self, number: u64) -> bool {
        self.position(number)
            .is_some_and(|at| std::mem::replace(&mut self.known[at].is_filled, true))
    }

    pub fn may_have_stale_pages(&self, number: u64) -> bool {
        self.position(number).map_or_else(|| self.has_moved(number), |at| self.known[at].is_stale)
    }

    /// Says whether the kernel knows the node.
    pub fn set_stale_pages(&mut self, number: u64, is_stale: bool) -> bool {
        self.position(number).map(|at| self.known[at].is_stale = is_stale).is_some()
    }

    fn count(&mut self, node: Node, lookups: u32) {
        if let Some(at) = self.position(node.number()) {
            let known = &mut self.known[at];
            (known.node, known.lookups) = (node, known.lookups.saturating_add(lookups));
        } else if let Ok(at) = self.known.len().try_into() {
            self.known.push(Known { node, lookups, is_filled: false, is_stale: false });
            let rehash = |&at: &u32| hash(self.known[at as usize].node.number());
            self.positions.insert_unique(hash(node.number()), at, rehash);
        }
    }

    /// Counts one more reference by the kernel, which is about to be given the answer.
    pub fn remember(&mut self, entry: &Entry) -> Answer {
        let (node, mut ttls) = (entry.node, entry.ttls());
        let number = self.home_of(node).unwrap_or_else(|| self.add_spare(node));
        debug_assert!((1..Node::NUMBER_LIMIT).contains(&number), "0 and higher numbers are taken");
        if let Some(moved) = self.moved.get_mut(&number) {
            (moved.node, moved.lookups) = (node, moved.lookups.saturating_add(1));
            ttls = (Duration::ZERO, Duration::ZERO);
        } else {
            self.count(node, 1);
        }
        Answer {
            attr: FileAttr { ino: INodeNo(number), ..file_attr(&entry.attr) },
            generation: Generation(self.generations.get(&number).map_or(0, |&it| it.into())),
            name_ttl: ttls.0,
            attr_ttl: ttls.1,
        }
    }

    fn add_spare(&mut self, node: Node) -> u64 {
        let number = self.next_spare;
        self.next_spare += 1;
        self.moved.insert(number, Moved { node, lookups: 0, has_old_pages: false });
        self.homes.insert(node.number(), number);
        number
    }

    pub fn forget(&mut self, number: u64, lookups: u64) {
        let left = match (self.position(number), self.moved.get_mut(&number)) {
            (Some(at), _) => &mut self.known[at].lookups,
            (None, Some(moved)) => &mut moved.lookups,
            (None, None) => return,
        };
        *left = left.saturating_sub(lookups.try_into().unwrap_or(u32::MAX));
        if *left == 0 && number != Node::ROOT.number() {
            self.remove(number);
        }
    }

    /// Returns how many answers had named the inode.
    fn remove(&mut self, number: u64) -> Option<u32> {
        if let Some(Moved { node, lookups, .. }) = self.moved.remove(&number) {
            if self.homes.get(&node.number()) == Some(&number) {
                self.homes.remove(&node.number());
            }
            return Some(lookups);
        }
        let known = &mut self.known;
        let is_it = |&at: &u32| known[at as usize].node.number() == number;
        let (at, _) = self.positions.find_entry(hash(number), is_it).ok()?.remove();
        self.generations.remove(&number);
        let lookups = known.swap_remove(at as usize).lookups;
        if let Some(last) = known.get(at as usize)
            && let Some(position) =
                self.positions.find_mut(hash(last.node.number()), |&it| it as usize == known.len())
        {
            *position = at;
        }
        debug_assert_eq!(known.len(), self.positions.len());
        if known.capacity() > 4 * known.len().max(1024) {
            known.shrink_to(2 * known.len());
            self.positions.shrink_to(2 * known.len(), |&at| hash(known[at as usize].node.number()));
        }
        Some(lookups)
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
