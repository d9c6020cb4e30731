//! What has a name: a committed file, a new draft, or both.

use std::sync::Arc;

use super::draft::Draft;
use crate::branches::Named;
use crate::error::{Error, Result};
use crate::format::{Link, Record, Row};
use crate::ids::FileId;
use crate::node::Branch;

/// One name in the live tree. A new draft that was renamed over a file shares it with that file
/// until it commits.
pub(crate) struct Slot {
    pub branch: Branch,
    pub link: Link,
    pub committed: Option<(FileId, Row<Record>)>,
    pub draft: Option<Arc<Draft>>,
}

impl Slot {
    pub fn named(&self) -> Option<Named> {
        self.committed.as_ref().map(|(id, row)| Named::of(*id, &row.value))
    }

    pub fn is_free(&self) -> bool {
        self.committed.is_none() && self.draft.is_none()
    }

    pub fn is_detached(&self) -> bool {
        self.committed.as_ref().is_some_and(|(_, row)| row.value.is_detached())
    }

    pub fn is_directory(&self) -> bool {
        self.named().is_some_and(|named| named.is_directory)
    }

    pub fn require_free(&self) -> Result<()> {
        match self.is_free() {
            true => Ok(()),
            false if self.is_detached() => Err(Error::Detached),
            false => Err(Error::Exists),
        }
    }
}
