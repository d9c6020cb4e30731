//! `mount --replica`: a thread that keeps a replica up to date. No commit ever waits for it.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::ReplicaOptions;
use super::mending::mend_blob;
use super::objects::Replica;
use super::source::Local;
use super::writer::{ReplicaJob, Writer, pieces_path};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::format::{Point, Time, Ts};
use crate::index::Pieces;
use crate::runtime::{Mutex, rank};
use crate::store::Store;

/// The least time between two rounds, so that one serves many commits.
const PAUSE: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_secs(1);
/// Open live files are captured this often.
const TICK: Duration = Duration::from_secs(5);

/// How a mount stands with its replica.
#[derive(Clone, Serialize)]
pub struct ReplicaStatus {
    /// Where the replica is.
    pub url: String,
    /// The newest commit that is on both sides.
    pub ts: Option<u64>,
    /// How many commits the replica lacks. It is 0 for a follower, which cannot know.
    pub lag_commits: u64,
    /// The age of the oldest of those. For a follower, the time since it last had all of the replica.
    pub lag_seconds: f64,
    /// The bytes of parts that have been sent or fetched since the mount.
    pub transferred_bytes: u64,
    /// Why the last attempt has failed, if it has.
    pub problem: Option<String>,
    /// Whether that will not mend by itself, as when another host has taken the replica over.
    pub refused: bool,
}

#[derive(Default)]
struct Progress {
    point: Option<Point>,
    bytes: u64,
    problem: Option<(String, bool)>,
    damaged: Option<String>,
}

pub(crate) struct Replicator {
    options: ReplicaOptions,
    started: Time,
    writer: Mutex<Option<Writer>, { rank::REPLICA }>,
    /// The same as the writer's, for those who cannot wait for an upload.
    replica: Arc<std::sync::OnceLock<Arc<Replica>>>,
    progress: Mutex<Progress>,
}

impl Replicator {
    /// Fails only if the replica is refused for good. A store that is down is tried again.
    pub fn new(local: &Local, options: ReplicaOptions) -> Result<Self> {
        let (started, root) = (local.0.env().clock.now(), local.0.env().store.root().to_owned());
        let it = Self {
            options,
            started,
            writer: Mutex::default(),
            replica: Arc::default(),
            progress: Mutex::default(),
        };
        match it.with_writer(local, |writer| writer.catch_up().map(|()| writer.notes.point)) {
            Ok(point) => it.progress.lock().point = point,
            Err(error) if error.is_transient() => it.note_failure(&error),
            Err(error) => return Err(error),
        }
        let replica = Arc::clone(&it.replica);
        local.0.set_mender(Box::new(move |id, home| {
            let replica = replica
                .get()
                .ok_or_else(|| Error::ObjectStore("it has not been reached".to_owned()))?;
            mend_blob(
                replica,
                &Pieces::open(&pieces_path(&root, replica))?,
                &Store::new(&root)?,
                (id, home),
            )
            .map(drop)
        }));
        Ok(it)
    }

    fn with_writer<T>(
        &self,
        local: &Local,
        work: impl FnOnce(&mut Writer) -> Result<T>,
    ) -> Result<T> {
        let mut slot = self.writer.lock();
        let writer = match &mut *slot {
            Some(writer) => writer,
            none => none.insert(Writer::open(local.0.env().store.root(), &self.options, true)?),
        };
        self.replica.get_or_init(|| Arc::clone(&writer.replica));
        // After a failure it lets go, so that `replicate --take-over` can work.
        work(writer).inspect_err(|_| *slot = None)
    }

    fn note_failure(&self, error: &Error) {
        let problem = (error.to_string(), matches!(error, Error::Replica(_)));
        if self.progress.lock().problem.replace(problem).is_none() {
            tracing::warn!(%error, "the replica is falling behind");
        }
    }

    /// Counts the bytes of one upload, and stops it when the catalog closes.
    fn counting(&self, local: &Local) -> impl FnMut(u64, u64) -> bool {
        let before = self.progress.lock().bytes;
        move |bytes, _| {
            self.progress.lock().bytes = before + bytes;
            !local.0.env().replicate.is_stopped()
        }
    }

    fn round(&self, local: &Local, is_thorough: bool) -> Result<()> {
        let sent = self.with_writer(local, |writer| {
            writer.send(local, is_thorough, TICK, &mut self.counting(local))
        })?;
        let mut progress = self.progress.lock();
        progress.point = Some(sent.point);
        if progress.problem.take().is_some() {
            tracing::info!(ts = sent.point.ts.0, "the replica has caught up");
        }
        if let Some(file) = sent.damaged.first() {
            progress.damaged =
                Some(format!("{file} was damaged before it could be sent; run `atomicfs scrub`"));
        }
        Ok(())
    }

    /// The loop of its thread.
    pub fn run(&self, local: &Local) {
        let (env, mut earliest, mut next_tick) = (local.0.env(), Time::EPOCH, Time::EPOCH);
        env.replicate.ring();
        while env.replicate.wait(&env.clock, earliest) {
            let now = env.clock.now();
            let is_thorough = now >= next_tick;
            next_tick = if is_thorough { now.plus(TICK) } else { next_tick };
            earliest = now.plus(PAUSE);
            env.replicate.set(next_tick);
            if let Err(error) = self.round(local, is_thorough)
                && !env.replicate.is_stopped()
            {
                self.note_failure(&error);
                earliest = env.clock.now().plus(RETRY);
                env.replicate.ring();
            }
        }
    }

    /// At an unmount, sends the last commits, unless that would take long.
    pub fn finish(&self, local: &Local) {
        let deadline = local.0.env().clock.now().plus(TICK);
        let go_on = &mut |_, _| local.0.env().clock.now() < deadline;
        let is_failing = self.progress.lock().problem.is_some();
        let send = |writer: &mut Writer| writer.send(local, true, Duration::MAX, go_on).map(drop);
        if let Err(error) =
            if is_failing { Err(Error::Interrupted) } else { self.with_writer(local, send) }
        {
            tracing::warn!(%error, "the replica may lack the last commits, which the next mount sends");
        }
    }

    pub fn run_job(&self, local: &Local, job: &ReplicaJob, out: &mut dyn Write) -> Result<()> {
        let point = self.with_writer(local, |writer| {
            writer.run(job, local, out, &mut self.counting(local)).map(|()| writer.notes.point)
        })?;
        self.progress.lock().point = point;
        Ok(())
    }

    pub fn status(&self, engine: &Engine) -> Result<ReplicaStatus> {
        let state = engine.lock();
        let progress = self.progress.lock();
        let (ts, time) = progress.point.map_or((Ts::ZERO, self.started), |it| (it.ts, it.time));
        let lag_commits = state.head().ts.0.saturating_sub(ts.0);
        let first = state.index().commit(ts.next())?.map_or(time, |it| it.time);
        let (problem, refused) = progress.problem.clone().unzip();
        Ok(ReplicaStatus {
            url: self.options.url.clone(),
            ts: progress.point.map(|it| it.ts.0),
            lag_commits,
            lag_seconds: if lag_commits == 0 {
                0.0
            } else {
                state.now().since(first).as_secs_f64()
            },
            transferred_bytes: progress.bytes,
            problem: problem.or(progress.damaged.clone()),
            refused: refused == Some(true),
        })
    }
}
