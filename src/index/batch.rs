//! Lets many writes share one SQLite transaction.
//!
//! A small write changes a dozen pages, and the next one mostly the same. So the transaction stays
//! open, and each write only adds its statements to the redo log, where they outlive a killed
//! daemon. A *flush* commits the batch. Until then, other connections and syncs do not reach it.
//!
//! A write that fails is undone by rolling the whole batch back. The next statement repeats the rest.

use std::path::Path;

use rusqlite::{CachedStatement, params_from_iter};

use super::counters::Counter;
use super::redo::Redo;
use super::unflushed::Unflushed;
use super::value::{Params, Value};
use super::{Index, IndexWriter};
use crate::error::{AtPath, Result};
use crate::format::{FORMAT_VERSION, REDO_FILE_NAME};
use crate::{faults, runtime};

/// A flush holds the commit lock, for a time that grows with these.
const MAX_WRITES: usize = 128;
const MAX_ROWS: u64 = 1024;

impl Index {
    /// Takes up the writes that the last owner had not flushed, without changing any file.
    pub(super) fn read_redo(&self, directory: &Path) -> Result<()> {
        let redo = Redo::read(directory, self.counter(Counter::Batch)?).at(REDO_FILE_NAME)?;
        self.redo.replace(Some(redo));
        self.resume()
    }

    fn with_redo<T: Default>(&self, work: impl FnOnce(&mut Redo) -> T) -> T {
        self.redo.borrow_mut().as_mut().map(work).unwrap_or_default()
    }

    pub(super) fn control(&self, sql: &str) -> Result<()> {
        Ok(self.connection.prepare_cached(sql)?.execute([]).map(drop)?)
    }

    /// Repeats the batch if it has been rolled back, which SQLite also does itself on some errors.
    fn resume(&self) -> Result<()> {
        let redo = self.redo.borrow();
        let redo = redo.as_ref().filter(|redo| redo.frames > 0 && self.connection.is_autocommit());
        let Some(redo) = redo else { return Ok(()) };
        self.control("BEGIN")?;
        let run = |sql: &str, values: &[Value]| {
            self.connection.prepare_cached(sql)?.execute(params_from_iter(values))?;
            Ok(())
        };
        redo.replay(run).inspect_err(|_| drop(self.suspend()))
    }

    /// Leaves SQLite without an open transaction until the next statement.
    pub(super) fn suspend(&self) -> Result<()> {
        self.recent.clear();
        if self.connection.is_autocommit() { Ok(()) } else { self.control("ROLLBACK") }
    }

    pub(super) fn statement(&self, sql: &str) -> Result<CachedStatement<'_>> {
        self.resume()?;
        self.begin_under_overlay()?;
        Ok(self.connection.prepare_cached(sql)?)
    }

    /// How many rows this connection has written.
    pub fn rows_written(&self) -> u64 {
        self.rows_written.get()
    }

    pub fn rows_unflushed(&self) -> u64 {
        self.rows_written() - self.rows_flushed.get()
    }

    /// Whether the batch is nearly full, so that a write will soon have to flush it.
    pub fn should_flush(&self) -> bool {
        self.with_redo(|redo| redo.frames) >= MAX_WRITES * 3 / 4
    }

    /// How many pages the write-ahead log had after the last flush.
    pub fn wal_pages(&self) -> u32 {
        self.wal_pages.get()
    }
}

impl IndexWriter {
    /// Makes this the one connection that writes.
    pub fn begin_batching(&self, directory: &Path) -> Result<()> {
        self.read_redo(directory)?;
        self.with_redo(|redo| redo.open_file(directory));
        if self.with_redo(|redo| redo.frames) == 0 {
            self.find_unfolded()?;
            self.begin_batch(self.counter(Counter::Batch)?);
        }
        Ok(())
    }

    /// Runs a statement that writes, and returns how many rows it has changed.
    pub(super) fn run(&self, sql: &'static str, params: impl Params) -> Result<usize> {
        let rows = self.statement(sql)?.execute(params_from_iter(params.values()))?;
        if rows > 0 {
            self.rows_written.set(self.rows_written.get() + rows as u64);
            self.with_redo(|redo| redo.note(sql, params.values()));
        }
        Ok(rows)
    }

    /// Keeps all of `work`'s writes or none. Once it returns, they outlive the process.
    pub fn write<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.resume()?;
        if self.connection.is_autocommit() {
            self.control("BEGIN")?;
        }
        let before = (self.unfolded.get(), self.rows_written(), self.connection.total_changes());
        let unflushed = self.unflushed();
        let result = work().and_then(|value| {
            let rows = self.rows_written() - before.1;
            debug_assert_eq!(rows, self.connection.total_changes() - before.2, "not in the log");
            if rows > 0 {
                faults::step("write the index")?;
                let has_lost_track = unflushed.is_some() && self.unflushed.borrow().is_none();
                let may_wait = self.rows_unflushed() < MAX_ROWS && !has_lost_track;
                if !self.with_redo(|redo| may_wait && redo.frames < MAX_WRITES && redo.append()) {
                    self.commit_batch()?;
                }
            }
            Ok(value)
        });
        if result.is_err() {
            self.unfolded.set(before.0);
            self.unflushed.replace(unflushed);
            self.abandon()?;
        }
        result
    }

    pub fn flush(&self) -> Result<()> {
        if self.with_redo(|redo| redo.frames) == 0 {
            // Even a transaction that has only read would keep the write-ahead log from starting over.
            return if self.connection.is_autocommit() { Ok(()) } else { self.control("COMMIT") };
        }
        self.commit_batch().or_else(|error| self.abandon().and(Err(error)))
    }

    /// Takes an index of an older format to this one, and says whether it was older. Every row of format 1
    /// is also a row of format 2, so only the number changes, in one commit of SQLite's.
    pub fn migrate(&self) -> Result<bool> {
        let is_older = self.value::<u32>("PRAGMA user_version", [])? < FORMAT_VERSION;
        if is_older {
            self.flush().and_then(|()| self.suspend())?;
            faults::step("migrate the index")?;
            self.connection.pragma_update(None, "user_version", FORMAT_VERSION)?;
        }
        Ok(is_older)
    }

    fn begin_batch(&self, number: Option<u64>) {
        self.unflushed.replace(Some(Unflushed::after(number, self.unfolded.get())));
    }

    fn abandon(&self) -> Result<()> {
        self.with_redo(Redo::abandon);
        self.suspend()
    }

    fn commit_batch(&self) -> Result<()> {
        // At random, because a power cut can take the index back to before any earlier number.
        let (number, rows) = (runtime::new_uuid().as_u64_pair().1, self.rows_written());
        self.set_counter(Counter::Batch, Some(number))?;
        self.rows_written.set(rows);
        faults::step("flush the index")?;
        self.control("COMMIT")?;
        self.with_redo(|redo| redo.restart(number));
        self.begin_batch(Some(number));
        self.rows_flushed.set(rows);
        // Nothing may fail once it is committed.
        let pages = self.connection.prepare_cached("PRAGMA wal_checkpoint(NOOP)");
        let pages = pages.and_then(|mut it| it.query_row([], |row| row.get(1)));
        self.wal_pages.set(pages.unwrap_or(self.wal_pages.get()));
        Ok(())
    }
}
