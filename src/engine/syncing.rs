//! Group syncing: first the bytes, then the index. One sync serves all who wait for it.

use std::time::Duration;

use super::Engine;
use crate::error::Result;
use crate::format::{Time, Ts};
use crate::index::Index;
use crate::ledger::PAGES_PER_DRAIN;

const RETRY: Duration = Duration::from_secs(1);

impl Engine {
    pub fn sync(&self) -> Result<()> {
        // Taking the lock commits the drafts that were waiting for a mapping to go.
        let wanted = self.lock().writes();
        let mut covered = self.synced_writes.lock();
        self.reporting(|| {
            if *covered >= wanted {
                return Ok(());
            }
            let (writes, ts) = self.move_mark()?;
            self.lock().flush()?;
            self.env.durability.sync_index()?;
            *covered = writes;
            let mut state = self.lock();
            state.forget_settled(ts);
            state.note_synced(ts);
            Ok(())
        })
    }

    /// Syncs every blob that the index depends on, but not the index.
    pub fn sync_bytes(&self) -> Result<()> {
        let _alone = self.synced_writes.lock();
        self.reporting(|| self.move_mark().map(drop))
    }

    /// Runs `work`, which syncs something.
    fn reporting(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let result = self.env.durability.require_sound().and_then(|()| work());
        result.inspect_err(|_| self.lock().note_failed_sync())
    }

    /// Returns the write and the commit that the durable mark has been moved to.
    fn move_mark(&self) -> Result<(u64, Ts)> {
        let state = self.lock();
        let (places, writes, ts) =
            (state.index().unsynced_places()?, state.writes(), state.head().ts);
        drop(state);
        if !places.is_empty() {
            self.env.sync_listed(&places, |first, last| {
                self.lock().index().unsynced_blobs(first, last)
            })?;
            self.lock().write_unhurried(|index| index.bytes_synced(*places.end()))?;
        }
        Ok((writes, ts))
    }

    /// The loop of the thread that syncs. `then` follows each sync that succeeds.
    pub fn run_syncs(&self, then: impl Fn()) {
        let env = &self.env;
        while env.sync.wait(&env.clock, Time::EPOCH) {
            match self.sync() {
                Ok(()) => then(),
                Err(_) if env.durability.require_sound().is_err() => return,
                Err(error) => {
                    tracing::warn!(%error, "a sync could not be made, and will be tried again");
                    env.sync.set(env.clock.now().plus(RETRY));
                }
            }
        }
    }

    pub fn drain_wal(&self, connection: &Index) -> Result<()> {
        // The WAL starts over only if a drain catches up with it. Each round leaves less to
        // copy. If writers have kept it from that for long, a last one keeps them out for that little.
        connection.drain_wal()?;
        if self.lock().index().wal_pages() >= 3 * PAGES_PER_DRAIN {
            for _ in 0..3 {
                self.step(|state| state.flush()).and_then(|()| connection.drain_wal())?;
            }
            self.step(|state| state.flush().and_then(|()| connection.drain_wal()))?;
        }
        self.env.reserve.resize();
        Ok(())
    }
}
