//! What readers that take no commit lock share with the holder of that lock.
//!
//! Whoever releases the lock leaves a [`Readable`] behind: one state of the live tree, which never
//! changes. Readers leave notes of what they have opened, and whoever takes the lock next takes those in.
//!
//! A note is accepted only while the state that its reader used is still the newest. So whatever the
//! note keeps was there at the last release of the lock. Nothing is reclaimed under the same hold of the
//! lock that removed it, so the reclaimer always has the note first.

use std::collections::HashMap;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use rpds::RedBlackTreeSetSync;

use super::Parts;
use super::globs::MAX_LISTED;
use super::handles::{Open, Use};
use crate::format::{Link, Record, Time, Ts};
use crate::ids::FileId;
use crate::index::Unflushed;
use crate::ledger::Env;
use crate::node::{Node, Process, Target};
use crate::runtime::{Guard, MappedGuard, Mutex};

/// The handles that are opened without the lock have keys from here on.
const FIRST_KEY: u64 = 1 << 63;

/// The live tree as of one commit, and what a reader must know of the drafts.
pub(crate) struct Readable {
    pub unflushed: Unflushed,
    pub head: Ts,
    /// A transaction is committing, so nothing may be cached.
    pub is_publishing: bool,
    pub may_have_live_tables: bool,
    pub may_reopen_until: Option<Time>,
    taken: RedBlackTreeSetSync<Link>,
    lasting: RedBlackTreeSetSync<u64>,
}

impl Readable {
    pub fn has_draft_named(&self, link: &Link) -> bool {
        self.taken.contains(link)
    }

    /// Whether a file has a draft or is open as a live file, or a directory holds the name of a draft.
    pub fn is_changing(&self, id: FileId) -> bool {
        self.taken.contains(&Link::new(id, b""))
            || self.lasting.contains(&Node::lasting(id).number())
    }

    fn is(&self, other: &Self) -> bool {
        let facts =
            |it: &Self| (it.head, it.is_publishing, it.may_have_live_tables, it.may_reopen_until);
        facts(self) == facts(other)
            && self.unflushed.is(&other.unflushed)
            && self.taken.ptr_eq(&other.taken)
            && self.lasting.ptr_eq(&other.lasting)
    }
}

#[derive(Default)]
pub(crate) struct Readers(Mutex<Shared>);

#[derive(Default)]
struct Shared {
    /// There is none in a cluster.
    newest: Option<Arc<Readable>>,
    notes: Option<Notes>,
    keys_given: u64,
    /// The reclaimer is waiting for a handle to close.
    is_awaited: bool,
}

#[derive(Default)]
struct Notes {
    opened: HashMap<u64, (Open, Option<Record>)>,
    /// Only those that have been taken in.
    closed: Vec<u64>,
    listed: HashMap<(Process, FileId), (Ts, Time)>,
    /// How many more listings hold each commit.
    holds: HashMap<Ts, i64>,
}

impl Notes {
    /// Returns the new count.
    fn add_holds(&mut self, ts: Ts, more: i64) -> i64 {
        let count = self.holds.remove(&ts).unwrap_or(0) + more;
        self.holds.extend((count != 0).then_some((ts, count)));
        count
    }
}

impl Readers {
    pub fn newest(&self) -> Option<Arc<Readable>> {
        self.0.lock().newest.clone()
    }

    /// Whether a handle has to be closed by [`Self::close`].
    pub fn has_given(key: u64) -> bool {
        key >= FIRST_KEY
    }

    /// Notes a handle that has been opened on `seen`, and returns its key. A listing also holds that
    /// commit, until [`Self::release`]. It is `None` if the reader has to start again.
    pub fn open(&self, seen: &Arc<Readable>, open: Open, record: Option<Record>) -> Option<u64> {
        let shared = &mut *self.0.lock();
        let notes = shared.notes.get_or_insert_default();
        if !Arc::ptr_eq(shared.newest.as_ref()?, seen) || notes.listed.len() >= MAX_LISTED {
            return None;
        }
        if let (Use::List, Target::Live { id, .. }) = (open.purpose, open.node.0) {
            notes.listed.insert((open.caller.process, id), (seen.head, open.since));
            notes.add_holds(seen.head, 1);
        }
        shared.keys_given += 1;
        let key = FIRST_KEY + shared.keys_given;
        notes.opened.insert(key, (open, record));
        Some(key)
    }

