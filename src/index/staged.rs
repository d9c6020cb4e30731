//! Staged sets: rows that lie over a view without being part of it.
//!
//! An open transaction is one. So is a large commit until it has been *folded*: moved into the
//! ordinary tables a batch at a time. A later commit folds each row that it changes first, so a
//! row that is still staged is always the newest.

use serde::de::DeserializeOwned;

use super::apply::expect;
use super::tree::At;
use super::value::{Key, params};
use super::{Index, IndexWriter, decoded};
use crate::error::Result;
use crate::format::{Change, Link, Record, Ts, Xattrs, decode, encode};
use crate::ids::{BlobId, FileId, TxnId};

/// What a staged set says of a row: that it is this, or that there is none.
pub(crate) struct Staged<T>(pub Option<T>);

/// A blob, and the path outside the data directory that it came from.
type Adopted = (BlobId, Vec<u8>);

impl Index {
    pub fn staged_entry(
        &self,
        set: TxnId,
        parent: FileId,
        name: &[u8],
    ) -> Result<Option<Staged<FileId>>> {
        let sql =
            "SELECT child FROM staged_entries WHERE staged_set = ?1 AND parent = ?2 AND name = ?3";
        Ok(self.maybe(sql, params![set, parent, name])?.map(Staged))
    }

    pub(super) fn staged_row<T: DeserializeOwned>(
        &self,
        set: TxnId,
        key: Key,
    ) -> Result<Option<Staged<T>>> {
        let sql =
            "SELECT body IS NULL, body FROM staged_records WHERE staged_set = ?1 AND key = ?2";
        self.first(sql, params![set, key], |row| {
            Ok(Staged(if row.get(0)? { None } else { Some(decoded(row, 1)?) }))
        })
    }

    pub fn staged_record(&self, set: TxnId, id: FileId) -> Result<Option<Staged<Record>>> {
        self.staged_row(set, Key::Record(id))
    }

    pub(super) fn staged_names(
        &self,
        set: TxnId,
        parent: FileId,
        after: &[u8],
        limit: u32,
    ) -> Result<Vec<(Vec<u8>, Option<FileId>)>> {
        self.all(
            "SELECT name, child FROM staged_entries
             WHERE staged_set = ?1 AND parent = ?2 AND name > ?3 ORDER BY name LIMIT ?4",
            params![set, parent, after, limit],
            |row| Ok(row.try_into()?),
        )
    }

    pub(super) fn staged_links(&self, set: TxnId, child: FileId) -> Result<Vec<Link>> {
        self.all(
            "SELECT parent, name FROM staged_entries INDEXED BY staged_entries_by_child
             WHERE staged_set = ?1 AND child = ?2",
            params![set, child],
            |row| Ok(Link { parent: row.get(0)?, name: row.get(1)? }),
        )
    }

    /// Up to `limit` of a set's names, in order, from after `after`.
    pub fn staged_entries(
        &self,
        set: TxnId,
        after: &Link,
        limit: u32,
    ) -> Result<Vec<(Link, Option<FileId>)>> {
        self.all(
            "SELECT parent, name, child FROM staged_entries
             WHERE staged_set = ?1 AND (parent, name) > (?2, ?3) ORDER BY parent, name LIMIT ?4",
            params![set, after.parent, after.name, limit],
            |row| Ok((Link { parent: row.get(0)?, name: row.get(1)? }, row.get(2)?)),
        )
    }

    /// Up to `limit` of the files whose records a set has, in order, from after `after`.
    pub fn staged_files(&self, set: TxnId, after: FileId, limit: u32) -> Result<Vec<FileId>> {
        self.all(
            "SELECT key / 2 FROM staged_records
             WHERE staged_set = ?1 AND key > ?2 AND key % 2 = 0 ORDER BY key LIMIT ?3",
            params![set, Key::Xattrs(after), limit],
            |row| Ok(row.get(0)?),
        )
    }

    /// Every set that is on disk, other than the one being folded.
    pub fn staged_sets(&self) -> Result<Vec<TxnId>> {
        self.all(
            "SELECT staged_set FROM staged_records UNION SELECT staged_set FROM staged_entries
             UNION SELECT staged_set FROM adopted UNION SELECT staged_set FROM committed_sets
             UNION SELECT staged_by FROM objects WHERE staged_by IS NOT NULL
             EXCEPT SELECT staged_set FROM unfolded",
            [],
            |row| Ok(row.get(0)?),
        )
    }

    /// Reads which set is being folded, as a new connection must.
    pub fn find_unfolded(&self) -> Result<()> {
        self.unfolded
            .set(self.first("SELECT staged_set, ts FROM unfolded", [], |row| Ok(row.try_into()?))?);
        Ok(())
    }

    /// The commit that is still being folded.
    pub fn unfolded(&self) -> Option<Ts> {
        self.unfolded.get().map(|(_, ts)| ts)
    }

