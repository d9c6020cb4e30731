//! Who is asking.

use std::sync::Arc;

use crate::model::Author;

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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Process {
    pid: u32,
    started: u64,
}

impl Caller {
    /// `started` is any number that tells the process from others that have had its `pid`.
    pub fn new(uid: u32, gid: u32, pid: u32, started: u64, name: &str) -> Self {
        Self { uid, gid, process: Process { pid, started }, name: name.into() }
    }

    /// This process.
    pub fn current() -> Self {
        let name = std::fs::read_to_string("/proc/self/comm").unwrap_or_default();
        let (uid, gid) = (nix::unistd::geteuid(), nix::unistd::getegid());
        Self::new(uid.as_raw(), gid.as_raw(), std::process::id(), 0, name.trim_end())
    }

    pub(crate) fn author(&self) -> Author {
        Author { uid: self.uid, pid: self.process.pid, process: self.name.to_string() }
    }
}
