//! The one commit path, and the one path for decisions about what is kept.

use std::borrow::Cow;
use std::sync::Arc;

use super::Ledger;
use super::recent_writes::RecentWrites;
use super::seam::NewCommit;
use crate::error::Result;
use crate::format::{Author, ChangeSet, Decision, Step, Sum, Time, Ts, Writes, staged_set};
use crate::ids::{FileId, TxnId};
use crate::index::{Commit, Counter, Growth, IndexWriter};
use crate::node::Branch;
use crate::view::growth_of;

/// The index is synced at least once in this many commits, which bounds the numbers that a power
/// cut can lose.
pub(crate) const MAX_UNSYNCED_COMMITS: u64 = 1_000_000;

/// The staged set into which a large transaction is being rebased.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Rebasing {
    pub set: TxnId,
    /// A commit has changed a row that the set was worked out from.
    pub is_disturbed: bool,
}

impl Ledger {
    /// Has the seam order a commit. Every commit of this host starts here.
    pub fn submit(&mut self, commit: NewCommit) -> Result<()> {
        let before = self.head.ts;
        let result = Arc::clone(&self.order).commit(self, commit);
        debug_assert!(
            result.is_err() || self.head.ts == before.next(),
            "a commit takes the next ts"
        );
        result
    }

    /// Whether the change that is being made can be told to wait for the network.
    pub fn caller_waits(&self) -> bool {
        self.caller_waits
    }

    pub fn set_caller_waits(&mut self, waits: bool) {
        self.caller_waits = waits;
    }

    pub fn decide(&mut self, decision: Decision) -> Result<()> {
        Arc::clone(&self.order).decide(self, decision)
    }

    /// Checks a change set, gives it the next `ts`, and applies it to the index and then to
    /// `metadata/`. It is seen as soon as the caller lets go of the lock. Only the seam calls this.
    ///
    /// `containers` are the tables and databases whose records it replaces. `first` and `also` are
    /// this host's own bookkeeping, which must happen with the commit or not at all.
    pub fn publish(
        &mut self,
        mut set: ChangeSet,
        containers: &[FileId],
        writes: &Writes,
        first: impl Fn(&IndexWriter) -> Result<()>,
        also: impl Fn(&IndexWriter, Ts) -> Result<()>,
    ) -> Result<()> {
        self.env.durability.require_sound()?;
        // Commit times always rise, even if the clock is set back.
        set.time = set.time.max(Time(self.head.time.0 + 1));
        let (before, definitions) = (self.mirrors(containers)?, self.definitions(containers)?);
        let is_watched = self.activity.is_watched(self.now());
        let growth = (is_watched || self.live_bytes.is_following())
            .then(|| growth_of(self.live(), &set.changes).ok())
            .flatten();
        let ts = self.head.ts.next();
        if ts.0.is_multiple_of(MAX_UNSYNCED_COMMITS)
            && self.durable.0 + MAX_UNSYNCED_COMMITS <= ts.0
        {
            self.sync_index()?;
        }

        // A set that becomes a commit no longer has to keep up with commits.

        let rebasing =
            self.rebasing.map(|it| it.set).filter(|it| Some(*it) != staged_set(&set.changes));
        let behind_by = if self.mirror_is_behind { 0 } else { ts.0 };
        let disturbs = self.write(|index| {
            first(index)?;
            index.apply(ts, &set)?;
            if !containers.is_empty() {
                index.set_counter(Counter::MirrorCommit, Some(behind_by))?;
            }
            let disturbs = rebasing.map_or(Ok(false), |it| index.keep_up(it, &set.changes))?;
            also(index, ts).map(|()| disturbs)
        })?;
        self.recent_writes.note(ts, set.action, writes);
        self.write_modes.note_commit(&set.changes);
        self.live_bytes.note_commit(&set.changes, growth.as_ref());
        self.watch_for_quotas(Branch::LIVE, containers.iter().copied());
        if let Some(growth) = growth.filter(|_| is_watched) {
            self.activity.note(&set, &growth, writes.tables());
        }
        if rebasing.is_none() {
            self.rebasing = None;
        } else if disturbs {
            self.disturb_rebase();
        }
        self.head = Commit { ts, time: set.time };
        let Author { uid, pid, process } = &set.author;
        tracing::debug!(
            ts = ts.0,
            action = serde_json::json!(set.action).as_str(),
            process = &**process,
            pid,
            uid,
            "commit"
        );
        self.env.sync_within(self.now(), self.env.options.sync_within);
        self.record_step(&Step::Commit { ts, set: Cow::Borrowed(&set), rebasing });
        if !containers.is_empty() {
            self.update_mirrors(containers, before);
            self.env.place.ring();
            if let Err(error) = self.audit_commit(&set, containers, definitions) {
                tracing::warn!(%error, ts = ts.0, "a commit is missing from the audit trail");
            }
        }
        self.note_for_merges(&set, containers, writes);
        self.env.reclaim.set(self.expiry_of(set.time));
        Ok(())
    }

