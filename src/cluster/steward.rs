//! Upkeep that changes what hosts share. One host, the steward, does most of it for all. If two
//! take themselves for it, the log keeps them in order.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::connection::ASIDE;
use super::keeper::Op;
use super::objects::SENTINEL;
use super::{Cluster, Member};
use crate::engine::Upkeep;
use crate::error::{Error, Result};
use crate::format::{Event, Time, Ts, Unused, name_of_object};
use crate::namespace::Namespace;
use crate::runtime;

const TICK: Duration = Duration::from_secs(1);
/// The most things of one kind in a poll.
const BATCH: usize = 512;
/// How often the object store is listed, for uploads whose hosts died before their commits.
const SWEEP_EVERY: Duration = Duration::from_secs(3600);

/// Listing takes at most 1/N of its time, however often sessions end.
const SWEEP_SHARE: u32 = 20;
/// Other hosts leave an object to the steward for this long. It does not know of all.
const STEWARDS_HEAD_START: Duration = Duration::from_secs(4);

#[derive(Default)]
struct Steward {
    swept: Option<Swept>,
    /// Whether it was the steward in the last round.
    was_in_charge: bool,
    /// The garbage that is being left to the steward, and since when.
    left: Option<(Vec<String>, Instant)>,
}

struct Swept {
    /// The sessions that there have been since.
    sessions: BTreeSet<String>,
    ended: Instant,
    took: Duration,
}

impl Steward {
    fn due_garbage(&mut self, cluster: &Cluster) -> Vec<String> {
        let garbage = cluster.objects.unnamed.garbage.lock();
        if self.was_in_charge {
            return garbage.iter().cloned().collect();
        }
        let due = self.left.take_if(|(_, since)| runtime::elapsed(*since) > STEWARDS_HEAD_START);
        self.left.get_or_insert_with(|| (garbage.iter().cloned().collect(), runtime::now()));
        due.into_iter().flat_map(|(keys, _)| keys).filter(|key| garbage.contains(key)).collect()
    }
}

