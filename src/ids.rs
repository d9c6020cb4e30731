//! The kinds of id. All are drawn from one sequence, in leased blocks, so none is ever used twice.
//!
//! Each is stored as its bare number.

use serde::{Deserialize, Serialize};

/// The sequence begins here. Lower numbers are left for fixed things.
pub(crate) const FIRST_ID: u64 = 1024;

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub(crate) struct $name(pub u64);

        impl $name {
            /// Names nothing, and sorts first.
            pub const NONE: Self = Self(0);
        }

        impl From<$name> for u64 {
            fn from(id: $name) -> Self {
                id.0
            }
        }

        impl From<u64> for $name {
            fn from(number: u64) -> Self {
                Self(number)
            }
        }
    )*};
}

ids! {
    /// A file, a directory, a table or a database. It outlasts renames and rewrites.
    FileId,
    /// One version of a file, or the draft that will become it.
    VersionId,
    /// One stored file, in `store/` or in the object store.
    BlobId,
    /// A transaction, its staged set, and the change set that it commits. A lone call has one too.
    TxnId,
    /// Tells one record, one entry of a cluster's log or one poll from every other.
    Serial,
}

impl VersionId {
    /// A draft that cannot commit becomes an unfinished file that bears its number.
    pub const fn as_unfinished(self) -> FileId {
        FileId(self.0)
    }
}

impl FileId {
    pub const ROOT: Self = Self(1);

    /// A file's first version bears its number. What has no bytes has no other version.
    pub const fn first_version(self) -> VersionId {
        VersionId(self.0)
    }
}
