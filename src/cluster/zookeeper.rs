//! [`Keeper`] through the `zookeeper-client` crate. It keeps to watches that fire once, and to
//! plain nodes, for ClickHouse Keeper's sake.

use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::runtime::{Handle, Runtime};
use zookeeper_client::{
    self as zk, Acls, Client, CreateMode, MultiReadResult, MultiWriteError, SessionState,
    TlsOptions,
};

use super::keeper::{Answer, Data, Failure, Health, Keeper, Op, Session, Watcher};
use super::{ClusterOptions, ZooKeeperTls};
use crate::error::{AtPath, Error, Result};

#[derive(Clone)]
pub(super) struct Ensemble {
    /// Its own, so that no transfer can hold up a heartbeat.
    runtime: Handle,
    _owner: Arc<Owner>,
    hosts: String,
    root: String,
    auth: Option<String>,
    tls: Option<TlsOptions>,
    timeout: Duration,
    can_read_many: Arc<OnceLock<bool>>,
}

/// The last to let go of it can be one of its own tasks, which must not wait for it to end.
struct Owner(Option<Runtime>);

impl Drop for Owner {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

struct ZooKeeperSession {
    client: Client,
    ensemble: Ensemble,
}

impl From<zk::Error> for Failure {
    fn from(error: zk::Error) -> Self {
        use zk::Error::{
            AuthFailed, BadArguments, InvalidAcl, NoAuth, QuotaExceeded, Unimplemented,
        };
        match error {
            NoAuth | AuthFailed | InvalidAcl => Self::Refused(
                "its ACLs do not let this host in; give the catalog's USER:PASSWORD in \
                 --zookeeper-auth-file or ATOMICFS_ZOOKEEPER_AUTH"
                    .to_owned(),
            ),
            BadArguments(_) | QuotaExceeded | Unimplemented => Self::Refused(error.to_string()),
            other => Self::Lost(other.to_string()),
        }
    }
}

fn tls_options(ZooKeeperTls { ca_file, identity }: &ZooKeeperTls) -> Result<TlsOptions> {
    let read = |path: &Path| std::fs::read_to_string(path).at(path);
    let wrong = |path: &Path, error| {
        Error::Cluster(format!("{} cannot be used for TLS: {error}", path.display()))
    };
    let options =
        TlsOptions::new().with_pem_ca(&read(ca_file)?).map_err(|it| wrong(ca_file, it))?;
    let Some((certificate, key)) = identity else { return Ok(options) };
    options.with_pem_identity(&read(certificate)?, &read(key)?).map_err(|it| wrong(certificate, it))
}

impl Ensemble {
    pub fn new(options: &ClusterOptions) -> Result<Self> {
        let (hosts, root) = (options.zookeeper.split_once('/'))
            .ok_or(Error::Invalid("expected ZooKeeper's hosts and a path, as in zk:2181/lake"))?;
        let scheme = if options.zookeeper_tls.is_some() { "tcp+tls" } else { "tcp" };
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).thread_name("zookeeper").enable_all().build()?;
        Ok(Self {
            runtime: runtime.handle().clone(),
            _owner: Arc::new(Owner(Some(runtime))),
            hosts: Vec::from_iter(hosts.split(',').map(|host| format!("{scheme}://{host}")))
                .join(","),
            root: format!("/{}", root.trim_end_matches('/')),
            auth: options.zookeeper_auth.clone(),
            tls: options.zookeeper_tls.as_ref().map(tls_options).transpose()?,
            timeout: options.timeout,
            can_read_many: Arc::default(),
        })
    }

    fn within<T>(&self, limit: Duration, work: impl Future<Output = Answer<T>>) -> Answer<T> {
        let answer = self.runtime.block_on(async { tokio::time::timeout(limit, work).await });
        answer.unwrap_or_else(|_| Err(Failure::Lost("it does not answer".to_owned())))
    }
}

impl Keeper for Ensemble {
    fn connect(&self, observe: Box<dyn Fn(Health) + Send>) -> Answer<Box<dyn Session>> {
        let mut connector = Client::connector().with_session_timeout(self.timeout);
        if let Some(auth) = &self.auth {
            connector = connector.with_auth("digest", auth.as_bytes());
        }
        if let Some(tls) = &self.tls {
            connector = connector.with_tls(tls.clone());
        }
        let client =
            self.within(self.timeout, async { Ok(connector.connect(&self.hosts).await?) })?;
        let mut states = client.state_watcher();
        self.runtime.spawn(async move {
            loop {
                match states.changed().await {
                    SessionState::SyncConnected => observe(Health::Connected),
                    SessionState::Disconnected | SessionState::ConnectedReadOnly => {
                        observe(Health::Disconnected);
                    }
                    _ => return observe(Health::Ended),
                }
            }
        });
        Ok(Box::new(ZooKeeperSession { client, ensemble: self.clone() }))
    }
}

fn if_there(found: Result<(Vec<u8>, zk::Stat), zk::Error>) -> Answer<Option<Data>> {
    match found {
        Err(zk::Error::NoNode) => Ok(None),
        found => Ok(Some(found.map(|(data, stat)| (data, stat.version))?)),
    }
}

fn is_for_anyone(acl: &zk::Acl) -> bool {
    acl.scheme() == "world"
}

/// ClickHouse Keeper does not store the entry for anyone.
fn lets_anyone_in(acl: &[zk::Acl]) -> bool {
    acl.is_empty() || acl.iter().any(is_for_anyone)
}

impl ZooKeeperSession {
    fn path(&self, path: &str) -> String {
        format!("{}/{path}", self.ensemble.root)
    }

    fn ask<T>(&self, work: impl Future<Output = Answer<T>>) -> Answer<T> {
        self.ensemble.within(self.ensemble.timeout / 2, work)
    }

