//! Reports what is in `store/` that the index does not explain. It never deletes it.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use uuid::Uuid;

use super::Reclaimer;
use crate::error::{AtPath, Result};
use crate::index::{At, Index};
use crate::model::Role;
use crate::store;

fn list(directory: &Path) -> impl Iterator<Item = Result<PathBuf>> {
    fs::read_dir(directory).into_iter().flatten().map(move |entry| Ok(entry.at(directory)?.path()))
}

fn name_of(path: &Path) -> &[u8] {
    path.file_name().unwrap_or_default().as_bytes()
}

/// Whether a store directory holds blobs, or `None` if it is nobody's.
fn holds_blobs(index: &Index, uuid: Uuid) -> Result<Option<bool>> {
    let Some(id) = index.object(uuid)? else { return Ok(uuid.is_nil().then_some(true)) };
    let role = index.tree(At::Live).record(id)?.and_then(|row| row.value.role());
    Ok(Some(!matches!(role, Some(Role::Database(_)))))
}

impl Reclaimer {
    /// Looks through the whole store, which is done once after each start.
    pub(super) fn report_strays(&mut self) -> Result<()> {
        let shared = std::sync::Arc::clone(&self.shared);
        let index = shared.connect()?;
        let root = shared.env.store.root();
        for shard in list(&root.join(store::DIRECTORY)) {
            let shard = shard?;
            if !shard.is_dir() {
                self.report(&shard);
            }
            for directory in list(&shard) {
                let directory = directory?;
                let uuid = Uuid::try_parse_ascii(name_of(&directory)).ok();
                let uuid = uuid.filter(|&uuid| root.join(store::directory_of(uuid)) == directory);
                match uuid.map(|uuid| holds_blobs(&index, uuid)).transpose()?.flatten() {
                    None => self.report(&directory),
                    Some(false) => {}
                    Some(true) => self.report_stray_blobs(&index, &directory)?,
                }
            }
        }
        Ok(())
    }

    fn report_stray_blobs(&mut self, index: &Index, directory: &Path) -> Result<()> {
        for path in list(directory) {
            if self.is_stopping() {
                break;
            }
            let path = path?;
            let blob = store::blob_named(name_of(&path)).map(|id| index.blob(id)).transpose()?;
            if blob.flatten().is_none() {
                self.report(&path);
            }
        }
        Ok(())
    }
}
