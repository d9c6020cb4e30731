//! The rows of a large commit: its author uploads them, and each other host stages them again.
//!
//! They travel as changes that expect nothing, since the log's position has been checked.

use super::propose::blobs_of;
use super::uploads::stored;
use super::{Cluster, Member};
use crate::error::Result;
use crate::format::{Change, Link, Object, Proposal, Rows, Ts, decode, encode, staged_set};
use crate::ids::{FileId, TxnId};
use crate::index::Index;
use crate::metadata;
use crate::namespace::{Namespace, Plan};
use crate::store::PendingObject;

const ROWS_PER_OBJECT: usize = 8192;
const ROWS_PER_STEP: u32 = 32;

impl Member<'_> {
    /// Uploads the rebased form of a large transaction, and the blobs that it uses.
    pub fn export_rows(&self, set: TxnId) -> Result<Vec<(PendingObject, Object)>> {
        self.cluster.touched.lock().clear();
        let (mut exported, mut changes) = (Vec::new(), Vec::new());
        let (mut key, mut link) = (Some(0), Link::new(FileId::NONE, b""));
        loop {
            let more = self.step(|state| match key {
                Some(after) => {
                    state.index().staged_changes(set, after, ROWS_PER_STEP).map(|(some, last)| {
                        key = last;
                        changes.extend(some);
                        true
                    })
                }
                None => state.index().staged_entries(set, &link, ROWS_PER_STEP).map(|some| {
                    let last = some.last().map(|(last, _)| link = last.clone());
                    changes.extend(some.into_iter().map(|(link, now)| Change::Entry {
                        link,
                        was: None,
                        now,
                    }));
                    last.is_some()
                }),
            })?;
            if !more || changes.len() >= ROWS_PER_OBJECT {
                exported.push(self.export(std::mem::take(&mut changes))?);
            }
            if !more {
                return Ok(exported);
            }
        }
    }

    fn export(&self, changes: Vec<Change>) -> Result<(PendingObject, Object)> {
        let (ids, mut blobs) = (Vec::from_iter(blobs_of(&changes)), Vec::new());
        for some in ids.chunks(8 * ROWS_PER_STEP as usize) {
            blobs.extend(self.change_in_turn(|state| {
                stored(state.index(), some.iter().copied()).map(Plan::done)
            })?);
        }
        let pending = self.cluster.objects.begin("log/rows");
        let object =
            self.cluster.objects.put_bytes(pending.key(), &encode(&Rows { blobs, changes })?)?;
        Ok((pending, object))
    }

    /// Stages another host's large commit as `set`, and makes the commit stand for that.
    pub(super) fn import_rows(&self, commit: &mut Proposal, set: TxnId) -> Result<()> {
        let stage = |Rows { blobs, changes }: &Rows| {
            let by_id: std::collections::HashMap<_, _> =
                blobs.iter().map(|it| (it.id, it)).collect();
            changes.chunks(ROWS_PER_STEP as usize).try_for_each(|some| {
                self.step(|state| {
                    make_way(state, some)?;
                    state.write(|index| {
                        let mut used = blobs_of(some).into_iter().filter_map(|id| by_id.get(&id));
                        used.try_for_each(|blob| index.store_blob(blob))?;
                        index.stage_as_given(set, some)
                    })
                })
            })
        };
        for object in &commit.rows {
            stage(&decode(&self.cluster.objects.get_bytes(object)?)?)?;
        }
        stage(&commit.patches)?;
        for change in &mut commit.set.changes {
            if let Change::Staged(own) = change {
                *own = set;
            }
        }
        self.finish_folding()
    }
}

/// Forgets whatever has the UUID of a table or database that `changes` bring. That is one whose
/// files this host has yet to delete, or one that a transaction here has made and cannot commit.
pub(super) fn make_way(state: &mut Namespace, changes: &[Change]) -> Result<()> {
    for change in changes {
        let Change::Record { id, was: None, now: Some(record) } = change else { continue };
        let Some(other) =
            record.container().map(|it| state.index().container(it.uuid)).transpose()?.flatten()
        else {
            continue;
        };
        match state.index().dropped(other)? {
            // Commit 0 stands for one whose transaction has ended here.
            Some(row) if other != *id || row.ts == Ts::ZERO => {
                metadata::remove_dropped(&state.env().store, &row.dropped)?;
            }
            None if other != *id => {
                state.revoke_transactions("another host has used the UUID of a table that it made");
            }
            _ => continue,
        }
        state.write(|index| index.forget_container(other))?;
    }
    Ok(())
}

impl Cluster {
    /// For a large commit: those of its rows that other commits have changed since they were uploaded.
    pub(super) fn patches(&self, index: &Index, changes: &[Change]) -> Result<Rows> {
        let mut patches = Rows::default();
        let Some(set) = staged_set(changes) else { return Ok(patches) };
        let touched = self.touched.lock().clone();
        for id in touched {
            if let Some(row) = index.staged_record(set, id)? {
                patches.changes.push(Change::Record { id, was: None, now: row.0 });
            }
        }
        Ok(patches)
    }
}
