//! Puts back what `rm -rf` took out of a table before it dropped it.
//!
//! A little is put back by the commit that undrops the table. A lot is put back first, by a
//! transaction on the still dropped table, so that nobody waits for it.

use std::collections::HashMap;
use std::ops::ControlFlow;

use super::{Caller, Catalog, Edit, State};
use crate::error::{Error, Result};
use crate::index::{At, DroppedRow, Index};
use crate::model::{Action, Dropped, Id, Link, Record, Subject, Ts};
use crate::txn::Purpose;

/// More names than this are a lot.
const A_LITTLE: usize = 256;
const BATCH: usize = 8;

struct Refill {
    table: Id,
    ts: Ts,
    /// A directory comes before what it holds.
    names: std::vec::IntoIter<(Link, Id)>,
    /// For each file: how many names it had in the table, and its id once it is back.
    files: HashMap<Id, (u32, Option<Id>)>,
}

impl Refill {
    /// Stops reading after `limit` names.
    fn read(index: &Index, table: Id, ts: Ts, limit: usize) -> Result<Self> {
        let (mut names, mut files) = (Vec::new(), HashMap::<Id, (u32, _)>::new());
        index.tree(At::Commit(ts)).walk(table, |parent, _, child| {
            names.push((Link::new(parent, &child.name), child.id));
            files.entry(child.id).or_default().0 += 1;
            Ok(if names.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(Self { table, ts, names: names.into_iter(), files })
    }

    fn add_some(&mut self, state: &mut State, edit: &mut Edit, count: usize) -> Result<()> {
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

impl Catalog {
    /// Refills a table that needs a lot put back, so that it can then be undropped like any other.
    pub(crate) fn refill_if_large(&self, caller: &Caller, row: &DroppedRow) -> Result<()> {
        let Some(ts) = row.dropped.before_removal.filter(|_| row.dropped.table_name.is_some())
        else {
            return Ok(());
        };
        if Refill::read(&self.lock().index, row.id, ts, A_LITTLE + 1)?.names.len() <= A_LITTLE {
            return Ok(());
        }
        let transaction = self.begin(caller)?;
        let change = |work: &mut dyn FnMut(&mut State, &mut Edit) -> Result<()>| {
            self.shared.step(|state| {
                let mut edit =
                    state.edit(transaction.branch(), Action::Undrop, Subject::File(row.id));
                work(state, &mut edit)?;
                state.commit(caller.author(), edit)
            })
        };
        // Until the transaction ends, this keeps the reclaimer away from the table.
        change(&mut |state, edit| {
            state
                .index
                .dropped(row.id)?
                .filter(|now| now.ts == row.ts && now.can_come_back())
                .ok_or(Error::NotDropped)?;
            edit.set_dropped(row.id, None);
            Ok(())
        })?;
        let mut refill = self.shared.read(|index| Refill::read(index, row.id, ts, usize::MAX))?;
        while refill.names.len() > 0 {
            change(&mut |state, edit| refill.add_some(state, edit, BATCH))?;
        }
        change(&mut |state, edit| {
            let before = state.index.tree(At::Commit(ts)).require(row.id)?.value;
            edit.update(row.id, state.tree(edit.branch).require(row.id)?, |record| {
                record.mtime = before.mtime;
            });
            edit.set_dropped(row.id, Some(Dropped { before_removal: None, ..row.dropped.clone() }));
            Ok(())
        })?;
        self.commit(caller, transaction.root(), Purpose::Restore).map(drop)
    }
}

impl State {
    /// Adds to `edit` all that the now empty `table` held at `ts`.
    pub(super) fn add_contents(&mut self, edit: &mut Edit, table: Id, ts: Ts) -> Result<()> {
        Refill::read(&self.index, table, ts, usize::MAX)?.add_some(self, edit, usize::MAX)
    }

    /// Adds to `edit` the record that `old` had at `ts`, and returns the id that it comes back under.
    fn add_record_again(
        &mut self,
        edit: &mut Edit,
        old: Id,
        ts: Ts,
        parent: Id,
        names: u32,
    ) -> Result<Id> {
        // A file that lives on elsewhere comes back as a copy.
        let id = if self.tree(edit.branch).record(old)?.is_some() { self.new_id()? } else { old };
        let then = self.index.tree(At::Commit(ts));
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
