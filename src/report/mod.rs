//! The catalog's state as JSON Lines.
//!
//! What can be large is read from a connection of its own, at one commit and without the lock.

mod activity;
mod audit;
mod changes;
mod contents;
mod line;
mod space;
mod usage;

use std::io::Write;
use std::sync::Arc;

use self::activity::dropped_size;
use serde::Serialize;

pub(crate) use self::activity::awaited_by;
use self::activity::{
    draft_line, dropped_for, dropped_line, handle_line, open_drafts, open_handles, refusal_lines,
    snapshot_lines, transaction_lines, unfinished_for, unfinished_line,
};
pub(crate) use self::audit::measure_audited;
pub(crate) use self::changes::{diff, log};
use self::contents::describe_stored;
pub(crate) use self::line::Line;
use self::space::space_lines;
pub(crate) use self::usage::usage;
use crate::engine::Engine;
use crate::error::Result;
use crate::format::FORMAT_VERSION;
use crate::ids::BlobId;
use crate::ids::FileId;
use crate::namespace::Namespace;
use crate::node::{Caller, DotDir, Node, Target};

/// A table of facts about the catalog. The manual lists the fields of each.
#[allow(missing_docs)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Report {
    Databases,
    Tables,
    Parts,
    Drafts,
    Handles,
    Dropped,
    Snapshots,
    Transactions,
    Commits,
    Errors,
    Space,
    Audit,
}

/// The catalog in a few numbers, which are quick to get at any size.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The format version of the data directory.
    pub format: u32,
    /// How long history and dropped tables are kept.
    pub retain_seconds: f64,
    /// How long dropped tables and some of the commits are kept, if the disk has room.
    pub history_seconds: f64,
    /// The oldest commit that is kept without a pin.
    pub history_ts: u64,
    /// Its age.
    pub history_reach_seconds: f64,
    /// All of history has given way, and a disk is still short of space.
    pub history_lacks_room: bool,
    /// The newest commit.
    pub ts: u64,
    /// The commit from which on `retain` keeps every one.
    pub oldest_ts: u64,
    /// The newest commit that would survive a power cut.
    pub durable_ts: u64,
    /// The age of the oldest commit that would not.
    pub durable_lag_seconds: f64,
    /// Live databases.
    pub databases: u64,
    /// Live tables, detached ones included.
    pub tables: u64,
    /// Dropped tables and databases that are still on disk.
    pub dropped: u64,
    /// Named snapshots.
    pub snapshots: u64,
    /// Transactions that have been neither committed nor rolled back.
    pub transactions: u64,
    /// Files that are being written.
    pub drafts: u64,
    /// Files in `.unfinished`.
    pub unfinished: u64,
    /// Stored files that a scrub or a verified read has found damaged since the mount, up to 1,000.
    pub damaged_files: u64,
    /// Open files and directories.
    pub handles: u64,
    /// Stored files that no version uses: those of drafts, and those about to be deleted.
    pub unused_files: u64,
    /// Those of them that held a version, and wait to be deleted.
    pub reclaim_queue: u64,
    /// Committed bytes that have no checksum yet.
    pub unsummed_bytes: u64,
    /// What can still be written to the disk.
    pub free_bytes: u64,
    /// Whether new files are refused for want of space.
    pub disk_full: bool,
    /// Whether a sync has failed, after which nothing can be changed.
    pub sync_failed: bool,
    /// Transactions that have lost to another commit since the start.
    pub conflicts: u64,
    /// Refusals since the start.
    pub errors: u64,
}

/// See [`Catalog::report`](crate::Catalog::report).
pub(crate) fn report(engine: &Arc<Engine>, report: Report, out: &mut dyn Write) -> Result<()> {
    let everything = &Caller::new(0, 0, 0, 0, "");
    let lines = match report {
        Report::Databases => return engine.read(|index| contents::databases(index, out)),
        Report::Tables => {
            return engine.read(|index| contents::tables(index, engine.env().options.writes, out));
        }
        Report::Parts => return engine.read(|index| contents::parts(index, out)),
        Report::Commits => return engine.read(|index| contents::commits(index, out)),
        Report::Drafts => {
            each_briefly(engine, |state| Ok(open_drafts(state)), draft_line, out)?;
            return describe(engine, everything, Node(Target::DotDir(DotDir::Unfinished)), out);
        }
        Report::Handles => {
            return each_briefly(engine, |state| Ok(open_handles(state)), handle_line, out);
        }
        Report::Dropped => {
            return describe(engine, everything, Node(Target::DotDir(DotDir::Dropped)), out);
        }
        Report::Snapshots => snapshot_lines(&engine.lock())?,
        Report::Transactions => transaction_lines(&engine.lock(), everything),
        Report::Audit => return audit::audit(engine, out),
        Report::Space => space_lines(engine)?,
        Report::Errors => refusal_lines(&engine.lock()),
    };
    lines.into_iter().try_for_each(|line| line.write(out))
}

