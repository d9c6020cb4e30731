//! Where in the catalog a directory is.

use uuid::Uuid;

use crate::error::{Error, Result};
use crate::format::{ACCESS_ACL, Acl, DEFAULT_ACL, Xattrs};
use crate::format::{Body, MAX_DEPTH, Presence, Record, Role, Time};
use crate::heuristics::is_hidden_directory;
use crate::ids::FileId;
use crate::index::Index;
use crate::node::{Branch, Caller};

const SETGID: u16 = 0o2000;
/// A directory of the live tree or of a transaction.
pub(crate) struct Place {
    pub branch: Branch,
    pub id: FileId,
    pub role: Role,
    /// The group that new files get, if the directory is set-group-ID.
    group: Option<u32>,
    /// The directory and those above it, up to its table.
    pub lineage: Vec<FileId>,
    pub table: Option<(FileId, Uuid)>,
    pub database: Option<FileId>,
    pub is_attached: bool,
}

impl Place {
    /// The record of something new in this directory.
    pub fn new_record(&self, caller: &Caller, body: Body, permissions: u16, now: Time) -> Record {
        let owner = (caller.uid, self.group.unwrap_or(caller.gid));
        let mut record = Record::new(body, permissions & 0o7777, owner, now);
        if record.is_directory() && self.group.is_some() {
            record.permissions |= SETGID;
        }
        record
    }

    /// Gives a new record what this directory's default ACL, or else the caller's umask, leaves of its
    /// permissions. Returns the ACLs that it inherits.
    pub fn inherit(&self, index: &Index, caller: &Caller, record: &mut Record) -> Result<Xattrs> {
        let mut xattrs = Xattrs::new();
        if matches!(record.body, Body::Symlink(_)) {
            return Ok(xattrs);
        }
        let default = index.tree(self.branch.at()).xattrs(self.id)?.remove(DEFAULT_ACL);
        let Some(acl) = default.as_deref().and_then(Acl::parse) else {
            record.permissions &= !(caller.umask & 0o777);
            return Ok(xattrs);
        };
        record.permissions &= 0o7000 | acl.permissions();
        if acl.is_extended() {
            xattrs.insert(ACCESS_ACL.to_vec(), acl.with_permissions(record.permissions).to_bytes());
        }
        xattrs
            .extend(default.filter(|_| record.is_directory()).map(|it| (DEFAULT_ACL.to_vec(), it)));
        Ok(xattrs)
    }

    /// Refuses a directory in this one, if it would be too deep.
    pub fn require_depth(&self) -> Result<()> {
        if self.lineage.len() > MAX_DEPTH {
            Err(Error::TooDeep { limit: MAX_DEPTH })
        } else {
            Ok(())
        }
    }

    /// The table's UUID, if this is a place for parts.
    pub fn home(&self) -> Result<Uuid> {
        self.table.map(|(_, uuid)| uuid).ok_or(Error::OutsideTable)
    }

    pub fn containers(&self) -> impl Iterator<Item = FileId> {
        self.table.map(|(id, _)| id).into_iter().chain(self.database)
    }

    /// Any directory that has live rows, even one in a dropped or detached table.
    pub fn of(index: &Index, branch: Branch, id: FileId) -> Result<Self> {
        let tree = index.tree(branch.at());
        let mut record = tree.require(id)?.value;
        let mut place = Self {
            branch,
            id,
            role: record.role().ok_or(Error::NotADirectory)?,
            group: (record.permissions & SETGID != 0).then_some(record.gid),
            lineage: vec![id],
            table: None,
            database: None,
            is_attached: true,
        };
        let mut current = id;
        while let Body::Directory { parent, role } = record.body {
            place.is_attached = role.container().is_none_or(|it| it.presence == Presence::Attached);
            match role {
                Role::Root => {}
                Role::Database(_) => place.database = Some(current),
                Role::Table(table) => {
                    (place.table, place.database) = (Some((current, table.uuid)), Some(parent));
                }
                Role::Plain => {
                    current = parent;
                    place.lineage.push(parent);
                    record = tree.require(parent)?.value;
                    continue;
                }
            }
            break;
        }
        Ok(place)
    }

    /// Whether the directory is, or is in, one that readers pass over.
    pub fn is_staging(&self, index: &Index) -> Result<bool> {
        for &id in &self.lineage[..self.lineage.len() - 1] {
            if index
                .tree(self.branch.at())
                .link(id)?
                .is_some_and(|link| is_hidden_directory(&link.name))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
