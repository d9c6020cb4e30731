//! What a cluster stores in ZooKeeper.
//!
//! Something new in the log must be a new variant, at which an older host stops.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::change::{Change, ChangeSet};
use super::draft::SavedDraft;
use super::record::Sum;
use super::series::series_of;
use super::upkeep::Decision;
use super::{Link, Ts};
use crate::ids::{BlobId, FileId, Serial, VersionId};

/// A node of the log. It is followed by a checksum of itself and its position.
#[derive(Serialize, Deserialize)]
pub(crate) enum LogNode<E = LogEntry> {
    /// Only format 1 writes this and the next.
    Entry(E),
    Elsewhere(Object),
    Chained {
        /// The checksum of the node before it, or 0 if that has none.
        #[serde(with = "postcard::fixint::le")]
        after: u64,
        /// The host that has appended it.
        #[serde(with = "postcard::fixint::le")]
        author: u64,
        entry: Kept<E>,
    },
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Kept<E> {
    Here(E),
    /// The object holds the entry, which is too large for a node.
    Elsewhere(Object),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LogEntry {
    /// Tells an entry whose answer was lost from every other.
    pub id: Serial,
    pub event: Event,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Event {
    Commit(Box<Proposal>),
    Decision(Decision),
    /// No host with a session has a use for these.
    Release(Unused),
    /// The next rows of a table that is being reclaimed go.
    Retire(FileId),
    SyncedCopy(Box<SyncedCopy>),
    Claim(Claim),
    /// A draft that had a synced copy, or claims, has ended without a commit.
    Withdraw(VersionId),
    /// The object is a checkpoint.
    Checkpoint(String),
    /// The log begins at this position, so the objects of earlier entries can go.
    Trimmed(u64),
}

/// A commit, with all that another host needs to make it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Proposal {
    pub set: ChangeSet,
    /// The tables and databases whose records it replaces.
    pub containers: Vec<FileId>,
    pub writes: Writes,
    /// Every blob that its records use. Another host may have forgotten even an old one.
    pub blobs: Vec<Stored>,
    /// The draft that it ends.
    pub ends_draft: Option<VersionId>,
    /// The draft whose synced copy and claims it ends: that one, or one whose host is lost.
    pub ends_copy: Option<VersionId>,
    /// The objects that hold the rows of a large commit, which [`Change::Staged`] stands for.
    ///
    /// [`Change::Staged`]: Change::Staged
    pub rows: Vec<Object>,
    /// Those of the rows that have changed since they were uploaded.
    pub patches: Rows,
}

/// Some rows of a staged set, as the index has them.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Rows {
    pub blobs: Vec<Stored>,
    pub changes: Vec<Change>,
}

/// A blob that is in the object store.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Stored {
    pub id: BlobId,
    pub home: Uuid,
    pub blocks: u64,
    pub object: Object,
}

/// Among the attributes of a synced copy: the name that its file had when the draft began, as a [`Link`].
pub(crate) const OPENED_AS: &[u8] = b"atomicfs.opened_as";

/// A draft as it was at its last `fsync`. If its host is lost, another commits this.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SyncedCopy {
    pub host: u64,
    pub draft: SavedDraft,
    /// The blobs of its frozen beginning.
    pub blobs: Vec<Stored>,
    pub tail: Option<Object>,
}

/// A name, or a live file, that is reserved for a draft.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub link: Link,
    pub version: VersionId,
    pub host: u64,
}

/// Things that one host would be rid of, or those of them that another still needs.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Unused {
    pub commits: Vec<Ts>,
    /// Dropped tables and databases.
    pub tables: Vec<FileId>,
    /// Plain objects and whole series, by their names.
    pub objects: Vec<String>,
}

impl SyncedCopy {
    pub fn is_like(&self, other: &Self) -> bool {
        let (own, theirs) = (&self.draft, &other.draft);
        (&own.record, &own.names, &own.xattrs, &self.tail)
            == (&theirs.record, &theirs.names, &theirs.xattrs, &other.tail)
    }

    pub fn objects(&self) -> impl Iterator<Item = &Object> {
        self.blobs.iter().map(|blob| &blob.object).chain(&self.tail)
    }
}

impl Unused {
    pub fn is_empty(&self) -> bool {
        self.commits.is_empty() && self.tables.is_empty() && self.objects.is_empty()
    }

    /// Leaves out `needed`.
    pub fn spare(&mut self, needed: &Self) {
        self.commits.retain(|it| !needed.commits.contains(it));
        self.tables.retain(|it| !needed.tables.contains(it));
        self.objects.retain(|it| !needed.objects.contains(it));
    }
}

/// An object, with what it must hold.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Object {
    /// Without the cluster's prefix.
    pub key: String,
    pub sum: Sum,
}

impl Object {
    pub fn is_plain(&self) -> bool {
        series_of(&self.key).is_none()
    }
}

/// What a commit or a transaction has done, table by table.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Writes {
    pub tables: BTreeSet<FileId>,
    /// Directories in tables that have got a new parent.
    pub moved: BTreeSet<FileId>,
    /// Directories that have got another owner, group, mode or parent.
    pub guarded: BTreeSet<FileId>,
    /// A directory has gone from the first table to the second.
    pub between: BTreeSet<(FileId, FileId)>,
}

impl Writes {
    pub fn tables(&self) -> impl Iterator<Item = FileId> {
        self.tables.iter().copied()
    }

    pub fn add(&mut self, other: Self) {
        self.tables.extend(other.tables);
        self.moved.extend(other.moved);
        self.guarded.extend(other.guarded);
        self.between.extend(other.between);
    }
}

/// A question, and also its answer.
#[derive(Serialize, Deserialize)]
pub(crate) struct PollMessage {
    pub id: Serial,
    /// How far a host must have followed the log before it answers.
    pub position: u64,
    pub things: Unused,
}

/// What the node `checkpoint` holds, as JSON.
#[derive(Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    pub position: u64,
    pub object: Object,
    /// The position of the one before. The log is kept from there, for hosts that are only slow.
    pub previous: u64,
}

/// What the node `catalog` holds, as JSON.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub format: u32,
    pub id: Uuid,
}

pub(crate) fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::json!(value).to_string().into_bytes()
}
