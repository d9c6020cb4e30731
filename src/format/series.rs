//! How bytes are laid out in a cluster's object store.
//!
//! A *plain* object holds a few bytes and nothing else. Format 1 has only plain objects, of any size.
//!
//! Anything larger is a *series* of objects, whose keys are `<name>.d/<number>`. They are its *pieces*, and
//! hold *segments* of the bytes, each with a checksum of its own. A row names one piece, the *head*. That
//! ends with a [`Manifest`], the manifest's length and the manifest's checksum, each number in 8 bytes.
//!
//! A series grows by more pieces, and is kept or deleted as a whole, under its name.

use serde::{Deserialize, Serialize};

use super::record::Sum;

pub(crate) const SERIES_ENDING: &str = ".d";

#[derive(Serialize, Deserialize)]
pub(crate) struct Manifest {
    /// That of all the bytes.
    pub sum: Sum,
    /// How many bytes of segments come before it in its own piece.
    pub offset: u64,
    /// Where its first segments are listed, if not here.
    pub beginning: Option<Beginning>,
    pub segments: Vec<Segment>,
}

/// The first segments of an earlier head, whose manifest lists all of its own.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Beginning {
    pub piece: u32,
    pub segments: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Segment {
    pub len: u64,
    #[serde(with = "postcard::fixint::le")]
    pub checksum: u64,
    /// The piece, and the offset in it. Zeros are not stored.
    pub place: Option<(u32, u32)>,
}

/// The name of a piece's series, and the piece's number. A plain object has neither.
pub(crate) fn series_of(key: &str) -> Option<(&str, u32)> {
    let (name, number) = key.rsplit_once('/').filter(|(it, _)| it.ends_with(SERIES_ENDING))?;
    Some((name, number.parse().ok()?))
}

/// The name under which an object is kept and deleted: that of its series, or else its own key.
pub(crate) fn name_of_object(key: &str) -> &str {
    series_of(key).map_or(key, |(name, _)| name)
}
