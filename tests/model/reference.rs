//! The model: what the catalog should hold, as plain maps that are copied whole.

use std::collections::BTreeMap;

use libc::{EEXIST, EINVAL, EISDIR, ELOOP, ENOENT, ENOTDIR, ENOTEMPTY, EPERM};

pub type Path = Vec<String>;

/// Everything in a view, by path.
pub type Contents = BTreeMap<Path, Item>;

#[derive(Clone, Debug, PartialEq)]
pub struct Item {
    pub data: Data,
    pub permissions: u16,
    pub nlink: u32,
    pub tag: Option<Vec<u8>>,
}

#[derive(Clone, PartialEq)]
pub enum Data {
    Directory,
    File(Vec<u8>),
    Symlink(String),
}

impl std::fmt::Debug for Data {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Directory => write!(f, "directory"),
            Self::File(bytes) => {
                write!(f, "{} bytes, {:?}..", bytes.len(), &bytes[..bytes.len().min(8)])
            }
            Self::Symlink(target) => write!(f, "-> {target}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Where {
    Instead,
    AtTheEnd,
    At(usize),
}

#[derive(Clone, Debug)]
pub enum Op {
    Mkdir(Path),
    /// `rmdir` on a mount with `--strict-rmdir`.
    Rmdir(Path),
    /// Writes `len` bytes that count up from `first`, creating the file if need be.
    Write {
        path: Path,
        at: Where,
        first: u8,
        len: usize,
    },
    Truncate(Path, usize),
    Unlink(Path),
    Rename(Path, Path, Rename),
    Link(Path, Path),
    Symlink(Path, String),
    Chmod(Path, u16),
    Tag(Path, Vec<u8>),
    Drop(Path),
    /// Brings back the table that was last dropped by [`Op::Drop`], under this path.
    Undrop(Path),
    Detach(Path),
    Attach(Path),
}

impl Op {
    /// The same, in the view at `top`.
    pub fn under(&self, top: &[String]) -> Self {
        self.with_paths(|path| [top, path].concat())
    }

    /// The same, with each path replaced.
    pub fn with_paths(&self, replace: impl Fn(&[String]) -> Path) -> Self {
        let mut op = self.clone();
        let paths = match &mut op {
            Self::Rename(from, to, _) | Self::Link(from, to) => vec![from, to],
            Self::Mkdir(path)
            | Self::Rmdir(path)
            | Self::Write { path, .. }
            | Self::Truncate(path, _)
            | Self::Unlink(path)
            | Self::Symlink(path, _)
            | Self::Chmod(path, _)
            | Self::Tag(path, _)
            | Self::Drop(path)
            | Self::Undrop(path)
            | Self::Detach(path)
            | Self::Attach(path) => vec![path],
        };
        for path in paths {
            *path = replace(path);
        }
        op
    }
}

pub fn bytes(first: u8, len: usize) -> Vec<u8> {
    (0..=u8::MAX).cycle().skip(first.into()).step_by(3).take(len).collect()
}

/// The errnos that may be given. Where several things are wrong, POSIX allows any of them.
pub type Refusal = Vec<i32>;

#[derive(Clone, Default)]
pub struct Model {
    pub names: BTreeMap<Path, usize>,
    pub files: BTreeMap<usize, Item>,
    pub detached: Vec<usize>,
    /// The id of the next new file. The driver keeps those of a transaction apart.
    pub next_id: usize,
    /// Each dropped table's names, from its own directory down.
    pub dropped: Vec<BTreeMap<Path, usize>>,
}

fn refuse(conditions: &[(bool, &[i32])]) -> Result<(), Refusal> {
    let errnos: Refusal = conditions
        .iter()
        .filter(|(holds, _)| *holds)
        .flat_map(|(_, errnos)| errnos.to_vec())
        .collect();
    if errnos.is_empty() { Ok(()) } else { Err(errnos) }
}

impl Model {
    pub fn contents(&self) -> Contents {
        let all: Vec<_> =
            self.dropped.iter().chain([&self.names]).flat_map(BTreeMap::values).collect();
        let item = |(path, &id): (&Path, &usize)| {
            let nlink = match self.files[&id].data {
                Data::Directory => {
                    2 + self
                        .children(path)
                        .filter(|&child| self.files[&child].data == Data::Directory)
                        .count()
                }
                _ => all.iter().filter(|&&&other| other == id).count(),
            };
            (path.clone(), Item { nlink: nlink.try_into().unwrap(), ..self.files[&id].clone() })
        };
        self.names.iter().filter(|(path, _)| self.find(path).is_some()).map(item).collect()
    }

