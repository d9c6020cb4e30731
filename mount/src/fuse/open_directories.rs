//! The directories that are open, each with the listing that it reads from.

use std::collections::HashMap;
use std::sync::Arc;

use atomicfs_engine::internal::ListingExt;
use atomicfs_engine::{Error, Listing};

use crate::locks::{DescriptorLock, LeafLock};

#[derive(Default)]
pub struct OpenDirectories(LeafLock<Table>);

#[derive(Default)]
struct Table {
    by_key: HashMap<u64, Arc<DescriptorLock<OpenDirectory>>>,
    /// How many handles each node has. No count is 0.
    counts: HashMap<u64, u32>,
    last_key: u64,
}

pub struct OpenDirectory {
    listing: Listing,
    has_been_read: bool,
}

impl OpenDirectory {
    /// Whether a read at `offset`, or else its release, can do without its place in the order of requests.
    pub fn can_pass(&self, offset: Option<u64>) -> bool {
        self.listing.needs_no_lock() && !(self.has_been_read && offset == Some(0))
    }

    /// The listing for a read at `offset`. A second read from the start gets the newest commit's.
    pub fn listing_for(&mut self, offset: u64) -> Result<&mut Listing, Error> {
        if std::mem::replace(&mut self.has_been_read, true) && offset == 0 {
            self.listing.rewind()?;
        }
        Ok(&mut self.listing)
    }
}

impl OpenDirectories {
    /// Returns the new handle's key.
    pub fn insert(&self, number: u64, listing: Listing) -> u64 {
        let open = Arc::new(DescriptorLock::new(OpenDirectory { listing, has_been_read: false }));
        let table = &mut *self.0.lock();
        table.last_key += 1;
        table.by_key.insert(table.last_key, open);
        *table.counts.entry(number).or_default() += 1;
        table.last_key
    }

    pub fn get(&self, key: u64) -> Option<Arc<DescriptorLock<OpenDirectory>>> {
        self.0.lock().by_key.get(&key).cloned()
    }

    pub fn is_open(&self, number: u64) -> bool {
        self.0.lock().counts.contains_key(&number)
    }

    pub fn remove(&self, number: u64, key: u64) {
        let mut table = self.0.lock();
        let Some(open) = table.by_key.remove(&key) else { return };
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
