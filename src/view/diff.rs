//! What differs under a path between two commits.
//!
//! While the path leads to the same directory in both, the work follows the records that changed,
//! and a directory that came or went whole is one line. Otherwise the two are compared name by name.

use std::collections::BTreeSet;

use super::access::still_allows;
use crate::error::{Error, Result};
use crate::format::{Link, Record, Ts};
use crate::ids::FileId;
use crate::index::{At, Index, Tree};
use crate::node::{Caller, Permission};

pub(crate) struct Difference<'a> {
    pub change: &'static str,
    pub path: Vec<u8>,
    pub from: Option<Vec<u8>>,
    /// As it is afterwards, or as it was if it has gone.
    pub record: &'a Record,
}

type Found = Option<(FileId, Record)>;

pub(crate) struct Diff<'a> {
    /// The earlier and the later.
    trees: [Tree<'a>; 2],
    range: [Ts; 2],
    /// `None` for someone who may see everything.
    caller: Option<&'a Caller>,
    emit: &'a mut dyn FnMut(Difference) -> Result<()>,
}

fn below(path: &[u8], name: &[u8]) -> Vec<u8> {
    if path.is_empty() { name.to_vec() } else { [path, b"/", name].concat() }
}

fn may(
    tree: Tree,
    caller: Option<&Caller>,
    id: FileId,
    record: &Record,
    what: Permission,
) -> Result<bool> {
    caller.map_or(Ok(true), |it| {
        Ok(it.may_use(record, what, || tree.xattrs(id))?
            && still_allows(tree.index(), it, id, Some(what))?)
    })
}

/// What is at `names` in a view.
pub(crate) fn follow(tree: Tree, names: &[&[u8]], caller: Option<&Caller>) -> Result<Found> {
    let mut found = (FileId::ROOT, tree.require(FileId::ROOT)?.value);
    for name in names {
        if found.1.is_directory() && !may(tree, caller, found.0, &found.1, Permission::Search)? {
            return Err(Error::Denied);
        }
        let Some((id, row)) =
            tree.child(found.0, name)?.filter(|(_, row)| !row.value.is_detached())
        else {
            return Ok(None);
        };
        found = (id, row.value);
    }
    Ok(Some(found))
}

impl<'a> Diff<'a> {
    pub fn new(
        index: &'a Index,
        range: [Ts; 2],
        caller: Option<&'a Caller>,
        emit: &'a mut dyn FnMut(Difference) -> Result<()>,
    ) -> Self {
        Self { trees: range.map(|ts| index.tree(At::Commit(ts))), range, caller, emit }
    }

    /// Returns whether anything is at the path in either commit. With `briefly`, one directory in
    /// place of another is a single difference.
    pub fn run(&mut self, names: &[&[u8]], briefly: bool) -> Result<bool> {
        let [old, new] = self.trees.map(|tree| follow(tree, names, self.caller));
        let (old, new, path) = (old?, new?, names.join(&b'/'));
        match (&old, &new) {
            (Some((top, record)), Some((same, _))) if top == same && record.is_directory() => {
                self.compare(&path, old.as_ref(), new.as_ref())?;
                let (low, high) =
                    (self.range[0].min(self.range[1]), self.range[0].max(self.range[1]));
                self.trees[0]
                    .index()
                    .each_changed(low, high, |id| self.changed(id, *top, &path))?;
            }
            (Some((_, one)), Some((_, other)))
                if briefly && one.is_directory() && other.is_directory() =>
            {
                self.say("replaced", &path, other)?;
            }
            _ if briefly => self.compare(&path, old.as_ref(), new.as_ref())?,
            _ => self.compare_trees(&path, old.as_ref(), new.as_ref())?,
        }
        Ok(old.is_some() || new.is_some())
    }

    fn say(&mut self, change: &'static str, path: &[u8], record: &Record) -> Result<()> {
        (self.emit)(Difference { change, path: path.to_vec(), from: None, record })
    }

    fn may_list(&self, id: FileId, directory: &Record) -> Result<bool> {
        may(self.trees[0], self.caller, id, directory, Permission::List)
    }

    /// Compares what had a path with what has it, but not what they hold.
    fn compare(
        &mut self,
        path: &[u8],
        old: Option<&(FileId, Record)>,
        new: Option<&(FileId, Record)>,
    ) -> Result<()> {
        let (Some((old_id, old)), Some((new_id, new))) = (old, new) else {
            old.map_or(Ok(()), |(_, old)| self.say("removed", path, old))?;
            return new.map_or(Ok(()), |(_, new)| self.say("added", path, new));
        };
        // A directory's time follows its names, which have lines of their own.
        let attributes = |it: &Record| {
            (it.permissions, it.uid, it.gid, (!it.is_directory()).then_some(it.mtime))
        };
        if old.is_directory() != new.is_directory() {
            self.say("removed", path, old).and_then(|()| self.say("added", path, new))
        } else if !old.has_data_of(new) {
            self.say("modified", path, new)
        } else if attributes(old) != attributes(new)
            || self.trees[0].xattrs(*old_id)? != self.trees[1].xattrs(*new_id)?
        {
            self.say("attributes", path, new)
        } else {
            Ok(())
        }
    }

