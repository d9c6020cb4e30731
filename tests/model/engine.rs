//! The engine, as a subject of the model's operations.

use std::ffi::OsStr;
use std::time::Duration;

use atomicfs_engine::{
    Access, AttrChange, Caller, Catalog, DropOptions, Entry, Error, Kind, Node, Options, Purpose,
    RenameMode, Result, Uuid, XattrMode,
};
use tempfile::TempDir;

use super::driver::{History, Subject};
use super::reference::{self, Contents, Data, Item, Op, Path, Where};

const TAG: &str = "user.tag";

pub struct Engine {
    pub catalog: Option<Catalog>,
    pub history: History,
    pub me: Caller,
    pub dropped: Vec<Uuid>,
    pub directory: TempDir,
}

pub fn options(history: History) -> Options {
    let mut options = Options::default();
    options.strict_rmdir = true;
    options.retain = Some(Duration::from_secs(if history == History::Kept { 3600 } else { 0 }));
    options
}

/// Copies a data directory as it is at this instant, into a new one under `parent`.
pub fn copy(from: &std::path::Path, parent: &std::path::Path) -> TempDir {
    fn fill(from: &std::path::Path, to: &std::path::Path) {
        for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
            let (kind, target) = (entry.file_type().unwrap(), to.join(entry.file_name()));
            if kind.is_dir() {
                std::fs::create_dir(&target).unwrap();
                fill(&entry.path(), &target);
            } else if kind.is_symlink() {
                std::os::unix::fs::symlink(entry.path().read_link().unwrap(), target).unwrap();
            } else if entry.file_name() != "reserve" {
                std::fs::copy(entry.path(), target).unwrap();
            }
        }
    }
    let directory = tempfile::tempdir_in(parent).unwrap();
    fill(from, directory.path());
    directory
}

/// Fails unless `fsck` finds that everything agrees, and returns what it said.
#[track_caller]
pub fn fsck(directory: &TempDir, repair: bool, context: &str) -> String {
    let mut said = Vec::new();
    let agrees = atomicfs_engine::fsck(directory.path(), repair, &mut said, &mut |_| {});
    let said = String::from_utf8(said).unwrap();
    assert!(matches!(agrees, Ok(true)), "{context}: {agrees:?}\n{said}");
    said
}

/// Reclaiming a table takes away names that the model still counts.
pub fn without_link_counts(mut contents: Contents) -> Contents {
    contents
        .values_mut()
        .filter(|item| item.data != Data::Directory)
        .for_each(|item| item.nlink = 0);
    contents
}

impl Engine {
    pub fn new(history: History) -> Self {
        Self::open(tempfile::tempdir().unwrap(), history)
    }

    #[track_caller]
    pub fn open(directory: TempDir, history: History) -> Self {
        let catalog = Some(Catalog::open(directory.path(), options(history)).unwrap());
        Self { catalog, history, me: Caller::current(), dropped: Vec::new(), directory }
    }

    pub fn close(self) -> TempDir {
        self.directory
    }

    /// Everything in the view at `top`. It changes nothing.
    pub fn view(&self, top: &[String]) -> Contents {
        let mut contents = Contents::new();
        self.collect(self.find(top).unwrap().node, &Vec::new(), &mut contents);
        contents
    }

    pub fn catalog(&self) -> &Catalog {
        self.catalog.as_ref().unwrap()
    }

    pub fn find(&self, path: &[String]) -> Result<Entry> {
        let root = self.catalog().entry(Node::ROOT)?;
        path.iter().try_fold(root, |directory, name| {
            self.catalog().lookup(&self.me, directory.node, name.as_ref())
        })
    }

    fn followed(&self, path: &Path) -> Result<Node> {
        let entry = self.find(path)?;
        if entry.attr.kind == Kind::Symlink { Err(Error::NotFound) } else { Ok(entry.node) }
    }

