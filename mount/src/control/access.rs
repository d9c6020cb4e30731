//! The permission checks that the kernel would have made, had a command been a system call.

use std::ffi::{OsStr, OsString};

use atomicfs_engine::{Attr, Caller, Catalog, Entry, Error, Kind, Node};

use crate::processes;

pub const READ: u16 = 4;
const WRITE: u16 = 2;
const SEARCH: u16 = 1;
const STICKY: u16 = 0o1000;
const DENIED: Error = Error::NotPermitted("permission denied");

/// Who opened the control file.
pub struct Requester {
    pub caller: Caller,
    pub uid: u32,
    pub umask: u16,
    groups: Vec<u32>,
}

impl Requester {
    pub fn new(caller: Caller, thread: u32, uid: u32, gid: u32) -> Self {
        let mut groups = processes::groups(thread);
        groups.push(gid);
        Self { caller, uid, umask: processes::umask(thread), groups }
    }

    pub fn require(&self, attr: &Attr, wanted: u16) -> Result<(), Error> {
        let shift = match () {
            () if self.uid == 0 => return Ok(()),
            () if self.uid == attr.uid => 6,
            () if self.groups.contains(&attr.gid) => 3,
            () => 0,
        };
        if attr.permissions >> shift & wanted == wanted { Ok(()) } else { Err(DENIED) }
    }

    /// Follows `path` from the root.
    pub fn walk(&self, catalog: &Catalog, path: &[OsString]) -> Result<Entry, Error> {
        path.iter().try_fold(catalog.entry(Node::ROOT)?, |directory, name| {
            if directory.attr.kind != Kind::Directory {
                return Err(Error::NotADirectory);
            }
            self.require(&directory.attr, SEARCH)?;
            catalog.lookup(&self.caller, directory.node, name)
        })
    }

    /// The directory at `path`, if the requester may add or take away `name` there.
    pub fn may_change(
        &self,
        catalog: &Catalog,
        path: &[OsString],
        name: &OsStr,
    ) -> Result<Node, Error> {
        let directory = self.walk(catalog, path)?;
        self.require(&directory.attr, WRITE | SEARCH)?;
        if directory.attr.permissions & STICKY != 0
            && let Ok(entry) = catalog.lookup(&self.caller, directory.node, name)
            && ![0, directory.attr.uid, entry.attr.uid].contains(&self.uid)
        {
            return Err(DENIED);
        }
        Ok(directory.node)
    }
}
