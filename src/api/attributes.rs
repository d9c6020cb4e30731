//! Attributes, and extended attributes.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use super::Catalog;
use crate::check::checksum_of;
use crate::error::{Error, Result};
use crate::format::LINEAGE;
use crate::format::{ACCESS_ACL, Acl, is_acl};
use crate::metadata::sql;
use crate::namespace::XattrMode;
use crate::node::{AttrChange, Caller, Entry, Node};

impl Catalog {
    /// Sets attributes. A new size makes a new version, whose node is the one returned, and can
    /// take as long as copying the bytes that stay.
    pub fn set_attr(&self, caller: &Caller, node: Node, change: &AttrChange) -> Result<Entry> {
        let Some(size) = change.size else {
            return self.engine.change(|state| state.plan_set_attr(caller, node, change));
        };
        let handle =
            self.engine.change(|state| state.plan_reserve(self.engine.services(), caller, node))?;
        handle.set_len(size)?;
        let entry = self.set_attr(caller, handle.node(), &AttrChange { size: None, ..*change })?;
        handle.close().map(|()| entry)
    }

    /// The value of an extended attribute. `user.atomicfs.checksum` reads whatever of the file has
    /// not been summed yet.
    pub fn xattr(&self, node: Node, name: &OsStr) -> Result<Vec<u8>> {
        if name.as_bytes() == ACCESS_ACL {
            let state = self.lock();
            let xattrs = state.xattrs(node)?;
            let acl = xattrs
                .contains_key(ACCESS_ACL)
                .then(|| state.record(node))
                .transpose()?
                .and_then(|it| Acl::of(&xattrs, it.permissions));
            return acl.map(|it| it.to_bytes()).ok_or(Error::NoAttribute);
        }
        if !name.as_bytes().starts_with(b"user.") && !is_acl(name.as_bytes()) {
            return Err(Error::NoAttribute);
        }
        if name == sql::CHECKSUM {
            return Ok(format!("crc64nvme:{:016x}", checksum_of(&self.engine, node)?).into_bytes());
        }
        let state = self.lock();
        if name == sql::UUID {
            let container = state.record(node)?.container().ok_or(Error::NoAttribute)?;
            return Ok(container.uuid.to_string().into_bytes());
        }
        state.xattrs(node)?.remove(name.as_bytes()).ok_or(Error::NoAttribute)
    }

    /// The names of the extended attributes. The UUID and the checksum are left out, so that
    /// tools that copy attributes do not try to set them.
    pub fn xattr_names(&self, node: Node) -> Result<Vec<OsString>> {
        Ok(self
            .lock()
            .xattrs(node)?
            .into_keys()
            .filter(|name| name != LINEAGE)
            .map(OsString::from_vec)
            .collect())
    }

    /// Sets an extended attribute, or removes it if `value` is `None`.
    pub fn set_xattr(
        &self,
        caller: &Caller,
        node: Node,
        name: &OsStr,
        value: Option<&[u8]>,
        mode: XattrMode,
    ) -> Result<()> {
        if is_acl(name.as_bytes()) {
            return self
                .engine
                .change(|state| state.plan_set_acl(caller, node, name.as_bytes(), value));
        }
        self.engine.change(|state| state.plan_set_xattr(caller, node, name, value, mode))
    }
}
