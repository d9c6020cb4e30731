//! Which commits `history` keeps once `retain` has let them go.
//!
//! It keeps the commit that was the newest at each round minute, quarter, hour or day, by its age. It
//! also keeps each *loss* with the commit before it: a drop, a restore, or the first of a series of
//! removals. Nothing of this is stored. Going through what has been kept finds the same again.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use super::Ledger;
use crate::error::Result;
use crate::format::{Action, Change, ChangeSet, Subject, Time, Ts, staged_set};
use crate::heuristics::{LOSS_EVERY, LOSSES_AT_ONCE, REMOVAL_MEMORY};
use crate::index::{At, Commit, DroppedRow, Index, Tree};
use crate::view::path_of;

const MINUTE: Duration = Duration::from_secs(60);
/// Below each age, in minutes, one commit is kept for each period. Each period divides the next.
const PERIODS: [(u64, i128); 4] = [(60, 1), (24 * 60, 15), (8 * 24 * 60, 60), (u64::MAX, 24 * 60)];
const MAX_COMMITS: usize = 20_000;
const MAX_DROPPED: u32 = 10_000;
const COMMITS_PER_STEP: u32 = 24;

pub(super) struct Thinning {
    /// The commits before this one have been judged.
    next: Ts,
    kept: BTreeMap<Ts, Kept>,
    /// What had been superseded or dropped by then has given way.
    horizon: Time,
    /// By process: the commit before its series of removals, and when it last removed something.
    series: HashMap<(u32, Option<String>), (Ts, Time)>,
    /// By a program's name and a table's path: until when its series there have used up its share.
    shares: HashMap<(String, Vec<u8>), Time>,
    /// Some of it has been given up for space.
    has_given_way: bool,
}

struct Kept {
    /// When it stopped being the newest.
    until: Time,
    /// When it became the newest, unless it is kept for a loss.
    since: Option<Time>,
}

impl Kept {
    fn is_due(&self, now: Time) -> bool {
        let age = now.since(self.until).as_secs() / 60;
        let minutes = PERIODS.iter().find(|(below, _)| age < *below).map_or(1, |it| it.1);
        let period = |time: Time| time.0.div_euclid(minutes * MINUTE.as_nanos().cast_signed());
        self.since.is_some_and(|since| period(since) == period(self.until))
    }
}

impl Default for Thinning {
    fn default() -> Self {
        Self {
            next: Ts::ZERO,
            kept: BTreeMap::new(),
            horizon: Time::EPOCH,
            series: HashMap::new(),
            shares: HashMap::new(),
            has_given_way: false,
        }
    }
}

/// The path of the table in which a commit has removed a name. A transaction has none.
fn table_of(tree: Tree, subject: &Subject) -> Option<Vec<u8>> {
    let Subject::Name(link) = subject else { return None };
    let path = path_of(tree, link.parent).ok()??;
    Some(Vec::from_iter(path.split(|it| *it == b'/').take(2)).join(&b'/'))
}

impl Thinning {
    pub fn give_way_until(&mut self, time: Time) {
        self.horizon = self.horizon.max(time);
    }

    /// Whether the commit after `before` takes something away that no earlier loss has kept.
    fn is_loss(&mut self, index: &Index, before: Ts, set: &ChangeSet) -> bool {
        let any = |is_one: fn(&Change) -> bool| set.changes.iter().any(is_one);
        if set.action == Action::Restore
            || any(|it| matches!(it, Change::Dropped { now: Some(_), .. }))
        {
            return true;
        }
        let removes_files = match set.action {
            Action::Remove => !any(|it| matches!(it, Change::Touch { subdirectories: ..0, .. })),
            other => other == Action::Transaction,
        };
        let removed = set.changes.iter().filter_map(|it| match it {
            Change::Record { was, now: None, .. } => *was,
            _ => None,
        });
        let Some(newest) =
            removed.chain(staged_set(&set.changes).map(|_| before)).max().filter(|_| removes_files)
        else {
            return false;
        };

        let series = self
            .series
            .entry((set.author.pid, set.host.clone()))
            .or_insert((Ts::ZERO, Time::EPOCH));
        if set.time < std::mem::replace(&mut series.1, set.time).plus(REMOVAL_MEMORY)
            && newest <= series.0
        {
            return false;
        }
        let table = table_of(index.tree(At::Commit(before)), &set.subject).unwrap_or_default();
        let used_until = self.shares.entry((set.author.process.clone(), table)).or_insert(set.time);
        let has_share = *used_until < set.time.plus(LOSSES_AT_ONCE * LOSS_EVERY);
        if has_share {
            (*used_until, series.0) = ((*used_until).max(set.time).plus(LOSS_EVERY), before);
        }
        has_share
    }
}

impl Ledger {
    /// `history` keeps nothing that had been superseded or dropped by then.
    pub fn history_start(&self) -> Time {
        self.now().minus(self.env.history).max(self.thinning.horizon)
    }

    /// Whether `history` keeps a commit that the index has, or has yet to judge it.
    pub fn is_in_history(&self, ts: Ts) -> bool {
        self.env.history > self.env.retain
            && (ts >= self.thinning.next || self.thinning.kept.contains_key(&ts))
    }

