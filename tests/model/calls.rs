//! The model's operations, as calls of the engine.

use std::ffi::OsStr;

use atomicfs_engine::{
    Access, AttrChange, Caller, Catalog, DropOptions, Entry, Error, Handle, Kind, Node, RenameMode,
    Result, Uuid, XattrMode,
};

use super::reference::{self, Contents, Data, Item, Op, Path, Where};

const TAG: &str = "user.tag";

/// One process's calls, with paths that begin at `root`.
#[derive(Clone, Copy)]
pub struct Calls<'a> {
    pub catalog: &'a Catalog,
    pub me: &'a Caller,
    pub root: Node,
}

pub fn path(text: &str) -> Path {
    text.split('/').map(str::to_owned).collect()
}

/// Reads all of a file, which should have `size` bytes. One more would show.
pub fn read_all(handle: &Handle, size: u64) -> Result<Vec<u8>> {
    let mut bytes = vec![0; usize::try_from(size).unwrap() + 1];
    let len = handle.read_at(&mut bytes, 0)?;
    bytes.truncate(len);
    Ok(bytes)
}

impl Calls<'_> {
    pub fn find(&self, path: &[String]) -> Result<Entry> {
        let root = self.catalog.entry(self.root)?;
        path.iter().try_fold(root, |directory, name| {
            self.catalog.lookup(self.me, directory.node, name.as_ref())
        })
    }

    fn followed(&self, path: &Path) -> Result<Node> {
        let entry = self.find(path)?;
        if entry.attr.kind == Kind::Symlink { Err(Error::NotFound) } else { Ok(entry.node) }
    }

    pub fn split<'p>(&self, path: &'p Path) -> Result<(Node, &'p OsStr)> {
        let (name, parents) = path.split_last().unwrap();
        Ok((self.find(parents)?.node, name.as_ref()))
    }

    fn write(&self, path: &Path, at: Where, bytes: &[u8]) -> Result<()> {
        let (directory, name) = self.split(path)?;
        let (size, handle) = match self.find(path) {
            Err(Error::NotFound) => {
                (0, self.catalog.create_file(self.me, directory, Some(name), 0o644)?.1)
            }
            found => {
                let access = if at == Where::Instead { Access::Truncate } else { Access::Write };
                (found?.attr.size, self.catalog.open_file(self.me, self.followed(path)?, access)?)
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

    /// `dropped` lists the tables that [`Op::Undrop`] can bring back.
    pub fn apply(&self, op: &Op, dropped: &mut Vec<Uuid>) -> Result<()> {
        let (catalog, me) = (self.catalog, self.me);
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
                let (at, name) = self.split(path)?;
                dropped.extend(catalog.drop(self.me, at, name, DropOptions::default())?);
                Ok(())
            }
            Op::Undrop(path) => {
                catalog.undrop(
                    me,
                    path[0].as_ref(),
                    Some(path[1].as_ref()),
                    dropped.last().copied(),
                )?;
                dropped.pop();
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

    /// Everything in the view at `top`. It changes nothing.
    pub fn view(&self, top: &[String]) -> Result<Contents> {
        self.view_of(top, &|_| true)
    }

    /// The same, but only what is under those names in `top` that are `wanted`.
    pub fn view_of(&self, top: &[String], wanted: &dyn Fn(&str) -> bool) -> Result<Contents> {
        let mut contents = Contents::new();
        for (name, entry) in self.list(self.find(top)?.node)? {
            if wanted(&name) {
                self.collect(vec![name], entry, &mut contents)?;
            }
        }
        Ok(contents)
    }

    pub fn list(&self, directory: Node) -> Result<Vec<(String, Entry)>> {
        let mut entries = Vec::new();
        self.catalog.open_directory(self.me, directory)?.read(0, |name, entry| {
            entries.push((name.to_str().unwrap().to_owned(), *entry));
            true
        })?;
        Ok(entries)
    }

    pub fn read(&self, Entry { node, attr, .. }: Entry) -> Result<Vec<u8>> {
        read_all(&self.catalog.open_file(self.me, node, Access::Read)?, attr.size)
    }

    fn collect(&self, path: Path, entry: Entry, into: &mut Contents) -> Result<()> {
        let Entry { node, attr, .. } = entry;
        let data = match attr.kind {
            Kind::Directory => {
                for (name, child) in self.list(node)? {
                    self.collect([path.clone(), vec![name]].concat(), child, into)?;
                }
                Data::Directory
            }
            Kind::Symlink => Data::Symlink(self.catalog.read_link(node)?.into_string().unwrap()),
            _ => Data::File(self.read(entry)?),
        };
        let tag = match self.catalog.xattr(node, TAG.as_ref()) {
            Err(Error::NoAttribute) => None,
            tag => Some(tag?),
        };
        into.insert(path, Item { data, permissions: attr.permissions, nlink: attr.nlink, tag });
        Ok(())
    }
}
