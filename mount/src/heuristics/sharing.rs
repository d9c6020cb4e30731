//! Rules for files that several processes lock or change in place.

use std::time::Duration;

/// A file that has been shared is expected to be shared again, until at least this many others have been.
///
/// A reader of SQLite, LMDB or PostgreSQL needs this if it opens a file between two writers.
pub const SHARED_FILES_REMEMBERED: usize = 32_768;

/// A lock that has to bring its inode up to date waits this long for the readers that share the inode
/// and have asked for no lock. Programs that open a file and then lock it need this: one of them is
/// often between those two calls.
pub const LONGEST_WAIT_FOR_BYSTANDERS: Duration = Duration::from_secs(1);

/// When a process exits with a lock, those that wait for it go on once the process has closed its other
/// files too, or after this long. A program that leaves its output for the exit to close needs this.
pub const LONGEST_WAIT_FOR_EXIT: Duration = Duration::from_secs(1);

/// Whether a program opens a file only to lock it, as in `flock FILE COMMAND`. Its lock is granted even
/// if its descriptor cannot be brought up to date.
pub fn only_locks(name: &str) -> bool {
    name == "flock"
}

/// A host gives a lock up only just after its holder has, and once that one's files have committed. So a
/// script that unlocks on one host and then tries the lock on another is refused only after this long.
pub const OTHER_HOST_UNLOCKS_WITHIN: Duration = Duration::from_millis(250);

pub const SQLITE_HEADER_BYTES: usize = 19;

/// SQLite in WAL mode keeps its processes together through shared memory, which hosts do not share. So in a
/// cluster, any lock on such a database keeps all other hosts out.
pub fn is_in_wal_mode(header: &[u8; SQLITE_HEADER_BYTES]) -> bool {
    header.starts_with(b"SQLite format 3\0") && header[18] == 2
}
