//! Writing to the index, checkpointing it, and doing both on a full disk.

use std::time::Duration;

use super::{Catalog, Shared, State};
use crate::error::{Error, Result};

use crate::index::Index;

/// The write-ahead log is checkpointed whenever it has grown by this many pages.
const PAGES_PER_CHECKPOINT: u32 = 4096;
/// What is not a commit needs no sync sooner than this, whatever commits do.
const LEISURE: Duration = Duration::from_secs(1);

impl Catalog {
    /// Whether the disk has so little room that new files are refused.
    #[doc(hidden)]
    pub fn is_disk_full(&self) -> bool {
        self.shared.env.reserve.is_disk_full()
    }
}

impl Shared {
    pub fn checkpoint(&self, connection: &Index) -> Result<()> {
        // The log starts over only if a checkpoint catches up with it. Each round leaves less to
        // copy. If writers have kept it from that for long, a last one keeps them out for that little.
        connection.checkpoint()?;
        if self.lock().index.log_pages() >= 3 * PAGES_PER_CHECKPOINT {
            for _ in 0..3 {
                self.step(State::flush).and_then(|()| connection.checkpoint())?;
            }
            self.step(|state| state.flush().and_then(|()| connection.checkpoint()))?;
        }
        self.env.reserve.resize();
        Ok(())
    }
}

impl State {
    /// Writes to the index: all of `work`, or none. On a full disk, `work` may be run again.
    pub fn write<T>(&mut self, work: impl FnMut(&Index) -> Result<T>) -> Result<T> {
        let rows = self.index.rows_written();
        let result = self.write_unhurried(work);
        if self.index.rows_written() != rows {
            self.writes += 1;
            self.env.sync_within(self.now(), self.env.options.sync_within.max(LEISURE));
        }
        result
    }

    /// Like [`Self::write`], for what would simply be done again if a power cut lost it.
    pub fn write_unhurried<T>(&mut self, mut work: impl FnMut(&Index) -> Result<T>) -> Result<T> {
        self.with_room(|index| index.write(|| work(index)))
    }

    /// Hands all writes so far to SQLite's log, where syncs and other connections reach them.
    pub fn flush(&mut self) -> Result<()> {
        self.with_room(Index::flush)
    }

    /// For the rare sync that cannot wait until the lock has been released.
    pub fn sync_index(&mut self) -> Result<()> {
        self.flush().and_then(|()| self.env.durability.sync_index())
    }

    fn with_room<T>(&self, mut work: impl FnMut(&Index) -> Result<T>) -> Result<T> {
        let (mut attempts, before) = (0.., self.index.log_pages());
        let result = loop {
            match self.sized_up(work(&self.index)) {
                Err(Error::DiskFull)
                    if attempts.next().is_some_and(|attempt| self.make_room(attempt)) => {}
                other => break other,
            }
        };
        if self.index.log_pages() / PAGES_PER_CHECKPOINT > before / PAGES_PER_CHECKPOINT {
            self.env.checkpoint.ring();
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

    /// Says whether a write is worth another try. After a checkpoint the log is written from its
    /// beginning, over blocks that it has already, so that comes before spending the reserve.
    fn make_room(&self, attempt: u32) -> bool {
        let reserve = &self.env.reserve;
        if attempt > 0 {
            return reserve.lend_for_a_write(attempt);
        }
        reserve.lend_to_index(self.index.size().unwrap_or(0));
        while matches!(self.sized_up(self.index.checkpoint()), Err(Error::DiskFull))
            && reserve.lend_for_a_write(0)
        {}
        true
    }

    /// Refuses something new, unless there is room for it and the reserve is whole.
    pub fn require_room(&self) -> Result<()> {
        self.env.durability.require_sound()?;
        if self.env.reserve.is_disk_full() { Err(Error::DiskFull) } else { Ok(()) }
    }

    /// Refuses a change that adds only to the index, if dropping and reclaiming need what is left.
    pub fn require_reserve(&self) -> Result<()> {
        self.env.durability.require_sound()?;
        if self.env.reserve.is_low() { Err(Error::DiskFull) } else { Ok(()) }
    }
}
