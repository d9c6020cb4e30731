//! The thread that appends this host's [proposals](super::proposals) to the log, many in one request.
//!
//! Of two hosts that keep appending, the winner is always a step ahead. So one that has lost twice
//! takes a *turn*, during which the others hold back. That is only a courtesy: no guarantee needs it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::connection::News;
use super::history::Position;
use super::keeper::{Data, Op};
use super::log::{checksum_of, seal};
use super::{Cluster, Member};
use crate::error::{Error, Later, Result};
use crate::format::{Kept, LogEntry, LogNode, encode};
use crate::runtime;
use crate::store::PendingObject;

pub(super) const TURN: &str = "turn";
const TURN_LASTS: Duration = Duration::from_millis(60);
/// ZooKeeper refuses a request of 1 MB, and keeps every node in memory.
const MAX_NODE_BYTES: usize = 128 << 10;
const MAX_REQUEST_BYTES: usize = 384 << 10;
const MAX_ENTRIES: usize = 256;
/// After this much silence, the connection is tried before it is trusted with a change.
const QUIET: Duration = Duration::from_millis(250);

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

/// What one request appends.
#[derive(Default)]
struct Batch {
    nodes: Vec<Vec<u8>>,
    positions: Vec<Position>,
    /// The objects of the entries that are too large for a node.
    objects: Vec<PendingObject>,
}

impl Member<'_> {
    pub fn run_appender(&self) {
        let proposals = &self.cluster.proposals;
        while let Some(deadline) = proposals.await_work() {
            if runtime::now() >= deadline {
                let error = Error::Cluster("other hosts keep committing first".to_owned());
                proposals.fail(Some(deadline), &error);
            } else if let Err(error) = self.append_some(deadline) {
                proposals.fail(None, &error);
            }
        }
        proposals.fail(None, &Error::CutOff("it is unmounting".to_owned()));
    }

    /// After an error, none of the entries that are left is in the log.
    fn append_some(&self, deadline: Instant) -> Result<()> {
        let Cluster { connection, proposals, .. } = self.cluster;
        if !connection.was_heard_within(QUIET) || !self.cluster.has_compared_history() {
            self.catch_up(deadline)?;
        }
        if self.cluster.is_others_turn() || proposals.losses() >= 2 {
            self.cluster.take_turn(deadline)?;
            self.catch_up(deadline)?;
            if self.cluster.is_others_turn() {
                return Ok(());
            }
        }
        proposals.await_company();
        let alone = self.cluster.following.lock();
        self.cluster.require_same_history()?;
        let batch = self.seal(&proposals.take(MAX_ENTRIES))?;
        let Some(first) = batch.positions.first() else { return Ok(()) };
        match connection.append(first.number, &batch.nodes) {
            Ok(()) => proposals.note_answer(batch.positions),
            Err(Error::OutcomeUnknown) => {
                // What has landed comes back through the log like any other host's.
                tracing::warn!(
                    position = first.number,
                    "entries may be in the log, and are not in the index"
                );
                proposals.note_lost_answer(batch.nodes.len());
                connection.tell(News::Head);
                return Ok(());
            }
            Err(Error::Later(reason)) => {
                proposals.note_answer(Vec::new());
                drop(alone);
                if matches!(reason, Later::Behind) {
                    proposals.note_loss();
                }
                return self.catch_up(deadline);
            }
            Err(refusal) => return Err(refusal),
        }
        while let Some(landed) = proposals.await_applied() {
            let applied =
                self.cluster.apply_foreign(&mut self.lock(), &landed.position, &landed.entry.event);
            self.cluster.note_applied(applied.is_ok());
        }
        drop(batch.objects);
        Ok(())
    }

    /// Makes nodes of as many of the first entries as fit in a request.
    fn seal(&self, entries: &[Arc<LogEntry>]) -> Result<Batch> {
        let (mut batch, mut bytes, author) = (Batch::default(), 0, self.cluster.host);
        let mut after = self.cluster.history.lock().checksum.unwrap_or(0);
        for (number, entry) in (self.cluster.position() + 1..).zip(entries) {
            if bytes > MAX_REQUEST_BYTES {
                break;
            }
            let chained = |entry| seal(number, &LogNode::Chained { after, author, entry });
            let (mut node, mut object) = (chained(Kept::Here(&**entry))?, None);
            if node.len() > MAX_NODE_BYTES {
                let pending = self.cluster.objects.begin("log/entry");
                let stored = self.cluster.objects.put_bytes(pending.key(), &encode(&**entry)?)?;
                (object, node) = (Some(stored.key.clone()), chained(Kept::Elsewhere(stored))?);
                batch.objects.push(pending);
            }
            (after, bytes) = (checksum_of(&node), bytes + node.len());
            batch.positions.push(Position {
                number,
                checksum: after,
                author: Some(author),
                object,
            });
            batch.nodes.push(node);
        }
        Ok(batch)
    }
}

impl Cluster {
    /// One of this host's own entries has been applied, or is left to the follower.
    pub(super) fn note_applied(&self, has_succeeded: bool) {
        self.proposals.note_applied(has_succeeded);
        if !has_succeeded {
            self.connection.tell(News::Head);
        }
    }

    fn is_others_turn(&self) -> bool {
        let turn = self.turn.lock();
        turn.left().is_some() && !turn.is_own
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
        let waited =
            self.options.timeout.saturating_sub(deadline.saturating_duration_since(runtime::now()));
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
