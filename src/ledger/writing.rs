//! Writes to the index, also on a full disk, and keeps track of how much of that has been synced.

use std::time::Duration;

use super::Ledger;
use crate::error::{Error, Result};
use crate::format::Ts;
use crate::index::{Counter, IndexWriter};
use crate::store::LOST_CACHE;

/// The write-ahead log is drained whenever it has grown by this many pages.
pub(crate) const PAGES_PER_DRAIN: u32 = 4096;
/// What is not a commit needs no sync sooner than this, whatever commits do.
const LEISURE: Duration = Duration::from_secs(1);
impl Ledger {
    /// Writes to the index: all of `work`, or none. On a full disk, `work` may be run again.
    pub fn write<T>(&mut self, work: impl FnMut(&IndexWriter) -> Result<T>) -> Result<T> {
        let rows = self.index.rows_written();
        let result = self.write_unhurried(work);
        if self.index.rows_written() != rows {
            self.writes += 1;
            self.env.sync_within(self.now(), self.env.options.sync_within.max(LEISURE));
        }
        result
    }

    /// Like [`Self::write`], for what would simply be done again if a power cut lost it.
    pub fn write_unhurried<T>(
        &mut self,
        mut work: impl FnMut(&IndexWriter) -> Result<T>,
    ) -> Result<T> {
        self.with_room(|index| index.write(|| work(index)))
    }

    /// Hands all writes so far to SQLite's WAL, where syncs and other connections reach them.
    pub fn flush(&mut self) -> Result<()> {
        self.with_room(IndexWriter::flush)
    }

    /// For the rare sync that cannot wait until the lock has been released.
    pub fn sync_index(&mut self) -> Result<()> {
        self.flush().and_then(|()| self.env.durability.sync_index())
    }

    /// Comes before anything is written that an earlier release would misread.
    pub fn migrate(&mut self) -> Result<()> {
        if self.with_room(IndexWriter::migrate)? { self.sync_index() } else { Ok(()) }
    }

    fn with_room<T>(&self, mut work: impl FnMut(&IndexWriter) -> Result<T>) -> Result<T> {
        let (mut attempts, before) = (0.., self.index.wal_pages());
        let result = loop {
            match self.sized_up(work(&self.index)) {
                Err(Error::DiskFull)
                    if attempts.next().is_some_and(|attempt| self.make_room(attempt)) => {}
                other => break other,
            }
        };
        if self.index.wal_pages() / PAGES_PER_DRAIN > before / PAGES_PER_DRAIN {
            self.env.drain.ring();
        }
        if result.is_ok() && self.index.should_flush() {
            self.env.flush.ring();
        }
        result
    }

    /// SQLite reports an exceeded quota, and some full disks, as any other failure.
    fn sized_up<T>(&self, result: Result<T>) -> Result<T> {
        match result {
            Err(Error::Index(_)) if self.env.reserve.cannot_grow() => Err(Error::DiskFull),
            other => other,
        }
    }

    /// Says whether a write is worth another try. After a drain the WAL is written from its
    /// beginning, over blocks that it has already, so that comes before spending the reserve.
    fn make_room(&self, attempt: u32) -> bool {
        let reserve = &self.env.reserve;
        if attempt > 0 {
            return reserve.lend_for_a_write(attempt);
        }
        reserve.lend_to_index(self.index.size().unwrap_or(0));
        while matches!(self.sized_up(self.index.drain_wal()), Err(Error::DiskFull))
            && reserve.lend_for_a_write(0)
        {}
        true
    }

    /// Refuses something new, unless there is room for it and the reserve is whole.
    pub fn require_room(&self) -> Result<()> {
        self.env.durability.require_sound()?;
        if self.env.reserve.is_disk_full() { Err(self.env.refuse_for_space()) } else { Ok(()) }
    }

    /// Refuses a change that adds only to the index, if dropping and reclaiming need what is left.
    pub fn require_reserve(&self) -> Result<()> {
        self.env.durability.require_sound()?;
        if self.env.reserve.is_low() { Err(self.env.refuse_for_space()) } else { Ok(()) }
    }

    /// Counts the writes that a sync has to cover.
    pub fn writes(&self) -> u64 {
        self.writes
    }

    /// The newest commit that is on this host's disk.
    pub fn durable(&self) -> Ts {
        self.durable
    }

    pub fn note_synced(&mut self, ts: Ts) {
        debug_assert!(ts <= self.head.ts, "only a commit can be durable");
        self.durable = ts;

        let rows = self.index.rows_written();
        // If this fails, the next sync clears the same rows.
        let _ = self.write_unhurried(|index| index.commits_synced(ts));
        if self.index.rows_written() != rows {
            self.env.reclaim.ring();
        }
    }

    /// If a sync has failed, says so once, and has the next start check what a power cut would.
    pub fn note_failed_sync(&mut self) {
        let Err(error) = self.env.durability.require_sound() else { return };
        if !std::mem::replace(&mut self.has_reported_failure, true) {
            self.note_own_failure("sync", &error);
            let _ =
                self.write_unhurried(|index| index.set_counter(Counter::Cache, Some(LOST_CACHE)));
        }
    }
}