    /// Carries out a decision. Only the seam calls this. `also` is the last step of the write to the index.
    pub fn enact(
        &mut self,
        decision: &Decision,
        also: &dyn Fn(&IndexWriter) -> Result<()>,
    ) -> Result<()> {
        self.write(|index| {
            match decision {
                Decision::Pin(pin) => index.add_pin(pin),
                Decision::Unpin(name) => index.remove_pin(name),
                Decision::Purge(id, with_history) => index.mark_purged(*id, *with_history),
                Decision::GiveUp(_) => Ok(()),
            }
            .and_then(|()| also(index))
        })?;
        match *decision {
            Decision::Pin(ref pin) => {
                self.record_step(&Step::Pin(pin.clone()));
                pin.expires.inspect(|end| self.env.reclaim.set(*end));
                return Ok(());
            }
            Decision::Unpin(ref name) => self.record_step(&Step::Unpin(name.clone())),
            Decision::Purge(id, with_history) => {
                self.record_step(&Step::Purge(id, with_history));
                if let Some(row) =
                    self.index.dropped(id).unwrap_or_default().filter(|_| with_history)
                {
                    self.holds.cancel_leases(row.created..row.ts);
                }
            }
            Decision::GiveUp(before) => {
                self.holds.give_up(before);
                if let Ok(Some(commit)) = self.index.commit_from(before) {
                    self.thinning.give_way_until(commit.time);
                }
            }
        }
        self.env.reclaim.ring();
        Ok(())
    }

    /// Tells the seam of what has just been written to the index.
    pub fn record_step(&self, step: &Step) {
        self.order.record(&self.env, step, true);
    }

    /// A rebuilt index must not take the checksum from bytes that have rotted since.
    pub fn record_sum(&self, growth: &Growth) {
        if let Growth { blob, end: len, checksums: Some([_, checksum]), .. } = *growth {
            self.order.record(&self.env, &Step::Sum(blob, Sum { len, checksum }), false);
        }
    }

    pub fn rebasing(&self) -> Option<Rebasing> {
        self.rebasing
    }

    /// Has every commit from now on keep a new staged set up to date, and returns that set.
    pub fn begin_rebase(&mut self) -> Result<TxnId> {
        debug_assert!(self.rebasing.is_none(), "large commits take turns");
        let set = self.new_id()?;
        self.rebasing = Some(Rebasing { set, is_disturbed: false });
        Ok(set)
    }

    /// Has the large commit that is being worked out, if any is, begin again.
    pub fn disturb_rebase(&mut self) {
        self.rebasing.iter_mut().for_each(|it| it.is_disturbed = true);
    }

    pub fn end_rebase(&mut self) {
        self.rebasing = None;
    }

    pub fn recent_writes(&self) -> &RecentWrites {
        &self.recent_writes
    }

    /// Forgets what the commits up to `ts` have written to, since no open transaction is older.
    pub fn forget_writes_up_to(&mut self, ts: Ts) {
        self.recent_writes.forget_up_to(ts);
    }
}
