//! Where each blob is, how many rows use it, and what its checksum is.

use rusqlite::Row;
use uuid::Uuid;

use super::value::params;
use super::{Index, IndexWriter, unsigned};
use crate::error::{Error, Result};
use crate::format::{Extent, Object, Stored, Sum};
use crate::ids::{BlobId, FileId};

pub(crate) struct BlobRow {
    pub id: BlobId,
    pub home: Uuid,
    pub refs: u64,
    /// The file that last began to use it.
    pub user: FileId,
    /// The most of it that any row has used.
    pub len: u64,
    pub blocks: u64,
    pub sum: Sum,
    /// Set once a cluster has had it, after which its file here is a cached one.
    pub object: Option<String>,
}

impl BlobRow {
    /// Where it is in the object store, if it is.
    pub fn stored(&self) -> Option<Stored> {
        let object =
            Object { key: self.object.clone().filter(|key| !key.is_empty())?, sum: self.sum };
        Some(Stored { id: self.id, home: self.home, blocks: self.blocks, object })
    }
}

macro_rules! select_blobs {
    ($rest:literal) => {
        concat!(
            "SELECT id, home, refs, user, len, blocks, summed, checksum, object FROM blobs ",
            $rest
        )
    };
}

fn blob(row: &Row) -> Result<BlobRow> {
    Ok(BlobRow {
        id: row.get(0)?,
        home: row.get(1)?,
        refs: unsigned(row, 2)?,
        user: row.get(3)?,
        len: unsigned(row, 4)?,
        blocks: unsigned(row, 5)?,
        sum: Sum { len: unsigned(row, 6)?, checksum: unsigned(row, 7)? },
        object: row.get(8)?,
    })
}

impl Index {
    pub fn blob(&self, id: BlobId) -> Result<Option<BlobRow>> {
        self.first(select_blobs!("WHERE id = ?1"), [id], blob)
    }

    /// The queue of blobs that no row uses. Those that failed to go come last.
    pub fn unused_blobs(&self, skip: u32, limit: u32) -> Result<Vec<BlobRow>> {
        self.all(
            select_blobs!("WHERE refs = 0 ORDER BY failures, id LIMIT ?2 OFFSET ?1"),
            [skip, limit],
            blob,
        )
    }

    /// The first blob after `after` that a row uses.
    pub fn used_blob_after(&self, after: BlobId) -> Result<Option<BlobRow>> {
        self.first(select_blobs!("WHERE id > ?1 AND refs > 0 ORDER BY id LIMIT 1"), [after], blob)
    }

    /// The first blob after `after` that a cluster has had.
    pub fn stored_blob_after(&self, after: BlobId) -> Result<Option<BlobRow>> {
        self.first(
            select_blobs!("WHERE id > ?1 AND +object IS NOT NULL ORDER BY id LIMIT 1"),
            [after],
            blob,
        )
    }

    /// The first blob after `after` whose checksum does not cover all that is used of it.
    pub fn unsummed_blob_after(&self, after: BlobId) -> Result<Option<BlobRow>> {
        let sql = select_blobs!("WHERE summed < len AND id > ?1 AND refs > 0 ORDER BY id LIMIT 1");
        self.first(sql, [after], blob)
    }

    pub fn unsummed_bytes(&self) -> Result<u64> {
        self.count(
            "SELECT coalesce(sum(len - summed), 0) FROM blobs WHERE summed < len AND refs > 0",
        )
    }

    /// The bytes of all blobs that rows use, and the space that they take.
    pub fn used_bytes(&self) -> Result<(u64, u64)> {
        let sql = "SELECT coalesce(sum(len), 0), coalesce(sum(blocks), 0) * 512 FROM blobs WHERE refs > 0";
        Ok(self
            .first(sql, [], |row| Ok((unsigned(row, 0)?, unsigned(row, 1)?)))?
            .unwrap_or_default())
    }

    /// How many blobs no row uses, and how many of those one did.
    pub fn unused_blob_counts(&self) -> Result<(u64, u64)> {
        let sql = "SELECT count(*), coalesce(sum(user != 0), 0) FROM blobs WHERE refs = 0";
        Ok(self
            .first(sql, [], |row| Ok((unsigned(row, 0)?, unsigned(row, 1)?)))?
            .unwrap_or_default())
    }
}

impl IndexWriter {
    pub fn add_blob(&self, id: BlobId, home: Uuid) -> Result<()> {
        self.run("INSERT OR IGNORE INTO blobs (id, home) VALUES (?1, ?2)", params![id, home])?;
        Ok(())
    }

    pub(super) fn use_blobs(&self, extents: &[Extent], user: FileId) -> Result<()> {
        for Extent { blob, .. } in extents {
            let sql = "UPDATE blobs SET refs = refs + 1, user = ?2 WHERE id = ?1";
            if self.run(sql, params![blob, user])? == 0 {
                return Err(Error::Stale);
            }
        }
        Ok(())
    }

    pub(super) fn release_blobs(&self, extents: &[Extent]) -> Result<()> {
        for extent in extents {
            self.run("UPDATE blobs SET refs = refs - 1 WHERE id = ?1", [extent.blob])?;
        }
        Ok(())
    }

    pub fn set_blob_len(&self, id: BlobId, len: u64, blocks: u64) -> Result<()> {
        let values = params![id, len.cast_signed(), blocks.cast_signed()];
        self.run("UPDATE blobs SET len = ?2, blocks = ?3 WHERE id = ?1", values).map(drop)
    }

    pub fn set_sum(&self, id: BlobId, sum: Sum) -> Result<()> {
        let values = params![id, sum.len.cast_signed(), sum.checksum.cast_signed()];
        self.run("UPDATE blobs SET summed = ?2, checksum = ?3 WHERE id = ?1", values).map(drop)
    }

    /// It stays if another host has begun to use it meanwhile.
    pub fn blob_deleted(&self, id: BlobId) -> Result<()> {
        self.run("DELETE FROM blobs WHERE id = ?1 AND refs = 0", [id]).map(drop)
    }

    pub fn blob_deletion_failed(&self, id: BlobId) -> Result<()> {
        self.run("UPDATE blobs SET failures = failures + 1 WHERE id = ?1", [id]).map(drop)
    }

    pub fn blob_moved(&self, id: BlobId, home: Uuid) -> Result<()> {
        self.run("UPDATE blobs SET home = ?2 WHERE id = ?1", params![id, home]).map(drop)
    }
}
