//! The SQLite index. All of the engine's SQL is in this module.
//!
//! The index is the commit point: a change has happened once [`IndexWriter::write`] returns. Rows
//! carry the `ts` that created them and, once past, the `ts` that deleted them.

mod apply;
mod batch;
mod blobs;
mod check;
mod commits;
mod containers;
mod counters;
mod drafts;
mod pieces;
mod recent;
mod redo;
mod retire;
mod shared;
mod staged;
mod sweep;
mod tree;
mod unflushed;
mod unsynced;
mod uses;
mod value;

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::Read;
use std::path::Path;

use rusqlite::backup::{Backup, StepResult};
use rusqlite::config::DbConfig;
use rusqlite::types::FromSql;
use rusqlite::{Connection, ErrorCode, OpenFlags, Row, params_from_iter};
use serde::de::DeserializeOwned;

pub(crate) use self::blobs::BlobRow;
pub(crate) use self::commits::Commit;
pub(crate) use self::containers::DroppedRow;
pub(crate) use self::counters::Counter;
pub(crate) use self::pieces::Pieces;
use self::recent::Recent;
use self::redo::Redo;
#[cfg(feature = "faults")]
pub use self::redo::fuzzing::{RedoLog, RedoValue};
pub(crate) use self::staged::Staged;
pub(crate) use self::sweep::Sweep;
pub(crate) use self::tree::{At, Child, Tree};
pub(crate) use self::unflushed::Unflushed;
pub(crate) use self::unsynced::Growth;
pub(crate) use self::uses::{Use, User};
use self::value::Params;
use crate::error::{AtPath, Error, Result};
use crate::format::{ChangeSet, FORMAT_VERSION, INDEX_FILE_NAME, NEW_FILE_NAME, Ts, WAL_FILE_NAME};
use crate::ids::{FIRST_ID, TxnId};
use crate::store::rename_durably;
use crate::{faults, format};

/// "atfs", stored as SQLite's `application_id`.
const APPLICATION_ID: u32 = 0x6174_6673;

/// One connection to the index.
pub(crate) struct Index {
    connection: Connection,
    /// The row of the table `unfolded`, which every read consults.
    unfolded: Cell<Option<(TxnId, Ts)>>,
    /// `None` unless this is the connection that writes, or stands in for it.
    redo: RefCell<Option<Redo>>,
    /// Only the connection that writes has this.
    unflushed: RefCell<Option<Unflushed>>,
    /// Only a connection for readers has this.
    overlay: RefCell<Option<Unflushed>>,
    recent: Recent,
    rows_written: Cell<u64>,
    rows_flushed: Cell<u64>,
    wal_pages: Cell<u32>,
}

/// A connection that may write. Whoever has only an [`Index`] cannot change a row.
pub(crate) struct IndexWriter(Index);

impl std::ops::Deref for IndexWriter {
    type Target = Index;

    fn deref(&self) -> &Index {
        &self.0
    }
}

impl Index {
    /// The newest commit in a copy of an index, which stays as it is.
    pub fn newest_commit_in(path: &Path) -> Result<Ts> {
        Ok(Self::connect(path)?.newest_commit()?.ts)
    }