    pub fn split<'a>(&self, path: &'a Path) -> Result<(Node, &'a OsStr)> {
        let (name, parents) = path.split_last().unwrap();
        Ok((self.find(parents)?.node, name.as_ref()))
    }

    fn write(&self, path: &Path, at: Where, bytes: &[u8]) -> Result<()> {
        let (directory, name) = self.split(path)?;
        let (size, handle) = match self.find(path) {
            Err(Error::NotFound) => {
                (0, self.catalog().create_file(&self.me, directory, Some(name), 0o644)?.1)
            }
            found => {
                let access = if at == Where::Instead { Access::Truncate } else { Access::Write };
                (
                    found?.attr.size,
                    self.catalog().open_file(&self.me, self.followed(path)?, access)?,
                )
            }
        };
        let offset = match at {
            Where::Instead => 0,
            Where::AtTheEnd => size,
            Where::At(offset) => offset as u64,
        };
        handle.write_at(bytes, offset)?;
        handle.close()
    }

    pub fn try_apply(&mut self, op: &Op) -> Result<()> {
        let (catalog, me) = (self.catalog.as_ref().unwrap(), &self.me);
        let mut change = AttrChange::default();
        match op {
            Op::Mkdir(path) => self
                .split(path)
                .and_then(|(at, name)| catalog.create_directory(me, at, name, 0o755))
                .map(drop),
            Op::Rmdir(path) => self
                .split(path)
                .and_then(|(at, name)| self.find(path).and(catalog.remove_directory(me, at, name)))
                .map(drop),
            Op::Write { path, at, first, len } => {
                self.write(path, *at, &reference::bytes(*first, *len))
            }
            Op::Truncate(path, len) => {
                change.size = Some(*len as u64);
                catalog.set_attr(me, self.followed(path)?, &change).map(drop)
            }
            Op::Unlink(path) => {
                self.split(path).and_then(|(at, name)| catalog.remove_file(me, at, name))
            }
            Op::Rename(from, to, how) => {
                let mode = [RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange]
                    [*how as usize];
                self.find(from)?;
                catalog.rename(me, self.split(from)?, self.split(to)?, mode).map(drop)
            }
            Op::Link(from, to) => self
                .split(to)
                .and_then(|(at, name)| catalog.link(me, self.find(from)?.node, at, name))
                .map(drop),
            Op::Symlink(path, target) => self
                .split(path)
                .and_then(|(at, name)| catalog.create_symlink(me, at, name, target.as_ref()))
                .map(drop),
            Op::Chmod(path, permissions) => {
                change.permissions = Some(*permissions);
                catalog.set_attr(me, self.followed(path)?, &change).map(drop)
            }
            Op::Tag(path, tag) => {
                catalog.set_xattr(me, self.followed(path)?, TAG.as_ref(), Some(tag), XattrMode::Any)
            }
            Op::Drop(path) => {
                self.find(path)?;
                // Another process, so that an UNDROP does not undo this one's removals.
                let (other, (at, name)) = (Caller::new(0, 0, 1, 0, "other"), self.split(path)?);
                self.dropped.extend(catalog.drop(&other, at, name, DropOptions::default())?);
                Ok(())
            }
            Op::Undrop(path) => {
                catalog.undrop(
                    me,
                    path[0].as_ref(),
                    Some(path[1].as_ref()),
                    self.dropped.last().copied(),
                )?;
                self.dropped.pop();
                Ok(())
            }
            Op::Detach(path) => self
                .split(path)
                .and_then(|(at, name)| self.find(path).and(catalog.detach(me, at, name))),
            Op::Attach(path) => {
                self.split(path).and_then(|(at, name)| catalog.attach(me, at, name, None))
            }
        }
    }

    fn collect(&self, directory: Node, path: &Path, into: &mut Contents) {
        let mut entries = Vec::new();
        let mut listing = self.catalog().open_directory(&self.me, directory).unwrap();
        listing
            .read(0, |name, entry| {
                entries.push((
                    [path.clone(), vec![name.to_str().unwrap().to_owned()]].concat(),
                    *entry,
                ));
                true
            })
            .unwrap();
        for (path, Entry { node, attr, .. }) in entries {
            let data = match attr.kind {
                Kind::Directory => {
                    self.collect(node, &path, into);
                    Data::Directory
                }
                Kind::Symlink => {
                    Data::Symlink(self.catalog().read_link(node).unwrap().into_string().unwrap())
                }
                _ => {
                    let mut bytes = vec![0; usize::try_from(attr.size).unwrap() + 1];
                    let len = self
                        .catalog()
                        .open_file(&self.me, node, Access::Read)
                        .unwrap()
                        .read_at(&mut bytes, 0)
                        .unwrap();
                    Data::File(bytes[..len].to_vec())
                }
            };
            let tag = self.catalog().xattr(node, TAG.as_ref()).ok();
            into.insert(path, Item { data, permissions: attr.permissions, nlink: attr.nlink, tag });
        }
    }
}

impl Subject for Engine {
    fn apply(&mut self, op: &Op) -> Result<(), i32> {
        self.try_apply(op).map_err(|error| error.errno())
    }

    fn ts(&mut self) -> u64 {
        self.catalog().ts()
    }

    fn contents(&mut self, top: &[String]) -> Contents {
        // Half of the time, a large commit is then read before it has been folded in.
        if self.catalog().ts().is_multiple_of(2) {
            self.catalog().reclaim().unwrap();
        }
        self.view(top)
    }

    fn commit(&mut self, top: &[String]) -> bool {
        match self.catalog().commit(&self.me, self.find(top).unwrap().node, Purpose::Any) {
            Err(Error::Conflict(_)) => false,
            other => other.map(|_| true).unwrap(),
        }
    }

    fn restart(&mut self, _: bool) {
        self.catalog = None;
        fsck(&self.directory, false, "before a restart");
        self.catalog = Some(Catalog::open(self.directory.path(), options(self.history)).unwrap());
        assert_eq!(
            self.catalog().summary().unwrap().errors,
            0,
            "recovery found something unexplained"
        );
    }
}
