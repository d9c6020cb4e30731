//! The stored pieces of a version.

use std::fmt;

use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::ids::BlobId;

/// The first `len` bytes of a blob.
///
/// It is stored as the blob and the length. A patch has [`PATCH`] before the length, and its size after.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Extent {
    pub blob: BlobId,
    pub len: u64,
    /// If the blob is a [patch](crate::store::patch): the size that it gives the file.
    pub patched_size: Option<u64>,
}

/// No file is this long.
const PATCH: u64 = u64::MAX;

impl Extent {
    pub fn plain(blob: BlobId, len: u64) -> Self {
        Self { blob, len, patched_size: None }
    }

    /// The size of the file that these make up.
    pub fn size_of(extents: impl IntoIterator<Item = Self>) -> u64 {
        let grow = |size: u64, it: Self| it.patched_size.unwrap_or(size.saturating_add(it.len));
        extents.into_iter().fold(0, grow)
    }
}

impl Serialize for Extent {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.patched_size {
            None => (self.blob, self.len).serialize(serializer),
            Some(size) => (self.blob, PATCH, self.len, size).serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Extent {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(4, Numbers)
    }
}

struct Numbers;

impl<'de> Visitor<'de> for Numbers {
    type Value = Extent;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an extent")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut numbers: A) -> Result<Extent, A::Error> {
        let mut next = || numbers.next_element::<u64>()?.ok_or(A::Error::missing_field("number"));
        let blob = BlobId(next()?);
        Ok(match next()? {
            PATCH => Extent { blob, len: next()?, patched_size: Some(next()?) },
            len => Extent::plain(blob, len),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{decode, encode};

    #[test]
    fn a_plain_extent_is_stored_as_in_format_1() {
        let patch = Extent { blob: BlobId(3), len: 4, patched_size: Some(5) };
        let extents = vec![Extent::plain(BlobId(1), 2), patch, Extent::plain(BlobId(6), 7)];
        let stored = encode(&extents).unwrap();
        assert_eq!(
            stored,
            b"\x03\x01\x02\x03\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01\x04\x05\x06\x07"
        );
        assert_eq!(decode::<Vec<Extent>>(&stored).unwrap(), extents);
    }
}
