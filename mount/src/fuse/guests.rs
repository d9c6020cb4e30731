//! Users other than root and the daemon's own, in snapshots and transactions.
//!
//! The kernel checks the permissions that a view shows. The engine has to be asked about those of
//! the live tree, and for that it needs the caller's groups.

use atomicfs_engine::{Caller, Error, Node, Permission};

use super::{Call, Server};
use crate::processes;

fn is_in_a_view(node: Node) -> bool {
    !node.is_writable() || node.is_in_transaction()
}

impl Server {
    fn is_guest(&self, call: Call) -> bool {
        !self.settings.trusts(call.uid)
    }

    pub(super) fn with_groups_if_needed(&self, call: Call, caller: Caller) -> Caller {
        if self.is_guest(call) && self.node(call.number).is_ok_and(is_in_a_view) {
            return caller.with_groups(processes::groups(call.thread));
        }
        caller
    }

    pub(super) fn require_access(
        &self,
        call: Call,
        node: Node,
        what: Option<Permission>,
    ) -> Result<(), Error> {
        if !self.is_guest(call) || !is_in_a_view(node) {
            return Ok(());
        }
        let caller = self.caller(Call { number: node.number(), ..call });
        match self.catalog.require_access(&caller, node, what) {
            Err(Error::Revoked) if processes::may_read_everything(call.thread) => Ok(()),
            other => other,
        }
    }
}
