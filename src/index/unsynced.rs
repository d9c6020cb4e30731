//! The durable mark, and rolling back the commits that are past it.
//!
//! The index can reach the disk before the bytes that it names. So it lists those bytes until they
//! have been synced, and keeps all that undoing the commits from there on would need.

use rusqlite::Row;
use uuid::Uuid;

use super::value::{Key, params};
use super::{Index, IndexWriter, decoded, unsigned};
use crate::error::Result;
use crate::format::{Record, Ts};
use crate::ids::{BlobId, FileId, TxnId};

/// A range of a blob that rows have begun to use.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Growth {
    pub blob: BlobId,
    pub start: u64,
    pub end: u64,
    /// The space that the whole blob now takes.
    pub blocks: u64,
    /// The blob's checksums up to `start` and up to `end`, if they were quick to get.
    pub checksums: Option<[u64; 2]>,
}

fn growth(row: &Row) -> Result<Growth> {
    let ends: [Option<i64>; 2] = [row.get(3)?, row.get(4)?];
    Ok(Growth {
        blob: row.get(0)?,
        start: unsigned(row, 1)?,
        end: unsigned(row, 2)?,
        blocks: 0,
        checksums: ends[0]
            .zip(ends[1])
            .map(|(before, after)| [before, after].map(i64::cast_unsigned)),
    })
}

impl Index {
    /// The oldest commit that a power cut could leave as the newest, unless that is the newest.
    pub fn mark(&self) -> Result<Option<Ts>> {
        self.maybe("SELECT ts - 1 FROM unsynced ORDER BY seq LIMIT 1", [])
    }

    /// The places in the list of the first and the last range that is not synced.
    pub fn unsynced_places(&self) -> Result<std::ops::RangeInclusive<i64>> {
        let first = self.maybe("SELECT seq FROM unsynced ORDER BY seq LIMIT 1", [])?;
        let last = self.maybe("SELECT seq FROM unsynced ORDER BY seq DESC LIMIT 1", [])?;
        Ok(first.unwrap_or(1)..=last.unwrap_or(0))
    }

    pub fn unsynced_blobs(&self, first: i64, last: i64) -> Result<Vec<(Uuid, BlobId)>> {
        self.all(
            "SELECT DISTINCT home, id FROM unsynced JOIN blobs ON id = blob WHERE seq BETWEEN ?1 AND ?2",
            [first, last],
            |row| Ok(row.try_into()?),
        )
    }

    pub fn unsynced(&self) -> Result<Vec<Growth>> {
        self.all("SELECT blob, start, end, before, after FROM unsynced ORDER BY seq", [], growth)
    }

    pub fn has_past_drafts(&self) -> Result<bool> {
        self.value("SELECT EXISTS (SELECT 1 FROM past_drafts)", [])
    }

    /// Visits the records that commits after `ts` have created, with that commit, and whether the
    /// record is still live. Nothing may be left to fold.
    pub fn each_record_after(
        &self,
        ts: Ts,
        mut visit: impl FnMut(FileId, Ts, bool, Record) -> Result<()>,
    ) -> Result<()> {
        self.each(
            "SELECT key, created, 1, body FROM records WHERE created > ?1
             UNION ALL
             SELECT key, created, 0, body FROM past_records INDEXED BY past_records_by_start
             WHERE created > ?1",
            [ts],
            |row| match row.get(0)? {
                Key::Record(id) => visit(id, row.get(1)?, row.get(2)?, decoded(row, 3)?),
                Key::Xattrs(_) => Ok(()),
            },
        )
    }
}

impl IndexWriter {
    /// Notes new bytes, which no commit before `ts` uses.
    pub fn grow(&self, growth: &Growth, ts: Ts) -> Result<()> {
        let Growth { blob, start, end, blocks, checksums } = *growth;
        let [start, end, blocks] = [start, end, blocks].map(u64::cast_signed);
        let [before, after] = [0, 1].map(|at| checksums.map(|both| both[at].cast_signed()));
        self.run(
            "UPDATE blobs SET len = max(len, ?2), blocks = ?3,
                 summed = iif(?4 IS NULL, summed, ?2), checksum = coalesce(?4, checksum)
             WHERE id = ?1",
            params![blob, end, blocks, after],
        )?;
        let sql = "INSERT INTO unsynced VALUES (NULL, ?1, ?2, ?3, ?4, ?5, ?6)";
        self.run(sql, params![ts, blob, start, end, before, after]).map(drop)
    }

    /// Takes the ranges up to the place `last` off the list.
    pub fn bytes_synced(&self, last: i64) -> Result<()> {
        self.run("DELETE FROM unsynced WHERE seq <= ?1", [last]).map(drop)
    }

    /// Forgets how to undo the commits up to `ts`.
    pub fn commits_synced(&self, ts: Ts) -> Result<()> {
        self.run("DELETE FROM past_dropped WHERE ended <= ?1", [ts])?;
        self.run("DELETE FROM past_drafts WHERE ended <= ?1", [ts]).map(drop)
    }

    /// Forgets what was under way when this copy of the index was made, but for staged rows.
    pub fn forget_work(&self) -> Result<()> {
        Ok(self.connection.execute_batch(
            "DELETE FROM unsynced; DELETE FROM past_dropped; DELETE FROM past_drafts;
             DELETE FROM drafts; DELETE FROM adopted; DELETE FROM committed_sets;
             DELETE FROM objects WHERE staged_by IS NOT NULL;
             DELETE FROM counters WHERE name NOT IN ('next_id', 'retain_secs', 'history_secs', 'chain')
                 AND name NOT LIKE 'appended/%';",
        )?)
    }

    /// Makes `ts`, which must not be before the mark, the newest commit again. The tables and
    /// databases that later commits made are left to the staged set `leftovers`.
    pub fn roll_back(&self, ts: Ts, leftovers: TxnId) -> Result<()> {
        self.each_record_after(ts, |_, _, _, record| self.release_blobs(record.extents()))?;
        self.recent.clear();
        self.lose_track();
        for sql in [
            "DELETE FROM entries WHERE created > ?1",
            "DELETE FROM records WHERE created > ?1",
            "INSERT INTO entries SELECT parent, name, created, child FROM past_entries
             WHERE deleted > ?1 AND created <= ?1",
            "INSERT INTO records SELECT key, created, body FROM past_records
             WHERE deleted > ?1 AND created <= ?1",
            "DELETE FROM past_entries WHERE deleted > ?1",
            "DELETE FROM past_records WHERE deleted > ?1",
            "DELETE FROM dropped WHERE ts > ?1",
            "INSERT INTO dropped (id, ts, time, held, before_removal, body)
             SELECT id, ts, time, held, before_removal, body FROM past_dropped
             WHERE ended > ?1 AND ts <= ?1",
            "INSERT OR REPLACE INTO drafts SELECT id, body FROM past_drafts WHERE seq IN
                 (SELECT min(seq) FROM past_drafts WHERE ended > ?1 GROUP BY id)",
            "DELETE FROM committed_sets WHERE ts > ?1",
            "DELETE FROM pins WHERE ts > ?1",
            "DELETE FROM commits WHERE ts > ?1",
            "UPDATE commits SET until = NULL WHERE ts = ?1",
        ] {
            self.run(sql, [ts])?;
        }
        self.run("UPDATE objects SET staged_by = ?2 WHERE created > ?1", params![ts, leftovers])
            .map(drop)
    }
}
