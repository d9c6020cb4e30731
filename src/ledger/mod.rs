//! The ledger: the index, the newest commit, what holds history, and the one place that publishes a commit.
//!
//! It is the lowest of the four layers of state that the commit lock guards. Whatever differs between a
//! single host and a cluster it leaves to the traits in [`seam`].
//!
//! Invariants: `head` is the index's newest commit, `durable` is never after it, and both the numbers
//! and the times of commits only rise.

mod activity;
mod alarm;
mod audit;
mod directory;
mod env;
mod history;
mod live_bytes;
mod merge_hints;
mod mirroring;
mod publish;
mod recent_writes;
mod refusals;
mod seam;
mod thinning;
mod when;
mod write_modes;
mod writing;

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use self::activity::Activity;
pub(crate) use self::alarm::Alarm;
use self::audit::Audit;
pub(crate) use self::audit::{AuditEntry, AuditLine, read_audit};
pub(crate) use self::directory::{
    DataDirectory, first_commit, lock_directory, lock_existing_directory, lock_marked_directory,
    require_whole,
};
pub use self::env::{Cache, Options};
pub(crate) use self::env::{ENOUGH_BYTES, Env};
use self::history::Holds;
use self::live_bytes::LiveBytes;
pub(crate) use self::live_bytes::plus;
use self::merge_hints::MergeHints;
pub(crate) use self::publish::MAX_UNSYNCED_COMMITS;
use self::publish::Rebasing;
use self::recent_writes::RecentWrites;
pub(crate) use self::refusals::Refusal;
use self::refusals::Refusals;
pub(crate) use self::seam::{
    Blobs, CapturedDraft, ClosedDraft, NewBytes, NewCommit, Occasion, Order,
};
use self::thinning::Thinning;
pub(crate) use self::when::When;
pub use self::when::{check_snapshot_name, parse_duration};
use self::write_modes::WriteModes;
pub(crate) use self::writing::PAGES_PER_DRAIN;
use crate::error::{Error, Result};
use crate::format::{Time, Ts};
use crate::ids::{BlobId, TxnId};
use crate::index::{At, Commit, Index, IndexWriter, Sweep, Tree};
use crate::node::{Branch, Caller, Node};
use crate::store::{Blob, Reserve};

/// A new lease of ids is taken once fewer than this are left, so that no one operation can run out.
const SPARE_IDS: u64 = 1 << 23;

pub(crate) struct Ledger {
    index: IndexWriter,
    head: Commit,
    /// The newest commit that is known to be on disk.
    durable: Ts,
    /// The next id to give out, and the end of its lease.
    ids: (Cell<u64>, u64),
    /// Counts the writes to the index that a sync has to cover.
    writes: u64,
    holds: Holds,
    thinning: Thinning,
    live_bytes: LiveBytes,
    audit: Audit,
    activity: Activity,
    recent_writes: RecentWrites,
    /// The large commit that is being worked out, if any is.
    rebasing: Option<Rebasing>,
    /// For the reclaimer: where expired commits have left rows.
    sweeps: Vec<Sweep>,
    merge_hints: RefCell<MergeHints>,
    write_modes: WriteModes,
    refusals: Refusals,
    outdated: RefCell<Vec<Node>>,
    /// A commit failed to update `metadata/`.
    mirror_is_behind: bool,
    has_reported_failure: bool,
    caller_waits: bool,
    order: Arc<dyn Order>,
    // Last, so that the data directory stays locked until the index has been closed.
    env: Arc<Env>,
}

impl Ledger {
    pub fn new(
        directory: DataDirectory,
        options: Options,
        reserve: Reserve,
        index: IndexWriter,
        order: Arc<dyn Order>,
    ) -> Result<Self> {
        let (env, head) =
            (Arc::new(Env::new(directory, options, reserve, &index)?), index.newest_commit()?);
        Ok(Self {
            index,
            head,
            durable: Ts::ZERO,
            ids: (0.into(), 0),
            writes: 0,
            holds: Holds::default(),
            thinning: Thinning::default(),
            live_bytes: LiveBytes::default(),
            audit: Audit::default(),
            activity: Activity::default(),
            recent_writes: RecentWrites::default(),
            rebasing: None,
            // The last daemon may have stopped between expiring commits and sweeping their rows.
            sweeps: vec![Sweep::new(Ts::ZERO, Ts::NEWEST)],
            merge_hints: RefCell::default(),
            write_modes: WriteModes::default(),
            refusals: Refusals::default(),
            outdated: RefCell::default(),
            mirror_is_behind: false,
            has_reported_failure: false,
            caller_waits: false,
            order,
            env,
        })
    }