    /// Up to `limit` of the files that a set adopted, and whether the set committed.
    pub fn adopted(&self, set: TxnId, limit: u32) -> Result<(Vec<Adopted>, bool)> {
        let sql = "SELECT blob, path FROM adopted WHERE staged_set = ?1 ORDER BY blob LIMIT ?2";
        let files = self.all(sql, params![set, limit], |row| Ok(row.try_into()?))?;
        Ok((
            files,
            self.value(
                "SELECT EXISTS (SELECT 1 FROM committed_sets WHERE staged_set = ?1)",
                [set],
            )?,
        ))
    }
}

impl IndexWriter {
    /// Checks changes against a set over the commit `base`, and adds them to the set.
    pub fn stage(&self, set: TxnId, base: Ts, changes: &[Change]) -> Result<()> {
        let view = self.tree(At::Staged(set, base));
        for change in changes {
            match change {
                Change::Entry { link, was, now } => {
                    expect(view.entry(link.parent, &link.name)? == *was, change)?;
                    self.stage_entry(set, link, *now)?;
                }
                Change::Record { id, was, now } => {
                    expect(view.record(*id)?.map(|row| row.created) == *was, change)?;
                    self.stage_record(set, *id, now.as_ref())?;
                    if now.is_none() && !view.xattrs(*id)?.is_empty() {
                        self.stage_row(set, Key::Xattrs(*id), None)?;
                    }
                }
                Change::Xattrs { id, now } => self.stage_xattrs(set, *id, now)?,
                Change::Touch { id, time, subdirectories } => {
                    let mut record = view.require(*id)?.value;
                    record.touch(*time, *subdirectories);
                    self.stage_record(set, *id, Some(&record))?;
                }
                Change::Blob { .. } | Change::Dropped { .. } | Change::Staged(_) => {}
            }
        }
        Ok(())
    }

    /// Adds to a set what another host's has, with no check.
    pub fn stage_as_given(&self, set: TxnId, changes: &[Change]) -> Result<()> {
        changes.iter().try_for_each(|change| match change {
            Change::Entry { link, now, .. } => self.stage_entry(set, link, *now),
            Change::Record { id, now, .. } => self.stage_record(set, *id, now.as_ref()),
            Change::Xattrs { id, now } => self.stage_xattrs(set, *id, now),
            _ => expect(false, change),
        })
    }

    fn stage_entry(&self, set: TxnId, link: &Link, child: Option<FileId>) -> Result<()> {
        let sql = "INSERT OR REPLACE INTO staged_entries VALUES (?1, ?2, ?3, ?4)";
        self.run(sql, params![set, link.parent, link.name, child]).map(drop)
    }

    fn stage_xattrs(&self, set: TxnId, id: FileId, xattrs: &Xattrs) -> Result<()> {
        self.note_acls(xattrs)?;
        let body = (!xattrs.is_empty()).then(|| encode(xattrs)).transpose()?;
        self.stage_row(set, Key::Xattrs(id), body.as_deref())
    }

    fn stage_record(&self, set: TxnId, id: FileId, record: Option<&Record>) -> Result<()> {
        if let Some(record) = record {
            self.use_blobs(record.extents(), id)?;
            record
                .container()
                .map_or(Ok(()), |container| self.stage_container(id, container.uuid, set))?;
        }
        if let Some(Staged(Some(old))) = self.staged_record(set, id)? {
            self.release_blobs(old.extents())?;
        }
        self.stage_row(set, Key::Record(id), record.map(encode).transpose()?.as_deref())
    }

    fn stage_row(&self, set: TxnId, key: Key, body: Option<&[u8]>) -> Result<()> {
        self.run(
            "INSERT OR REPLACE INTO staged_records VALUES (?1, ?2, ?3)",
            params![set, key, body],
        )
        .map(drop)
    }

    /// Keeps a set that lies over the live tree in step with a commit. Says whether the commit has
    /// changed a row that the set was worked out from, which it then has to be again.
    pub fn keep_up(&self, set: TxnId, changes: &[Change]) -> Result<bool> {
        let mut disturbed = false;
        for change in changes {
            disturbed |= match change {
                Change::Entry { link, .. } => {
                    self.staged_entry(set, link.parent, &link.name)?.is_some()
                }
                Change::Record { id, .. } => self.staged_record(set, *id)?.is_some(),
                Change::Touch { id, time, subdirectories } => match self.staged_record(set, *id)? {
                    Some(Staged(Some(mut record))) => {
                        record.touch(*time, *subdirectories);
                        self.stage_record(set, *id, Some(&record)).map(|()| false)?
                    }
                    removed => removed.is_some(),
                },
                _ => false,
            };
        }
        Ok(disturbed)
    }

    /// Removes up to `limit` rows of a set that has ended, and says whether there were any.
    pub fn discard_staged(&self, set: TxnId, limit: u32) -> Result<bool> {
        let rows = self.take_rows(set, limit)?;
        for (key, body) in &rows {
            if let (Key::Record(_), Some(body)) = (key, body) {
                self.release_blobs(decode::<Record>(body)?.extents())?;
            }
        }
        Ok(!rows.is_empty()
            || !self.take_entries(set, limit)?.is_empty()
            || self.abandon_containers(set, limit)? > 0)
    }

