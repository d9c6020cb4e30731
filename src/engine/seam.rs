//! The seam between a single host and a cluster. It is chosen when a catalog is opened, and nothing
//! below it knows which of the two it is.
//!
//! [`Order`] says who orders commits, [`Blobs`](crate::ledger::Blobs) where bytes are, and [`Closes`] what a close must wait
//! for. Those are called under the commit lock. What is here is called without it, and may wait.

use std::sync::Arc;

use super::Engine;
use crate::error::{Later, Result, Ticket};
use crate::format::{Object, Ts};
use crate::ids::TxnId;
use crate::index::{BlobRow, DroppedRow};
use crate::ledger::Order;
use crate::namespace::Namespace;
use crate::node::{Node, Process};
use crate::parts::{Closes, Draft, RemoteReader};
use crate::store::PendingObject;

pub(crate) trait Seam: Order + Closes + Upkeep {
    /// Begins an operation that may be told to wait, unless nothing ever is.
    fn waiter(&self) -> Option<Box<dyn Waiter + '_>> {
        None
    }

    /// See [`Services::await_closes`](crate::parts::Services::await_closes).
    fn await_closes(&self, _: &Engine, _synced: Option<&Arc<Draft>>) -> Result<()> {
        Ok(())
    }

    /// Comes before a transaction's commit, so that a power cut cannot then take it back.
    fn secure_bytes(&self, _: &Engine) -> Result<()> {
        Ok(())
    }

    /// Returns when every commit and pin so far would outlast a power cut.
    fn secure_commits(&self, _: &Engine) -> Result<()> {
        Ok(())
    }

    /// Keeps this host from making any commit but a capture, until the value is dropped.
    fn hold_commits_back(&self, _: &Engine) -> Result<Option<Box<dyn Send + '_>>> {
        Ok(None)
    }

    /// See [`Services::remote_reader`](crate::parts::Services::remote_reader).
    fn remote_reader(
        self: Arc<Self>,
        _: Arc<Engine>,
        _: Node,
        _: Process,
    ) -> Option<Box<dyn RemoteReader>> {
        None
    }

    /// Puts the rows of a large commit where other hosts can read them.
    fn share_rows(&self, _: &Engine, _set: TxnId) -> Result<Vec<(PendingObject, Object)>> {
        Ok(Vec::new())
    }
}

/// Waits on behalf of one operation, and keeps its time limit.
pub(crate) trait Waiter {
    fn wait(&mut self, engine: &Engine, reason: Later) -> Result<()>;

    /// Says whether the entry is in the log. If so, [`Self::apply_entry`] must follow.
    fn await_entry(&mut self, ticket: Ticket) -> Result<bool>;

    /// `repeat` is the attempt that proposed the entry.
    fn apply_entry(
        &mut self,
        state: &mut Namespace,
        repeat: &mut dyn FnMut(&mut Namespace) -> Result<()>,
    ) -> Result<()>;
}

/// Who decides that something can go, and what else the background has to see to.
pub(crate) trait Upkeep {
    /// Retires those of the dropped tables that are `due` and that nobody holds, and returns them.
    fn retire(&self, engine: &Engine, due: Vec<DroppedRow>) -> Result<Vec<DroppedRow>>;

    /// What must still agree before a dropped table is retired, besides this host.
    fn retirement_waits_for(&self) -> Option<&'static str> {
        None
    }

    /// Expires the commits before `oldest`, and those that show a `purged` table.
    fn expire(&self, _: &Engine, _oldest: Ts, _purged: &[DroppedRow]) -> Result<()> {
        Ok(())
    }

    /// Whether this host does the work that only one need do.
    fn is_steward(&self) -> bool {
        true
    }

    /// Deletes cached files that there is no room for.
    fn trim_cache(&self, _: &Engine) -> Result<()> {
        Ok(())
    }

    /// For `scrub`: checks a blob, unless `store/` has its only copy.
    fn check_elsewhere(&self, _: &Engine, _: &BlobRow) -> Option<Result<()>> {
        None
    }

    /// At a clean close: the number and length of the backup's journal, if that is whole.
    fn finish_journal(&self) -> Option<(u64, u64)> {
        None
    }
}