impl Member<'_> {
    pub fn run_steward(&self) {
        let (clock, mut steward, mut said) = (&self.env().clock, Steward::default(), None);
        if let Err(error) = self.survey_cache() {
            tracing::warn!(%error, "the cache could not be surveyed");
        }
        self.cluster.steward.ring();
        while self.cluster.steward.wait(clock, Time::EPOCH) {
            let failure = self.steward_round(&mut steward).err();
            let failure =
                failure.filter(|it| !matches!(it, Error::CutOff(_))).map(|it| it.to_string());
            if let Some(error) = failure.as_deref().filter(|_| said.is_none()) {
                tracing::warn!(error, "the cluster's upkeep failed, and will be tried again");
            }
            // One failure can be a race that was lost.
            let lasting = failure.as_ref().filter(|_| said.is_some());
            self.cluster.hosts.lock().upkeep_failure =
                lasting.map(|it| format!("upkeep keeps failing: {it}"));
            said = failure;
            self.cluster.steward.set(clock.now().plus(TICK));
        }
    }

    fn steward_round(&self, steward: &mut Steward) -> Result<()> {
        let is_in_charge = self.cluster.is_steward();
        if is_in_charge && !std::mem::replace(&mut steward.was_in_charge, true) {
            steward.swept = None;
            self.watch_all_tables()?;
        }
        steward.was_in_charge = is_in_charge;
        self.step(|state| {
            let now = state.now();
            state.removals_mut().forget_old(now);
        });
        self.trim_partials();
        self.trim_cache()?;
        self.cluster.objects.probe();
        if !self.cluster.is_reachable() {
            return Ok(());
        }
        if self.cluster.require_same_history().is_err() {
            return self.step_aside_if_stuck();
        }
        // One kind of work that keeps failing must not hold up the others.
        let mut outcome = self
            .renew_ids()
            .and(self.commit_orphans())
            .and(self.end_orphaned_claims())
            .and(self.step_aside_if_stuck());
        if is_in_charge {
            outcome = outcome
                .and(self.checkpoint_if_due())
                .and(self.release_tables())
                .and(self.release_commits())
                .and(self.sweep_if_due(steward));
        }
        outcome.and(self.release_objects(&steward.due_garbage(self.cluster)))
    }

    /// A host that cannot follow the log must not be the steward: it may be waiting for a checkpoint.
    fn step_aside_if_stuck(&self) -> Result<()> {
        let has_other_history = self.cluster.require_same_history().is_err();
        let hosts = self.cluster.hosts.lock();
        let (is_stuck, is_aside) =
            (hosts.stuck.is_some() || has_other_history, hosts.aside.contains(&self.cluster.host));
        drop(hosts);
        if is_stuck != is_aside {
            let membership = self.cluster.connection.membership(runtime::now())?;
            let node = format!("{}{ASIDE}", membership.node);
            let op = if is_stuck { Op::Hold(&node, b"") } else { Op::Delete(&node) };
            let _ = membership.session.write(&[op], self.cluster.connection.timeout)?;
        }
        Ok(())
    }

    fn release_tables(&self) -> Result<()> {
        let due = |state: &mut Namespace| state.index().dropped_due(state.drops_due_by());
        let waiting =
            Vec::from_iter(self.step(due)?.iter().filter(|it| !it.reclaiming).map(|it| it.id));
        for some in waiting.chunks(BATCH) {
            self.release_unless_needed(Unused { tables: some.to_vec(), ..Unused::default() })?;
        }
        for row in self.step(due)?.iter().filter(|row| row.reclaiming) {
            while !self.step(|state| state.index().is_retired(row.id))? {
                self.change_in_turn(|_| Ok(self.append(Event::Retire(row.id))))?;
            }
        }
        Ok(())
    }

    fn release_commits(&self) -> Result<()> {
        for (mut from, to) in self.step(|state| expiring(state))? {
            loop {
                let batch = u32::try_from(BATCH).unwrap_or(u32::MAX);
                let commits = self.step(|state| state.index().unpinned_commits(from, to, batch))?;
                let mut commits: Vec<Ts> = commits.iter().map(|commit| commit.ts).collect();
                let Some(last) = commits.last().filter(|_| !self.cluster.steward.is_stopped())
                else {
                    break;
                };
                from = last.next();
                self.step(|state| {
                    commits.retain(|ts| {
                        !state.is_in_history(*ts) || state.is_purged(*ts).unwrap_or(false)
                    });
                });
                self.release_unless_needed(Unused { commits, ..Unused::default() })?;
            }
        }
        Ok(())
    }

    fn release_objects(&self, all: &[String]) -> Result<()> {
        for some in all.chunks(BATCH).take_while(|_| !self.cluster.steward.is_stopped()) {
            // What a row here names is offered again when that row goes.
            let mut objects = Vec::new();
            for key in some {
                self.step(|state| {
                    state.index().uses_object(key).map(|is_used| {
                        if is_used {
                            self.cluster.objects.unnamed.garbage.lock().remove(key);
                        } else {
                            objects.push(key.clone());
                        }
                    })
                })?;
            }
            self.release_unless_needed(Unused { objects, ..Unused::default() })?;
        }
        Ok(())
    }

    /// Offers every object that no row names. It is done when a session has ended, and now and then.
    fn sweep_if_due(&self, steward: &mut Steward) -> Result<()> {
        let sessions = BTreeSet::from_iter(self.cluster.hosts.lock().sessions.clone());
        if let Some(last) = &mut steward.swept {
            last.sessions.extend(sessions.iter().cloned());
            let rest = if last.sessions == sessions { SWEEP_EVERY } else { Duration::ZERO };
            if runtime::elapsed(last.ended) < rest.max(SWEEP_SHARE * last.took) {
                return Ok(());
            }
        }
        let start = runtime::now();
        self.cluster.objects.list("", &mut |key| {
            let Some(key) = Some(name_of_object(key)).filter(|it| *it != SENTINEL) else {
                return Ok(());
            };
            self.step(|state| {
                state.index().uses_object(key).map(|is_used| {
                    self.cluster
                        .objects
                        .unnamed
                        .garbage
                        .lock()
                        .extend((!is_used).then(|| key.to_owned()));
                })
            })?;
            self.cluster.connection.membership(runtime::now()).map(drop)
        })?;
        steward.swept =
            Some(Swept { sessions, ended: runtime::now(), took: runtime::elapsed(start) });
        Ok(())
    }
}

/// The ranges of commits that this host no longer retains.
fn expiring(state: &Namespace) -> Result<Vec<(Ts, Ts)>> {
    let purged = state.index().purged()?.into_iter().map(|row| (row.created, row.ts));
    Ok(purged.chain([(Ts::ZERO, state.oldest_retained()?)]).collect())
}
