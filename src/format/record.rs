//! What a file, directory, table or database is at one point in time.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Ts;
use super::extent::Extent;
use super::time::Time;
use crate::ids::{FileId, Serial, VersionId};

/// A stored value, with the commit that created it.
#[derive(Clone, Debug)]
pub(crate) struct Row<T> {
    pub created: Ts,
    pub value: T,
}

pub(crate) type Xattrs = BTreeMap<Vec<u8>, Vec<u8>>;

/// Everything that `stat` reports, and where the bytes are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub body: Body,
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub nlink: u32,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    /// New with every change of a record. It gives a file its `st_ino` in snapshots.
    pub serial: Serial,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Body {
    Directory { parent: FileId, role: Role },
    File { version: VersionId, content: Content },
    Symlink(Vec<u8>),
    Fifo,
    Socket,
    CharDevice(u32),
    BlockDevice(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Role {
    Root,
    Database(Container),
    Table(Container),
    Plain,
}

/// A database or a table.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Container {
    pub uuid: Uuid,
    pub presence: Presence,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Presence {
    Attached,
    Detached,
    Dropped,
}

/// The bytes of a version: its plain extents, one after the other, and then its patches, in order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Content {
    pub extents: Vec<Extent>,
    /// Allocated space, in units of 512 bytes.
    pub blocks: u64,
}

impl Content {
    pub fn size(&self) -> u64 {
        Extent::size_of(self.extents.iter().copied())
    }
}

impl Role {
    pub fn container(self) -> Option<Container> {
        match self {
            Self::Database(container) | Self::Table(container) => Some(container),
            Self::Root | Self::Plain => None,
        }
    }

    /// The word for what lives in a directory of this role.
    pub fn child_noun(self) -> &'static str {
        match self {
            Self::Root => "database",
            Self::Database(_) => "table",
            Self::Table(_) | Self::Plain => "part of a table",
        }
    }

    pub fn holds_parts(self) -> bool {
        matches!(self, Self::Table(_) | Self::Plain)
    }
}

impl Record {
    /// A record without a name yet. The commit that links it counts its names.
    pub fn new(body: Body, permissions: u16, (uid, gid): (u32, u32), now: Time) -> Self {
        let nlink = if matches!(body, Body::Directory { .. }) { 2 } else { 0 };
        let serial = Serial::NONE;
        Self { body, permissions, uid, gid, nlink, atime: now, mtime: now, ctime: now, serial }
    }

    pub fn is_directory(&self) -> bool {
        self.role().is_some()
    }

    pub fn role(&self) -> Option<Role> {
        match self.body {
            Body::Directory { role, .. } => Some(role),
            _ => None,
        }
    }

    pub fn parent(&self) -> Option<FileId> {
        match self.body {
            Body::Directory { parent, .. } => Some(parent),
            _ => None,
        }
    }

    pub fn container(&self) -> Option<Container> {
        self.role().and_then(Role::container)
    }

    pub fn is_detached(&self) -> bool {
        self.container().is_some_and(|container| container.presence == Presence::Detached)
    }

    pub fn content(&self) -> Option<&Content> {
        match &self.body {
            Body::File { content, .. } => Some(content),
            _ => None,
        }
    }

    pub fn extents(&self) -> &[Extent] {
        self.content().map_or(&[], |content| &content.extents)
    }

    pub fn is_patched(&self) -> bool {
        self.extents().last().is_some_and(|last| last.patched_size.is_some())
    }

    pub fn size(&self) -> u64 {
        match &self.body {
            Body::File { content, .. } => content.size(),
            Body::Symlink(target) => target.len() as u64,
            _ => 0,
        }
    }

    /// Whether the two are known to hold the same: the same version, stored bytes, target or device.
    pub fn has_data_of(&self, other: &Self) -> bool {
        match (&self.body, &other.body) {
            (Body::File { version: own, .. }, Body::File { version, .. }) => {
                own == version || self.extents() == other.extents()
            }
            _ => self.body == other.body || (self.is_directory() && other.is_directory()),
        }
    }

    /// The version of the file `id`. What has no bytes has one version, named as itself.
    pub fn version(&self, id: FileId) -> VersionId {
        match self.body {
            Body::File { version, .. } => version,
            _ => id.first_version(),
        }
    }

    /// Makes this the record of another file, `id`, that shares the bytes and has no name yet.
    pub fn copied_as(mut self, id: FileId) -> Self {
        if let Body::File { version, .. } = &mut self.body {
            *version = id.first_version();
        }
        Self { nlink: 0, ..self }
    }

    pub fn set_parent(&mut self, directory: FileId) {
        if let Body::Directory { parent, .. } = &mut self.body {
            *parent = directory;
        }
    }

    pub fn set_presence(&mut self, presence: Presence) {
        if let Body::Directory {
            role: Role::Database(container) | Role::Table(container), ..
        } = &mut self.body
        {
            container.presence = presence;
        }
    }

    /// Notes that the names in this directory changed.
    pub fn touch(&mut self, time: Time, subdirectories: i32) {
        self.mtime = time;
        self.ctime = self.ctime.max(time);
        self.nlink = self.nlink.saturating_add_signed(subdirectories);
    }
}

/// The checksum of a blob's first `len` bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sum {
    pub len: u64,
    pub checksum: u64,
}
