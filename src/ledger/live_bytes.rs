//! The live bytes of the tables and databases that have `max_bytes`. Each is counted when it is
//! first asked for, and from then on follows the commits.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use super::Ledger;
use crate::error::Result;
use crate::format::{Change, Role, staged_set};
use crate::ids::FileId;
use crate::metadata::sql::MAX_BYTES;
use crate::node::Branch;
use crate::view::{LiveGrowth, parts_and_bytes};

#[derive(Default)]
pub(super) struct LiveBytes {
    /// Whether anything may have a quota, once that has been asked. It never goes back to false.
    any_quota: Cell<Option<bool>>,
    known: RefCell<HashMap<FileId, u64>>,
}

impl LiveBytes {
    pub fn is_following(&self) -> bool {
        !self.known.borrow().is_empty()
    }

    /// `growth` must be there if it [is following](Self::is_following).
    pub fn note_commit(&mut self, changes: &[Change], growth: Option<&LiveGrowth>) {
        let known = self.known.get_mut();
        let Some(growth) = growth.filter(|_| staged_set(changes).is_none()) else {
            return known.clear();
        };
        for (id, more) in &growth.bytes {
            known.entry(*id).and_modify(|it| *it = plus(*it, *more));
        }
        for (id, _) in growth.moved.keys() {
            known.remove(id);
        }
    }
}

pub(crate) fn plus(bytes: u64, more: i128) -> u64 {
    u64::try_from((i128::from(bytes) + more).max(0)).unwrap_or(u64::MAX)
}

impl Ledger {
    pub fn may_have_quotas(&self) -> bool {
        let ask = || {
            self.index.unfolded().is_some()
                || self.index.has_container_with_xattr(MAX_BYTES.as_bytes()).unwrap_or(true)
        };
        let any = self.live_bytes.any_quota.get().unwrap_or_else(ask);
        self.live_bytes.any_quota.set(Some(any));
        any
    }

    /// Hears that the records of these tables and databases have been replaced.
    pub fn watch_for_quotas(&self, branch: Branch, containers: impl IntoIterator<Item = FileId>) {
        let has_none = |id| {
            self.tree(branch).xattrs(id).is_ok_and(|it| !it.contains_key(MAX_BYTES.as_bytes()))
        };
        if !containers.into_iter().all(has_none) {
            self.live_bytes.any_quota.set(Some(true));
        }
    }

    pub fn live_bytes(&self, container: FileId) -> Result<u64> {
        if let Some(known) = self.live_bytes.known.borrow().get(&container) {
            return Ok(*known);
        }
        let mut bytes = 0_u64;
        match self.live().record(container)?.and_then(|row| row.value.role()) {
            None => return Ok(0),
            Some(Role::Database(_)) => self.live().each_child(container, |table| {
                self.live_bytes(table.id).map(|more| bytes = bytes.saturating_add(more))
            })?,
            Some(_) => bytes = parts_and_bytes(self.live(), container)?.1,
        }
        self.live_bytes.known.borrow_mut().insert(container, bytes);
        Ok(bytes)
    }
}
