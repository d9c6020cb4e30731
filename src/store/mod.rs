//! The UUID store: one directory per table, one plain file per blob.
//!
//! The prefix of a blob that a version names never changes. A blob that is open
//! anywhere in this process, or that an open version names, is never deleted.

mod blob;
pub(crate) mod checksum;
pub(crate) mod copy;
mod durability;
mod fullness;
pub(crate) mod named;
mod page_cache;
pub(crate) mod patch;
mod probe;
pub(crate) mod reserve;
mod survey;
mod uploads;

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag, openat};
use nix::sys::stat::Mode;
use nix::unistd::linkat;
use uuid::Uuid;

pub(crate) use self::blob::{Blob, Exposure, Extension};
pub(crate) use self::durability::{Durability, rename_durably};
pub(crate) use self::fullness::{Fullness, Loan};
pub(crate) use self::named::{Stores, old_directory_of};
pub(crate) use self::page_cache::{LOST_CACHE, page_cache_number};
use self::probe::Abilities;
pub(crate) use self::reserve::{NEARLY_NOTHING, Reserve};
pub(crate) use self::survey::{Found, survey};
pub(crate) use self::uploads::{PendingObject, Unnamed, Upload};
use crate::error::{AtPath, Error, Result};
use crate::faults;
use crate::ids::BlobId;
use crate::runtime::Mutex;

pub(crate) const DIRECTORY: &str = "store";

type OpenBlobs = Mutex<HashMap<BlobId, Weak<Blob>>>;

pub(crate) struct Store {
    /// The data directory.
    root: PathBuf,
    root_file: File,
    open: Arc<OpenBlobs>,
    abilities: Mutex<Option<Abilities>>,
    /// Whether the data directory has any named store.
    pub has_named: bool,
}

/// The store directory of a table or database, relative to the data directory.
pub(crate) fn directory_of(uuid: Uuid) -> PathBuf {
    let uuid = uuid.to_string();
    [DIRECTORY, &uuid[..3], &uuid].iter().collect()
}

pub(crate) fn path_of(home: Uuid, id: BlobId) -> PathBuf {
    directory_of(home).join(format!("{:016x}", id.0))
}

pub(crate) fn old_path_of(home: Uuid, id: BlobId) -> PathBuf {
    old_directory_of(home).join(format!("{:016x}", id.0))
}

/// The blob that a file in a store directory is, going by its name.
pub(crate) fn blob_named(name: &[u8]) -> Option<BlobId> {
    let name = str::from_utf8(name).ok()?;
    let id = u64::from_str_radix(name, 16).ok()?;
    (format!("{id:016x}") == name).then_some(BlobId(id))
}

