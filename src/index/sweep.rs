//! Deletes past rows that no kept commit can see.
//!
//! A row is seen by the commits in `created..deleted`. That is the whole rule, and it is why a
//! pin holds only the versions that it sees.

use super::value::{Key, params};
use super::{Index, IndexWriter, decoded};
use crate::error::Result;
use crate::format::{Record, Ts};
use crate::ids::FileId;

/// A past row's place in the order of a sweep: `deleted`, and then its primary key.
type EntryKey = (Ts, FileId, Vec<u8>, Ts);
type RecordKey = (Ts, i64, Ts);

/// A pass over the rows deleted in a range of commits, done a batch at a time.
#[derive(Debug)]
pub(crate) struct Sweep {
    last: Ts,
    entries: Option<EntryKey>,
    records: Option<RecordKey>,
}

impl Sweep {
    pub fn new(first: Ts, last: Ts) -> Self {
        let entries = Some((first, FileId::NONE, Vec::new(), Ts::ZERO));
        Self { last, entries, records: Some((first, 0, Ts::ZERO)) }
    }

    pub fn is_done(&self) -> bool {
        self.entries.is_none() && self.records.is_none()
    }
}

impl Index {
    /// Whether a commit in `created..deleted` is kept.
    pub fn is_seen(&self, created: Ts, deleted: Ts) -> Result<bool> {
        let sql = "SELECT EXISTS (SELECT 1 FROM commits WHERE ts >= ?1 AND ts < ?2)";
        self.value(sql, [created, deleted])
    }
}

impl IndexWriter {
    /// Looks at up to `limit` more rows, and returns what is left to do.
    pub fn sweep(&self, sweep: &Sweep, limit: u32) -> Result<Sweep> {
        let Sweep { last, entries, records } = sweep;
        let (entries, records) = match (entries, records) {
            (Some(after), _) => (self.sweep_entries(after, *last, limit)?, *records),
            (None, Some(after)) => (None, self.sweep_records(*after, *last, limit)?),
            (None, None) => (None, None),
        };
        Ok(Sweep { last: *last, entries, records })
    }

    fn sweep_entries(&self, after: &EntryKey, last: Ts, limit: u32) -> Result<Option<EntryKey>> {
        let mut rows: Vec<EntryKey> = self.all(
            "SELECT deleted, parent, name, created FROM past_entries
             WHERE (deleted, parent, name, created) > (?1, ?2, ?3, ?4) AND deleted <= ?5
             ORDER BY deleted, parent, name, created LIMIT ?6",
            params![after.0, after.1, after.2, after.3, last, limit],
            |row| Ok(row.try_into()?),
        )?;
        for (deleted, parent, name, created) in &rows {
            if !self.is_seen(*created, *deleted)? {
                self.run(
                    "DELETE FROM past_entries WHERE parent = ?1 AND name = ?2 AND created = ?3",
                    params![parent, name, created],
                )?;
            }
        }
        Ok(rows.pop())
    }

    fn sweep_records(&self, after: RecordKey, last: Ts, limit: u32) -> Result<Option<RecordKey>> {
        let mut rows: Vec<RecordKey> = self.all(
            "SELECT deleted, key, created FROM past_records
             WHERE (deleted, key, created) > (?1, ?2, ?3) AND deleted <= ?4
             ORDER BY deleted, key, created LIMIT ?5",
            params![after.0, after.1, after.2, last, limit],
            |row| Ok(row.try_into()?),
        )?;
        for &(deleted, key, created) in &rows {
            if self.is_seen(created, deleted)? {
                continue;
            }
            let record = self.first(
                "SELECT key, body FROM past_records WHERE key = ?1 AND created = ?2",
                params![key, created],
                |row| match row.get(0)? {
                    Key::Record(_) => decoded::<Record>(row, 1).map(Some),
                    Key::Xattrs(_) => Ok(None),
                },
            )?;
            self.run(
                "DELETE FROM past_records WHERE key = ?1 AND created = ?2",
                params![key, created],
            )?;
            if let Some(record) = record.flatten() {
                self.release_blobs(record.extents())?;
            }
        }
        Ok(rows.pop())
    }
}
