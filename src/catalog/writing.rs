//! Writing to the index, checkpointing it, and doing both on a full disk.

use std::time::Duration;

use super::{Catalog, Shared, State};
use crate::error::{Error, Result};
use crate::faults;
use crate::index::Index;

const ROWS_PER_CHECKPOINT: u64 = 20_000;

/// What is not a commit needs no sync sooner than this, whatever commits do.
const LEISURE: Duration = Duration::from_secs(1);

impl Catalog {
    /// Whether the disk has so little room that new files are refused.
    pub fn is_disk_full(&self) -> bool {
        self.shared.env.reserve.is_disk_full()
    }
}

impl Shared {
    pub fn checkpoint(&self, connection: &Index) -> Result<()> {
        // The log starts over only if a checkpoint catches up with it. Each round leaves less to
        // copy, and the last one keeps writers out for that little.
        (0..3).try_for_each(|_| connection.checkpoint())?;
        self.step(|_| connection.checkpoint())?;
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
        let mut attempts = 0..;
        let result = loop {
            let rows = self.index.rows_written();
            let result = self.index.transaction(|| {
                let value = work(&self.index)?;
                if self.index.rows_written() != rows {
                    faults::step("write the index")?;
                }
                Ok(value)
            });
            match self.sized_up(result) {
                Err(Error::DiskFull)
                    if attempts.next().is_some_and(|attempt| self.make_room(attempt)) => {}
                other => break other,
            }
        };
        let rows = self.index.rows_written();
        if rows - self.rows_at_checkpoint > ROWS_PER_CHECKPOINT {
            self.rows_at_checkpoint = rows;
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
