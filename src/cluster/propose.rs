//! This host's own changes. The first attempt at one proposes it, and the second applies it as the log has it.

use std::collections::BTreeSet;
use std::mem::discriminant;
use std::sync::atomic::Ordering;

use super::announced::is_announced;
use super::apply::{end_holds, released_by};
use super::footprint::Footprint;
use super::uploads::stored;
use super::waiting::operation;
use super::{Cluster, Member};
use crate::error::{Error, Later, Result};
use crate::format::{Action, Change, Event, LogEntry, Proposal, Record, Stored, Time};
use crate::ids::BlobId;
use crate::ledger::{Ledger, NewBytes, NewCommit, Occasion};
use crate::namespace::{Namespace, Ordered, Plan};
use crate::node::Branch;
use crate::view::writes_of;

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
    fn attempt(&self, state: &mut Namespace) -> Result<()> {
        let gone = released_by(&self.1);
        self.0.propose(state, self.1.clone()).map(|()| end_holds(state, |ts| gone.contains(&ts)))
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
        let bytes = draft.as_ref().and_then(|it| it.bytes.as_ref());
        if self.landed.lock().is_some() {
            self.apply_landed(ledger, |event| matches!(event, Event::Commit(_)))?;
            bytes.inspect(|it| self.note_cached(ledger.env(), &it.blob));
            return Ok(());
        }
        set.time = set.time.max(Time(ledger.head().time.0 + 1));
        set.host = Some(self.machine.clone());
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
        self.propose(ledger, Event::Commit(Box::new(proposal)))
    }

    /// If the attempt has come out differently this time, the entry is left to be applied as another host's.
    fn apply_landed(&self, ledger: &mut Ledger, is_same: impl Fn(&Event) -> bool) -> Result<()> {
        let landed =
            self.landed.lock().take_if(|it| is_same(&it.entry.event)).ok_or(Later::Behind)?;
        self.apply(ledger, &landed.position, &landed.entry.event).map_err(|error| {
            tracing::warn!(%error, "an entry of this host's could not be applied");
            Error::OutcomeUnknown
        })
    }

    /// Makes a change on this host, and for the cluster: both, or neither.
    pub fn propose(&self, ledger: &mut Ledger, event: Event) -> Result<()> {
        if self.landed.lock().is_some() {
            return self.apply_landed(ledger, |it| discriminant(it) == discriminant(&event));
        }
        let (owner, deadline) =
            operation().filter(|_| ledger.caller_waits()).ok_or(Later::Behind)?;
        self.require_same_history()?;
        ledger.env().durability.require_sound()?;
        let is_capture = matches!(&event, Event::Commit(it) if it.set.action == Action::Capture);
        // A marker such as `_SUCCESS` must not overtake the parts that were closed before it.
        if !is_capture && !matches!(event, Event::Claim(_)) && self.closes.any_before(owner.started)
        {
            return Err(Later::EarlierCloses.into());
        }
        if !is_capture
            && matches!(event, Event::Commit(_))
            && self.is_capturing.load(Ordering::SeqCst)
        {
            return Err(Later::Capture.into());
        }
        let footprint = Footprint::of(ledger.index(), &event)?;
        Err(self.proposals.add(
            owner,
            deadline,
            LogEntry { id: ledger.new_id()?, event },
            footprint,
        ))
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
