//! Which commits can be viewed, and what keeps them so.
//!
//! A commit is kept while it is the newest, for `retain` after that, and while a pin, an open
//! directory or a lease from a recent lookup needs it. A view is whole or it is refused.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::Ledger;
use super::when::When;
use crate::error::{Error, Result};
use crate::format::{Time, Ts};
use crate::heuristics::TIME_TO_FOLLOW;
use crate::index::At;
use crate::index::Commit;
use crate::node::View;

/// The longest that a name inside a view is cached.
const LONGEST_TTL: Duration = Duration::from_secs(60);
/// What keeps commits in memory only, and so not over a restart.
#[derive(Default)]
pub(super) struct Holds {
    open: BTreeMap<Ts, u32>,
    leases: BTreeMap<Ts, Time>,
    /// `retain` no longer keeps the commits before this one.
    given_up: Option<Ts>,
}

impl Holds {
    fn lease(&mut self, ts: Ts, until: Time) {
        let lease = self.leases.entry(ts).or_insert(until);
        *lease = until.max(*lease);
    }

    pub fn give_up(&mut self, before: Ts) {
        self.given_up = self.given_up.max(Some(before));
        self.cancel_leases(Ts::ZERO..before);
    }

    pub fn cancel_leases(&mut self, range: Range<Ts>) {
        self.leases.retain(|ts, _| !range.contains(ts));
    }

    fn is_leased(&self, ts: Ts, now: Time) -> bool {
        self.leases.get(&ts).is_some_and(|&until| now < until)
    }

    pub fn keeps(&self, ts: Ts, now: Time) -> bool {
        self.open.contains_key(&ts) || self.is_leased(ts, now)
    }
}

impl Ledger {
    /// Ends one [`Self::hold`].
    pub fn release(&mut self, ts: Ts) {
        let Some(count) = self.holds.open.get_mut(&ts) else { return };
        *count -= 1;
        if *count == 0 {
            self.holds.open.remove(&ts);
            if ts != self.head.ts {
                self.env.reclaim.ring();
            }
        }
    }

    /// When to reclaim what a commit at `time` superseded. The slack lets one pass serve many.
    pub fn expiry_of(&self, time: Time) -> Time {
        let retain = self.env.retain;
        time.plus(retain).plus((retain / 16).min(Duration::from_secs(5)))
    }

    pub fn lease_head(&mut self) {
        self.holds.lease(self.head.ts, self.now().plus(TIME_TO_FOLLOW));
    }

    pub fn is_purged(&self, ts: Ts) -> Result<bool> {
        Ok(Some(ts) < self.holds.given_up
            || self.index.purged()?.iter().any(|row| (row.created..row.ts).contains(&ts)))
    }

    /// Whether commit `ts` can be viewed, whatever the reclaimer has got round to.
    pub fn is_viewable(&self, ts: Ts) -> Result<bool> {
        let now = self.now();
        if ts == self.head.ts || self.holds.keeps(ts, now) || self.index.is_pinned(ts)? {
            return Ok(true);
        }
        let is_kept = |until: Time| {
            now < until.plus(self.env.retain)
                || (self.is_in_history(ts) && until > self.history_start())
        };
        Ok(self.index.superseded_at(ts)?.is_some_and(is_kept) && !self.is_purged(ts)?)
    }

    /// Where a view reads from, if it is still there.
    pub fn point_of(&self, view: View) -> Result<At> {
        match view {
            View::Snapshot { ts, .. } if self.is_viewable(ts)? => Ok(At::Commit(ts)),
            View::Snapshot { .. } => Err(Error::Stale),
            View::Dropped { table, ts } => (self.index.dropped(table)?)
                .filter(|row| row.ts == ts && !row.reclaiming)
                .filter(|row| !row.purged || row.dropped.before_removal.is_none())
                .map(|row| row.dropped.before_removal.map_or(At::Live, At::Commit))
                .ok_or(Error::Stale),
        }
    }

    /// Like [`Self::point_of`], for a lookup, which renews the view. Also returns how long a name
    /// found in it may be cached: never so long that the view could expire meanwhile.
    pub fn enter(&mut self, view: View) -> Result<(At, Duration)> {
        let at = self.point_of(view)?;
        let (now, retain) = (self.now(), self.env.retain);
        let ttl = match view {
            View::Snapshot { pinned: true, .. } => LONGEST_TTL,
            View::Snapshot { ts, .. }
                if self.holds.is_leased(ts, now) || !self.is_purged(ts)? =>
            {
                self.holds.lease(ts, now.plus(retain));
                self.env.reclaim.set(self.expiry_of(now));
                LONGEST_TTL.min(retain / 2)
            }
            View::Snapshot { .. } | View::Dropped { .. } => Duration::ZERO,
        };
        Ok((at, ttl))
    }

