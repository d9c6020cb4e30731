//! Reports on what has changed under a path: between two commits, or commit by commit.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::contents::{kind_of, subject_paths};
use super::line::Line;
use crate::engine::{Engine, Snapshot};
use crate::error::{Error, Result};
use crate::format::{Action, Content, Ts, merged_from};
use crate::index::{At, Index};
use crate::node::Caller;
use crate::view::{Diff, Difference, follow};

/// How many of a commit's changes `atomicfs log` spells out.
const LISTED: usize = 10;

fn line_of(difference: &Difference) -> Line {
    let record = difference.record;
    Line::default()
        .with("change", difference.change)
        .with("type", kind_of(record))
        .with("bytes", record.content().map(Content::size))
        .name("path", difference.path.as_slice())
        .name("from", difference.from.as_deref())
}

/// Those of the parts that a commit has added which were made from others.
fn merges(index: &Index, ts: Ts, added: &[Vec<u8>]) -> Result<Vec<Line>> {
    let (tree, mut lines) = (index.tree(At::Commit(ts)), Vec::new());
    for path in added {
        let Some((id, _)) = follow(tree, &Vec::from_iter(path.split(|&byte| byte == b'/')), None)?
        else {
            continue;
        };
        if let Some(inputs) = merged_from(&tree.xattrs(id)?) {
            lines.push(
                Line::default().name("path", path.as_slice()).names("merged_from", Some(&inputs)),
            );
        }
    }
    Ok(lines)
}

/// See [`Catalog::diff`](crate::Catalog::diff).
pub(crate) fn diff(
    engine: &Engine,
    caller: &Caller,
    path: &Path,
    [from, to]: [&Snapshot; 2],
    out: &mut dyn Write,
) -> Result<()> {
    let was_there = read_history(engine, caller, path, |index, names, caller| {
        let mut emit = |difference: Difference| line_of(&difference).write(out);
        Diff::new(index, [from.commit(), to.commit()], caller, &mut emit).run(names, false)
    })?;
    if was_there { Ok(()) } else { Err(Error::NotFound) }
}

/// See [`Catalog::log`](crate::Catalog::log).
pub(crate) fn log(
    engine: &Engine,
    caller: &Caller,
    path: &Path,
    after: Option<&Snapshot>,
    until: &Snapshot,
    out: &mut dyn Write,
) -> Result<bool> {
    // Something may still hold a commit that `expire` has given up, but it is no longer part of history.
    let given_up = engine.lock().given_up().filter(|_| after.is_none());
    read_history(engine, caller, path, |index, names, caller| {
        let (mut previous, mut ever) = (after.map(Snapshot::commit), false);
        if let Some(ts) = previous {
            let mut nothing = |_: Difference| Ok(());
            ever =
                Diff::new(index, [ts, ts], caller, &mut nothing).run(names, true).unwrap_or(false);
        }
        let first = previous.map_or(Ts::ZERO, Ts::next);
        index.each_commit_in(first..=until.commit(), |ts, set| {
            if Some(ts) < given_up && ts < until.commit() && !index.is_pinned(ts)? {
                return Ok(());
            }
            // Without the commit before it, all that is known of a commit is what its author named.
            let before = previous.replace(ts);
            let is_next = before.is_some_and(|it| it.next() == ts);
            let named = if is_next {
                Vec::new()
            } else {
                subject_paths(index, ts, &set)?.into_iter().flatten().collect()
            };
            let (mut count, mut listed, mut added, mut is_own) = (0, Vec::new(), Vec::new(), true);
            let mut emit = |difference: Difference| {
                count += 1;
                is_own &= is_next
                    || (named.contains(&difference.path)
                        && can_cause(set.action, difference.change));
                if set.action == Action::Merge && difference.change == "added" {
                    added.push(difference.path.clone());
                }
                listed.extend((listed.len() < LISTED).then(|| line_of(&difference)));
                Ok(())
            };
            match Diff::new(index, [before.unwrap_or(ts), ts], caller, &mut emit).run(names, true) {
                Err(Error::Denied) => return Ok(()),
                found => ever |= found?,
            }
            let is_under = |path: &Vec<u8>| {
                names.is_empty()
                    || path.split(|&byte| byte == b'/').take(names.len()).eq(names.iter().copied())
            };
            if count == 0 && (caller.is_some() || !named.iter().any(is_under)) {
                return Ok(());
            }
            let line = Line::default().with("ts", ts.0).time("time", set.time);
            let line = if is_own {
                line.author(&set.author).with("host", &set.host).with("action", set.action)
            } else {
                ["uid", "pid", "process", "host"]
                    .iter()
                    .fold(line, |line, field| line.with(field, ()))
                    .with("action", "expired")
            };
            let merges = (is_own && set.action == Action::Merge)
                .then(|| merges(index, ts, &added))
                .transpose()?;
            line.with("count", Some(count).filter(|it| *it > 0))
                .with("changes", listed)
                .with("merges", merges)
                .write(out)
        })?;
        Ok(ever)
    })
}

/// Whether a commit can, by itself, have made such a change to a path that it names.
fn can_cause(action: Action, change: &str) -> bool {
    match action {
        Action::Remove | Action::Drop => change == "removed",
        Action::Create | Action::Link | Action::Undrop | Action::Clone => change == "added",
        Action::Write
        | Action::SetAttributes
        | Action::Alter
        | Action::Flatten
        | Action::Capture => !["added", "removed"].contains(&change),
        _ => change != "removed",
    }
}

/// Runs `work`, which says whether the path was ever there, on fully folded history.
fn read_history(
    engine: &Engine,
    caller: &Caller,
    path: &Path,
    mut work: impl FnMut(&Index, &[&[u8]], Option<&Caller>) -> Result<bool>,
) -> Result<bool> {
    let names: Vec<_> = path.iter().map(OsStrExt::as_bytes).collect();
    let caller = (!engine.lock().acts_for(caller, 0)).then_some(caller);
    loop {
        engine.finish_folding()?;
        let found = engine.read(|index| {
            index.unfolded().map_or_else(|| work(index, &names, caller).map(Some), |_| Ok(None))
        })?;
        if let Some(was_there) = found {
            return Ok(was_there);
        }
    }
}
