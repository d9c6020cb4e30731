//! The conflicts that no single row shows. They are checked at the instant of the commit.

use std::collections::BTreeSet;

use super::rebase::Rebase;
use crate::branches::{Conflicts, Txn};
use crate::error::{Error, Result};
use crate::format::{Change, Link, Presence, Row};
use crate::heuristics::{is_hidden_file, is_marker};
use crate::ids::{FileId, TxnId};
use crate::index::{At, Staged, Tree};
use crate::metadata::Limits;
use crate::metadata::WriteMode;
use crate::namespace::Namespace;
use crate::node::{Branch, Caller, Permission};
use crate::view::allows_in;

/// What a rebase is about to change in the live tree.
#[derive(Clone, Copy)]
pub(super) enum Rebased<'a> {
    Changes(&'a [Change]),
    Set(TxnId),
}

impl Rebased<'_> {
    fn binds(self, state: &Namespace, wanted: &Link) -> Result<bool> {
        Ok(match self {
            Self::Changes(changes) => {
                changes.iter().any(|it| matches!(it, Change::Entry { link, .. } if link == wanted))
            }
            Self::Set(set) => {
                state.index().staged_entry(set, wanted.parent, &wanted.name)?.is_some()
            }
        })
    }

    /// Whether the file goes on, if its record changes at all.
    fn replaces(self, state: &Namespace, file: FileId) -> Result<Option<bool>> {
        Ok(match self {
            Self::Changes(changes) => changes.iter().find_map(|change| match change {
                Change::Record { id, now, .. } if *id == file => Some(now.is_some()),
                _ => None,
            }),
            Self::Set(set) => {
                state.index().staged_record(set, file)?.map(|Staged(now)| now.is_some())
            }
        })
    }
}

const SEARCH: u8 = 1;

/// What a user can do with a directory, a bit for each thing: search it, change its names, change
/// other users' names in it, and change its attributes. Out of reach, they can do nothing.
fn rights(tree: Tree, user: &Caller, id: FileId) -> Result<Option<u8>> {
    let Some(Row { value: record, .. }) = tree.record(id)? else { return Ok(None) };
    let mut above = record.parent().filter(|_| id != FileId::ROOT);
    while let Some(directory) = above
        && let Some(row) = tree.record(directory)?
    {
        if !allows_in(tree, user, directory, Permission::Search)? {
            return Ok(Some(0));
        }
        above = row.value.parent().filter(|_| directory != FileId::ROOT);
    }
    let (owns, may_change) =
        (record.uid == user.uid, allows_in(tree, user, id, Permission::Change)?);
    let is_sticky = record.permissions & 0o1000 != 0;
    let bits = [
        allows_in(tree, user, id, Permission::Search)?,
        may_change,
        may_change && (owns || !is_sticky),
        owns,
    ];
    Ok(Some(bits.into_iter().rev().fold(0, |all, bit| all << 1 | u8::from(bit))))
}

/// Adds the conflicts that it finds. Returns the changes to the list of dropped tables.
pub(super) fn check_whole(
    state: &Namespace,
    branch: Branch,
    rebased: Rebased,
    conflicts: &mut Conflicts,
) -> Result<Vec<Change>> {
    let txn = state.transactions().get(branch)?;
    let mut rebase = Rebase::new(state, branch, conflicts);
    check_written_tables(state, txn, &mut rebase)?;
    check_moves(state, txn, &mut rebase)?;
    check_permissions(state, txn, &mut rebase)?;
    check_live_drafts(state, rebased, &mut rebase)?;
    check_restored(state, txn, &mut rebase)?;
    check_write_modes(state, txn)?;
    check_drops(state, txn, &mut rebase)
}

/// A merge of parts gives way to open transactions. It must not put other bytes under a name
/// either, since a query that has listed the inputs would read their rows twice.
pub(super) fn check_merged_file(
    state: &Namespace,
    branch: Branch,
    id: FileId,
    rebase: &mut Rebase,
) -> Result<()> {
    let base = state.index().tree(At::Commit(branch.base));
    let Some(old) = base.record(id)?.filter(|row| !row.value.is_directory()) else {
        return Ok(());
    };
    for link in base.links(id, u32::MAX)?.iter().filter(|link| !is_hidden_file(&link.name)) {
        if state
            .tree(branch)
            .child(link.parent, &link.name)?
            .is_some_and(|(_, row)| !row.value.has_data_of(&old.value))
        {
            return Err(Error::Invalid(
                "a merge must give its part a new name, and not that of one of its inputs; nothing was committed",
            ));
        }
    }
    if state.is_changed_by_another(branch, id)? { rebase.conflict_on(id) } else { Ok(()) }
}

