//! What each event does to a host's index. It is the same for its author and for everyone else.

use super::Cluster;
use super::history::Position;
use crate::error::Result;
use crate::format::{Change, Event, Proposal, Ts, Unused, staged_set};
use crate::ids::{FileId, VersionId};
use crate::index::{IndexWriter, Sweep};
use crate::ledger::Ledger;
use crate::namespace::Namespace;

/// How many batches of a table's rows one event retires. It is format.
const BATCHES_PER_RETIREMENT: u32 = 64;

/// The last step of a write to the index.
type Seal<'a> = &'a dyn Fn(&IndexWriter) -> Result<()>;

impl Cluster {
    pub(super) fn apply(
        &self,
        ledger: &mut Ledger,
        position: &Position,
        event: &Event,
    ) -> Result<()> {
        self.apply_and(ledger, position, event, &|| Ok(()))
    }

    /// Changes nothing unless `last`, the last step of the write to the index, succeeds too.
    pub(super) fn apply_and(
        &self,
        ledger: &mut Ledger,
        position: &Position,
        event: &Event,
        last: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        let mut objects = Vec::from_iter(position.object.as_deref());
        match event {
            Event::Commit(commit) => objects.extend(commit.rows.iter().map(|it| it.key.as_str())),
            Event::Checkpoint(key) => objects.push(key),
            _ => {}
        }
        let seal = &|index: &IndexWriter| {
            objects.iter().try_for_each(|key| index.add_log_object(key, position.number))?;
            position.save(index).and_then(|()| last())
        };
        match event {
            Event::Commit(commit) => self.apply_commit(ledger, commit, seal),
            Event::Decision(decision) => ledger.enact(decision, seal),
            Event::Release(unused) => self.apply_release(ledger, unused, seal),
            Event::Retire(table) => apply_retirement(ledger, *table, seal),
            Event::SyncedCopy(synced_copy) => {
                self.replace_synced_copy(ledger, synced_copy.draft.version, |ledger| {
                    ledger.write(|index| {
                        index.set_synced_copy(synced_copy).and_then(|()| seal(index))
                    })
                })
            }
            Event::Claim(claim) => {
                ledger.write(|index| index.add_claim(claim).and_then(|()| seal(index)))
            }
            Event::Withdraw(version) => self.replace_synced_copy(ledger, *version, |ledger| {
                ledger.write(|index| index.remove_synced_copy(*version).and_then(|()| seal(index)))
            }),
            Event::Checkpoint(_) => ledger.write(seal),
            Event::Trimmed(first) => ledger
                .write(|index| {
                    index.take_log_objects(*first).and_then(|it| seal(index).map(|()| it))
                })
                .map(|objects| objects.iter().for_each(|key| self.discard_object(key))),
        }?;
        self.advance_to(position.number, Some(position.checksum));
        Ok(())
    }

    /// Runs `work`, after which the objects of a draft's synced copy may have no use.
    fn replace_synced_copy(
        &self,
        ledger: &mut Ledger,
        version: VersionId,
        work: impl FnOnce(&mut Ledger) -> Result<()>,
    ) -> Result<()> {
        let old = ledger.index().synced_copy(version)?;
        work(ledger)?;
        old.and_then(|it| it.tail).inspect(|tail| self.discard_object(&tail.key));
        Ok(())
    }

    fn apply_commit(&self, ledger: &mut Ledger, commit: &Proposal, seal: Seal) -> Result<()> {
        let Proposal { set, containers, writes, blobs, ends_draft, ends_copy, .. } = commit;
        let staged = staged_set(&set.changes);
        let before = |index: &IndexWriter| blobs.iter().try_for_each(|blob| index.store_blob(blob));
        let after = |index: &IndexWriter, ts| {
            // A transaction's commit bears the number of its staged set.
            if !containers.is_empty() {
                [set.id]
                    .into_iter()
                    .chain(staged)
                    .try_for_each(|it| index.commit_containers(it, ts))?;
            }
            ends_copy.map_or(Ok(()), |version| index.remove_synced_copy(version))?;
            ends_draft
                .map_or_else(|| index.commit_adopted(set.id, ts), |it| index.forget_draft(it))?;
            seal(index)
        };
        let publish =
            |ledger: &mut Ledger| ledger.publish(set.clone(), containers, writes, before, after);
        match ends_copy {
            Some(version) => self.replace_synced_copy(ledger, *version, publish),
            None => publish(ledger),
        }?;
        for blob in blobs {
            self.uploads.forget(blob.id);
        }
        if ledger.rebasing().is_some() {
            self.touched.lock().extend(set.changes.iter().filter_map(|change| match change {
                Change::Touch { id, .. } => Some(*id),
                _ => None,
            }));
        }
        if staged.is_some() {
            ledger.disturb_rebase();
            ledger.env().reclaim.ring();
        }
        Ok(())
    }

    fn apply_release(
        &self,
        ledger: &mut Ledger,
        Unused { commits, tables, objects }: &Unused,
        seal: Seal,
    ) -> Result<()> {
        let was_used = ledger.write(|index| {
            for &ts in commits {
                index.remove_pins_of(ts)?;
                index.commit(ts)?.map_or(Ok(()), |commit| index.expire_commit(commit))?;
            }
            tables.iter().try_for_each(|table| index.mark_reclaiming(*table))?;
            let mut was_used = false;
            for key in objects {
                was_used |= index.object_deleted(key)?;
            }
            seal(index).map(|()| was_used)
        })?;
        for key in objects {
            self.objects.unnamed.pending.lock().remove(key);
            self.objects.unnamed.garbage.lock().remove(key);
        }
        if was_used {
            ledger.disturb_rebase();
        }
        if let (Some(first), Some(last)) = (commits.iter().min(), commits.iter().max()) {
            let kept = ledger.index().commit_from(*last)?.unwrap_or(ledger.head());
            ledger.queue_sweep(Sweep::new(first.next(), kept.ts));
        }
        ledger.env().reclaim.ring();
        Ok(())
    }
}

fn apply_retirement(ledger: &mut Ledger, table: FileId, seal: Seal) -> Result<()> {
    // Retiring goes past the commit path, so no row may still be staged.
    while ledger.index().unfolded().is_some() {
        ledger.write(|index| index.fold(1024))?;
    }
    let dropped_at = ledger.index().dropped(table)?.map(|row| row.ts);
    ledger.write(|index| {
        if let Some(ts) = dropped_at {
            let mut batches = 0..BATCHES_PER_RETIREMENT;
            while batches.next().is_some() && index.retire_some(table, ts)? {}
        }
        seal(index)
    })?;
    if let Some(ts) = dropped_at.filter(|_| ledger.index().is_retired(table).is_ok_and(|it| it)) {
        ledger.queue_sweep(Sweep::new(ts, Ts::NEWEST));
        ledger.env().reclaim.ring();
    }
    Ok(())
}

/// The commits that an event expires.
pub(super) fn released_by(event: &Event) -> Vec<Ts> {
    if let Event::Release(unused) = event { unused.commits.clone() } else { Vec::new() }
}

/// Lets go of commits that are no longer kept. A host holds one only if it was not asked, having
/// no session. Whatever has been working from it must then fail, and not see a part of it.
pub(super) fn end_holds(state: &mut Namespace, is_gone: impl Fn(Ts) -> bool) {
    state.removals_mut().expired(&is_gone);
    if state.revoke_holds(is_gone) {
        state.revoke_transactions("this host was cut off for too long");
    }
}
