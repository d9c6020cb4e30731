//! What `stat` reports of a node, and the changes that can be made to that.

use std::time::{Duration, SystemTime};

use super::{Node, Target};
use crate::format::{Body, Record, Unfinished};

/// The type of a file.
#[allow(missing_docs)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Directory,
    File,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

/// What `stat` reports. The fields are those of `struct stat`.
#[allow(missing_docs)]
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Attr {
    /// The node's number, except that a draft goes by the number of the version it rewrites.
    pub ino: u64,
    pub kind: Kind,
    pub size: u64,
    pub blocks: u64,
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub nlink: u32,
    pub rdev: u32,
    pub atime: SystemTime,
    pub mtime: SystemTime,
    pub ctime: SystemTime,
}

/// A node with its attributes, and how long a cache may keep them.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// What was found.
    pub node: Node,
    /// Its attributes.
    pub attr: Attr,
    /// How long the name gives every caller this node, unless a call changes it.
    pub(crate) name_ttl: Duration,
    /// How long the attributes hold, unless a call changes them or reports them outdated.
    pub(crate) attr_ttl: Duration,
    /// Whether the node is a draft, which is the only kind that takes writes.
    pub is_draft: bool,
    /// Whether a merge has taken the part away. It can still be read, and its name is free.
    pub is_merged_away: bool,
    /// For such a part: whether the caller's last listing of its directory came before the merge.
    pub was_listed: bool,
}

impl Entry {
    pub(crate) const LONG: Duration = Duration::from_secs(24 * 3600);

    pub(crate) fn new(node: Node, record: &Record) -> Self {
        let (kind, rdev) = match record.body {
            Body::Directory { .. } => (Kind::Directory, 0),
            Body::File { .. } => (Kind::File, 0),
            Body::Symlink(_) => (Kind::Symlink, 0),
            Body::Fifo => (Kind::Fifo, 0),
            Body::Socket => (Kind::Socket, 0),
            Body::CharDevice(rdev) => (Kind::CharDevice, rdev),
            Body::BlockDevice(rdev) => (Kind::BlockDevice, rdev),
        };
        let attr = Attr {
            ino: node.number(),
            kind,
            size: record.size(),
            blocks: record.content().map_or(0, |content| content.blocks),
            permissions: record.permissions,
            uid: record.uid,
            gid: record.gid,
            nlink: record.nlink,
            rdev,
            atime: record.atime.into(),
            mtime: record.mtime.into(),
            ctime: record.ctime.into(),
        };
        Self {
            node,
            attr,
            name_ttl: Self::LONG,
            attr_ttl: Self::LONG,
            is_draft: false,
            is_merged_away: false,
            was_listed: false,
        }
    }

    pub(crate) fn name_for(self, name_ttl: Duration) -> Self {
        Self { name_ttl, ..self }
    }

    pub(crate) fn uncached(self) -> Self {
        Self { name_ttl: Duration::ZERO, attr_ttl: Duration::ZERO, ..self }
    }

    pub(crate) fn of_unfinished(file: &Unfinished) -> Self {
        Self::new(Node(Target::Unfinished(file.id)), &file.record).uncached()
    }
}

/// The attributes to set. The fields are those of [`Attr`](crate::Attr).
#[allow(missing_docs)]
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct AttrChange {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<SystemTime>,
    pub mtime: Option<SystemTime>,
    /// Clears set-user-ID and set-group-ID, as a write or a `chown` does.
    #[doc(hidden)]
    pub drop_privileges: bool,
}

impl AttrChange {
    pub(crate) fn apply(&self, record: &mut Record) {
        if self.drop_privileges && !record.is_directory() {
            // Without the group's execute bit, set-group-ID grants nothing and stays.
            record.permissions &= if record.permissions & 0o010 == 0 { !0o4000 } else { !0o6000 };
        }
        record.permissions = self.permissions.map_or(record.permissions, |bits| bits & 0o7777);
        record.uid = self.uid.unwrap_or(record.uid);
        record.gid = self.gid.unwrap_or(record.gid);
        record.atime = self.atime.map_or(record.atime, Into::into);
        record.mtime = self.mtime.map_or(record.mtime, Into::into);
    }
}

/// What a cache needs to know of an entry.
#[easy_ext::ext(EntryExt)]
pub impl Entry {
    /// How long its name, and how long its attributes, may be cached.
    fn ttls(&self) -> (Duration, Duration) {
        (self.name_ttl, self.attr_ttl)
    }
}
