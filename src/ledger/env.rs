//! What an open catalog has that needs no lock: its options, its store and its alarms.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::File;
use std::ops::RangeInclusive;
use std::path::Path;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use nix::fcntl::Flock;
use nix::sys::statvfs::statvfs;
use uuid::Uuid;

use super::alarm::Alarm;
use super::directory::DataDirectory;
use crate::error::{Error, Result};
use crate::format::{Clock, Time};
use crate::ids::BlobId;
use crate::index::{Counter, Index};
use crate::metadata::WriteMode;
use crate::node::Node;
use crate::runtime::Mutex;
use crate::store::{Durability, Fullness, Reserve, Store};

const DEFAULT_RETAIN: Duration = Duration::from_secs(8 * 60);
const DEFAULT_HISTORY: Duration = Duration::from_secs(7 * 24 * 3600);
/// History gives way when less than this share of a disk is free, and less than this many bytes.
const SHORT_OF_ROOM: (u64, u64) = (5, 32 << 30);

/// Past this many blobs, one `syncfs` is cheaper than an `fsync` of each.
const MAX_LISTED: i64 = 64;

/// A writer that the daemon cannot hold back is about to need more room than this.
const LITTLE_BYTES: u64 = 256 << 20;

/// Room for the reserve, and for a little more than what has been asked for.
pub(crate) const ENOUGH_BYTES: u64 = 64 << 20;

/// How a [`Catalog`] behaves.
///
/// [`Catalog`]: crate::Catalog
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// How long a commit stays viewable after the next one, and a dropped table can come back.
    ///
    /// `None` is 8 minutes, or what the data directory was last opened with if that is longer: a
    /// setting that someone has forgotten to repeat must not cost them their history.
    pub retain: Option<Duration>,
    /// How long dropped tables and a thinning series of commits are kept, as far as the disk has room.
    ///
    /// `None` is no longer than `retain` if that is given. Otherwise it is 7 days, or what the data
    /// directory was last opened with if that is longer.
    pub history: Option<Duration>,
    /// Removing a directory drops a table or database only if it is empty.
    pub strict_rmdir: bool,
    /// Larger drops need [`DropOptions::force`].
    ///
    /// [`DropOptions::force`]: crate::DropOptions::force
    pub max_drop_bytes: Option<u64>,
    /// A transaction that was begun by making its directory is rolled back after this long
    /// without use.
    pub transaction_timeout: Duration,
    /// A commit survives a power cut once it is this old, if the disk keeps up. No commit waits for
    /// that; a caller that must calls [`Catalog::sync`].
    ///
    /// [`Catalog::sync`]: crate::Catalog::sync
    pub sync_within: Duration,
    /// How a table is written if neither it nor its database has the setting `writes`.
    pub writes: WriteMode,
    /// Other places for tables' bytes, each a name and a directory. A table chooses one with its setting
    /// `store`. The data directory remembers them.
    pub stores: Vec<(String, PathBuf)>,
    /// Every read is checked against the checksums, and fails if the bytes are damaged.
    pub verify_reads: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            retain: None,
            history: None,
            strict_rmdir: false,
            max_drop_bytes: None,
            transaction_timeout: Duration::from_secs(3600),
            sync_within: Duration::from_secs(1),
            writes: WriteMode::Atomic,
            stores: Vec::new(),
            verify_reads: false,
        }
    }
}

/// A cache of [`Entry`](crate::Entry)s. It is told of the changes that its own calls do not explain.
pub trait Cache: Send + Sync {
    /// Returns when every answer that was being worked out has been sent.
    fn await_answers(&self);

    /// Returns when the answers that have been sent about these nodes have reached the cache. Until then
    /// it would have nothing to forget.
    fn await_arrival(&self, nodes: &[Node]);

    /// Forgets a node's attributes. It must not wait for anything that calls the catalog.
    fn forget_attributes(&self, node: Node);

    /// Forgets what a name in a directory leads to, and may wait to do so. The catalog calls this
    /// only from within [`Catalog::commit`], [`Catalog::restore`] and [`Catalog::clone_tree`].
    ///
    /// [`Catalog::commit`]: crate::Catalog::commit
    /// [`Catalog::restore`]: crate::Catalog::restore
    /// [`Catalog::clone_tree`]: crate::Catalog::clone_tree
    fn forget_name(&self, directory: Node, name: &OsStr);