    pub fn has_dropped(&self) -> bool {
        !self.dropped.is_empty()
    }

    fn children(&self, path: &[String]) -> impl Iterator<Item = usize> {
        let is_child = move |name: &Path| name.len() == path.len() + 1 && name.starts_with(path);
        self.names.iter().filter(move |(name, _)| is_child(name)).map(|(_, id)| *id)
    }

    fn is_hidden(&self, path: &[String]) -> bool {
        path.get(..2)
            .and_then(|table| self.names.get(table))
            .is_some_and(|id| self.detached.contains(id))
    }

    fn find(&self, path: &[String]) -> Option<usize> {
        self.names.get(path).copied().filter(|_| !self.is_hidden(path))
    }

    fn is_directory(&self, path: &[String]) -> bool {
        path.is_empty() || self.find(path).is_some_and(|id| self.files[&id].data == Data::Directory)
    }

    fn is_symlink(&self, path: &[String]) -> bool {
        self.find(path).is_some_and(|id| matches!(self.files[&id].data, Data::Symlink(_)))
    }

    fn reachable(&self, path: &[String]) -> Result<(), Refusal> {
        refuse(&[(!self.is_directory(&path[..path.len() - 1]), &[ENOENT, ENOTDIR])])
    }

    fn existing(&self, path: &[String]) -> Result<usize, Refusal> {
        self.reachable(path)?;
        self.find(path).ok_or(vec![ENOENT])
    }

    /// The file itself, for calls that would follow a link. Every link here dangles.
    fn followed(&self, path: &[String]) -> Result<usize, Refusal> {
        refuse(&[(self.is_symlink(path), &[ENOENT, ELOOP, EINVAL])])?;
        self.existing(path)
    }

    fn free(&self, path: &[String], for_part: bool) -> Result<(), Refusal> {
        self.reachable(path)?;
        refuse(&[
            (self.names.contains_key(path), &[EEXIST]),
            (for_part && path.len() < 3, &[EPERM]),
        ])
    }

    fn add(&mut self, path: &Path, data: Data, permissions: u16) -> Result<usize, Refusal> {
        self.free(path, data != Data::Directory)?;
        let id = self.new_file(Item { data, permissions, nlink: 0, tag: None });
        self.names.insert(path.clone(), id);
        Ok(id)
    }

    fn new_file(&mut self, item: Item) -> usize {
        self.next_id += 1;
        self.files.insert(self.next_id, item);
        self.next_id
    }

    fn take(&mut self, top: &[String]) -> BTreeMap<Path, usize> {
        let (taken, kept): (BTreeMap<_, _>, _) = std::mem::take(&mut self.names)
            .into_iter()
            .partition(|(path, _)| path.starts_with(top));
        self.names = kept;
        taken.into_iter().map(|(path, id)| (path[top.len()..].to_vec(), id)).collect()
    }

    fn put(&mut self, top: &[String], tree: BTreeMap<Path, usize>) {
        self.names.extend(tree.into_iter().map(|(path, id)| ([top, &path].concat(), id)));
    }

    fn file(&mut self, id: usize) -> Result<&mut Vec<u8>, Refusal> {
        match &mut self.files.get_mut(&id).unwrap().data {
            Data::File(bytes) => Ok(bytes),
            _ => Err(vec![EISDIR]),
        }
    }

