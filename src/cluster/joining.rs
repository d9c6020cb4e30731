//! How a host comes into a cluster: as a new member, or again.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64;

use super::announced::has_synced_copy;
use super::bucket::Bucket;
use super::cache::{Cached, INCOMING};
use super::checkpoints::newest_checkpoint;
use super::close_queue::CloseQueue;
use super::connection::{Connection, MEMBERS};
use super::keeper::{Answer, Failure, Keeper, Op, Session};
use super::locks::Locks;
use super::log::{HEAD, number_in};
use super::objects::Objects;
use super::proposals::Proposals;
use super::status::Counts;
use super::upgrading::{require_no_older_host, upgrade};
use super::uploads::Uploads;
use super::{Cluster, ClusterOptions, Member};
use crate::engine::Engine;
use crate::error::{AtPath, Error, Result};
use crate::format::{
    BACKUP_DIRECTORY, DraftState, FORMAT_VERSION, Identity, Progress, Ts, to_json,
};
use crate::index::Counter;
use crate::ledger::{Alarm, DataDirectory, Options, lock_directory};
use crate::namespace::Namespace;
use crate::recovery;
use crate::recovery::{Recovery, recover_drafts};
use crate::runtime::{self, Mutex};
use crate::standalone::Standalone;
use crate::store::{or_absent, rename_durably};

/// A file in a member's data directory, which holds its [`Identity`].
pub(super) const MARKER: &str = "cluster";
/// The same, while a catalog is on its way to being a cluster's first member.
pub(super) const FOUNDING: &str = "cluster.new";
/// A file that holds a random name.
const HOST: &str = "host";
const HOST_NAME: &str = "/proc/sys/kernel/hostname";
pub(super) const CATALOG: &str = "catalog";
/// The node that holds the first id that no mount has been given.
pub(super) const IDS: &str = "ids";
const IDS_PER_LEASE: u64 = 1 << 32;

pub(super) fn identity_in_file(path: &Path) -> Result<Option<Identity>> {
    match fs::read(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        text => Ok(serde_json::from_slice(&text.at(path)?).ok()),
    }
}

pub(super) fn identity_in_zookeeper(session: &dyn Session) -> Answer<Option<Identity>> {
    session.sync()?;
    let Some((data, _)) = session.get(CATALOG)? else { return Ok(None) };
    match serde_json::from_slice::<Identity>(&data) {
        Ok(it) if it.format <= FORMAT_VERSION => Ok(Some(it)),
        Ok(it) => {
            Err(Failure::Refused(format!("its catalog has format {}; upgrade atomicfs", it.format)))
        }
        Err(_) => Err(Failure::Refused("another program uses that path".to_owned())),
    }
}

pub(crate) fn is_member(root: &Path) -> bool {
    root.join(MARKER).exists()
}

pub(crate) type Servers = (Box<dyn Keeper>, Box<dyn Bucket>);

#[cfg(feature = "cluster")]
pub(crate) fn servers(options: &ClusterOptions) -> Result<Servers> {
    let objects = open_bucket(&options.object_store, options.timeout)?;
    Ok((Box::new(super::zookeeper::Ensemble::new(options)?), objects))
}

#[cfg(feature = "cluster")]
pub(crate) fn open_bucket(url: &str, timeout: std::time::Duration) -> Result<Box<dyn Bucket>> {
    Ok(Box::new(super::s3::Client::open(url, timeout)?))
}

#[cfg(not(feature = "cluster"))]
const LEFT_OUT: Error = Error::Invalid("this atomicfs was built without the feature `cluster`");

#[cfg(not(feature = "cluster"))]
pub(crate) fn servers(_: &ClusterOptions) -> Result<Servers> {
    Err(LEFT_OUT)
}

#[cfg(not(feature = "cluster"))]
pub(crate) fn open_bucket(_: &str, _: std::time::Duration) -> Result<Box<dyn Bucket>> {
    Err(LEFT_OUT)
}

