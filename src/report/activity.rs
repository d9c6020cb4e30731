//! Reports on what is going on: drafts, handles, dropped tables and pins.

use std::sync::Arc;

use super::line::Line;
use crate::catalog::{Caller, State};
use crate::error::Result;
use crate::index::DroppedRow;
use crate::metadata::names::dropped_name;
use crate::model::Unfinished;
use crate::parts::{Draft, Open, Use};
use crate::txn::{Phase, Txn};

impl Unfinished {
    pub(super) fn line(&self) -> Line {
        Line::default()
            .name("path", self.path.as_slice())
            .with("state", "unfinished")
            .with("bytes", self.record.size())
            .time("since", self.time)
            .author(&self.author)
            .name("name", self.name().as_slice())
    }
}

impl State {
    pub(super) fn open_drafts(&self) -> Vec<Arc<Draft>> {
        let mut drafts: Vec<_> = self.drafts.all().cloned().collect();
        drafts.sort_by_key(|draft| draft.version);
        drafts
    }

    pub(super) fn draft_line(&self, draft: &Arc<Draft>) -> Result<Line> {
        Ok(Line::default()
            .name("path", self.draft_path(draft.branch, draft.file, &draft.names())?.as_deref())
            .with("state", "open")
            .with("bytes", draft.record()?.size())
            .time("since", draft.began)
            .author(&draft.author())
            .name("name", None))
    }

    pub(super) fn unfinished_for(&self, caller: &Caller) -> Result<Vec<Unfinished>> {
        let mut files = self.index.all_unfinished()?;
        files.retain(|file| self.acts_for(caller, file.record.uid));
        Ok(files)
    }

    pub(super) fn open_handles(&self) -> Vec<Open> {
        let mut handles: Vec<_> = self.handles.all().map(|(_, open)| open.clone()).collect();
        handles.sort_by_key(|open| open.since);
        handles
    }

    pub(super) fn handle_line(&self, open: &Open) -> Result<Line> {
        let mode = match open.purpose {
            Use::Read => "read",
            Use::Write => "write",
            Use::List => "list",
        };
        let path = match self.node_path(open.node) {
            Err(crate::Error::Stale) => None,
            path => path?,
        };
        let line = Line::default().name("path", path.as_deref()).with("mode", mode);
        Ok(line.time("since", open.since).author(&open.caller.author()))
    }

    pub(super) fn dropped_for(&self, caller: &Caller) -> Result<Vec<DroppedRow>> {
        let mut rows = self.index.all_dropped()?;
        // Commit 0 stands for a table that never committed.
        rows.retain(|row| {
            row.ts.0 > 0 && row.dropped.table_name.is_some() && self.may_see_dropped(caller, row)
        });
        Ok(rows)
    }

    pub(super) fn dropped_line(&self, row: &DroppedRow) -> Result<Line> {
        Ok(Line::default()
            .name("database", row.dropped.database_name.as_slice())
            .name("table", row.dropped.table_name.as_deref())
            .with("uuid", row.dropped.uuid)
            .with("state", if row.can_come_back() { "dropped" } else { "reclaiming" })
            .with("ts", row.ts.0)
            .time("time", row.time)
            .with("uid", row.dropped.dropper_uid)
            .with("waits_for", self.awaited_by(row)?)
            .name("name", dropped_name(&row.dropped).as_slice()))
    }

    pub(super) fn transaction_lines(&self, caller: &Caller) -> Vec<Line> {
        let line = |it: &Txn| {
            let (state, conflicts) = match &it.phase {
                Phase::Open => ("open", None),
                Phase::Committing => ("committing", None),
                Phase::Lost(conflicts) => {
                    ("lost", Some(Vec::from_iter(conflicts.paths.iter().map(Vec::as_slice))))
                }
                Phase::Broken(_) => ("failed", None),
            };
            Line::default()
                .name("name", it.name.as_slice())
                .with("state", state)
                .with("ts", it.branch.base.0)
                .time("since", it.began)
                .time("used", it.last_used.get())
                .with("changes", it.changes)
                .with("drafts", self.drafts.all().filter(|draft| draft.branch == it.branch).count())
                .author(&it.owner.author())
                .names("conflicts", conflicts.as_deref())
        };
        self.transactions.all().filter(|it| self.acts_for(caller, it.owner.uid)).map(line).collect()
    }

    pub(super) fn snapshot_lines(&self) -> Result<Vec<Line>> {
        let lines = self.index.pins()?.into_iter().map(|pin| {
            let line = Line::default().name("name", pin.name.as_slice()).with("ts", pin.ts.0);
            line.time("time", pin.time).time("expires", pin.expires).with("uid", pin.uid)
        });
        Ok(lines.collect())
    }
}
