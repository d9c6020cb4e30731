//! What is kept in memory of each open transaction.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::error::{Error, Result};
use crate::format::Ts;
use crate::format::{Author, Dropped, Time, Writes};
use crate::ids::{FileId, TxnId};
use crate::node::{Branch, Caller, DotDir};

pub(crate) struct Txn {
    pub branch: Branch,
    pub name: Vec<u8>,
    pub owner: Caller,
    pub began: Time,
    pub last_used: Cell<Time>,
    /// A [`Transaction`] value stands for it, so it does not time out.
    pub(super) is_guarded: bool,
    /// It replaces parts with others that hold the same, and so gives way to everyone else.
    pub(super) is_merge: bool,
    /// What it was worked out from has gone while it was being committed.
    pub is_revoked: bool,
    pub phase: Phase,
    pub left_out: Option<LeftOut>,
    /// How many changes it has staged.
    pub changes: u64,
    /// The tables and databases whose records it has replaced.
    pub containers: BTreeSet<FileId>,
    /// Those that it has dropped, or (`None`) brought back.
    pub dropped: BTreeMap<FileId, Option<Dropped>>,
    pub writes: Writes,
    /// What was at the paths that it has restored.
    pub restored: BTreeSet<FileId>,
    /// Those paths, each with the commit that it has gone back to.
    pub restores: Vec<(Vec<u8>, Ts)>,
    /// If anything has a quota: the bytes that it has added to each table and database.
    pub growth: BTreeMap<FileId, i128>,
}

pub(crate) enum Phase {
    Open,
    Committing,
    /// It can be read, and rolled back.
    Lost(Conflicts),
}

/// The drafts that a transaction has had to discard, any of which keeps it from committing.
pub(crate) struct LeftOut {
    pub paths: BTreeSet<Vec<u8>>,
    count: u64,
    /// What happened to the first.
    reason: String,
}

/// The paths on which a transaction lost: the first few, and how many there are.
#[derive(Clone, Default)]
pub(crate) struct Conflicts {
    pub paths: BTreeSet<Vec<u8>>,
    more: bool,
    /// A process whose draft in the live tree is among the causes.
    writer: Option<Author>,
}

impl Conflicts {
    pub const KEPT: usize = 100;
    pub const NAMED: usize = 10;

    pub fn add(&mut self, path: Vec<u8>) {
        if self.paths.len() < Self::KEPT {
            self.paths.insert(path);
        } else {
            self.more = true;
        }
    }

    pub fn to_error(&self) -> Error {
        let named = self
            .paths
            .iter()
            .take(Self::NAMED)
            .map(|path| format!("{:?}", OsStr::from_bytes(path)));
        let rest = match self.paths.len().saturating_sub(Self::NAMED) {
            0 => String::new(),
            count => format!(" and {}{count} more", if self.more { "over " } else { "" }),
        };
        let paths = named.collect::<Vec<_>>().join(", ") + &rest;
        Error::Conflict(match &self.writer {
            Some(writer) if self.paths.len() == 1 => {
                format!("{paths} is open for writing by {writer}")
            }
            Some(writer) => {
                format!("{paths} changed first, or are open for writing, one by {writer}")
            }
            None => format!("another commit changed {paths} first"),
        })
    }

    /// Names the writer of a draft that is in the way.
    pub fn blame(&mut self, writer: Author) {
        self.writer = Some(writer);
    }
}

#[derive(Default)]
pub(crate) struct Transactions {
    pub(super) open: BTreeMap<TxnId, Txn>,

    pub(super) ended: Vec<TxnId>,
    pub(super) lost: u64,

    /// How many commits are under way. While any is, nothing of the live tree may be cached.
    pub(super) publishing: u32,
}

impl Transactions {
    pub fn get(&self, branch: Branch) -> Result<&Txn> {
        self.open.get(&branch.id).ok_or(Error::Stale)
    }

    pub(super) fn get_mut(&mut self, branch: Branch) -> Result<&mut Txn> {
        self.open.get_mut(&branch.id).ok_or(Error::Stale)
    }

    pub fn all(&self) -> impl ExactSizeIterator<Item = &Txn> {
        self.open.values()
    }

    pub fn mark_as_merge(&mut self, branch: Branch) -> Result<()> {
        self.get_mut(branch).map(|it| it.is_merge = true)
    }

    pub fn note_restored(&mut self, branch: Branch, id: FileId) -> Result<()> {
        self.get_mut(branch).map(|it| _ = it.restored.insert(id))
    }

    pub fn note_restore(&mut self, branch: Branch, path: &[u8], to: Ts) -> Result<()> {
        self.get_mut(branch).map(|it| it.restores.push((path.to_vec(), to)))
    }

    pub fn is_merge(&self, branch: Branch) -> bool {
        self.get(branch).is_ok_and(|it| it.is_merge)
    }

    pub fn is_publishing(&self) -> bool {
        self.publishing > 0
    }

    /// What the paths in a branch begin with, if it is still there.
    pub fn path_of(&self, branch: Branch) -> Option<Vec<u8>> {
        if branch.is_live() {
            return Some(Vec::new());
        }
        Some(
            [DotDir::Transactions.name().as_bytes(), b"/", &self.get(branch).ok()?.name, b"/"]
                .concat(),
        )
    }

    /// The dropped tables and databases that transactions mean to bring back.
    pub fn undropped(&self) -> impl Iterator<Item = FileId> {
        self.all()
            .flat_map(|it| &it.dropped)
            .filter(|(_, dropped)| dropped.is_none())
            .map(|(id, _)| *id)
    }

    /// Keeps a transaction from committing without a part that its job meant it to have.
    pub fn note_left_out(&mut self, branch: Branch, path: Option<&[u8]>, cause: &str) {
        let prefix = self.path_of(branch).unwrap_or_default();
        let Ok(it) = self.get_mut(branch) else { return };
        let path = path.and_then(|path| path.strip_prefix(prefix.as_slice())).unwrap_or_default();
        let left_out = it.left_out.get_or_insert_with(|| LeftOut {
            paths: BTreeSet::new(),
            count: 0,
            reason: format!("{:?} was discarded: {cause}", OsStr::from_bytes(path)),
        });
        left_out.count += 1;
        if left_out.paths.len() < Conflicts::KEPT {
            left_out.paths.insert(path.to_vec());
        }
    }

    pub fn require_whole(&self, branch: Branch) -> Result<()> {
        let Some(LeftOut { paths, count, reason }) = &self.get(branch)?.left_out else {
            return Ok(());
        };
        let named = paths.iter().take(Conflicts::NAMED).map(|it| OsStr::from_bytes(it));
        Err(Error::Incomplete(match count {
            1 => reason.clone(),
            _ => format!("{reason}; {count} drafts were in all, of {:?}", Vec::from_iter(named)),
        }))
    }

    /// The staged sets that are no longer needed, for the reclaimer to clear.
    pub fn ended(&self) -> &[TxnId] {
        &self.ended
    }

    pub fn add_ended(&mut self, sets: impl IntoIterator<Item = TxnId>) {
        self.ended.extend(sets);
    }

    pub fn forget_ended(&mut self, set: TxnId) {
        self.ended.retain(|other| *other != set);
    }

    /// How many have lost to another commit.
    pub fn lost(&self) -> u64 {
        self.lost
    }
}
