//! The names of the files in a data directory that more than one layer needs to know.

pub(crate) const INDEX_FILE_NAME: &str = "index.db";
/// A new index is built under this name, so that `index.db` is never half made.
pub(crate) const NEW_FILE_NAME: &str = "index.db.new";
pub(crate) const WAL_FILE_NAME: &str = "index.db-wal";
pub(crate) const REDO_FILE_NAME: &str = "index.db-redo";
/// The format of the data directory, stored as SQLite's `user_version`.
pub(crate) const FORMAT_VERSION: u32 = 2;

pub(crate) const BACKUP_DIRECTORY: &str = "backup";
pub(crate) const ASIDE_DIRECTORY: &str = "aside";
/// It is there for as long as `recover` has not finished.
pub(crate) const RECOVERING_FILE_NAME: &str = "recovering";
/// It marks a directory that only caches a replica.
pub(crate) const FOLLOWER_FILE_NAME: &str = "follower";
/// The audit trail, oldest first.
pub(crate) const AUDIT_FILE_NAMES: [&str; 2] = ["audit.1.jsonl", "audit.jsonl"];
