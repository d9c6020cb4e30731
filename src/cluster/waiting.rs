//! Waits for what an operation has lacked, within the cluster's time limit.
//!
//! Of two hosts that keep appending, the winner is always a step ahead. So one that has lost twice
//! takes a *turn*, during which the others hold back. That is only a courtesy: no guarantee needs it.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Cluster;
use super::keeper::{Data, Op};
use crate::engine::{Engine, Waiter};
use crate::error::{Error, Later, Result};
use crate::runtime;
use crate::store::Blob;

pub(super) const TURN: &str = "turn";
const TURN_LASTS: Duration = Duration::from_millis(60);

#[derive(Default)]
pub(super) struct Turn {
    version: i32,
    is_own: bool,
    /// When this host learnt that it was taken.
    since: Option<Instant>,
}

impl Turn {
    fn left(&self) -> Option<Duration> {
        TURN_LASTS.checked_sub(runtime::elapsed(self.since?))
    }
}

thread_local!(static STARTED: Cell<Option<Instant>> = const { Cell::new(None) });

/// When the operation of this thread began.
pub(super) fn started() -> Option<Instant> {
    STARTED.get()
}

/// While it lasts, this thread's operation comes after only the files that were closed before a time.
pub(super) struct Started {
    outer: Option<Instant>,
}

impl Started {
    pub fn at(time: Instant) -> Self {
        Self { outer: STARTED.replace(Some(time)) }
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        STARTED.set(self.outer);
    }
}

pub(super) struct Patience<'a> {
    cluster: &'a Cluster,
    start: Instant,
    deadline: Instant,
    losses: u32,
    /// What it has fetched stays open, so that a small cache cannot take it away again.
    fetched: Vec<Arc<Blob>>,
    _started: Started,
}

impl<'a> Patience<'a> {
    pub fn new(cluster: &'a Cluster) -> Self {
        let (start, deadline) =
            (started().unwrap_or_else(runtime::now), cluster.connection.deadline());
        Self {
            cluster,
            start,
            deadline,
            losses: 0,
            fetched: Vec::new(),
            _started: Started::at(start),
        }
    }
}

impl Waiter for Patience<'_> {
    fn wait(&mut self, engine: &Engine, reason: Later) -> Result<()> {
        let (cluster, member, deadline) = (self.cluster, self.cluster.with(engine), self.deadline);
        let is_transfer = !matches!(reason, Later::Behind | Later::Connection | Later::Turn);
        if !is_transfer && runtime::now() >= deadline {
            return Err(Error::Cluster("other hosts keep committing first".to_owned()));
        }
        self.losses += u32::from(matches!(reason, Later::Behind));
        match reason {
            Later::Behind if self.losses == 1 => member.catch_up(deadline),
            Later::Behind | Later::Turn => {
                cluster.take_turn(deadline).and_then(|()| member.catch_up(deadline))
            }
            Later::Connection => member.catch_up(deadline),
            Later::EarlierCloses => cluster.await_queued(self.start),
            Later::Capture => {
                cluster.await_capture();
                Ok(())
            }
            Later::Close => cluster.await_queued(runtime::now()),
            Later::Upload(blobs) => member.upload_blobs(&blobs),
            Later::Fetch(blob) => member.fetch(blob).map(|blob| self.fetched.extend(blob)),
        }?;
        if is_transfer {
            self.deadline = cluster.connection.deadline();
        }
        Ok(())
    }
}

impl Cluster {
    /// What is left of another host's turn.
    pub(super) fn others_turn(&self) -> Option<Duration> {
        let turn = self.turn.lock();
        turn.left().filter(|_| !turn.is_own)
    }

    pub(super) fn note_turn(&self, node: Option<Data>) {
        let mut turn = self.turn.lock();
        if let Some((holder, version)) = node.filter(|(_, version)| *version != turn.version) {
            let (is_own, since) = (holder == self.host.to_le_bytes(), runtime::now());
            *turn = Turn { version, is_own, since: (!holder.is_empty()).then_some(since) };
        }
    }

    fn take_turn(&self, deadline: Instant) -> Result<()> {
        let turn = self.turn.lock();
        let (version, left, host) = (turn.version, turn.left(), self.host.to_le_bytes());
        if turn.is_own && left.is_some() {
            return Ok(());
        }
        drop(turn);
        // Whoever has waited longest asks a little sooner, and so is next.
        let waited = started().map_or(Duration::ZERO, runtime::elapsed);
        runtime::sleep(left.unwrap_or_default().saturating_sub((waited / 8).min(TURN_LASTS / 2)));
        if self.turn.lock().version != version {
            return Ok(());
        }
        let now = self.connection.ask(deadline, |session| {
            match session.write(&[Op::Set(TURN, &host, Some(version))], self.connection.timeout)? {
                Ok(()) => Ok(Some((host.to_vec(), version.wrapping_add(1)))),
                Err(_) => session.get(TURN),
            }
        })?;
        self.note_turn(now);
        Ok(())
    }
}
