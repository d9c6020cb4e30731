//! Commits a transaction: durably, at one instant, and without stalling anyone.
//!
//! A small one is rebased and applied in one step. A large one is rebased a batch at a time into a
//! second staged set, which one small commit then lays over the live tree.
//!
//! Either way, caches must not show some of it before the rest. So from the start nothing new is
//! cached, and before the commit all that it changes has been forgotten.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::adopt::release_adopted;
use super::checks::{Rebased, check_merged_file, check_whole};
use super::outdated::{Outdated, outdated_by};
use super::rebase::Rebase;
use crate::branches::{Conflicts, Phase};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::format::{Action, Change, ChangeSet, Link, Object, Step, Subject, Ts};
use crate::ids::{FileId, TxnId};
use crate::ledger::AuditEntry;
use crate::ledger::{NewCommit, Occasion};
use crate::namespace::{Namespace, Plan};
use crate::node::{Branch, Caller, Node, Target};
use crate::parts::Use;
use crate::store::PendingObject;

/// A transaction of up to this many changes is small: a few milliseconds under the lock.
const SMALL: u64 = 512;
const BATCH: u32 = 8;
/// How often a large rebase is begun again because a commit has got in its way.
const ATTEMPTS: u32 = 5;

/// What `atomicfs log` says that a transaction was for.
#[allow(missing_docs)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum Purpose {
    /// Whatever its user wanted.
    Any,
    Rename,
    Restore,
    Clone,
    Import,
    /// It replaces parts with others that hold the same rows. What it removes stays readable by
    /// name for a while, and it loses to any open transaction that has changed the same files.
    Merge,
}

/// How far a large rebase has got: through the records, and then through the names.
enum Cursor {
    Files(FileId),
    Names(Link),
    Done,
}

enum Outcome {
    Committed(Ts),
    /// With no conflicts, it has been revoked or has to be worked out again.
    Lost(Conflicts),
}

struct Committer<'a> {
    engine: &'a Engine,
    caller: &'a Caller,
    branch: Branch,
    action: Action,
}

/// See [`Catalog::commit`](crate::Catalog::commit).
pub(crate) fn commit(
    engine: &Engine,
    caller: &Caller,
    node: Node,
    purpose: Purpose,
) -> Result<u64> {
    let (Target::Live { branch, .. } | Target::CommitFile(branch)) = node.0 else {
        return Err(Error::ReadOnly);
    };
    let action = match purpose {
        Purpose::Any => Action::Transaction,
        Purpose::Rename => Action::Rename,
        Purpose::Restore => Action::Restore,
        Purpose::Clone => Action::Clone,
        Purpose::Import => Action::Import,
        Purpose::Merge => Action::Merge,
    };
    let changes = start_commit(&mut engine.lock(), caller, branch)?;
    engine.env().cache().inspect(|cache| cache.await_answers());
    let commit = Committer { engine, caller, branch, action };
    let secured = engine.seam().secure_bytes(engine);
    let outcome =
        secured.and_then(|()| if changes <= SMALL { commit.small() } else { commit.large() });
    let mut state = engine.lock();
    let is_revoked = state.transactions().get(branch)?.is_revoked;
    let (next, result) = match outcome {
        Ok(Outcome::Committed(ts)) => (None, Ok(ts)),
        Ok(Outcome::Lost(_)) if is_revoked => {
            (None, Err(Error::Conflict("this host was cut off while others went on".to_owned())))
        }
        Ok(Outcome::Lost(conflicts)) => {
            let error = conflicts.to_error();
            (Some(Phase::Lost(conflicts)), Err(error))
        }
        Err(error) if is_revoked || matches!(error, Error::OutcomeUnknown) => (None, Err(error)),
        Err(error) => (Some(Phase::Open), Err(error)),
    };
    state.end_committing(branch, next)?;
    drop(state);
    let ts = result?;
    engine.seam().secure_commits(engine)?;
    release_adopted(engine, branch.id)?;
    Ok(ts.0)
}

/// See [`Catalog::conflicts`](crate::Catalog::conflicts).
pub(crate) fn conflicts(engine: &Engine, node: Node) -> Vec<std::ffi::OsString> {
    let (Target::Live { branch, .. } | Target::CommitFile(branch)) = node.0 else {
        return Vec::new();
    };
    let state = engine.lock();
    let paths = match state.transactions().get(branch).map(|it| (&it.phase, &it.left_out)) {
        Ok((Phase::Lost(conflicts), _)) => conflicts.paths.clone(),
        Ok((_, Some(left_out))) => left_out.paths.clone(),
        Ok(_) => (state.drafts().all().filter(|draft| draft.branch == branch))
            .filter_map(|draft| {
                let path = state.draft_path(branch, draft.file, &draft.names()).ok()??;
                Some(path.strip_prefix(state.transactions().path_of(branch)?.as_slice())?.to_vec())
            })
            .take(Conflicts::KEPT)
            .collect(),
        Err(_) => return Vec::new(),
    };
    paths.iter().map(|path| OsStr::from_bytes(path).to_owned()).collect()
}

