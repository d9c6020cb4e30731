//! Which tables of the live tree have `writes=live`. Every lookup asks, so the answers are remembered.

use std::cell::Cell;

use super::{Env, Ledger};
use crate::error::{Error, Result};
use crate::format::{Change, Ts};
use crate::ids::FileId;
use crate::index::{At, Index};
use crate::metadata::WriteMode;
use crate::metadata::sql::WRITES;
use crate::node::Branch;
use crate::view::Place;

#[derive(Default)]
pub(super) struct WriteModes {
    /// Whether any table may be live, once that has been asked. It never goes back to false.
    any_live: Cell<Option<bool>>,
    /// The directory that was last asked about, and the newest commit then.
    last: Cell<Option<((FileId, Ts), WriteMode)>>,
}

impl WriteModes {
    pub fn note_commit(&self, changes: &[Change]) {
        let may_set_it = |change: &Change| match change {
            Change::Xattrs { now, .. } => now.contains_key(WRITES.as_bytes()),
            Change::Staged(_) => true,
            _ => false,
        };
        if changes.iter().any(may_set_it) {
            self.any_live.set(Some(true));
        }
    }
}

impl Env {
    /// The mode of a place's table. `setting` says what that table, or its database, has.
    pub fn write_mode_at(
        &self,
        place: &Place,
        setting: impl Fn(FileId) -> Result<Option<WriteMode>>,
    ) -> Result<WriteMode> {
        let own = place.containers().find_map(|id| setting(id).transpose()).transpose()?;
        Ok(own.unwrap_or(self.options.writes))
    }

    /// The mode of the files in a directory of the live tree.
    pub fn write_mode_in(&self, index: &Index, directory: FileId) -> Result<WriteMode> {
        let live = index.tree(At::Live);
        match Place::of(index, Branch::LIVE, directory) {
            Ok(place) if place.table.is_some() => {
                self.write_mode_at(&place, |id| Ok(WriteMode::of(&live.xattrs(id)?)))
            }
            Ok(_) | Err(Error::Stale) => Ok(WriteMode::Atomic),
            Err(error) => Err(error),
        }
    }
}

impl Ledger {
    pub fn may_have_live_tables(&self) -> bool {
        let any_live = self.write_modes.any_live.get().unwrap_or_else(|| {
            self.env.options.writes == WriteMode::Live
                || self.index.unfolded().is_some()
                || self.index.has_container_with_xattr(WRITES.as_bytes()).unwrap_or(true)
        });
        self.write_modes.any_live.set(Some(any_live));
        any_live
    }

    pub fn own_write_mode(&self, container: FileId) -> Result<Option<WriteMode>> {
        Ok(WriteMode::of(&self.live().xattrs(container)?))
    }

    /// Whether a directory is in a live table. In a transaction, none is.
    pub fn is_in_live_table(&self, branch: Branch, directory: FileId) -> Result<bool> {
        if !branch.is_live() || !self.may_have_live_tables() {
            return Ok(false);
        }
        let asked = (directory, self.head.ts);
        let mode = match self.write_modes.last.get().filter(|(last, _)| *last == asked) {
            Some((_, mode)) => mode,
            None => self.env.write_mode_in(&self.index, directory)?,
        };
        self.write_modes.last.set(Some((asked, mode)));
        Ok(mode == WriteMode::Live)
    }
}
