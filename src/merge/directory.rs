//! Makes the merges of one directory, in a transaction.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::choice::{Eagerness, FAN_IN, choose};
use super::job::Optimize;
use super::names::{managed_by, manager_of, merged_name};
use super::rewriter::{Files, Task, Verdict};
use super::survey::{Found, Part, Survey};
use crate::branches::{Edit, Named};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::format::{Action, Link, Subject, record_lineage};
use crate::heuristics::{SETTLE, checksum_name};
use crate::ids::{FileId, VersionId};
use crate::metadata::{Settings, SortKey};
use crate::namespace::Namespace;
use crate::node::{Branch, Node, Permission};
use crate::parts::Handle;
use crate::report::Line;
use crate::view::allows_in;

/// A directory is dealt with this many small parts at a time, which bounds the memory.
const MAX_INPUTS: usize = 10_000;
/// It commits after this many merges, and comes back for the rest.
const MERGES_PER_ROUND: usize = 4;
const REMOVALS_PER_STEP: usize = 8;
const INSPECTED_AT_ONCE: usize = 128;
const MAX_VERDICTS: usize = 100_000;
const OTHER_SCHEMA: &str = "no other small part here has the same schema and metadata";
const OTHER_KEY: &str = "no other small part here has the same owner, mode, attributes and ending";

/// What rewriters have said of each version, given a table's order.
#[derive(Default)]
pub(super) struct Verdicts(HashMap<(VersionId, Vec<SortKey>), Verdict>);

pub(super) struct Made {
    pub directory: FileId,
    path: Vec<u8>,
    /// With `/` between them.
    inputs: Vec<u8>,
    from_bytes: u64,
    bytes: Option<u64>,
}

impl Made {
    /// `ts` is `None` for a merge that is only planned.
    pub fn line(&self, ts: Option<u64>) -> Line {
        let inputs = Vec::from_iter(self.inputs.split(|&byte| byte == b'/'));
        Line::default()
            .with("result", if ts.is_some() { "merged" } else { "planned" })
            .name("path", self.path.as_slice())
            .with("ts", ts)
            .with("parts", inputs.len())
            .with("from_bytes", self.from_bytes)
            .with("bytes", self.bytes)
            .with("reason", ())
            .names("merged_from", Some(&inputs))
    }
}

pub(super) struct Merger<'a, 'b> {
    engine: &'a Arc<Engine>,
    job: &'a mut Optimize<'b>,
    branch: Branch,
    settings: Settings,
    /// The table's, without the partition keys of the directory that it is in.
    order: Vec<SortKey>,
    background: Option<Eagerness>,
    verdicts: &'a mut Verdicts,
    made: Vec<Made>,
}

/// A directory, and its path from the root.
#[derive(Clone, Copy)]
struct At<'a>(&'a [u8], FileId);

impl At<'_> {
    fn path_of(self, name: &[u8]) -> Vec<u8> {
        [self.0, b"/", name].concat()
    }
}

impl<'a, 'b> Merger<'a, 'b> {
    pub fn new(
        engine: &'a Arc<Engine>,
        job: &'a mut Optimize<'b>,
        branch: Branch,
        settings: Settings,
        background: Option<Eagerness>,
        verdicts: &'a mut Verdicts,
    ) -> Self {
        Self {
            engine,
            job,
            branch,
            settings,
            order: Vec::new(),
            background,
            verdicts,
            made: Vec::new(),
        }
    }

    pub fn into_made(self) -> Vec<Made> {
        self.made
    }

    fn step<T>(&self, work: impl FnOnce(&mut Namespace) -> Result<T>) -> Result<T> {
        self.job.progress.go_on(self.engine)?;
        self.engine.step(work)
    }