    fn take_rows(&self, set: TxnId, limit: u32) -> Result<Vec<(Key, Option<Vec<u8>>)>> {
        let sql =
            "SELECT key, body FROM staged_records WHERE staged_set = ?1 ORDER BY key LIMIT ?2";
        let rows: Vec<(Key, _)> = self.all(sql, params![set, limit], |row| Ok(row.try_into()?))?;
        if let Some((last, _)) = rows.last() {
            self.run(
                "DELETE FROM staged_records WHERE staged_set = ?1 AND key <= ?2",
                params![set, last],
            )?;
        }
        Ok(rows)
    }

    fn take_entries(&self, set: TxnId, limit: u32) -> Result<Vec<(Link, Option<FileId>)>> {
        let entries = self.staged_entries(set, &Link::new(FileId::NONE, b""), limit)?;
        entries.iter().try_for_each(|(link, _)| self.unstage_entry(set, link))?;
        Ok(entries)
    }

    fn unstage_entry(&self, set: TxnId, link: &Link) -> Result<()> {
        let sql = "DELETE FROM staged_entries WHERE staged_set = ?1 AND parent = ?2 AND name = ?3";
        self.run(sql, params![set, link.parent, link.name]).map(drop)
    }

    pub(super) fn begin_folding(&self, set: TxnId, ts: Ts) -> Result<()> {
        expect(self.unfolded.replace(Some((set, ts))).is_none(), &Change::Staged(set))?;
        self.lose_track();
        self.run("INSERT INTO unfolded VALUES (?1, ?2)", params![set, ts]).map(drop)
    }

    /// Folds up to `limit` rows, and says whether there is more to do.
    ///
    /// Records go first, because a directory's names must not change under its old record.
    pub fn fold(&self, limit: u32) -> Result<bool> {
        let Some((set, ts)) = self.unfolded.get() else { return Ok(false) };
        let rows = self.take_rows(set, limit)?;
        let entries = if rows.is_empty() { self.take_entries(set, limit)? } else { Vec::new() };
        rows.iter().try_for_each(|(key, body)| self.replace_row(*key, body.as_deref(), ts))?;
        entries.iter().try_for_each(|(link, child)| self.replace_entry(link, *child, ts))?;
        if rows.is_empty() && entries.is_empty() {
            self.run("DELETE FROM unfolded", [])?;
            self.unfolded.set(None);
        }
        Ok(self.unfolded.get().is_some())
    }

    pub(super) fn fold_entry(&self, link: &Link) -> Result<()> {
        let Some((set, ts)) = self.unfolded.get() else { return Ok(()) };
        let Some(Staged(child)) = self.staged_entry(set, link.parent, &link.name)? else {
            return Ok(());
        };
        self.unstage_entry(set, link)?;
        self.replace_entry(link, child, ts)
    }

    pub(super) fn fold_file(&self, id: FileId) -> Result<()> {
        let Some((set, ts)) = self.unfolded.get() else { return Ok(()) };
        for key in [Key::Record(id), Key::Xattrs(id)] {
            let sql = "SELECT body FROM staged_records WHERE staged_set = ?1 AND key = ?2";
            if let Some(body) = self.maybe::<Option<Vec<u8>>>(sql, params![set, key])? {
                let sql = "DELETE FROM staged_records WHERE staged_set = ?1 AND key = ?2";
                self.run(sql, params![set, key])?;
                self.replace_row(key, body.as_deref(), ts)?;
            }
        }
        Ok(())
    }

    fn replace_entry(&self, link: &Link, child: Option<FileId>, ts: Ts) -> Result<()> {
        self.end_entry(link, ts)?;
        child.map_or(Ok(()), |child| self.begin_entry(link, child, ts))
    }

    /// The old row is older than `ts`, so it goes to the past with its blobs. The new one takes
    /// over the staged row's.
    fn replace_row(&self, key: Key, body: Option<&[u8]>, ts: Ts) -> Result<()> {
        self.end_row(key, ts)?;
        body.map_or(Ok(()), |body| self.begin_row(key, body, ts))
    }

    pub fn add_adopted(&self, set: TxnId, blob: BlobId, path: &[u8]) -> Result<()> {
        self.run("INSERT INTO adopted VALUES (?1, ?2, ?3)", params![set, blob, path]).map(drop)
    }

    /// Notes that the files that a transaction has adopted are now the catalog's.
    pub fn commit_adopted(&self, set: TxnId, ts: Ts) -> Result<()> {
        let sql = "INSERT INTO committed_sets SELECT ?1, ?2 WHERE EXISTS (SELECT 1 FROM adopted WHERE staged_set = ?1)";
        self.run(sql, params![set, ts]).map(drop)
    }

    /// Forgets a set's adopted files up to `last`, or that it committed if there are none left.
    pub fn forget_adopted(&self, set: TxnId, last: Option<BlobId>) -> Result<()> {
        match last {
            Some(last) => self.run(
                "DELETE FROM adopted WHERE staged_set = ?1 AND blob <= ?2",
                params![set, last],
            ),
            None => self.run("DELETE FROM committed_sets WHERE staged_set = ?1", [set]),
        }
        .map(drop)
    }
}
