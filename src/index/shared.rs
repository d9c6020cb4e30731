//! What only a member of a cluster has in its index, and checkpoints of what members share.

use std::path::Path;

use super::counters::Counter;
use super::value::{Key, params};
use super::{Index, IndexWriter, decoded, unsigned};
use crate::error::{Error, Result};
use crate::format::{Change, Claim, Link, Stored, SyncedCopy, encode};
use crate::ids::{BlobId, FileId, TxnId, VersionId};

/// The tables that are the same on every host, as far as any kept commit can tell.
const SHARED_TABLES: [&str; 10] = [
    "commits",
    "pins",
    "entries",
    "past_entries",
    "records",
    "past_records",
    "dropped",
    "standing",
    "claims",
    "log_objects",
];

impl Index {
    pub fn unstored_blobs_after(&self, after: BlobId, limit: u32) -> Result<Vec<BlobId>> {
        let sql = "SELECT id FROM blobs WHERE id > ?1 AND refs > 0 AND object IS NULL ORDER BY id LIMIT ?2";
        self.all(sql, params![after, limit], |row| Ok(row.get(0)?))
    }

    /// Whether a row names this plain object, or a piece of this series. `0` is what follows `/`.
    pub fn uses_object(&self, name: &str) -> Result<bool> {
        let sql = "SELECT EXISTS (SELECT 1 FROM blobs WHERE object >= ?1 AND object < ?1 || '0')
                   OR EXISTS (SELECT 1 FROM log_objects WHERE object >= ?1 AND object < ?1 || '0')";
        self.value(sql, [name])
    }

    pub fn synced_copy(&self, version: VersionId) -> Result<Option<SyncedCopy>> {
        self.first("SELECT body FROM standing WHERE id = ?1", [version], |row| decoded(row, 0))
    }

    pub fn synced_copies(&self) -> Result<Vec<SyncedCopy>> {
        self.all("SELECT body FROM standing ORDER BY id", [], |row| decoded(row, 0))
    }

    /// The host that a name is reserved for.
    pub fn claimant(&self, link: &Link) -> Result<Option<u64>> {
        let sql = "SELECT host FROM claims WHERE parent = ?1 AND name = ?2";
        self.first(sql, params![link.parent, link.name], |row| unsigned(row, 0))
    }

    pub fn has_claim(&self, link: &Link, version: VersionId) -> Result<bool> {
        let sql =
            "SELECT EXISTS (SELECT 1 FROM claims WHERE parent = ?1 AND name = ?2 AND id = ?3)";
        self.value(sql, params![link.parent, link.name, version])
    }

    pub fn claimed_files(&self) -> Result<Vec<FileId>> {
        self.all("SELECT parent FROM claims WHERE length(name) = 0", [], |row| Ok(row.get(0)?))
    }

    pub fn has_claims(&self, version: VersionId) -> Result<bool> {
        self.value("SELECT EXISTS (SELECT 1 FROM claims WHERE id = ?1)", [version])
    }

    /// Each with its host.
    pub fn claiming_drafts(&self) -> Result<Vec<(VersionId, u64)>> {
        self.all("SELECT DISTINCT id, host FROM claims", [], |row| {
            Ok((row.get(0)?, unsigned(row, 1)?))
        })
    }

    /// Up to `limit` of a set's records and extended attributes, and the key to go on after.
    pub fn staged_changes(
        &self,
        set: TxnId,
        after: i64,
        limit: u32,
    ) -> Result<(Vec<Change>, Option<i64>)> {
        let mut last = None;
        let sql = "SELECT key, body IS NULL, body FROM staged_records
                   WHERE staged_set = ?1 AND key > ?2 ORDER BY key LIMIT ?3";
        let changes = self.all(sql, params![set, after, limit], |row| {
            last = Some(row.get(0)?);
            Ok(match (row.get(0)?, row.get(1)?) {
                (Key::Record(id), true) => Change::Record { id, was: None, now: None },
                (Key::Record(id), false) => {
                    Change::Record { id, was: None, now: Some(decoded(row, 2)?) }
                }
                (Key::Xattrs(id), true) => Change::Xattrs { id, now: [].into() },
                (Key::Xattrs(id), false) => Change::Xattrs { id, now: decoded(row, 2)? },
            })
        })?;
        Ok((changes, last))
    }
}

impl IndexWriter {
    /// Notes where a blob is in the object store, and makes its row if there is none.
    pub fn store_blob(&self, Stored { id, home, blocks, object }: &Stored) -> Result<()> {
        let [len, blocks, checksum] =
            [object.sum.len, *blocks, object.sum.checksum].map(u64::cast_signed);
        self.run(
            "INSERT INTO blobs (id, home, len, blocks, summed, checksum, object)
             VALUES (?1, ?2, ?3, ?4, ?3, ?5, ?6)
             ON CONFLICT (id) DO UPDATE SET len = ?3, blocks = ?4, summed = ?3, checksum = ?5, object = ?6",
            params![id, home, len, blocks, checksum, object.key.as_str()],
        )
        .map(drop)
    }

    pub fn forget_objects(&self) -> Result<()> {
        self.run("UPDATE blobs SET object = NULL WHERE object IS NOT NULL", []).map(drop)
    }

    /// Says whether a blob's row named it.
    pub fn object_deleted(&self, name: &str) -> Result<bool> {
        let sql = "UPDATE OR FAIL blobs SET object = '' WHERE object >= ?1 AND object < ?1 || '0'";
        Ok(self.run(sql, [name])? > 0)
    }