    /// Changes nothing if it refuses.
    pub fn apply(&mut self, op: &Op) -> Result<(), Refusal> {
        match op {
            Op::Mkdir(path) => _ = self.add(path, Data::Directory, 0o755)?,
            Op::Symlink(path, target) => {
                _ = self.add(path, Data::Symlink(target.clone()), 0o777)?;
            }
            Op::Rmdir(path) => {
                self.existing(path)?;
                refuse(&[
                    (!self.is_directory(path), &[ENOTDIR]),
                    (self.children(path).next().is_some(), &[ENOTEMPTY]),
                ])?;
                self.take(path);
            }
            Op::Write { path, at, first, len } => {
                let id = if self.find(path).is_some() {
                    self.followed(path)?
                } else {
                    self.add(path, Data::File(Vec::new()), 0o644)?
                };
                let file = self.file(id)?;
                let offset = match at {
                    Where::Instead => {
                        file.clear();
                        0
                    }
                    Where::AtTheEnd => file.len(),
                    Where::At(offset) => *offset,
                };
                file.resize(file.len().max(offset + len), 0);
                file[offset..offset + len].copy_from_slice(&bytes(*first, *len));
            }
            Op::Truncate(path, len) => self.file(self.followed(path)?)?.resize(*len, 0),
            Op::Unlink(path) => {
                self.existing(path)?;
                refuse(&[(self.is_directory(path), &[EISDIR])])?;
                self.take(path);
            }
            Op::Rename(from, to, how) => self.rename(from, to, *how)?,
            Op::Link(from, to) => self.link(from, to)?,
            Op::Chmod(path, permissions) => {
                let id = self.followed(path)?;
                self.files.get_mut(&id).unwrap().permissions = *permissions;
            }
            Op::Tag(path, tag) => {
                let id = self.followed(path)?;
                self.files.get_mut(&id).unwrap().tag = Some(tag.clone());
            }
            Op::Drop(path) => {
                self.existing(path)?;
                let table = self.take(path);
                self.dropped.push(table);
            }
            Op::Undrop(path) => {
                self.free(path, false)?;
                let table = self.dropped.pop().unwrap();
                self.put(path, table);
            }
            Op::Detach(path) => self.detached.push(self.existing(path)?),
            Op::Attach(path) => {
                refuse(&[(!self.is_hidden(path), &[ENOENT, EEXIST])])?;
                self.detached.retain(|id| *id != self.names[path]);
            }
        }
        Ok(())
    }

    fn link(&mut self, from: &Path, to: &Path) -> Result<(), Refusal> {
        let problems = [
            self.existing(from).err(),
            self.free(to, true).err(),
            self.is_directory(from).then(|| vec![EPERM]),
        ];
        refuse(&[(true, &problems.into_iter().flatten().flatten().collect::<Vec<_>>())])?;
        let mut id = self.names[from];
        if !self.names.iter().any(|(path, other)| *other == id && path[..2] == to[..2]) {
            id = self.new_file(self.files[&id].clone());
        }
        self.names.insert(to.clone(), id);
        Ok(())
    }

    fn rename(&mut self, from: &Path, to: &Path, how: Rename) -> Result<(), Refusal> {
        let problems = [self.existing(from).err(), self.reachable(to).err()];
        refuse(&[(true, &problems.into_iter().flatten().flatten().collect::<Vec<_>>())])?;
        let (taken, same) = (self.find(to).is_some(), self.find(from) == self.find(to));
        let replaces = how == Rename::Replace && taken && !same;
        refuse(&[
            (self.is_hidden(to), &[EEXIST]),
            (how == Rename::NoReplace && taken, &[EEXIST]),
            (how == Rename::Exchange && !taken, &[ENOENT]),
            (from.len().min(3) != to.len().min(3), &[EPERM]),
            (!same && (to.starts_with(from) || from.starts_with(to)), &[EINVAL, ENOTEMPTY]),
            (replaces && self.is_directory(from) != self.is_directory(to), &[EISDIR, ENOTDIR]),
            (replaces && self.children(to).next().is_some(), &[ENOTEMPTY]),
        ])?;
        if !same {
            let (moved, displaced) = (self.take(from), self.take(to));
            self.put(to, moved);
            if how == Rename::Exchange {
                self.put(from, displaced);
            }
        }
        Ok(())
    }
}
