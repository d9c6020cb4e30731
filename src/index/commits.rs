//! The commits that can still be viewed, and the pins that name some of them.

use rusqlite::Row;

use super::value::params;
use super::{Index, IndexWriter, decoded};
use crate::error::{Error, Result};
use crate::format::{Action, Author, ChangeSet, Pin, Time, Ts};
use crate::ids::{FileId, TxnId};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Commit {
    pub ts: Ts,
    pub time: Time,
}

fn commit(row: &Row) -> Result<Commit> {
    Ok(Commit { ts: row.get(0)?, time: row.get(1)? })
}

fn pin(row: &Row) -> Result<Pin> {
    Ok(Pin {
        name: row.get(0)?,
        ts: row.get(1)?,
        time: row.get(2)?,
        uid: row.get(3)?,
        expires: row.get(4)?,
    })
}

impl Index {
    pub fn newest_commit(&self) -> Result<Commit> {
        self.first("SELECT ts, time FROM commits ORDER BY ts DESC LIMIT 1", [], commit)?
            .ok_or_else(|| Error::IndexDamaged("it holds no commit".to_owned()))
    }

    /// The oldest kept commit that is `ts` or later.
    pub fn commit_from(&self, ts: Ts) -> Result<Option<Commit>> {
        self.first("SELECT ts, time FROM commits WHERE ts >= ?1 ORDER BY ts LIMIT 1", [ts], commit)
    }

    pub fn commit(&self, ts: Ts) -> Result<Option<Commit>> {
        Ok(self.commit_from(ts)?.filter(|commit| commit.ts == ts))
    }

    /// The newest kept commit at or before `time`.
    pub fn commit_by_time(&self, time: Time) -> Result<Option<Commit>> {
        // Times rise with `ts`, so a binary search spares every commit a second index.
        let (mut low, mut high) = (Ts::ZERO, self.newest_commit()?.ts.next());
        let mut found = None;
        while low < high {
            let middle = Ts(u64::midpoint(low.0, high.0));
            match self.commit_from(middle)? {
                Some(commit) if commit.time <= time => {
                    low = commit.ts.next();
                    found = Some(commit);
                }
                _ => high = middle,
            }
        }
        Ok(found)
    }

