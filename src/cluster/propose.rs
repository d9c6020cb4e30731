//! This host's own changes: each is appended to the log as the last step of its write to the index.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::announced::is_announced;
use super::apply::{end_holds, released_by};
use super::bucket::new_key;
use super::connection::News;
use super::log::seal;
use super::uploads::stored;
use super::waiting::started;
use super::{Cluster, Member};
use crate::error::{Error, Later, Result};
use crate::format::{
    Action, Change, Event, LogEntry, LogNode, Proposal, Record, Stored, Time, encode,
};
use crate::ids::BlobId;
use crate::ledger::{Ledger, NewBytes, NewCommit, Occasion};
use crate::namespace::{Namespace, Ordered, Plan};
use crate::node::Branch;
use crate::store::PendingObject;
use crate::view::writes_of;

/// ZooKeeper refuses a request of 1 MB, and keeps every node in memory.
const MAX_NODE_BYTES: usize = 128 << 10;
/// After this much silence, the connection is tried before it is trusted with a change.
const QUIET: Duration = Duration::from_millis(250);

/// The blobs that the records in `changes` use.
pub(super) fn blobs_of(changes: &[Change]) -> BTreeSet<BlobId> {
    let records = changes.iter().filter_map(|change| match change {
        Change::Record { now, .. } => now.as_ref(),
        _ => None,
    });
    records.flat_map(Record::extents).map(|extent| extent.blob).collect()
}

/// An event that is not a commit, as part of a plan.
pub(super) struct Append<'a>(pub &'a Cluster, pub Event);

impl Ordered for Append<'_> {
    fn attempt(self: Box<Self>, state: &mut Namespace) -> Result<()> {
        let gone = released_by(&self.1);
        self.0.propose(state, self.1).map(|()| end_holds(state, |ts| gone.contains(&ts)))
    }
}

impl Cluster {
    /// Proposes a commit, with all that other hosts need to make it.
    pub(super) fn propose_commit(&self, ledger: &mut Ledger, commit: NewCommit) -> Result<()> {
        let (NewCommit { mut set, containers, writes, occasion }, index) = (commit, ledger.index());
        let (draft, rows) = match occasion {
            Occasion::Call | Occasion::Capture(_) => (None, Vec::new()),
            Occasion::Close(draft) => (Some(draft), Vec::new()),
            Occasion::Transaction(rows) => (None, rows),
        };
        set.time = set.time.max(Time(ledger.head().time.0 + 1));
        set.host = Some(self.machine.clone());
        let bytes = draft.as_ref().and_then(|it| it.bytes.as_ref());
        let mut used = blobs_of(&set.changes);
        // The row of a draft's own blob does not name its object yet.
        let fresh = bytes.map(uploaded).transpose()?.filter(|blob| used.remove(&blob.id));
        let proposal = Proposal {
            writes: writes.map_or_else(|| writes_of(index, Branch::LIVE, &set.changes), Ok)?,
            blobs: stored(index, used)?.into_iter().chain(fresh).collect(),
            ends_draft: draft.as_ref().map(|it| it.version),
            ends_copy: draft.as_ref().map(|it| it.known_as).filter(|it| is_announced(index, *it)),
            patches: self.patches(index, &set.changes)?,
            set,
            containers,
            rows,
        };
        self.propose(ledger, Event::Commit(Box::new(proposal)))?;
        bytes.inspect(|it| self.note_cached(ledger.env(), &it.blob));
        Ok(())
    }

    /// Makes a change on this host, and for the cluster: both, or neither.
    pub fn propose(&self, ledger: &mut Ledger, event: Event) -> Result<()> {
        // A marker such as `_SUCCESS` must not overtake the parts that were closed before it.
        let is_capture = matches!(&event, Event::Commit(it) if it.set.action == Action::Capture);
        if !is_capture && started().is_some_and(|since| self.closes.any_before(since)) {
            return Err(Later::EarlierCloses.into());
        }
        if !is_capture
            && matches!(event, Event::Commit(_))
            && self.is_capturing.load(Ordering::SeqCst)
        {
            return Err(Later::Capture.into());
        }
        if !self.connection.was_heard_within(QUIET) {
            return Err(Later::Connection.into());
        }
        if self.others_turn().is_some() {
            return Err(Later::Turn.into());
        }
        let (position, entry) = (self.position() + 1, LogEntry { id: ledger.new_id()?, event });
        let (mut bytes, mut spilled) = (seal(position, &LogNode::Entry(&entry))?, None);
        if bytes.len() > MAX_NODE_BYTES {
            let pending = self.begin_object(new_key("log/entry"));
            let object = self.put_bytes(pending.key(), &encode(&entry)?)?;
            (bytes, spilled) = (seal(position, &LogNode::Elsewhere(object))?, Some(pending));
        }
        let was_sent = Cell::new(false);
        let append = || self.connection.append(position, &bytes, &was_sent);
        match self.apply(
            ledger,
            position,
            &entry.event,
            spilled.as_ref().map(PendingObject::key),
            &append,
        ) {
            Err(error) if was_sent.get() => {
                // If it has landed, it comes back through the log like any other host's.
                tracing::warn!(%error, position, "an entry may be in the log, and is not in the index");
                self.connection.tell(News::Head);
                Err(Error::OutcomeUnknown)
            }
            outcome => {
                outcome.inspect(|()| spilled.into_iter().for_each(PendingObject::mark_named))
            }
        }
    }
}

fn uploaded(NewBytes { blob, home, growth, object }: &NewBytes) -> Result<Stored> {
    let deleted =
        || Error::Cluster("an upload was deleted while this host had no session".to_owned());
    Ok(Stored {
        id: blob.id,
        home: *home,
        blocks: growth.blocks,
        object: object.clone().ok_or_else(deleted)?,
    })
}

impl<'a> Member<'a> {
    /// The plan to append an event.
    pub(super) fn append(&self, event: Event) -> Plan<'a, ()> {
        Plan::of(Append(self.cluster, event))
    }
}
