//! Which tables the newest commits have written to, for the transactions that began before them.

use std::collections::{BTreeSet, HashMap};

use crate::format::{Action, Ts, Writes};
use crate::ids::FileId;

/// The writes of the commits since the oldest open transaction began.
#[derive(Default)]
pub(crate) struct RecentWrites {
    last_write: HashMap<FileId, Ts>,
    last_move: Option<Ts>,
    last_guarded: HashMap<FileId, Ts>,
    between: Vec<(Ts, FileId, FileId)>,
}

impl RecentWrites {
    pub fn was_written(&self, table: FileId, since: Ts) -> bool {
        self.last_write.get(&table).is_some_and(|ts| *ts > since)
    }

    /// The directories on which someone may have lost a permission.
    pub fn guarded(&self, since: Ts) -> impl Iterator<Item = FileId> {
        self.last_guarded.iter().filter(move |(_, ts)| **ts > since).map(|(id, _)| *id)
    }

    pub fn any_moved(&self, since: Ts) -> bool {
        self.last_move > Some(since)
    }

    /// The tables, and those that a directory of theirs may have been moved to.
    pub fn following(&self, tables: &BTreeSet<FileId>, since: Ts) -> BTreeSet<FileId> {
        let mut all = tables.clone();
        for (_, from, to) in self.between.iter().filter(|(ts, ..)| *ts > since) {
            if all.contains(from) {
                all.insert(*to);
            }
        }
        all
    }

    pub(super) fn forget_up_to(&mut self, oldest: Ts) {
        self.last_write.retain(|_, ts| *ts > oldest);
        self.last_guarded.retain(|_, ts| *ts > oldest);
        self.between.retain(|(ts, ..)| *ts > oldest);
    }

    pub(super) fn note(&mut self, ts: Ts, action: Action, writes: &Writes) {
        // A merge of parts adds no row that a drop has not seen.
        if action != Action::Merge {
            self.last_write.extend(writes.tables().map(|table| (table, ts)));
        }
        self.last_guarded.extend(writes.guarded.iter().map(|id| (*id, ts)));
        self.between.extend(writes.between.iter().map(|&(from, to)| (ts, from, to)));
        if !writes.moved.is_empty() {
            self.last_move = Some(ts);
        }
    }
}
