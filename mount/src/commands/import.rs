//! `atomicfs import`: a directory tree comes in as one commit.
//!
//! It is written into a transaction with ordinary system calls. Nothing of the source is removed
//! until that has committed, so an interruption leaves the source whole and the catalog as it was.

use std::collections::HashMap;
use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use atomicfs_engine::Purpose;
use indicatif::ProgressBar;
use nix::sys::stat::{Mode, SFlag, UtimensatFlags, mknod, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{AccessFlags, access, geteuid};

use crate::control::{Action, Adoption, Location, view_of};
use crate::mounts;
use crate::output::{self, Row};

/// How many files the daemon is asked to take at once. Their paths must fit in one request.
const ADOPTIONS_PER_REQUEST: usize = 24;

struct Item {
    /// From the top of the source.
    path: PathBuf,
    metadata: Metadata,
}

pub fn import(given: &Path, target: &Path, moves: bool) -> Result<Row> {
    let (source, location) = (mounts::resolve(given)?, Location::of(target)?);
    ensure!(source.is_dir(), "{} is not a directory", given.display());
    let (mnt, data) = (&location.mount.point, &location.mount.source);
    ensure!(
        !source.starts_with(mnt),
        "{} is in the mount already; use `atomicfs clone` or `mv`",
        given.display()
    );
    ensure!(
        !source.starts_with(data) && !data.starts_with(&source) && !mnt.starts_with(&source),
        "{} overlaps the mount or its data directory",
        given.display()
    );
    let (view, names) = view_of(&location.names);
    ensure!(
        view.is_empty(),
        "an import is a transaction of its own, so {} must be in the live catalog",
        target.display()
    );
    let items = survey(&source, names.len(), moves)?;

    let (transaction, _open) = location.begin()?;
    let destination = transaction.at([&transaction.names, names].concat());
    if moves {
        destination.ask(Action::Adopt(Vec::new()))?;
    }
    let bytes =
        items.iter().filter(|item| item.metadata.is_file()).map(|item| item.metadata.len()).sum();
    let progress = output::bytes_bar(bytes)?;
    let mut import = Import {
        source: &source,
        top: destination.path(),
        destination: &destination,
        depth: names.len(),
        progress,
    };
    import.write(&items, moves)?;
    if let Some(item) =
        items.iter().find(|item| item.metadata.is_file() && !is_unchanged(&source, item))
    {
        bail!(
            "{} changed during the import; nothing was imported",
            source.join(&item.path).display()
        );
    }
    let mut row = transaction.ask_one(Action::Commit(Purpose::Import))?;
    if moves {
        remove_sources(&source, &items);
    }
    row.insert(
        "parts".to_owned(),
        items.iter().filter(|item| item.metadata.is_file()).count().into(),
    );
    row.insert("bytes".to_owned(), bytes.into());
    Ok(row)
}

/// Everything in the source, each directory before what it holds. The top is `depth` deep in the
/// catalog.
fn survey(source: &Path, depth: usize, moves: bool) -> Result<Vec<Item>> {
    let mut items = Vec::new();
    for entry in walkdir::WalkDir::new(source).sort_by_file_name() {
        let entry = entry?;
        let (metadata, shown) = (entry.metadata()?, entry.path().display());
        ensure!(
            metadata.is_dir() || depth + entry.depth() > 2,
            "{shown} would be outside any table: the root holds databases, and a database holds tables; nothing was imported"
        );
        ensure!(
            !moves || !metadata.is_dir() || access(entry.path(), AccessFlags::W_OK).is_ok(),
            "nothing can be moved out of {shown}, which is not writable"
        );
        items.push(Item { path: entry.path().strip_prefix(source)?.to_owned(), metadata });
    }
    Ok(items)
}

fn is_unchanged(source: &Path, item: &Item) -> bool {
    let state = |it: &Metadata| (it.ino(), it.len(), it.mtime(), it.mtime_nsec());
    source.join(&item.path).symlink_metadata().is_ok_and(|now| state(&now) == state(&item.metadata))
}

/// The daemon has removed the files that it took. This removes the rest, but for the top.
fn remove_sources(source: &Path, items: &[Item]) {
    for item in items.iter().skip(1).rev() {
        let path = source.join(&item.path);
        let removed = match item.metadata.is_dir() {
            true => fs::remove_dir(&path),
            false if is_unchanged(source, item) => fs::remove_file(&path),
            false => Ok(()),
        };
        if let Err(error) = removed {
            output::complain(&format!("imported, but {} stays: {error}", path.display()));
        }
    }
}

struct Import<'a> {
    source: &'a Path,
    destination: &'a Location,
    top: PathBuf,
    depth: usize,
    progress: ProgressBar,
}

