//! Every sync of the data directory, and the memory of one that has failed.
//!
//! The kernel reports a failed write-back once, and then calls the lost pages clean. A second
//! sync would succeed and mean nothing, so after one failure they all fail.

use std::collections::{BTreeSet, HashSet};
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use nix::sys::statfs::{FUSE_SUPER_MAGIC, fstatfs, statfs};
use uuid::Uuid;

use super::{Stores, old_path_of};
use super::{directory_of, path_of};
use crate::error::{AtPath, Error, Result};
use crate::faults;
use crate::format::WAL_FILE_NAME;
use crate::ids::BlobId;
use crate::runtime::Mutex;

const MAX_REACHABLE: usize = 4096;

pub(crate) struct Durability {
    root: PathBuf,
    /// SQLite keeps no locks on this file, so it is safe to have it open.
    log: File,
    /// `syncfs` does not reach a FUSE daemon, and succeeds all the same.
    pub can_sync_everything: bool,
    has_named_stores: bool,
    failure: OnceLock<String>,
    /// Store directories whose own names, and those above them, are on disk.
    reachable: Mutex<HashSet<Uuid>>,
}

/// Some filesystems cannot sync a directory, and have no need to.
fn sync(file: &File) -> io::Result<()> {
    match file.sync_all() {
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) && file.metadata()?.is_dir() => {
            Ok(())
        }
        other => other,
    }
}

/// Gives a finished file its real name, so that a power cut leaves it whole or absent.
pub(crate) fn rename_durably(from: &Path, to: &Path) -> Result<()> {
    let sync_path =
        |path: &Path| faults::step("sync a file").and_then(|()| sync(&File::open(path)?)).at(path);
    sync_path(from)?;
    faults::step("rename a file").and_then(|()| fs::rename(from, to)).at(to)?;
    to.parent().map_or(Ok(()), sync_path)
}

impl Durability {
    pub fn new(root: &Path) -> Result<Self> {
        let path = root.join(WAL_FILE_NAME);
        let log = File::open(&path).at(&path)?;
        let stores = Stores(root).names();
        let reaches = |name: &String| {
            statfs(&Stores(root).path(name))
                .is_ok_and(|it| it.filesystem_type() != FUSE_SUPER_MAGIC)
        };
        let can_sync_everything = fstatfs(&log).at(&path)?.filesystem_type() != FUSE_SUPER_MAGIC
            && stores.iter().all(reaches);
        Ok(Self {
            root: root.to_owned(),
            log,
            can_sync_everything,
            has_named_stores: !stores.is_empty(),
            failure: OnceLock::new(),
            reachable: Mutex::default(),
        })
    }

    pub fn require_sound(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |failure| Err(Error::SyncFailed(failure.clone())))
    }

    fn attempt(&self, name: &'static str, work: impl FnOnce() -> io::Result<()>) -> Result<()> {
        self.require_sound()?;
        if let Err(error) = faults::step(name).and_then(|()| work()) {
            let _ = self.failure.set(error.to_string());
        }
        self.require_sound()
    }

    pub fn sync_index(&self) -> Result<()> {
        self.attempt("sync the index", || self.log.sync_data())
    }

    pub fn sync_everything(&self) -> Result<()> {
        let stores = Stores(&self.root);
        for name in stores.names().iter().filter(|it| stores.is_present(it)) {
            let directory = File::open(stores.path(name)).at(name)?;
            self.attempt("sync everything", || Ok(nix::unistd::syncfs(&directory)?))?;
        }
        self.attempt("sync everything", || Ok(nix::unistd::syncfs(&self.log)?))
    }

    pub fn sync_file(&self, file: &File) -> Result<()> {
        self.attempt("sync a file", || sync(file))
    }

    /// Leaves out the blob's times, which on most filesystems would cost a second write.
    pub fn sync_bytes(&self, blob: &File) -> Result<()> {
        self.attempt("sync a file", || blob.sync_data())
    }

    /// Syncs blobs, and the names that lead to them.
    pub fn sync_blobs(&self, blobs: &[(Uuid, BlobId)]) -> Result<()> {
        let paths: Vec<_> = blobs.iter().map(|&(home, id)| path_of(home, id)).collect();
        self.sync_paths(paths.iter().map(AsRef::as_ref))?;
        if self.has_named_stores {
            // After the others, because a move may have begun meanwhile.
            let old = Vec::from_iter(blobs.iter().map(|&(home, id)| old_path_of(home, id)));
            self.sync_paths(old.iter().flat_map(|path| path.ancestors().take(3)))?;
        }
        self.sync_homes(blobs.iter().map(|(home, _)| *home).collect())
    }

    /// Syncs store directories, and the names that lead to them.
    pub fn sync_homes(&self, mut homes: BTreeSet<Uuid>) -> Result<()> {
        let reachable = self.reachable.lock();
        let levels = |home: &Uuid| if reachable.contains(home) { 1 } else { usize::MAX };
        let paths: Vec<_> = homes.iter().map(|home| (directory_of(*home), levels(home))).collect();
        // The nil UUID's directory comes and goes.
        homes.retain(|home| {
            !home.is_nil()
                && !reachable.contains(home)
                && self.root.join(directory_of(*home)).exists()
        });
        drop(reachable);
        self.sync_paths(paths.iter().flat_map(|(path, levels)| path.ancestors().take(*levels)))?;
        let mut reachable = self.reachable.lock();
        if reachable.len() + homes.len() > MAX_REACHABLE {
            reachable.clear();
        }
        reachable.extend(homes);
        Ok(())
    }

    /// Its UUID can be used again.
    pub fn note_removed(&self, home: Uuid) {
        self.reachable.lock().remove(&home);
    }

    /// Syncs those that exist of some paths in the data directory.
    pub fn sync_paths<'a>(&self, paths: impl IntoIterator<Item = &'a Path>) -> Result<()> {
        // In reverse order a file comes before the directories that lead to it.
        for path in BTreeSet::from_iter(paths).iter().rev() {
            match File::open(self.root.join(path)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                file => self.sync_file(&file.at(path)?)?,
            }
        }
        Ok(())
    }
}
