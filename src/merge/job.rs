//! `optimize`: goes through tables, and makes one commit of the merges in each.

use std::io::Write;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use super::Merges;
use super::choice::{Eagerness, is_small};
use super::directory::{Merger, Verdicts};
use super::names::{managed_by, manager_of};
use super::rewriter::Rewriter;
use crate::engine::{Engine, Transaction};
use crate::error::{Error, Result};
use crate::format::Role;
use crate::heuristics::objection;
use crate::ids::FileId;
use crate::index::At;
use crate::metadata::Settings;
use crate::namespace::Namespace;
use crate::node::{Branch, Caller, Node, Permission, Target};
use crate::report::Line;
use crate::runtime;
use crate::txn::{Purpose, commit};
use crate::view::path_of;

/// Each has a rewriter, with memory of its own.
const MAX_TABLES_AT_ONCE: usize = 4;
const WAIT_FOR_TURN: Duration = Duration::from_millis(20);

/// How far a job has got, and the means to stop it.
#[derive(Default)]
pub struct Progress {
    bytes: AtomicU64,
    total_bytes: AtomicU64,
    is_cancelled: AtomicBool,
}

impl Progress {
    /// The bytes of small parts that it has dealt with, and of all.
    pub fn get(&self) -> (u64, u64) {
        (self.bytes.load(Ordering::Relaxed), self.total_bytes.load(Ordering::Relaxed))
    }

    /// Has the job stop, and leave its tables as they were.
    pub fn cancel(&self) {
        self.is_cancelled.store(true, Ordering::Relaxed);
    }

    pub(super) fn advance(&self, bytes: u64) {
        self.bytes.fetch_add(bytes, Ordering::Relaxed);
    }

    pub(super) fn go_on(&self, engine: &Engine) -> Result<()> {
        if self.is_cancelled.load(Ordering::Relaxed) || engine.env().merge.is_stopped() {
            return Err(Error::Cancelled);
        }
        Ok(())
    }
}

/// One run of `optimize`.
#[allow(missing_docs)]
pub struct Optimize<'a> {
    pub caller: &'a Caller,
    pub rewriter: &'a mut dyn Rewriter,
    pub dry_run: bool,
    pub progress: &'a Progress,
    /// It gets a line for each merge, and for each thing that is skipped.
    pub out: &'a mut dyn Write,
}

/// The sole right to merge in a table.
pub(super) struct Turn<'a>(&'a Merges, FileId);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.busy.lock().remove(&self.1);
    }
}

impl Optimize<'_> {
    pub(super) fn skip(&mut self, path: &[u8], reason: &str) -> Result<()> {
        let line = Line::default().with("result", "skipped").name("path", path);
        line.with("ts", ())
            .with("parts", ())
            .with("from_bytes", ())
            .with("bytes", ())
            .with("reason", reason)
            .with("merged_from", ())
            .write(self.out)
    }
}

impl Merges {
    /// Merges the small parts in and under a directory of the live tree. A table that loses to
    /// another commit does not stop the rest, and its conflict is returned at the end.
    pub fn optimize(&self, directory: Node, job: &mut Optimize) -> Result<()> {
        let Target::Live { branch: Branch::LIVE, id, .. } = directory.0 else {
            return Err(Error::Invalid(
                "a merge is a transaction of its own, so it works only in the live catalog, and not under `run` or `at`",
            ));
        };
        let mut tops = Vec::new();
        self.find_tables(id, job, &mut tops)?;
        let mut conflict = None;
        for top in tops {
            let outcome = self
                .wait_for_turn(top, job.progress)
                .and_then(|_turn| self.merge_under(top, job, None, &mut Verdicts::default()));
            match outcome {
                Err(error @ Error::Conflict(_)) => conflict = conflict.or(Some(error)),
                Err(Error::Gone | Error::Stale) if top != id => {}
                other => drop(other?),
            }
        }
        conflict.map_or(Ok(()), Err)
    }