    /// The oldest commit that `retain` alone keeps.
    pub fn oldest_retained(&self) -> Result<Ts> {
        let since = self.now().minus(self.env.retain);
        let oldest = self.index.commit_by_time(since)?.map(|commit| commit.ts);
        Ok(oldest.max(self.holds.given_up).unwrap_or(Ts::ZERO))
    }

    /// Keeps a commit viewable until [`Self::release`].
    pub fn hold(&mut self, ts: Ts) {
        *self.holds.open.entry(ts).or_default() += 1;
    }

    /// Whether something in memory keeps a commit.
    pub fn is_held(&self, ts: Ts, now: Time) -> bool {
        self.holds.keeps(ts, now)
    }

    pub fn held_commits(&self) -> impl Iterator<Item = Ts> {
        self.holds.open.keys().chain(self.holds.leases.keys()).copied()
    }

    /// `retain` no longer keeps the commits before this one.
    pub fn given_up(&self) -> Option<Ts> {
        self.holds.given_up
    }

    /// Ends the holds on commits that have gone, and says whether one was open.
    pub fn revoke_holds(&mut self, is_gone: impl Fn(Ts) -> bool) -> bool {
        let before = self.holds.open.len();
        self.holds.leases.retain(|ts, _| !is_gone(*ts));
        self.holds.open.retain(|ts, _| !is_gone(*ts));
        self.holds.open.len() < before
    }

    /// Forgets the leases that have run out, and returns when the next one does.
    pub fn next_lease_end(&mut self, now: Time) -> Option<Time> {
        self.holds.leases.retain(|_, until| now < *until);
        self.holds.leases.values().min().copied()
    }

    /// For a time whose commit `history` has not kept: the last one before it that is kept.
    pub fn round_down(&self, when: &When) -> Result<Option<Commit>> {
        let When::Time(time) = *when else { return Ok(None) };
        let is_thinned = self.history_start() < time && time <= self.now().minus(self.env.retain);
        if !is_thinned || self.ts_at(time)?.map_or(Ok(false), |ts| self.is_viewable(ts))? {
            return Ok(None);
        }
        self.viewable_by(time)
    }

    /// The last commit by then that can be viewed. Those that are about to expire are passed over.
    fn viewable_by(&self, mut time: Time) -> Result<Option<Commit>> {
        while let Some(commit) = self.index.commit_by_time(time)? {
            if self.is_viewable(commit.ts)? {
                return Ok(Some(commit));
            }
            time = Time(commit.time.0 - 1);
        }
        Ok(None)
    }

    /// The commit that a name stands for, if it can be viewed.
    pub fn find_commit(&self, when: &When, name: &[u8]) -> Result<Ts> {
        let ts = match *when {
            When::Latest => Some(self.head.ts),
            When::Name => Some(self.index.pin(name)?.ok_or(Error::NotFound)?.ts),
            When::Ts(ts) if ts > self.head.ts => return Err(self.expired("is in the future")?),
            When::Time(time) if time > self.now() => return Err(self.expired("is in the future")?),
            When::Ts(ts) => Some(ts),
            When::Time(time) => {
                self.round_down(when)?.map_or_else(|| self.ts_at(time), |it| Ok(Some(it.ts)))?
            }
        };
        match ts {
            Some(ts) if self.is_viewable(ts)? => Ok(ts),
            ts => {
                let oldest = self.oldest_retained()?;
                let is_in_a_gap = match *when {
                    When::Time(time) => {
                        self.index.commit_by_time(time)?.is_some_and(|it| it.ts >= oldest)
                    }
                    _ => ts > Some(oldest),
                } && self.index.commit(oldest)?.is_some();
                if let When::Ts(ts) = *when
                    && !is_in_a_gap
                    && self.oldest_in_history()?.ts < ts
                    && let Some(next) = self.index.commit_from(ts.next())?
                    && let Some(last) = self.viewable_by(Time(next.time.0 - 1))?
                {
                    return Err(self.expired(&format!(
                        "is not kept, and the last one before it that is, is commit {} ({})",
                        last.ts.0, last.time
                    ))?);
                }
                Err(self.expired(if is_in_a_gap {
                    "is not kept: a purge or a recovery has left a gap there"
                } else {
                    "is not kept"
                })?)
            }
        }
    }

    /// The commit that was the newest at `time`, if it is kept. An older one will not do.
    fn ts_at(&self, time: Time) -> Result<Option<Ts>> {
        let Some(commit) = self.index.commit_by_time(time)? else { return Ok(None) };
        let was_newest = self.index.superseded_at(commit.ts)?.is_none_or(|until| time < until);
        Ok(was_newest.then_some(commit.ts))
    }

    fn expired(&self, problem: &str) -> Result<Error> {
        let first = self.oldest_in_history()?;
        let (last, time) = (self.head.ts.0, first.time);
        Ok(Error::Expired(format!(
            "that moment {problem}; history runs from commit {} ({time}) to commit {last}",
            first.ts.0
        )))
    }
}
