//! The background work that gives space back.
//!
//! A pass expires commits, sweeps the rows that no kept commit sees, deletes the blobs that no
//! row uses, and then finishes dropped tables. It takes the commit lock in short steps only, and
//! needs no state of its own to go on after a restart. Nothing here is a commit.

mod blobs;
mod dropped;
mod staged;
mod unfinished;

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::unfinished::count_expendable_files;
use crate::check::strays_in_use;
use crate::engine::Engine;
use crate::error::Result;
use crate::format::Time;
use crate::index::Sweep;
use crate::ledger::Env;
use crate::parts::MAPPING_CHECK;
use crate::report::measure_audited;
use crate::runtime::{Mutex, rank};

/// Rows per step: about 100 µs under the lock.
pub(crate) const BATCH: u32 = 12;
/// Files that share one sync.
const FILES_PER_SYNC: u32 = 256;
/// The least time between passes.
const PAUSE: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(2);
/// Another program can fill the disk, so history looks at the free space this often.
const ROOM_CHECK: Duration = Duration::from_secs(10);

pub(crate) struct Reclaimer {
    engine: Arc<Engine>,
    sweeps: VecDeque<Sweep>,

    /// What has been said to hold unexplained files.
    reported: HashSet<std::path::PathBuf>,

    has_checked_store: bool,
}

pub(crate) fn run(env: &Env, reclaimer: &Mutex<Reclaimer, { rank::RECLAIMER }>) {
    let mut earliest = Time::EPOCH;
    while env.reclaim.wait(&env.clock, earliest) {
        let mut reclaimer = reclaimer.lock();
        if let Err(error) = env.durability.require_sound().and_then(|()| reclaimer.pass()) {
            if env.durability.require_sound().is_err() {
                return reclaimer.engine.lock().note_failed_sync();
            }
            tracing::warn!(%error, "reclaiming failed, and will be tried again");
            env.reclaim.set(env.clock.now().plus(RETRY));
        }
        earliest = env.clock.now().plus(PAUSE);
    }
}

impl Reclaimer {
    pub fn new(engine: Arc<Engine>) -> Self {
        Self { engine, sweeps: VecDeque::new(), reported: HashSet::new(), has_checked_store: false }
    }

    fn is_stopping(&self) -> bool {
        self.engine.env().reclaim.is_stopped()
    }

    pub fn pass(&mut self) -> Result<()> {
        self.pass_leaving_room_for(0)
    }

    /// History gives way, oldest first, until the disk has ample room beyond this many bytes.
    pub fn pass_leaving_room_for(&mut self, bytes: u64) -> Result<()> {
        self.pass_once()?;
        while !self.is_stopping()
            && self.engine.env().should_shorten_history(bytes)
            && self.engine.step(|state| state.shorten_history())?
        {
            self.pass_once()?;
        }
        if self.engine.env().has_history() {
            self.engine.env().reclaim.set(self.engine.env().clock.now().plus(ROOM_CHECK));
        }
        Ok(())
    }

    fn pass_once(&mut self) -> Result<()> {
        self.clear_transactions()?;
        measure_audited(&self.engine)?;
        while !self.is_stopping() && self.engine.step(|state| state.thin_some())? {}
        self.engine.step(|state| state.age_history())?;
        let due = self.retire_dropped()?;
        self.expire_unfinished(&due)?;
        let room = self.give_way()?;
        self.expire_commits()?;
        self.sweep()?;
        self.engine.seam().trim_cache(&self.engine)?;
        self.delete_blobs()?;
        self.shorten_blobs()?;
        room.map_or(Ok(()), |room| self.await_room(room))?;
        self.engine.step(|state| state.mend_mirror())?;
        self.finish_dropped(&due)?;
        self.engine.env().reserve.refill();
        if !std::mem::replace(&mut self.has_checked_store, true) {
            self.report_strays()?;
        }
        self.engine.step(|state| {
            state.end_failed_drafts();
            if state.drafts().any_mapped() {
                state.env().reclaim.set(state.now().plus(MAPPING_CHECK));
            }
        });
        Ok(())
    }

    /// Looks through the whole store, which is done once after each start. It deletes nothing.
    fn report_strays(&mut self) -> Result<()> {
        for path in strays_in_use(&self.engine)? {
            self.report(&path);
        }
        Ok(())
    }

    fn sweep(&mut self) -> Result<()> {
        self.sweeps.extend(self.engine.step(|state| state.take_sweeps()));
        while !self.is_stopping()
            && let Some(sweep) = self.sweeps.front_mut()
        {
            *sweep = self.engine.step(|state| state.write(|index| index.sweep(sweep, BATCH)))?;
            if sweep.is_done() {
                self.sweeps.pop_front();
            }
        }
        Ok(())
    }

    /// Expires the commits that are past `retain`, or that show a purged table.
    fn expire_commits(&self) -> Result<()> {
        let (oldest, purged) = self.engine.step(|state| -> Result<_> {
            let now = state.now();
            if let Some(next) = state.write(|index| index.expire_pins(now))? {
                state.env().reclaim.set(next);
            }
            let oldest = state.oldest_retained()?;
            if let Some(next) = state.index().commit_from(oldest.next())? {
                state.env().reclaim.set(state.expiry_of(next.time));
            }
            Ok((oldest, state.index().purged()?))
        })?;
        self.engine.seam().expire(&self.engine, oldest, &purged)
    }
}