    /// With a password, nobody without it can read or change a node.
    fn creating(&self, mode: CreateMode) -> zk::CreateOptions<'static> {
        let is_private = self.ensemble.auth.is_some();
        mode.with_acls(if is_private { Acls::creator_all() } else { Acls::anyone_all() })
    }

    /// One request costs a server far less than many. One from before 3.6 hangs up at it.
    fn read_many(&self, paths: &[String]) -> Answer<Vec<Option<Data>>> {
        let mut all = self.client.new_multi_reader();
        paths.iter().try_for_each(|path| all.add_get_data(path))?;
        let found = self.ask(async { Ok(all.commit().await?) });
        self.ensemble.can_read_many.get_or_init(|| found.is_ok());
        let node = |it| match it {
            MultiReadResult::Data { data, stat } => if_there(Ok((data, stat))),
            MultiReadResult::Error { err } => if_there(Err(err)),
            _ => Err(Failure::Lost("it has answered another question".to_owned())),
        };
        found
            .map_err(|_| Failure::Lost("it does not answer".to_owned()))?
            .into_iter()
            .map(node)
            .collect()
    }

    fn call_back(&self, watch: zk::OneshotWatcher, watcher: Watcher) {
        self.ensemble.runtime.spawn(async move {
            watch.changed().await;
            watcher();
        });
    }
}

impl Session for ZooKeeperSession {
    fn id(&self) -> u64 {
        self.client.session_id().0.cast_unsigned()
    }

    fn read(&self, paths: &[String]) -> Answer<Vec<Option<Data>>> {
        let paths = Vec::from_iter(paths.iter().map(|path| self.path(path)));
        if paths.len() > 2 && self.ensemble.can_read_many.get() != Some(&false) {
            return self.read_many(&paths);
        }
        self.ask(async {
            let found = join_all(paths.iter().map(|path| self.client.get_data(path))).await;
            found.into_iter().map(if_there).collect()
        })
    }

    fn watch(&self, path: &str, watcher: Watcher) -> Answer<Option<Data>> {
        let path = self.path(path);
        self.ask(async {
            let watched = self.client.check_and_watch_stat(&path);
            let found = self.client.get_data(&path);
            self.call_back(watched.await?.1, watcher);
            if_there(found.await)
        })
    }

    fn children(&self, path: &str, watcher: Option<Watcher>) -> Answer<Vec<String>> {
        let path = self.path(path);
        self.ask(async {
            let Some(watcher) = watcher else { return Ok(self.client.list_children(&path).await?) };
            let (names, watch) = self.client.list_and_watch_children(&path).await?;
            self.call_back(watch, watcher);
            Ok(names)
        })
    }

    fn write(&self, ops: &[Op], patience: Duration) -> Answer<Result<(), usize>> {
        let mut all = self.client.new_multi_writer();
        for op in ops {
            match *op {
                Op::Check(path) => all.add_check_version(&self.path(path), -1),
                Op::Create(path, data) => {
                    all.add_create(&self.path(path), data, &self.creating(CreateMode::Persistent))
                }
                Op::Hold(path, data) => {
                    all.add_create(&self.path(path), data, &self.creating(CreateMode::Ephemeral))
                }
                Op::Set(path, data, version) => all.add_set_data(&self.path(path), data, version),
                Op::Delete(path) => all.add_delete(&self.path(path), None),
            }?;
        }
        self.ensemble.within(patience, async {
            match all.commit().await {
                Ok(_) => Ok(Ok(())),
                Err(MultiWriteError::OperationFailed {
                    index,
                    source: zk::Error::NoNode | zk::Error::NodeExists | zk::Error::BadVersion,
                }) => Ok(Err(index)),
                Err(error) => Err(zk::Error::from(error).into()),
            }
        })
    }

    fn make_root(&self) -> Answer<()> {
        // Other catalogs, with other passwords, may come to share the nodes above it.
        let (root, open) =
            (&self.ensemble.root, CreateMode::Persistent.with_acls(Acls::anyone_all()));
        self.ask(async {
            if let Some((above, _)) = root.rsplit_once('/').filter(|(above, _)| !above.is_empty())
                && self.client.check_stat(above).await?.is_none()
            {
                self.client.mkdir(above, &open).await?;
            }
            if self.client.check_stat(root).await?.is_none() {
                self.client.mkdir(root, &self.creating(CreateMode::Persistent)).await?;
            } else if self.ensemble.auth.is_some() {
                // Whoever may change a node may delete its children, whatever their own ACLs say.
                let mut acl = self.client.get_acl(root).await?.0;
                if lets_anyone_in(&acl) {
                    acl.retain(|it| !is_for_anyone(it));
                    acl.extend_from_slice(&Acls::creator_all());
                    self.client.set_acl(root, &acl, None).await?;
                }
            }
            Ok(())
        })
    }

    fn is_public(&self, path: &str) -> Answer<bool> {
        let path = self.path(path);
        self.ask(async { Ok(lets_anyone_in(&self.client.get_acl(&path).await?.0)) })
    }

    fn is_under(&self, name: &str) -> Answer<bool> {
        let root = &self.ensemble.root;
        self.ask(async {
            for (end, _) in root.match_indices('/').skip(1) {
                if self.client.check_stat(&format!("{}/{name}", &root[..end])).await?.is_some() {
                    return Ok(true);
                }
            }
            Ok(false)
        })
    }

    fn own_children(&self) -> Answer<Vec<String>> {
        self.ask(async {
            match self.client.list_children(&self.ensemble.root).await {
                Err(zk::Error::NoNode) => Ok(Vec::new()),
                names => Ok(names?),
            }
        })
    }

    fn sync(&self) -> Answer<()> {
        self.ask(async { Ok(self.client.sync("/").await?) })
    }
}