/// Stops further changes to the transaction, and returns how many it has.
fn start_commit(state: &mut Namespace, caller: &Caller, branch: Branch) -> Result<u64> {
    if branch.is_live() {
        return Err(Error::Invalid("that is not in a transaction"));
    }
    state.require_writable(branch)?;
    if !state.acts_for(caller, state.transactions().get(branch)?.owner.uid) {
        return Err(Error::NotPermitted("only the user who began a transaction can commit it"));
    }
    state.transactions().require_whole(branch)?;
    state.require_reserve()?;
    let mut open = Vec::new();
    for draft in state.drafts().all().filter(|draft| draft.branch == branch) {
        // One with no name, such as a job's scratch file, will never be part of it.
        if let Some(path) = state.draft_path(branch, draft.file, &draft.names())? {
            let writers = state
                .handles()
                .all()
                .filter(|(_, open)| open.node == draft.node() && open.purpose == Use::Write);
            let mut writers: Vec<_> =
                writers.map(|(_, open)| open.caller.author().to_string()).collect();
            writers.sort();
            writers.dedup();
            let by = if writers.is_empty() {
                format!("a mapping of {}", draft.author())
            } else if draft.is_let_go() {
                format!("{}, or by a child that inherited it", writers.join(" and "))
            } else {
                writers.join(" and ")
            };
            open.push(format!("{:?} by {by}", OsStr::from_bytes(&path)));
        }
    }
    if !open.is_empty() {
        open.sort();
        open.truncate(Conflicts::NAMED);
        return Err(Error::DraftsOpen(open.join(", ")));
    }
    state.begin_committing(branch)?;
    Ok(state.transactions().get(branch)?.changes)
}

fn rebase_some(
    state: &Namespace,
    branch: Branch,
    action: Action,
    rebase: &mut Rebase,
    cursor: &Cursor,
) -> Result<Cursor> {
    Ok(match cursor {
        Cursor::Files(after) => {
            let files = state.index().staged_files(branch.id, *after, BATCH)?;
            for &id in &files {
                if action == Action::Merge {
                    check_merged_file(state, branch, id, rebase)?;
                }
                rebase.file(id)?;
            }
            files
                .last()
                .map_or(Cursor::Names(Link::new(FileId::NONE, b"")), |last| Cursor::Files(*last))
        }
        Cursor::Names(after) => {
            let mut entries = state.index().staged_entries(branch.id, after, BATCH)?;
            entries.iter().try_for_each(|(link, child)| rebase.entry(link, *child))?;
            entries.pop().map_or(Cursor::Done, |(last, _)| Cursor::Names(last))
        }
        Cursor::Done => Cursor::Done,
    })
}

