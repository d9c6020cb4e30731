//! The permission checks that the kernel would have made, had a command been a system call.

use std::ffi::{OsStr, OsString};

use atomicfs_engine::internal::{CallerExt, CatalogExt};
use atomicfs_engine::{Caller, Catalog, Entry, Error, Kind, Node, Permission};

use crate::instance::Settings;
use crate::processes;

const STICKY: u16 = 0o1000;

/// Who opened the control file.
#[derive(Clone)]
pub struct Requester {
    caller: Caller,

    uid: u32,
}

impl Requester {
    pub fn new(caller: Caller, thread: u32, uid: u32) -> Self {
        Self {
            caller: caller
                .with_groups(processes::groups(thread))
                .with_umask(processes::umask(thread)),
            uid,
        }
    }

    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    pub fn is_trusted(&self, settings: &Settings) -> bool {
        settings.trusts(self.uid)
    }

    /// The directory at `path` from `root`, if the requester may get there and do `what` in it.
    pub fn directory(
        &self,
        catalog: &Catalog,
        root: Node,
        path: &[OsString],
        what: Permission,
    ) -> Result<Entry, Error> {
        let require = |entry: Entry, what| match entry.attr.kind {
            Kind::Directory if catalog.allows(&self.caller, entry.node, what)? => catalog
                .require_access(
                    &self.caller,
                    entry.node,
                    Some(what).filter(|it| *it != Permission::Change),
                )
                .map(|()| entry),
            Kind::Directory => Err(Error::Denied),
            _ => Err(Error::NotADirectory),
        };
        let found = path.iter().try_fold(catalog.entry(root)?, |directory, name| {
            catalog.lookup(&self.caller, require(directory, Permission::Search)?.node, name)
        });
        require(found?, what)
    }

    /// The last name of `path` and its directory, if the requester may add it or take it away.
    pub fn may_change<'a>(
        &self,
        catalog: &Catalog,
        root: Node,
        path: &'a [OsString],
    ) -> Result<(Node, &'a OsStr), Error> {
        let (name, parents) = split(path)?;
        let directory = self.directory(catalog, root, parents, Permission::Change)?;
        if directory.attr.permissions & STICKY != 0
            && let Ok(entry) = catalog.lookup(&self.caller, directory.node, name)
            && ![0, directory.attr.uid, entry.attr.uid].contains(&self.uid)
        {
            return Err(Error::Denied);
        }
        Ok((directory.node, name))
    }
}

pub fn split(path: &[OsString]) -> Result<(&OsString, &[OsString]), Error> {
    path.split_last()
        .ok_or(Error::Invalid("expected something in the catalog, not the mount point"))
}