    /// A live file has been given other bytes than were written through its node. The next open must not
    /// find the old ones. It must not wait for anything that calls the catalog.
    fn outdate_bytes(&self, node: Node);

    /// Follows [`outdate_bytes`](Self::outdate_bytes), for those that have the file open. It may wait.
    fn forget_bytes(&self, node: Node);
}

/// What needs no lock.
pub(crate) struct Env {
    pub options: Options,
    pub retain: Duration,
    pub history: Duration,
    pub clock: Clock,
    pub store: Store,
    pub durability: Durability,
    pub reserve: Reserve,
    pub fullness: Fullness,
    /// The blobs that a scrub or a verified read has found damaged since the mount.
    pub damaged: Mutex<BTreeSet<BlobId>>,
    /// Whether an unfinished file may be there that gives way when the disk is full.
    has_expendable_files: AtomicBool,
    /// Whether only `history` keeps something on this disk.
    has_history: AtomicBool,
    /// Space has run short while the kernel was writing a draft.
    loans_want_room: AtomicBool,
    /// How much free space such files are to make, or 0.
    wanted_room: AtomicU64,
    /// For the next sample of the free space.
    pub sample: Alarm,
    pub reclaim: Alarm,
    pub checksum: Alarm,
    pub backup: Alarm,
    pub drain: Alarm,
    pub flatten: Alarm,
    pub merge: Alarm,
    pub sync: Alarm,
    pub flush: Alarm,
    pub replicate: Alarm,
    pub place: Alarm,
    cache: OnceLock<Box<dyn Cache>>,

    /// The user who owns the data directory, and so everything in it.
    pub owner: (u32, u32),
    _lock: Flock<File>,
}

impl Env {
    pub(super) fn new(
        directory: DataDirectory,
        options: Options,
        reserve: Reserve,
        index: &Index,
    ) -> Result<Self> {
        let last_retain = Duration::from_secs(index.counter(Counter::RetainSecs)?.unwrap_or(0));
        let last_history = Duration::from_secs(index.counter(Counter::HistorySecs)?.unwrap_or(0));
        let usual_history =
            options.retain.map_or(last_history.max(DEFAULT_HISTORY), |_| Duration::ZERO);
        if options.history.is_none() && options.retain.is_some_and(|it| it < last_history) {
            tracing::warn!(
                "--retain without --history turns history off, so what the last mount had kept will go"
            );
        }
        Ok(Self {
            history: options.history.unwrap_or(usual_history),
            retain: options.retain.unwrap_or(last_retain.max(DEFAULT_RETAIN)),
            options,
            clock: Clock::default(),
            store: Store::new(&directory.path)?,
            durability: Durability::new(&directory.path)?,
            reserve,
            fullness: Fullness::default(),
            damaged: Mutex::default(),
            has_expendable_files: false.into(),
            has_history: false.into(),
            loans_want_room: false.into(),
            wanted_room: 0.into(),
            sample: Alarm::default(),
            reclaim: Alarm::default(),
            checksum: Alarm::default(),
            backup: Alarm::default(),
            drain: Alarm::default(),
            flatten: Alarm::default(),
            merge: Alarm::default(),
            sync: Alarm::default(),
            flush: Alarm::default(),
            replicate: Alarm::default(),
            place: Alarm::default(),
            cache: OnceLock::new(),

            owner: (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw()),
            _lock: directory.lock,
        })
    }

    pub fn cache(&self) -> Option<&dyn Cache> {
        self.cache.get().map(Box::as_ref)
    }

    /// Only the first call has an effect.
    pub fn set_cache(&self, cache: Box<dyn Cache>) {
        let _ = self.cache.set(cache);
    }

    /// Ends the loops of the background threads.
    pub fn stop(&self) {
        let Self { reclaim, sync, backup, checksum, drain, sample, flatten, flush, .. } = self;
        for alarm in [reclaim, sync, backup, checksum, drain, sample, flatten, flush] {
            alarm.stop();
        }
        self.replicate.stop();
        self.place.stop();
    }

