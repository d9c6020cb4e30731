//! Opens a data directory, starts the background threads, and closes it.

use std::path::Path;
use std::sync::Arc;

use super::{Catalog, Mode};
use crate::check::checksum_all;
use crate::cluster::{Cluster, require_alone};
use crate::engine::{Engine, Seam};
use crate::error::Result;
use crate::format::Time;
use crate::ledger::{Alarm, Env, Options, lock_directory};
use crate::merge::Merges;
use crate::parts::flatten_due;
use crate::reclaim::Reclaimer;
use crate::runtime::{self, Mutex};
use crate::standalone::Standalone;
use crate::{faults, reclaim};

impl Catalog {
    /// Opens the data directory at `path`, making it if it is absent or empty, and recovers from
    /// whatever ended its last owner. A directory that it refuses is left untouched.
    pub fn open(path: &Path, options: Options) -> Result<Self> {
        let (directory, standalone) = (lock_directory(path)?, Arc::new(Standalone::default()));
        require_alone(&directory.path)?;
        Self::start(standalone.open(directory, options)?, Mode::Alone(standalone))
    }

    /// Starts the background threads.
    pub(super) fn start(engine: Engine, mode: Mode) -> Result<Self> {
        let engine = Arc::new(engine);
        let reclaimer = Arc::new(Mutex::new(Reclaimer::new(Arc::clone(&engine))));
        let merges = Merges::new(Arc::clone(&engine));
        let mut catalog = Self {
            engine,
            mode,
            merges,
            placing: Arc::default(),
            replicator: None,
            reclaimer: Arc::clone(&reclaimer),
            threads: Vec::new(),
        };
        if faults::is_driven() {
            return Ok(catalog);
        }
        let connection = catalog.engine.connect()?;
        catalog.spawn("drain", move |engine| {
            on(engine.env(), &engine.env().drain, || engine.drain_wal(&connection));
        })?;
        match catalog.mode.clone() {
            Mode::ReadOnly(follower) => {
                follower
                    .map_or(Ok(()), |it| catalog.spawn("follow", move |engine| it.run(engine)))?;
                return Ok(catalog);
            }
            Mode::Alone(standalone) => {
                catalog.local()?.clear_scratch();
                if catalog.engine.env().store.has_named {
                    let placing = Arc::clone(&catalog.placing);
                    catalog.spawn("place", move |engine| placing.run(engine))?;
                }
                let other = Arc::clone(&standalone);
                catalog.spawn("sync", move |engine| engine.run_syncs(|| other.sync_journal()))?;
                catalog.spawn("backup", move |engine| standalone.run_backups(engine))?;
                catalog.spawn("flush", |engine| {
                    // If it fails, the writes are in the redo log, and a caller's write tries again.
                    while engine.env().flush.wait(&engine.env().clock, Time::EPOCH) {
                        let _ = engine.flush_ahead();
                        engine.close_spare_connections();
                    }
                })?;
                catalog.spawn("flatten", |engine| {
                    while engine.env().flatten.wait(&engine.env().clock, Time::EPOCH) {
                        flatten_due(engine);
                    }
                })?;
            }
            Mode::Member(cluster) => {
                catalog.spawn("sync", |engine| engine.run_syncs(|| ()))?;
                for (name, work) in Cluster::THREADS {
                    let cluster = Arc::clone(&cluster);
                    catalog.spawn(name, move |engine| work(cluster.with(engine)))?;
                }
            }
        }
        catalog.spawn("checksum", |engine| {
            on(engine.env(), &engine.env().checksum, || checksum_all(engine));
        })?;
        catalog.spawn("space", |engine| engine.env().watch_free_space())?;
        catalog.spawn("reclaim", move |engine| reclaim::run(engine.env(), &reclaimer))?;
        Ok(catalog)
    }

    pub(super) fn spawn(
        &mut self,
        name: &str,
        work: impl FnOnce(&Engine) + Send + 'static,
    ) -> Result<()> {
        let engine = Arc::clone(&self.engine);
        self.threads.push(runtime::spawn(name, move || work(&engine))?);
        Ok(())
    }
}

impl Drop for Catalog {
    fn drop(&mut self) {
        if let Some(cluster) = self.cluster() {
            // What it cannot take now is kept for the next start.
            let _ = cluster.await_closes(&self.engine, None);
            cluster.stop();
        }
        self.engine.env().stop();
        for thread in self.threads.drain(..) {
            let _ = runtime::join(thread);
        }
        if let Some((replicator, local)) = self.replicator.as_ref().zip(self.local().ok()) {
            replicator.finish(&local);
        }
        // A handle can outlive this, and with it the close.
        let _ = self.engine.sync();
    }
}

/// Does `work` whenever `alarm` rings.
fn on(env: &Env, alarm: &Alarm, work: impl Fn() -> Result<()>) {
    while alarm.wait(&env.clock, Time::EPOCH) {
        if let Err(error) = work() {
            tracing::warn!(%error, work = std::thread::current().name(), "background work failed");
        }
    }
}
