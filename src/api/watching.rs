//! The calls with which the `atomicfs` binary shows how a catalog is doing.

use std::ffi::OsStr;
use std::io::Write;
use std::path::Path;

use super::Catalog;
use crate::error::Result;
use crate::format::Role;
use crate::index::Counter;
use crate::node::{Caller, Node};
use crate::report::{Line, usage};
use crate::view::path_of;

/// What `status`, `du`, `df` and `top` need of a catalog.
#[easy_ext::ext(CatalogWatching)]
pub impl Catalog {
    /// Writes a line for each database and table at or under a path, with its bytes by what holds them.
    fn usage(&self, caller: &Caller, path: &Path, out: &mut dyn Write) -> Result<()> {
        usage(&self.engine, caller, path, out)
    }

    /// The `max_bytes` that leaves a node the least room, and that room.
    fn room_around(&self, node: Node) -> Result<Option<(u64, u64)>> {
        self.lock().room_around(node)
    }

    /// If not, no file has an ACL in any view.
    fn has_had_acls(&self) -> Result<bool> {
        Ok(self.lock().index().counter(Counter::HasHadAcls)?.is_some())
    }

    /// Whether a `WHEN` is earlier than all that is kept without a pin.
    fn is_before_history(&self, when: &OsStr) -> Result<bool> {
        self.lock().is_before_history(when)
    }

    /// The paths of what a plain `rmdir` has dropped although it was not empty, as far as the caller can bring it back.
    fn stray_drops(&self, caller: &Caller) -> Result<Vec<String>> {
        let state = self.lock();
        let rows =
            state.index().stray_drops()?.into_iter().filter(|row| state.shows_dropped(caller, row));
        let names = rows.map(|row| {
            Vec::from_iter([row.dropped.database_name].into_iter().chain(row.dropped.table_name))
        });
        Ok(names.map(|it| String::from_utf8_lossy(&it.join(&b'/')).into_owned()).collect())
    }

    /// Writes a line for each table and each program, with its commits since the watching began. That ends soon after the last call.
    fn watch(&self, out: &mut dyn Write) -> Result<()> {
        let activity = self.lock().watch_activity();
        for ((process, uid), commits) in activity.programs {
            Line::default()
                .with("process", process)
                .with("uid", uid)
                .with("commits", commits)
                .write(out)?;
        }
        for (id, (commits, bytes)) in activity.containers {
            let state = self.lock();
            let is_table = state
                .live()
                .record(id)?
                .is_some_and(|row| matches!(row.value.role(), Some(Role::Table(_))));
            let path = path_of(state.live(), id)?.filter(|_| is_table);
            drop(state);
            if let Some(path) = path {
                Line::default()
                    .with("id", id)
                    .name("table", path.as_slice())
                    .with("commits", commits)
                    .with("bytes", bytes)
                    .write(out)?;
            }
        }
        Ok(())
    }
}
