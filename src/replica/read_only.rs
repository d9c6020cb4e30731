//! The seam for a catalog that cannot be changed: a data directory that is left as it is, or a [`Follower`].
//!
//! SQLite has to write beside an index to read it. So a data directory is opened through a scratch directory,
//! which has a copy of its index and a symbolic link to its store.

use std::fs::{self, File};
use std::os::unix::fs::{DirBuilderExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};

use super::follower::Follower;
use crate::cluster::require_alone;
use crate::engine::{Engine, Seam, Upkeep, Waiter};
use crate::error::{AtPath, Error, Later, Result, Ticket};
use crate::format::AUDIT_FILE_NAMES;
use crate::format::{Decision, DraftState, INDEX_FILE_NAME, REDO_FILE_NAME, Ts, WAL_FILE_NAME};
use crate::ids::BlobId;
use crate::index::{BlobRow, DroppedRow, Index};
use crate::ledger::{
    Blobs, DataDirectory, Ledger, NewCommit, Options, Order, lock_directory, require_whole,
};
use crate::namespace::Namespace;
use crate::node::{Entry, Node, Process};
use crate::parts::{Closes, RemoteReader};
use crate::store::{self, Blob, Stores};
use crate::{recovery, runtime};

/// Ids for what only this process has, such as a transaction that can never commit.
const OWN_IDS: std::ops::Range<u64> = 1 << 56..1 << 57;

pub(crate) enum ReadOnly {
    /// The lock keeps writers out of the data directory.
    Directory {
        _scratch: ScratchDirectory,
        _lock: Flock<File>,
    },
    Following(Arc<Follower>),
}

pub(crate) struct ScratchDirectory(PathBuf);

impl Drop for ScratchDirectory {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

impl ReadOnly {
    pub fn open_directory(path: &Path, options: Options) -> Result<Engine> {
        let path = path.canonicalize().at(path)?;
        let lock = match Flock::lock(File::open(&path).at(&path)?, FlockArg::LockSharedNonblock) {
            Err((_, Errno::EWOULDBLOCK)) => return Err(Error::Locked(path)),
            other => other.map_err(|(_, errno)| errno).at(&path)?,
        };
        require_whole(&path)?;
        if crate::cluster::is_member(&path) {
            require_alone(&path)?;
        }
        if !path.join(INDEX_FILE_NAME).exists() {
            return Err(Error::NotADataDirectory {
                path,
                reason: "it has no index; to read a replica, add --replica".to_owned(),
            });
        }
        Index::check_header(&path)?;
        let scratch =
            std::env::temp_dir().join(format!("atomicfs-read-only-{}", runtime::new_uuid()));
        fs::DirBuilder::new().mode(0o700).create(&scratch).at(&scratch)?;
        let scratch = ScratchDirectory(scratch);
        for name in [INDEX_FILE_NAME, WAL_FILE_NAME, REDO_FILE_NAME]
            .into_iter()
            .filter(|it| path.join(it).exists())
        {
            let mut copy = File::create(scratch.0.join(name)).at(&scratch.0)?;
            File::open(path.join(name))
                .and_then(|mut it| std::io::copy(&mut it, &mut copy))
                .at(&scratch.0)?;
        }
        for name in [store::DIRECTORY, store::named::STORES].into_iter().chain(AUDIT_FILE_NAMES) {
            symlink(path.join(name), scratch.0.join(name)).at(name)?;
        }
        let moved = options
            .stores
            .iter()
            .find(|(name, at)| fs::read_link(Stores(&path).path(name)).ok().as_ref() != Some(at));
        if let Some((name, _)) = moved {
            return Err(Error::Store(format!(
                "the store {name:?} is new or has moved, which a read-only mount cannot note"
            )));
        }
        let directory = lock_directory(&scratch.0)?;
        Self::Directory { _scratch: scratch, _lock: lock }.open(directory, options, |state| {
            let index = state.index();
            let is_torn = recovery::was_cut_off(&path, index)? == Some(true) && index.mark()?.is_some();
            let is_promised = index.saved_drafts()?.iter().any(|it| it.synced || matches!(it.state, DraftState::Live(_)));
            if is_torn || is_promised {
                return Err(Error::Replica(format!(
                    "{} was being written when its last mount ended; mount it once without --read-only, to recover that", path.display())));
            }
            Ok(())
        })
    }