/// A write must not vanish into a table that has been dropped or detached.
fn check_written_tables(state: &Namespace, txn: &Txn, rebase: &mut Rebase) -> Result<()> {
    let base = state.index().tree(At::Commit(txn.branch.base));
    for table in state.recent_writes().following(&txn.writes.tables, txn.branch.base) {
        let [then, now] = [base, state.live()]
            .map(|tree| Ok::<_, Error>(tree.record(table)?.and_then(|row| row.value.container())));
        let fits = match (then?, now?) {
            (Some(then), now) => now == Some(then),
            (None, Some(now)) => now.presence == Presence::Attached,
            (None, None) => txn.containers.contains(&table),
        };
        if !fits {
            rebase.conflict_on(table)?;
        }
    }
    Ok(())
}

/// A user who has lost a permission must not go on using it from a transaction. The loss
/// conflicts with any change in that table, and trying again then meets the refusal itself.
fn check_permissions(state: &Namespace, txn: &Txn, rebase: &mut Rebase) -> Result<()> {
    if state.acts_for(&txn.owner, 0) {
        return Ok(());
    }
    let base = state.index().tree(At::Commit(txn.branch.base));
    let written = state.recent_writes().following(&txn.writes.tables, txn.branch.base);
    // The directories in which it has changed, or changed the name of, a table or database.
    let mut holders = BTreeSet::new();
    for tree in [base, state.live(), state.tree(txn.branch)] {
        for &container in &txn.containers {
            holders.extend(tree.record(container)?.and_then(|row| row.value.parent()));
        }
    }
    for id in state.recent_writes().guarded(txn.branch.base) {
        let (Some(then), Some(now)) =
            (rights(base, &txn.owner, id)?, rights(state.live(), &txn.owner, id)?)
        else {
            continue;
        };
        let (lost, place) = (then & !now, state.locate(Branch::LIVE, id)?);
        let mut matters = txn.containers.contains(&id) || holders.contains(&id);
        match place.table {
            Some((table, _)) => matters |= written.contains(&table),
            None if lost & SEARCH == 0 => {}
            None => {
                for &table in written.iter().chain(&txn.containers) {
                    matters |= id == FileId::ROOT
                        || state
                            .live()
                            .record(table)?
                            .is_some_and(|row| row.value.parent() == Some(id));
                }
            }
        }
        if lost != 0 && matters {
            rebase.conflict_on(id)?;
        }
    }
    Ok(())
}

/// Two moves that are each fine can together put a directory inside itself.
fn check_moves(state: &Namespace, txn: &Txn, rebase: &mut Rebase) -> Result<()> {
    if !state.recent_writes().any_moved(txn.branch.base) {
        return Ok(());
    }
    let mine = state.tree(txn.branch);
    for &moved in &txn.writes.moved {
        let (mut seen, mut current) = (Vec::new(), Some(moved));
        while let Some(directory) = current.filter(|id| *id != FileId::ROOT) {
            if seen.contains(&directory) {
                rebase.conflict_on(moved)?;
                break;
            }
            seen.push(directory);
            current = match state
                .live()
                .record(directory)?
                .filter(|_| !txn.writes.moved.contains(&directory))
            {
                Some(row) => row.value.parent(),
                None => mine
                    .record(directory)?
                    .and_then(|row| row.value.parent())
                    .map(|parent| rebase.target(parent))
                    .transpose()?,
            };
        }
    }
    Ok(())
}

