//! Databases and tables by UUID, and those of them that have been dropped.

use rusqlite::Row;
use uuid::Uuid;

use super::value::params;
use super::{Index, IndexWriter, decoded};
use crate::error::Result;
use crate::format::{Dropped, Time, Ts, encode};
use crate::ids::{FileId, TxnId};

#[derive(Clone, Debug)]
pub(crate) struct DroppedRow {
    pub id: FileId,
    /// Commits in `created..ts` may show it.
    pub created: Ts,
    pub ts: Ts,
    pub time: Time,
    pub purged: bool,
    /// Its rows have begun to go.
    pub reclaiming: bool,
    pub dropped: Dropped,
}

impl DroppedRow {
    pub fn can_come_back(&self) -> bool {
        !self.purged && !self.reclaiming
    }
}

macro_rules! select_dropped {
    ($rest:literal) => {
        concat!(
            "SELECT id, created, ts, time, purged, reclaiming, body
             FROM dropped JOIN objects USING (id) ",
            $rest
        )
    };
}

fn dropped(row: &Row) -> Result<DroppedRow> {
    Ok(DroppedRow {
        id: row.get(0)?,
        created: row.get(1)?,
        ts: row.get(2)?,
        time: row.get(3)?,
        purged: row.get(4)?,
        reclaiming: row.get(5)?,
        dropped: decoded(row, 6)?,
    })
}

impl Index {
    pub fn container(&self, uuid: Uuid) -> Result<Option<FileId>> {
        self.maybe("SELECT id FROM objects WHERE uuid = ?1", [uuid])
    }

    pub fn each_container(&self, mut visit: impl FnMut(FileId) -> Result<()>) -> Result<()> {
        self.each("SELECT id FROM objects", [], |row| visit(row.get(0)?))
    }

    pub fn containers(&self) -> Result<Vec<(FileId, Uuid)>> {
        self.all("SELECT id, uuid FROM objects", [], |row| Ok(row.try_into()?))
    }

    pub fn containers_with_xattrs(&self) -> Result<Vec<FileId>> {
        self.all("SELECT id FROM objects JOIN records ON key = id * 2 + 1", [], |row| {
            Ok(row.get(0)?)
        })
    }

    /// It may also say so of one that only has this text in a value.
    pub fn has_container_with_xattr(&self, name: &[u8]) -> Result<bool> {
        let sql = "SELECT EXISTS (
            SELECT 1 FROM objects CROSS JOIN records ON key = id * 2 + 1 WHERE instr(body, ?1)
        )";
        self.value(sql, [name])
    }

    pub fn has_more_containers_than(&self, count: u32) -> Result<bool> {
        Ok(self.maybe::<FileId>("SELECT id FROM objects LIMIT 1 OFFSET ?1", [count])?.is_some())
    }

    pub fn dropped(&self, id: FileId) -> Result<Option<DroppedRow>> {
        self.first(select_dropped!("WHERE id = ?1"), [id], dropped)
    }

    /// Everything dropped, in the order in which it was dropped.
    pub fn all_dropped(&self) -> Result<Vec<DroppedRow>> {
        self.all(select_dropped!("ORDER BY ts, id"), [], dropped)
    }

    /// What was purged along with the history that shows it.
    pub fn purged(&self) -> Result<Vec<DroppedRow>> {
        self.all(select_dropped!("WHERE purged AND purged = 2"), [], dropped)
    }

    /// What was purged, or dropped no later than `time` and is not held back.
    pub fn dropped_due(&self, time: Time) -> Result<Vec<DroppedRow>> {
        let sql = select_dropped!("WHERE purged OR reclaiming OR (time <= ?1 AND NOT held)");
        self.all(sql, [time], dropped)
    }

    /// The time of the first drop after `time`.
    pub fn next_drop_after(&self, time: Time) -> Result<Option<Time>> {
        self.value("SELECT min(time) FROM dropped WHERE time > ?1", [time])
    }

    /// The time of the drop that has this many after it.
    pub fn time_of_drop_before(&self, count: u32) -> Result<Option<Time>> {
        self.maybe("SELECT time FROM dropped ORDER BY time DESC LIMIT 1 OFFSET ?1", [count])
    }

    /// What a plain `rmdir` has dropped although it was not empty, and that can still come back.
    pub fn stray_drops(&self) -> Result<Vec<DroppedRow>> {
        self.all(select_dropped!("JOIN counters ON name = 'rmdir/' || id AND value = ts WHERE NOT purged AND NOT reclaiming ORDER BY ts"), [], dropped)
    }

    pub fn dropped_count(&self) -> Result<u64> {
        self.count("SELECT count(*) FROM dropped")
    }
}