/// Neither a copy of a data directory nor a copy of a machine is the same host.
pub(crate) fn host_at(root: &Path) -> Result<u64> {
    let path = root.join(HOST);
    if !path.exists() {
        fs::write(&path, runtime::new_uuid().to_string()).at(&path)?;
    }
    let files = [&path, Path::new("/etc/machine-id"), Path::new(HOST_NAME)];
    let names = files.map(|it| fs::read(it).unwrap_or_default()).concat();
    Ok(xxh3_64(&[&names, root.as_os_str().as_encoded_bytes()].concat()))
}

/// Opens a data directory as a member of a cluster, which it founds if ZooKeeper has none.
pub(crate) fn open_member(
    path: &Path,
    options: &Options,
    cluster: &ClusterOptions,
    host_at: &dyn Fn(&Path) -> Result<u64>,
    servers: &dyn Fn(&ClusterOptions) -> Result<Servers>,
) -> Result<(Engine, Arc<Cluster>)> {
    // Of two new hosts that begin a catalog at once, one comes round again, to join.
    for _ in 0..2 {
        let (keeper, bucket) = servers(cluster)?;
        let directory = lock_directory(path)?;
        let connection = Connection::new(keeper, host_at(&directory.path)?, cluster.timeout);
        let session = connection.connect().map_err(|failure| match failure {
            Failure::Lost(why) => {
                Error::Cluster(format!("cannot reach ZooKeeper at {}: {why}", cluster.zookeeper))
            }
            refusal @ Failure::Refused(_) => refusal.into(),
        })?;
        let found = identity_in_zookeeper(&*session)?;
        let identity = choose_identity(&directory, found, cluster)?;
        let is_older = identity.format < FORMAT_VERSION;
        if is_older {
            require_no_older_host(&connection, &*session)?;
        }
        let identity = Identity { format: FORMAT_VERSION, ..identity };
        let cluster = Arc::new(Cluster::new(cluster.clone(), identity.id, connection, bucket));
        let mut engine = cluster.open(directory, options.clone())?;
        let member = cluster.with(&engine);
        member.empty_incoming()?;
        if found.is_some() || member.found(&*session, identity)? {
            let attempt = member.apply_to_join(session, identity, is_older)?;
            if !cluster.has_joined.swap(true, Ordering::Relaxed) {
                engine.set_seam(Arc::clone(&cluster) as _);
            }
            cluster.with(&engine).join(attempt, identity)?;
            return Ok((engine, cluster));
        }
    }
    Err(Error::Cluster("another program uses that path in ZooKeeper".to_owned()))
}

/// Refuses a member, and forgets a founding that did not finish.
pub(crate) fn require_alone(root: &Path) -> Result<()> {
    if is_member(root) {
        return Err(Error::Cluster(format!(
            "{} is a member of a cluster; mount it with --zookeeper and --object-store",
            root.display()
        )));
    }
    or_absent(fs::remove_file(root.join(FOUNDING))).at(FOUNDING)
}

/// A member rolls nothing back: the log has its commits, and its files are checked when they are
/// used. But a close that had not reached the log counts only if its bytes were synced. Its drafts
/// are left until it knows what the log has.
pub(crate) fn recover_member(state: &mut Namespace) -> Result<()> {
    state.env().reserve.resize();
    let recovery = Recovery::begin(state)?;
    let (is_power_cut, head) = (recovery.cut_off == Some(true), state.head().ts);
    if is_power_cut {
        recovery.put_strays_aside(state)?;
        for mut saved in state.index().saved_drafts()?.into_iter().filter(|it| !it.synced) {
            saved.state = DraftState::Open;
            state.write(|index| index.save_draft(&saved, head))?;
        }
    }
    recovery.finish(state, is_power_cut, |_| Ok(()))
}

