//! Who is asking.

use std::sync::Arc;

use super::entry::Attr;
use crate::error::Result;
use crate::format::{Acl, Xattrs};
use crate::format::{Author, Record};

/// The user and the process on whose behalf an operation runs.
///
/// The process matters as much as the user: it sees its own drafts, and its removals are what
/// UNDROP undoes.
#[derive(Clone, Debug)]
pub struct Caller {
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) process: Process,
    name: Arc<str>,
    groups: Vec<u32>,
    /// What its new files do not get, unless their directory has a default ACL.
    pub(crate) umask: u16,
    /// Its `rmdir` means "if it is empty", and never DROP.
    pub(crate) spares_tables: bool,
}

/// What permission bits can allow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    /// Reading a file.
    Read = 0o4,
    /// Looking a name up in a directory.
    Search = 0o1,
    /// Seeing a directory's names, and what they lead to.
    List = 0o5,
    /// Adding and removing names in a directory.
    Change = 0o3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Process {
    pub pid: u32,
    started: u64,
}

impl Caller {
    /// `started` is any number that tells the process from others that have had its `pid`.
    pub fn new(uid: u32, gid: u32, pid: u32, started: u64, name: &str) -> Self {
        let (process, name) = (Process { pid, started }, name.into());
        Self { uid, gid, process, name, groups: Vec::new(), umask: 0, spares_tables: false }
    }

    /// This process.
    pub fn current() -> Self {
        let name = std::fs::read_to_string("/proc/self/comm").unwrap_or_default();
        let (uid, gid) = (nix::unistd::geteuid(), nix::unistd::getegid());
        Self::new(uid.as_raw(), gid.as_raw(), std::process::id(), 0, name.trim_end())
    }

    /// Adds the supplementary groups, which only checks of permission need.
    #[must_use]
    pub fn with_groups(self, groups: Vec<u32>) -> Self {
        Self { groups, ..self }
    }

    /// Whether the permission bits in `attr` allow this to the caller.
    pub fn may(&self, attr: &Attr, permission: Permission) -> bool {
        self.is_allowed((attr.uid, attr.gid), attr.permissions, permission)
    }

    /// `xattrs` is asked only if the file's ACL could matter.
    pub(crate) fn may_use(
        &self,
        record: &Record,
        permission: Permission,
        xattrs: impl FnOnce() -> Result<Xattrs>,
    ) -> Result<bool> {
        // Linux passes over an ACL whose mask is empty.
        if ![0, record.uid].contains(&self.uid)
            && record.permissions & 0o070 != 0
            && let Some(acl) = Acl::of(&xattrs()?, record.permissions)
        {
            return Ok(acl.allows(self.uid, record.gid, |gid| self.is_in(gid), permission as u16));
        }
        Ok(self.is_allowed((record.uid, record.gid), record.permissions, permission))
    }

    pub(crate) fn is_in(&self, gid: u32) -> bool {
        self.gid == gid || self.groups.contains(&gid)
    }

    fn is_allowed(&self, (uid, gid): (u32, u32), bits: u16, permission: Permission) -> bool {
        let shift = if self.uid == uid {
            6
        } else if self.is_in(gid) {
            3
        } else {
            0
        };
        self.uid == 0 || bits >> shift & permission as u16 == permission as u16
    }

    pub(crate) fn author(&self) -> Author {
        Author { uid: self.uid, pid: self.process.pid, process: self.name.to_string() }
    }
}

/// What a mount can say of a caller.
#[allow(clippy::return_self_not_must_use, reason = "the macro cannot pass it on")]
#[easy_ext::ext(CallerExt)]
pub impl Caller {
    /// Makes it one that removes a table or a database only if that is empty.
    fn sparing_tables(self) -> Self {
        Self { spares_tables: true, ..self }
    }

    /// Gives it the umask that its new files are made under.
    fn with_umask(self, umask: u16) -> Self {
        Self { umask, ..self }
    }

    /// Whether both are one process, whichever user each acts as.
    fn is_same_process(&self, other: &Self) -> bool {
        self.process == other.process
    }
}
