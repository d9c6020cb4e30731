//! The SQLite index. All of the engine's SQL is in this module.
//!
//! The index is the commit point: a change has happened once its SQLite transaction has. Rows
//! carry the `ts` that created them and, once past, the `ts` that deleted them.

mod apply;
mod blobs;
mod check;
mod commits;
mod counters;
mod drafts;
mod objects;
mod staged;
mod sweep;
mod tree;
mod unsynced;
mod uses;

use std::cell::Cell;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use rusqlite::backup::{Backup, StepResult};
use rusqlite::config::DbConfig;
use rusqlite::types::{Assign, FromSql, FromSqlResult, ValueRef};
use rusqlite::{Connection, ErrorCode, OpenFlags, Params, Row, ToSql};
use serde::de::DeserializeOwned;

pub(crate) use blobs::{BlobRow, Sum};
pub(crate) use commits::{Commit, Pin};
pub(crate) use counters::Counter;
pub(crate) use objects::DroppedRow;
pub(crate) use staged::Staged;
pub(crate) use sweep::Sweep;
pub(crate) use tree::{At, Child, Tree};
pub(crate) use unsynced::Growth;
pub(crate) use uses::{Use, User};

use crate::error::{AtPath, Error, Result};
use crate::faults;
use crate::model::{self, ChangeSet, Id, Time, Ts};
use crate::store::rename_durably;

pub(crate) const FILE_NAME: &str = "index.db";
/// A new index is built under this name, so that `index.db` is never half made.
pub(crate) const NEW_FILE_NAME: &str = "index.db.new";
pub(crate) const LOG_FILE_NAME: &str = "index.db-wal";

/// The format of the data directory, stored as SQLite's `user_version`.
pub(crate) const FORMAT_VERSION: u32 = 1;
/// "atfs", stored as SQLite's `application_id`.
const APPLICATION_ID: u32 = 0x6174_6673;

/// One connection to the index.
pub(crate) struct Index {
    connection: Connection,
    /// The row of the table `unfolded`, which every read consults.
    unfolded: Cell<Option<(Id, Ts)>>,
}

impl Index {
    /// Makes the index of an empty catalog in `directory`, with `first` as commit 0.
    pub fn create(directory: &Path, first: &ChangeSet) -> Result<()> {
        Self::create_new(directory, first)?.install(directory)
    }

    /// Like [`Self::create`], but it stays under its temporary name.
    pub fn create_new(directory: &Path, first: &ChangeSet) -> Result<Self> {
        let index = Self::empty(&directory.join(NEW_FILE_NAME))?;
        // A commit rewrites a dozen pages, and small ones make that cheaper.
        index.connection.execute_batch(&format!(
            "PRAGMA page_size = 2048;
             PRAGMA auto_vacuum = NONE;
             PRAGMA application_id = {APPLICATION_ID};
             PRAGMA user_version = {FORMAT_VERSION};"
        ))?;
        index.transaction(|| {
            index.connection.execute_batch(include_str!("schema.sql"))?;
            index.set_counter(Counter::NextId, Some(Id::FIRST.0))?;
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
        let index = Self::connect(path)?;
        index.connection.execute_batch("PRAGMA synchronous = OFF; PRAGMA journal_mode = MEMORY")?;
        Ok(index)
    }

    /// Makes the index that was built under the temporary name the data directory's own.
    pub fn install(self, directory: &Path) -> Result<()> {
        drop(self);
        rename_durably(&directory.join(NEW_FILE_NAME), &directory.join(FILE_NAME))
    }

    /// Copies the state that this connection sees to `path`, for as long as `go_on` agrees.
    pub fn copy_to(&self, path: &Path, go_on: impl Fn() -> bool) -> Result<bool> {
        const PAGES_PER_STEP: i32 = 2048;
        let mut copy = Self::empty(path)?;
        let backup = Backup::new(&self.connection, &mut copy.connection)?;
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
        let path = directory.join(FILE_NAME);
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
        let index = Self::connect(&directory.join(FILE_NAME))?;
        // The header on disk can be older than the write-ahead log.
        check_format(directory, index.value("PRAGMA user_version", [])?)?;
        index.connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA temp_store = MEMORY;
             PRAGMA wal_autocheckpoint = 0; PRAGMA cache_size = -16384;
             PRAGMA journal_size_limit = 134217728;",
        )?;
        Ok(index)
    }

    /// Opens the index in a way that leaves its files as they are.
    pub fn open_to_inspect(directory: &Path) -> Result<Self> {
        let index = Self::connect(&directory.join(FILE_NAME))?;
        if directory.join(LOG_FILE_NAME).exists() {
            index.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        }
        check_format(directory, index.value("PRAGMA user_version", [])?)?;
        index.find_unfolded().map(|()| index)
    }

    fn connect(path: &Path) -> Result<Self> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        // This VFS keeps other processes out, and so needs no locking calls per statement.
        let connection = Connection::open_with_flags_and_vfs(path, flags, "unix-excl")?;
        connection.set_prepared_statement_cache_capacity(128);
        // Otherwise a statement with `LIMIT ?` is planned again whenever it is run.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        Ok(Self { connection, unfolded: Cell::new(None) })
    }