impl Committer<'_> {
    fn small(&self) -> Result<Outcome> {
        let mut conflicts = Conflicts::default();
        let outdated = {
            let state = self.engine.lock();
            outdated_by(&state, Branch::LIVE, &self.rebase_all(&state, &mut conflicts)?)?
        };
        if !conflicts.paths.is_empty() {
            return Ok(Outcome::Lost(conflicts));
        }
        outdated.forget(self.engine.env());
        let outcome = self.engine.change(|state| {
            let mut conflicts = Conflicts::default();
            let mut changes = self.rebase_all(state, &mut conflicts)?;
            changes.extend(check_whole(
                state,
                self.branch,
                Rebased::Changes(&changes),
                &mut conflicts,
            )?);
            self.plan(state, changes, conflicts, Vec::new(), &outdated)
        });
        outdated.forget_bytes(self.engine.env());
        outcome
    }

    fn rebase_all(&self, state: &Namespace, conflicts: &mut Conflicts) -> Result<Vec<Change>> {
        let mut rebase = Rebase::new(state, self.branch, conflicts);
        let mut cursor = Cursor::Files(FileId::NONE);
        while !matches!(cursor, Cursor::Done) {
            cursor = rebase_some(state, self.branch, self.action, &mut rebase, &cursor)?;
        }
        Ok(rebase.into_changes())
    }

    fn large(&self) -> Result<Outcome> {
        let (engine, _alone) = (self.engine, self.engine.large_commit());
        for _ in 0..ATTEMPTS {
            engine.finish_folding()?;
            let set = engine.step(|state| state.begin_rebase())?;
            let result = self.commit_as(set);
            let mut state = engine.lock();
            state.end_rebase();
            engine.env().reclaim.ring();
            if !matches!(result, Ok(Outcome::Committed(_))) {
                state.transactions_mut().add_ended([set]);
            }
            if !matches!(&result, Ok(Outcome::Lost(conflicts)) if conflicts.paths.is_empty()) {
                return result;
            }
        }
        // Other commits keep changing its directories. To the user that is a conflict like any other.
        let mut conflicts = Conflicts::default();
        conflicts.add(b"/".to_vec());
        Ok(Outcome::Lost(conflicts))
    }

    /// Makes one attempt at a large commit, through the staged set `set`.
    fn commit_as(&self, set: TxnId) -> Result<Outcome> {
        let mut outdated = Outdated::default();
        let conflicts = self.rebase_into(set, &mut outdated.rewritten)?;
        if !conflicts.paths.is_empty() {
            return Ok(Outcome::Lost(conflicts));
        }
        let (pending, rows): (Vec<_>, Vec<_>) =
            self.engine.seam().share_rows(self.engine, set)?.into_iter().unzip();
        let outcome = self.engine.change(|state| {
            let mut conflicts = Conflicts::default();
            if state.rebasing().is_none_or(|it| it.is_disturbed)
                || state.index().unfolded().is_some()
                || !pending.iter().all(PendingObject::holds)
            {
                return Ok(Plan::done(Outcome::Lost(conflicts)));
            }
            let mut changes = check_whole(state, self.branch, Rebased::Set(set), &mut conflicts)?;
            changes.push(Change::Staged(set));
            self.plan(state, changes, conflicts, rows.clone(), &outdated)
        })?;
        outdated.forget_bytes(self.engine.env());
        if matches!(outcome, Outcome::Committed(_)) {
            pending.iter().for_each(PendingObject::mark_named);
        }
        Ok(outcome)
    }

    fn rebase_into(&self, set: TxnId, rewritten: &mut Vec<FileId>) -> Result<Conflicts> {
        let (mut cursor, mut conflicts) = (Cursor::Files(FileId::NONE), Conflicts::default());
        while !matches!(cursor, Cursor::Done) {
            let outdated = self.engine.step(|state| {
                let mut rebase = Rebase::new(state, self.branch, &mut conflicts);
                let records_are_done = matches!(cursor, Cursor::Names(_));
                cursor = rebase_some(state, self.branch, self.action, &mut rebase, &cursor)?;
                // Whether a new directory is there already must not change halfway through.
                let mut disturbed = state.rebasing().is_none_or(|it| it.is_disturbed);
                for (id, is_there) in
                    rebase.new_directories()?.into_iter().filter(|_| records_are_done)
                {
                    disturbed |= is_there == state.index().staged_record(set, id)?.is_some();
                }
                let changes = rebase.into_changes();
                if disturbed {
                    state.disturb_rebase();
                    cursor = Cursor::Done;
                }
                if disturbed || !conflicts.paths.is_empty() {
                    return Ok(Outdated::default());
                }
                state.require_reserve()?;
                state.write(|index| index.stage(set, Ts::NEWEST, &changes))?;
                state.record_step(&Step::Rebase(set, changes.as_slice().into()));
                outdated_by(state, Branch::LIVE, &changes)
            })?;
            outdated.forget(self.engine.env());
            rewritten.extend(outdated.rewritten);
        }
        Ok(conflicts)
    }

    /// `rows` are the objects that a large commit has shared. The cache is told of the `outdated` nodes
    /// once more, since an answer from before the start may have reached it only since.
    fn plan<'a>(
        &self,
        state: &Namespace,
        changes: Vec<Change>,
        conflicts: Conflicts,
        rows: Vec<Object>,
        outdated: &'a Outdated,
    ) -> Result<Plan<'a, Outcome>> {
        let txn = state.transactions().get(self.branch)?;
        if !conflicts.paths.is_empty() || txn.is_revoked {
            return Ok(Plan::done(Outcome::Lost(conflicts)));
        }
        if self.action != Action::Merge {
            state.admit_gains([self.branch, Branch::LIVE], txn.growth.clone(), None)?;
        }
        let (restores, author) = (txn.restores.clone(), self.caller.author());
        let commit = (!changes.is_empty()).then(|| {
            let (id, time, author) = (self.branch.id, state.now(), self.caller.author());
            let (action, subject) = (self.action, Subject::File(FileId::ROOT));
            NewCommit {
                set: ChangeSet { id, time, author, action, subject, changes, host: None },
                containers: txn.containers.iter().copied().collect(),
                writes: Some(txn.writes.clone()),
                occasion: Occasion::Transaction(rows),
            }
        });
        Ok(Plan::new().and(commit).then(move |state| {
            outdated.nodes.iter().for_each(|node| state.note_outdated(*node));
            outdated.rewritten.iter().for_each(|file| state.note_rewritten(*file));
            for (path, to) in restores {
                let entry = AuditEntry::of_restore(state.head(), author.clone(), path, to);
                state.audit(&entry);
            }
            Ok(Outcome::Committed(state.head().ts))
        }))
    }
}
