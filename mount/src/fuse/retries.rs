//! Moves a caller from one node to another in the middle of a system call.
//!
//! A draft is a node of its own, but a lookup does not say whether it is for writing. So a writer
//! that opens a committed version is answered `ESTALE`, and the kernel looks the path up again.
//! It does that only once, so the second try must not fail: a handle is taken on the caller's
//! behalf, and keeps the node valid until the caller arrives.
//!
//! A second try is recognised by its thread. [`super::anonymous`] handles callers that have none.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use atomicfs_engine::{Access, Caller, Catalog, Entry, Error, Handle, Kind, Node};

use super::anonymous::AnonymousRetries;
use crate::callers::Call;
use crate::heuristics::timing::{RETRY_EXPECTED_FOR, USUAL_RETRY};
use crate::locks::LeafLock;
use crate::processes::deaths;

#[derive(Default)]
pub struct Retries {
    by_thread: LeafLock<HashMap<u32, Retry>>,
    anonymous: AnonymousRetries,
}

pub struct Retry {
    access: Access,
    /// The node that was refused, until a lookup shows that the kernel is trying again by name.
    refused: Option<u64>,
    _held: Option<Handle>,
    since: Instant,
}

/// What a writer's node has turned out to be.
pub enum Reached {
    /// Its draft, which `held` keeps open. [`AnonymousRetries::end_expired`] is due after the delay.
    Draft { held: Handle, expiry: Option<Duration> },
    /// A committed version. The writer has to be answered `ESTALE`, and its second try is expected.
    Version,
    /// A committed version, again: the writer has come by a descriptor, which no lookup can replace.
    Descriptor { held: Handle },
}

impl Retry {
    /// Whether this request is the second try, and no lookup has come before it.
    pub fn is_repeated_by(&self, call: Call) -> bool {
        self.refused == Some(call.number)
    }
}

impl Retries {
    pub fn anonymous(&self) -> &AnonymousRetries {
        &self.anonymous
    }

    /// Expects the thread to look a name up again and then to open it for `access`.
    pub fn expect_open(&self, call: Call, access: Access, held: Option<Handle>) {
        if call.is_anonymous() {
            return;
        }
        let retry =
            Retry { access, refused: Some(call.number), _held: held, since: Instant::now() };
        let earlier = self.by_thread.lock().insert(call.thread, retry);
        drop(earlier);
    }

    pub fn expects(&self, call: Call) -> bool {
        self.by_thread.lock().contains_key(&call.thread)
    }

    /// The thread's node stays valid until the result is dropped.
    pub fn take(&self, call: Call) -> Option<Retry> {
        self.by_thread.lock().remove(&call.thread)
    }

    /// Whether the caller has just been refused this very node, which it meant to write.
    pub fn is_retrying_to_write(&self, call: Call, node: Node) -> bool {
        if call.is_anonymous() {
            return self.anonymous.is_retry_of(node);
        }
        let is_it = |it: &Retry| it.access != Access::Read && it.refused == Some(node.number());
        self.by_thread.lock().get(&call.thread).is_some_and(is_it)
    }

    /// Stops expecting the threads that have died, have moved on to something else, or are overdue.
    pub fn end_abandoned(&self, call: Call) {
        let mut retries = self.by_thread.lock();
        if retries.is_empty() {
            return;
        }
        let may_be_retry = call.may_be_part_of_open() || call.operation == "setattr";
        let abandoned: Vec<_> = retries
            .extract_if(|&thread, retry| match retry.since.elapsed() {
                waited if waited > RETRY_EXPECTED_FOR => true,
                _ if thread == call.thread => !may_be_retry,
                waited => waited > USUAL_RETRY && deaths::is_exiting_or_gone(thread),
            })
            .collect();
        drop(retries);
        drop(abandoned);
    }

    /// Passes on the result of a lookup. For a second try, it first opens the file on the caller's
    /// behalf, and gives the node that was opened.
    pub fn redirect_lookup(
        &self,
        catalog: &Catalog,
        (call, caller): (Call, &Caller),
        found: Result<Entry, Error>,
    ) -> Result<Entry, Error> {
        if found.as_ref().is_ok_and(|entry| entry.attr.kind != Kind::File) {
            return found;
        }
        if call.is_anonymous() {
            return found.map(|entry| self.anonymous.redirect_lookup(catalog, entry));
        }
        let Some(retry) = self.take(call) else { return found };
        let entry = found?;
        let Ok(handle) = catalog.open_file(caller, entry.node, retry.access) else {
            return Ok(entry);
        };
        let entry =
            if handle.node() == entry.node { entry } else { catalog.entry(handle.node())? };
        let retry = Retry { refused: None, _held: Some(handle), ..retry };
        let earlier = self.by_thread.lock().insert(call.thread, retry);
        debug_assert!(earlier.is_none(), "a thread makes one request at a time");
        Ok(entry)
    }

    /// Finds out whether `node` is the draft that the caller should write, and if not, prepares
    /// for the caller's second try. `by_name` is false if the caller has come by a descriptor.
    /// `is_here` says whether the request's inode is the one on which a draft is written.
    pub fn reach_draft(
        &self,
        catalog: &Catalog,
        (call, caller): (Call, &Caller),
        node: Node,
        by_name: bool,
        is_here: impl FnOnce(&Handle) -> Result<bool, Error>,
    ) -> Result<Reached, Error> {
        let earlier = self.take(call);
        let held = match catalog.open_file(caller, node, Access::Reserve) {
            Err(Error::Stale) => None,
            other => Some(other?),
        };
        let is_repeated = earlier.is_some_and(|it| it.is_repeated_by(call));
        let is_here = held.as_ref().map_or(Ok(false), is_here)?;
        match held {
            Some(held) if is_here => {
                let counts = call.is_anonymous() && by_name;
                let expiry = counts.then(|| self.anonymous.note_arrival(held.node())).flatten();
                return Ok(Reached::Draft { held, expiry });
            }
            Some(held) if is_repeated => return Ok(Reached::Descriptor { held }),
            None if is_repeated => return Err(Error::CannotReopen("the file has been removed")),
            Some(held) if call.is_anonymous() => self.anonymous.start_redirect(node, held),
            None if call.is_anonymous() => self.anonymous.note_refusal(node),
            held => self.expect_open(call, Access::Reserve, held),
        }
        Ok(Reached::Version)
    }

    pub fn clear(&self) {
        drop(self.by_thread.take());
        self.anonymous.clear();
    }
}
