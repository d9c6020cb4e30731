//! The atomic steps by which `metadata/` changes.
//!
//! Where the backing filesystem lacks a flag of `renameat2`, plain renames stand in. They are not
//! atomic, and need not be: recovery finds every `.sql` file again by the UUID inside it.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};

use crate::error::{AtPath, Result};
use crate::faults;
use crate::store::or_absent;

pub(super) const TEMPORARY: &str = ".tmp";

pub(super) fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut path = path.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}

/// Says whether the filesystem knew the flag.
fn rename_with(from: &Path, to: &Path, flag: RenameFlags) -> io::Result<bool> {
    faults::step("rename in metadata")?;
    match renameat2(AT_FDCWD, from, AT_FDCWD, to, flag) {
        Ok(()) => Ok(true),
        Err(Errno::EINVAL | Errno::ENOSYS | Errno::EOPNOTSUPP) => Ok(false),
        Err(errno) => Err(errno.into()),
    }
}

pub(super) fn rename_new(from: &Path, to: &Path) -> Result<()> {
    if rename_with(from, to, RenameFlags::RENAME_NOREPLACE).at(to)? {
        return Ok(());
    }
    if to.symlink_metadata().is_ok() {
        return Err(Errno::EEXIST).at(to);
    }
    fs::rename(from, to).at(to)
}

fn exchange(one: &Path, other: &Path) -> Result<()> {
    if rename_with(one, other, RenameFlags::RENAME_EXCHANGE).at(one)? {
        return Ok(());
    }
    let aside = with_suffix(one, TEMPORARY);
    [(one, aside.as_path()), (other, one), (&aside, other)]
        .into_iter()
        .try_for_each(|(from, to)| fs::rename(from, to).at(from))
}

/// Carries out renames that happen together: one's target may be another's source.
pub(super) fn move_all(mut moves: Vec<(PathBuf, PathBuf)>) -> Result<()> {
    moves.retain(|(from, to)| from != to);
    let mut source_of: HashMap<PathBuf, PathBuf> =
        moves.iter().map(|(from, to)| (to.clone(), from.clone())).collect();
    let mut target_of: HashMap<PathBuf, PathBuf> = moves.iter().cloned().collect();
    // A chain is done from its free end backwards.
    for (_, end) in &moves {
        if target_of.contains_key(end) {
            continue;
        }
        let mut free = end.clone();
        while let Some(from) = source_of.remove(&free) {
            rename_new(&from, &free)?;
            target_of.remove(&from);
            free = from;
        }
    }
    // What is left is cycles. Each exchange puts one file in its place.
    for (start, _) in &moves {
        let mut next = target_of.remove(start);
        while let Some(to) = next.filter(|to| to != start) {
            exchange(start, &to)?;
            next = target_of.remove(&to);
        }
    }
    Ok(())
}

fn write_temporary(path: &Path, text: &str) -> Result<PathBuf> {
    let temporary = with_suffix(path, TEMPORARY);
    File::create_new(&temporary)
        .and_then(|mut file| {
            faults::step("write metadata").and_then(|()| file.write_all(text.as_bytes()))
        })
        .at(&temporary)?;
    Ok(temporary)
}

pub(super) fn create(path: &Path, text: &str) -> Result<()> {
    rename_new(&write_temporary(path, text)?, path)
}

pub(super) fn replace(path: &Path, text: &str) -> Result<()> {
    let temporary = write_temporary(path, text)?;
    if rename_with(&temporary, path, RenameFlags::RENAME_EXCHANGE).at(path)? {
        return remove(&temporary);
    }
    fs::rename(&temporary, path).at(path)
}

pub(super) fn remove(path: &Path) -> Result<()> {
    faults::step("remove from metadata").and_then(|()| or_absent(fs::remove_file(path))).at(path)
}

/// Makes a symbolic link to `target`, or an empty file where there is no target.
pub(super) fn mark(path: &Path, target: Option<&Path>) -> Result<()> {
    faults::step("link in metadata")?;
    match target {
        Some(target) => symlink(target, path),
        None => File::create(path).map(drop),
    }
    .at(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_set_of_simultaneous_renames_is_carried_out() {
        for seed in 0..200 {
            let directory = tempfile::tempdir().unwrap();
            let path = |n: usize| directory.path().join(n.to_string());
            let mut targets: Vec<usize> = (0..7).collect();
            fastrand::Rng::with_seed(seed).shuffle(&mut targets);
            let moves: Vec<_> = (0..5).map(|n| (path(n), path(targets[n]))).collect();
            for n in 0..5 {
                fs::write(path(n), n.to_string()).unwrap();
            }
            move_all(moves).unwrap();
            for (n, &target) in targets.iter().enumerate().take(5) {
                assert_eq!(fs::read_to_string(path(target)).unwrap(), n.to_string(), "{targets:?}");
            }
            assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 5);
        }
    }
}
