//! A part that a merge has taken away can be read by its name for `retain`, so that a query which
//! listed it still finishes. History keeps it for just that long.
//!
//! The name stands for rows that are in the directory. So it goes as soon as the merged part does, or a
//! tool that copies only what is missing would leave those rows out.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::Namespace;
use crate::error::Result;
use crate::format::{Action, Record, Ts};
use crate::ids::FileId;
use crate::index::{At, Child};
use crate::node::{Branch, Caller, Entry, Node};

const MAX_REMEMBERED: usize = 1024;

/// The parts that a merge's commit has added to a directory. Finding them takes a listing.
#[derive(Default)]
pub(super) struct MergedParts(RefCell<HashMap<(FileId, Ts), Made>>);

type Made = Arc<[Child]>;

/// Whether a merged part still has its rows, for the same readers.
fn is_intact(made: &Record, now: &Record) -> bool {
    let access = |it: &Record| (it.permissions, it.uid, it.gid);
    made.has_data_of(now) && access(made) == access(now)
}

impl Namespace {
    /// What a name that is free still leads to, if it was a merge that freed it.
    pub fn merged_away(
        &self,
        caller: &Caller,
        branch: Branch,
        directory: FileId,
        name: &[u8],
    ) -> Result<Option<Entry>> {
        let taken = if branch.is_live() { self.taken_by_merge(directory, name)? } else { None };
        let Some((id, ts)) = taken else { return Ok(None) };
        if !self.has_rows_of_merge(directory, ts)? {
            return Ok(None);
        }
        let row = self.index().tree(At::Commit(Ts(ts.0 - 1))).record(id)?;
        Ok(row.filter(|row| row.value.content().is_some()).map(|row| {
            let record = Record { nlink: 0, ..row.value.clone() };
            Entry {
                is_merged_away: true,
                was_listed: self
                    .last_listing(caller.process, directory)
                    .is_some_and(|(listed, _)| listed < ts),
                ..Entry::new(Node::live(branch, id, &row), &record).uncached()
            }
        }))
    }

    /// The file that last had a name, if a merge has removed it within `retain`, and that merge's commit.
    fn taken_by_merge(&self, directory: FileId, name: &[u8]) -> Result<Option<(FileId, Ts)>> {
        let Some((id, ts)) = self.index().last_ended(directory, name)? else { return Ok(None) };
        let is_recent_merge = self.index().action_of(ts)?.is_some_and(|(action, time)| {
            action == Action::Merge && self.now() < time.plus(self.env().retain)
        });
        Ok((is_recent_merge && self.live().record(id)?.is_none()).then_some((id, ts)))
    }

    /// Whether each part that a merge has made in a directory is still there, or has been merged in turn.
    fn has_rows_of_merge(&self, directory: FileId, ts: Ts) -> Result<bool> {
        let mut merges = BTreeSet::from([ts]);
        while let Some(ts) = merges.pop_first() {
            for Child { name, id, row } in self.parts_made(directory, ts)?.iter() {
                let now = self.live().child(directory, name)?;
                if now.is_some_and(|(it, now)| it == *id && is_intact(&row.value, &now.value)) {
                    continue;
                }
                match self.taken_by_merge(directory, name)? {
                    Some((it, later)) if it == *id && later > ts => merges.insert(later),
                    _ => return Ok(false),
                };
            }
        }
        Ok(true)
    }

    fn parts_made(&self, directory: FileId, ts: Ts) -> Result<Made> {
        let known = &mut *self.merged_parts.0.borrow_mut();
        if let Some(parts) = known.get(&(directory, ts)) {
            return Ok(Arc::clone(parts));
        }
        let mut parts = Vec::new();
        self.index().tree(At::Commit(ts)).each_child(directory, |it| {
            parts.extend((it.row.created == ts && it.row.value.content().is_some()).then_some(it));
            Ok(())
        })?;
        if known.len() >= MAX_REMEMBERED {
            known.clear();
        }
        Ok(Arc::clone(known.entry((directory, ts)).or_insert(parts.into())))
    }
}
