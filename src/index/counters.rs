//! The single numbers that the index keeps.

use super::value::params;
use super::{Index, IndexWriter};
use crate::error::{Error, Result};
use crate::ids::VersionId;

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    /// The first id that no daemon has leased.
    NextId,
    /// The last start's `retain`.
    RetainSecs,
    /// The last start's `history`.
    HistorySecs,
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
    /// The checksum of that entry's node.
    Chain,
    /// In a cluster of format 1: the draft whose commit was last sent to the log.
    Doubt,
    /// It is there once any ACL has been stored.
    HasHadAcls,
}

impl Counter {
    fn name(self) -> &'static str {
        match self {
            Self::NextId => "next_id",
            Self::RetainSecs => "retain_secs",
            Self::HistorySecs => "history_secs",
            Self::Cache => "cache",
            Self::Backup => "backup",
            Self::JournalBytes => "journal_bytes",
            Self::Batch => "batch",
            Self::MirrorCache => "mirror_cache",
            Self::MirrorCommit => "mirror_commit",
            Self::Position => "position",
            Self::Chain => "chain",
            Self::Doubt => "doubt",
            Self::HasHadAcls => "has_had_acls",
        }
    }
}

impl Index {
    pub fn counter(&self, counter: Counter) -> Result<Option<u64>> {
        let value = self.maybe("SELECT value FROM counters WHERE name = ?1", [counter.name()])?;
        Ok(value.map(i64::cast_unsigned))
    }

    /// In a cluster: the position of the last entry that this host has appended.
    pub fn last_entry_of(&self, host: u64) -> Result<Option<u64>> {
        let value =
            self.maybe("SELECT value FROM counters WHERE name = ?1", [appended_by(host).as_str()])?;
        Ok(value.map(i64::cast_unsigned))
    }

    /// Whether a synced copy of this draft has been sent to the log, and has had no answer.
    pub fn is_copy_in_doubt(&self, draft: VersionId) -> Result<bool> {
        self.value("SELECT EXISTS (SELECT 1 FROM counters WHERE name = 'copying/' || ?1)", [draft])
    }

    /// The host whose last entry is at this position.
    pub fn author_of_last_entry(&self, position: u64) -> Result<Option<u64>> {
        let sql =
            "SELECT substr(name, 10) FROM counters WHERE name LIKE 'appended/%' AND value = ?1";
        let host: Option<String> = self.maybe(sql, [position.cast_signed()])?;
        Ok(host.and_then(|it| u64::from_str_radix(&it, 16).ok()))
    }
}

fn appended_by(host: u64) -> String {
    format!("appended/{host:016x}")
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

    pub fn set_last_entry_of(&self, host: u64, position: u64) -> Result<()> {
        let (sql, name) = ("INSERT OR REPLACE INTO counters VALUES (?1, ?2)", appended_by(host));
        self.run(sql, params![name.as_str(), position.cast_signed()]).map(drop)
    }

    pub fn set_copy_in_doubt(&self, draft: VersionId, is_in_doubt: bool) -> Result<()> {
        let sql = if is_in_doubt {
            "INSERT OR REPLACE INTO counters VALUES ('copying/' || ?1, 1)"
        } else {
            "DELETE FROM counters WHERE name = 'copying/' || ?1"
        };
        self.run(sql, [draft]).map(drop)
    }

    /// Takes `count` ids that nobody else will be given, and returns the first.
    pub fn lease_ids(&self, count: u64) -> Result<u64> {
        let first = self.counter(Counter::NextId)?;
        let first = first.ok_or_else(|| Error::IndexDamaged("it has no next id".to_owned()))?;
        self.set_counter(Counter::NextId, Some(first + count)).map(|()| first)
    }
}
