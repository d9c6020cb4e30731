//! The single numbers that the index keeps.

use super::value::params;
use super::{Index, IndexWriter};
use crate::error::{Error, Result};

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    /// The first id that no daemon has leased.
    NextId,
    /// The last start's `retain`.
    RetainSecs,
    /// While the data directory is open: a number for the page cache that holds its writes.
    Cache,
    /// After a clean close: the newest backup's number, and the length of its journal.
    Backup,
    JournalBytes,
    /// The state that the redo log's frames follow.
    Batch,
    /// The page cache under which all of `metadata/` was last compared with the index.
    MirrorCache,
    /// The commit whose changes `metadata/` may lack, or 0 if it may lack any.
    MirrorCommit,
    /// In a cluster: the last entry of the log that the index has.
    Position,
    /// In a cluster: the draft whose commit was last sent to the log.
    Doubt,
}

impl Counter {
    fn name(self) -> &'static str {
        match self {
            Self::NextId => "next_id",
            Self::RetainSecs => "retain_secs",
            Self::Cache => "cache",
            Self::Backup => "backup",
            Self::JournalBytes => "journal_bytes",
            Self::Batch => "batch",
            Self::MirrorCache => "mirror_cache",
            Self::MirrorCommit => "mirror_commit",
            Self::Position => "position",
            Self::Doubt => "doubt",
        }
    }
}

impl Index {
    pub fn counter(&self, counter: Counter) -> Result<Option<u64>> {
        let value = self.maybe("SELECT value FROM counters WHERE name = ?1", [counter.name()])?;
        Ok(value.map(i64::cast_unsigned))
    }
}

impl IndexWriter {
    pub fn set_counter(&self, counter: Counter, value: Option<u64>) -> Result<()> {
        match value {
            Some(value) => self.run(
                "INSERT OR REPLACE INTO counters VALUES (?1, ?2)",
                params![counter.name(), value.cast_signed()],
            ),
            None => self.run("DELETE FROM counters WHERE name = ?1", [counter.name()]),
        }
        .map(drop)
    }

    /// Takes `count` ids that nobody else will be given, and returns the first.
    pub fn lease_ids(&self, count: u64) -> Result<u64> {
        let first = self.counter(Counter::NextId)?;
        let first = first.ok_or_else(|| Error::IndexDamaged("it has no next id".to_owned()))?;
        self.set_counter(Counter::NextId, Some(first + count)).map(|()| first)
    }
}
