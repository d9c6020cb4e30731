//! How a single host lets dropped tables and old commits go. It need ask nobody.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use crate::engine::Engine;
use crate::error::Result;
use crate::format::{Step, Ts};
use crate::heuristics::PURGE_GRACE;
use crate::ids::FileId;
use crate::index::{DroppedRow, Sweep};
use crate::namespace::Namespace;
use crate::reclaim::BATCH;

#[derive(Default)]
pub(super) struct Retiring {
    /// For a dropped table, a handle that was last seen to hold it.
    blockers: HashMap<FileId, u64>,
    /// The tables being reclaimed whose last commits are known to be on disk.
    synced_drops: HashSet<FileId>,
}

impl Retiring {
    pub fn retire(
        &mut self,
        engine: &Engine,
        candidates: Vec<DroppedRow>,
    ) -> Result<Vec<DroppedRow>> {
        let mut retired = Vec::new();
        for row in candidates {
            if row.reclaiming || engine.step(|state| self.begin(state, &row))? {
                retired.push(row);
            }
        }
        // Retiring is not a commit, so no commit that it follows may be rolled back.
        if retired.iter().any(|row| !self.synced_drops.contains(&row.id)) {
            engine.sync()?;
        }
        self.synced_drops = retired.iter().map(|row| row.id).collect();
        for row in &retired {
            let mut any = false;
            while !engine.env().reclaim.is_stopped()
                && engine.step(|state| retire_batch(state, row))?
            {
                any = true;
            }
            if any {
                engine.step(|state| state.queue_sweep(Sweep::new(row.ts, Ts::NEWEST)));
            }
        }
        Ok(retired)
    }

    /// Passes the point from which the table cannot come back, unless it must wait.
    fn begin(&mut self, state: &mut Namespace, row: &DroppedRow) -> Result<bool> {
        if state.index().dropped(row.id)?.is_none_or(|now| now.ts != row.ts) {
            return Ok(false);
        }
        let known = self.blockers.remove(&row.id).filter(|&key| state.handles().is_open(key));
        let blocker = match known {
            Some(key) => Some(key),
            None => state
                .held_tables()?
                .into_iter()
                .find(|(table, _)| *table == row.id)
                .map(|(_, key)| key),
        };
        if let Some(key) = blocker {
            self.blockers.insert(row.id, key);
            state.handles().await_a_close();
            return Ok(false);
        }
        state.write(|index| index.mark_reclaiming(row.id))?;
        state.record_step(&Step::Reclaim(row.id));
        Ok(true)
    }
}

fn retire_batch(state: &mut Namespace, row: &DroppedRow) -> Result<bool> {
    // Retiring goes past the commit path, so no row may still be staged.
    if state.index().unfolded().is_some() {
        return state.write(|index| index.fold(BATCH)).map(|_| true);
    }
    let any = state.write(|index| index.retire_some(row.id, row.ts))?;
    if any {
        state.record_step(&Step::Retire(row.id, row.ts));
    }
    Ok(any)
}

pub(super) fn expire(engine: &Engine, oldest: Ts, purged: &[DroppedRow]) -> Result<()> {
    // What a power cut could go back to must stay, so the mark has to move first.
    let last = purged.iter().map(|row| row.ts).fold(oldest, Ts::max);
    if engine.lock().index().mark()?.is_some_and(|mark| mark < last) {
        engine.sync()?;
    }

    let given_up = engine.lock().given_up().map(|before| (Ts::ZERO, before));
    let ranges = purged.iter().map(|row| (row.created, row.ts)).chain(given_up);
    let ranges = ranges.map(|(from, to)| (from, to, true));
    for (mut from, to, is_purge) in ranges.chain([(Ts::ZERO, oldest, false)]) {
        while !engine.env().reclaim.is_stopped()
            && let Some(next) = engine.step(|state| expire_some(state, from, to, is_purge))?
        {
            from = next;
        }
    }
    Ok(())
}

/// Expires a batch of `from..to`. Returns where to go on.
fn expire_some(state: &mut Namespace, from: Ts, to: Ts, is_purge: bool) -> Result<Option<Ts>> {
    let grace = state.env().retain.min(if is_purge { PURGE_GRACE } else { Duration::MAX });
    // The rows that a commit ends must be in the past before a sweep comes looking for them.
    let to = state.index().unfolded().map_or(to, |ts| to.min(Ts(ts.0 - 1)));
    let to = state.index().mark()?.map_or(to, |mark| to.min(mark));
    let mut commits = state.index().unpinned_commits(from, to, BATCH)?;
    let Some(next) = commits.last().map(|commit| commit.ts.next()) else { return Ok(None) };
    commits.retain(|commit| is_purge || !state.is_in_history(commit.ts));
    let now = state.now();
    state.removals_mut().forget_old(now);
    let undoable = state.removals().needed(now, grace);
    let ends = undoable.iter().map(|(_, until)| *until).chain(state.next_lease_end(now));
    if let Some(end) = ends.min() {
        state.env().reclaim.set(end);
    }
    commits.retain(|commit| {
        !state.is_held(commit.ts, now) && !undoable.iter().any(|(ts, _)| *ts == commit.ts)
    });
    let (Some(first), Some(last)) = (commits.first(), commits.last()) else {
        return Ok(Some(next));
    };
    state.write(|index| commits.iter().try_for_each(|commit| index.expire_commit(*commit)))?;
    state
        .removals_mut()
        .expired(|ts| commits.binary_search_by_key(&ts, |commit| commit.ts).is_ok());
    // A row that only these commits saw was deleted after one of them, and no later than the
    // next commit that is kept.
    let kept = state.index().commit_from(last.ts)?.unwrap_or(state.head());
    state.queue_sweep(Sweep::new(first.ts.next(), kept.ts));
    Ok(Some(next))
}
