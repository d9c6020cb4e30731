//! [`Catalog`]: the documented calls, each of which hands its work to the layers below.

mod attributes;
mod history;
mod mounting;
mod names;
mod opening;
mod reading;
mod reports;
mod tables;
mod transactions;
mod upkeep;

use std::sync::Arc;

pub use self::mounting::CatalogExt;
#[cfg(feature = "faults")]
pub use self::mounting::open_simulated;
use crate::cluster::Cluster;
use crate::engine::Engine;
use crate::merge::Merges;
use crate::namespace::Namespace;
use crate::reclaim::Reclaimer;
use crate::runtime::{Guard, JoinHandle, Mutex, rank};
use crate::standalone::Standalone;

/// An open data directory. Dropping it syncs it and stops its background threads.
pub struct Catalog {
    engine: Arc<Engine>,
    mode: Mode,
    merges: Merges,
    reclaimer: Arc<Mutex<Reclaimer, { rank::RECLAIMER }>>,
    threads: Vec<JoinHandle<()>>,
}

/// Which seam a catalog was opened with.
#[derive(Clone)]
enum Mode {
    Alone(Arc<Standalone>),
    Member(Arc<Cluster>),
}

impl Catalog {
    /// The `ts` of the newest commit.
    pub fn ts(&self) -> u64 {
        self.lock().head().ts.0
    }

    pub(crate) fn lock(&self) -> Guard<'_, Namespace> {
        self.engine.lock()
    }

    fn cluster(&self) -> Option<&Cluster> {
        match &self.mode {
            Mode::Alone(_) => None,
            Mode::Member(cluster) => Some(cluster),
        }
    }
}

#[cfg(test)]
mod tests;