    /// Returns its subdirectories, last first.
    pub fn directory(&mut self, path: &[u8], id: FileId) -> Result<Vec<(Vec<u8>, FileId)>> {
        let (at, caller) = (At(path, id), self.job.caller);
        let (manager, may_change) = self.step(|state| {
            let tree = state.tree(self.branch);
            let may_change =
                state.acts_for(caller, 0) || allows_in(tree, caller, id, Permission::Change)?;
            Ok((manager_of(tree, id)?, may_change))
        })?;
        if let Some(manager) = manager {
            return self.job.skip(path, &managed_by(manager)).map(|()| Vec::new());
        }
        let is_partition_key = |key: &SortKey| {
            let prefix = format!("{}=", key.path.join("."));
            path.split(|&byte| byte == b'/').skip(2).any(|name| name.starts_with(prefix.as_bytes()))
        };
        self.order =
            self.settings.order.iter().filter(|key| !is_partition_key(key)).cloned().collect();
        let mut survey = Survey::new(caller, self.branch, id, self.settings.target_bytes);
        let (mut parts, mut subdirectories, mut linked) = (Vec::new(), Vec::new(), HashSet::new());
        while !survey.is_done() {
            for found in self.step(|state| survey.step(state, &mut linked))? {
                match found {
                    Found::Part(part) if may_change => parts.push(part),
                    Found::Part(part) => {
                        self.leave(at, &part, "permission denied for its directory")?;
                    }
                    Found::Directory(name, id) => subdirectories.push((at.path_of(&name), id)),
                    Found::Skipped(name, reason) => self.job.skip(&at.path_of(&name), reason)?,
                }
            }
            while parts.len() >= MAX_INPUTS || (survey.is_done() && !parts.is_empty()) {
                let rest = parts.split_off(parts.len().min(MAX_INPUTS));
                self.some(at, &std::mem::replace(&mut parts, rest), &linked)?;
            }
        }
        subdirectories.reverse();
        Ok(subdirectories)
    }

    fn leave(&mut self, at: At, part: &Part, reason: &str) -> Result<()> {
        self.job.progress.advance(part.bytes);
        self.job.skip(&at.path_of(&part.name), reason)
    }

    fn has_done_enough(&self) -> bool {
        self.background.is_some() && self.made.len() >= MERGES_PER_ROUND
    }

    fn some(&mut self, at: At, parts: &[Part], linked: &HashSet<Vec<u8>>) -> Result<()> {
        let eagerness = self.background.unwrap_or(Eagerness::All);
        let bytes: u64 = parts.iter().map(|part| part.bytes).sum();
        let is_pointless = eagerness == Eagerness::Thrifty
            && parts.len() < FAN_IN
            && bytes < self.settings.target_bytes / 2;
        if is_pointless || self.has_done_enough() {
            return Ok(());
        }
        let (mut ripe, mut is_early) = (Vec::new(), false);
        let settled = self.engine.env().clock.now().minus(SETTLE);
        for part in parts {
            if self.background.is_some() && part.ctime > settled {
                is_early = true;
            } else if linked.contains(&part.name) {
                self.leave(at, part, "a symbolic link leads to it")?;
            } else {
                ripe.push(part);
            }
        }
        let mut families = BTreeMap::<_, Vec<&Part>>::new();
        for some in ripe.chunks(INSPECTED_AT_ONCE) {
            for (part, verdict) in some.iter().zip(self.inspect(at, some)?) {
                match verdict {
                    Ok(schema) => families.entry((&part.key, schema)).or_default().push(part),
                    Err(reason) => self.leave(at, part, &reason)?,
                }
            }
        }
        if is_early {
            self.engine.step(|state| state.watch_directory(at.1, false));
        }
        let has_strangers = families.len() > 1;
        let mut families = Vec::from_iter(families.into_values());
        families.sort_by_key(|family| &family[0].name);
        for family in families {
            let sizes = Vec::from_iter(family.iter().map(|part| part.bytes));
            let mut left: u64 = sizes.iter().sum();
            if let ([part], true) = (family.as_slice(), has_strangers) {
                let has_same_key =
                    ripe.iter().any(|other| other.id != part.id && other.key == part.key);
                self.job.skip(
                    &at.path_of(&part.name),
                    if has_same_key { OTHER_SCHEMA } else { OTHER_KEY },
                )?;
            }
            for merge in choose(&sizes, self.settings.target_bytes, eagerness) {
                if !self.has_done_enough() {
                    left -= merge.iter().map(|&at| sizes[at]).sum::<u64>();
                    self.merge(at, merge.into_iter().map(|at| family[at]).collect())?;
                }
            }
            self.job.progress.advance(left);
        }
        Ok(())
    }