    /// Syncs the blobs at these places in the index's list, which `list` reads.
    pub fn sync_listed(
        &self,
        places: &RangeInclusive<i64>,
        list: impl Fn(i64, i64) -> Result<Vec<(Uuid, BlobId)>>,
    ) -> Result<()> {
        let (mut first, last) = (*places.start(), *places.end());
        if last - first >= MAX_LISTED && self.durability.can_sync_everything {
            return self.durability.sync_everything();
        }
        while first <= last {
            self.durability.sync_blobs(&list(first, last.min(first + MAX_LISTED - 1))?)?;
            first += MAX_LISTED;
        }
        Ok(())
    }

    /// Has a sync begin in time for what was written at `time`. Half of `within` is the disk's.
    pub(super) fn sync_within(&self, time: Time, within: Duration) {
        self.sync.set(time.plus(within / 2));
    }

    /// Samples the free space for as long as the kernel writes any blob by itself.
    pub fn watch_free_space(&self) {
        while self.sample.wait(&self.clock, Time::EPOCH) {
            let free = self.fullness.sample(&self.reserve);
            if self.fullness.has_loans() {
                self.sample.set(self.clock.now().plus(Fullness::pause_with(free)));
                if free < SHORT_OF_ROOM.1 && self.should_shorten_history(0) {
                    self.reclaim.ring();
                }
                if free < LITTLE_BYTES && self.has_expendable_files() {
                    self.loans_want_room.store(true, Ordering::Relaxed);
                    self.reclaim.ring();
                }
            }
        }
    }

    pub(super) fn refuse_for_space(&self) -> Error {
        self.ask_for_room(0);
        Error::DiskFull
    }

    /// Has the reclaimer delete unfinished files that give way, until this much more can be stored.
    pub fn ask_for_room(&self, bytes: u64) {
        if self.has_expendable_files.load(Ordering::Relaxed) {
            self.wanted_room.fetch_max(bytes.saturating_add(ENOUGH_BYTES), Ordering::Relaxed);
            self.reclaim.ring();
        }
    }

    /// How much free space has been asked for since the last call, or 0.
    ///
    /// It needs the commit lock. A draft still has its loan while it is being set aside, and must not
    /// be deleted to make room for itself.
    pub fn take_wanted_room(&self) -> u64 {
        if self.loans_want_room.swap(false, Ordering::Relaxed) && self.fullness.has_loans() {
            self.wanted_room.fetch_max(LITTLE_BYTES + ENOUGH_BYTES, Ordering::Relaxed);
        }
        self.wanted_room.swap(0, Ordering::Relaxed)
    }

    pub(super) fn set_has_history(&self, any: bool) {
        self.has_history.store(any, Ordering::Relaxed);
    }

    pub fn has_history(&self) -> bool {
        self.has_history.load(Ordering::Relaxed)
    }

    /// Whether history has to give way, if this many more bytes are stored.
    pub fn should_shorten_history(&self, bytes: u64) -> bool {
        self.has_history() && self.is_short_of_room(bytes)
    }

    pub(super) fn is_short_of_room(&self, bytes: u64) -> bool {
        let is_short = |directory: &Path| {
            statvfs(directory).is_ok_and(|disk| {
                let [free, all] = [disk.blocks_available(), disk.blocks()]
                    .map(|it| it.saturating_mul(disk.fragment_size()));
                all > 0 && free.saturating_sub(bytes) < (all / SHORT_OF_ROOM.0).min(SHORT_OF_ROOM.1)
            })
        };
        let stores = self.store.named();
        is_short(self.store.root())
            || (self.store.has_named
                && stores
                    .names()
                    .iter()
                    .any(|it| stores.is_present(it) && is_short(&stores.path(it))))
    }

    pub fn has_expendable_files(&self) -> bool {
        self.has_expendable_files.load(Ordering::Relaxed)
    }

    pub fn set_has_expendable_files(&self, any: bool) {
        self.has_expendable_files.store(any, Ordering::Relaxed);
    }
}