fn choose_identity(
    directory: &DataDirectory,
    found: Option<Identity>,
    options: &ClusterOptions,
) -> Result<Identity> {
    let (root, place) = (directory.path.display(), &options.zookeeper);
    let new = Identity { format: FORMAT_VERSION, id: runtime::new_uuid() };
    let founded = identity_in_file(&directory.path.join(FOUNDING))?.map(|it| it.id);
    match (identity_in_file(&directory.path.join(MARKER))?, found) {
        (_, Some(found)) if founded == Some(found.id) => Ok(found),
        (Some(own), Some(found)) if own.id != found.id => Err(Error::Cluster(format!(
            "{root} is a member of another cluster than the one at {place}; check the path, or join \
             with a new data directory"
        ))),
        (_, Some(_)) if options.refound => Err(Error::Cluster(format!(
            "there is a catalog at {place}, so there is nothing to refound; leave out --refound"
        ))),
        (_, Some(found)) => Ok(found),
        (Some(_), None) if options.refound => Ok(new),
        (Some(_), None) => Err(Error::Cluster(format!(
            "{root} is a member of a cluster, and there is no catalog at {place}; check the path, or \
             use --refound if ZooKeeper has lost its data for good"
        ))),
        (None, None) if options.refound => Err(Error::Cluster(format!(
            "{root} is not a member of a cluster, so it cannot refound one"
        ))),
        (None, None) if options.join => Err(Error::Cluster(format!(
            "there is no catalog at {place} to join; check the path, or leave out --join to found a new \
             cluster there"
        ))),
        (None, None) => Ok(new),
    }
}

impl Cluster {
    pub(super) fn new(
        options: ClusterOptions,
        id: Uuid,
        connection: Arc<Connection>,
        bucket: Box<dyn Bucket>,
    ) -> Self {
        let objects = Objects::new(bucket, id, options.object_store.clone());
        Self {
            cached: Mutex::new(Cached::new(options.cache_bytes)),
            options,
            host: connection.host,
            machine: fs::read_to_string(HOST_NAME).unwrap_or_default().trim().to_owned(),
            id,
            connection,
            uploads: Uploads::new(&objects),
            objects,
            proposals: Proposals::default(),
            landed: Mutex::default(),
            history: Mutex::default(),
            locks: Locks::default(),
            following: Mutex::default(),
            position: 0.into(),
            has_joined: false.into(),
            is_capturing: false.into(),
            hosts: Mutex::default(),
            touched: Mutex::default(),
            turn: Mutex::default(),
            closes: CloseQueue::default(),
            close_alarm: Alarm::default(),
            steward: Alarm::default(),
            counts: Counts::default(),
        }
    }

    /// A catalog that is not a member yet is on its own, until it has been let in.
    fn open(self: &Arc<Self>, directory: DataDirectory, options: Options) -> Result<Engine> {
        if !is_member(&directory.path) {
            return Arc::new(Standalone::default()).open(directory, options);
        }
        self.has_joined.store(true, Ordering::Relaxed);
        recovery::open(directory, options, Arc::clone(self) as _, |state| {
            self.resume_at(state.index())?;
            recover_member(state)
        })
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.connection.stop();
        self.connection.leave();
    }
}