    /// Copies the state that this connection sees to `path`, for as long as `go_on` agrees.
    pub fn copy_to(&self, path: &Path, go_on: impl Fn() -> bool) -> Result<bool> {
        const PAGES_PER_STEP: i32 = 2048;
        let mut copy = IndexWriter::empty(path)?;
        let backup = Backup::new(&self.connection, &mut copy.0.connection)?;
        while backup.step(PAGES_PER_STEP)? != StepResult::Done {
            if !go_on() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Refuses an index that is not ours or is too new, without changing a byte of it.
    ///
    /// Closing a descriptor drops the process's locks on the file, so this must run before any
    /// connection is open.
    pub fn check_header(directory: &Path) -> Result<()> {
        let path = directory.join(INDEX_FILE_NAME);
        if !path.try_exists().at(&path)? {
            return Err(Error::IndexDamaged(format!("{} is missing", path.display())));
        }
        let mut header = Vec::new();
        File::open(&path).and_then(|file| file.take(72).read_to_end(&mut header)).at(&path)?;
        let field = |at: usize| Some(u32::from_be_bytes(header.get(at..at + 4)?.try_into().ok()?));
        if !header.starts_with(b"SQLite format 3\0") || field(68) != Some(APPLICATION_ID) {
            return Err(Error::IndexDamaged(format!(
                "{} does not begin as an index does",
                path.display()
            )));
        }
        check_format(directory, field(60).unwrap_or(0))
    }

    pub fn open(directory: &Path) -> Result<Self> {
        let index = Self::connect(&directory.join(INDEX_FILE_NAME))?;
        // The header on disk can be older than the write-ahead log.
        check_format(directory, index.value("PRAGMA user_version", [])?)?;
        // After a page has split, SQLite goes through its whole cache when it commits. That is under
        // the commit lock, so the cache is small.
        index.connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA temp_store = MEMORY;
             PRAGMA wal_autocheckpoint = 0; PRAGMA cache_size = 1536;
             PRAGMA journal_size_limit = 134217728;",
        )?;
        Ok(index)
    }

    /// Opens the index in a way that leaves its files as they are.
    pub fn open_to_inspect(directory: &Path) -> Result<Self> {
        let index = Self::connect(&directory.join(INDEX_FILE_NAME))?;
        index.keep_wal_on_close(directory.join(WAL_FILE_NAME).exists())?;
        check_format(directory, index.value("PRAGMA user_version", [])?)?;
        index.read_redo(directory)?;
        index.find_unfolded().map(|()| index)
    }

    /// Whether closing leaves the write-ahead log in place.
    pub fn keep_wal_on_close(&self, keep: bool) -> Result<()> {
        Ok(self
            .connection
            .set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, keep)
            .map(drop)?)
    }

    fn connect(path: &Path) -> Result<Self> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        // This VFS keeps other processes out, and so needs no locking calls per statement.
        let connection = Connection::open_with_flags_and_vfs(path, flags, "unix-excl")?;
        connection.set_prepared_statement_cache_capacity(128);
        // Otherwise a statement with `LIMIT ?` is planned again whenever it is run.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        Ok(Self {
            connection,
            unfolded: Cell::default(),
            redo: RefCell::default(),
            unflushed: RefCell::default(),
            overlay: RefCell::default(),
            recent: Recent::default(),
            rows_written: Cell::default(),
            rows_flushed: Cell::default(),
            wal_pages: Cell::default(),
        })
    }

    /// Runs `work` on one state of the index, and keeps all of its writes or none. On the connection
    /// that batches its writes, it must only read.
    pub fn transaction<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.redo.borrow().is_some() {
            return work();
        }
        self.connection.execute_batch("BEGIN")?;
        let unfolded = self.unfolded.get();
        let result =
            work().and_then(|value| Ok(self.connection.execute_batch("COMMIT").map(|()| value)?));
        if result.is_err() {
            self.unfolded.set(unfolded);
        }
        self.suspend().and(result)
    }

    /// Copies what it can from the write-ahead log into the main file, blocking nobody.
    pub fn drain_wal(&self) -> Result<()> {
        faults::step("drain the write-ahead log")?;
        self.pragma("wal_checkpoint(PASSIVE)").map(drop)
    }

    /// How long the main file is once the WAL has been copied into it.
    pub fn size(&self) -> Result<u64> {
        Ok(self.pragma("page_count")? * self.pragma("page_size")?)
    }

    /// Asks about the files, and so leaves out what has not been flushed.
    fn pragma(&self, name: &str) -> Result<u64> {
        self.suspend()?;
        self.connection.query_row_and_then(&format!("PRAGMA {name}"), [], |row| unsigned(row, 0))
    }

    fn first<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnOnce(&Row) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut statement = self.statement(sql)?;
        let mut rows = statement.query(params_from_iter(params.values()))?;
        rows.next()?.map(read).transpose()
    }

    fn each(
        &self,
        sql: &str,
        params: impl Params,
        mut visit: impl FnMut(&Row) -> Result<()>,
    ) -> Result<()> {
        let mut statement = self.statement(sql)?;
        let mut rows = statement.query(params_from_iter(params.values()))?;
        while let Some(row) = rows.next()? {
            visit(row)?;
        }
        Ok(())
    }

    fn all<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnMut(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.statement(sql)?.query_and_then(params_from_iter(params.values()), read)?.collect()
    }

    fn maybe<T: FromSql>(&self, sql: &str, params: impl Params) -> Result<Option<T>> {
        self.first(sql, params, |row| Ok(row.get(0)?))
    }

    fn value<T: FromSql>(&self, sql: &str, params: impl Params) -> Result<T> {
        self.maybe(sql, params)?.ok_or_else(|| Error::IndexDamaged(format!("no row for `{sql}`")))
    }

    fn count(&self, sql: &str) -> Result<u64> {
        self.value(sql, []).map(i64::cast_unsigned)
    }
}

