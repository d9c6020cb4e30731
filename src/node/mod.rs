//! What a caller holds to name a file again, and the inode number that each thing gets.

mod caller;
mod entry;

use xxhash_rust::xxh3::xxh3_64;

pub(crate) use self::caller::Process;
pub use self::caller::{Caller, CallerExt, Permission};
pub use self::entry::{Attr, AttrChange, Entry, EntryExt, Kind};
use crate::format::{Record, Row, Ts};
use crate::ids::{FIRST_ID, FileId, Serial, TxnId, VersionId};
use crate::index::At;

/// A file or directory as seen through one view. A regular file's node is one version of it,
/// except in a [live](crate::WriteMode::Live) table.
///
/// A node holds nothing alive. Once what it names is reclaimed, it gives [`Error::Stale`].
///
/// [`Error::Stale`]: crate::Error::Stale
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Node(pub(crate) Target);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Target {
    /// In the live tree or a transaction. `created` finds the version's record once it has been superseded.
    Live {
        branch: Branch,
        id: FileId,
        version: VersionId,
        created: Ts,
    },
    /// The file that commits a transaction when it is written to.
    CommitFile(Branch),
    /// One record of something that is not a directory. Every read-only view shares it.
    ReadOnly {
        id: FileId,
        serial: Serial,
        created: Ts,
    },
    /// A directory in a read-only view.
    Directory {
        view: View,
        id: FileId,
    },
    DotDir(DotDir),
    Latest,
    /// In `.snapshots`: a time whose commit has not been kept. It leads to this earlier one.
    Rounded(Ts),
    Unfinished(FileId),
    /// A name that a listing shows, but that has gone since the listing began.
    Departed(FileId),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum View {
    /// `name` is a hash of how it was reached, because a directory can have only one path.
    Snapshot { ts: Ts, name: u64, pinned: bool },
    /// A table, as dropped at `ts`.
    Dropped { table: FileId, ts: Ts },
}

/// A directory of atomicfs's own in the root.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum DotDir {
    Snapshots = 2,
    Dropped,
    Unfinished,
    Transactions,
}

impl DotDir {
    pub const ALL: [Self; 4] =
        [Self::Snapshots, Self::Dropped, Self::Unfinished, Self::Transactions];

    pub fn name(self) -> &'static str {
        match self {
            Self::Snapshots => ".snapshots",
            Self::Dropped => ".dropped",
            Self::Unfinished => ".unfinished",
            Self::Transactions => ".txn",
        }
    }
}

impl Node {
    /// The root of the live catalog.
    pub const ROOT: Self = Self::directory(Branch::LIVE, FileId::ROOT);

    const TAG_SHIFT: u32 = 60;
    /// In place of a version, a lasting node has its file's id with this bit, which no id reaches.
    const LASTING: u64 = 1 << 58;

    pub(crate) const fn directory(branch: Branch, id: FileId) -> Self {
        Self(Target::Live { branch, id, version: id.first_version(), created: Ts::ZERO })
    }

    pub(crate) fn live(branch: Branch, id: FileId, row: &Row<Record>) -> Self {
        Self(Target::Live { branch, id, version: row.value.version(id), created: row.created })
    }

    /// The node of a live file, which stands for whatever bytes the file has now.
    pub(crate) fn lasting(id: FileId) -> Self {
        let version = VersionId(id.0 | Self::LASTING);
        Self(Target::Live { branch: Branch::LIVE, id, version, created: Ts::ZERO })
    }

    /// The only file whose node can have this number, if the number is enough to tell.
    pub(crate) fn file_numbered(number: u64) -> Option<FileId> {
        (number < 2 * Self::LASTING).then_some(FileId(number & !Self::LASTING))
    }

    pub(crate) fn in_view(view: View, id: FileId, row: &Row<Record>) -> Self {
        Self(if row.value.is_directory() {
            Target::Directory { view, id }
        } else {
            Target::ReadOnly { id, serial: row.value.serial, created: row.created }
        })
    }

