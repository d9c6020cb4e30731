//! What commits tell merges: which directories to look at, and how many parts each may have.
//!
//! These are only hints. One too many costs a look, and changes no result.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::Ledger;
use crate::format::{Action, Change, ChangeSet, Writes};
use crate::heuristics::{SETTLE, is_parquet};
use crate::ids::FileId;
use crate::metadata::Settings;
use crate::node::Branch;

/// Past this many directories, all tables are gone through instead.
const MAX_NOTED: usize = 4096;

const MAX_COUNTED: usize = 4096;

#[derive(Default)]
pub(super) struct MergeHints {
    /// Whether anyone runs background merges.
    is_watched: bool,
    /// Every table that has `merge=auto`, and perhaps some that no longer do.
    tables: HashSet<FileId>,
    /// Where to look, and whether in the subdirectories too.
    noted: BTreeMap<FileId, bool>,
    /// For directories under `max_parts`: no fewer parts than each has.
    counts: HashMap<(Branch, FileId), u32>,
}

impl Ledger {
    /// Follows a commit, which has replaced the records of `containers`.
    pub(super) fn note_for_merges(&self, set: &ChangeSet, containers: &[FileId], writes: &Writes) {
        use Action::{Create, Link, Remove, SetAttributes, Write};
        if !matches!(set.action, Create | Write | Link | Remove | SetAttributes) {
            self.forget_part_counts();
        }
        for &id in containers {
            self.watch_table(id);
        }
        if self.merge_hints.borrow().tables.is_empty() {
            return;
        }
        for change in &set.changes {
            match change {
                Change::Entry { link, now: Some(_), .. } if is_parquet(&link.name) => {
                    self.watch_directory(link.parent, false);
                }
                Change::Record { id, was: Some(_), now: Some(record) }
                    if record.is_directory() && record.container().is_none() =>
                {
                    self.watch_directory(*id, true);
                }
                Change::Staged(_) => writes.tables().for_each(|id| self.watch_directory(id, true)),
                _ => {}
            }
        }
    }

    pub fn begin_watching(&self) {
        self.merge_hints.borrow_mut().is_watched = true;
    }

    /// Has the background look at a table, if it has `merge=auto`.
    pub fn watch_table(&self, id: FileId) {
        if !self.merge_hints.borrow().is_watched {
            return;
        }
        if self.live().xattrs(id).and_then(|it| Settings::of(&it)).is_ok_and(|it| it.is_auto) {
            self.merge_hints.borrow_mut().tables.insert(id);
            self.watch_directory(id, true);
        } else {
            self.merge_hints.borrow_mut().tables.remove(&id);
        }
    }

    /// Has the background look at a directory when what is new in it has settled.
    pub fn watch_directory(&self, id: FileId, with_subdirectories: bool) {
        let hints = &mut *self.merge_hints.borrow_mut();
        if hints.tables.is_empty() {
            return;
        }
        if hints.noted.len() >= MAX_NOTED + hints.tables.len() {
            hints.noted = hints.tables.iter().map(|table| (*table, true)).collect();
        }
        *hints.noted.entry(id).or_default() |= with_subdirectories;
        self.env.merge.set(self.now().plus(SETTLE));
    }

    /// The directories to look at, each with whether its subdirectories too.
    pub fn take_watched(&self) -> BTreeMap<FileId, bool> {
        std::mem::take(&mut self.merge_hints.borrow_mut().noted)
    }

    /// No fewer parts than a directory has, if that is known.
    pub fn part_count(&self, branch: Branch, directory: FileId) -> Option<u32> {
        self.merge_hints.borrow().counts.get(&(branch, directory)).copied()
    }

    pub fn note_part_count(&self, branch: Branch, directory: FileId, count: u32) {
        let counts = &mut self.merge_hints.borrow_mut().counts;
        if counts.len() >= MAX_COUNTED {
            counts.clear();
        }
        counts.insert((branch, directory), count);
    }

    /// For when parts may have come that were not counted.
    pub fn forget_part_counts(&self) {
        self.merge_hints.borrow_mut().counts.clear();
    }
}
