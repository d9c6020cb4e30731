//! ZooKeeper's tree of nodes under one catalog's own, with its one-shot watches.

use std::collections::BTreeMap;

use atomicfs_engine::internal::faults::simulation::{Data, Op, Watcher};

#[derive(Clone)]
struct Node {
    data: Vec<u8>,
    version: i32,
    /// The session with which it goes, if it is ephemeral.
    owner: Option<u64>,
}

pub struct Watch {
    pub session: u64,
    pub path: String,
    pub is_of_children: bool,
    pub watcher: Watcher,
}

#[derive(Default)]
pub struct Nodes {
    nodes: BTreeMap<String, Node>,
    watches: Vec<Watch>,
}

/// The catalog's own node has the empty path.
fn parent_of(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

pub fn path_of<'a>(op: &Op<'a>) -> &'a str {
    let (Op::Check(path)
    | Op::Create(path, _)
    | Op::Hold(path, _)
    | Op::Set(path, ..)
    | Op::Delete(path)) = op;
    path
}

impl Nodes {
    pub fn get(&self, path: &str) -> Option<Data> {
        self.nodes.get(path).map(|node| (node.data.clone(), node.version))
    }

    pub fn children(&self, parent: &str) -> Vec<String> {
        let paths = self.nodes.keys().filter(|path| parent_of(path) == parent);
        paths.map(|path| path.rsplit('/').next().unwrap().to_owned()).collect()
    }

    pub fn watch(&mut self, watch: Watch) {
        self.watches.push(watch);
    }

    /// Does all of `ops` and returns the watches that fire, or else says which one does not fit.
    pub fn write(&mut self, session: u64, ops: &[Op]) -> Result<Vec<Watch>, usize> {
        let mut before = Vec::new();
        for (place, op) in ops.iter().enumerate() {
            before.push((path_of(op), self.nodes.get(path_of(op)).cloned()));
            if !self.apply(session, op) {
                for (path, node) in before.into_iter().rev() {
                    self.nodes.remove(path);
                    self.nodes.extend(node.map(|node| (path.to_owned(), node)));
                }
                return Err(place);
            }
        }
        let fires = |watch: &Watch, op: &Op| match op {
            Op::Check(_) => false,
            Op::Set(..) if watch.is_of_children => false,
            _ if watch.is_of_children => parent_of(path_of(op)) == watch.path,
            _ => path_of(op) == watch.path,
        };
        Ok(self.watches.extract_if(.., |watch| ops.iter().any(|op| fires(watch, op))).collect())
    }

    fn apply(&mut self, session: u64, op: &Op) -> bool {
        match *op {
            Op::Check(path) => self.nodes.contains_key(path),
            Op::Create(path, data) | Op::Hold(path, data) => {
                assert!(data.len() < 1 << 20, "ZooKeeper would refuse {path}");
                let owner = matches!(op, Op::Hold(..)).then_some(session);
                let (node, parent) =
                    (Node { data: data.to_vec(), version: 0, owner }, parent_of(path));
                (parent.is_empty() || self.nodes.contains_key(parent))
                    && self.nodes.insert(path.to_owned(), node).is_none()
            }
            Op::Set(path, data, version) => (self.nodes.get_mut(path))
                .filter(|node| version.is_none_or(|it| it == node.version))
                .map(|node| (node.data, node.version) = (data.to_vec(), node.version + 1))
                .is_some(),
            Op::Delete(path) => {
                assert_eq!(self.children(path), [""; 0], "ZooKeeper would not delete {path}");
                self.nodes.remove(path).is_some()
            }
        }
    }

    /// Deletes a session's ephemeral nodes. Returns the watches that fire, among them all of its own.
    pub fn end_session(&mut self, session: u64) -> Vec<Watch> {
        let own = self.nodes.iter().filter(|(_, node)| node.owner == Some(session));
        let paths = Vec::from_iter(own.map(|(path, _)| path.clone()));
        let ops = Vec::from_iter(paths.iter().map(|path| Op::Delete(path)));
        let mut fired = self.write(session, &ops).unwrap();
        fired.extend(self.watches.extract_if(.., |watch| watch.session == session));
        fired
    }
}
