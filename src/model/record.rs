//! What a file, directory, table or database is at one point in time.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Id, Time, Ts};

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
    pub serial: Id,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Body {
    Directory { parent: Id, role: Role },
    File { version: Id, content: Content },
    Symlink(Vec<u8>),
    Fifo,
    Socket,
    CharDevice(u32),
    BlockDevice(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Role {
    Root,
    Database(Object),
    Table(Object),
    Plain,
}

/// A database or a table.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Object {
    pub uuid: Uuid,
    pub presence: Presence,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Presence {
    Attached,
    Detached,
    Dropped,
}

/// The bytes of a version: its extents, one after the other.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Content {
    pub extents: Vec<Extent>,
    /// Allocated space, in units of 512 bytes.
    pub blocks: u64,
}

/// The first `len` bytes of a blob.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub blob: Id,
    pub len: u64,
}

impl Content {
    pub fn size(&self) -> u64 {
        self.extents.iter().fold(0, |size, extent| size.saturating_add(extent.len))
    }
}

impl Role {
    pub fn object(self) -> Option<Object> {
        match self {
            Self::Database(object) | Self::Table(object) => Some(object),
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
        let serial = Id::NONE;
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

    pub fn parent(&self) -> Option<Id> {
        match self.body {
            Body::Directory { parent, .. } => Some(parent),
            _ => None,
        }
    }

    pub fn object(&self) -> Option<Object> {
        self.role().and_then(Role::object)
    }

    pub fn is_detached(&self) -> bool {
        self.object().is_some_and(|object| object.presence == Presence::Detached)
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

    pub fn size(&self) -> u64 {
        match &self.body {
            Body::File { content, .. } => content.size(),
            Body::Symlink(target) => target.len() as u64,
            _ => 0,
        }
    }

    /// Whether the two are known to hold the same: the same stored bytes, target or device.
    pub fn has_data_of(&self, other: &Self) -> bool {
        match (self.content(), other.content()) {
            (Some(own), Some(other)) => own.extents == other.extents,
            _ => self.body == other.body || (self.is_directory() && other.is_directory()),
        }
    }

    /// The version of the file `id`. What has no bytes has one version, named as itself.
    pub fn version(&self, id: Id) -> Id {
        match self.body {
            Body::File { version, .. } => version,
            _ => id,
        }
    }

    /// Makes this the record of another file, `id`, that shares the bytes and has no name yet.
    pub fn copied_as(mut self, id: Id) -> Self {
        if let Body::File { version, .. } = &mut self.body {
            *version = id;
        }
        Self { nlink: 0, ..self }
    }

    pub fn set_parent(&mut self, directory: Id) {
        if let Body::Directory { parent, .. } = &mut self.body {
            *parent = directory;
        }
    }

    pub fn set_presence(&mut self, presence: Presence) {
        if let Body::Directory { role: Role::Database(object) | Role::Table(object), .. } =
            &mut self.body
        {
            object.presence = presence;
        }
    }

    /// Notes that the names in this directory changed.
    pub fn touch(&mut self, time: Time, subdirectories: i32) {
        self.mtime = time;
        self.ctime = self.ctime.max(time);
        self.nlink = self.nlink.saturating_add_signed(subdirectories);
    }
}
