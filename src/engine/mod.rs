//! The commit lock, around all state, and what has to take it more than once or wait without it.
//!
//! The state is never locked while a part's bytes are copied, deleted or synced.

mod capturing;
mod changing;
mod connections;
mod files;
mod listing;
mod readers;
mod seam;
mod snapshot;
mod syncing;
mod transaction;
mod turns;
mod verifying;

use std::sync::Arc;

use self::connections::Connections;
pub use self::listing::{Listing, ListingExt};
pub(crate) use self::seam::{Seam, Upkeep, Waiter};
pub use self::snapshot::Snapshot;
pub use self::transaction::Transaction;
use self::turns::Turns;
use self::verifying::Verifier;
use crate::error::Result;
use crate::index::{Counter, Index};
use crate::ledger::Env;
use crate::namespace::Namespace;
use crate::parts::Readers;
use crate::runtime::{Guard, Mutex, rank};

/// A step of folding holds the commit lock for this many rows.
const ROWS_PER_FOLD: u32 = 12;

/// What a catalog shares with its handles and its threads.
pub(crate) struct Engine {
    // First, so that the connection that writes is the last to close.
    connections: Connections,
    readers: Arc<Readers>,
    turns: Turns,
    verifier: Verifier,
    seam: Arc<dyn Seam>,
    env: Arc<Env>,
    /// Held for the length of a sync: how many of the ledger's writes the last one covered.
    synced_writes: Mutex<u64, { rank::SYNC }>,
    large_commit: Mutex<(), { rank::LARGE_COMMIT }>,
}

impl Engine {
    /// `state` must have been recovered, with the same seam.
    pub fn new(state: Namespace, seam: Arc<dyn Seam>) -> Self {
        let env = Arc::clone(state.env());
        Self {
            connections: Connections::default(),
            readers: Arc::clone(state.readers()),
            turns: Turns::new(state),
            verifier: Verifier::default(),
            seam,
            env,
            synced_writes: Mutex::new(0),
            large_commit: Mutex::new(()),
        }
    }

    pub fn env(&self) -> &Env {
        &self.env
    }

    pub fn seam(&self) -> &dyn Seam {
        &*self.seam
    }

    /// For a catalog that has just been let into a cluster, and that no thread or handle shares yet.
    pub fn set_seam(&mut self, seam: Arc<dyn Seam>) {
        let state = self.turns.get_mut();
        state.set_order(Arc::clone(&seam) as _);
        state.set_closes(Arc::clone(&seam) as _);
        self.seam = seam;
        // Readers must not go on with what they were shown before.
        drop(self.lock());
    }

    /// Waits until no other large transaction is being committed.
    pub fn large_commit(&self) -> Guard<'_, ()> {
        self.large_commit.lock()
    }

    /// Another connection. It sees what has been flushed.
    pub fn connect(&self) -> Result<Index> {
        Index::open(self.env.store.root())
    }

    /// Reads one state of the index for as long as it takes, without the lock.
    pub fn read<T>(&self, work: impl FnOnce(&Index) -> Result<T>) -> Result<T> {
        let mut state = self.lock();
        if state.flush().is_err() {
            // Reading must go on when the disk fails, and only this connection has everything.
            return work(state.index());
        }
        drop(state);
        let index = self.connect()?;
        index.transaction(|| index.find_unfolded().and_then(|()| work(&index)))
    }

    /// Returns when no commit is left as a layer over the index, or when the catalog is closing.
    pub fn finish_folding(&self) -> Result<()> {
        let fold = |state: &mut Namespace| {
            if state.index().unfolded().is_some() {
                state.write(|index| index.fold(ROWS_PER_FOLD))
            } else {
                Ok(false)
            }
        };
        while !self.env.reclaim.is_stopped() && self.step(fold)? {}
        Ok(())
    }

    /// Has the background look at every table that has `merge=auto`.
    pub fn watch_all_tables(&self) -> Result<()> {
        self.finish_folding()?;
        for id in self.read(Index::containers_with_xattrs)? {
            self.step(|state| state.watch_table(id));
        }
        Ok(())
    }

    /// Records that everything is on disk, so that the next start has nothing to doubt.
    fn close(&self) -> Result<()> {
        self.sync()?;
        let mut state = self.lock();
        // The disk may have room again. If this fails, the next start mends it.
        let _ = state.mend_mirror();
        let end = self.seam.finish_journal();
        state.write_unhurried(|index| {
            index.set_counter(Counter::Backup, end.map(|(number, _)| number))?;
            index.set_counter(Counter::JournalBytes, end.map(|(_, bytes)| bytes))?;
            index.set_counter(Counter::Cache, None)
        })?;
        state.flush()
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            tracing::error!(%error, "the data directory was not closed cleanly");
        }
    }
}
