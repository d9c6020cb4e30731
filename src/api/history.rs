//! Snapshots, pins, and what has changed between commits.

use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use super::Catalog;
use crate::engine::Snapshot;
use crate::error::{Error, Result};
use crate::format::Decision;
use crate::ledger::AuditEntry;
use crate::ledger::check_snapshot_name;
use crate::namespace::Plan;
use crate::node::{Caller, Entry};
use crate::report::{diff, log};

impl Catalog {
    /// Finds a commit by its `ts`, by a time with a zone, by an age such as `5m`, by a pin's name,
    /// or as `latest`.
    pub fn snapshot(&self, when: &OsStr) -> Result<Snapshot> {
        Snapshot::hold(&self.engine, when)
    }

    /// Commits the open files of [live](crate::WriteMode::Live) tables as they all stand at one instant,
    /// if any has changed, and returns the newest commit.
    pub fn capture(&self, caller: &Caller) -> Result<Snapshot> {
        Snapshot::capture(&self.engine, caller)
    }

    /// Gives up the history before a commit without waiting for `retain`, but for what is pinned
    /// or in use.
    pub fn expire(&self, caller: &Caller, before: &Snapshot) -> Result<()> {
        self.engine.change(|state| {
            if !state.acts_for(caller, 0) {
                return Err(Error::NotPermitted(
                    "only root and the daemon's user can expire history",
                ));
            }
            let entry = AuditEntry::of_expiry(state.now(), caller.author(), before.commit());
            Ok(Plan::of(Decision::GiveUp(before.commit())).then(move |state| {
                state.audit(&entry);
                Ok(())
            }))
        })
    }

    /// Keeps a commit under a name in `.snapshots`, for good or for `keep`, and returns once both
    /// are on disk.
    pub fn pin(
        &self,
        caller: &Caller,
        snapshot: &Snapshot,
        name: &OsStr,
        keep: Option<Duration>,
    ) -> Result<Entry> {
        check_snapshot_name(name)?;
        let (name, engine) = (name.as_bytes(), &self.engine);
        let entry = engine.change(|state| state.plan_pin(caller, snapshot.commit(), name, keep))?;
        if let Err(error) = engine.seam().secure_commits(engine) {
            engine.change(|state| Ok(Plan::of(state.unpinning(caller, name)?.0)))?;
            return Err(error);
        }
        Ok(entry)
    }

    /// Writes a line for each difference under `path`, which starts at the root. It leaves out
    /// what is in directories that the caller may not list.
    pub fn diff(
        &self,
        caller: &Caller,
        path: &Path,
        [from, to]: [&Snapshot; 2],
        out: &mut dyn Write,
    ) -> Result<()> {
        diff(&self.engine, caller, path, [from, to], out)
    }

    /// Writes a line for each kept commit up to `until` that changed something under `path`, oldest
    /// first, and says whether anything was at the path in any of them.
    ///
    /// With `after`, it begins after that one. It leaves out no change: those of commits that are no longer
    /// kept are in a line whose action is `expired`, and which names nobody.
    pub fn log(
        &self,
        caller: &Caller,
        path: &Path,
        after: Option<&Snapshot>,
        until: &Snapshot,
        out: &mut dyn Write,
    ) -> Result<bool> {
        log(&self.engine, caller, path, after, until, out)
    }
}
