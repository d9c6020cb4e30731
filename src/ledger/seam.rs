//! The ledger's side of the seam between a single host and a cluster: who orders commits, and where
//! the bytes of a blob are.
//!
//! All of these are called under the commit lock. One that would have to wait for a network changes
//! nothing and fails with [`Error::Later`](crate::Error::Later), and its caller waits without the lock.

use std::sync::Arc;

use uuid::Uuid;

use super::Ledger;
use super::env::Env;
use crate::error::Result;
use crate::format::{ChangeSet, Decision, Object, SavedDraft, Step, Ts, Writes};
use crate::ids::{BlobId, FileId, VersionId};
use crate::index::{BlobRow, Growth};
use crate::node::Entry;
use crate::store::Blob;

/// Who orders commits and leases ids.
pub(crate) trait Order: Blobs {
    /// Gives a commit its place among all others, and has [`Ledger::publish`] make it.
    fn commit(&self, ledger: &mut Ledger, commit: NewCommit) -> Result<()>;

    /// Gives a decision its place, and has [`Ledger::enact`] carry it out.
    fn decide(&self, ledger: &mut Ledger, decision: Decision) -> Result<()>;

    /// Adds to the ledger's ids, if that needs no network.
    fn lease_ids(&self, _: &mut Ledger) -> Result<()> {
        Ok(())
    }

    /// Hears of a write that a rebuild of the index would have to repeat. Unless it `is_urgent`, a
    /// kill may lose the note.
    fn record(&self, _: &Env, _: &Step, _is_urgent: bool) {}

    /// The newest commit that would outlast a power cut of this host.
    fn durable(&self, ledger: &Ledger) -> Ts;

    /// Shortens the times for which an entry of the live tree may be cached.
    fn limit_caching(&self, _: &mut Entry) {}
}

/// Where the bytes of blobs are.
pub(crate) trait Blobs: Send + Sync {
    fn open_blob(&self, ledger: &Ledger, id: BlobId) -> Result<Arc<Blob>>;

    /// Whether a blob that is missing from `store/` can be fetched.
    fn can_fetch(&self) -> bool;

    /// Whether an append may continue a committed blob in place, and an edit be stored as a patch.
    fn can_grow(&self) -> bool;

    /// Hears that the reclaimer has deleted a blob from `store/`.
    fn note_deleted(&self, _: &BlobRow) {}
}

/// A change set on its way to being a commit.
#[derive(Clone)]
pub(crate) struct NewCommit {
    pub set: ChangeSet,
    /// The tables and databases whose records it replaces.
    pub containers: Vec<FileId>,
    /// `None` if no transaction on this host cares what it writes to.
    pub writes: Option<Writes>,
    pub occasion: Occasion,
}

/// What a commit ends, which must happen with it or not at all.
#[derive(Clone)]
pub(crate) enum Occasion {
    /// One call, such as `mkdir`.
    Call,
    Close(ClosedDraft),
    /// The drafts go on.
    Capture(Vec<CapturedDraft>),
    /// For a large transaction, with the objects that other hosts will read its rows from.
    Transaction(Vec<Object>),
}

#[derive(Clone)]
pub(crate) struct ClosedDraft {
    pub version: VersionId,
    /// The version under which other hosts know it.
    pub known_as: VersionId,
    pub was_synced: bool,
    pub bytes: Option<NewBytes>,
}

#[derive(Clone)]
pub(crate) struct CapturedDraft {
    /// Its row from then on.
    pub saved: SavedDraft,
    pub growth: Option<Growth>,
}

/// The bytes that a draft has added.
#[derive(Clone)]
pub(crate) struct NewBytes {
    pub blob: Arc<Blob>,
    pub home: Uuid,
    pub growth: Growth,
    /// The object that holds them, if they have been uploaded.
    pub object: Option<Object>,
}
