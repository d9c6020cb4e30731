//! The seam for a single host: the index orders commits, `store/` has the only copy of each blob, and
//! a close waits for nothing.
//!
//! Since no other host has its commits, it keeps a backup of its index, and rolls back what a power
//! cut has torn.

mod backup;
mod expiry;
mod journal;
mod power;
mod replay;

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

pub(crate) use self::backup::{has_backup, require_not_ahead};
use self::expiry::{Retiring, expire};
use self::journal::Journal;
#[cfg(test)]
pub(crate) use self::journal::frame;
pub(crate) use self::journal::read_frame;
pub(crate) use self::power::number_after_a_loss;
use self::power::{recover_commits, require_stores_to_recover};
pub(crate) use self::replay::{Replayed, changes_of, repeat, replay_backup};
use crate::engine::{Engine, Seam, Upkeep};
use crate::error::{Error, Result};
use crate::format::{Decision, Step, Ts};
use crate::ids::BlobId;
use crate::index::{DroppedRow, IndexWriter};
use crate::ledger::{Blobs, DataDirectory, Env, Ledger, NewCommit, Occasion, Options, Order};
use crate::parts::Closes;
use crate::recovery;
use crate::recovery::{Recovery, recover_drafts};
use crate::runtime::{Mutex, rank};
use crate::store::Blob;
use crate::store::Stores;

const IDS_PER_LEASE: u64 = 1 << 24;

#[derive(Default)]
pub(crate) struct Standalone {
    journal: Mutex<Journal, { rank::JOURNAL }>,
    retiring: Mutex<Retiring, { rank::RETIRING }>,
}

impl Standalone {
    /// Opens a data directory, and recovers from whatever ended its last owner.
    pub fn open(self: &Arc<Self>, directory: DataDirectory, options: Options) -> Result<Engine> {
        let had_wal = directory.had_wal;
        for (name, path) in &options.stores {
            Stores(&directory.path).register(name, path)?;
        }
        recovery::open(directory, options, Arc::clone(self) as _, |state| {
            if !had_wal {
                require_not_ahead(state.env().store.root(), state.index())?;
            }
            require_stores_to_recover(state)?;
            state.env().reserve.resize();
            self.open_journal(state)?;
            let recovery = Recovery::begin(state)?;
            state.renew_ids()?;
            let is_power_cut =
                recovery.cut_off.map_or(Ok(false), |cut| recover_commits(state, cut, &recovery))?;
            recovery.finish(state, is_power_cut, |state| {
                recover_drafts(state, is_power_cut, |_, saved| saved.synced)
            })
        })
    }

    /// Under the commit lock: the journal's number and length, and a descriptor to read it through.
    pub fn end_of_journal(&self, root: &Path) -> Option<(u64, u64, File)> {
        let mut journal = self.journal.lock();
        let bytes = journal.file()?.metadata().ok()?.len();
        Some((
            journal.number,
            bytes,
            File::open(backup::path_of(root, journal.number, backup::JOURNAL)).ok()?,
        ))
    }

    /// Follows a sync. Only a rebuild reads the journal, so nobody waits for this.
    pub fn sync_journal(&self) {
        let file = self.journal.lock().file();
        drop(file.map(|file| file.sync_data()));
    }
}

impl Order for Standalone {
    fn commit(&self, ledger: &mut Ledger, commit: NewCommit) -> Result<()> {
        let NewCommit { set, containers, writes, occasion } = commit;
        let id = set.id;
        let also = |index: &IndexWriter, ts| match &occasion {
            Occasion::Call => Ok(()),
            Occasion::Close(draft) => {
                draft.bytes.as_ref().map_or(Ok(()), |bytes| index.grow(&bytes.growth, ts))?;
                if draft.was_synced {
                    index.keep_draft(draft.version, ts)?;
                }
                index.forget_draft(draft.version)
            }
            Occasion::Capture(drafts) => drafts.iter().try_for_each(|draft| {
                draft.growth.map_or(Ok(()), |growth| index.grow(&growth, ts))?;
                index.save_draft(&draft.saved, ts)
            }),
            Occasion::Transaction(_) => {
                index.commit_containers(id, ts).and_then(|()| index.commit_adopted(id, ts))
            }
        };
        ledger.publish(set, &containers, &writes.unwrap_or_default(), |_| Ok(()), also)
    }

    fn decide(&self, ledger: &mut Ledger, decision: Decision) -> Result<()> {
        ledger.enact(&decision, &|_| Ok(()))
    }

    fn lease_ids(&self, ledger: &mut Ledger) -> Result<()> {
        let first = ledger.write(|index| index.lease_ids(IDS_PER_LEASE))?;
        // A lease that a power cut forgot would hand out the names of existing blobs.
        ledger.sync_index()?;
        ledger.set_ids(first..first + IDS_PER_LEASE);
        Ok(())
    }

    fn record(&self, env: &Env, step: &Step, is_urgent: bool) {
        env.replicate.ring();
        let mut journal = self.journal.lock();
        if !is_urgent {
            journal.append_soon(step);
        } else if journal.append(step) {
            env.backup.ring();
        }
    }

    fn durable(&self, ledger: &Ledger) -> Ts {
        ledger.durable()
    }
}

impl Blobs for Standalone {
    fn open_blob(&self, ledger: &Ledger, id: BlobId) -> Result<Arc<Blob>> {
        ledger.env().store.open(id, || Ok(ledger.index().blob(id)?.ok_or(Error::Stale)?.home))
    }

    fn can_fetch(&self) -> bool {
        false
    }

    fn can_grow(&self) -> bool {
        true
    }
}

impl Closes for Standalone {}

impl Seam for Standalone {
    fn secure_bytes(&self, engine: &Engine) -> Result<()> {
        engine.sync_bytes()
    }

    fn secure_commits(&self, engine: &Engine) -> Result<()> {
        engine.sync()
    }
}

impl Upkeep for Standalone {
    fn retire(&self, engine: &Engine, due: Vec<DroppedRow>) -> Result<Vec<DroppedRow>> {
        self.retiring.lock().retire(engine, due)
    }

    fn expire(&self, engine: &Engine, oldest: Ts, purged: &[DroppedRow]) -> Result<()> {
        expire(engine, oldest, purged)
    }

    fn finish_journal(&self) -> Option<(u64, u64)> {
        self.journal.lock().finish()
    }
}
