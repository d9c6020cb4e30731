//! Puts back what `rm -rf` took out of a table before it dropped it.
//!
//! A little is put back by the commit that undrops the table. A lot is put back first, by a
//! transaction on the still dropped table, so that nobody waits for it.

use std::collections::HashMap;
use std::ops::ControlFlow;

use super::Namespace;
use crate::branches::Edit;
use crate::error::{Error, Result};
use crate::format::{Link, Record, Ts};
use crate::ids::FileId;
use crate::index::{At, Index};

pub(crate) struct Refill {
    table: FileId,
    ts: Ts,
    /// A directory comes before what it holds.
    names: std::vec::IntoIter<(Link, FileId)>,
    /// For each file: how many names it had in the table, and its id once it is back.
    files: HashMap<FileId, (u32, Option<FileId>)>,
}

impl Refill {
    /// Stops reading after `limit` names.
    pub fn read(index: &Index, table: FileId, ts: Ts, limit: usize) -> Result<Self> {
        let (mut names, mut files) = (Vec::new(), HashMap::<FileId, (u32, _)>::new());
        index.tree(At::Commit(ts)).walk(table, |parent, _, child| {
            names.push((Link::new(parent, &child.name), child.id));
            files.entry(child.id).or_default().0 += 1;
            Ok(if names.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(Self { table, ts, names: names.into_iter(), files })
    }

    /// How many names are left.
    pub fn len(&self) -> usize {
        self.names.len()
    }

    pub fn add_some(&mut self, state: &Namespace, edit: &mut Edit, count: usize) -> Result<()> {
        for (mut link, old) in self.names.by_ref().take(count) {
            link.parent =
                self.files.get(&link.parent).and_then(|(_, id)| *id).unwrap_or(self.table);
            let (names, id) = self.files.get_mut(&old).ok_or(Error::Stale)?;
            if id.is_none() {
                *id = Some(state.add_record_again(edit, old, self.ts, link.parent, *names)?);
            }
            edit.restore_name(link, id.ok_or(Error::Stale)?);
        }
        Ok(())
    }
}

impl Namespace {
    /// Adds to `edit` all that the now empty `table` held at `ts`.
    pub(super) fn add_contents(&self, edit: &mut Edit, table: FileId, ts: Ts) -> Result<()> {
        Refill::read(self.index(), table, ts, usize::MAX)?.add_some(self, edit, usize::MAX)
    }

    /// Adds to `edit` the record that `old` had at `ts`, and returns the id that it comes back under.
    fn add_record_again(
        &self,
        edit: &mut Edit,
        old: FileId,
        ts: Ts,
        parent: FileId,
        names: u32,
    ) -> Result<FileId> {
        // A file that lives on elsewhere comes back as a copy.
        let id = if self.tree(edit.branch).record(old)?.is_some() { self.new_id()? } else { old };
        let then = self.index().tree(At::Commit(ts));
        let mut record = then.require(old)?.value;
        record.set_parent(parent);
        let nlink = if record.is_directory() { record.nlink } else { names };
        // An unchanged record keeps its serial, so that backups go on skipping the file.
        if id == old && nlink == record.nlink {
            edit.restore(id, None, record);
        } else {
            let record = if id == old { record } else { record.copied_as(id) };
            edit.create(id, Record { nlink, ..record });
        }
        let xattrs = then.xattrs(old)?;
        if !xattrs.is_empty() {
            edit.set_xattrs(id, xattrs);
        }
        Ok(id)
    }
}