impl IndexWriter {
    pub(super) fn add_container(&self, id: FileId, uuid: Uuid, ts: Ts) -> Result<()> {
        let sql = "INSERT INTO objects (id, uuid, created) VALUES (?1, ?2, ?3)
                   ON CONFLICT (id) DO UPDATE SET created = ?3, staged_by = NULL
                   WHERE staged_by IS NOT NULL";
        self.run(sql, params![id, uuid, ts]).map(drop)
    }

    /// Reserves the UUID of a table or database that a transaction has made.
    pub(super) fn stage_container(&self, id: FileId, uuid: Uuid, set: TxnId) -> Result<()> {
        let sql = "INSERT INTO objects VALUES (?1, ?2, 0, ?3) ON CONFLICT (id) DO NOTHING";
        self.run(sql, params![id, uuid, set]).map(drop)
    }

    /// Makes those that a transaction has made the catalog's own, as of `ts`.
    pub fn commit_containers(&self, set: TxnId, ts: Ts) -> Result<()> {
        let sql = "UPDATE objects SET created = ?2, staged_by = NULL WHERE staged_by = ?1";
        self.run(sql, params![set, ts]).map(drop)
    }

    /// Leaves up to `limit` of those that an ended transaction had made to the reclaimer, as if
    /// they had been dropped before any commit showed them. Returns how many.
    pub(super) fn abandon_containers(&self, set: TxnId, limit: u32) -> Result<usize> {
        let sql = "SELECT id, uuid FROM objects WHERE staged_by = ?1 LIMIT ?2";
        let containers: Vec<(FileId, Uuid)> =
            self.all(sql, params![set, limit], |row| Ok(row.try_into()?))?;
        for &(id, uuid) in &containers {
            let nameless = Dropped {
                uuid,
                database: FileId::NONE,
                database_name: Vec::new(),
                table_name: Some(Vec::new()),
                owner_uid: 0,
                dropper_uid: 0,
                before_removal: None,
                held: false,
                was_detached: false,
            };
            self.add_dropped(id, Ts::ZERO, Time::EPOCH, &nameless)?;
            self.mark_reclaiming(id)?;
            self.run("UPDATE objects SET staged_by = NULL WHERE id = ?1", [id])?;
        }
        Ok(containers.len())
    }

    /// Removes the last trace of a dropped table or database.
    pub fn forget_container(&self, id: FileId) -> Result<()> {
        self.run("DELETE FROM counters WHERE name = 'rmdir/' || ?1", [id])?;
        self.run("DELETE FROM dropped WHERE id = ?1", [id])?;
        self.run("DELETE FROM objects WHERE id = ?1", [id]).map(drop)
    }

    pub(super) fn add_dropped(&self, id: FileId, ts: Ts, time: Time, what: &Dropped) -> Result<()> {
        // Only a table is put back from an earlier commit, so only a table keeps one.
        let keeps = what.before_removal.filter(|_| what.table_name.is_some());
        self.run(
            "INSERT INTO dropped (id, ts, time, held, before_removal, body)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6)",
            params![id, ts, time, what.held, keeps, encode(what)?],
        )?;
        Ok(())
    }

    pub(super) fn remove_dropped(&self, id: FileId, ts: Ts) -> Result<()> {
        self.run(
            "INSERT INTO past_dropped
             SELECT ?2, id, ts, time, held, before_removal, body FROM dropped WHERE id = ?1",
            params![id, ts],
        )?;
        self.run("DELETE FROM dropped WHERE id = ?1", [id]).map(drop)
    }

    pub fn note_stray_drop(&self, id: FileId, ts: Ts) -> Result<()> {
        self.run("INSERT OR REPLACE INTO counters VALUES ('rmdir/' || ?1, ?2)", params![id, ts])
            .map(drop)
    }

    pub fn mark_purged(&self, id: FileId, with_history: bool) -> Result<()> {
        let sql =
            "UPDATE dropped SET purged = max(purged, 1 + ?2), before_removal = NULL WHERE id = ?1";
        self.run(sql, params![id, with_history]).map(drop)
    }

    /// Makes every table and database that has a live record the catalog's own.
    pub fn commit_live_containers(&self) -> Result<()> {
        let sql = "UPDATE objects SET created = 0, staged_by = NULL
             WHERE staged_by IS NOT NULL AND id * 2 IN (SELECT key FROM records)";
        self.run(sql, []).map(drop)
    }

    pub fn mark_reclaiming(&self, id: FileId) -> Result<()> {
        self.run("UPDATE dropped SET reclaiming = 1, before_removal = NULL WHERE id = ?1", [id])?;
        Ok(())
    }
}
