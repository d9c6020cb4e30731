//! The seam for a cluster: ZooKeeper orders the changes, and an object store holds the bytes.
//!
//! Every change of what hosts share is an [`Event`](crate::format::Event) at a position in a log. A host works
//! its change out from its own index, and [proposes](proposals) it. It is appended only if no entry that
//! touches the same rows has come first. All hosts, the author too, then make the change in the same way.
//!
//! Nothing uses the network under the commit lock. Whatever needs to is a [`Later`](crate::error::Later): the
//! operation gives up the lock, and waits.
//!
//! Invariants: the index has exactly the entries up to `position`, an object is written once, and no
//! object is deleted before the log says so.
#![cfg_attr(not(feature = "cluster"), allow(dead_code, reason = "nothing can connect"))]

mod announced;
mod appending;
mod apply;
#[doc(hidden)]
pub(crate) mod bucket;
mod cache;
mod checkpoints;
mod close_queue;
mod closes;
mod connection;
mod follow;
mod footprint;
mod founding;
#[cfg(test)]
mod fuzz;
mod history;
mod joining;
#[doc(hidden)]
pub(crate) mod keeper;
mod live;
mod locks;
mod log;
mod objects;
mod polls;
mod proposals;
mod propose;
mod rows;
#[cfg(feature = "cluster")]
mod s3;
mod seam;
mod status;
mod steward;
mod upgrading;
mod uploads;
mod waiting;
#[cfg(feature = "cluster")]
mod zookeeper;

use std::collections::BTreeSet;
use std::ops::Deref;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use uuid::Uuid;

use self::appending::Turn;
use self::cache::Cached;
use self::close_queue::CloseQueue;
use self::connection::{Connection, MEMBERS, host_of};
use self::history::History;
#[cfg(feature = "faults")]
pub(crate) use self::joining::Servers;
pub(crate) use self::joining::{
    host_at, is_member, open_bucket, open_member, recover_member, require_alone, servers,
};
use self::locks::Locks;
use self::objects::Objects;
pub(crate) use self::objects::{Job, Pool, Urgency, is_zeros};
use self::proposals::{Landed, Proposals};
pub use self::status::ClusterStatus;
use self::uploads::Uploads;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::format::name_of_object;
use crate::ids::FileId;
use crate::ledger::Alarm;
use crate::runtime::{Mutex, rank};

/// Where a cluster is, and how this host takes part in it.
#[derive(Clone)]
pub struct ClusterOptions {
    /// `HOST:PORT,.../PATH`.
    pub zookeeper: String,
    /// `USER:PASSWORD`, for digest authentication.
    pub zookeeper_auth: Option<String>,
    /// It is `None` for a ZooKeeper that is reached without TLS.
    pub zookeeper_tls: Option<ZooKeeperTls>,
    /// `s3://BUCKET/PREFIX`, or an absolute path.
    pub object_store: String,
    /// The session's timeout, which is also how long a change waits for the cluster.
    pub timeout: Duration,
    /// The most that copies of objects may take in `store/`.
    pub cache_bytes: u64,
    /// How many entries of the log lie between two checkpoints.
    pub checkpoint_every: u64,
    /// Makes this member's index the catalog of a ZooKeeper that has lost it.
    pub refound: bool,
    /// Refuses to found a cluster.
    pub join: bool,
    /// Lets `close` return before the file's bytes have been uploaded.
    pub background_uploads: bool,
}

/// PEM files for the connections to ZooKeeper.
#[derive(Clone)]
pub struct ZooKeeperTls {
    /// The authorities that the servers' certificates are checked against.
    pub ca_file: PathBuf,
    /// This host's certificate and key, if the servers ask for one.
    pub identity: Option<(PathBuf, PathBuf)>,
}

