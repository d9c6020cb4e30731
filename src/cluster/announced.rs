//! What other hosts hear of a draft before it commits, and what they do if its host is lost.
//!
//! `fsync` puts a synced copy of the draft in the log, which another host commits if this one is
//! lost before the close. `O_EXCL`, `link` and `RENAME_NOREPLACE` first *claim* the draft's name there,
//! until the draft ends.

use std::sync::Arc;

use super::Member;
use super::objects::Occasion;
use super::uploads::stored;
use crate::engine::Upkeep;
use crate::error::{Error, Result};
use crate::format::{Event, Object, SyncedCopy, name_of_object};
use crate::ids::VersionId;
use crate::index::Index;
use crate::namespace::{Namespace, Ordered, Plan};
use crate::node::Branch;
use crate::parts::{Copying, Draft};
use crate::runtime;
use crate::store::{Blob, PendingObject, Upload};

pub(super) fn has_synced_copy(index: &Index, version: VersionId) -> bool {
    !matches!(index.synced_copy(version), Ok(None))
}

/// Whether other hosts know of a draft, and so must hear of its end.
pub(super) fn is_announced(index: &Index, version: VersionId) -> bool {
    has_synced_copy(index, version) || index.has_claims(version).unwrap_or(true)
}

/// The commit of a lost draft's copy, with the blob that its own bytes have been fetched into.
struct CopyCommit<'a>(&'a SyncedCopy, Option<&'a (Arc<Blob>, Arc<Upload>)>);

impl Ordered for CopyCommit<'_> {
    fn attempt(&self, state: &mut Namespace) -> Result<()> {
        state.commit_copy(self.0, self.1)
    }
}

impl Member<'_> {
    /// Returns when the cluster has a draft as it is now, and every file that was closed before.
    pub(super) fn share_copy(&self, draft: &Arc<Draft>) -> Result<()> {
        self.cluster.await_queued(runtime::now())?;
        loop {
            self.cluster.uploads.upload_draft(draft, Occasion::Sync)?;
            let was_in_doubt = self.mark_copy(draft, true)?;
            let is_done = self.change(|state| {
                state.require_claim(draft)?;
                let event = match state.copy_of(draft) {
                    Copying::NotUploaded => return Ok(Plan::done(false)),
                    Copying::Needless => None,
                    Copying::Nameless => is_announced(state.index(), draft.version)
                        .then_some(Event::Withdraw(draft.version)),
                    Copying::Ready(saved, tail) => {
                        let blobs =
                            stored(state.index(), saved.record.extents().iter().map(|it| it.blob))?;
                        let copy =
                            SyncedCopy { host: self.cluster.host, draft: *saved, blobs, tail };
                        let is_new = state
                            .index()
                            .synced_copy(draft.version)?
                            .is_none_or(|old| !old.is_like(&copy));
                        is_new.then(|| Event::SyncedCopy(Box::new(copy)))
                    }
                };
                Ok(event.map_or_else(Plan::new, |event| self.append(event)).giving(true))
            });
            if !matches!(is_done, Err(Error::OutcomeUnknown | Error::Interrupted)) {
                self.mark_copy(draft, was_in_doubt && !matches!(is_done, Ok(true)))?;
            }
            if is_done? {
                return Ok(());
            }
        }
    }

    /// If this host misses both a copy and its commit, it would append those bytes again. Returns the old mark.
    fn mark_copy(&self, draft: &Draft, is_in_doubt: bool) -> Result<bool> {
        self.lock().write_unhurried(|index| {
            let was = index.is_copy_in_doubt(draft.version)?;
            index.set_copy_in_doubt(draft.version, is_in_doubt).map(|()| was)
        })
    }

    /// Returns when the cluster has every closed file, and each synced one under its name.
    pub fn hand_to_cluster(&self) -> Result<()> {
        let state = self.lock();
        let renamed = Vec::from_iter(state.index().synced_copies()?.iter().filter_map(|it| {
            let draft = state.drafts().of(Branch::LIVE, it.draft.file)?;
            (draft.version == it.draft.version && draft.names() != it.draft.names)
                .then(|| Arc::clone(draft))
        }));
        drop(state);
        self.cluster.await_queued(runtime::now())?;
        renamed.iter().try_for_each(|draft| self.share_copy(draft))
    }

    /// Whether a draft is lost, and it is for this host to end it: as its own, or as the steward.
    pub(super) fn is_lost(&self, version: VersionId, host: u64) -> Result<bool> {
        if host == self.cluster.host {
            return Ok(!self.step(|state| state.index().has_draft(version))?);
        }
        // The list of hosts here may not have one that has just come.
        let is_known = self.cluster.hosts.lock().all().any(|it| it == host);
        Ok(self.cluster.is_steward() && !is_known && !self.cluster.has_session(host)?)
    }

    /// Commits the synced copies of drafts that are lost.
    pub fn commit_orphans(&self) -> Result<()> {
        for synced_copy in self.step(|state| state.index().synced_copies())? {
            if self.is_lost(synced_copy.draft.version, synced_copy.host)? {
                self.commit_orphan(&synced_copy)?;
            }
        }
        Ok(())
    }

    fn commit_orphan(&self, copy: &SyncedCopy) -> Result<()> {
        let objects = &self.cluster.objects;
        let fetch = |object: Object| {
            let pending = Arc::new(PendingObject::new(
                &objects.unnamed,
                name_of_object(&object.key).to_owned(),
            ));
            let blob = self.lock().new_blob(copy.draft.home, |_, _| Ok(()))?;
            objects.get_file(&object, &blob.writer()?)?;
            let upload = Arc::new(Upload { blob: blob.id, object, pending });
            Ok::<_, Error>((blob, upload))
        };
        let tail = copy.tail.clone().map(fetch).transpose()?;
        let committed = self.change(|state| {
            let is_current =
                state.index().synced_copy(copy.draft.version)?.is_some_and(|it| it.is_like(copy));
            Ok(Plan::new().and(is_current.then_some(CopyCommit(copy, tail.as_ref()))))
        });
        drop(tail);
        self.env().reclaim.ring();
        committed
    }

    /// Frees the names of drafts that are lost.
    pub fn end_orphaned_claims(&self) -> Result<()> {
        for (version, host) in self.step(|state| state.index().claiming_drafts())? {
            if self.is_lost(version, host)? {
                self.change(|state| {
                    // The commit of its synced copy ends its claims.
                    let is_due = !has_synced_copy(state.index(), version)
                        && is_announced(state.index(), version);
                    Ok(if is_due { self.append(Event::Withdraw(version)) } else { Plan::new() })
                })?;
            }
        }
        Ok(())
    }
}