    pub(super) fn open(
        self,
        directory: DataDirectory,
        options: Options,
        check: impl FnOnce(&Namespace) -> Result<()>,
    ) -> Result<Engine> {
        recovery::open(directory, options, Arc::new(self), |state| {
            state.set_ids(OWN_IDS);
            check(state).and_then(|()| state.reload_head())
        })
    }

    fn follower(&self) -> Option<&Arc<Follower>> {
        match self {
            Self::Directory { .. } => None,
            Self::Following(follower) => Some(follower),
        }
    }
}

impl Order for ReadOnly {
    fn commit(&self, _: &mut Ledger, _: NewCommit) -> Result<()> {
        Err(Error::MountedReadOnly)
    }

    fn decide(&self, _: &mut Ledger, _: Decision) -> Result<()> {
        Err(Error::MountedReadOnly)
    }

    fn durable(&self, ledger: &Ledger) -> Ts {
        ledger.head().ts
    }

    fn limit_caching(&self, entry: &mut Entry) {
        if self.follower().is_some() {
            (entry.name_ttl, entry.attr_ttl) = (Duration::ZERO, Duration::ZERO);
        }
    }
}

impl Blobs for ReadOnly {
    fn open_blob(&self, ledger: &Ledger, id: BlobId) -> Result<Arc<Blob>> {
        match self.follower() {
            Some(follower) => follower.open_cached(&ledger.env().store, id),
            None => ledger
                .env()
                .store
                .open(id, || Ok(ledger.index().blob(id)?.ok_or(Error::Stale)?.home)),
        }
    }

    fn can_fetch(&self) -> bool {
        self.follower().is_some()
    }

    fn can_grow(&self) -> bool {
        false
    }
}

impl Closes for ReadOnly {
    fn is_shared(&self) -> bool {
        self.follower().is_some()
    }
}

impl Seam for ReadOnly {
    fn waiter(&self) -> Option<Box<dyn Waiter + '_>> {
        Some(Box::new(Fetching(self.follower()?, Vec::new())))
    }

    fn remote_reader(
        self: Arc<Self>,
        engine: Arc<Engine>,
        _: Node,
        _: Process,
    ) -> Option<Box<dyn RemoteReader>> {
        Some(self.follower()?.reader(engine))
    }
}

impl Upkeep for ReadOnly {
    fn retire(&self, _: &Engine, _: Vec<DroppedRow>) -> Result<Vec<DroppedRow>> {
        Ok(Vec::new())
    }

    fn is_steward(&self) -> bool {
        false
    }

    fn check_elsewhere(&self, _: &Engine, row: &BlobRow) -> Option<Result<()>> {
        Some(self.follower()?.check(row.id))
    }
}

/// It keeps what it has fetched open, since one version can need more than the cache holds.
struct Fetching<'a>(&'a Follower, Vec<Arc<Blob>>);

impl Waiter for Fetching<'_> {
    fn wait(&mut self, engine: &Engine, reason: Later) -> Result<()> {
        match reason {
            Later::Fetch(id) => {
                let store = &engine.env().store;
                self.0.fetch(store, id).map(|()| self.1.extend(self.0.open_cached(store, id)))
            }
            _ => Err(Error::MountedReadOnly),
        }
    }

    fn await_entry(&mut self, _: Ticket) -> Result<bool> {
        Err(Error::MountedReadOnly)
    }

    fn apply_entry(
        &mut self,
        _: &mut Namespace,
        _: &mut dyn FnMut(&mut Namespace) -> Result<()>,
    ) -> Result<()> {
        Err(Error::MountedReadOnly)
    }
}
