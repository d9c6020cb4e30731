//! Keeps track of the objects that this host has put in an object store, and that no row names yet.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::format::Object;
use crate::ids::BlobId;
use crate::runtime::Mutex;

#[derive(Default)]
pub(crate) struct Unnamed {
    /// Objects that this host is uploading or means to commit.
    pub pending: Mutex<HashSet<String>>,
    /// Objects that may have no use left.
    pub garbage: Mutex<BTreeSet<String>>,
}

/// Keeps a plain object or a series that no row names, for as long as this host has a session. When it is dropped
/// unfulfilled, the object is offered for deletion.
pub(crate) struct PendingObject {
    key: String,
    all: Arc<Unnamed>,
    is_fulfilled: AtomicBool,
}

impl PendingObject {
    /// It must be made before the object is.
    pub fn new(all: &Arc<Unnamed>, key: String) -> Self {
        all.pending.lock().insert(key.clone());
        Self { key, all: Arc::clone(all), is_fulfilled: false.into() }
    }

    pub fn key(&self) -> &str {
        &self.key
    }

    /// It does not once the log has said that the object is deleted.
    pub fn holds(&self) -> bool {
        self.all.pending.lock().contains(&self.key)
    }

    /// A row names the object now.
    pub fn mark_named(&self) {
        self.is_fulfilled.store(true, Ordering::Relaxed);
    }
}

impl Drop for PendingObject {
    fn drop(&mut self) {
        let was_there = self.all.pending.lock().remove(&self.key);
        if was_there && !*self.is_fulfilled.get_mut() {
            self.all.garbage.lock().insert(std::mem::take(&mut self.key));
        }
    }
}

/// The beginning of a blob, in the object store.
pub(crate) struct Upload {
    pub blob: BlobId,
    pub object: Object,
    pub pending: Arc<PendingObject>,
}