    /// Adds the tables in `id`, or else `id` itself, to `tops`, and their small parts to the work.
    fn find_tables(&self, id: FileId, job: &mut Optimize, tops: &mut Vec<FileId>) -> Result<()> {
        let is_trusted = self.engine.lock().acts_for(job.caller, 0);
        let outer = self
            .engine
            .lock()
            .place(Node::directory(Branch::LIVE, id))?
            .table
            .map(|(table, _)| table);
        self.engine.read(|index| {
            let (tree, mut pending) = (index.tree(At::Live), vec![id]);
            while let Some(id) = pending.pop() {
                job.progress.go_on(&self.engine)?;
                let record = tree.require(id)?.value;
                if !is_trusted
                    && !job.caller.may_use(&record, Permission::List, || tree.xattrs(id))?
                {
                    job.skip(&path_of(tree, id)?.unwrap_or_default(), "permission denied")?;
                } else if record.role().is_some_and(Role::holds_parts) {
                    let target = Settings::of(&tree.xattrs(outer.unwrap_or(id))?)?.target_bytes;
                    let mut bytes = 0;
                    tree.walk(id, |_, _, child| {
                        let size = child.row.value.size();
                        if is_small(size, target) && objection(&child.name).is_none() {
                            bytes += size;
                        }
                        Ok(std::ops::ControlFlow::Continue(()))
                    })?;
                    // It would tell of directories that may be closed to the caller.
                    let may_know = is_trusted || record.uid == job.caller.uid;
                    job.progress
                        .total_bytes
                        .fetch_add(if may_know { bytes } else { 0 }, Ordering::Relaxed);
                    tops.push(id);
                } else {
                    let first = pending.len();
                    tree.each_child(id, |child| {
                        pending.extend((!child.row.value.is_detached()).then_some(child.id));
                        Ok(())
                    })?;
                    pending[first..].reverse();
                }
            }
            Ok(())
        })
    }

    fn wait_for_turn(&self, directory: FileId, progress: &Progress) -> Result<Turn<'_>> {
        loop {
            progress.go_on(&self.engine)?;
            if let Some(turn) = self.try_turn(directory)? {
                return Ok(turn);
            }
            runtime::sleep(WAIT_FOR_TURN);
        }
    }

    pub(super) fn try_turn(&self, directory: FileId) -> Result<Option<Turn<'_>>> {
        self.engine.step(|state| {
            let place = state.place(Node::directory(Branch::LIVE, directory))?;
            let (table, busy) = (place.table.ok_or(Error::Gone)?.0, &mut self.busy.lock());
            Ok((busy.len() < MAX_TABLES_AT_ONCE && busy.insert(table)).then(|| Turn(self, table)))
        })
    }

    /// Makes one commit of the merges under `top`. In the `background` it does only those in `top`
    /// itself, and returns its subdirectories.
    pub(super) fn merge_under(
        &self,
        top: FileId,
        job: &mut Optimize,
        background: Option<Eagerness>,
        verdicts: &mut Verdicts,
    ) -> Result<Vec<FileId>> {
        let transaction = Transaction::begin(&self.engine, job.caller)?;
        let branch = transaction.branch();
        let (path, settings, objection) = self.engine.step(|state| {
            state.transactions_mut().mark_as_merge(branch)?;
            let table = state.place(Node::directory(branch, top))?.table.ok_or(Error::Gone)?.0;
            let settings = Settings::of(&state.tree(branch).xattrs(table)?)?;
            let path = path_of(state.tree(branch), top)?.unwrap_or_default();
            Ok::<_, Error>((path, settings, objection_to(state, branch, top)?))
        })?;
        if let Some(reason) = objection {
            return job.skip(&path, &reason).map(|()| Vec::new());
        }
        let mut merger = Merger::new(&self.engine, job, branch, settings, background, verdicts);
        let mut pending = merger.directory(&path, top)?;
        while background.is_none()
            && let Some((path, id)) = pending.pop()
        {
            pending.extend(merger.directory(&path, id)?);
        }
        let made = merger.into_made();
        if !made.is_empty() {
            for merge in made.chunk_by(|one, next| one.directory == next.directory) {
                // A directory can have been handed to Delta Lake, or made a staging one, meanwhile.
                match self
                    .engine
                    .step(|state| objection_to(state, Branch::LIVE, merge[0].directory))
                {
                    Ok(Some(reason)) => return Err(Error::Conflict(reason)),
                    Ok(None) | Err(Error::Stale) => {}
                    Err(error) => return Err(error),
                }
            }
            job.progress.go_on(&self.engine)?;
            let ts = commit(&self.engine, job.caller, transaction.root(), Purpose::Merge)?;
            made.iter().try_for_each(|merge| merge.line(Some(ts)).write(job.out))?;
        }
        Ok(pending.into_iter().map(|(_, id)| id).collect())
    }
}

/// Why nothing in or under a directory may be merged, because of it or of one above it.
fn objection_to(state: &Namespace, branch: Branch, directory: FileId) -> Result<Option<String>> {
    let place = state.locate(branch, directory)?;
    for &id in place.lineage.iter().chain(&place.database) {
        if let Some(manager) = manager_of(state.tree(branch), id)? {
            return Ok(Some(managed_by(manager)));
        }
    }
    Ok(place.is_staging(state.index())?.then(|| "it is in a staging directory".to_owned()))
}
