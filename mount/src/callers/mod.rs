//! What the daemon learns about the processes that send requests, beyond what a request says.
//!
//! [`Callers`] says who sent a request, and what they may do. [`writers`] and [`mappers`] find out
//! whether a writer finished its file or died. [`polars`] is the allowance for that one tool.

pub mod mappers;
pub mod polars;
pub mod writers;

use std::sync::Arc;

use atomicfs_engine::{Caller, Error, Node, Permission};

use crate::heuristics::programs;
use crate::instance::Instance;
use crate::locks::LeafLock;
use crate::processes::{self, Activity, Process, Processes, SystemCalls};

/// One request: who sent it, and what about.
#[derive(Clone, Copy)]
pub struct Call {
    pub operation: &'static str,
    pub thread: u32,
    pub uid: u32,
    pub gid: u32,
    /// The number of the node that it is about.
    pub number: u64,
}

impl Call {
    /// Whether the kernel gave no pid, as for a caller outside the daemon's pid namespace.
    pub fn is_anonymous(self) -> bool {
        self.thread == 0
    }

    /// Whether `open(2)` can send this request.
    pub fn may_be_part_of_open(self) -> bool {
        matches!(self.operation, "lookup" | "getattr" | "getxattr" | "readlink" | "open")
    }
}

pub struct Callers {
    instance: Arc<Instance>,
    processes: LeafLock<Processes>,
    system_calls: LeafLock<SystemCalls>,
}

fn is_in_a_view(node: Node) -> bool {
    !node.is_writable() || node.is_in_transaction()
}

impl Callers {
    pub fn new(instance: Arc<Instance>) -> Self {
        Self { instance, processes: LeafLock::default(), system_calls: LeafLock::default() }
    }

    pub fn process(&self, call: Call) -> Process {
        self.processes.lock().of(call.thread)
    }

    pub fn activity(&self, call: Call) -> Activity {
        self.processes.lock().activity(call.thread)
    }

    /// The caller in the engine's terms. `node` finds what the request is about. The caller's groups
    /// are read only where [`Self::require_access`] needs them.
    pub fn identify(&self, call: Call, node: impl FnOnce() -> Option<Node>) -> Caller {
        let caller = self.process(call).caller(call.uid, call.gid);
        if !self.instance.settings().trusts(call.uid) && node().is_some_and(is_in_a_view) {
            return caller.with_groups(processes::groups(call.thread));
        }
        caller
    }

    /// In a snapshot or a transaction, the kernel checks only the permissions that the view shows.
    /// Users other than root and the daemon's own also need those of the live tree.
    pub fn require_access(
        &self,
        call: Call,
        node: Node,
        what: Option<Permission>,
    ) -> Result<(), Error> {
        if self.instance.settings().trusts(call.uid) || !is_in_a_view(node) {
            return Ok(());
        }
        let caller = self.identify(call, || Some(node));
        match self.instance.catalog().require_access(&caller, node, what) {
            Err(Error::Revoked) if processes::may_read_everything(call.thread) => Ok(()),
            other => other,
        }
    }

    pub fn is_changing_a_path(&self, thread: u32) -> Option<bool> {
        self.system_calls.lock().is_changing_a_path(thread)
    }

    pub fn is_writing_synchronously(&self, call: Call) -> bool {
        self.system_calls.lock().is_writing_synchronously(call.thread)
    }

    pub fn is_locking_for_process(&self, call: Call) -> bool {
        self.system_calls.lock().is_locking_for_process(call.thread)
    }

    pub fn asks_for_acls_until_refused(&self, call: Call) -> bool {
        programs::asks_for_acls_until_refused(self.process(call).name())
    }

    pub fn copies_by_range(&self, call: Call) -> bool {
        programs::copies_by_range(self.process(call).name())
    }
}
