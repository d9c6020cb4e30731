//! Where each blob is, and how many rows use it.

use rusqlite::{Row, params};
use uuid::Uuid;

use super::Index;
use crate::error::{Error, Result};
use crate::model::{Extent, Id};

pub(crate) struct BlobRow {
    pub id: Id,
    pub home: Uuid,
    pub used: bool,
    /// The file that last began to use it.
    pub user: Id,
}

fn blob(row: &Row) -> Result<BlobRow> {
    Ok(BlobRow { id: row.get(0)?, home: row.get(1)?, used: row.get(2)?, user: row.get(3)? })
}

impl Index {
    pub fn add_blob(&self, id: Id, home: Uuid) -> Result<()> {
        self.run("INSERT OR IGNORE INTO blobs (id, home) VALUES (?1, ?2)", params![id, home])?;
        Ok(())
    }

    pub fn blob(&self, id: Id) -> Result<Option<BlobRow>> {
        self.first("SELECT id, home, refs > 0, user FROM blobs WHERE id = ?1", [id], blob)
    }

    pub(super) fn use_blobs(&self, extents: &[Extent], user: Id) -> Result<()> {
        for Extent { blob, .. } in extents {
            let sql = "UPDATE blobs SET refs = refs + 1, user = ?2 WHERE id = ?1";
            if self.run(sql, [*blob, user])? == 0 {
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

    /// The queue of blobs that no row uses. Those that failed to go come last.
    pub fn unused_blobs(&self, skip: u32, limit: u32) -> Result<Vec<BlobRow>> {
        self.all(
            "SELECT id, home, 0, user FROM blobs WHERE refs = 0
             ORDER BY failures, id LIMIT ?2 OFFSET ?1",
            [skip, limit],
            blob,
        )
    }

    pub fn unused_blob_count(&self) -> Result<u64> {
        self.count("SELECT count(*) FROM blobs WHERE refs = 0")
    }

    pub fn blob_deleted(&self, id: Id) -> Result<()> {
        self.run("DELETE FROM blobs WHERE id = ?1", [id]).map(drop)
    }

    pub fn blob_deletion_failed(&self, id: Id) -> Result<()> {
        self.run("UPDATE blobs SET failures = failures + 1 WHERE id = ?1", [id]).map(drop)
    }

    pub fn blob_moved(&self, id: Id, home: Uuid) -> Result<()> {
        self.run("UPDATE blobs SET home = ?2 WHERE id = ?1", params![id, home]).map(drop)
    }
}
