//! Makes what has been committed survive a power cut: first the bytes, then the index.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use uuid::Uuid;

use super::{or_absent, path_of};
use crate::error::{AtPath, Error, Result};
use crate::index;
use crate::model::Id;

/// Past this many blobs, one `syncfs` is cheaper than an `fsync` of each.
const MAX_LISTED: usize = 64;

pub(crate) struct Durability {
    root: PathBuf,
    /// SQLite keeps no locks on this file, so it is safe to have it open.
    log: File,
    /// `None` stands for too many to list, or for not knowing.
    unsynced: Mutex<Option<Vec<(Uuid, Id)>>>,
    /// Held for the length of a sync. It remembers a failure, because the kernel reports one
    /// only once and then calls the lost pages clean.
    failure: Mutex<Option<String>>,
}

impl Durability {
    /// `synced` says whether the last owner of the data directory left everything on disk.
    pub fn new(root: &Path, synced: bool) -> Result<Self> {
        let log = root.join(format!("{}-wal", index::FILE_NAME));
        Ok(Self {
            root: root.to_owned(),
            log: File::open(&log).at(&log)?,
            unsynced: Mutex::new(synced.then(Vec::new)),
            failure: Mutex::default(),
        })
    }

    /// Notes a blob that the index is about to depend on.
    pub fn wrote(&self, home: Uuid, blob: Id) {
        let mut unsynced = self.unsynced.lock();
        match unsynced.as_mut() {
            Some(listed) if listed.len() < MAX_LISTED => listed.push((home, blob)),
            _ => *unsynced = None,
        }
    }

    /// Returns when every commit made before the call is on disk.
    pub fn sync(&self) -> Result<()> {
        self.sync_bytes()?;
        self.remembering_failure(|| self.log.sync_data())
    }

    /// Syncs every blob that the index depends on.
    pub fn sync_bytes(&self) -> Result<()> {
        self.remembering_failure(|| {
            let unsynced = self.unsynced.lock().replace(Vec::new());
            unsynced.map_or_else(
                || Ok(nix::unistd::syncfs(&self.log)?),
                |listed| self.sync_blobs(&listed),
            )
        })
    }

    /// Syncs the index alone.
    pub fn sync_index(&self) -> Result<()> {
        Ok(self.log.sync_data()?)
    }

    fn remembering_failure(&self, work: impl FnOnce() -> io::Result<()>) -> Result<()> {
        let mut failure = self.failure.lock();
        if let Some(earlier) = &*failure {
            return Err(Error::Damaged(format!("an earlier sync failed ({earlier}); remount")));
        }
        Ok(work().inspect_err(|error| *failure = Some(error.to_string()))?)
    }

    fn sync_blobs(&self, blobs: &[(Uuid, Id)]) -> io::Result<()> {
        let paths: Vec<_> = blobs.iter().map(|&(home, id)| path_of(home, id)).collect();
        // In reverse order a file comes before the directories that lead to it.
        let with_parents: BTreeSet<_> = paths.iter().flat_map(|path| path.ancestors()).collect();
        for path in with_parents.iter().rev() {
            or_absent(File::open(self.root.join(path)).and_then(|file| file.sync_all()))?;
        }
        Ok(())
    }
}