    fn compare_trees(
        &mut self,
        top: &[u8],
        old: Option<&(FileId, Record)>,
        new: Option<&(FileId, Record)>,
    ) -> Result<()> {
        let mut pending = vec![(top.to_vec(), [old.cloned(), new.cloned()])];
        while let Some((path, pair)) = pending.pop() {
            self.compare(&path, pair[0].as_ref(), pair[1].as_ref())?;
            let mut is_closed = false;
            for (id, record) in pair.iter().flatten().filter(|(_, record)| record.is_directory()) {
                is_closed |= !self.may_list(*id, record)?;
            }
            if is_closed {
                continue;
            }
            let directories = pair
                .map(|found| found.filter(|(_, record)| record.is_directory()).map(|(id, _)| id));
            for (side, directory) in directories.into_iter().enumerate() {
                let Some(directory) = directory else { continue };
                self.trees[side].each_child(directory, |child| {
                    let mut pair = [None, None];
                    for (found, (tree, directory)) in
                        pair.iter_mut().zip(self.trees.into_iter().zip(directories))
                    {
                        *found = directory
                            .map(|id| shown(tree, &Link::new(id, &child.name)))
                            .transpose()?
                            .flatten();
                    }
                    // A name that both have is dealt with from the first side.
                    if pair[side].is_none() || (side == 1 && pair[0].is_some()) {
                        return Ok(());
                    }
                    let path = below(&path, &child.name);
                    if pair.iter().flatten().any(|(_, record)| record.is_directory()) {
                        pending.push((path, pair));
                        return Ok(());
                    }
                    self.compare(&path, pair[0].as_ref(), pair[1].as_ref())
                })?;
            }
        }
        Ok(())
    }

    /// The path of a name, if it is under `top` and the caller may list the way there.
    fn path_under(
        &self,
        tree: Tree,
        link: &Link,
        top: FileId,
        top_path: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        let (mut names, mut current) = (vec![link.name.clone()], link.parent);
        loop {
            let Some(directory) = tree.record(current)?.filter(|row| !row.value.is_detached())
            else {
                return Ok(None);
            };
            if !self.may_list(current, &directory.value)? {
                return Ok(None);
            }
            if current == top {
                names.reverse();
                return Ok(Some(below(top_path, &names.join(&b'/'))));
            }
            let Some(link) = tree.link(current)?.filter(|_| directory.value.is_directory()) else {
                return Ok(None);
            };
            names.push(link.name);
            current = link.parent;
        }
    }

    /// Says what has happened to one file.
    fn changed(&mut self, id: FileId, top: FileId, top_path: &[u8]) -> Result<()> {
        let mut found: [Found; 2] = [None, None];
        let mut names: [Vec<(Link, Vec<u8>)>; 2] = Default::default();
        for (side, tree) in self.trees.into_iter().enumerate() {
            found[side] =
                tree.record(id)?.filter(|row| !row.value.is_detached()).map(|row| (id, row.value));
            for link in tree.links(id, u32::MAX)?.into_iter().filter(|_| found[side].is_some()) {
                names[side]
                    .extend(self.path_under(tree, &link, top, top_path)?.map(|path| (link, path)));
            }
        }
        let ([old, new], [mut gone, mut come]) = (found.each_ref().map(Option::as_ref), names);
        let kept: BTreeSet<Link> = gone
            .iter()
            .filter(|(link, _)| come.iter().any(|(other, _)| other == link))
            .map(|(link, _)| link.clone())
            .collect();
        gone.retain(|(link, _)| !kept.contains(link));
        for (_, path) in come.extract_if(.., |(link, _)| kept.contains(link)).collect::<Vec<_>>() {
            self.compare(&path, old, new)?;
        }
        while let (Some((_, record)), false, false) = (new, gone.is_empty(), come.is_empty()) {
            let (from, path) = (gone.remove(0).1, come.remove(0).1);
            (self.emit)(Difference {
                change: "renamed",
                path: path.clone(),
                from: Some(from),
                record,
            })?;
            self.compare(&path, old, new)?;
        }
        // One file in place of another is a modification, which is said from the later side.
        for (link, path) in gone {
            if !self.is_placeholder(1, &link, old, top, top_path)? {
                self.compare(&path, old, None)?;
            }
        }
        for (link, path) in come {
            let replaced = if self.is_placeholder(0, &link, new, top, top_path)? {
                shown(self.trees[0], &link)?
            } else {
                None
            };
            self.compare(&path, replaced.as_ref(), new)?;
        }
        Ok(())
    }

    /// Whether `link` names, on the given side, another file that exists on that side alone.
    fn is_placeholder(
        &self,
        side: usize,
        link: &Link,
        own: Option<&(FileId, Record)>,
        top: FileId,
        top_path: &[u8],
    ) -> Result<bool> {
        let (Some((other, record)), Some((own, own_record))) =
            (shown(self.trees[side], link)?, own)
        else {
            return Ok(false);
        };
        Ok(!record.is_directory()
            && !own_record.is_directory()
            && self.trees[1 - side].record(other)?.is_none()
            && self.trees[side].record(*own)?.is_none()
            && self.path_under(self.trees[side], link, top, top_path)?.is_some())
    }
}

fn shown(tree: Tree, link: &Link) -> Result<Found> {
    let found = tree.child(link.parent, &link.name)?;
    Ok(found.filter(|(_, row)| !row.value.is_detached()).map(|(id, row)| (id, row.value)))
}
