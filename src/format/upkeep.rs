//! What is stored about changes that are not commits, and the steps of the backup's journal.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::Ts;
use super::change::{Change, ChangeSet};
use super::record::Sum;
use super::time::Time;
use crate::ids::{BlobId, FileId, TxnId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Pin {
    pub name: Vec<u8>,
    pub ts: Ts,
    pub time: Time,
    pub uid: u32,
    pub expires: Option<Time>,
}

/// A change of what is kept. It is not a commit, but every host of a cluster must make it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Decision {
    Pin(Pin),
    Unpin(Vec<u8>),
    /// A dropped table is purged, with its history or without.
    Purge(FileId, bool),
    /// `retain` no longer keeps the commits before this one.
    GiveUp(Ts),
}

/// A write to the index that a rebuild has to repeat.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Step<'a> {
    /// `rebasing` is the staged set that has to keep up with it.
    Commit {
        ts: Ts,
        set: Cow<'a, ChangeSet>,
        rebasing: Option<TxnId>,
    },
    /// Some of the rows of a large commit that is still to come.
    Rebase(TxnId, Cow<'a, [Change]>),
    Pin(Pin),
    Unpin(Vec<u8>),
    /// A dropped table is purged, with its history or without.
    Purge(FileId, bool),
    /// It begins to be reclaimed.
    Reclaim(FileId),
    /// One batch of its rows goes, as of that commit.
    Retire(FileId, Ts),
    Forget(FileId),
    /// A blob's checksum has been carried on.
    Sum(BlobId, Sum),
}
