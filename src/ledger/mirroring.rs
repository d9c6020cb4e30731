//! Keeps `metadata/` in step with the index: at each commit, and after a crash or a failure.
//!
//! Comparing all of it takes as long as there are tables. So a commit that changes it says so in the
//! index until it has finished, and a start after a kill need look only at that commit's tables.

use std::path::PathBuf;
use std::time::Duration;

use super::Ledger;
use crate::error::Result;
use crate::format::{Change, Ts};
use crate::ids::FileId;
use crate::index::{At, Counter};
use crate::metadata::{Changed, Mirror};
use crate::{faults, metadata};

/// Every start compares all of a catalog that has up to this many tables. It takes milliseconds.
const FEW_CONTAINERS: u32 = 256;
const RETRY: Duration = Duration::from_secs(2);

impl Ledger {
    pub(super) fn mirrors(&self, containers: &[FileId]) -> Result<Vec<Option<Mirror>>> {
        containers.iter().map(|&id| Mirror::of(self.live(), id)).collect()
    }

    /// Follows a commit that has replaced the records of `containers`.
    pub(super) fn update_mirrors(&mut self, containers: &[FileId], before: Vec<Option<Mirror>>) {
        let updated = self.mirrors(containers).and_then(|after| {
            let changed: Vec<_> = (before.into_iter().zip(after))
                .filter(|(old, new)| old != new)
                .filter_map(|(old, new)| Some((old, new?)))
                .collect();
            metadata::update(&self.env.store, &changed)
        });
        if let Err(error) = updated {
            tracing::warn!(%error, "metadata/ is behind the index, and will be mended");
            self.mirror_is_behind = true;
            self.env.reclaim.ring();
        } else if !self.mirror_is_behind {
            // If this fails, the next start checks more than it has to.
            let _ = self.write_unhurried(|index| index.set_counter(Counter::MirrorCommit, None));
        }
    }

    /// On a full disk it stays behind, so that the reclaiming which frees the space can go on.
    pub fn mend_mirror(&mut self) -> Result<()> {
        if !self.mirror_is_behind {
            return Ok(());
        }
        match self.reconcile() {
            Err(error) if error.is_for_space() => self.env.reclaim.set(self.now().plus(RETRY)),
            unexplained => unexplained?.iter().for_each(|path| self.report_unexplained(path)),
        }
        Ok(())
    }

    /// Compares all of it. Returns the files that nothing explains.
    pub fn reconcile(&mut self) -> Result<Vec<PathBuf>> {
        self.mirror_is_behind = true;
        self.write_unhurried(|index| index.set_counter(Counter::MirrorCommit, Some(0)))?;
        let unexplained = metadata::reconcile(&self.index, &self.env.store)?;
        self.write_unhurried(|index| index.set_counter(Counter::MirrorCommit, None))?;
        self.mirror_is_behind = false;
        Ok(unexplained)
    }

    /// What a start does. `metadata/` is never synced, so it is trusted only under the page cache
    /// that it was last compared under, and not at all after a power cut (`cache` is then `None`).
    pub fn recover_mirror(&mut self, cache: Option<u64>) -> Result<Vec<PathBuf>> {
        // A test of a small catalog must not be spared what a large one does.
        let is_few =
            !faults::is_driven() && !self.index.has_more_containers_than(FEW_CONTAINERS)?;
        if !is_few && cache.is_some() && self.index.counter(Counter::MirrorCache)? == cache {
            let Some(ts) = self.index.counter(Counter::MirrorCommit)? else { return Ok(vec![]) };
            if let Some(changed) = self.tables_changed_by(Ts(ts))? {
                let unexplained =
                    metadata::reconcile_tables(&self.index, &self.env.store, changed)?;
                self.write_unhurried(|index| index.set_counter(Counter::MirrorCommit, None))?;
                return Ok(unexplained);
            }
        }
        let unexplained = self.reconcile()?;
        self.write_unhurried(|index| index.set_counter(Counter::MirrorCache, cache))?;
        Ok(unexplained)
    }

    /// Each one's files before and after the newest commit, if that is `ts` and this says it all.
    fn tables_changed_by(&self, ts: Ts) -> Result<Option<Vec<Changed>>> {
        let previous = Ts(ts.0.saturating_sub(1));
        if ts == Ts::ZERO || ts != self.head.ts || self.index.commit(previous)?.is_none() {
            return Ok(None);
        }
        let mut changed = Vec::new();
        for change in self.index.change_set(ts)?.changes {
            match (&change, change.container()) {
                (Change::Staged(_) | Change::Dropped { now: None, .. }, _) => return Ok(None),
                (_, Some(id)) => match Mirror::of(self.live(), id)? {
                    Some(new) if new.is_table => {
                        changed.push((Mirror::of(self.index.tree(At::Commit(previous)), id)?, new));
                    }
                    _ => return Ok(None),
                },
                _ => {}
            }
        }
        Ok(Some(changed))
    }

    /// Leaves `metadata/` for the reclaimer to mend.
    pub fn note_mirror_is_behind(&mut self) {
        self.mirror_is_behind = true;
    }
}
