//! Puts blobs in the object store, and keeps them there until a commit names them.

use uuid::Uuid;

use super::bucket::new_key;
use super::{Cluster, Member};
use crate::error::{Error, Later, Result};
use crate::format::Stored;
use crate::ids::BlobId;
use crate::index::Index;
use crate::parts::Draft;
use crate::runtime::{self, Mutex};
use crate::store;
use crate::store::{Blob, PendingObject, Upload};

const UPLOADERS: usize = 8;

impl Cluster {
    /// It must be made before the object is.
    pub(super) fn begin_object(&self, key: String) -> PendingObject {
        PendingObject::new(&self.unnamed, key)
    }

    pub(crate) fn upload(&self, blob: &Blob, table: Uuid, len: u64) -> Result<Upload> {
        let pending = self.begin_object(new_key(&format!("parts/{table}/{:016x}", blob.id.0)));
        let object = self.put_file(pending.key(), &blob.file, len)?;
        Ok(Upload { blob: blob.id, object, pending })
    }

    /// Has the object store hold a draft's own bytes as they are now.
    pub(super) fn upload_draft(&self, draft: &Draft) -> Result<()> {
        draft.upload(|blob, table, len| self.upload(blob, table, len))
    }
}

/// Where blobs are in the object store, once they all are.
pub(crate) fn stored(
    index: &Index,
    blobs: impl IntoIterator<Item = BlobId>,
) -> Result<Vec<Stored>> {
    let (mut stored, mut lacking) = (Vec::new(), Vec::new());
    for id in blobs {
        match index.blob(id)?.ok_or(Error::Stale)?.stored() {
            Some(blob) => stored.push(blob),
            None => lacking.push(id),
        }
    }
    if lacking.is_empty() { Ok(stored) } else { Err(Later::Upload(lacking).into()) }
}

impl Member<'_> {
    /// Uploads blobs that no longer change, several at once.
    pub(super) fn upload_blobs(&self, blobs: &[BlobId]) -> Result<()> {
        let rest = Mutex::<_>::new(blobs.iter());
        let work = || loop {
            let Some(id) = rest.lock().next() else { return Ok(()) };
            self.upload_blob(*id).inspect_err(|_| *rest.lock() = [].iter())?;
        };
        let results = runtime::on_threads(UPLOADERS.min(blobs.len()).saturating_sub(1), work);
        results.into_iter().try_for_each(|it| it.unwrap_or(Err(Error::Stale)))
    }

    fn upload_blob(&self, id: BlobId) -> Result<()> {
        let (row, blob) = {
            let state = self.lock();
            let row = state.index().blob(id)?.ok_or(Error::Stale)?;
            if row.stored().is_some() {
                return Ok(());
            }
            let blob = self.env().store.open(id, || Ok(row.home))?;
            (row, blob)
        };
        let Upload { object, pending, .. } = self.cluster.upload(&blob, row.home, row.len)?;
        if row.sum.len == row.len && row.sum != object.sum {
            let path = store::path_of(row.home, id);
            let path = path.display();
            return Err(Error::Damaged(format!(
                "{path} does not match its checksum; run `atomicfs scrub`"
            )));
        }
        let mut state = self.lock();
        if pending.holds() {
            let stored = Stored { id, home: row.home, blocks: row.blocks, object };
            state.write(|index| index.store_blob(&stored))?;
            pending.mark_named();
            self.cluster.note_cached(self.env(), &blob);
        }
        drop((state, blob));
        self.trim_cache()
    }
}