/// Treats "it is not there" as success.
pub(crate) fn or_absent(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

impl Store {
    pub fn new(root: &Path) -> Result<Self> {
        let root_file = File::open(root).at(root)?;
        Ok(Self {
            root: root.to_owned(),
            root_file,
            open: Arc::default(),
            abilities: Mutex::default(),
            has_named: root.join(named::STORES).exists(),
        })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn named(&self) -> Stores<'_> {
        Stores(&self.root)
    }

    /// The named store that has a table's store directory, if one has.
    pub fn holder_of(&self, home: Uuid) -> Option<String> {
        self.has_named.then(|| self.named().holder_of(&directory_of(home)))?
    }

    /// Where a blob's file is or would be, relative to the data directory.
    pub fn locate(&self, id: BlobId, home: Uuid) -> Result<PathBuf> {
        if self.has_named {
            let old = old_path_of(home, id);
            if self.root.join(&old).exists() {
                return Ok(old);
            }
            self.named().require_table(home)?;
        }
        Ok(path_of(home, id))
    }

    /// Opens a blob's file, which may move meanwhile. The inner result is that of the system call.
    fn open_located(&self, id: BlobId, home: Uuid, flags: OFlag) -> Result<nix::Result<File>> {
        let mut retries = 0..if self.has_named { 2 } else { 0 };
        loop {
            match self.open_file(&self.locate(id, home)?, flags) {
                Err(Errno::ENOENT) if retries.next().is_some() => {}
                result => return Ok(result),
            }
        }
    }

    /// It does nothing for a table whose store is not present.
    pub fn create_directory(&self, uuid: Uuid) -> Result<()> {
        if let Some(name) = self.holder_of(uuid) {
            let is_lost =
                !self.root.join(directory_of(uuid)).is_dir() && self.named().is_present(&name);
            return if is_lost {
                self.named().make_directory(uuid, &directory_of(uuid), Some(&name))
            } else {
                Ok(())
            };
        }
        let path = self.root.join(directory_of(uuid));
        faults::step("make a store directory").and_then(|()| fs::create_dir_all(&path)).at(path)
    }

    /// Makes an empty blob. Its row must already be in the index.
    pub fn create(&self, id: BlobId, home: Uuid) -> Result<Arc<Blob>> {
        let path = path_of(home, id);
        faults::step("make a blob")?;
        let flags = OFlag::O_RDONLY | OFlag::O_CREAT | OFlag::O_EXCL;
        let file = match self.open_file(&path, flags) {
            Err(Errno::ENOENT) => {
                self.named().require_table(home)?;
                self.create_directory(home)?;
                self.open_file(&path, flags)
            }
            other => other,
        };
        Ok(self.adopt(id, file.at(path)?))
    }

    /// Opens a blob, or shares it if it is open. `home` is asked only in the first case.
    pub fn open(&self, id: BlobId, home: impl FnOnce() -> Result<Uuid>) -> Result<Arc<Blob>> {
        let shared = self.open.lock().get(&id).and_then(Weak::upgrade);
        if let Some(blob) = shared {
            return Ok(blob);
        }
        let home = home()?;
        let path = path_of(home, id);
        match self.open_located(id, home, OFlag::O_RDONLY)? {
            Err(Errno::ENOENT) => Err(Error::Damaged(format!("{} is missing", path.display()))),
            other => Ok(self.adopt_or_share(id, other.at(path)?)),
        }
    }

    /// Opens a blob to check it, which does not keep it from being deleted.
    pub fn peek(&self, id: BlobId, home: Uuid) -> io::Result<File> {
        let open =
            |flags| self.open_located(id, home, OFlag::O_RDONLY | flags).map_err(io::Error::other);
        match open(OFlag::O_NONBLOCK)? {
            // An append has a lease on it for an instant.
            Err(Errno::EAGAIN) => Ok(open(OFlag::empty())??),
            other => Ok(other?),
        }
    }

    /// Stands in for a blob that is missing. It is empty, so reading the version fails.
    pub fn placeholder(&self, id: BlobId) -> Result<Arc<Blob>> {
        let mut blob = Blob::new(id, File::open("/dev/null")?, Arc::clone(&self.open));
        blob.is_placeholder = true;
        Ok(Arc::new(blob))
    }

    fn open_file(&self, path: &Path, flags: OFlag) -> nix::Result<File> {
        let mode = Mode::S_IRUSR | Mode::S_IWUSR;
        openat(&self.root_file, path, flags | OFlag::O_CLOEXEC | OFlag::O_NOATIME, mode)
            .or_else(|errno| match errno {
                // O_NOATIME is for the file's owner.
                Errno::EPERM => openat(&self.root_file, path, flags | OFlag::O_CLOEXEC, mode),
                _ => Err(errno),
            })
            .map(File::from)
    }

    fn adopt(&self, id: BlobId, file: File) -> Arc<Blob> {
        let blob = Arc::new(Blob::new(id, file, Arc::clone(&self.open)));
        self.open.lock().insert(id, Arc::downgrade(&blob));
        blob
    }

    /// Another thread may have opened the same blob meanwhile, and there must be only one [`Blob`] of it.
    fn adopt_or_share(&self, id: BlobId, file: File) -> Arc<Blob> {
        let mut open = self.open.lock();
        open.get(&id).and_then(Weak::upgrade).unwrap_or_else(|| {
            let blob = Arc::new(Blob::new(id, file, Arc::clone(&self.open)));
            open.insert(id, Arc::downgrade(&blob));
            blob
        })
    }

    /// The first call tries them out. If that fails, as on a full disk, there are none for now.
    pub fn abilities(&self) -> Abilities {
        let mut known = self.abilities.lock();
        if known.is_none() {
            *known = Abilities::of(&self.root).ok();
            if let Some(it) = known.filter(|it| !(it.shows_writers && it.shows_writes)) {
                tracing::info!(?it, "the backing filesystem hides writes, so drafts are served");
            }
        }
        known.unwrap_or_default()
    }

    pub fn is_open(&self, id: BlobId) -> bool {
        self.open.lock().contains_key(&id)
    }

    pub fn holds(&self, id: BlobId, home: Uuid) -> bool {
        self.locate(id, home).is_ok_and(|path| self.root.join(path).is_file())
    }

    pub fn is_same_file(&self, id: BlobId, home: Uuid, other: &Path) -> bool {
        let identity = |path: &Path| path.symlink_metadata().map(|it| (it.dev(), it.ino())).ok();
        identity(other)
            .is_some_and(|other| identity(&self.root.join(path_of(home, id))) == Some(other))
    }

    /// Makes an open file from outside the store a blob too. Its row must already be in the index.
    pub fn link_in(&self, file: &File, id: BlobId, home: Uuid) -> Result<()> {
        self.create_directory(home)?;
        let (source, path) = (format!("/proc/self/fd/{}", file.as_raw_fd()), path_of(home, id));
        faults::step("link a blob")?;
        linkat(AT_FDCWD, Path::new(&source), &self.root_file, &path, AtFlags::AT_SYMLINK_FOLLOW)
            .at(path)
    }

    pub fn delete(&self, id: BlobId, home: Uuid) -> Result<()> {
        let path = self.root.join(path_of(home, id));
        faults::step("delete a blob").and_then(|()| or_absent(fs::remove_file(&path))).at(&path)?;
        if self.has_named {
            or_absent(fs::remove_file(self.root.join(old_path_of(home, id)))).at(path)?;
            self.named().require_table(home)?;
        }
        Ok(())
    }

    /// Deletes a damaged file, so that the next open finds the one that takes its place.
    pub fn forget(&self, id: BlobId, home: Uuid) -> Result<()> {
        self.open.lock().remove(&id);
        self.delete(id, home)
    }

    /// Gives a blob a second name in another store directory, or a copy where links are lacking.
    pub fn link(&self, id: BlobId, from: Uuid, to: Uuid) -> Result<()> {
        self.create_directory(to)?;
        self.delete(id, to)?;
        let (from, to) = (self.root.join(self.locate(id, from)?), self.root.join(path_of(to, id)));
        faults::step("link a blob")?;
        fs::hard_link(&from, &to).or_else(|_| fs::copy(&from, &to).map(drop)).at(to)
    }
}
