//! Reads every stored byte back from the disk, and names the parts that are damaged.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Write};

use serde::{Deserialize, Serialize};

use super::finding::{Finding, Reach};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::format::{INDEX_FILE_NAME, Sum, Ts};
use crate::ids::BlobId;
use crate::index::{At, BlobRow, Index, Use, User};
use crate::node::DotDir;
use crate::store::{Store, checksum};
use crate::view::{path_of, path_to};
use crate::{index, store};

/// One step reads about this much, with each file counted as at least [`FILE_BYTES`].
const STEP_BYTES: u64 = 256 << 20;
const FILE_BYTES: u64 = 128 << 10;

/// How far a scrub has got. The default is its beginning.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Scrub {
    has_begun: bool,
    is_done: bool,
    /// The last blob that is finished, and how far into a later one it is.
    after: u64,
    within: Option<(BlobId, Sum)>,
    bytes: u64,
    total_bytes: u64,
}

/// What is wrong with a blob, and how much of its beginning is still good.
struct Damage {
    finding: Finding,
    good_len: u64,
}

/// Checks a blob, unless `store/` has its only copy.
type CheckElsewhere<'a> = &'a dyn Fn(&BlobRow) -> Option<Result<()>>;

/// See [`Catalog::scrub`](crate::Catalog::scrub).
pub(crate) fn scrub(engine: &Engine, scrub: &mut Scrub, out: &mut dyn Write) -> Result<()> {
    let index = engine.connect()?;
    if !scrub.has_begun {
        engine.sync()?;
        match index.check_pages(false) {
            Err(error @ Error::IndexDamaged(_)) => {
                scrub.is_done = true;
                return Finding::new("index", INDEX_FILE_NAME, error).write(out);
            }
            other => other?,
        }
    }
    engine.lock().flush()?;
    let elsewhere = |row: &BlobRow| engine.seam().check_elsewhere(engine, row);
    let (env, first) = (engine.env(), scrub.after);
    let mut found =
        scrub.step(&index, &env.store, &elsewhere, &mut |finding| finding.write(out))?;
    // What is in a store that is not mounted is only out of reach.
    found.retain(|id| {
        index
            .blob(*id)
            .is_ok_and(|it| it.is_some_and(|it| env.store.named().require_table(it.home).is_ok()))
    });
    let mut damaged = env.damaged.lock();
    damaged.retain(|id| id.0 <= first || id.0 > scrub.after);
    damaged.extend(found);
    Ok(())
}

impl Scrub {
    /// Whether it has been through everything.
    pub fn is_done(&self) -> bool {
        self.is_done
    }

    /// How many bytes it has checked, and how many there were when it began.
    pub fn progress(&self) -> (u64, u64) {
        (self.bytes, self.total_bytes)
    }

    /// Returns the damaged blobs that it has met.
    pub(crate) fn step(
        &mut self,
        index: &Index,
        store: &Store,
        elsewhere: CheckElsewhere,
        report: &mut dyn FnMut(Finding) -> Result<()>,
    ) -> Result<Vec<BlobId>> {
        if !std::mem::replace(&mut self.has_begun, true) {
            self.total_bytes = index.used_bytes()?.0;
        }
        let (mut budget, mut damaged) = (STEP_BYTES, HashMap::new());
        while budget > 0 {
            let Some(row) = index.used_blob_after(BlobId(self.after))? else {
                self.is_done = true;
                break;
            };
            let from = self
                .within
                .take()
                .filter(|(id, _)| *id == row.id)
                .map(|(_, sum)| sum)
                .unwrap_or_default();
            let end = row.sum.len.min(from.len.saturating_add(budget));
            budget = budget.saturating_sub(end.saturating_sub(from.len).max(FILE_BYTES));
            let outcome = match elsewhere(&row) {
                None => read(store, &row, from, end),
                Some(Ok(())) => Ok(row.sum),
                Some(Err(Error::Damaged(detail))) => Err(Box::new(Damage {
                    finding: Finding { problem: "object", detail, ..Finding::default() },
                    good_len: 0,
                })),
                Some(Err(error)) => return Err(error),
            };
            match outcome {
                Ok(sum) if sum.len < row.sum.len => self.within = Some((row.id, sum)),
                // The reclaimer may have moved or deleted it meanwhile.
                Err(_)
                    if index
                        .blob(row.id)?
                        .is_none_or(|now| now.refs == 0 || now.home != row.home) =>
                {
                    continue;
                }
                result => {
                    self.after = row.id.0;
                    damaged.extend(result.err().map(|damage| (row.id, *damage)));
                }
            }
            let reached = self.within.map_or(row.len, |(_, sum)| sum.len);
            self.bytes = self.bytes.saturating_add(reached.saturating_sub(from.len));
        }
        if damaged.is_empty() {
            return Ok(Vec::new());
        }
        let findings = index
            .transaction(|| index.find_unfolded().and_then(|()| name_users(index, &damaged)))?;
        findings.into_iter().try_for_each(report).map(|()| damaged.into_keys().collect())
    }
}