    pub fn add_log_object(&self, key: &str, position: u64) -> Result<()> {
        let sql = "INSERT OR REPLACE INTO log_objects VALUES (?1, ?2)";
        self.run(sql, params![key, position.cast_signed()]).map(drop)
    }

    /// Forgets the objects of the entries before `first`, and returns them.
    pub fn take_log_objects(&self, first: u64) -> Result<Vec<String>> {
        let first = [first.cast_signed()];
        let sql = "SELECT object FROM log_objects WHERE position < ?1";
        let objects = self.all(sql, first, |row| Ok(row.get(0)?))?;
        self.run("DELETE FROM log_objects WHERE position < ?1", first).map(|_| objects)
    }

    pub fn set_synced_copy(&self, synced_copy: &SyncedCopy) -> Result<()> {
        let values = params![synced_copy.draft.version, encode(synced_copy)?];
        self.run("INSERT OR REPLACE INTO standing VALUES (?1, ?2)", values).map(drop)
    }

    pub fn add_claim(&self, Claim { link, version, host }: &Claim) -> Result<()> {
        let values = params![link.parent, link.name, version, host.cast_signed()];
        self.run("INSERT OR REPLACE INTO claims VALUES (?1, ?2, ?3, ?4)", values).map(drop)
    }

    /// Its claims go too.
    pub fn remove_synced_copy(&self, version: VersionId) -> Result<()> {
        self.run("DELETE FROM claims WHERE id = ?1", [version])?;
        self.run("DELETE FROM standing WHERE id = ?1", [version]).map(drop)
    }

    /// Turns a copy of an index into a checkpoint. `own` is its object, if no entry will name that.
    pub fn make_checkpoint(&self, own: Option<(&str, u64)>) -> Result<()> {
        self.transaction(|| {
            self.find_unfolded()?;
            while self.fold(1024)? {}
            for set in self.staged_sets()? {
                while self.discard_staged(set, 1024)? {}
            }
            self.all_unfinished()?.iter().try_for_each(|file| self.remove_unfinished(file))?;
            if let Some((key, position)) = own {
                self.take_log_objects(position)?;
                self.add_log_object(key, position)?;
                self.set_counter(Counter::Chain, None)?;
            }
            self.forget_work()?;
            Ok(self.connection.execute_batch(
                "DELETE FROM objects WHERE id IN (SELECT id FROM dropped WHERE ts = 0);
                 DELETE FROM dropped WHERE ts = 0;
                 DELETE FROM blobs WHERE refs = 0;
                 DELETE FROM counters WHERE name IN ('next_id', 'retain_secs', 'history_secs');",
            )?)
        })?;
        Ok(self.connection.execute_batch("VACUUM")?)
    }

    /// Replaces all that hosts share with a checkpoint, in one transaction. Drafts, unfinished files
    /// and cached blobs stay. Tables that it does not have are left to the staged set `leftovers`.
    ///
    /// There must be nothing left to flush.
    pub fn load_checkpoint(&self, path: &Path, position: u64, leftovers: TxnId) -> Result<()> {
        self.suspend()?;
        self.lose_track();
        let name = path.to_str().ok_or(Error::Invalid("a member's path must be UTF-8"))?;
        self.connection.execute("ATTACH ?1 AS checkpoint", [name])?;
        let loaded = self.copy_checkpoint(position, leftovers);
        self.suspend()?;
        self.connection.execute_batch("DETACH checkpoint")?;
        loaded.and_then(|()| self.find_unfolded())
    }

    fn copy_checkpoint(&self, position: u64, leftovers: TxnId) -> Result<()> {
        let unfinished = self.all_unfinished()?;
        self.connection.execute_batch("BEGIN")?;
        for table in SHARED_TABLES {
            self.connection.execute_batch(&format!(
                "DELETE FROM main.{table}; INSERT INTO main.{table} SELECT * FROM checkpoint.{table}"
            ))?;
        }
        self.connection
            .execute("UPDATE main.objects SET staged_by = ?1", [leftovers.0.cast_signed()])?;
        self.connection.execute_batch(
            "INSERT OR REPLACE INTO main.objects SELECT * FROM checkpoint.objects;
             DELETE FROM main.staged_entries; DELETE FROM main.staged_records;
             DELETE FROM main.counters WHERE name = 'chain' OR name LIKE 'appended/%';
             INSERT OR REPLACE INTO main.counters SELECT * FROM checkpoint.counters;
             DELETE FROM main.unfolded; DELETE FROM main.past_dropped;
             UPDATE main.blobs SET refs = 0, object = iif(object IS NULL, NULL, '');
             INSERT INTO main.blobs SELECT * FROM checkpoint.blobs WHERE true
             ON CONFLICT (id) DO UPDATE SET refs = excluded.refs, user = excluded.user,
                 len = excluded.len, blocks = excluded.blocks, summed = excluded.summed,
                 checksum = excluded.checksum, object = excluded.object;",
        )?;
        // These pass by the redo log, since SQLite commits them at once.
        let redo = self.redo.take();
        let counted = (unfinished.iter())
            .try_for_each(|file| self.use_blobs(file.record.extents(), file.id))
            .and_then(|()| self.set_counter(Counter::Position, Some(position)))
            .and_then(|()| self.set_counter(Counter::MirrorCommit, Some(0)));
        self.redo.replace(redo);
        counted.and_then(|()| Ok(self.connection.execute_batch("COMMIT")?))
    }
}
