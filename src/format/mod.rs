//! Every type that is stored: in the index, in the backup's journal, or in a cluster's log.
//!
//! Nothing here does I/O. Values are encoded with postcard unless they say otherwise, so the order of
//! their fields and variants is part of the format.

mod acl;
mod change;
mod draft;
mod extent;
mod files;
mod lineage;
mod locks;
mod log;
mod names;
mod record;
mod replica;
mod series;
mod time;
mod upkeep;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::acl::is_acl;
pub(crate) use self::acl::{ACCESS_ACL, Acl, DEFAULT_ACL};
pub(crate) use self::change::{Action, Author, Change, ChangeSet, Dropped, Subject, staged_set};
pub(crate) use self::draft::{
    Base, Continuation, DraftState, Origin, Progress, SavedDraft, SavedTail, Unfinished,
};
pub(crate) use self::extent::Extent;
pub(crate) use self::files::{
    ASIDE_DIRECTORY, AUDIT_FILE_NAMES, BACKUP_DIRECTORY, FOLLOWER_FILE_NAME, FORMAT_VERSION,
    INDEX_FILE_NAME, NEW_FILE_NAME, RECOVERING_FILE_NAME, REDO_FILE_NAME, WAL_FILE_NAME,
};
pub(crate) use self::lineage::{LINEAGE, merged_from, record_lineage};
pub(crate) use self::locks::HeldLock;
pub use self::locks::LockRange;
pub(crate) use self::log::{
    Checkpoint, Claim, Event, Identity, Kept, LogEntry, LogNode, OPENED_AS, Object, PollMessage,
    Proposal, Rows, Stored, SyncedCopy, Unused, Writes, to_json,
};
pub(crate) use self::names::{COMMIT_FILE, MAX_DEPTH, check_container_name, check_name};
pub(crate) use self::record::{Body, Container, Content, Presence, Record, Role, Row, Sum, Xattrs};
pub(crate) use self::replica::{
    Base as ReplicaBase, EntryKind, JournalPosition, Pack, Piece, Point, ReplicaEntry,
    ReplicaIdentity,
};
pub(crate) use self::series::{
    Beginning, Manifest, SERIES_ENDING, Segment, name_of_object, series_of,
};
pub(crate) use self::time::{Clock, Time};
pub(crate) use self::upkeep::{Decision, Pin, Step};
use crate::error::{Error, Result};
use crate::ids::FileId;

/// The number of a commit. Commit 0 is the empty catalog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Ts(pub u64);

impl Ts {
    pub const ZERO: Self = Self(0);
    /// Later than every commit. It is also what a staged row gives as the commit that created it.
    pub const NEWEST: Self = Self(u64::MAX);

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Link {
    pub parent: FileId,
    pub name: Vec<u8>,
}

impl Link {
    pub fn new(parent: FileId, name: &[u8]) -> Self {
        Self { parent, name: name.to_vec() }
    }

    /// What a [`Claim`] on a live file names. No directory has such a name.
    pub fn of_claimed_file(file: FileId) -> Self {
        Self::new(file, b"")
    }
}

pub(crate) fn encode<T: Serialize>(value: &T) -> Result<Vec<u8>> {
    postcard::to_stdvec(value).map_err(|error| Error::Index(error.to_string()))
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes)
        .map_err(|error| Error::IndexDamaged(format!("a row does not decode: {error}")))
}
