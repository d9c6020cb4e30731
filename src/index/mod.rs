//! The SQLite index. All of the engine's SQL is in this module.
//!
//! The index is the commit point: a change has happened once its SQLite transaction has. Rows
//! carry the `ts` that created them and, once past, the `ts` that deleted them.

mod apply;
mod blobs;
mod commits;
mod drafts;
mod objects;
mod staged;
mod sweep;
mod tree;

use std::cell::Cell;
use std::fs::{self, File};
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::types::{Assign, FromSql, FromSqlResult, ValueRef};
use rusqlite::{Connection, ErrorCode, OpenFlags, Params, Row, ToSql};
use serde::de::DeserializeOwned;

pub(crate) use blobs::BlobRow;
pub(crate) use commits::{Commit, Pin};
pub(crate) use objects::DroppedRow;
pub(crate) use staged::Staged;
pub(crate) use sweep::Sweep;
pub(crate) use tree::{At, Child, Tree};

use crate::error::{AtPath, Error, Result};
use crate::model::{self, ChangeSet, Id, Time, Ts};

pub(crate) const FILE_NAME: &str = "index.db";
/// A new index is built under this name, so that `index.db` is never half made.
pub(crate) const NEW_FILE_NAME: &str = "index.db.new";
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
        let path = directory.join(NEW_FILE_NAME);
        File::create(&path).at(&path)?;
        let index = Self::connect(&path)?;
        // A commit rewrites a dozen pages, and small ones make that cheaper.
        index.connection.execute_batch(&format!(
            "PRAGMA page_size = 2048; PRAGMA auto_vacuum = NONE; PRAGMA journal_mode = MEMORY;
             PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT_VERSION};"
        ))?;
        index.transaction(|| {
            index.connection.execute_batch(include_str!("schema.sql"))?;
            index.run("INSERT INTO counters VALUES ('next_id', ?1)", [Id::FIRST])?;
            index.apply(Ts::ZERO, first)
        })?;
        drop(index);
        fs::rename(&path, directory.join(FILE_NAME)).at(&path)?;
        File::open(directory).and_then(|directory| directory.sync_all()).at(directory)
    }

    /// Refuses an index that is not ours or is too new, without changing a byte of it.
    ///
    /// Closing a descriptor drops the process's locks on the file, so this must run before any
    /// connection is open.
    pub fn check_header(directory: &Path) -> Result<()> {
        let path = directory.join(FILE_NAME);
        let mut header = Vec::new();
        File::open(&path).and_then(|file| file.take(72).read_to_end(&mut header)).at(&path)?;
        let field = |at: usize| Some(u32::from_be_bytes(header.get(at..at + 4)?.try_into().ok()?));
        if !header.starts_with(b"SQLite format 3\0") || field(68) != Some(APPLICATION_ID) {
            let reason = format!("its {FILE_NAME} is damaged, or is another program's file");
            return Err(Error::NotADataDirectory { path: directory.to_owned(), reason });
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
        self.value::<i64>("PRAGMA wal_checkpoint(PASSIVE)", []).map(drop)
    }

    /// How many rows this connection has written.
    pub fn rows_written(&self) -> u64 {
        self.connection.total_changes()
    }

    /// Takes `count` ids that nobody else will be given, and returns the first.
    pub fn lease_ids(&self, count: u64) -> Result<Id> {
        self.transaction(|| {
            let first: Id = self.value("SELECT value FROM counters WHERE name = 'next_id'", [])?;
            self.run(
                "UPDATE counters SET value = ?1 WHERE name = 'next_id'",
                [Id(first.0 + count)],
            )?;
            Ok(first)
        })
    }

    pub fn last_retain(&self) -> Result<Duration> {
        let secs =
            self.maybe::<i64>("SELECT value FROM counters WHERE name = 'retain_secs'", [])?;
        Ok(Duration::from_secs(secs.unwrap_or(0).cast_unsigned()))
    }

    pub fn set_last_retain(&self, retain: Duration) -> Result<()> {
        let secs = i64::try_from(retain.as_secs()).unwrap_or(i64::MAX);
        self.run("INSERT OR REPLACE INTO counters VALUES ('retain_secs', ?1)", [secs]).map(drop)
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
        self.maybe(sql, params)?.ok_or_else(|| Error::Damaged(format!("no row for `{sql}`")))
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

/// Which of a file's two rows in `records`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Key {
    Record(Id),
    Xattrs(Id),
}

impl ToSql for Key {
    fn to_sql(&self, to: Assign) -> rusqlite::Result<()> {
        let key = match *self {
            Self::Record(id) => id.0 * 2,
            Self::Xattrs(id) => id.0 * 2 + 1,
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
                Self::Damaged(format!("{FILE_NAME}: {error}"))
            }
            _ => Self::Index(error.to_string()),
        }
    }
}
