//! Setting a POSIX ACL. That of access also sets the permission bits.

use super::{Namespace, Plan, Version};
use crate::error::{Error, Result};
use crate::format::{ACCESS_ACL, Acl, Action, Subject, Xattrs};
use crate::node::{AttrChange, Caller, Node, Target};

const SETGID: u16 = 0o2000;

impl Namespace {
    /// Without a `value`, it removes the ACL.
    pub fn plan_set_acl<'a>(
        &self,
        caller: &Caller,
        node: Node,
        name: &'a [u8],
        value: Option<&[u8]>,
    ) -> Result<Plan<'a, ()>> {
        let Target::Live { branch, id, .. } = node.0 else { return Err(Error::ReadOnly) };
        self.require_writable(branch)?;
        self.require_decided(branch, id)?;
        let (record, is_access) = (self.record(node)?, name == ACCESS_ACL);
        let acl = value
            .map(|it| Acl::parse(it).ok_or(Error::Invalid("that is not a whole ACL")))
            .transpose()?;
        if acl.is_some() && !is_access && !record.is_directory() {
            return Err(Error::Invalid("only a directory has a default ACL"));
        }
        let special =
            if caller.uid == 0 || caller.is_in(record.gid) { 0o7000 } else { 0o7000 & !SETGID };
        let permissions = acl
            .as_ref()
            .filter(|_| is_access)
            .map(|it| record.permissions & special | it.permissions());
        let attributes = AttrChange { permissions, ..AttrChange::default() };
        let stored = acl.filter(|it| it.is_extended() || !is_access).map(|it| it.to_bytes());
        let old = self.xattrs(node)?;
        let has_new_acl = old.get(name) != stored.as_ref();
        // `cp -p` sets and removes ACLs whether or not there are any.
        if !has_new_acl && permissions.is_none_or(|it| it == record.permissions) {
            return Ok(Plan::new());
        }
        let change = move |xattrs: &mut Xattrs| {
            xattrs.remove(name);
            xattrs.extend(stored.clone().map(|it| (name.to_vec(), it)));
        };

        let mut plan = Plan::new();
        if !matches!(self.version(node), Ok(Version::Draft(_))) {
            let (mut edit, mut xattrs) =
                (self.edit(branch, Action::SetAttributes, Subject::File(id)), old);
            edit.update(id, self.tree(branch).record(id)?.ok_or(Error::NotFound)?, |record| {
                attributes.apply(record);
            });
            if has_new_acl {
                change(&mut xattrs);
                super::xattrs::check_xattrs(&xattrs)?;
                edit.set_xattrs(id, xattrs);
            }
            plan = Plan::commit(caller, edit);
        }
        Ok(plan.then(move |state| {
            if let Some(record) = state.handles_mut().record_mut(node.number()) {
                attributes.apply(record);
            }
            let draft = state.drafts().of(branch, id).cloned();
            let current = state.tree(branch).record(id)?.map(|row| Node::live(branch, id, &row));
            // The kernel keeps an ACL for each of the file's inodes.
            for other in current
                .into_iter()
                .chain(draft.as_ref().map(|it| it.node()))
                .filter(|it| it.number() != node.number())
            {
                state.note_outdated(other);
            }
            let Some(draft) = draft else { return Ok(()) };
            state.change_draft_xattrs(&draft, change);
            state.set_draft_attr(&draft, &attributes)
        }))
    }
}
