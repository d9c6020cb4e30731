//! A part that a merge has taken away can be read by its name for `retain`, so that a query which
//! listed it still finishes. History keeps it for just that long.

use super::Namespace;
use crate::error::Result;
use crate::format::{Action, Record, Ts};
use crate::ids::FileId;
use crate::index::At;
use crate::node::{Branch, Entry, Node};

impl Namespace {
    /// What a name that is free still leads to, if it was a merge that freed it.
    pub fn merged_away(
        &self,
        branch: Branch,
        directory: FileId,
        name: &[u8],
    ) -> Result<Option<Entry>> {
        let ended = if branch.is_live() { self.index().last_ended(directory, name)? } else { None };
        let Some((id, ts)) = ended else { return Ok(None) };
        let is_readable = self.index().action_of(ts)?.is_some_and(|(action, time)| {
            action == Action::Merge && self.now() < time.plus(self.env().retain)
        });
        if !is_readable || self.live().record(id)?.is_some() {
            return Ok(None);
        }
        let row = self.index().tree(At::Commit(Ts(ts.0 - 1))).record(id)?;
        Ok(row.filter(|row| row.value.content().is_some()).map(|row| {
            let record = Record { nlink: 0, ..row.value.clone() };
            Entry {
                is_merged_away: true,
                ..Entry::new(Node::live(branch, id, &row), &record).uncached()
            }
        }))
    }
}
