//! What a replica stores.
//!
//! A replica is a log of numbered [`ReplicaEntry`]s, and *packs* that hold the bytes. A *base* is an entry
//! with a copy of the index. The entries after it hold the steps of the journal, up to the next base.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Sum, Time, Ts};
use crate::ids::BlobId;

/// What the object `replica` holds, as JSON.
#[derive(Serialize, Deserialize)]
pub(crate) struct ReplicaIdentity {
    pub atomicfs_replica: u32,
    pub id: Uuid,
    /// If the replica is encrypted: the id, sealed with the key.
    pub key_check: Option<Vec<u8>>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ReplicaEntry {
    /// Its writer has noted this before writing, and so can tell its own entries from another's.
    pub token: u64,
    pub pieces: Vec<Piece>,
    pub kind: EntryKind,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum EntryKind {
    /// Only pieces, so that a long upload need not begin again.
    Progress,
    /// It keeps the previous writer out.
    TakeOver,
    /// Frames of the journal, which lead to the point.
    Steps(Point, Vec<u8>),
    Base(Base),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Base {
    pub point: Point,
    /// The entry with which its writer took the replica over, which may have been trimmed since.
    pub takeover: Option<u64>,
    /// A checkpoint of the index.
    pub index: Vec<Piece>,
    /// The pieces of all of its blobs, one after the other.
    pub list: Vec<Piece>,
    /// The packs that nothing from here on uses.
    pub freed: Vec<Pack>,
}

/// A state of the catalog, all of whose live bytes are in the replica.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Point {
    pub ts: Ts,
    /// When that was the catalog's state.
    pub time: Time,
    pub position: JournalPosition,
    /// No id that it uses is this high.
    pub next_id: u64,
    pub retain_secs: u64,
    pub history_secs: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct JournalPosition {
    pub number: u64,
    pub offset: u64,
    /// That of the last bytes before the offset, which tells this journal from a copy that has diverged.
    pub checksum: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Pack {
    /// The entry that first lists it.
    pub entry: u64,
    pub name: u32,
}

/// A range of a blob. It takes the place of all pieces that end after its start, unless it `is_moved`.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Piece {
    pub blob: BlobId,
    pub home: Uuid,
    /// The sums of the blob up to the piece's start, and up to its end.
    pub before: Sum,
    pub after: Sum,
    /// The pack, and the offset in it. Zeros are not stored.
    pub place: Option<(Pack, u64)>,
    /// It is an earlier piece in another pack.
    pub is_moved: bool,
}

impl Piece {
    pub fn len(&self) -> u64 {
        self.after.len.saturating_sub(self.before.len)
    }
}
