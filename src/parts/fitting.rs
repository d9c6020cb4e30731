//! What other hosts' commits mean for this host's drafts. A close cannot report a conflict, so the
//! later version wins unless it is [rebased](super::rebasing), and a draft whose place is gone becomes an unfinished file.

use std::sync::Arc;

use super::Parts;
use super::draft::{Draft, Inner};
use crate::error::{Error, Result};
use crate::format::{Link, Record};
use crate::node::Branch;

const PLACE_IS_GONE: &str = "it, or what it was in, was removed or dropped before it could commit";
const CLAIM_IS_GONE: &str =
    "this host was away for too long, and others have been free to write this live file since";
const CLAIMED_ELSEWHERE: &str = "another host has begun to write it as a live file";

impl Parts {
    /// Fails if a live file is no longer this draft's alone, so that a sync could promise nothing.
    pub fn require_claim(&self, draft: &Arc<Draft>) -> Result<()> {
        let needs_one =
            draft.is_live && self.drafts.has(draft) && self.live().record(draft.file)?.is_some();
        if needs_one && !self.index().has_claims(draft.version)? {
            return Err(Error::Displaced(CLAIM_IS_GONE.to_owned()));
        }
        Ok(())
    }

    /// Fits a draft of the live tree, which is ending, to that tree as it is now.
    pub fn fit_to_live_tree(
        &self,
        draft: &Draft,
        inner: &mut Inner,
        has_synced_copy: bool,
    ) -> Result<()> {
        inner.is_fitted = true;
        let live = self.live();
        let exists = live.record(draft.file)?.is_some();
        if inner.life.is_synced()
            && !has_synced_copy
            && let Some(record) = self.index().last_record(draft.file)?
            && record.version(draft.file) != draft.shown_as
            && self.has_same_bytes(&record, inner)?
        {
            // Another host has committed its synced copy, and nothing has been written since.
            (inner.changed.bytes, inner.rewrite) = (false, true);
            inner.names.retain(|_| exists);
        }
        if let Some(base) = inner.live_base
            && exists
            && inner.changed.bytes
            && !self.index().has_claims(draft.version)?
            && (live.require(draft.file)?.value.version(draft.file) != base
                || self.closes.require_unclaimed_file(self, draft.file).is_err())
        {
            inner.life.displaced.get_or_insert_with(|| CLAIM_IS_GONE.to_owned());
        }
        if !draft.is_live
            && exists
            && inner.changed.bytes
            && inner.adopts.is_none()
            && self.closes.require_unclaimed_file(self, draft.file).is_err()
        {
            inner.life.displaced.get_or_insert_with(|| CLAIMED_ELSEWHERE.to_owned());
        }
        self.follow_access(draft, inner)?;
        if exists {
            inner.rewrite = true;
            let links =
                live.links(draft.file, if inner.names.is_empty() { 1 } else { u32::MAX })?;
            inner.names.retain(|name| !links.contains(name));
        } else if inner.rewrite
            && inner.names.is_empty()
            && inner.changed.bytes
            && !self.drafts.unlinked.contains(&draft.file)
        {
            let link = self.index().last_link(draft.file)?.or_else(|| inner.opened_as.clone());
            let successor = link.as_ref().map(|it| live.child(it.parent, &it.name)).transpose()?;
            let is_replaced =
                successor.flatten().is_some_and(|(_, row)| row.value.content().is_some());
            // A live file is not its name, so it must not take that back from its successor.
            let is_live = |it: &Link| self.is_in_live_table(Branch::LIVE, it.parent);
            if !is_replaced || draft.is_live || link.as_ref().map_or(Ok(false), is_live)? {
                inner.life.displaced.get_or_insert_with(|| PLACE_IS_GONE.to_owned());
            }
            inner.names.extend(link);
        }
        let links = if exists { live.links(draft.file, u32::MAX)? } else { Vec::new() };
        let is_attached = |directory| match self.locate(Branch::LIVE, directory) {
            Err(Error::Stale) => Ok(false),
            place => place.map(|place| place.is_attached),
        };
        let mut has_place = links.is_empty();
        for link in &links {
            has_place = has_place || is_attached(link.parent)?;
        }
        for link in &inner.names {
            has_place &= is_attached(link.parent)?;
        }
        if !has_place {
            inner.life.displaced.get_or_insert_with(|| PLACE_IS_GONE.to_owned());
        }
        self.fit_bytes(draft, inner, inner.life.is_waiting_to_commit())
    }

    fn has_same_bytes(&self, record: &Record, inner: &Inner) -> Result<bool> {
        let own = inner.same_bytes.clone().unwrap_or_else(|| inner.bytes.view()).extents();
        let (Some((last, rest)), Some((own_last, own_rest))) =
            (record.extents().split_last(), own.split_last())
        else {
            return Ok(own == record.extents());
        };
        let sum = self.index().blob(last.blob)?.map(|row| row.sum);
        Ok(rest == own_rest
            && (last == own_last || inner.uploaded().is_some_and(|it| Some(it.sum) == sum)))
    }
}