    fn key(&self, part: &Part) -> (VersionId, Vec<SortKey>) {
        (part.version, self.order.clone())
    }

    /// The background remembers, or it would read a bad part, and complain, again at every insert.
    fn remember(&mut self, at: At, part: &Part, verdict: &Verdict) {
        if self.background.is_some() {
            if self.verdicts.0.len() >= MAX_VERDICTS {
                self.verdicts.0.clear();
            }
            self.verdicts.0.insert(self.key(part), verdict.clone());
            if let Err(reason) = verdict {
                let (author, path) = (self.job.caller.author(), Some(at.path_of(&part.name)));
                self.engine.step(|state| {
                    state.refuse(author, "merge", path, libc::EINVAL, reason.clone());
                });
            }
        }
    }

    fn inspect(&mut self, at: At, parts: &[&Part]) -> Result<Vec<Verdict>> {
        let known =
            Vec::from_iter(parts.iter().map(|part| self.verdicts.0.get(&self.key(part)).cloned()));
        let new = Vec::from_iter(
            parts.iter().zip(&known).filter(|(_, it)| it.is_none()).map(|(part, _)| *part),
        );
        let mut verdicts =
            if new.is_empty() { Vec::new() } else { self.run(Task::Inspect, &new, None)? };
        if verdicts.len() != new.len() {
            verdicts = new
                .iter()
                .map(|part| self.judge(Task::Inspect, &[part], None))
                .collect::<Result<_>>()?;
        }
        new.iter().zip(&verdicts).for_each(|(part, verdict)| self.remember(at, part, verdict));
        let mut verdicts = verdicts.into_iter();
        Ok(known.into_iter().filter_map(|it| it.or_else(|| verdicts.next())).collect())
    }

    fn judge(
        &mut self,
        task: Task,
        parts: &[&Part],
        output: Option<(&Handle, &mut u64)>,
    ) -> Result<Verdict> {
        self.run(task, parts, output)?.pop().ok_or(Error::Invalid("a rewriter gave no verdict"))
    }

    fn run(
        &mut self,
        task: Task,
        parts: &[&Part],
        output: Option<(&Handle, &mut u64)>,
    ) -> Result<Vec<Verdict>> {
        let Optimize { caller, progress, .. } = *self.job;
        let mut files = Files {
            engine: self.engine,
            caller,
            progress,
            inputs: parts.iter().map(|part| (part.node, part.bytes)).collect(),
            unverified: (0..parts.len()).filter(|_| task != Task::Inspect).collect(),
            open: HashMap::new(),
            output: output.as_ref().map(|(handle, _)| (*handle, 0)),
            unread_bytes: output.as_ref().map_or(0, |(_, unread)| **unread),
        };
        let verdict = self.job.rewriter.run(task, &self.order, &mut files);
        if let Some((_, unread)) = output {
            *unread = files.unread_bytes;
        }
        match verdict {
            Err(error @ Error::Damaged(_)) => Ok(vec![Err(error.to_string())]),
            other => other,
        }
    }

    fn merge(&mut self, at: At, parts: Vec<&Part>) -> Result<()> {
        let mut unread_bytes = parts.iter().map(|part| part.bytes).sum();
        if self.job.dry_run {
            made(at, at.0.to_vec(), &parts, None).line(None).write(self.job.out)?;
        } else if self.attempt(at, &parts, &mut unread_bytes)?.is_err() {
            // Only each part by itself shows which of them are to blame.
            let mut sound = Vec::new();
            for part in parts {
                match self.judge(Task::Check, &[part], None)? {
                    Ok(_) => sound.push(part),
                    Err(reason) => self.reject(at, part, reason)?,
                }
            }
            self.merge_in_halves(at, &sound, &mut unread_bytes)?;
        }
        self.job.progress.advance(unread_bytes);
        Ok(())
    }