    pub fn close(&self, env: &Env, key: u64) {
        let mut shared = self.0.lock();
        let notes = shared.notes.get_or_insert_default();
        if notes.opened.remove(&key).is_none() {
            notes.closed.push(key);
            let is_awaited = std::mem::take(&mut shared.is_awaited);
            drop(shared);
            if is_awaited {
                env.reclaim.ring();
            }
        }
    }

    /// Ends one listing's hold on a commit.
    pub fn release(&self, env: &Env, ts: Ts) {
        let mut shared = self.0.lock();
        let was_taken_in = shared.notes.get_or_insert_default().add_holds(ts, -1) < 0;
        let is_past = shared.newest.as_ref().is_none_or(|it| it.head != ts);
        drop(shared);
        if was_taken_in && is_past {
            env.reclaim.ring();
        }
    }
}

impl Parts {
    pub fn readers(&self) -> &Arc<Readers> {
        &self.readers
    }

    fn take_in_notes(&mut self) {
        let Some(notes) = self.readers.0.lock().notes.take() else { return };
        for (key, (open, record)) in notes.opened {
            self.handles.take_in(key, open, record);
        }
        notes.closed.into_iter().for_each(|key| self.unregister(key));
        notes.listed.into_iter().for_each(|(listing, when)| self.globs.note_listed(listing, when));
        for (ts, count) in notes.holds {
            (0..count).for_each(|_| self.hold(ts));
            (count..0).for_each(|_| self.release(ts));
        }
    }

    fn readable(&self) -> Option<Readable> {
        Some(Readable {
            unflushed: self.index().unflushed().filter(|_| !self.closes.is_shared())?,
            head: self.head().ts,
            is_publishing: self.transactions().is_publishing(),
            may_have_live_tables: self.may_have_live_tables(),
            may_reopen_until: self.globs.may_reopen_until(),
            taken: self.drafts.taken.clone(),
            lasting: self.handles.lasting.clone(),
        })
    }

    fn show_to_readers(&mut self) {
        let now = self.readable();
        let mut shared = self.readers.0.lock();
        let is_same = shared.newest.as_ref().zip(now.as_ref()).is_some_and(|(old, it)| old.is(it));
        let old = (!is_same).then(|| std::mem::replace(&mut shared.newest, now.map(Arc::new)));
        shared.is_awaited = self.handles.is_awaited.get();
        let has_missed_a_close =
            shared.is_awaited && shared.notes.as_ref().is_some_and(|it| !it.closed.is_empty());
        drop((shared, old));
        if has_missed_a_close {
            self.env().reclaim.ring();
        }
        self.report_outdated();
    }
}

/// The commit lock, while it is held. Taking it takes in the readers' notes, and releasing it shows them
/// what has changed.
#[must_use = "the lock is released at once"]
pub(crate) struct CommitLock<'a, T: AsMut<Parts>>(Option<MappedGuard<'a, T>>);

impl<'a, T: AsMut<Parts>> CommitLock<'a, T> {
    pub fn new(guard: Guard<'a, T>) -> Self {
        let mut guard = Guard::map(guard, |all| all);
        guard.as_mut().take_in_notes();
        Self(Some(guard))
    }

    pub fn into_parts(mut self) -> CommitLock<'a, Parts> {
        CommitLock(self.0.take().map(|guard| MappedGuard::map_again(guard, T::as_mut)))
    }

    /// Hands the lock to a thread that waits for it, so that this one cannot take it back first.
    pub fn unlock_fair(mut self) {
        self.finish().into_iter().for_each(MappedGuard::unlock_fair);
    }

    fn finish(&mut self) -> Option<MappedGuard<'a, T>> {
        let mut guard = self.0.take()?;
        if !std::thread::panicking() {
            guard.as_mut().show_to_readers();
        }
        Some(guard)
    }
}

impl<T: AsMut<Parts>> Drop for CommitLock<'_, T> {
    fn drop(&mut self) {
        self.finish();
    }
}

impl<T: AsMut<Parts>> Deref for CommitLock<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("the guard goes only with the lock")
    }
}

impl<T: AsMut<Parts>> DerefMut for CommitLock<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect("the guard goes only with the lock")
    }
}