    pub fn env(&self) -> &Arc<Env> {
        &self.env
    }

    pub fn index(&self) -> &Index {
        &self.index
    }

    pub fn head(&self) -> Commit {
        self.head
    }

    pub fn order(&self) -> &dyn Order {
        &*self.order
    }

    /// For a catalog that has just been let into a cluster. The ids that it has left are not the cluster's.
    pub fn set_order(&mut self, order: Arc<dyn Order>) {
        self.order = order;
        self.ids = (0.into(), 0);
    }

    pub fn live(&self) -> Tree<'_> {
        self.index.tree(At::Live)
    }

    pub fn tree(&self, branch: Branch) -> Tree<'_> {
        self.index.tree(branch.at())
    }

    /// Notes that a node's attributes changed in a way that its caller could not foresee.
    pub fn note_outdated(&self, node: Node) {
        if self.env.cache().is_some() {
            self.outdated.borrow_mut().push(node);
        }
    }

    /// Tells the cache of those nodes. It would fetch the old attributes again if this came before
    /// readers have the new ones.
    pub fn report_outdated(&mut self) {
        for node in self.outdated.get_mut().drain(..) {
            self.env.cache().inspect(|cache| cache.forget_attributes(node));
        }
    }

    pub fn now(&self) -> Time {
        self.env.clock.now()
    }

    /// Whether `caller` is `uid`, or someone who could read the data directory anyway.
    pub fn acts_for(&self, caller: &Caller, uid: u32) -> bool {
        [uid, 0, self.env.owner.0].contains(&caller.uid)
    }

    pub fn new_id<T: From<u64>>(&self) -> Result<T> {
        let (next, end) = &self.ids;
        if next.get() == *end {
            return Err(Error::CutOff("it has run out of ids".to_owned()));
        }
        Ok(next.replace(next.get() + 1).into())
    }

    /// The ids that are leased and not yet given out.
    pub fn ids(&self) -> Range<u64> {
        self.ids.0.get()..self.ids.1
    }

    pub fn set_ids(&mut self, ids: Range<u64>) {
        debug_assert!(ids.is_empty() || ids.start >= self.ids.0.get(), "an id would be used twice");
        self.ids = (ids.start.into(), ids.end);
    }

    /// Leases more ids if few are left.
    pub fn renew_ids(&mut self) -> Result<()> {
        if self.ids.1 - self.ids.0.get() < SPARE_IDS {
            Arc::clone(&self.order).lease_ids(self)
        } else {
            Ok(())
        }
    }

    pub fn open_blob(&self, id: BlobId) -> Result<Arc<Blob>> {
        self.order.open_blob(self, id)
    }

    /// Follows a recovery, which may have rolled commits back or added one.
    pub fn reload_head(&mut self) -> Result<()> {
        self.head = self.index.newest_commit()?;
        self.durable = self.index.mark()?.unwrap_or(self.head.ts);
        Ok(())
    }

    /// Replaces all that hosts share with a cluster's checkpoint. See [`IndexWriter::load_checkpoint`].
    pub fn load_checkpoint(&mut self, path: &Path, position: u64, leftovers: TxnId) -> Result<()> {
        self.flush()?;
        self.index.load_checkpoint(path, position, leftovers)?;
        self.head = self.index.newest_commit()?;
        self.queue_sweep(Sweep::new(Ts::ZERO, Ts::NEWEST));
        self.forget_part_counts();
        self.forget_settings();
        self.thinning = Thinning::default();
        self.mirror_is_behind = true;
        Ok(())
    }

    /// For when the live tree has changed, and no commit has been published here.
    pub fn forget_settings(&mut self) {
        (self.write_modes, self.live_bytes) = Default::default();
    }

    pub fn queue_sweep(&mut self, sweep: Sweep) {
        self.sweeps.push(sweep);
    }

    /// The rows that a commit ends must be in the past before a sweep comes looking for them, so there
    /// are none while a commit is being folded.
    pub fn take_sweeps(&mut self) -> Vec<Sweep> {
        if self.index.unfolded().is_some() { Vec::new() } else { std::mem::take(&mut self.sweeps) }
    }
}
