//! What a cache holds that a set of changes makes wrong.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::error::Result;
use crate::format::Change;
use crate::ids::FileId;
use crate::ledger::Env;
use crate::namespace::Namespace;
use crate::node::{Branch, Node};

#[derive(Default)]
pub(super) struct Outdated {
    names: Vec<(Node, Vec<u8>)>,
    pub nodes: Vec<Node>,
    /// The files that get new bytes, if they may be live.
    pub rewritten: Vec<FileId>,
}

impl Outdated {
    /// Must be called without the lock.
    pub fn forget(&self, env: &Env) {
        let Some(cache) = env.cache() else { return };
        cache.await_arrival(&self.nodes);
        self.names
            .iter()
            .for_each(|(directory, name)| cache.forget_name(*directory, OsStr::from_bytes(name)));
        self.nodes.iter().for_each(|node| cache.forget_attributes(*node));
    }

    /// Follows the commit, without the lock.
    pub fn forget_bytes(&self, env: &Env) {
        let Some(cache) = env.cache() else { return };
        self.rewritten.iter().for_each(|file| cache.forget_bytes(Node::lasting(*file)));
    }
}

/// Must be asked before the changes are made. A name that is not there is never cached, so
/// adding one outdates only its directory.
pub(super) fn outdated_by(
    state: &Namespace,
    branch: Branch,
    changes: &[Change],
) -> Result<Outdated> {
    let (mut links, mut nodes, mut rewritten) = (Vec::new(), Vec::new(), Vec::new());
    let may_be_live = branch.is_live() && state.may_have_live_tables();
    if may_be_live {
        rewritten = state.open_and_brought_back(changes);
    }
    for change in changes {
        match change {
            Change::Entry { link, was: Some(_), .. } => links.push(link.clone()),
            Change::Touch { id, .. } => nodes.push(Node::directory(branch, *id)),
            Change::Record { id, was: Some(_), now } => {
                let row = state.tree(branch).require(*id)?;
                nodes.push(Node::live(branch, *id, &row));
                let may_be_live = may_be_live && row.value.content().is_some();
                nodes.extend(may_be_live.then(|| Node::lasting(*id)));
                if now.as_ref().is_some_and(|now| now.version(*id) != row.value.version(*id)) {
                    links.extend(state.tree(branch).links(*id, u32::MAX)?);
                    rewritten.extend(may_be_live.then_some(*id));
                }
            }
            _ => {}
        }
    }
    let names = links.into_iter().map(|link| (Node::directory(branch, link.parent), link.name));
    Ok(Outdated { names: names.collect(), nodes, rewritten })
}
