//! Sends a writer from a committed version to its draft, by answering `ESTALE`.

use std::ffi::OsString;
use std::sync::{Arc, mpsc};

use atomicfs_engine::internal::{CatalogCluster, CatalogExt, NodeExt};
use atomicfs_engine::{Access, Caller, Error, Handle, Node};
use fuser::Errno;

use super::moving;
use crate::callers::Call;
use crate::fuse::retries::Reached;
use crate::fuse::server::Server;
use crate::heuristics::timing::LONGEST_WAIT_TO_FORGET;

/// The names that the kernel must forget before the writer is answered `ESTALE`.
pub struct Redirect(Vec<(Node, OsString)>);

/// How a writer has asked for its draft.
#[derive(Clone, Copy, PartialEq)]
pub enum Approach {
    /// By `open` without `O_TRUNC`.
    ToEdit,
    /// By `open` with `O_TRUNC`, or by `truncate`.
    ToTruncate,
    /// By `ftruncate`.
    WithHandle,
}

/// In a cluster, a live file has to be claimed before its draft can begin. And a draft that has been closed can
/// be taken back only while its commit is not on its way. This waits for either, and keeps the draft open
/// while `work` runs.
pub fn after_claiming(
    server: &Arc<Server>,
    call: Call,
    work: impl FnOnce(&Arc<Server>, Result<(), Errno>) + Send + 'static,
) {
    let waits = |node: Node| node.is_lasting() || server.catalog().is_queued(node);
    let must_claim = server.settings().is_member && server.node(call.number).is_ok_and(waits);
    let claim = move |server: &Server| {
        let reserve =
            |node| server.catalog().open_file(&server.caller(call), node, Access::Reserve);
        must_claim.then(|| server.attempt(call, None, reserve)).transpose()
    };
    server.with_result(must_claim, claim, |server, held| {
        work(server, held.as_ref().map(drop).map_err(|errno| *errno));
    });
}

/// A handle that keeps the draft open, if the request's inode is the one that the caller should write.
pub fn reach_draft(
    server: &Arc<Server>,
    who @ (call, _): (Call, &Caller),
    node: Node,
    approach: Approach,
) -> Result<Result<Handle, Redirect>, Error> {
    let is_here = |draft: &Handle| {
        let is_home = || moving::is_home(server, call.number, draft.node());
        if approach == Approach::ToEdit && !is_home() {
            moving::join_readers(server, call, draft)?;
        }
        Ok(is_home())
    };
    let by_name = approach != Approach::WithHandle;
    match server.retries().reach_draft(server.catalog(), who, node, by_name, is_here)? {
        Reached::Draft { held, expiry } => {
            if let Some(delay) = expiry {
                server.later(delay, |server| server.retries().anonymous().end_expired());
            }
            return Ok(Ok(held));
        }
        Reached::Descriptor { held } => {
            return moving::reopen(server, who, &held).map(|()| Ok(held));
        }
        Reached::Version => {}
    }
    // The second try replaces the name that the caller used. Other names of the file would go
    // on leading to the old version, as would one that a listing is just handing over.
    let mut names = server.catalog().names(node)?;
    if let [(directory, _)] = names.as_slice()
        && !server.directories().is_open(directory.number())
    {
        names.clear();
    }
    Ok(Err(Redirect(names)))
}

impl Redirect {
    /// Calls `answer` once the kernel has forgotten the names.
    pub fn then(self, server: &Arc<Server>, answer: impl FnOnce() + Send + 'static) {
        if self.0.is_empty() {
            return answer();
        }
        let (instance, (done, wait)) = (Arc::clone(server.instance()), mpsc::channel::<()>());
        server.notify(move || {
            for (directory, name) in &self.0 {
                instance.forget_change((*directory, name));
            }
            drop(done);
        });
        server.run(true, move |_| {
            let _ = wait.recv_timeout(LONGEST_WAIT_TO_FORGET);
            answer();
        });
    }
}
