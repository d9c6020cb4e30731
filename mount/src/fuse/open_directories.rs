//! The directories that are open, each with the listing that it reads from.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use atomicfs_engine::Listing;

use super::flags::Flags;
use crate::heuristics::programs::is_by_opendir;
use crate::locks::{DescriptorLock, LeafLock};

#[derive(Default)]
pub struct OpenDirectories(LeafLock<Table>);

#[derive(Default)]
struct Table {
    by_key: HashMap<u64, Arc<DescriptorLock<Listing>>>,
    /// How many handles each node has. No count is 0.
    counts: HashMap<u64, u32>,
    /// The handles that `opendir` has made, and that have not been read yet.
    unread: HashSet<u64>,
    last_key: u64,
}

impl OpenDirectories {
    /// Returns the new handle's key.
    pub fn insert(&self, number: u64, listing: Listing, flags: Flags) -> u64 {
        let open = Arc::new(DescriptorLock::new(listing));
        let table = &mut *self.0.lock();
        table.last_key += 1;
        table.by_key.insert(table.last_key, open);
        table.unread.extend(is_by_opendir(flags.0).then_some(table.last_key));
        *table.counts.entry(number).or_default() += 1;
        table.last_key
    }

    pub fn get(&self, key: u64) -> Option<Arc<DescriptorLock<Listing>>> {
        self.0.lock().by_key.get(&key).cloned()
    }

    /// Says whether a read from the start is the first after `opendir`, and so gets the names as of that.
    pub fn begin_reading(&self, key: u64) -> bool {
        self.0.lock().unread.remove(&key)
    }

    pub fn is_open(&self, number: u64) -> bool {
        self.0.lock().counts.contains_key(&number)
    }

    pub fn remove(&self, number: u64, key: u64) {
        let mut table = self.0.lock();
        let Some(open) = table.by_key.remove(&key) else { return };
        table.unread.remove(&key);
        debug_assert!(table.counts.contains_key(&number), "a handle has moved to another node");
        match table.counts.get_mut(&number) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(table.counts.remove(&number)),
        }
        drop(table);
        drop(open);
    }

    pub fn clear(&self) {
        drop(self.0.take());
    }
}