/// A `close` cannot report a conflict, so a draft in the live tree counts as having come first.
/// So does another host's, if its file is live.
fn check_live_drafts(state: &Namespace, rebased: Rebased, rebase: &mut Rebase) -> Result<()> {
    for file in state.index().claimed_files()? {
        if rebased.replaces(state, file)?.is_some()
            && state.drafts().of(Branch::LIVE, file).is_none()
        {
            rebase.conflict_on(file)?;
        }
    }
    for draft in state.drafts().all().filter(|draft| draft.branch.is_live()) {
        if rebased.replaces(state, draft.file)?.is_some()
            && !state.live().link(draft.file)?.is_some_and(|link| is_marker(&link.name))
        {
            rebase.conflict_on(draft.file)?;
            rebase.blame(draft.author());
        }
        for link in draft.names() {
            let taken = rebased.binds(state, &link)? && !is_marker(&link.name);
            if taken || rebased.replaces(state, link.parent)? == Some(false) {
                rebase.conflict_at(&link)?;
                rebase.blame(draft.author());
            }
        }
    }
    Ok(())
}

/// A restore works from commits, and so misses what a running database has written but not committed.
/// Nor may it drop a table in which a database goes on writing.
fn check_restored(state: &Namespace, txn: &Txn, rebase: &mut Rebase) -> Result<()> {
    if txn.restored.is_empty() {
        return Ok(());
    }
    let shown = state.drafts().all().filter(|it| it.branch.is_live() && it.is_shown());
    let claimed = state.index().claimed_files()?.into_iter().map(|file| (file, None));
    for (file, draft) in shown.map(|it| (it.file, Some(it))).chain(claimed) {
        // A live file was captured when the transaction began.
        let is_uncommitted = draft.is_some_and(|it| !it.is_live && it.has_new_bytes());
        let mut links = state.live().links(file, u32::MAX)?;
        links.extend(draft.into_iter().flat_map(|it| it.names()));
        for link in links {
            let Ok(place) = state.locate(Branch::LIVE, link.parent) else { continue };
            let mut around =
                place.lineage.iter().chain(&place.database).chain([&file, &FileId::ROOT]);
            let is_dropped =
                place.containers().any(|id| matches!(txn.dropped.get(&id), Some(Some(_))));
            if place.is_attached
                && around.any(|id| txn.restored.contains(id))
                && (is_uncommitted || is_dropped)
            {
                rebase.conflict_at(&link)?;
                draft.inspect(|it| rebase.blame(it.author()));
            }
        }
    }
    Ok(())
}

/// The setting `writes` cannot change under an open file by way of a transaction either.
fn check_write_modes(state: &Namespace, txn: &Txn) -> Result<()> {
    let base = state.index().tree(At::Commit(txn.branch.base));
    for &id in &txn.containers {
        let new = WriteMode::of(&state.tree(txn.branch).xattrs(id)?);
        if base.record(id)?.is_some() && new != WriteMode::of(&base.xattrs(id)?) {
            state.admit_write_mode(Branch::LIVE, id, new)?;
        }
    }
    Ok(())
}

/// A drop must not take with it what it has not seen.
fn check_drops(state: &Namespace, txn: &Txn, rebase: &mut Rebase) -> Result<Vec<Change>> {
    let (base, mut changes) = (txn.branch.base, Vec::new());
    for (&id, dropped) in &txn.dropped {
        let then =
            state.index().tree(At::Commit(base)).record(id)?.and_then(|row| row.value.container());
        let fits = match (then.map(|container| container.presence), dropped) {
            (Some(Presence::Dropped), _) => {
                changes.push(Change::Dropped { id, now: None });
                state.index().dropped(id)?.is_some_and(|row| row.ts <= base && row.can_come_back())
            }
            (Some(_), Some(it)) if it.table_name.is_none() => {
                state.live().record(id)?.is_some_and(|row| row.created <= base)
            }
            (Some(_), Some(_)) => !state.recent_writes().was_written(id, base),
            _ => true,
        };
        // It, or its database, may have become protected since.
        let mut is_now_protected = false;
        for container in dropped.iter().flat_map(|it| [id, it.database]) {
            let is_protected = |at| {
                state.index().tree(at).xattrs(container).map(|it| Limits::of(&it).is_protected)
            };
            is_now_protected |= is_protected(At::Live)? && !is_protected(At::Commit(base))?;
        }
        if !fits || is_now_protected {
            rebase.conflict_on(id)?;
        }
        changes.extend(dropped.clone().map(|it| Change::Dropped { id, now: Some(it) }));
    }
    Ok(changes)
}
