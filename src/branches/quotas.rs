//! `max_bytes`, as the live tree or one transaction has it. A transaction counts what it has added on top of the live tree.

use std::collections::BTreeMap;

use super::Branches;
use crate::error::Result;
use crate::format::Change;
use crate::ids::FileId;
use crate::ledger::plus;
use crate::metadata::Limits;
use crate::node::Branch;
use crate::view::{LiveGrowth, Place, growth_of, parts_and_bytes};

impl Branches {
    pub fn quota(&self, branch: Branch, container: FileId) -> Result<Option<u64>> {
        Ok(Limits::of(&self.tree(branch).xattrs(container)?).max_bytes)
    }

    pub fn has_quota(&self, place: &Place) -> Result<bool> {
        for id in place.containers().filter(|_| self.may_have_quotas()) {
            if self.quota(place.branch, id)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The bytes that are committed, or staged by this branch.
    pub fn bytes_in(&self, branch: Branch, container: FileId) -> Result<u64> {
        let staged = self.transactions.get(branch).ok().and_then(|it| it.growth.get(&container));
        Ok(plus(self.live_bytes(container)?, staged.copied().unwrap_or(0)))
    }

    /// What each table and database gains by these changes. A directory that moves is weighed only where a quota covers it.
    pub fn gains(&self, branch: Branch, changes: &[Change]) -> Result<BTreeMap<FileId, i128>> {
        if !self.may_have_quotas() {
            return Ok(BTreeMap::new());
        }
        let tree = self.tree(branch);
        let LiveGrowth { mut bytes, moved } = growth_of(tree, changes)?;
        for ((container, directory), sign) in moved {
            let Ok(place) = Place::of(self.index(), branch, container) else { continue };
            // In the live tree, nothing depends on what leaves.
            if (sign > 0 || !branch.is_live()) && self.has_quota(&place)? {
                let is_table = tree.require(directory)?.value.container().is_some();
                let weight = if is_table {
                    self.bytes_in(branch, directory)?
                } else {
                    parts_and_bytes(tree, directory)?.1
                };
                *bytes.entry(container).or_default() += sign * i128::from(weight);
            }
        }
        Ok(bytes)
    }
}
