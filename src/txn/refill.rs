//! Puts a lot back into a table that `rm -rf` has emptied and dropped, without making anyone wait.

use std::sync::Arc;

use super::commit::{Purpose, commit};
use crate::branches::Edit;
use crate::engine::{Engine, Transaction};
use crate::error::{Error, Result};
use crate::format::{Action, Dropped, Subject};
use crate::index::{At, DroppedRow};
use crate::namespace::{Namespace, Refill};
use crate::node::Caller;

/// More names than this are a lot.
const A_LITTLE: usize = 256;
const BATCH: usize = 8;

/// Refills a table that needs a lot put back, so that it can then be undropped like any other.
pub(crate) fn refill_if_large(
    engine: &Arc<Engine>,
    caller: &Caller,
    row: &DroppedRow,
) -> Result<()> {
    let Some(ts) = row.dropped.before_removal.filter(|_| row.dropped.table_name.is_some()) else {
        return Ok(());
    };
    if Refill::read(engine.lock().index(), row.id, ts, A_LITTLE + 1)?.len() <= A_LITTLE {
        return Ok(());
    }
    let transaction = Transaction::begin(engine, caller)?;
    let change = |work: &mut dyn FnMut(&Namespace, &mut Edit) -> Result<()>| {
        engine.step(|state| {
            let mut edit = state.edit(transaction.branch(), Action::Undrop, Subject::File(row.id));
            work(state, &mut edit)?;
            state.commit(caller.author(), edit)
        })
    };
    // Until the transaction ends, this keeps the reclaimer away from the table.
    change(&mut |state, edit| {
        state
            .index()
            .dropped(row.id)?
            .filter(|now| now.ts == row.ts && now.can_come_back())
            .ok_or(Error::NotDropped)?;
        edit.set_dropped(row.id, None);
        Ok(())
    })?;
    let mut refill = engine.read(|index| Refill::read(index, row.id, ts, usize::MAX))?;
    while refill.len() > 0 {
        change(&mut |state, edit| refill.add_some(state, edit, BATCH))?;
    }
    change(&mut |state, edit| {
        let before = state.index().tree(At::Commit(ts)).require(row.id)?.value;
        edit.update(row.id, state.tree(edit.branch).require(row.id)?, |record| {
            record.mtime = before.mtime;
        });
        edit.set_dropped(row.id, Some(Dropped { before_removal: None, ..row.dropped.clone() }));
        Ok(())
    })?;
    commit(engine, caller, transaction.root(), Purpose::Restore).map(drop)
}
