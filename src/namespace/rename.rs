//! Renames and exchanges, at every level. None of them moves a byte.

use super::Namespace;
use super::dropping::ToDrop;
use super::plan::{NameClaim, Plan};
use crate::branches::Edit;
use crate::error::{Error, Result};
use crate::format::{Action, Role, Subject};
use crate::heuristics::is_hidden_file;
use crate::node::{Caller, DotDir, Node, Target};
use crate::parts::Slot;
use crate::view::Place;

/// What a rename does when the new name is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    /// Replace a file or an empty directory. An empty table or database is dropped.
    Replace,
    /// Fail.
    NoReplace,
    /// Swap the two, which must both exist.
    Exchange,
}

fn check_level(from: &'static str, place: &Place) -> Result<()> {
    let to = place.role.child_noun();
    if from == to { Ok(()) } else { Err(Error::LevelChange { from, to }) }
}

fn is_same_file(one: &Slot, other: &Slot) -> bool {
    let file = |slot: &Slot| {
        slot.draft.as_ref().map(|draft| draft.file).or(slot.named().map(|named| named.id))
    };
    file(one) == file(other)
}

/// Adds to `edit` what a directory needs when it moves. Files need nothing.
fn add_move(edit: &mut Edit, slot: &Slot, to: &Place) -> Result<()> {
    match &slot.committed {
        Some((id, _)) if to.lineage.contains(id) => {
            Err(Error::Invalid("a directory cannot move into itself"))
        }
        Some((id, row)) if row.value.is_directory() => {
            if slot.link.parent != to.id {
                to.require_depth()?;
            }
            edit.update(*id, row.clone(), |record| record.set_parent(to.id));
            Ok(())
        }
        _ => Ok(()),
    }
}

/// It gives the directory that was replaced, if there was one.
type Renaming<'a> = Plan<'a, Option<Node>>;

fn replaced_directory(target: &Slot) -> Option<Node> {
    target.named().filter(|it| it.is_directory).map(|it| Node::directory(target.branch, it.id))
}