impl IndexWriter {
    pub fn open(directory: &Path) -> Result<Self> {
        Index::open(directory).map(Self)
    }

    /// Makes the index of an empty catalog in `directory`, with `first` as commit 0.
    pub fn create(directory: &Path, first: &ChangeSet) -> Result<()> {
        Self::create_new(directory, first)?.install(directory)
    }

    /// Like [`Self::create`], but it stays under its temporary name.
    pub fn create_new(directory: &Path, first: &ChangeSet) -> Result<Self> {
        let index = Self::empty(&directory.join(NEW_FILE_NAME))?;

        index.connection.execute_batch(&format!(
            "PRAGMA page_size = 4096;
             PRAGMA auto_vacuum = NONE;
             PRAGMA application_id = {APPLICATION_ID};
             PRAGMA user_version = {FORMAT_VERSION};"
        ))?;
        index.transaction(|| {
            index.connection.execute_batch(include_str!("schema.sql"))?;
            index.set_counter(Counter::NextId, Some(FIRST_ID))?;
            index.apply(Ts::ZERO, first)
        })?;
        Ok(index)
    }

    fn empty(path: &Path) -> Result<Self> {
        File::create(path).at(path)?;
        Self::open_scratch(path)
    }

    /// Opens a file that a crash may ruin, because nothing depends on it yet.
    pub fn open_scratch(path: &Path) -> Result<Self> {
        let index = Self(Index::connect(path)?);
        index.connection.execute_batch("PRAGMA synchronous = OFF; PRAGMA journal_mode = MEMORY")?;
        Ok(index)
    }

    /// Makes the index that was built under the temporary name the data directory's own.
    pub fn install(self, directory: &Path) -> Result<()> {
        drop(self);
        rename_durably(&directory.join(NEW_FILE_NAME), &directory.join(INDEX_FILE_NAME))
    }
}

fn check_format(directory: &Path, found: u32) -> Result<()> {
    if found > FORMAT_VERSION {
        let path = directory.to_owned();
        return Err(Error::NewerFormat { path, found, supported: FORMAT_VERSION });
    }
    Ok(())
}

/// The value that is encoded in a column.
fn decoded<T: DeserializeOwned>(row: &Row, column: usize) -> Result<T> {
    format::decode(row.get_ref(column)?.as_blob().unwrap_or_default())
}

/// A column that holds all 64 bits of a number.
fn unsigned(row: &Row, column: usize) -> Result<u64> {
    Ok(row.get::<_, i64>(column)?.cast_unsigned())
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => Self::DiskFull,
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
                Self::IndexDamaged(error.to_string())
            }
            _ => Self::Index(error.to_string()),
        }
    }
}