    /// When the kept commit `ts` stopped being the newest.
    pub fn superseded_at(&self, ts: Ts) -> Result<Option<Time>> {
        let sql = "SELECT coalesce(until,
                       (SELECT time FROM commits WHERE ts > ?1 ORDER BY ts LIMIT 1))
                   FROM commits WHERE ts = ?1";
        Ok(self.maybe::<Option<Time>>(sql, [ts])?.flatten())
    }

    pub fn change_set(&self, ts: Ts) -> Result<ChangeSet> {
        let sql = "SELECT change_set FROM commits WHERE ts = ?1";
        self.first(sql, [ts], |row| decoded(row, 0))?.ok_or(Error::Stale)
    }

    /// What a kept commit did, and when. It decodes none of the changes.
    pub fn action_of(&self, ts: Ts) -> Result<Option<(Action, Time)>> {
        self.first("SELECT change_set FROM commits WHERE ts = ?1", [ts], |row| {
            let (_, time, _, action): (TxnId, Time, Author, Action) = decoded(row, 0)?;
            Ok((action, time))
        })
    }

    pub fn each_commit(&self, visit: impl FnMut(Ts, ChangeSet) -> Result<()>) -> Result<()> {
        self.each_commit_in(Ts::ZERO..=Ts::NEWEST, visit)
    }

    pub fn each_commit_in(
        &self,
        range: std::ops::RangeInclusive<Ts>,
        mut visit: impl FnMut(Ts, ChangeSet) -> Result<()>,
    ) -> Result<()> {
        let sql = "SELECT ts, change_set FROM commits WHERE ts BETWEEN ?1 AND ?2 ORDER BY ts";
        self.each(sql, [*range.start(), *range.end()], |row| visit(row.get(0)?, decoded(row, 1)?))
    }

    /// The files whose records differ between two commits, which must both be kept. It costs the
    /// changes between them.
    pub fn each_changed(
        &self,
        from: Ts,
        to: Ts,
        mut visit: impl FnMut(FileId) -> Result<()>,
    ) -> Result<()> {
        self.each(
            "SELECT key / 2 FROM records WHERE created > ?1 AND created <= ?2
             UNION SELECT key / 2 FROM past_records INDEXED BY past_records_by_start
                 WHERE created > ?1 AND created <= ?2 AND deleted > ?2
             UNION SELECT key / 2 FROM past_records INDEXED BY past_records_by_end
                 WHERE deleted > ?1 AND deleted <= ?2 AND created <= ?1",
            [from, to],
            |row| visit(row.get(0)?),
        )
    }

    /// Up to `limit` commits in `from..to` that neither a pin nor a possible UNDROP needs.
    pub fn unpinned_commits(&self, from: Ts, to: Ts, limit: u32) -> Result<Vec<Commit>> {
        self.all(
            "SELECT ts, time FROM commits WHERE ts >= ?1 AND ts < ?2
                 AND NOT EXISTS (SELECT 1 FROM pins WHERE pins.ts = commits.ts)
                 AND NOT EXISTS (SELECT 1 FROM dropped WHERE before_removal = commits.ts)
                 AND NOT EXISTS (SELECT 1 FROM past_dropped WHERE before_removal = commits.ts)
             ORDER BY ts LIMIT ?3",
            params![from, to, limit],
            commit,
        )
    }

    pub fn pin(&self, name: &[u8]) -> Result<Option<Pin>> {
        self.first("SELECT name, ts, time, uid, expires FROM pins WHERE name = ?1", [name], pin)
    }

    pub fn pins(&self) -> Result<Vec<Pin>> {
        self.all("SELECT name, ts, time, uid, expires FROM pins ORDER BY name", [], pin)
    }

    pub fn pins_of(&self, uid: u32) -> Result<u32> {
        self.value("SELECT count(*) FROM pins WHERE uid = ?1", [uid])
    }

    /// The first and the last kept commit in `created..deleted`.
    pub fn kept_between(&self, created: Ts, deleted: Ts) -> Result<Option<(Ts, Ts)>> {
        let sql = "SELECT ts FROM commits WHERE ts >= ?1 AND ts < ?2 ORDER BY ts DESC LIMIT 1";
        let last = self.maybe(sql, [created, deleted])?;
        Ok(self.commit_from(created)?.map(|first| first.ts).zip(last))
    }

    pub fn is_pinned(&self, ts: Ts) -> Result<bool> {
        self.value("SELECT EXISTS (SELECT 1 FROM pins WHERE ts = ?1)", [ts])
    }
}

impl IndexWriter {
    pub fn expire_commit(&self, commit: Commit) -> Result<()> {
        self.run(
            "UPDATE commits SET until = ?2
             WHERE ts = (SELECT max(ts) FROM commits WHERE ts < ?1) AND until IS NULL",
            params![commit.ts, commit.time],
        )?;
        self.run("DELETE FROM commits WHERE ts = ?1", [commit.ts]).map(drop)
    }

    pub fn add_pin(&self, pin: &Pin) -> Result<()> {
        let values = params![pin.name, pin.ts, pin.time, pin.uid, pin.expires];
        self.run("INSERT OR REPLACE INTO pins VALUES (?1, ?2, ?3, ?4, ?5)", values).map(drop)
    }

    /// Removes the pins that have run out, and returns when the next one does.
    pub fn expire_pins(&self, now: Time) -> Result<Option<Time>> {
        self.run("DELETE FROM pins WHERE expires <= ?1", [now])?;
        self.value("SELECT min(expires) FROM pins", [])
    }

    pub fn remove_pins_of(&self, ts: Ts) -> Result<()> {
        self.run("DELETE FROM pins WHERE ts = ?1", [ts]).map(drop)
    }

    pub fn remove_pin(&self, name: &[u8]) -> Result<()> {
        self.run("DELETE FROM pins WHERE name = ?1", [name]).map(drop)
    }
}
