//! Checks a change set against the live rows, and applies it.
//!
//! A statement that could change several rows says `OR FAIL`. Otherwise SQLite would copy each page
//! that it touches, to be able to undo that statement alone, and a failed write is undone whole.

use super::tree::At;
use super::value::{Key, params};
use super::{Counter, IndexWriter};
use crate::error::{Error, Result};
use crate::format::{Change, ChangeSet, Link, Record, Row, Time, Ts, Xattrs, encode, is_acl};
use crate::ids::FileId;

impl IndexWriter {
    /// Makes `set` commit `ts`. The caller's transaction undoes it if a check fails.
    pub fn apply(&self, ts: Ts, set: &ChangeSet) -> Result<()> {
        for change in &set.changes {
            self.apply_change(ts, set.time, change)?;
        }
        self.run(
            "INSERT INTO commits (ts, time, change_set) VALUES (?1, ?2, ?3)",
            params![ts, set.time, encode(set)?],
        )?;
        Ok(())
    }

    fn apply_change(&self, ts: Ts, time: Time, change: &Change) -> Result<()> {
        let live = self.tree(At::Live);
        match change {
            Change::Entry { link, was, now } => {
                self.fold_entry(link)?;
                expect(live.entry(link.parent, &link.name)? == *was, change)?;
                if was.is_some() {
                    self.end_entry(link, ts)?;
                }
                now.map_or(Ok(()), |child| self.begin_entry(link, child, ts))
            }
            Change::Record { id, was, now } => {
                self.fold_file(*id)?;
                let old = live.record(*id)?;
                expect(old.as_ref().map(|row| row.created) == *was, change)?;
                if let Some(old) = old {
                    self.end_record(*id, &old.value, ts)?;
                }
                match now {
                    Some(record) => self.begin_record(*id, record, ts),
                    None => self.end_xattrs(*id, ts),
                }
            }
            Change::Xattrs { id, now } => self.replace_xattrs(*id, now, ts),
            Change::Touch { id, time, subdirectories } => {
                self.fold_file(*id)?;
                let mut row = Row { created: ts, ..live.require(*id)? };
                row.value.touch(*time, *subdirectories);
                self.keep_row(Key::Record(*id), ts)?;
                let sql = "UPDATE OR FAIL records SET created = ?2, body = ?3 WHERE key = ?1";
                let body = encode(&row.value)?;
                self.run(sql, params![Key::Record(*id), ts, body])?;
                self.note_row(Key::Record(*id), Some((ts, &body)));
                self.remember(*id, &row);
                Ok(())
            }
            Change::Staged(set) => self.begin_folding(*set, ts),
            Change::Blob { id, home } => self.add_blob(*id, *home),
            Change::Dropped { id, now: Some(dropped) } => self.add_dropped(*id, ts, time, dropped),
            Change::Dropped { id, now: None } => self.remove_dropped(*id, ts),
        }
    }

    pub(super) fn begin_entry(&self, link: &Link, child: FileId, ts: Ts) -> Result<()> {
        self.run(
            "INSERT INTO entries VALUES (?1, ?2, ?3, ?4)",
            params![link.parent, link.name, ts, child],
        )?;
        self.note_entry(link, Some(child));
        Ok(())
    }

    /// Moves a live entry to the past, unless no commit before `ts` showed it.
    pub fn end_entry(&self, link: &Link, ts: Ts) -> Result<()> {
        self.run(
            "INSERT OR FAIL INTO past_entries SELECT parent, name, created, ?3, child FROM entries
             WHERE parent = ?1 AND name = ?2 AND created < ?3",
            params![link.parent, link.name, ts],
        )?;
        self.run(
            "DELETE FROM entries WHERE parent = ?1 AND name = ?2",
            params![link.parent, link.name],
        )?;
        self.note_entry(link, None);
        Ok(())
    }

    fn begin_record(&self, id: FileId, record: &Record, ts: Ts) -> Result<()> {
        self.begin_row(Key::Record(id), &encode(record)?, ts)?;
        self.use_blobs(record.extents(), id)?;
        record.container().map_or(Ok(()), |container| self.add_container(id, container.uuid, ts))
    }

    fn end_record(&self, id: FileId, record: &Record, ts: Ts) -> Result<()> {
        if self.end_row(Key::Record(id), ts)? {
            return Ok(());
        }
        self.release_blobs(record.extents())
    }

    /// Ends a file outside any commit: as of `ts`, or of the end of its last name if that is later.
    pub fn retire(&self, id: FileId, record: &Record, ts: Ts) -> Result<()> {
        let sql = "SELECT max(deleted) FROM past_entries WHERE child = ?1";
        let ts = self.value::<Option<Ts>>(sql, [id])?.map_or(ts, |last| last.max(ts));
        self.end_xattrs(id, ts)?;
        self.end_record(id, record, ts)
    }

    /// Few files have any, and looking is quicker than the two writes.
    fn end_xattrs(&self, id: FileId, ts: Ts) -> Result<()> {
        let key = Key::Xattrs(id);
        let found = self.maybe::<Ts>("SELECT created FROM records WHERE key = ?1", [key])?;
        found.map_or(Ok(()), |_| self.end_row(key, ts).map(drop))
    }

    fn replace_xattrs(&self, id: FileId, xattrs: &Xattrs, ts: Ts) -> Result<()> {
        self.end_xattrs(id, ts)?;
        if xattrs.is_empty() {
            return Ok(());
        }
        self.note_acls(xattrs)?;
        self.begin_row(Key::Xattrs(id), &encode(xattrs)?, ts)
    }

    pub(super) fn note_acls(&self, xattrs: &Xattrs) -> Result<()> {
        if xattrs.keys().any(|name| is_acl(name)) && self.counter(Counter::HasHadAcls)?.is_none() {
            self.set_counter(Counter::HasHadAcls, Some(1))?;
        }
        Ok(())
    }

    pub(super) fn begin_row(&self, key: Key, body: &[u8], ts: Ts) -> Result<()> {
        self.note_row(key, Some((ts, body)));
        self.run("INSERT INTO records VALUES (?1, ?2, ?3)", params![key, ts, body]).map(drop)
    }

    /// Removes a live row, and says whether it went on into the past.
    pub(super) fn end_row(&self, key: Key, ts: Ts) -> Result<bool> {
        let kept = self.keep_row(key, ts)?;
        self.run("DELETE FROM records WHERE key = ?1", [key])?;
        self.note_row(key, None);
        Ok(kept)
    }

    /// Copies a live row that is about to change to the past, if a commit before `ts` showed it.
    fn keep_row(&self, key: Key, ts: Ts) -> Result<bool> {
        if let Key::Record(id) = key {
            self.recent.forget(id);
        }
        let sql = "INSERT OR FAIL INTO past_records
                   SELECT key, created, ?2, body FROM records WHERE key = ?1 AND created < ?2";
        Ok(self.run(sql, params![key, ts])? > 0)
    }
}

pub(crate) fn expect(holds: bool, change: &Change) -> Result<()> {
    if holds {
        return Ok(());
    }
    Err(Error::Index(format!("a change does not fit the catalog: {change:?}")))
}
