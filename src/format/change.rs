//! Change sets: the one form in which the catalog changes.
//!
//! A change set names rows by id, says what it expects each to be, and carries its own time and
//! ids. Applying the same change sets in the same order gives the same index on any host.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::record::{Record, Xattrs};
use super::time::Time;
use super::{Link, Ts};
use crate::ids::{BlobId, FileId, TxnId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ChangeSet {
    /// Tells this change set from every other, before it has a `ts`.
    pub id: TxnId,
    pub time: Time,
    pub author: Author,
    pub action: Action,
    pub subject: Subject,
    pub changes: Vec<Change>,
    /// In a cluster, the name of the author's machine.
    pub host: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Author {
    pub uid: u32,
    pub pid: u32,
    pub process: String,
}

impl std::fmt::Display for Author {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?} (pid {})", self.process, self.pid)
    }
}

/// What the author did, in the author's terms.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Action {
    Init,
    Create,
    Write,
    Link,
    Remove,
    Rename,
    Exchange,
    SetAttributes,
    Alter,
    Drop,
    Undrop,
    Detach,
    Attach,
    Transaction,
    Restore,
    Clone,
    Import,
    /// A start after a power cut, or `fsck --repair`.
    Recover,
    Merge,
    /// A patched version is stored as one blob again. Its bytes stay the same.
    Flatten,
    /// The open files of live tables, as they stood at one instant.
    Capture,
}

/// What the author did it to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Subject {
    File(FileId),
    Name(Link),
    Names(Link, Link),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Change {
    /// Points a name at another file, or at none.
    Entry { link: Link, was: Option<FileId>, now: Option<FileId> },
    /// Replaces the record that commit `was` created.
    Record { id: FileId, was: Option<Ts>, now: Option<Record> },
    /// Replaces a file's extended attributes. It always comes with a new record.
    Xattrs { id: FileId, now: Xattrs },
    /// Notes that a directory's names changed. It expects nothing, so touches never conflict.
    Touch { id: FileId, time: Time, subdirectories: i32 },
    /// Says in which table's store directory a new blob is.
    Blob { id: BlobId, home: Uuid },
    /// Puts a table or database among the dropped, or takes it out.
    Dropped { id: FileId, now: Option<Dropped> },
    /// Stands for all the rows of a staged set, which are too many to apply in one step. They
    /// count as committed from here on, and are folded into the index behind the scenes.
    Staged(TxnId),
}

impl Change {
    /// The table or database whose record this replaces.
    pub fn container(&self) -> Option<FileId> {
        match self {
            Self::Record { id, now: Some(record), .. } => record.container().map(|_| *id),
            _ => None,
        }
    }
}

/// What UNDROP needs to know about a table or a database.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Dropped {
    pub uuid: Uuid,
    pub database: FileId,
    pub database_name: Vec<u8>,
    /// `None` for a database.
    pub table_name: Option<Vec<u8>>,
    pub owner_uid: u32,
    pub dropper_uid: u32,
    /// The last commit before the dropping process began to empty it.
    pub before_removal: Option<Ts>,
    /// It is larger than `max_drop_bytes`, so only a forced purge deletes it.
    pub held: bool,
    pub was_detached: bool,
}

/// The staged set that the changes of a large commit stand for.
pub(crate) fn staged_set(changes: &[Change]) -> Option<TxnId> {
    changes.iter().find_map(|change| match change {
        Change::Staged(set) => Some(*set),
        _ => None,
    })
}
