//! Deletes the blobs that no row uses and no handle has open.

use std::collections::HashSet;
use std::fs;

use uuid::Uuid;

use super::{BATCH, FILES_PER_SYNC, RETRY, Reclaimer};
use crate::error::Result;
use crate::ids::{BlobId, FileId};
use crate::index::BlobRow;
use crate::namespace::Namespace;
use crate::store;

/// Where one pass is in the queue. Blobs that are open or have failed stay in it.
#[derive(Default)]
struct Progress {
    skipped: u32,
    failed: HashSet<BlobId>,
}

impl Reclaimer {
    pub(super) fn delete_blobs(&self) -> Result<()> {
        let env = self.engine.env();
        let mut progress = Progress::default();
        let mut synced = false;
        while !self.is_stopping()
            && let Some(free) = self.engine.step(|state| next_free_blobs(state, &mut progress))?
        {
            // A power cut must not take the index back to a state that needs these bytes. Only
            // this thread frees a version's bytes, so for those once in a pass is enough.
            let is_version = !synced && free.iter().any(|blob| blob.user != FileId::NONE);
            if is_version || (!free.is_empty() && self.engine.lock().index().has_past_drafts()?) {
                self.engine.sync()?;
                synced = true;
            }
            for blob in &free {
                if let Err(error) = env.store.delete(blob.id, blob.home) {
                    tracing::warn!(%error, "a deletion failed, and goes to the back of the queue");
                    progress.failed.insert(blob.id);
                    env.reclaim.set(env.clock.now().plus(RETRY));
                }
            }
            // A file that a power cut brought back without its row would be there for ever.
            let homes: Vec<_> = free.iter().map(|blob| store::directory_of(blob.home)).collect();
            env.durability.sync_paths(homes.iter().map(AsRef::as_ref))?;
            for some in free.chunks(BATCH as usize) {
                self.engine.step(|state| note_deletions(state, some, &progress.failed))?;
            }
        }
        Ok(())
    }
}

fn next_free_blobs(state: &Namespace, progress: &mut Progress) -> Result<Option<Vec<BlobRow>>> {
    let mut blobs = state.index().unused_blobs(progress.skipped, FILES_PER_SYNC)?;
    if blobs.is_empty() {
        return Ok(None);
    }
    let mut wanted = state.handles().blobs();
    if state.order().can_fetch() {
        wanted.extend(state.drafts().unfetched());
    }
    blobs.retain(|blob| {
        let stays = state.env().store.is_open(blob.id)
            || wanted.contains(&blob.id)
            || progress.failed.contains(&blob.id);
        if stays {
            state.handles().await_a_close();
        }
        progress.skipped += u32::from(stays);
        !stays
    });
    Ok(Some(blobs))
}

fn note_deletions(
    state: &mut Namespace,
    blobs: &[BlobRow],
    failed: &HashSet<BlobId>,
) -> Result<()> {
    if blobs.iter().any(|blob| blob.home.is_nil()) {
        // This fails for as long as the directory holds anything.
        let _ = fs::remove_dir(state.env().store.root().join(store::directory_of(Uuid::nil())));
    }
    state.write(|index| {
        blobs.iter().try_for_each(|BlobRow { id, .. }| {
            if failed.contains(id) {
                index.blob_deletion_failed(*id)
            } else {
                index.blob_deleted(*id)
            }
        })
    })?;
    for blob in blobs {
        state.order().note_deleted(blob);
    }
    Ok(())
}