    /// Runs `work` on one state of the index, and keeps all of its writes or none.
    pub fn transaction<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.run("BEGIN", [])?;
        let unfolded = self.unfolded.get();
        let result = work().and_then(|value| self.run("COMMIT", []).map(|_| value));
        if result.is_err() {
            self.unfolded.set(unfolded);
        }
        if !self.connection.is_autocommit() {
            self.run("ROLLBACK", [])?;
        }
        result
    }

    /// Copies what it can from the write-ahead log into the main file, blocking nobody.
    pub fn checkpoint(&self) -> Result<()> {
        faults::step("checkpoint")?;
        self.value::<i64>("PRAGMA wal_checkpoint(PASSIVE)", []).map(drop)
    }

    /// How long the main file is once the log has been copied into it.
    pub fn size(&self) -> Result<u64> {
        Ok(self.count("PRAGMA page_count")? * self.count("PRAGMA page_size")?)
    }

    /// How many rows this connection has written.
    pub fn rows_written(&self) -> u64 {
        self.connection.total_changes()
    }

    fn run(&self, sql: &str, params: impl Params) -> Result<usize> {
        Ok(self.connection.prepare_cached(sql)?.execute(params)?)
    }

    fn first<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnOnce(&Row) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut statement = self.connection.prepare_cached(sql)?;
        let mut rows = statement.query(params)?;
        rows.next()?.map(read).transpose()
    }

    fn each(
        &self,
        sql: &str,
        params: impl Params,
        mut visit: impl FnMut(&Row) -> Result<()>,
    ) -> Result<()> {
        let mut statement = self.connection.prepare_cached(sql)?;
        let mut rows = statement.query(params)?;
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
        self.connection.prepare_cached(sql)?.query_and_then(params, read)?.collect()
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

fn check_format(directory: &Path, found: u32) -> Result<()> {
    if found > FORMAT_VERSION {
        let path = directory.to_owned();
        return Err(Error::NewerFormat { path, found, supported: FORMAT_VERSION });
    }
    Ok(())
}

/// The value that is encoded in a column.
fn decoded<T: DeserializeOwned>(row: &Row, column: usize) -> Result<T> {
    model::decode(row.get_ref(column)?.as_blob().unwrap_or_default())
}

/// A column that holds all 64 bits of a number.
fn unsigned(row: &Row, column: usize) -> Result<u64> {
    Ok(row.get::<_, i64>(column)?.cast_unsigned())
}

/// Which of a file's two rows in `records`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Key {
    Record(Id),
    Xattrs(Id),
}

impl ToSql for Key {
    fn to_sql(&self, to: Assign) -> rusqlite::Result<()> {
        let key = match *self {
            Self::Record(id) => id.0 << 1,
            Self::Xattrs(id) => id.0 << 1 | 1,
        };
        key.cast_signed().to_sql(to)
    }
}

impl FromSql for Key {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        let key = value.as_i64()?.cast_unsigned();
        Ok(if key % 2 == 0 { Self::Record(Id(key / 2)) } else { Self::Xattrs(Id(key / 2)) })
    }
}

/// Stores a newtype as an integer. Values past SQLite's range compare as its ends.
macro_rules! integer_column {
    ($($name:ident),*) => {$(
        impl ToSql for $name {
            fn to_sql(&self, to: Assign) -> rusqlite::Result<()> {
                let end = if self.0 > 0 { i64::MAX } else { i64::MIN };
                i64::try_from(self.0).unwrap_or(end).to_sql(to)
            }
        }

        impl FromSql for $name {
            fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
                let value = i128::from(value.as_i64()?);
                Ok(Self(value.try_into().unwrap_or_default()))
            }
        }
    )*};
}
integer_column!(Id, Ts, Time);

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
