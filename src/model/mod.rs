//! The values that the index stores and that change sets carry.
//!
//! All of them are encoded with postcard, so the order of fields and variants is part of the
//! format. None holds anything that is particular to one host.

mod change;
mod draft;
mod record;
mod time;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) use change::{Action, Author, Change, ChangeSet, Dropped, Subject};
pub(crate) use draft::{SavedDraft, Unfinished};
pub(crate) use record::{Body, Content, Extent, Object, Presence, Record, Role, Row, Xattrs};
pub(crate) use time::{Clock, Time};

use crate::error::{Error, Result};

/// Names a file, a version, a blob or a change set. Ids come from one sequence, in leased
/// blocks, and are never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Id(pub u64);

impl Id {
    pub const NONE: Self = Self(0);
    pub const ROOT: Self = Self(1);
    /// Ids below this one are left for fixed things.
    pub const FIRST: Self = Self(1024);
}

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
    pub parent: Id,
    pub name: Vec<u8>,
}

impl Link {
    pub fn new(parent: Id, name: &[u8]) -> Self {
        Self { parent, name: name.to_vec() }
    }
}

pub(crate) fn encode<T: Serialize>(value: &T) -> Result<Vec<u8>> {
    postcard::to_stdvec(value).map_err(|error| Error::Index(error.to_string()))
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes)
        .map_err(|error| Error::IndexDamaged(format!("a row does not decode: {error}")))
}