impl Import<'_> {
    fn write(&mut self, items: &[Item], moves: bool) -> Result<()> {
        if let Some(parent) = self.top.parent() {
            fs::create_dir_all(parent).map_err(|error| self.destination.explain(error))?;
        }
        let (directories, files): (Vec<_>, Vec<_>) =
            items.iter().partition(|item| item.metadata.is_dir());
        // A directory that is there already keeps its attributes.
        let new: Vec<_> =
            directories.into_iter().filter(|item| !self.top.join(&item.path).is_dir()).collect();
        new.iter().try_for_each(|item| self.attempt(item, |_, to| fs::create_dir(to)))?;
        let mut first_names = HashMap::new();
        for batch in files.chunks(ADOPTIONS_PER_REQUEST) {
            let adopted = if moves { self.adopt(batch)? } else { vec![false; batch.len()] };
            for (item, adopted) in batch.iter().zip(adopted) {
                if !adopted {
                    self.attempt(item, |from, to| self.copy(item, from, to, &mut first_names))?;
                }
                self.attempt(item, |from, to| copy_attributes(&item.metadata, from, to))?;
                self.progress.inc(if item.metadata.is_file() { item.metadata.len() } else { 0 });
            }
        }
        new.iter().rev().try_for_each(|item| {
            self.attempt(item, |from, to| copy_attributes(&item.metadata, from, to))
        })
    }

    fn attempt(
        &self,
        item: &Item,
        work: impl FnOnce(&Path, &Path) -> io::Result<()>,
    ) -> Result<()> {
        let from = self.source.join(&item.path);
        let done = work(&from, &self.top.join(&item.path))
            .map_err(|error| self.destination.explain(error));
        let to: PathBuf = view_of(&self.destination.names).1.iter().collect();
        done.with_context(|| {
            format!(
                "nothing was imported: cannot bring {} in as {}",
                from.display(),
                to.join(&item.path).display()
            )
        })
    }

    /// Says for each whether the daemon has taken it as it is.
    fn adopt(&self, items: &[&Item]) -> Result<Vec<bool>> {
        // A name that is taken is left for the copy to refuse, which says which one it is.
        let is_candidate = |item: &Item| {
            item.metadata.is_file() && self.top.join(&item.path).symlink_metadata().is_err()
        };
        let candidates: Vec<_> = items.iter().map(|item| is_candidate(item)).collect();
        let adoption = |item: &Item| Adoption {
            source: self.source.join(&item.path).into(),
            identity: (item.metadata.dev(), item.metadata.ino()),
            path: self
                .destination
                .names
                .iter()
                .cloned()
                .chain(item.path.iter().map(Into::into))
                .collect(),
        };
        let asked =
            items.iter().zip(&candidates).filter(|(_, is)| **is).map(|(item, _)| adoption(item));
        let mut answers = self.destination.ask(Action::Adopt(asked.collect()))?.into_iter();
        Ok(candidates
            .into_iter()
            .map(|is| is && answers.next().is_some_and(|row| row["adopted"] == true))
            .collect())
    }

    /// `first_names` has, for each file with several names, the first that it got in each table.
    fn copy(
        &self,
        item: &Item,
        from: &Path,
        to: &Path,
        first_names: &mut HashMap<(u64, u64, PathBuf), PathBuf>,
    ) -> io::Result<()> {
        let metadata = &item.metadata;
        if metadata.nlink() > 1 {
            let table = item.path.iter().take(2usize.saturating_sub(self.depth)).collect();
            let first = first_names
                .entry((metadata.dev(), metadata.ino(), table))
                .or_insert_with(|| to.to_owned());
            if first != to {
                return fs::hard_link(first, to);
            }
        }
        if metadata.is_symlink() {
            return symlink(fs::read_link(from)?, to);
        }
        if !metadata.is_file() {
            return Ok(mknod(
                to,
                SFlag::from_bits_truncate(metadata.mode()),
                Mode::S_IRUSR | Mode::S_IWUSR,
                metadata.rdev(),
            )?);
        }
        copy_data(&File::open(from)?, &File::create_new(to)?, metadata.len())
    }
}

/// Holes stay holes.
fn copy_data(from: &File, to: &File, len: u64) -> io::Result<()> {
    use std::io::{Read, Seek, SeekFrom};
    let seek = |offset: u64, whence| {
        nix::unistd::lseek(from, offset.cast_signed(), whence).map(i64::cast_unsigned)
    };
    let (mut writer, mut end) = (io::BufWriter::with_capacity(1 << 20, to), 0);
    loop {
        let start = match seek(end, nix::unistd::Whence::SeekData) {
            Err(nix::errno::Errno::ENXIO) => break,
            found => found?,
        };
        end = seek(start, nix::unistd::Whence::SeekHole)?;
        seek(start, nix::unistd::Whence::SeekSet)?;
        writer.seek(SeekFrom::Start(start))?;
        io::copy(&mut from.take(end - start), &mut writer)?;
    }
    writer.flush()?;
    if end < len { to.set_len(len) } else { Ok(()) }
}

fn copy_attributes(metadata: &Metadata, from: &Path, to: &Path) -> io::Result<()> {
    if metadata.is_file() || metadata.is_dir() {
        let names = xattr::list(from).into_iter().flatten();
        for name in names.filter(|name| name.as_encoded_bytes().starts_with(b"user.")) {
            xattr::get(from, &name)?.map_or(Ok(()), |value| xattr::set(to, &name, &value))?;
        }
    }
    for name in ["system.posix_acl_access", "system.posix_acl_default"]
        .into_iter()
        .filter(|_| !metadata.is_symlink())
    {
        match xattr::get(from, name) {
            Ok(Some(acl)) => xattr::set(to, name, &acl)?,
            Err(error) if error.kind() != io::ErrorKind::Unsupported => return Err(error),
            // It must not keep what it has inherited here.
            _ => xattr::remove(to, name)?,
        }
    }
    if geteuid().is_root() {
        lchown(to, Some(metadata.uid()), Some(metadata.gid()))?;
    }
    if !metadata.is_symlink() {
        fs::set_permissions(to, Permissions::from_mode(metadata.mode() & 0o7777))?;
    }
    let atime = TimeSpec::new(metadata.atime(), metadata.atime_nsec());
    let mtime = TimeSpec::new(metadata.mtime(), metadata.mtime_nsec());
    Ok(utimensat(nix::fcntl::AT_FDCWD, to, &atime, &mtime, UtimensatFlags::NoFollowSymlink)?)
}
