//! Named stores: other disks that hold tables' store directories.
//!
//! `stores/NAME` is a symbolic link to the store, and a table's store directory is a symbolic link through
//! that. A store is *present* while its mark matches `stores/NAME.id`, so an empty mount point is never taken
//! for it. While a table moves, `<uuid>.old` is the directory that it is leaving. A blob that is in both is
//! read from the old one, because its copy may be unfinished.

use std::fs::{self, File};
use std::os::unix::fs::{DirBuilderExt, symlink};
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use uuid::Uuid;

use super::{directory_of, or_absent, rename_durably};
use crate::error::{AtPath, Error, Result};
use crate::{faults, runtime};

pub(crate) const STORES: &str = "stores";
/// The value of the setting `store` that stands for the data directory.
pub(crate) const DEFAULT: &str = "default";
const MARK: &str = ".atomicfs-store";

pub(crate) fn old_directory_of(uuid: Uuid) -> PathBuf {
    directory_of(uuid).with_extension("old")
}

/// The named stores of the data directory at this path.
#[derive(Clone, Copy)]
pub(crate) struct Stores<'a>(pub &'a Path);

fn write_durably(path: &Path, bytes: &[u8]) -> Result<()> {
    let temporary = path.with_extension("new");
    fs::write(&temporary, bytes).at(&temporary)?;
    rename_durably(&temporary, path)
}

fn sync_parent(path: &Path) -> Result<()> {
    File::open(path.parent().unwrap_or(path)).and_then(|it| it.sync_all()).at(path)
}