    /// The node's inode number. It comes from stored ids, so it is the same after a restart.
    pub fn number(self) -> u64 {
        let hash = |words: [u64; 4]| xxh3_64(words.map(u64::to_le_bytes).as_flattened());
        let tagged = |tag: u64, value: u64| tag << Self::TAG_SHIFT | value;
        match self.0 {
            Target::Live { branch: Branch::LIVE, version, .. } => version.0,
            Target::Live { branch, version, .. } => {
                tagged(6, hash([2, branch.id.0, 0, version.0]) >> 4)
            }
            Target::CommitFile(branch) => tagged(3, branch.id.0),
            Target::DotDir(dot_dir) => dot_dir as u64,
            Target::Latest => FIRST_ID - 1,
            Target::Rounded(ts) => tagged(2, ts.0 | Self::LASTING),
            Target::ReadOnly { serial, .. } => tagged(1, serial.0),
            Target::Unfinished(id) => tagged(2, id.0),
            Target::Departed(id) => tagged(3, id.0),
            Target::Directory { view, id } => {
                let words = match view {
                    View::Snapshot { ts, name, .. } => [0, ts.0, name, id.0],
                    View::Dropped { table, ts } => [1, ts.0, table.0, id.0],
                };
                // Tags 4 and 5 both: the hash gets 61 bits.
                tagged(4, hash(words) >> 3)
            }
        }
    }

    /// Whether it can be changed: it is in the live tree or in a transaction.
    pub fn is_writable(self) -> bool {
        matches!(self.0, Target::Live { .. })
    }

    /// Whether it is part of a transaction.
    pub fn is_in_transaction(self) -> bool {
        matches!(self.0, Target::Live { branch, .. } if !branch.is_live())
    }
}

/// Somewhere that changes can be made: the live tree, or one transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Branch {
    /// Also the id of its staged set.
    pub id: TxnId,
    pub base: Ts,
}

impl Branch {
    pub const LIVE: Self = Self { id: TxnId::NONE, base: Ts::ZERO };

    pub fn is_live(self) -> bool {
        self == Self::LIVE
    }

    pub fn at(self) -> At {
        if self.is_live() { At::Live } else { At::Staged(self.id, self.base) }
    }

    pub fn root(self) -> Node {
        Node::directory(self, FileId::ROOT)
    }
}

/// What a mount needs to know of a node.
#[easy_ext::ext(NodeExt)]
pub impl Node {
    /// No node's [`number`](Node::number) is this high, so the rest are free for the caller.
    const NUMBER_LIMIT: u64 = 7 << Self::TAG_SHIFT;

    /// Nor is any in this range, which is for a node whose own number stands for another by now.
    const SPARE_NUMBERS: std::ops::Range<u64> = 1 << (Self::TAG_SHIFT - 1)..1 << Self::TAG_SHIFT;

    /// What all versions and the draft of one file have in common, unless it is read-only.
    fn file(self) -> Option<(u64, u64)> {
        match self.0 {
            Target::Live { branch, id, .. } => Some((branch.id.0, id.0)),
            _ => None,
        }
    }

    /// Whether it is a live file's one node.
    fn is_lasting(&self) -> bool {
        matches!(self.0, Target::Live { version, .. } if version.0 & Self::LASTING != 0)
    }

    /// Whether it is one of the dot directories of the root.
    fn is_dot_dir(&self) -> bool {
        matches!(self.0, Target::DotDir(_))
    }

    /// Whether it is the top of a whole catalog: the live one, a transaction's or a snapshot's.
    fn is_root(&self) -> bool {
        matches!(
            self.0,
            Target::Live { id: FileId::ROOT, .. } | Target::Directory { id: FileId::ROOT, .. }
        )
    }

    /// Whether it is a transaction's `.commit`, which stands for [`Catalog::commit`].
    ///
    /// [`Catalog::commit`]: crate::Catalog::commit
    fn is_commit_file(&self) -> bool {
        matches!(self.0, Target::CommitFile(_))
    }
}
