//! The file locks of one host of a cluster. Its node in `locks/` holds a list of [`HeldLock`].

use serde::{Deserialize, Serialize};

use super::Link;
use crate::ids::FileId;

/// Some bytes of a file, and how they are locked.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct LockRange {
    /// The offset of the first.
    pub first: u64,
    /// The offset of the last. It is at most [`Self::ONE_HOST`].
    pub last: u64,
    /// Whether it keeps even readers out.
    pub is_exclusive: bool,
}

impl LockRange {
    /// The byte that stands for `flock`. No `fcntl` lock reaches it.
    pub const FLOCK: u64 = 1 << 63;
    /// The byte that a host locks to have a file to itself, while its processes share the file.
    pub const ONE_HOST: u64 = Self::FLOCK + 1;

    fn clashes_with(self, other: Self) -> bool {
        (self.is_exclusive || other.is_exclusive)
            && self.first <= other.last
            && other.first <= self.last
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct HeldLock {
    pub file: FileId,
    /// Two hosts can each create a file of one name, so a lock goes by its name too.
    pub name: Option<Link>,
    pub ranges: Vec<LockRange>,
}

impl HeldLock {
    pub fn in_the_way_of(&self, wanted: &Self) -> Option<LockRange> {
        let is_same_file =
            self.file == wanted.file || (self.name.is_some() && self.name == wanted.name);
        let clashes = |own: &LockRange| wanted.ranges.iter().any(|it| it.clashes_with(*own));
        self.ranges.iter().copied().find(|own| is_same_file && clashes(own))
    }
}