impl Stores<'_> {
    pub fn path(self, name: &str) -> PathBuf {
        self.0.join(STORES).join(name)
    }

    pub fn names(self) -> Vec<String> {
        let entries = fs::read_dir(self.0.join(STORES)).into_iter().flatten().flatten();
        let name =
            |it: fs::DirEntry| Some(it.file_name().to_str()?.strip_suffix(".id")?.to_owned());
        let mut names = Vec::from_iter(entries.filter_map(name));
        names.sort();
        names
    }

    pub fn is_present(self, name: &str) -> bool {
        let [own, mark] =
            [self.path(name).with_extension("id"), self.path(name).join(MARK)].map(fs::read);
        own.is_ok_and(|own| mark.is_ok_and(|mark| mark == own))
    }

    pub fn require_present(self, name: &str) -> Result<()> {
        if self.is_present(name) {
            return Ok(());
        }
        let path = fs::read_link(self.path(name)).unwrap_or_default();
        Err(Error::Store(format!(
            "the store {name:?} is not at {}; is its disk mounted?",
            path.display()
        )))
    }

    pub fn require_all_present(self) -> Result<()> {
        self.names().iter().try_for_each(|name| self.require_present(name))
    }

    /// Notes where a store is. A new one must be an empty directory.
    pub fn register(self, name: &str, path: &Path) -> Result<()> {
        let is_plain = name.bytes().all(|it| it.is_ascii_alphanumeric() || b"_-".contains(&it));
        if name.is_empty() || name.len() > 64 || name == DEFAULT || !is_plain {
            return Err(Error::Store(format!(
                "a store cannot be called {name:?}: use up to 64 letters, digits, `_` and `-`, and not `default`"
            )));
        }
        let (link, path) = (self.path(name), std::path::absolute(path).at(path)?);
        let (id, pending) = (link.with_extension("id"), link.with_extension("pending"));
        let refuse =
            |why: &str| Error::Store(format!("the store {name:?}, {}, {why}", path.display()));
        if path.starts_with(self.0) || self.0.starts_with(&path) {
            return Err(refuse("overlaps the data directory"));
        }
        fs::create_dir_all(self.0.join(STORES)).at(STORES)?;
        if !id.exists() {
            let mut entries =
                fs::read_dir(&path).map_err(|it| refuse(&format!("cannot be read: {it}")))?;
            let is_begun =
                fs::read(&pending).is_ok_and(|it| fs::read(path.join(MARK)).ok() == Some(it));
            let is_other = |it: fs::DirEntry| {
                it.file_name() != "lost+found" && it.file_name() != ".atomicfs-store.new"
            };
            if !is_begun && entries.any(|it| it.is_ok_and(is_other)) {
                return Err(refuse("holds other files; a new store needs an empty directory"));
            }
            let token =
                fs::read(&pending).unwrap_or_else(|_| runtime::new_uuid().to_string().into());
            write_durably(&pending, &token)?;
            write_durably(&path.join(MARK), &token)?;
        }
        if fs::read_link(&link).ok().as_ref() != Some(&path) {
            let temporary = link.with_extension("link");
            or_absent(fs::remove_file(&temporary))
                .and_then(|()| symlink(&path, &temporary))
                .at(&temporary)?;
            fs::rename(&temporary, &link).at(&link).and_then(|()| sync_parent(&link))?;
        }
        if id.exists() {
            self.remove_unlinked(name);
            Ok(())
        } else {
            rename_durably(&pending, &id).and_then(|()| sync_parent(&self.0.join(STORES)))
        }
    }

    /// A crash can leave a directory in a store before the link to it was made. Only an empty one is removed.
    fn remove_unlinked(self, name: &str) {
        let entries = fs::read_dir(self.path(name)).into_iter().flatten().flatten();
        for entry in entries.filter(|_| self.is_present(name)) {
            let Ok(uuid) = Uuid::try_parse_ascii(entry.file_name().as_encoded_bytes()) else {
                continue;
            };
            let links = [directory_of(uuid), old_directory_of(uuid)];
            if !links.iter().any(|it| self.holder_of(it).is_some_and(|it| it == name)) {
                _ = fs::remove_dir(entry.path());
            }
        }
    }

    /// The store that has this store directory, unless the data directory has it.
    pub fn holder_of(self, directory: &Path) -> Option<String> {
        let target = fs::read_link(self.0.join(directory)).ok()?;
        let name = target.strip_prefix(Path::new("../..").join(STORES)).ok()?.parent()?;
        Some(name.to_str()?.to_owned())
    }

    /// Fails if some of a table's bytes are out of reach.
    pub fn require_table(self, uuid: Uuid) -> Result<()> {
        let missing = [directory_of(uuid), old_directory_of(uuid)]
            .into_iter()
            .filter(|it| !self.0.join(it).is_dir());
        missing
            .filter_map(|it| self.holder_of(&it))
            .try_for_each(|name| self.require_present(&name))
    }

    pub fn is_moving(self, uuid: Uuid) -> bool {
        self.0.join(old_directory_of(uuid)).symlink_metadata().is_ok()
    }

    /// Makes an empty store directory for a table at `at`, in a named store or else in the data directory.
    pub fn make_directory(self, uuid: Uuid, at: &Path, store: Option<&str>) -> Result<()> {
        let at = self.0.join(at);
        faults::step("make a store directory")?;
        at.parent().map_or(Ok(()), fs::create_dir_all).at(&at)?;
        let Some(name) = store else {
            return fs::create_dir(&at).at(&at).and_then(|()| sync_parent(&at));
        };
        self.require_present(name)?;
        let real = self.path(name).join(uuid.to_string());
        fs::DirBuilder::new().mode(0o700).recursive(true).create(&real).at(&real)?;
        sync_parent(&real)?;
        if at.is_symlink() {
            return Ok(());
        }
        symlink(Path::new("../..").join(STORES).join(name).join(uuid.to_string()), &at).at(&at)?;
        sync_parent(&at)
    }

    /// Swaps a table's two store directories. This begins a move.
    pub fn swap_directories(self, uuid: Uuid) -> Result<()> {
        let [new, old] = [directory_of(uuid), old_directory_of(uuid)].map(|it| self.0.join(it));
        faults::step("swap store directories")?;
        renameat2(AT_FDCWD, &new, AT_FDCWD, &old, RenameFlags::RENAME_EXCHANGE).at(new)
    }

    /// Removes a store directory, wherever it is. It must be empty.
    pub fn remove_directory(self, directory: &Path) -> Result<()> {
        let path = self.0.join(directory);
        faults::step("remove a store directory")?;
        let Some(name) = self.holder_of(directory) else {
            return or_absent(fs::remove_dir(&path)).at(path);
        };
        self.require_present(&name)?;
        let real = self.path(&name).join(path.file_stem().unwrap_or_default());
        or_absent(fs::remove_dir(&real)).at(&real).and_then(|()| sync_parent(&real))?;
        fs::remove_file(&path).at(path)
    }
}