fn read(store: &Store, row: &BlobRow, from: Sum, end: u64) -> Result<Sum, Box<Damage>> {
    let damage = |problem, good_len, detail: String| {
        Box::new(Damage {
            finding: Finding::new(problem, store::path_of(row.home, row.id), detail),
            good_len,
        })
    };
    let failed = |error: io::Error| match error.kind() {
        io::ErrorKind::NotFound => damage("missing", 0, "its stored file is missing".to_owned()),
        _ => damage("unreadable", 0, format!("its stored file cannot be read: {error}")),
    };
    let file = store.peek(row.id, row.home).map_err(failed)?;
    let len = file.metadata().map_err(failed)?.len();
    if len < row.len {
        return Err(damage(
            "short",
            len,
            format!("its stored file has {len} of {} bytes", row.len),
        ));
    }
    match checksum::read_from_disk(&file, from, end).map_err(failed)? {
        sum if sum.len == row.sum.len && sum != row.sum => {
            Err(damage("checksum", 0, "its stored bytes have changed".to_owned()))
        }
        sum => Ok(sum),
    }
}

/// Like `finding`, for each path that leads to one of these blobs.
pub(crate) fn findings_for(index: &Index, blobs: &[(BlobId, Finding)]) -> Result<Vec<Finding>> {
    let damaged =
        blobs.iter().map(|(id, finding)| (*id, Damage { finding: finding.clone(), good_len: 0 }));
    name_users(index, &damaged.collect())
}

/// A finding for each path that leads to a damaged blob, in any view.
fn name_users(index: &Index, damaged: &HashMap<BlobId, Damage>) -> Result<Vec<Finding>> {
    let (mut findings, pins) = (BTreeMap::new(), index.pins()?);
    let is_dropped = |path: &[u8]| {
        path.split(|&byte| byte == b'/').next() == Some(DotDir::Dropped.name().as_bytes())
    };
    index.each_use(&mut |it| {
        for extent in it.record.extents() {
            let Some(damage) =
                damaged.get(&extent.blob).filter(|damage| extent.len > damage.good_len)
            else {
                continue;
            };
            let commits = match it.user {
                User::Live(created) => index.kept_between(created, Ts::NEWEST)?,
                User::Past(created, deleted) => index.kept_between(created, deleted)?,
                User::Staged(_) | User::Unfinished => None,
            };
            let mut snapshots = Vec::new();
            for pin in pins
                .iter()
                .filter(|pin| commits.is_some_and(|(first, last)| (first..=last).contains(&pin.ts)))
            {
                if path_of(index.tree(At::Commit(pin.ts)), it.file)?
                    .is_some_and(|path| !is_dropped(&path))
                {
                    snapshots.push(String::from_utf8_lossy(&pin.name).into_owned());
                }
            }
            for path in paths_of(index, &it, commits)? {
                let finding = findings.entry((path.clone(), extent.blob)).or_insert_with(|| {
                    Finding { path: Some(path.clone()), ..damage.finding.clone() }
                });
                let reach: &mut Reach = finding.reach.get_or_insert_default();
                reach.live |= matches!(it.user, User::Live(_)) && !is_dropped(&path);
                reach.snapshots.extend(snapshots.iter().cloned());
                reach.commits = reach
                    .commits
                    .into_iter()
                    .chain(commits)
                    .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
            }
        }
        Ok(())
    })?;
    Ok(findings.into_values().collect())
}

/// There are none for a row that no view shows, which is about to be reclaimed.
fn paths_of(index: &Index, it: &Use, commits: Option<(Ts, Ts)>) -> Result<Vec<Vec<u8>>> {
    let in_dot_dir =
        |dot_dir: DotDir, name: &[u8]| vec![[dot_dir.name().as_bytes(), b"/", name].concat()];
    let tree = match (it.user, commits) {
        (User::Unfinished, _) => {
            return Ok(index
                .unfinished(it.file)?
                .map(|file| in_dot_dir(DotDir::Unfinished, &file.name()))
                .unwrap_or_default());
        }
        (User::Staged(set), _) if index.counter(index::Counter::Cache)?.is_some() => {
            let path =
                path_of(index.tree(At::Staged(set, Ts::NEWEST)), it.file)?.unwrap_or_default();
            return Ok(in_dot_dir(DotDir::Transactions, &[b"*/", path.as_slice()].concat()));
        }
        (_, None) => return Ok(Vec::new()),
        (_, Some((_, last))) => index.tree(At::Commit(last)),
    };
    let links = tree.links(it.file, u32::MAX)?;
    links.iter().filter_map(|link| path_to(tree, link).transpose()).collect()
}
