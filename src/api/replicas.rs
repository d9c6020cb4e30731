//! The calls that the `atomicfs` binary makes for replicas, read-only mounts and named stores.

use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use super::{Catalog, Mode};
use crate::error::{Error, Result};
use crate::ledger::Options;
use crate::placing::{StoreStatus, store_statuses};
use crate::replica::{
    Answer, Follower, Local, Question, ReadOnly, ReplicaJob, ReplicaOptions, ReplicaStatus,
    Replicator, Source,
};

impl Catalog {
    pub(super) fn local(&self) -> Result<Local> {
        match &self.mode {
            Mode::Alone(standalone) => Ok(Local(Arc::clone(&self.engine), Arc::clone(standalone))),
            Mode::Member(_) => {
                Err(Error::Invalid("a cluster has no replica; its object store holds its bytes"))
            }
            Mode::ReadOnly(_) => Err(Error::MountedReadOnly),
        }
    }
}

/// What a mount needs of a catalog that has a second copy, or is one.
#[easy_ext::ext(CatalogReplicas)]
pub impl Catalog {
    /// Like [`Catalog::open`], but it changes nothing in the data directory, and refuses every change.
    fn open_read_only(path: &Path, options: Options) -> Result<Catalog> {
        Self::start(ReadOnly::open_directory(path, options)?, Mode::ReadOnly(None))
    }

    /// Opens a read-only catalog that follows a replica. `path` holds up to `cache_bytes` of its parts.
    fn follow(
        path: &Path,
        options: Options,
        replica: &ReplicaOptions,
        cache_bytes: u64,
    ) -> Result<Catalog> {
        let (engine, follower) = Follower::open(path, options, replica, cache_bytes)?;
        Self::start(engine, Mode::ReadOnly(Some(follower)))
    }

    /// Keeps a replica up to date from now on.
    fn replicate_to(&mut self, options: &ReplicaOptions) -> Result<()> {
        let local = self.local()?;
        let replicator = Arc::new(Replicator::new(&local, options.clone())?);
        self.replicator = Some(Arc::clone(&replicator));
        self.spawn("replicate", move |_| replicator.run(&local))
    }

    /// It is `None` unless the catalog writes or follows a replica.
    fn replica_status(&self) -> Result<Option<ReplicaStatus>> {
        match &self.mode {
            Mode::ReadOnly(Some(follower)) => Ok(Some(follower.status(&self.engine))),
            _ => self.replicator.as_ref().map(|it| it.status(&self.engine)).transpose(),
        }
    }

    /// Does a job on the replica that it keeps up to date.
    fn run_replica_job(&self, job: &ReplicaJob, out: &mut dyn Write) -> Result<()> {
        let local = self.local()?;
        self.replicator
            .as_ref()
            .ok_or(Error::Invalid("the mount has no --replica"))?
            .run_job(&local, job, out)
    }

    /// Answers the writer of a replica, which is in another process.
    fn answer_writer(&self, question: &Question) -> Result<Answer> {
        self.local()?.ask(question)
    }

    /// The named stores, how many tables are on their way to one, and why the last move has failed.
    fn stores(&self) -> (Vec<StoreStatus>, u64, Option<String>) {
        let (moving, problem) = self.placing.0.lock().clone();
        (store_statuses(&self.engine), moving, problem)
    }

    /// Where the daemon can keep files of its own: the data directory, unless that is read-only.
    fn work_directory(&self) -> &Path {
        self.engine.env().store.root()
    }
}