/// See [`Catalog::describe`](crate::Catalog::describe).
pub(crate) fn describe(
    engine: &Arc<Engine>,
    caller: &Caller,
    directory: Node,
    out: &mut dyn Write,
) -> Result<()> {
    let lines = match directory.0 {
        Target::DotDir(DotDir::Snapshots) => snapshot_lines(&engine.lock())?,
        Target::DotDir(DotDir::Transactions) => transaction_lines(&engine.lock(), caller),
        Target::DotDir(DotDir::Unfinished) => {
            return each_briefly(
                engine,
                |state| unfinished_for(state, caller),
                |_, file| Ok(unfinished_line(file)),
                out,
            );
        }
        Target::DotDir(DotDir::Dropped) => {
            let rows = dropped_for(&engine.lock(), caller)?;
            let sizes = engine.read(|index| {
                rows.iter().map(|row| dropped_size(index, row)).collect::<Result<Vec<_>>>()
            })?;
            return each_briefly(
                engine,
                |_| Ok(rows.into_iter().zip(sizes).collect()),
                |state, (row, size)| {
                    let line = dropped_line(state, engine.seam(), row)?;
                    Ok(line.with("parts", size.map(|it| it.0)).with("bytes", size.map(|it| it.1)))
                },
                out,
            );
        }
        _ => return describe_stored(engine, caller, directory, out),
    };
    lines.into_iter().try_for_each(|line| line.write(out))
}

/// Writes a line for each item, taking the lock anew for each.
fn each_briefly<T>(
    engine: &Arc<Engine>,
    items: impl FnOnce(&Namespace) -> Result<Vec<T>>,
    line: impl Fn(&Namespace, &T) -> Result<Line>,
    out: &mut dyn Write,
) -> Result<()> {
    let items = items(&engine.lock())?;
    items.iter().try_for_each(|item| engine.step(|state| line(state, item))?.write(out))
}

/// See [`Catalog::summary`](crate::Catalog::summary).
pub(crate) fn summary(engine: &Arc<Engine>) -> Result<Summary> {
    let state = engine.lock();
    let (mut databases, mut tables) = (0, 0);
    state.live().each_child(FileId::ROOT, |database| {
        databases += 1;
        tables += u64::from(database.row.value.nlink.saturating_sub(2));
        Ok(())
    })?;
    let durable = state.order().durable(&state);
    let at_risk = state.index().commit_from(durable.next())?;
    let (unused_files, reclaim_queue) = state.index().unused_blob_counts()?;
    let oldest = state.oldest_in_history()?;
    let damaged = Vec::from_iter(state.env().damaged.lock().iter().copied());
    let is_used =
        |id: &BlobId| state.index().blob(*id).is_ok_and(|it| it.is_some_and(|it| it.refs > 0));
    Ok(Summary {
        format: FORMAT_VERSION,
        history_seconds: state.env().history.as_secs_f64(),
        history_ts: oldest.ts.0,
        history_lacks_room: state.history_lacks_room(),
        history_reach_seconds: state.now().since(oldest.time).as_secs_f64(),
        retain_seconds: state.env().retain.as_secs_f64(),
        ts: state.head().ts.0,
        oldest_ts: state.oldest_retained()?.0,
        durable_ts: durable.0,
        durable_lag_seconds: at_risk.map_or(0.0, |it| state.now().since(it.time).as_secs_f64()),
        databases,
        tables,
        dropped: state.index().dropped_count()?,
        snapshots: state.index().pins()?.len() as u64,
        transactions: state.transactions().all().len() as u64,
        drafts: state.drafts().all().len() as u64,
        unfinished: state.index().unfinished_count()?,
        damaged_files: damaged.into_iter().filter(is_used).take(1000).count() as u64,
        handles: state.handles().all().len() as u64,
        unused_files,
        reclaim_queue,
        unsummed_bytes: state.index().unsummed_bytes()?,
        free_bytes: state.env().reserve.free_bytes(),
        disk_full: state.env().reserve.is_disk_full(),
        sync_failed: state.env().durability.require_sound().is_err(),
        conflicts: state.transactions().lost(),
        errors: state.refusal_count(),
    })
}