impl Namespace {
    pub fn plan_rename<'a>(
        &self,
        caller: &'a Caller,
        (from, from_name): (Node, &[u8]),
        (to, to_name): (Node, &[u8]),
        mode: RenameMode,
    ) -> Result<Renaming<'a>> {
        let to = self.place(to)?;
        let target = self.slot(&to, to_name)?;
        if mode == RenameMode::NoReplace || target.is_detached() {
            target.require_free()?;
            self.require_unclaimed(&target)?;
        }
        let from = match from.0 {
            Target::DotDir(DotDir::Dropped) if mode != RenameMode::Exchange => {
                return self.plan_out_of_dropped(caller, from_name, to, &target);
            }
            Target::DotDir(DotDir::Unfinished) if mode != RenameMode::Exchange => {
                return self.plan_out_of_unfinished(caller, from_name, to, target);
            }
            _ => self.place(from)?,
        };
        if from.branch != to.branch {
            return Err(Error::NotPermitted("nothing can be moved into or out of a transaction"));
        }
        let source = self.slot(&from, from_name)?;
        if source.is_free() || source.is_detached() {
            return Err(Error::NotFound);
        }
        check_level(from.role.child_noun(), &to)?;
        match mode {
            _ if is_same_file(&source, &target) => Ok(Plan::done(None)),
            RenameMode::Exchange => self.plan_exchange(caller, (&from, source), (&to, target)),
            _ => self.plan_move(caller, (from, source), (to, target), mode),
        }
    }

    fn plan_move<'a>(
        &self,
        caller: &'a Caller,
        (from, source): (Place, Slot),
        (to, target): (Place, Slot),
        mode: RenameMode,
    ) -> Result<Renaming<'a>> {
        let is_counted = from.id == to.id && !is_hidden_file(&source.link.name);
        if target.is_free() && !source.is_directory() && !is_counted {
            self.admit_part(&to, &target.link.name)?;
        }
        if let Some(draft) = source.draft.as_ref().filter(|_| from.table != to.table) {
            self.admit_draft_name(draft, to.id)?;
        }
        let claiming = source.draft.clone().filter(|_| mode == RenameMode::NoReplace);
        let subject = Subject::Names(source.link.clone(), target.link.clone());
        let mut edit = self.edit(target.branch, Action::Rename, subject);
        add_move(&mut edit, &source, &to)?;
        self.add_replacement(&mut edit, caller, source.is_directory(), &target)?;
        // A new draft only takes the name. The file that had it stays until the draft commits.
        let commit = source.named().map(|named| {
            edit.bind(&source.link, Some(named), None);
            edit.bind(&target.link, target.named(), Some(named));
            (caller.author(), edit)
        });
        let plan = Plan::new().and(claiming.map(|draft| NameClaim(draft, target.link.clone())));
        Ok(plan.and(commit).then(move |state| {
            state.rename_drafts(&[(&target, None), (&source, Some(&target.link))]);
            state.note_replaced(&caller.author(), &target);
            // `os.renames` prunes the directory that it has moved a name out of.
            state.note_removal(caller, &from, None);
            state.note_addition(caller, &to);
            Ok(replaced_directory(&target))
        }))
    }

    fn plan_exchange(
        &self,
        caller: &Caller,
        (here, one): (&Place, Slot),
        (there, other): (&Place, Slot),
    ) -> Result<Renaming<'static>> {
        if other.is_free() {
            return Err(Error::NotFound);
        }
        let mut plan = Plan::new();
        if one.committed.is_some() || other.committed.is_some() {
            let subject = Subject::Names(one.link.clone(), other.link.clone());
            let mut edit = self.edit(one.branch, Action::Exchange, subject);
            add_move(&mut edit, &one, there)?;
            add_move(&mut edit, &other, here)?;
            edit.bind(&one.link, one.named(), other.named());
            edit.bind(&other.link, other.named(), one.named());
            plan = Plan::commit(caller, edit);
        }
        Ok(plan.then(move |state| {
            state.rename_drafts(&[(&one, Some(&other.link)), (&other, Some(&one.link))]);
            Ok(None)
        }))
    }

    /// Checks that `target` can be replaced, and adds the end of a directory there to `edit`.
    fn add_replacement(
        &self,
        edit: &mut Edit,
        caller: &Caller,
        by_directory: bool,
        target: &Slot,
    ) -> Result<()> {
        match (by_directory, &target.committed) {
            (false, _) if target.is_directory() => Err(Error::IsADirectory),
            (true, Some((id, row))) if row.value.is_directory() => {
                self.require_empty(target.branch, *id)?;
                if row.value.role() == Some(Role::Plain) {
                    edit.delete(*id, row);
                    return Ok(());
                }
                let to_drop = ToDrop { link: target.link.clone(), id: *id, row: row.clone() };
                self.add_drop(edit, caller, to_drop, None, false).map(drop)
            }
            (true, _) if !target.is_free() => Err(Error::NotADirectory),
            _ => Ok(()),
        }
    }

    fn plan_out_of_dropped<'a>(
        &self,
        caller: &'a Caller,
        name: &[u8],
        to: Place,
        target: &Slot,
    ) -> Result<Renaming<'a>> {
        let row = self.dropped_named(caller, name)?;
        check_level("table", &to)?;
        let mut edit = self.edit(target.branch, Action::Undrop, Subject::Name(target.link.clone()));
        self.add_replacement(&mut edit, caller, true, target)?;
        self.add_undrop(&mut edit, &row, &target.link, target.named())?;
        let replaced = replaced_directory(target);
        Ok(Plan::commit(caller, edit).then(move |state| {
            state.note_addition(caller, &to);
            Ok(replaced)
        }))
    }

    fn plan_out_of_unfinished<'a>(
        &self,
        caller: &'a Caller,
        name: &[u8],
        to: Place,
        target: Slot,
    ) -> Result<Renaming<'a>> {
        if target.is_free() {
            self.admit_part(&to, &target.link.name)?;
        }
        let file = self.unfinished_named(caller, name)?;
        to.home()?;
        if !to.branch.is_live() {
            return Err(Error::NotPermitted(
                "a rollback would lose it; copy it into the transaction",
            ));
        }
        let mut edit = self.edit(target.branch, Action::Write, Subject::Name(target.link.clone()));
        self.add_replacement(&mut edit, caller, false, &target)?;
        self.add_copy(&mut edit, &target.link, target.named(), file.record.clone(), [].into())?;
        Ok(Plan::commit(caller, edit).then(move |state| {
            state.rename_drafts(&[(&target, None)]);
            state.note_replaced(&caller.author(), &target);
            state.remove_unfinished(&file)?;
            state.note_addition(caller, &to);
            Ok(None)
        }))
    }
}
