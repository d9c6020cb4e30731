//! The hosts of a simulated cluster: mounting, unmounting, killing and losing one.
//!
//! A kill copies the data directory as it is at that instant, and the next mount uses the copy. The
//! killed mount is cut off for good, and winds down in the old directory. What it then tells its
//! callers means nothing, since they would have got no answer.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use atomicfs_engine::internal::faults::simulation::{open_member, sleep, spawn};
use atomicfs_engine::internal::{CatalogCluster, ClusterOptions};
use atomicfs_engine::{Caller, Catalog, Error, Node, Options, Result};
use parking_lot::Mutex;
use tempfile::TempDir;

use super::fakes::{Connection, Network, ObjectStore, ZooKeeper};
use crate::calls::Calls;
use crate::engine::{copy, fsck};

/// That of a session, and of a wait for the cluster.
pub const TIMEOUT: Duration = Duration::from_secs(3);
pub const CHECKPOINT_EVERY: u64 = 20;
const RETRY: Duration = Duration::from_millis(200);

/// What all hosts have in common.
pub struct Site {
    pub zookeeper: ZooKeeper,
    pub objects: ObjectStore,
    pub options: Mutex<Options>,
    /// Where data directories are made.
    pub place: PathBuf,
}

pub struct Host {
    site: Arc<Site>,
    pub network: Arc<Network>,
    cache_bytes: u64,
    state: Mutex<State>,
}

struct State {
    directory: Arc<TempDir>,
    /// The cluster knows the host by this. A new data directory has a new one.
    number: u64,
    mount: Option<Arc<Mount>>,
}

/// Whoever has a handle or a transaction must hold this too, and an unmount waits for them.
pub struct Mount {
    pub catalog: Catalog,
    connection: Connection,
    // After the catalog, which uses it until it has been dropped.
    _directory: Arc<TempDir>,
}

/// What a caller knows of a change that it has asked for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Done,
    NotDone,
    /// It has happened once or not at all.
    Unknown,
}

/// Whether the manual gives this error for a cluster that is out of reach.
pub fn is_for_the_network(error: &Error) -> bool {
    matches!(
        error,
        Error::CutOff(_)
            | Error::ClosesWaiting(_)
            | Error::ObjectStore(_)
            | Error::Cluster(_)
            | Error::OutcomeUnknown
    )
}

impl Mount {
    pub fn calls<'a>(&'a self, me: &'a Caller) -> Calls<'a> {
        Calls { catalog: &self.catalog, me, root: Node::ROOT }
    }

    pub fn is_killed(&self) -> bool {
        self.connection.is_killed()
    }

    /// What a call that has just returned means. It panics for an error that no fault explains.
    #[track_caller]
    pub fn outcome<T>(&self, result: &Result<T>) -> Outcome {
        result.as_ref().err().inspect(|error| self.connection.network.note(error));
        match result {
            _ if self.is_killed() => Outcome::Unknown,
            Ok(_) => Outcome::Done,
            Err(Error::OutcomeUnknown) => {
                self.connection
                    .network
                    .scheduler
                    .count("a caller is told that the outcome is unknown");
                Outcome::Unknown
            }
            Err(error) if is_for_the_network(error) => Outcome::NotDone,
            Err(error) => panic!("no fault explains {error:?}"),
        }
    }
}

impl Host {
    /// One with an empty data directory, which is not mounted.
    pub fn new(site: &Arc<Site>, network: Arc<Network>) -> Self {
        let cache_bytes = network.scheduler.rng().choice([16 << 10, 128 << 10, 1 << 30]).unwrap();
        let state = Mutex::new(State::new(site, &network));
        Self { site: Arc::clone(site), network, cache_bytes, state }
    }

    /// It changes when the data directory is lost.
    pub fn number(&self) -> u64 {
        self.state.lock().number
    }

    pub fn directory(&self) -> PathBuf {
        self.state.lock().directory.path().to_owned()
    }

    /// Mounts, and tries again for as long as the cluster is out of reach.
    pub fn mount(&self) {
        let (site, connection) = (&self.site, Connection::new(&self.network));
        let cluster = ClusterOptions {
            zookeeper: "simulated/catalog".to_owned(),
            zookeeper_auth: None,
            object_store: "simulated".to_owned(),
            timeout: TIMEOUT,
            cache_bytes: self.cache_bytes,
            checkpoint_every: CHECKPOINT_EVERY,
            zookeeper_tls: None,
            refound: false,
            join: false,
            background_uploads: false,
        };
        let (directory, options) =
            (Arc::clone(&self.state.lock().directory), site.options.lock().clone());
        let services = || (site.zookeeper.client(&connection), site.objects.client(&connection));
        let catalog = loop {
            match open_member(directory.path(), &options, &cluster, self.number(), &services) {
                Ok(catalog) => break catalog,
                Err(error) if is_for_the_network(&error) => {
                    self.network.note(format_args!("cannot mount: {error}"));
                }
                Err(error) => panic!("a host cannot mount: {error:?}"),
            }
            sleep(RETRY);
        };
        self.network.note("is mounted");
        self.state.lock().mount =
            Some(Arc::new(Mount { catalog, connection, _directory: directory }));
    }

    /// Waits until it is mounted.
    pub fn mounted(&self) -> Arc<Mount> {
        loop {
            if let Some(mount) = self.state.lock().mount.clone() {
                return mount;
            }
            sleep(RETRY);
        }
    }

    /// Unmounts cleanly, after which `fsck` must find nothing.
    pub fn unmount(&self) {
        let mount = self.state.lock().mount.take().unwrap();
        while Arc::strong_count(&mount) > 1 {
            sleep(RETRY);
        }
        self.network.note("unmounts");
        drop(mount);
        let directory = Arc::clone(&self.state.lock().directory);
        fsck(&directory, false, "after an unmount");
    }

    pub fn kill(&self) {
        self.network.note("is killed");
        let mut state = self.state.lock();
        let mount = state.mount.take().unwrap();
        mount.connection.kill();
        state.directory = Arc::new(copy(state.directory.path(), &self.site.place));
        spawn("killed", move || drop(mount)).unwrap();
    }

    /// Kills it, and loses its data directory. It returns when the session has expired.
    pub fn lose(&self) {
        self.kill();
        self.network.note("has lost its data directory");
        *self.state.lock() = State::new(&self.site, &self.network);
        sleep(TIMEOUT + 3 * RETRY);
    }

    /// Runs `work`, which can be repeated, until no fault gets in its way. Before each attempt the
    /// cluster gets this host's closes, and this host the cluster's commits.
    #[track_caller]
    pub fn persist<T>(&self, mut work: impl FnMut(&Arc<Mount>) -> Result<T>) -> T {
        loop {
            let (mount, absences) = (self.mounted(), self.network.absences());
            let result = mount.catalog.sync_with_cluster().and_then(|()| work(&mount));
            let is_excused = result.as_ref().is_err_and(|error| self.excuses(error, absences));
            if !is_excused && mount.outcome(&result) == Outcome::Done {
                return result.unwrap();
            }
            drop((result, mount));
            sleep(RETRY);
        }
    }

    /// Whether a read may fail so, because the others have deleted things while this host was away.
    pub fn excuses(&self, error: &Error, absences_before: u32) -> bool {
        self.network.absences() != absences_before
            && [libc::EIO, libc::ESTALE].contains(&error.errno())
    }
}

impl State {
    fn new(site: &Site, network: &Network) -> Self {
        let directory = Arc::new(tempfile::tempdir_in(&site.place).unwrap());
        Self { directory, number: network.scheduler.rng().u64(..), mount: None }
    }
}