    /// Sound parts can be too much together, as when their categories outgrow their type.
    fn merge_in_halves(&mut self, at: At, parts: &[&Part], unread_bytes: &mut u64) -> Result<()> {
        if parts.len() < 2 {
            return Ok(());
        }
        match self.attempt(at, parts, unread_bytes)? {
            Ok(()) => Ok(()),
            Err(reason) if parts.len() < 4 => parts
                .iter()
                .try_for_each(|part| self.reject(at, part, format!("its merge failed: {reason}"))),
            Err(_) => parts
                .chunks(parts.len().div_ceil(2))
                .try_for_each(|half| self.merge_in_halves(at, half, unread_bytes)),
        }
    }

    fn reject(&mut self, at: At, part: &Part, reason: String) -> Result<()> {
        self.job
            .skip(&at.path_of(&part.name), &reason)
            .inspect(|()| self.remember(at, part, &Err(reason)))
    }

    fn attempt(
        &mut self,
        at: At,
        parts: &[&Part],
        unread_bytes: &mut u64,
    ) -> Result<Result<(), String>> {
        let (engine, caller, directory) =
            (self.engine, self.job.caller, Node::directory(self.branch, at.1));
        // The inputs stay for `retain`, and writers must not be the ones to find the disk full.
        if engine.env().reserve.free_bytes() / 2 < parts.iter().map(|part| part.bytes).sum() {
            return Err(Error::NoRoomToMerge);
        }
        // It has no name until it is whole, so a failure leaves nothing.
        let (draft, handle) = engine.create_file(caller, directory, None, 0o600)?;
        if let Err(reason) = self.judge(Task::Merge, parts, Some((&handle, unread_bytes)))? {
            return Ok(Err(reason));
        }
        // No name comes twice, even if a restore brings the inputs back.
        let versions = parts.iter().map(|part| part.version.0).chain([self.branch.base.0]);
        let number = xxh3_64(&Vec::from_iter(versions.flat_map(u64::to_le_bytes)));
        let name = merged_name(&parts[0].name, number);
        let bytes = engine
            .change(|state| {
                state.plan_link(caller, draft.node, directory, OsStr::from_bytes(&name))
            })?
            .attr
            .size;
        handle.close()?;
        self.change(at, |state, edit| {
            let (id, row) = state.tree(self.branch).child(at.1, &name)?.ok_or(Error::Stale)?;
            let (key, newest) = (&parts[0].key, parts.iter().map(|part| part.mtime).max());
            edit.update(id, row, |record| {
                ((record.uid, record.gid), record.permissions) = (key.owner, key.permissions);
                record.mtime = newest.unwrap_or(record.mtime);
            });
            let mut xattrs = key.xattrs.clone();
            record_lineage(
                &mut xattrs,
                &Vec::from_iter(parts.iter().map(|part| part.name.as_slice())),
            );
            edit.set_xattrs(id, xattrs);
            Ok(())
        })?;
        for some in parts.chunks(REMOVALS_PER_STEP) {
            self.change(at, |state, edit| {
                for part in some {
                    edit.bind(
                        &Link::new(at.1, &part.name),
                        Some(Named { id: part.id, is_directory: false }),
                        None,
                    );
                    let name = checksum_name(&part.name);
                    let found = state.tree(self.branch).child(at.1, &name)?;
                    if let Some((id, row)) = found.filter(|(_, row)| {
                        row.value.content().is_some() && state.acts_for(caller, row.value.uid)
                    }) {
                        edit.bind(&Link::new(at.1, &name), Some(Named::of(id, &row.value)), None);
                    }
                }
                Ok(())
            })?;
        }
        self.made.push(made(at, at.path_of(&name), parts, Some(bytes)));
        Ok(Ok(()))
    }

    fn change(&self, at: At, work: impl FnOnce(&Namespace, &mut Edit) -> Result<()>) -> Result<()> {
        self.step(|state| {
            let mut edit = state.edit(self.branch, Action::Merge, Subject::File(at.1));
            work(state, &mut edit)?;
            state.commit(self.job.caller.author(), edit)
        })
    }
}

fn made(at: At, path: Vec<u8>, parts: &[&Part], bytes: Option<u64>) -> Made {
    let inputs = Vec::from_iter(parts.iter().map(|part| part.name.as_slice())).join(&b'/');
    Made {
        directory: at.1,
        path,
        inputs,
        from_bytes: parts.iter().map(|part| part.bytes).sum(),
        bytes,
    }
}