/// This host's part in a cluster.
pub(crate) struct Cluster {
    options: ClusterOptions,
    /// The same for every mount of one data directory on one machine.
    host: u64,
    /// Its host name, for people.
    machine: String,
    /// What the keys of its objects begin with.
    id: Uuid,
    connection: Arc<Connection>,
    objects: Arc<Objects>,
    uploads: Arc<Uploads>,
    proposals: Proposals,
    /// The entry that the holder of the commit lock has proposed, while it repeats that attempt.
    landed: Mutex<Option<Landed>>,
    history: Mutex<History>,
    locks: Locks,
    /// Held while entries are appended or read, and applied.
    following: Mutex<(), { rank::FOLLOWING }>,
    /// The last entry of the log that the index has. It changes only under the commit lock.
    position: AtomicU64,
    /// Until it has, the catalog may yet be mounted on its own again.
    has_joined: AtomicBool,
    is_capturing: AtomicBool,
    hosts: Mutex<Hosts>,
    /// While a large commit's rows are uploaded: the directories that other commits have touched.
    touched: Mutex<BTreeSet<FileId>>,
    turn: Mutex<Turn>,
    cached: Mutex<Cached, { rank::CACHE }>,
    closes: CloseQueue,
    close_alarm: Alarm,
    steward: Alarm,
    counts: status::Counts,
}

/// What this host knows of the hosts, itself among them.
#[derive(Default)]
struct Hosts {
    /// The nodes in `members/`, in order.
    sessions: Vec<String>,
    /// The hosts that have stepped aside. The first of the others is the steward.
    aside: Vec<u64>,
    /// Why this one cannot follow the log, if it cannot.
    stuck: Option<String>,
    /// Why its last round of upkeep failed, if that did.
    upkeep_failure: Option<String>,
}

impl Hosts {
    fn all(&self) -> impl Iterator<Item = u64> {
        self.sessions.iter().filter_map(|name| host_of(name))
    }
}

/// A catalog together with its cluster, for work that takes the commit lock itself.
#[derive(Clone, Copy)]
pub(crate) struct Member<'a> {
    engine: &'a Engine,
    cluster: &'a Cluster,
}

impl Deref for Member<'_> {
    type Target = Engine;

    fn deref(&self) -> &Engine {
        self.engine
    }
}

/// A background thread: its name, and its work.
type Thread = (&'static str, fn(Member));

impl Cluster {
    pub const THREADS: [Thread; 6] = [
        ("append", |it| it.run_appender()),
        ("uploads", |it| it.run_uploads()),
        ("locks", |it| it.run_locks()),
        ("follow", |it| it.run_follower()),
        ("closes", |it| it.run_close_queue()),
        ("steward", |it| it.run_steward()),
    ];

    pub fn with<'a>(&'a self, engine: &'a Engine) -> Member<'a> {
        Member { engine, cluster: self }
    }

    fn position(&self) -> u64 {
        self.position.load(Ordering::Acquire)
    }

    fn advance_to(&self, position: u64, checksum: Option<u64>) {
        let mut history = self.history.lock();
        history.checksum = checksum;
        let before = self.position.swap(position, Ordering::AcqRel);
        debug_assert!(before <= position, "a host never goes back in the log");
    }

    /// Has a poll find out whether an object, which a row has stopped naming, can go.
    fn discard_object(&self, object: &str) {
        let name = (!object.is_empty()).then(|| name_of_object(object).to_owned());
        self.objects.unnamed.garbage.lock().extend(name);
    }

    /// Ends its threads, and whatever waits for the cluster.
    pub fn stop(&self) {
        self.close_alarm.stop();
        self.steward.stop();
        self.uploads.alarm.stop();
        self.locks.alarm.stop();
        self.proposals.stop();
        self.objects.stop();
        self.connection.stop();
    }

    fn is_reachable(&self) -> bool {
        self.connection.is_up()
    }

    fn require_reachable(&self) -> Result<()> {
        self.connection.problem().map_or(Ok(()), |why| Err(Error::CutOff(why)))
    }

    /// Whether it has been cut off for so long that nothing waits for it.
    fn has_given_up(&self) -> bool {
        self.connection.has_given_up()
    }

    fn has_session(&self, host: u64) -> Result<bool> {
        let members =
            self.connection.ask(self.connection.deadline(), |it| it.children(MEMBERS, None))?;
        Ok(members.iter().any(|name| host_of(name) == Some(host)))
    }
}
