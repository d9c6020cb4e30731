//! Refuses what would take a table or a database past its `max_bytes`.
//!
//! A draft asks before it grows, and what it has been allowed counts from then on. So its writer is
//! told, and its commit never has to be refused.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::{Draft, Handle, Parts};
use crate::error::{Error, Result};
use crate::format::Link;
use crate::ids::FileId;
use crate::ledger::plus;
use crate::node::{Branch, Node, Target};
use crate::view::{Place, path_of};

impl Parts {
    /// The tables and databases of a draft, once for each of its names, and the bytes that such a name has now.
    fn shares_of(&self, draft: &Draft) -> Result<Vec<(FileId, u64)>> {
        let (tree, mut shares) = (self.tree(draft.branch), Vec::new());
        for Link { parent, name } in
            BTreeSet::from_iter(tree.links(draft.file, u32::MAX)?.into_iter().chain(draft.names()))
        {
            let now = tree.child(parent, &name)?.map_or(0, |(_, row)| row.value.size());
            shares.extend(
                self.locate(draft.branch, parent)
                    .iter()
                    .flat_map(Place::containers)
                    .map(|id| (id, now)),
            );
        }
        Ok(shares)
    }

    /// What counts against a quota, but for one draft.
    fn bytes_taken(
        &self,
        branch: Branch,
        container: FileId,
        except: Option<&Draft>,
    ) -> Result<u64> {
        let mut bytes = self.bytes_in(branch, container)?;
        for draft in self.drafts.all().filter(|it| {
            (it.branch == branch || it.branch.is_live())
                && except.is_none_or(|own| own.version != it.version)
        }) {
            let Some(allowed) = draft.lock().allowed_bytes else { continue };
            for (_, now) in self.shares_of(draft)?.into_iter().filter(|(id, _)| *id == container) {
                bytes = bytes.saturating_add(allowed.saturating_sub(now));
            }
        }
        Ok(bytes)
    }

    /// Fails if a table or database that gains bytes has no room for them. `rules` has the settings, and `branch` the bytes so far.
    pub fn admit_gains(
        &self,
        [rules, branch]: [Branch; 2],
        gains: impl IntoIterator<Item = (FileId, i128)>,
        except: Option<&Draft>,
    ) -> Result<()> {
        for (container, more) in gains.into_iter().filter(|(_, more)| *more > 0) {
            if let Some(limit) = self.quota(rules, container)?
                && plus(self.bytes_taken(branch, container, except)?, more) > limit
            {
                let path = path_of(self.tree(rules), container)?.unwrap_or_default();
                return Err(Error::OverQuota { path: OsStr::from_bytes(&path).into(), limit });
            }
        }
        Ok(())
    }

    /// Fails unless a draft of this size fits where it is, or else under this new name.
    pub fn admit_draft(&self, draft: &Draft, size: u64, directory: Option<FileId>) -> Result<()> {
        // A merge only replaces parts.
        if !self.may_have_quotas() || self.transactions().is_merge(draft.branch) {
            return Ok(());
        }
        let shares = match directory {
            Some(id) => self.locate(draft.branch, id)?.containers().map(|id| (id, 0)).collect(),
            None => self.shares_of(draft)?,
        };
        let mut gains = std::collections::BTreeMap::new();
        for (id, now) in shares {
            *gains.entry(id).or_default() += i128::from(size) - i128::from(now);
        }
        self.admit_gains([draft.branch; 2], gains, Some(draft))
    }

    /// For a draft that is about to get a name in `directory`, beside or in place of those that it has.
    pub fn admit_draft_name(&self, draft: &Draft, directory: FileId) -> Result<()> {
        if !self.has_quota(&self.locate(draft.branch, directory)?)? {
            return Ok(());
        }
        let size = draft.record()?.size();
        self.admit_draft(draft, size, Some(directory))
            .map(|()| draft.lock().allowed_bytes = Some(size))
    }

    /// For `df`: the quota that leaves a node the least room, and that room.
    pub fn room_around(&self, node: Node) -> Result<Option<(u64, u64)>> {
        let Target::Live { branch, id, .. } = node.0 else { return Ok(None) };
        if !self.may_have_quotas() {
            return Ok(None);
        }
        let name = self
            .drafts
            .of(branch, id)
            .and_then(|it| it.names().pop())
            .or(self.tree(branch).link(id)?);
        let place = self
            .locate(branch, id)
            .or_else(|error| self.locate(branch, name.ok_or(error)?.parent))?;
        let mut all = Vec::new();
        for id in place.containers() {
            if let Some(limit) = self.quota(branch, id)? {
                all.push((limit, limit.saturating_sub(self.bytes_taken(branch, id, None)?)));
            }
        }
        Ok(all.into_iter().min_by_key(|(_, room)| *room))
    }
}

impl Handle {
    /// Comes before a change that leaves the draft at least `size` long.
    pub(super) fn ask_to_grow(&self, size: u64) -> Result<()> {
        let draft = self.draft()?;
        if draft.lock().allowed_bytes.is_none_or(|allowed| size <= allowed) {
            return Ok(());
        }
        let state = self.engine.lock();
        let admitted = state.admit_draft(draft, size, None);
        let mut inner = draft.lock();
        inner.remember_refusal(admitted.as_ref().err());
        admitted.map(|()| inner.allowed_bytes = inner.allowed_bytes.max(Some(size)))
    }
}
