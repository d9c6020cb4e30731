//! `unlink` and `rmdir`, and what they mean in each kind of directory.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::Namespace;
use super::plan::Plan;
use crate::error::{Error, Result};
use crate::format::{Action, Subject};
use crate::heuristics::database_of_journal;
use crate::node::{Caller, DotDir, Node, NodeExt, Target};

impl Namespace {
    /// Whether undoing the loss of a name would need bytes that only an open live file has. That is so for the
    /// file itself, for a table or a database that holds one, and for any file of the database if a series of
    /// removals begins here. A name that `is_replaced` begins no series.
    pub fn would_lose_live_bytes(
        &self,
        caller: &Caller,
        directory: Node,
        name: &OsStr,
        is_replaced: bool,
    ) -> Result<bool> {
        let changed = self.changed_live_drafts();
        if changed.is_empty() || directory.is_dot_dir() {
            return Ok(false);
        }
        let place = self.place(directory)?;
        let named = if place.branch.is_live() {
            self.live().entry(place.id, name.as_bytes())?
        } else {
            None
        };
        let Some(named) = named else { return Ok(false) };
        if changed.iter().any(|it| it.file == named) {
            return Ok(true);
        }
        let has_begun = |id| self.removals.before_run(caller.process, id, self.now()).is_some();
        let is_own_journal = database_of_journal(name.as_bytes()).is_some()
            && changed.iter().any(|it| it.is_written_by(caller));
        let container = match place.database.filter(|_| place.role.holds_parts()) {
            Some(_) if is_replaced || is_own_journal || place.containers().all(has_begun) => {
                return Ok(false);
            }
            database => database.unwrap_or(named),
        };
        for draft in changed {
            if let Some(link) = self.live().link(draft.file)?
                && self.locate(place.branch, link.parent)?.containers().any(|it| it == container)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn plan_remove_file<'a>(
        &self,
        caller: &'a Caller,
        directory: Node,
        name: &OsStr,
    ) -> Result<Plan<'a, ()>> {
        if directory.0 == Target::DotDir(DotDir::Unfinished) {
            let file = self.unfinished_named(caller, name.as_bytes())?;
            return Ok(Plan::new().then(move |state| state.remove_unfinished(&file)));
        }
        let place = self.place(directory)?;
        let slot = self.slot(&place, name.as_bytes())?;
        if slot.is_free() || slot.is_detached() {
            return Err(Error::NotFound);
        }
        if slot.is_directory() {
            return Err(Error::IsADirectory);
        }
        let (before, mut plan) = (self.head().ts, Plan::new());
        if let Some(named) = slot.named() {
            let mut edit =
                self.edit(place.branch, Action::Remove, Subject::Name(slot.link.clone()));
            edit.bind(&slot.link, Some(named), None);
            plan = Plan::commit(caller, edit);
        }
        Ok(plan.then(move |state| {
            state.rename_drafts(&[(&slot, None)]);
            state.note_replaced(&caller.author(), &slot);
            state.note_removal(caller, &place, Some(before));
            Ok(())
        }))
    }

    /// Gives `None`, and changes nothing, where `rmdir` is DROP.
    pub fn plan_remove_directory<'a>(
        &self,
        caller: &'a Caller,
        directory: Node,
        name: &OsStr,
    ) -> Result<Plan<'a, Option<Node>>> {
        match directory.0 {
            Target::DotDir(DotDir::Snapshots) => {
                let (decision, node) = self.unpinning(caller, name.as_bytes())?;
                return Ok(Plan::of(decision).giving(Some(node)));
            }
            Target::DotDir(DotDir::Transactions) => {
                let branch = self.transaction_named(caller, name.as_bytes())?;
                return Ok(Plan::new()
                    .then(move |state| state.roll_back(branch).map(|()| Some(branch.root()))));
            }
            Target::DotDir(DotDir::Dropped) => {
                let row = self.dropped_named(caller, name.as_bytes())?;
                let node = self.dropped_entry(&row)?.node;
                return Ok(self.plan_purge(caller, &row, false)?.giving(Some(node)));
            }
            _ => {}
        }
        let place = self.place(directory)?;
        if !place.role.holds_parts() {
            return Ok(Plan::done(None));
        }
        let slot = self.slot(&place, name.as_bytes())?;
        let (id, row) = match &slot.committed {
            Some((id, row)) if row.value.is_directory() => (*id, row),
            _ if slot.is_free() => return Err(Error::NotFound),
            _ => return Err(Error::NotADirectory),
        };
        self.require_empty(place.branch, id)?;
        let before = self.head().ts;
        let mut edit = self.edit(place.branch, Action::Remove, Subject::Name(slot.link.clone()));
        edit.bind(&slot.link, slot.named(), None);
        edit.delete(id, row);
        Ok(Plan::commit(caller, edit).then(move |state| {
            state.note_removal(caller, &place, Some(before));
            Ok(Some(Node::directory(place.branch, id)))
        }))
    }
}
