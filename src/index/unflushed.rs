//! The live rows that the open batch has changed, which other connections cannot find in SQLite yet.
//!
//! The connection that writes keeps them in persistent maps, so a copy costs nothing and never changes.
//! Another connection lays such a copy over the last flush, and so reads the live tree as it was when
//! the copy was made.

use std::path::Path;

use rpds::RedBlackTreeMapSync;
use serde::de::DeserializeOwned;

use super::counters::Counter;
use super::staged::Staged;
use super::value::Key;
use super::{Index, IndexWriter};
use crate::error::{Error, Result};
use crate::format::{Link, Row, Ts, decode};
use crate::ids::{FileId, TxnId};

/// In both maps, `None` stands for a row that has been removed.
#[derive(Clone)]
pub(crate) struct Unflushed {
    /// The flush that these rows follow, and the commit that was being folded then.
    batch: Option<u64>,
    unfolded: Option<(TxnId, Ts)>,
    entries: RedBlackTreeMapSync<Link, Option<FileId>>,
    rows: RedBlackTreeMapSync<Key, Option<Row<Vec<u8>>>>,
}

impl Unflushed {
    pub(super) fn after(batch: Option<u64>, unfolded: Option<(TxnId, Ts)>) -> Self {
        let (entries, rows) = (RedBlackTreeMapSync::new_sync(), RedBlackTreeMapSync::new_sync());
        Self { batch, unfolded, entries, rows }
    }

    /// Whether one is a copy of the other.
    pub fn is(&self, other: &Self) -> bool {
        self.batch == other.batch
            && self.entries.ptr_eq(&other.entries)
            && self.rows.ptr_eq(&other.rows)
    }

    pub fn entry(&self, link: &Link) -> Option<Staged<FileId>> {
        self.entries.get(link).copied().map(Staged)
    }

    pub(super) fn row<T: DeserializeOwned>(&self, key: Key) -> Option<Result<Option<Row<T>>>> {
        let decoded =
            |it: &Row<Vec<u8>>| Ok(Row { created: it.created, value: decode(&it.value)? });
        self.rows.get(&key).map(|row| row.as_ref().map(decoded).transpose())
    }

    /// Up to `limit` of the names in `parent` that sort after `after`, in order.
    pub(super) fn names(
        &self,
        parent: FileId,
        after: &[u8],
        limit: u32,
    ) -> Vec<(Vec<u8>, Option<FileId>)> {
        let from = self.entries.range(Link::new(parent, after)..);
        let inside = from.take_while(|(link, _)| link.parent == parent);
        let names = inside.filter(|(link, _)| link.name != after).take(limit as usize);
        names.map(|(link, child)| (link.name.clone(), *child)).collect()
    }

    pub(super) fn links(&self, id: FileId) -> Vec<Link> {
        let own = self.entries.iter().filter(|(_, child)| **child == Some(id));
        own.map(|(link, _)| link.clone()).collect()
    }
}

impl Index {
    /// A connection for [`Self::read_with`]. There can be many, so each has a small cache.
    pub fn open_for_readers(directory: &Path) -> Result<Self> {
        let index = Self::open(directory)?;
        index.connection.execute_batch("PRAGMA cache_size = 512; PRAGMA query_only = true")?;
        Ok(index)
    }

    /// A copy of what the connection that writes has not flushed, unless it has lost track of that.
    pub fn unflushed(&self) -> Option<Unflushed> {
        self.unflushed.borrow().clone()
    }

    /// Runs `work` with `unflushed` laid over the stored rows of the live tree. If the index has been
    /// flushed since that copy was made, reading a stored row fails.
    pub fn read_with<T>(
        &self,
        unflushed: &Unflushed,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        if !self.connection.is_autocommit() {
            self.suspend()?;
        }
        let last = self.overlay.replace(Some(unflushed.clone()));
        if last.is_none_or(|last| last.batch != unflushed.batch) {
            self.recent.clear();
        }
        self.unfolded.set(unflushed.unfolded);
        let result = work();
        // An open transaction would keep the write-ahead log from starting over.
        if !self.connection.is_autocommit() {
            // `work` may have had effects, so its result stands. If this fails, the next read tries again.
            let _ = self.control("COMMIT");
        }
        result
    }

    /// Comes before each statement, so that a read which needs no stored row never enters SQLite.
    pub(super) fn begin_under_overlay(&self) -> Result<()> {
        let batch = self.with_overlay(|it| Some(it.batch));
        let Some(batch) = batch.filter(|_| self.connection.is_autocommit()) else { return Ok(()) };
        self.control("BEGIN")?;
        match self.counter(Counter::Batch) {
            Ok(found) if found == batch => Ok(()),
            other => {
                let flushed = Error::Index("it has been flushed meanwhile".to_owned());
                self.control("COMMIT").and(other).and(Err(flushed))
            }
        }
    }

    pub(super) fn with_overlay<T: Default>(&self, read: impl FnOnce(&Unflushed) -> T) -> T {
        self.overlay.borrow().as_ref().map(read).unwrap_or_default()
    }
}

impl IndexWriter {
    pub(super) fn note_entry(&self, link: &Link, child: Option<FileId>) {
        self.recent.forget_entry();
        if let Some(it) = &mut *self.unflushed.borrow_mut() {
            it.entries.insert_mut(link.clone(), child);
        }
    }

    pub(super) fn note_row(&self, key: Key, row: Option<(Ts, &[u8])>) {
        if let Some(it) = &mut *self.unflushed.borrow_mut() {
            it.rows.insert_mut(key, row.map(|(created, body)| Row { created, value: body.into() }));
        }
    }

    /// The current write changes live rows without noting each. It will end with a flush.
    pub(super) fn lose_track(&self) {
        self.unflushed.take();
    }
}