impl Member<'_> {
    pub(super) fn write_identity(&self, name: &str, identity: Identity) -> Result<()> {
        let root = self.env().store.root();
        let path = root.join(INCOMING).join(name);
        fs::write(&path, to_json(&identity)).at(&path)?;
        rename_durably(&path, &root.join(name))
    }

    /// Makes the data directory a member, unless something is wrong. Returns the number of its session.
    fn apply_to_join(
        &self,
        session: Box<dyn Session>,
        identity: Identity,
        is_older: bool,
    ) -> Result<u64> {
        let root = self.env().store.root();
        let (connection, place) = (&self.cluster.connection, &self.cluster.options.zookeeper);
        let is_founder =
            identity_in_file(&root.join(FOUNDING))?.is_some_and(|it| it.id == identity.id);
        if !is_member(root) && !is_founder && self.lock().head().ts != Ts::ZERO {
            return Err(Error::Cluster(format!(
                "{} holds a catalog of its own, and there is another at {place}; join with a new \
                 data directory, and copy this one's tables in",
                root.display()
            )));
        }
        // The hosts that have no password could not read this one's entries.
        if self.cluster.options.zookeeper_auth.is_some() && session.is_public(CATALOG)? {
            return Err(Error::Cluster(format!(
                "the catalog at {place} was founded without a password, so it is open to anyone; \
                 leave the password out, or use --refound with it at a new path"
            )));
        }
        let (newest, _) = newest_checkpoint(&*session)?;
        if !self.cluster.objects.has(self.cluster.id, &newest.object.key)? {
            // Only a listing says that the bucket itself is missing.
            self.cluster.objects.list("checkpoints", &mut |_| Ok(()))?;
            return Err(Error::Cluster(format!(
                "the object store does not hold the catalog at {place}; give the --object-store \
                 that its other hosts have"
            )));
        }
        if number_in(session.get(HEAD)?)?.0 < self.cluster.position() {
            return Err(Error::Cluster(format!(
                "the log at {place} ends before what this host has followed, as it does when \
                 ZooKeeper is restored from a backup; use --refound with a new path"
            )));
        }
        if is_older {
            upgrade(&*session, identity, connection.timeout)?;
        }
        if identity_in_file(&root.join(MARKER))?.is_none_or(|it| it.format < FORMAT_VERSION)
            || is_founder
        {
            self.write_identity(MARKER, identity)?;
        }
        or_absent(fs::remove_file(root.join(FOUNDING))).at(FOUNDING)?;
        // It would rebuild the catalog as it was before it was shared.
        or_absent(fs::remove_dir_all(root.join(BACKUP_DIRECTORY)))?;
        Ok(connection.register(session)?)
    }

    /// Catches up with the log, and ends the drafts that the last daemon left.
    fn join(&self, attempt: u64, identity: Identity) -> Result<()> {
        let connection = &self.cluster.connection;
        self.lease_ids()?;
        self.catch_up(connection.deadline())?;
        let members =
            connection.ask(connection.deadline(), |session| session.children(MEMBERS, None))?;
        self.cluster.note_members(&members);
        // If a synced copy has gone, another host has committed that, and so kept the promise.
        recover_drafts(&mut self.lock(), false, |index, saved| {
            saved.synced
                && (saved.state.progress() != Progress::Open
                    || has_synced_copy(index, saved.version))
        })?;
        let connection = Arc::clone(connection);
        runtime::spawn("connection", move || {
            connection.keep_up(attempt, |session| match identity_in_zookeeper(session)? {
                Some(found) if found.id == identity.id => Ok(()),
                _ => Err(Failure::catalog_is_gone()),
            });
        })?;
        Ok(())
    }

    /// Ids come from ZooKeeper, so that not even a copy of a data directory gives one out twice.
    fn lease_ids(&self) -> Result<()> {
        let connection = &self.cluster.connection;
        let first = connection.ask(connection.deadline(), |session| {
            loop {
                let (first, version) = number_in(session.get(IDS)?)?;
                let next = (first + IDS_PER_LEASE).to_string();
                if session
                    .write(&[Op::Set(IDS, next.as_bytes(), Some(version))], connection.timeout)?
                    .is_ok()
                {
                    return Ok(first);
                }
            }
        })?;
        let mut state = self.lock();
        state.set_ids(first..first + IDS_PER_LEASE);
        state.write(|index| index.set_counter(Counter::NextId, Some(first + IDS_PER_LEASE)))
    }

    /// Takes more ids long before they could run out while the host is cut off.
    pub(super) fn renew_ids(&self) -> Result<()> {
        let ids = self.lock().ids();
        if ids.end - ids.start < IDS_PER_LEASE / 2 { self.lease_ids() } else { Ok(()) }
    }
}
