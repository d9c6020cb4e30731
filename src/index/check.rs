//! Checks the index against itself.

use std::collections::HashMap;

use super::tree::At;
use super::uses::User;
use super::{Index, decoded};
use crate::error::{Error, Result};
use crate::format::{Record, Xattrs};
use crate::ids::{BlobId, FileId};

/// Each finds a row that breaks a rule, of an index with nothing left to fold. The names and
/// records of a table that is being reclaimed go separately, so the first allows for that.
const RULES: [(&str, &str); 6] = [
    (
        "a name leads to no record, or is in no directory",
        "WITH RECURSIVE going (id) AS (
             SELECT id FROM dropped WHERE reclaiming UNION SELECT child FROM entries, going WHERE parent = id
         )
         SELECT child FROM entries WHERE parent NOT IN going AND 2 != (
             SELECT count(*) FROM records WHERE key IN (child * 2, parent * 2)
         )",
    ),
    (
        "a record has no name",
        "SELECT key / 2 FROM records WHERE key % 2 = 0 AND key != 2
             AND key / 2 NOT IN (SELECT child FROM entries) AND key / 2 NOT IN (SELECT id FROM dropped)",
    ),
    (
        "extended attributes belong to no record",
        "SELECT key / 2 FROM records WHERE key % 2 = 1 AND key - 1 NOT IN (SELECT key FROM records)",
    ),
    (
        "a table or database has no record",
        "SELECT id FROM objects WHERE staged_by IS NULL AND id * 2 NOT IN (SELECT key FROM records)
             AND id NOT IN (SELECT id FROM dropped WHERE reclaiming)",
    ),
    (
        "a dropped table or database has no UUID, or still has a name",
        "SELECT id FROM dropped WHERE id NOT IN (SELECT id FROM objects) OR id IN (SELECT child FROM entries)",
    ),
    (
        "a commit that is pinned, or that UNDROP needs, is not kept",
        "SELECT ts FROM pins UNION SELECT before_removal FROM dropped WHERE before_removal IS NOT NULL
         EXCEPT SELECT ts FROM commits",
    ),
];

fn damaged<T>(what: impl std::fmt::Display, id: impl Into<u64>) -> Result<T> {
    Err(Error::IndexDamaged(format!("{what} (number {})", id.into())))
}

impl Index {
    /// SQLite's own check of its pages. The `thorough` one also compares indexes with tables.
    pub fn check_pages(&self, thorough: bool) -> Result<()> {
        let sql = if thorough { "PRAGMA integrity_check(1)" } else { "PRAGMA quick_check(1)" };
        match self.value::<String>(sql, [])? {
            verdict if verdict == "ok" => Ok(()),
            verdict => Err(Error::IndexDamaged(verdict.replace('\n', " "))),
        }
    }

    /// Fails on the first row that does not decode, or that disagrees with another.
    pub fn check_rows(&self) -> Result<()> {
        self.newest_commit()?;
        self.each_commit(|_, _| Ok(()))?;
        self.saved_drafts()?;
        self.all_dropped()?;
        let sql = "SELECT body FROM records WHERE key % 2 = 1
             UNION ALL SELECT body FROM past_records WHERE key % 2 = 1";
        self.each(sql, [], |row| decoded::<Xattrs>(row, 0).map(drop))?;
        for (rule, sql) in RULES.iter().filter(|_| self.unfolded().is_none()) {
            self.maybe(sql, [])?.map_or(Ok(()), |id: FileId| damaged(rule, id))?;
        }
        self.check_uses()
    }

    fn check_uses(&self) -> Result<()> {
        let mut uses = HashMap::<BlobId, (u64, u64)>::new();
        self.each_use(&mut |it| {
            for extent in it.record.extents() {
                let (refs, len) = uses.entry(extent.blob).or_default();
                // A power cut can have shortened what only an ended transaction uses.
                let needs = if matches!(it.user, User::Staged(_)) { 0 } else { extent.len };
                (*refs, *len) = (*refs + 1, needs.max(*len));
            }
            if matches!(it.user, User::Live(_)) {
                self.check_place(it.file, &it.record)
            } else {
                Ok(())
            }
        })?;
        let mut after = BlobId::NONE;
        while let Some(blob) = self.used_blob_after(after)? {
            match uses.remove(&blob.id) {
                Some((refs, len)) if refs == blob.refs && len.max(blob.sum.len) <= blob.len => {
                    after = blob.id;
                }
                _ => {
                    return damaged("a blob's row disagrees with the records that use it", blob.id);
                }
            }
        }
        uses.into_keys()
            .min()
            .map_or(Ok(()), |id| damaged("a record uses a blob that has no row", id))
    }

    fn check_place(&self, id: FileId, record: &Record) -> Result<()> {
        let links = self.tree(At::Live).links(id, record.nlink.saturating_add(1))?;
        if links.len() > if record.is_directory() { 1 } else { record.nlink as usize } {
            return damaged("a file has more names than its record says", id);
        }
        if record.parent().zip(links.first()).is_some_and(|(parent, link)| parent != link.parent) {
            return damaged("a directory is not where its record says", id);
        }
        match record.container() {
            Some(container) if self.container(container.uuid)? != Some(id) => {
                damaged("a UUID is not listed", id)
            }
            _ => Ok(()),
        }
    }
}
