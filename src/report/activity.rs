//! Reports on what is going on: drafts, handles, dropped tables and pins.

use std::sync::Arc;

use super::line::Line;
use crate::branches::{Phase, Txn};
use crate::engine::Seam;
use crate::error::Result;
use crate::format::Unfinished;
use crate::index::DroppedRow;
use crate::index::{At, Index};
use crate::ledger::Refusal;
use crate::metadata::names::dropped_name;
use crate::namespace::Namespace;
use crate::node::Caller;
use crate::parts::{Draft, Open, Use};
use crate::view::parts_and_bytes;

pub(super) fn unfinished_line(file: &Unfinished) -> Line {
    Line::default()
        .name("path", file.path.as_slice())
        .with("state", "unfinished")
        .with("bytes", file.record.size())
        .time("since", file.time)
        .author(&file.author)
        .name("name", file.name().as_slice())
}

pub(super) fn open_drafts(state: &Namespace) -> Vec<Arc<Draft>> {
    let mut drafts: Vec<_> = state.drafts().all().cloned().collect();
    drafts.sort_by_key(|draft| draft.version);
    drafts
}

pub(super) fn draft_line(state: &Namespace, draft: &Arc<Draft>) -> Result<Line> {
    Ok(Line::default()
        .name("path", state.draft_path(draft.branch, draft.file, &draft.names())?.as_deref())
        .with("state", "open")
        .with("bytes", draft.record()?.size())
        .time("since", draft.began)
        .author(&draft.author())
        .name("name", None))
}

pub(super) fn unfinished_for(state: &Namespace, caller: &Caller) -> Result<Vec<Unfinished>> {
    let mut files = state.index().all_unfinished()?;
    files.retain(|file| state.acts_for(caller, file.record.uid));
    Ok(files)
}

pub(super) fn open_handles(state: &Namespace) -> Vec<Open> {
    let mut handles: Vec<_> = state.handles().all().map(|(_, open)| open.clone()).collect();
    handles.sort_by_key(|open| open.since);
    handles
}

pub(super) fn handle_line(state: &Namespace, open: &Open) -> Result<Line> {
    let mode = match open.purpose {
        Use::Read => "read",
        Use::Write => "write",
        Use::List => "list",
    };
    let path = match state.node_path(open.node) {
        Err(crate::Error::Stale) => None,
        path => path?,
    };
    let line = Line::default().name("path", path.as_deref()).with("mode", mode);
    Ok(line.time("since", open.since).author(&open.caller.author()))
}

pub(super) fn dropped_for(state: &Namespace, caller: &Caller) -> Result<Vec<DroppedRow>> {
    let mut rows = state.index().all_dropped()?;
    // Commit 0 stands for a table that never committed.
    rows.retain(|row| {
        row.ts.0 > 0 && row.dropped.table_name.is_some() && state.may_see_dropped(caller, row)
    });
    Ok(rows)
}

/// The parts and the bytes that UNDROP would bring back.
pub(super) fn dropped_size(index: &Index, row: &DroppedRow) -> Result<Option<(u64, u64)>> {
    let tree = index.tree(row.dropped.before_removal.map_or(At::Live, At::Commit));
    let can_come_back =
        index.dropped(row.id)?.is_some_and(|now| now.ts == row.ts && now.can_come_back());
    can_come_back.then(|| parts_and_bytes(tree, row.id)).transpose()
}

pub(super) fn dropped_line(state: &Namespace, seam: &dyn Seam, row: &DroppedRow) -> Result<Line> {
    Ok(Line::default()
        .name("database", row.dropped.database_name.as_slice())
        .name("table", row.dropped.table_name.as_deref())
        .with("uuid", row.dropped.uuid)
        .with("state", if row.can_come_back() { "dropped" } else { "reclaiming" })
        .with("ts", row.ts.0)
        .time("time", row.time)
        .with("uid", row.dropped.dropper_uid)
        .with("waits_for", awaited_by(state, seam, row)?)
        .name("name", dropped_name(&row.dropped).as_slice()))
}

pub(super) fn transaction_lines(state: &Namespace, caller: &Caller) -> Vec<Line> {
    let line = |it: &Txn| {
        let (phase, conflicts) = match &it.phase {
            Phase::Open if it.left_out.is_some() => ("failed", None),
            Phase::Open => ("open", None),
            Phase::Committing => ("committing", None),
            Phase::Lost(conflicts) => {
                ("lost", Some(Vec::from_iter(conflicts.paths.iter().map(Vec::as_slice))))
            }
        };
        Line::default()
            .name("name", it.name.as_slice())
            .with("state", phase)
            .with("ts", it.branch.base.0)
            .time("since", it.began)
            .time("used", it.last_used.get())
            .with("changes", it.changes)
            .with("drafts", state.drafts().all().filter(|draft| draft.branch == it.branch).count())
            .author(&it.owner.author())
            .names("conflicts", conflicts.as_deref())
    };
    state.transactions().all().filter(|it| state.acts_for(caller, it.owner.uid)).map(line).collect()
}

pub(super) fn snapshot_lines(state: &Namespace) -> Result<Vec<Line>> {
    let lines = state.index().pins()?.into_iter().map(|pin| {
        let line = Line::default().name("name", pin.name.as_slice()).with("ts", pin.ts.0);
        line.time("time", pin.time).time("expires", pin.expires).with("uid", pin.uid)
    });
    Ok(lines.collect())
}

/// What a dropped table or database is waiting for before it is gone.
pub(crate) fn awaited_by(state: &Namespace, seam: &dyn Seam, row: &DroppedRow) -> Result<String> {
    let due = row.time.plus(state.env().retain);
    Ok(if row.dropped.held && !row.purged {
        "`atomicfs drop --force`, because it was larger than --max-drop-bytes".to_owned()
    } else if row.can_come_back() && state.now() < due {
        format!("the end of --retain, at {due}")
    } else if row.can_come_back() && row.time > state.drops_due_by() {
        format!(
            "the end of --history, at {}, or a need for its space",
            row.time.plus(state.env().history)
        )
    } else if let Some(holders) = state.describe_handles_in(row.id)? {
        format!("the handles of {holders}")
    } else if let Some(pin) =
        state.index().pins()?.iter().find(|pin| (row.created..row.ts).contains(&pin.ts))
    {
        format!("the snapshot {:?}", String::from_utf8_lossy(&pin.name))
    } else if let Some(others) = seam.retirement_waits_for().filter(|_| !row.reclaiming) {
        others.to_owned()
    } else if state.index().is_seen(row.created, row.ts)? {
        "history that shows it, and is still kept or in use".to_owned()
    } else {
        "the deletion of its files".to_owned()
    })
}

pub(super) fn refusal_lines(state: &Namespace) -> Vec<Line> {
    let line = |refusal: &Refusal| {
        Line::default()
            .time("time", refusal.time)
            .with("operation", refusal.operation)
            .name("path", refusal.path.as_deref())
            .with("errno", format!("{:?}", nix::errno::Errno::from_raw(refusal.errno)))
            .with("reason", &refusal.reason)
            .author(&refusal.author)
    };
    state.refusals().map(line).collect()
}
