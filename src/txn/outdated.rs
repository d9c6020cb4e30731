//! What a cache holds that a set of changes makes wrong.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::Branch;
use crate::catalog::{Env, State};
use crate::error::Result;
use crate::model::Change;
use crate::tree::Node;

#[derive(Default)]
pub(super) struct Outdated {
    names: Vec<(Node, Vec<u8>)>,
    pub nodes: Vec<Node>,
}

impl Outdated {
    /// Must be called without the lock.
    pub fn forget(&self, env: &Env) {
        let Some(cache) = env.cache.get() else { return };
        self.names
            .iter()
            .for_each(|(directory, name)| cache.forget_name(*directory, OsStr::from_bytes(name)));
        self.nodes.iter().for_each(|node| cache.forget_attributes(*node));
    }
}

impl State {
    /// Must be asked before the changes are made. A name that is not there is never cached, so
    /// adding one outdates only its directory.
    pub(super) fn outdated_by(&self, branch: Branch, changes: &[Change]) -> Result<Outdated> {
        let (mut links, mut nodes) = (Vec::new(), Vec::new());
        for change in changes {
            match change {
                Change::Entry { link, was: Some(_), .. } => links.push(link.clone()),
                Change::Touch { id, .. } => nodes.push(Node::directory(branch, *id)),
                Change::Record { id, was: Some(_), now } => {
                    let row = self.tree(branch).require(*id)?;
                    nodes.push(Node::live(branch, *id, &row));
                    if now.as_ref().is_some_and(|now| now.version(*id) != row.value.version(*id)) {
                        links.extend(self.tree(branch).links(*id, u32::MAX)?);
                    }
                }
                _ => {}
            }
        }
        let names = links.into_iter().map(|link| (Node::directory(branch, link.parent), link.name));
        Ok(Outdated { names: names.collect(), nodes })
    }
}
