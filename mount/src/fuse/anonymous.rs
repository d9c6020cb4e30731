//! Moves writers to their drafts when requests carry no pid, as for callers outside the daemon's
//! pid namespace.
//!
//! Such a caller's lookup finds the committed version. When one of them is answered `ESTALE` as a
//! writer, a *redirect* of its file starts: for a moment, every anonymous lookup finds the draft.
//! A reader that gets the draft that way waits until the draft has committed or the redirect has
//! ended, and so never reads half of a part.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use atomicfs_engine::internal::{CatalogExt, NodeExt};
use atomicfs_engine::{Catalog, Entry, Handle, Node};

use crate::heuristics::timing::{ANONYMOUS_RETRY, ANONYMOUS_RETRY_EXPECTED_FOR};
use crate::locks::{self, LeafLock};
use crate::processes::POLL_INTERVAL;

#[derive(Default)]
pub struct AnonymousRetries(LeafLock<State>);

#[derive(Default)]
struct State {
    /// By file.
    redirects: HashMap<Option<(u64, u64)>, Redirect>,
    /// The versions that a writer has been refused and that have no draft, such as a merge's inputs,
    /// each with the time until which its second try is expected.
    refused: Vec<(u64, Instant)>,
}

struct Redirect {
    draft: Node,
    /// Keeps the draft open for the writers that are expected.
    held: Option<Handle>,
    expected: u32,
    started: Instant,
    /// The writers cannot be told apart, so counting their arrivals proves nothing.
    has_several_writers: bool,
}

impl Redirect {
    /// A writer that has arrived may not be the one that was expected, so there is a minimum time.
    fn is_active(&self) -> bool {
        self.expected > 0 || self.started.elapsed() < ANONYMOUS_RETRY
    }
}

impl AnonymousRetries {
    /// A writer is being refused `version`. `held` is a handle on the draft that it should get.
    pub fn start_redirect(&self, version: Node, held: Handle) {
        let mut state = self.0.lock();
        let earlier = state.redirects.remove(&version.file());
        let (expected, had_several_writers) =
            earlier.as_ref().map_or((0, false), |it| (it.expected, it.has_several_writers));
        let redirect = Redirect {
            draft: held.node(),
            held: Some(held),
            expected: expected + 1,
            started: Instant::now(),
            has_several_writers: had_several_writers || expected > 0,
        };
        state.redirects.insert(version.file(), redirect);
        drop(state);
        drop(earlier);
    }

    /// A writer is being refused a version that can have no draft.
    pub fn note_refusal(&self, version: Node) {
        let (refused, now) = (&mut self.0.lock().refused, Instant::now());
        refused.retain(|(number, until)| now < *until && *number != version.number());
        refused.push((version.number(), now + ANONYMOUS_RETRY_EXPECTED_FOR));
    }

    /// Whether a lookup counts as the second try of a writer that was refused this version. One try
    /// can look a name up twice, so the answer stays yes for a moment.
    pub fn is_retry_of(&self, version: Node) -> bool {
        let (refused, now) = (&mut self.0.lock().refused, Instant::now());
        let found =
            refused.iter_mut().find(|(number, until)| *number == version.number() && now < *until);
        found.map(|(_, until)| *until = (now + ANONYMOUS_RETRY).min(*until)).is_some()
    }

    pub fn is_redirecting(&self, node: Node) -> bool {
        self.draft_for(node).is_some()
    }

    fn draft_for(&self, node: Node) -> Option<Node> {
        self.0.lock().redirects.get(&node.file()).filter(|it| it.is_active()).map(|it| it.draft)
    }

    /// What a lookup gives in place of `found`.
    pub fn redirect_lookup(&self, catalog: &Catalog, found: Entry) -> Entry {
        let draft = self.draft_for(found.node).and_then(|it| catalog.entry(it).ok());
        draft.filter(|it| it.is_draft).unwrap_or(found)
    }

    /// A writer has reached a draft by name, and has a handle on it. If the draft must still be held
    /// for other writers, this returns the time until [`Self::end_expired`] can close it.
    pub fn note_arrival(&self, draft: Node) -> Option<Duration> {
        let mut state = self.0.lock();
        let it = state.redirects.values_mut().find(|it| it.draft.number() == draft.number())?;
        it.has_several_writers |= it.expected == 0;
        it.expected = it.expected.saturating_sub(1);
        if !it.has_several_writers {
            let held = it.held.take();
            drop(state);
            drop(held);
            return None;
        }
        (it.expected == 0 && it.held.is_some())
            .then(|| ANONYMOUS_RETRY.saturating_sub(it.started.elapsed()))
    }

    /// Closes the drafts of the redirects that are over, and forgets the old ones.
    pub fn end_expired(&self) {
        let mut state = self.0.lock();
        let redirects = &mut state.redirects;
        if redirects.is_empty() {
            return;
        }
        let is_old = |it: &Redirect| it.started.elapsed() > ANONYMOUS_RETRY_EXPECTED_FOR;
        let old = Vec::from_iter(redirects.extract_if(|_, it| is_old(it)));
        let over = redirects.values_mut().filter(|it| it.held.is_some() && !it.is_active());
        let held = Vec::from_iter(over.map(|it| it.held.take()));
        drop(state);
        drop((old, held));
    }

    /// Whether a reader's node is the draft of a committed file, to which a redirect may have led it.
    pub fn has_misled_reader(&self, catalog: &Catalog, node: Node) -> bool {
        let was_redirected = self.0.lock().redirects.contains_key(&node.file());
        was_redirected
            && catalog.node_for_readers(node).is_ok_and(|it| it.is_none())
            && catalog.entry(node).is_ok_and(|it| it.is_draft)
            && catalog.names(node).is_ok_and(|names| !names.is_empty())
    }

    /// Returns when such a reader can read what it found, or can look the name up again.
    pub fn wait_for_redirect(&self, catalog: &Catalog, node: Node) {
        locks::assert_may_wait();
        let start = Instant::now();
        while self.has_misled_reader(catalog, node)
            && (self.is_redirecting(node) || start.elapsed() < ANONYMOUS_RETRY)
            && start.elapsed() < ANONYMOUS_RETRY_EXPECTED_FOR
        {
            std::thread::sleep(4 * POLL_INTERVAL);
        }
    }

    pub fn clear(&self) {
        drop(self.0.take());
    }
}
