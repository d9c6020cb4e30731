//! The calls that the `atomicfs` binary makes for a member of a cluster.

use std::path::Path;

use super::{Catalog, Mode};
use crate::cluster::{
    Cluster, ClusterOptions, ClusterStatus, Member, host_at, open_member, servers,
};
use crate::error::Result;
use crate::format::LockRange;
use crate::ids::FileId;
use crate::ledger::Options;
use crate::node::{Node, NodeExt, Target};
use crate::parts::Draft;

impl Catalog {
    /// Locks in a transaction, and on what cannot change, are one host's own affair.
    fn shared_file(&self, file: (u64, u64)) -> Option<(Member<'_>, FileId)> {
        let id = Some(FileId(file.1)).filter(|id| Node::lasting(*id).file() == Some(file))?;
        Some((self.cluster()?.with(&self.engine), id))
    }
}

fn is_among(draft: &Draft, nodes: Option<&[Node]>) -> bool {
    let is_its_file = |node: &Node| matches!(node.0, Target::Live { id, .. } if id == draft.file);
    nodes.is_none_or(|nodes| nodes.iter().any(is_its_file))
}

/// What a mount needs of a catalog that may be a cluster's.
#[easy_ext::ext(CatalogCluster)]
pub impl Catalog {
    /// Like [`Catalog::open`], as a member of a cluster. If ZooKeeper has no catalog at that path, this
    /// one becomes it, with its history. Otherwise the data directory must be new, or a member.
    fn open_in_cluster(
        path: &Path,
        options: &Options,
        cluster: &ClusterOptions,
    ) -> Result<Catalog> {
        let (engine, cluster) = open_member(path, options, cluster, &host_at, &servers)?;
        Self::start(engine, Mode::Member(cluster))
    }

    /// Returns when the cluster has every file that has been closed here, and this host has every
    /// commit that the cluster had. A follower catches up with its replica, and a catalog on its own does [`Catalog::sync`].
    fn sync_with_cluster(&self) -> Result<()> {
        if let Mode::ReadOnly(Some(follower)) = &self.mode {
            return follower.catch_up(&self.engine);
        }
        let Some(cluster) = self.cluster() else { return self.sync() };
        cluster.await_new_attempt();
        self.sync()?;
        let member = cluster.with(&self.engine);
        member.give_up_locks().and_then(|()| member.sync_with_log())
    }

    /// Whether one of these files, or else any, has just been closed and is about to commit.
    fn is_settling(&self, files: Option<&[Node]>) -> bool {
        self.cluster().is_some_and(|cluster| {
            // Taking the lock queues the drafts that were waiting for a mapping to go.
            drop(self.lock());
            cluster.is_settling(|draft| is_among(draft, files))
        })
    }

    /// Waits a moment for those.
    fn settle(&self, files: Option<&[Node]>) {
        if let Some(cluster) = self.cluster().filter(|_| self.is_settling(files)) {
            cluster.settle(|draft| is_among(draft, files));
        }
    }

    /// Whether a node's file has a draft that has been closed, and waits to commit.
    fn is_queued(&self, node: Node) -> bool {
        let Target::Live { branch, id, .. } = node.0 else { return false };
        self.lock().drafts().of(branch, id).is_some_and(|it| it.is_queued())
    }

    /// It is `None` for a catalog on its own.
    fn cluster_status(&self) -> Option<ClusterStatus> {
        self.cluster().map(Cluster::status)
    }

    /// Whether other hosts can lock this [file](NodeExt::file) too.
    fn shares_locks(&self, file: (u64, u64)) -> bool {
        self.shared_file(file).is_some()
    }

    /// Reserves a range for this host, unless another is in the way, and catches up with the others.
    fn take_cluster_lock(&self, file: (u64, u64), range: LockRange) -> Result<bool> {
        self.shared_file(file).map_or(Ok(true), |(member, file)| member.take_lock(file, range))
    }

    /// Another host's lock that would keep this one from being taken.
    fn cluster_lock_in_the_way(
        &self,
        file: (u64, u64),
        range: LockRange,
    ) -> Result<Option<LockRange>> {
        self.shared_file(file)
            .map_or(Ok(None), |(member, file)| member.lock_in_the_way(file, range))
    }

    /// Says what this host's processes still hold of a file. The rest is given up soon after.
    fn keep_cluster_locks(&self, file: (u64, u64), ranges: &[LockRange]) {
        self.shared_file(file).inspect(|(member, file)| member.keep_locks(*file, ranges));
    }

    /// Has the writers of a file read what other hosts have committed. Says whether that is anything new.
    fn catch_draft_up(&self, node: Node) -> Result<bool> {
        let mut state = self.lock();
        let draft = state.drafts().at(node).filter(|it| it.branch.is_live()).cloned();
        draft.map_or(Ok(false), |it| state.catch_draft_up(&it))
    }
}

/// Like `open_in_cluster`, as the host with this number, on what `servers` gives.
#[cfg(feature = "faults")]
pub fn open_simulated(
    path: &Path,
    options: &Options,
    cluster: &ClusterOptions,
    host: u64,
    servers: &dyn Fn() -> crate::cluster::Servers,
) -> Result<Catalog> {
    let (engine, cluster) = open_member(path, options, cluster, &|_| Ok(host), &|_| Ok(servers()))?;
    Catalog::start(engine, Mode::Member(cluster))
}