    /// What was dropped no later than this is reclaimed.
    pub fn drops_due_by(&self) -> Time {
        self.now().minus(self.env.retain).min(self.history_start())
    }

    /// The oldest commit that is kept without a pin.
    pub fn oldest_in_history(&self) -> Result<Commit> {
        let retained = self.oldest_retained()?;
        let unjudged =
            (self.env.history > self.env.retain).then_some(self.thinning.next).max(self.given_up());
        let oldest = self
            .thinning
            .kept
            .keys()
            .next()
            .copied()
            .or(unjudged)
            .map_or(retained, |it| it.min(retained));
        Ok(self.index.commit_from(oldest)?.unwrap_or(self.head))
    }

    /// Whether `history` keeps a commit that shows a dropped table, and that `retain` has let go of.
    pub fn history_shows(&self, row: &DroppedRow) -> Result<bool> {
        let mut kept = self.thinning.kept.range(row.created..row.ts.max(row.created));
        kept.find(|(ts, _)| **ts < self.thinning.next)
            .map_or(Ok(false), |(ts, _)| Ok(!self.is_purged(*ts)?))
    }

    /// Judges some of the commits that `retain` no longer keeps, and says whether there are more.
    pub fn thin_some(&mut self) -> Result<bool> {
        let (end, now) = (self.oldest_retained()?, self.now());
        for _ in 0..COMMITS_PER_STEP {
            let Some(Commit { ts, time }) = self
                .index
                .commit_from(self.thinning.next)?
                .filter(|it| it.ts < end && self.env.history > self.env.retain)
            else {
                return Ok(false);
            };
            let until = self.index.superseded_at(ts)?.unwrap_or(time);
            let next =
                self.index.commit(ts.next())?.map(|it| self.index.change_set(it.ts)).transpose()?;
            let it = &mut self.thinning;
            let is_before_a_loss = next.is_some_and(|set| it.is_loss(&self.index, ts, &set));
            let was_a_loss = it.kept.remove(&ts).is_some();
            let kept =
                Kept { until, since: Some(time).filter(|_| !is_before_a_loss && !was_a_loss) };
            if !kept.is_due(now) {
                it.kept.insert(ts, kept);
            }
            if is_before_a_loss {
                it.kept.insert(ts.next(), Kept { until, since: None });
            }
            it.next = ts.next();
        }
        Ok(true)
    }

    /// Lets go of what has become too old, or too dense for its age.
    pub fn age_history(&mut self) -> Result<()> {
        if self.env.history <= self.env.retain {
            return Ok(());
        }
        let crowded = self
            .thinning
            .kept
            .values()
            .rev()
            .nth(MAX_COMMITS)
            .map(|it| it.until)
            .max(self.index.time_of_drop_before(MAX_DROPPED)?);
        self.thinning.give_way_until(crowded.unwrap_or(Time::EPOCH));
        let (now, start, given_up, purged) =
            (self.now(), self.history_start(), self.given_up(), self.index.purged()?);
        let is_purged = |ts: &Ts| {
            Some(*ts) < given_up || purged.iter().any(|row| (row.created..row.ts).contains(ts))
        };
        let (it, judged_by) = (&mut self.thinning, now.minus(self.env.retain));
        it.kept.retain(|ts, kept| kept.until > start && !kept.is_due(now) && !is_purged(ts));
        it.series.retain(|_, (_, last)| last.plus(REMOVAL_MEMORY) > judged_by);
        it.shares.retain(|_, used_until| *used_until > judged_by);
        let oldest = self.times_in_history()?.into_iter().min();
        self.env.set_has_history(oldest.is_some() && !self.order.can_fetch());
        if let Some(oldest) = oldest {
            self.env.reclaim.set(oldest.plus(self.env.history).min(now.plus(MINUTE)));
        }
        Ok(())
    }

    /// When each commit that only `history` keeps was superseded, and when the oldest such table was dropped.
    fn times_in_history(&self) -> Result<Vec<Time>> {
        let drop = self
            .index
            .next_drop_after(self.history_start())?
            .filter(|it| it.plus(self.env.retain) <= self.now());
        Ok(self
            .thinning
            .kept
            .range(..self.thinning.next)
            .map(|(_, it)| it.until)
            .chain(drop)
            .collect())
    }

    /// Gives up the oldest of what only `history` keeps, and says whether there was any.
    pub fn shorten_history(&mut self) -> Result<bool> {
        let mut times = self.times_in_history()?;
        times.sort_unstable();
        let Some(time) = times.get(times.len() / 16) else { return Ok(false) };
        self.thinning.give_way_until(*time);
        if !std::mem::replace(&mut self.thinning.has_given_way, true) {
            tracing::warn!("a disk is short of space, so history has begun to give way");
        }
        Ok(true)
    }

    /// Whether all of history has given way, and a disk is still short of space.
    pub fn history_lacks_room(&self) -> bool {
        self.thinning.has_given_way && !self.env.has_history() && self.env.is_short_of_room(0)
    }
}
