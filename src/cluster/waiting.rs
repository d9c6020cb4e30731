//! Waits for what an operation has lacked, within the cluster's time limit.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Instant;

use super::Cluster;
use super::proposals::{Landed, Owner};
use crate::engine::{Engine, Waiter};
use crate::error::{Error, Later, Result, Ticket};
use crate::namespace::Namespace;
use crate::runtime;
use crate::store::Blob;

thread_local!(static OPERATION: Cell<Option<(Owner, Instant)>> = const { Cell::new(None) });

/// The operation of this thread, and when it stops waiting for the log.
pub(super) fn operation() -> Option<(Owner, Instant)> {
    OPERATION.get()
}

/// While it lasts, its thread can propose events.
pub(super) struct Patience<'a> {
    cluster: &'a Cluster,
    owner: Owner,
    deadline: Instant,
    landed: Option<Landed>,
    /// What it has fetched stays open, so that a small cache cannot take it away again.
    fetched: Vec<Arc<Blob>>,
    outer: Option<(Owner, Instant)>,
}

impl<'a> Patience<'a> {
    /// The operation comes after the files that were closed before `started`.
    pub fn new(cluster: &'a Cluster, started: Instant) -> Self {
        let (owner, deadline) =
            (cluster.proposals.new_owner(started), cluster.connection.deadline());
        let outer = OPERATION.replace(Some((owner, deadline)));
        Self { cluster, owner, deadline, landed: None, fetched: Vec::new(), outer }
    }
}

impl Drop for Patience<'_> {
    fn drop(&mut self) {
        OPERATION.set(self.outer);
        self.cluster.proposals.stop_holding_back(self.owner);
    }
}

impl Waiter for Patience<'_> {
    fn wait(&mut self, engine: &Engine, reason: Later) -> Result<()> {
        let (cluster, member, deadline) = (self.cluster, self.cluster.with(engine), self.deadline);
        let is_for_the_log =
            matches!(reason, Later::Behind | Later::Connection | Later::Proposals(_));
        if is_for_the_log && runtime::now() >= deadline {
            cluster.require_reachable()?;
            return Err(Error::Cluster("other commits keep coming first".to_owned()));
        }
        if !matches!(reason, Later::Proposals(_)) {
            cluster.proposals.stop_holding_back(self.owner);
        }
        match reason {
            Later::Behind | Later::Entry(_) => Ok(()),
            Later::Connection => member.catch_up(deadline),
            Later::Proposals(generation) => cluster.proposals.await_change(self.owner, generation),
            Later::EarlierCloses => cluster.await_queued(self.owner.started),
            Later::Capture => {
                cluster.await_capture();
                Ok(())
            }
            Later::Close => cluster.await_queued(runtime::now()),
            Later::Answer => cluster.await_answers(),
            Later::Split(file) => member.split_appends(file),
            Later::Upload(blobs) => member.upload_blobs(&blobs),
            Later::Check(blob) => member.check_cached(blob).map(|blob| self.fetched.extend(blob)),
            Later::Fetch(blob) => member.fetch(blob).map(|blob| self.fetched.extend(blob)),
        }?;
        if !is_for_the_log {
            self.deadline = cluster.connection.deadline();
            OPERATION.set(Some((self.owner, self.deadline)));
        }
        Ok(())
    }

    fn await_entry(&mut self, ticket: Ticket) -> Result<bool> {
        self.landed = self.cluster.proposals.await_entry(ticket)?;
        Ok(self.landed.is_some())
    }

    fn apply_entry(
        &mut self,
        state: &mut Namespace,
        repeat: &mut dyn FnMut(&mut Namespace) -> Result<()>,
    ) -> Result<()> {
        let (cluster, landed) = (self.cluster, self.landed.take().ok_or(Error::OutcomeUnknown)?);
        *cluster.landed.lock() = Some(landed.clone());
        let mut result = repeat(state);
        // Something on this host has got in its way since, but the entry is in the log all the same.
        if cluster.landed.lock().take().is_some() {
            result = cluster.apply_foreign(state, &landed.position, &landed.entry.event);
        }
        let is_applied = cluster.position() == landed.position.number;
        cluster.note_applied(is_applied);
        if let Some(error) = result.as_ref().err().filter(|_| !is_applied) {
            tracing::warn!(%error, "an entry is in the log, and is not in the index");
            return Err(Error::OutcomeUnknown);
        }
        result
    }
}
