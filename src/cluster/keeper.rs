//! What a cluster asks of ZooKeeper. Paths are relative to the catalog's own node.

use std::time::Duration;

use crate::error::{Error, Result};

/// Why a request has no answer.
#[derive(Debug)]
pub enum Failure {
    /// The connection or the session has gone. A write may have happened all the same.
    Lost(String),
    /// ZooKeeper has said no, and would again.
    Refused(String),
}

impl Failure {
    /// The nodes that every catalog has are missing, or are another catalog's.
    pub fn catalog_is_gone() -> Self {
        Self::Refused("it no longer has this catalog".to_owned())
    }
}

pub type Answer<T> = Result<T, Failure>;

/// A node's data, and its version.
pub type Data = (Vec<u8>, i32);

#[derive(Clone, Copy)]
pub enum Op<'a> {
    /// Requires that the node is there.
    Check(&'a str),
    Create(&'a str, &'a [u8]),
    /// Creates a node that goes with the session.
    Hold(&'a str, &'a [u8]),
    /// With a version, it requires that one.
    Set(&'a str, &'a [u8], Option<i32>),
    Delete(&'a str),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Health {
    Connected,
    Disconnected,
    Ended,
}

/// Called once, when what was watched changes or the session ends.
pub type Watcher = Box<dyn FnOnce() + Send>;

pub trait Keeper: Send + Sync {
    /// Begins a session, and has `observe` told what becomes of it.
    fn connect(&self, observe: Box<dyn Fn(Health) + Send>) -> Answer<Box<dyn Session>>;
}

pub trait Session: Send + Sync {
    fn id(&self) -> u64;

    /// Reads nodes, without waiting for one before it asks for the next.
    fn read(&self, paths: &[String]) -> Answer<Vec<Option<Data>>>;

    /// Reads a node, and watches for its creation, change or deletion.
    fn watch(&self, path: &str, watcher: Watcher) -> Answer<Option<Data>>;

    fn children(&self, path: &str, watcher: Option<Watcher>) -> Answer<Vec<String>>;

    /// Does all of `ops` or none. In the second case it gives the place of the one that did not fit.
    fn write(&self, ops: &[Op], patience: Duration) -> Answer<Result<(), usize>>;

    /// Makes the catalog's own node, and those above it. With a password it shuts others out of a
    /// node that is there already.
    fn make_root(&self) -> Answer<()>;

    /// Whether anyone may use a node.
    fn is_public(&self, path: &str) -> Answer<bool>;

    /// Whether a node above the catalog's own has a child of this name.
    fn is_under(&self, name: &str) -> Answer<bool>;

    /// The children of the catalog's own node, if that is there.
    fn own_children(&self) -> Answer<Vec<String>>;

    /// Has the server catch up with the ensemble's leader.
    fn sync(&self) -> Answer<()>;

    fn get(&self, path: &str) -> Answer<Option<Data>> {
        Ok(self.read(&[path.to_owned()])?.pop().flatten())
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Lost(why) => Self::CutOff(why),
            Failure::Refused(why) => Self::Cluster(format!("ZooKeeper has refused: {why}")),
        }
    }
}
