//! Fetches the next parts of a directory ahead of a process that reads them in the order of their names.

use std::collections::VecDeque;
use std::sync::Arc;

use super::partial::Partial;
use crate::cluster::Member;
use crate::cluster::objects::{PLAIN_BYTES, TAIL_BYTES, Urgency};
use crate::error::Result;
use crate::format::Link;
use crate::heuristics::{FIRST_PARTS_AHEAD, MOST_PARTS_AHEAD};
use crate::ids::BlobId;
use crate::ledger::Ledger;
use crate::node::{Branch, Node, Process, Target};

const MAX_WALKS: usize = 64;
const MOST_BYTES: u64 = 32 << 20;

/// What a process reads first of a part, and so will want of a large one.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Interest {
    Beginnings,
    Footers,
}

/// Where one process is.
struct Walk {
    process: Process,
    last: Link,
    /// How many parts to be ahead by.
    window: u32,
    /// The names that it has been ahead by: from the first of these to the last, and half of the way.
    fetched: Option<[Vec<u8>; 3]>,
}

/// The one that went on last is at the back.
#[derive(Default)]
pub(super) struct Walks(VecDeque<Walk>);

impl Walks {
    /// Notes that a process has begun to read a part. Returns how many of the next ones to fetch.
    fn note(&mut self, process: Process, link: &Link) -> u32 {
        let known =
            self.0.iter().position(|it| it.process == process).and_then(|at| self.0.remove(at));
        let mut walk =
            known.unwrap_or_else(|| Walk { process, last: link.clone(), window: 0, fetched: None });
        let (last, mut is_due) = (std::mem::replace(&mut walk.last, link.clone()), true);
        match &walk.fetched {
            _ if last.parent != link.parent => {
                (walk.window, walk.fetched) = (walk.window / 2, None);
            }
            Some([first, half, _]) if (first..half).contains(&&link.name) => is_due = false,
            Some([first, _, end]) if (first..=end).contains(&&link.name) => walk.window *= 4,
            // It has passed over all that was fetched for it.
            Some(_) => (walk.window, walk.fetched) = (walk.window / 4, None),
            None if link.name > last.name => walk.window = walk.window.max(FIRST_PARTS_AHEAD),
            None => walk.window = 0,
        }
        walk.window = walk.window.min(MOST_PARTS_AHEAD);
        let count = if is_due { walk.window } else { 0 };
        self.0.drain(..self.0.len().saturating_sub(MAX_WALKS - 1));
        self.0.push_back(walk);
        count
    }

    fn note_fetched(&mut self, process: Process, names: [Vec<u8>; 3]) {
        if let Some(walk) = self.0.iter_mut().find(|it| it.process == process) {
            walk.fetched = Some(names);
        }
    }
}

impl Member<'_> {
    /// Nothing depends on it, so it reports no failure.
    pub(super) fn fetch_neighbours(&self, node: Node, process: Process, interest: Interest) {
        self.start(&self.neighbours(node, process, interest).unwrap_or_default());
    }

    pub(super) fn fetch_small(&self, blobs: impl Iterator<Item = BlobId>) {
        let state = self.lock();
        let lacking = blobs.filter_map(|id| self.lacking(&state, id));
        let small = Vec::from_iter(lacking.filter(|it| it.len() <= PLAIN_BYTES));
        drop(state);
        self.start(&small);
    }

    /// Fetches the small ones whole, and the ends of the others.
    fn start(&self, partials: &[Arc<Partial>]) {
        for partial in partials {
            self.ask_for_layout(partial, Urgency::Later);
            if partial.len() <= PLAIN_BYTES {
                self.ask_for(partial, &(0..partial.len()), Urgency::Later);
            }
        }
    }

    fn lacking(&self, ledger: &Ledger, id: BlobId) -> Option<Arc<Partial>> {
        let is_known = self.cluster.cached.lock().files.contains_key(&id);
        let is_here = |row: crate::index::BlobRow| self.env().store.holds(id, row.home);
        if is_known || ledger.index().blob(id).ok()?.is_none_or(is_here) {
            return None;
        }
        self.partial(ledger, id).ok()
    }

    fn neighbours(
        &self,
        node: Node,
        process: Process,
        interest: Interest,
    ) -> Result<Vec<Arc<Partial>>> {
        // A snapshot's file does not know its snapshot, whose parts are mostly the live ones.
        let (branch, id) = match node.0 {
            Target::Live { branch, id, .. } => (branch, id),
            Target::ReadOnly { id, .. } => (Branch::LIVE, id),
            _ => return Ok(Vec::new()),
        };
        let state = self.lock();
        let Some(link) = state.tree(branch).link(id)? else { return Ok(Vec::new()) };
        let count @ 1.. = self.cluster.cached.lock().walks.note(process, &link) else {
            return Ok(Vec::new());
        };
        let (mut room, mut names) =
            (MOST_BYTES.min(self.cluster.options.cache_bytes / 8), Vec::new());
        let mut partials = Vec::new();
        for child in state.tree(branch).children(link.parent, &link.name, count)? {
            let wanted = match child.row.value.extents() {
                [one] if one.len <= PLAIN_BYTES => Some((one.blob, one.len)),
                [one] if interest == Interest::Footers => Some((one.blob, TAIL_BYTES)),
                _ => None,
            };
            let Some(left) = room.checked_sub(wanted.map_or(0, |it| it.1)) else { break };
            room = left;
            partials.extend(wanted.and_then(|(blob, _)| self.lacking(&state, blob)));
            names.push(child.name);
        }
        if let Some(last) = names.last() {
            let fetched = [link.name, names[names.len() / 2].clone(), last.clone()];
            self.cluster.cached.lock().walks.note_fetched(process, fetched);
        }
        Ok(partials)
    }
}
