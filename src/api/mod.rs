//! [`Catalog`]: the documented calls, each of which hands its work to the layers below.

mod attributes;
mod cluster;
mod history;
mod mounting;
mod names;
mod opening;
mod readers;
mod reading;
mod replicas;
mod reports;
mod tables;
mod transactions;
mod upkeep;
mod watching;

use std::sync::Arc;

pub use self::cluster::CatalogCluster;
#[cfg(feature = "faults")]
pub use self::cluster::open_simulated;
pub use self::mounting::CatalogExt;
pub use self::readers::CatalogReaders;
pub use self::replicas::CatalogReplicas;
pub use self::watching::CatalogWatching;
use crate::cluster::Cluster;
use crate::engine::Engine;
use crate::merge::Merges;
use crate::namespace::Namespace;
use crate::parts::CommitLock;
use crate::placing::Placing;
use crate::reclaim::Reclaimer;
use crate::replica::{Follower, Replicator};
use crate::runtime::{JoinHandle, Mutex, rank};
use crate::standalone::Standalone;

/// An open data directory. Dropping it syncs it and stops its background threads.
pub struct Catalog {
    engine: Arc<Engine>,
    mode: Mode,
    merges: Merges,
    placing: Arc<Placing>,
    replicator: Option<Arc<Replicator>>,
    reclaimer: Arc<Mutex<Reclaimer, { rank::RECLAIMER }>>,
    threads: Vec<JoinHandle<()>>,
}

/// Which seam a catalog was opened with.
#[derive(Clone)]
enum Mode {
    Alone(Arc<Standalone>),
    Member(Arc<Cluster>),
    /// With the follower, unless it reads a data directory.
    ReadOnly(Option<Arc<Follower>>),
}

impl Catalog {
    /// The `ts` of the newest commit.
    pub fn ts(&self) -> u64 {
        self.lock().head().ts.0
    }

    pub(crate) fn lock(&self) -> CommitLock<'_, Namespace> {
        self.engine.lock()
    }

    fn cluster(&self) -> Option<&Cluster> {
        match &self.mode {
            Mode::Alone(_) | Mode::ReadOnly(_) => None,
            Mode::Member(cluster) => Some(cluster),
        }
    }
}

#[cfg(test)]
mod tests;
