//! The clients of a simulated cluster. Each runs on a thread of its own, moves from host to host, and
//! checks what it can as it goes. What it cannot check until the faults are over, it returns.

pub mod crowd;
pub mod jobs;
pub mod ledger;
pub mod locks;
pub mod logs;
pub mod random;
pub mod ranges;
pub mod reader;

use std::collections::BTreeMap;

use atomicfs_engine::Error;

use super::world::World;
use crate::calls::path;
use crate::reference::{Contents, Data, Op};

/// The database that all clients but the random ones use.
const SHARED: &str = "shared";

/// What the cluster holds once the faults are over and all hosts agree.
pub struct Settled {
    pub contents: Contents,
    /// The `ts` of each commit that is kept, by the pid of its author.
    pub commits: BTreeMap<u32, Vec<u64>>,
}

impl Settled {
    fn has(&self, name: &str) -> bool {
        self.contents.contains_key(&path(&format!("{SHARED}/{name}")))
    }

    fn file(&self, name: &str) -> Option<&[u8]> {
        match &self.contents.get(&path(&format!("{SHARED}/{name}")))?.data {
            Data::File(bytes) => Some(bytes),
            other => panic!("{name} is {other:?}"),
        }
    }
}

/// Makes a directory unless it is there, whatever the faults.
fn make_directory(world: &World, host: usize, name: &str) {
    let me = world.new_process().1;
    world.hosts[host].persist(|mount| {
        match mount.calls(&me).apply(&Op::Mkdir(path(name)), &mut Vec::new()) {
            Err(Error::Exists) => Ok(()),
            other => other,
        }
    });
}

/// Makes the tables that the clients share.
pub fn prepare(world: &World) {
    make_directory(world, 0, SHARED);
    for table in
        [jobs::TABLE, ledger::TABLE, locks::TABLE, logs::TABLE, crowd::TABLE, ranges::TABLE]
    {
        make_directory(world, 0, &format!("{SHARED}/{table}"));
    }
}

/// Bytes that no other process writes.
fn bytes_of(pid: u32, len: usize) -> Vec<u8> {
    format!("{pid:07}\n").bytes().cycle().take(len).collect()
}
