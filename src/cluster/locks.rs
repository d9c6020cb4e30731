//! Makes `flock` and `fcntl` locks hold across hosts.
//!
//! Each host keeps its own processes' locks. What those add up to is in its node `locks/<member>`, which ends
//! with its session. A host adds to that node only if no other host's is in the way, in a request that also
//! moves the version of `locks`. So of two hosts that have both looked, only one gets on.
//!
//! The next holder expects to find what the last one wrote. So a host gives a range up only when the files that
//! it closed before have committed, and not while it has a draft of that file that was written under the lock.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rangemap::RangeSet;

use super::Member;
use super::connection::{LOCKS, Membership, host_of};
use super::keeper::{Answer, Failure, Op};
use crate::error::{Error, Result};
use crate::format::{HeldLock, Link, LockRange, Time, decode, encode};
use crate::ids::{FileId, VersionId};
use crate::ledger::Alarm;
use crate::namespace::Namespace;
use crate::node::Branch;
use crate::runtime::{self, Mutex, rank};

/// They have to fit in one node.
const MAX_RANGES: usize = 2048;
const RETRY: Duration = Duration::from_millis(500);

#[derive(Clone, Default, PartialEq)]
struct Ranges {
    /// In either mode.
    locked: RangeSet<u64>,
    exclusive: RangeSet<u64>,
}

impl Ranges {
    fn of(all: &[LockRange]) -> Self {
        let mut ranges = Self::default();
        for range in all {
            ranges.add(*range);
        }
        ranges
    }

    fn add(&mut self, LockRange { first, last, is_exclusive }: LockRange) {
        self.locked.insert(first..last + 1);
        self.exclusive.extend(is_exclusive.then_some(first..last + 1));
    }

    fn covers(&self, LockRange { first, last, is_exclusive }: LockRange) -> bool {
        let own = if is_exclusive { &self.exclusive } else { &self.locked };
        own.gaps(&(first..last + 1)).next().is_none()
    }

    fn within(&self, other: &Self) -> Self {
        Self { locked: &self.locked & &other.locked, exclusive: &self.exclusive & &other.exclusive }
    }

    fn all(&self) -> Vec<LockRange> {
        let exclusive = self.exclusive.iter().map(|it| (it, true));
        let both = exclusive.chain(self.locked.iter().map(|it| (it, false)));
        both.map(|(it, is_exclusive)| LockRange { first: it.start, last: it.end - 1, is_exclusive })
            .collect()
    }
}

/// What this host has told the others of one file.
#[derive(Clone)]
struct Published {
    name: Option<Link>,
    ranges: Ranges,
    /// The file's draft when it was first locked, and how often that had been changed.
    draft: Option<(VersionId, u64)>,
}

#[derive(Default)]
struct Node {
    /// The member's node of the session that has it.
    member: String,
    files: BTreeMap<FileId, Published>,
    /// A write has had no answer, so it may hold more.
    is_in_doubt: bool,
}

#[derive(Default)]
pub(super) struct Locks {
    /// Held while ZooKeeper is asked.
    node: Mutex<Node, { rank::LOCKS }>,
    /// What this host's processes have been given, and still hold.
    held: Mutex<BTreeMap<FileId, Ranges>>,
    is_kept_by_draft: AtomicBool,
    /// Rings when something may be given up.
    pub alarm: Alarm,
}

impl Locks {
    /// The draft may have been all that kept a lock.
    pub fn note_draft_ended(&self) {
        if self.is_kept_by_draft.load(Ordering::Relaxed) {
            self.alarm.ring();
        }
    }

    fn keep_only(&self, file: FileId, ranges: &[LockRange]) {
        let mut held = self.held.lock();
        let Some(old) = held.remove(&file) else { return };
        let left = old.within(&Ranges::of(ranges));
        let has_shrunk = left != old;
        held.extend((!left.locked.is_empty()).then_some((file, left)));
        drop(held);
        if has_shrunk {
            self.alarm.ring();
        }
    }
}

fn encode_files(files: &BTreeMap<FileId, Published>) -> Result<Vec<u8>> {
    let held = |(file, it): (&FileId, &Published)| HeldLock {
        file: *file,
        name: it.name.clone(),
        ranges: it.ranges.all(),
    };
    let all = Vec::from_iter(files.iter().map(held));
    if all.iter().map(|it| it.ranges.len()).sum::<usize>() > 2 * MAX_RANGES {
        return Err(Error::TooManyClusterLocks { limit: MAX_RANGES });
    }
    encode(&all)
}

fn own_node(membership: &Membership) -> String {
    format!("{LOCKS}/{}", membership.name())
}

fn draft_of(state: &Namespace, file: FileId) -> Option<(VersionId, u64)> {
    state.drafts().of(Branch::LIVE, file).map(|it| (it.version, it.edits()))
}

fn name_of(state: &Namespace, file: FileId) -> Result<Option<Link>> {
    let new = || state.drafts().of(Branch::LIVE, file)?.names().pop();
    Ok(state.live().link(file)?.or_else(new))
}

/// Another host's new file may have taken the name, and that host will lock its own.
fn last_name_of(state: &Namespace, file: FileId) -> Result<Option<Link>> {
    name_of(state, file)?.map_or_else(|| state.index().last_link(file), |it| Ok(Some(it)))
}

/// What other hosts' nodes say.
struct Others {
    version: i32,
    has_own_node: bool,
    in_the_way: Option<LockRange>,
}

impl Member<'_> {
    fn others(&self, membership: &Membership, wanted: &HeldLock) -> Answer<Others> {
        let session = &membership.session;
        let (_, version) = session.get(LOCKS)?.ok_or_else(Failure::catalog_is_gone)?;
        let mut names = session.children(LOCKS, None)?;
        names.sort_unstable();
        let has_own_node = names.iter().any(|it| it == membership.name());
        names.retain(|it| host_of(it) != Some(self.cluster.host));
        let paths = Vec::from_iter(names.iter().map(|it| format!("{LOCKS}/{it}")));
        let mut in_the_way = None;
        for (bytes, _) in session.read(&paths)?.into_iter().flatten() {
            let theirs: Vec<HeldLock> = decode(&bytes)
                .map_err(|_| Failure::Refused("another host's locks do not decode".to_owned()))?;
            in_the_way =
                in_the_way.or_else(|| theirs.iter().find_map(|it| it.in_the_way_of(wanted)));
        }
        Ok(Others { version, has_own_node, in_the_way })
    }

    /// Says what this host's processes now hold of a file.
    pub fn keep_locks(&self, file: FileId, ranges: &[LockRange]) {
        self.cluster.locks.keep_only(file, ranges);
    }

    /// `F_GETLK`.
    pub fn lock_in_the_way(&self, file: FileId, range: LockRange) -> Result<Option<LockRange>> {
        let (connection, name) = (&self.cluster.connection, last_name_of(&self.lock(), file)?);
        let (wanted, deadline) =
            (HeldLock { file, name, ranges: vec![range] }, connection.deadline());
        connection.pass_barrier(deadline)?;
        connection.ask_as_member(deadline, |it| Ok(self.others(it, &wanted)?.in_the_way))
    }

    /// Says whether no other host was in the way. In that case this host has every commit that they had made.
    pub fn take_lock(&self, file: FileId, range: LockRange) -> Result<bool> {
        let (connection, locks) = (&self.cluster.connection, &self.cluster.locks);
        let (mut node, deadline) = (locks.node.lock(), connection.deadline());
        self.cluster.require_same_history()?;
        // Other hosts get their chance in between.
        let _ = self.give_up_locks_in(&mut node);
        self.renew_node(&mut node, &*connection.membership(deadline)?);
        let mut files = node.files.clone();
        let state = self.lock();
        let (name, draft) = (last_name_of(&state, file)?, draft_of(&state, file));
        // A new draft and another host's file can have one name, and the kernel takes them for two files.
        for (other, it) in node.files.iter().filter(|it| *it.0 != file) {
            let theirs =
                HeldLock { file: *other, name: name_of(&state, *other)?, ranges: it.ranges.all() };
            let wanted = HeldLock { file, name: name_of(&state, file)?, ranges: vec![range] };
            if theirs.in_the_way_of(&wanted).is_some() {
                return Ok(false);
            }
        }
        drop(state);
        let own = files.entry(file).or_insert(Published { name, ranges: Ranges::default(), draft });
        if !own.ranges.covers(range) {
            own.ranges.add(range);
            let wanted = HeldLock { file, name: own.name.clone(), ranges: vec![range] };
            let bytes = encode_files(&files)?;
            let taken = connection.ask_as_member(deadline, |it| {
                (it.node == node.member)
                    .then(|| self.add_unless_in_the_way(it, &wanted, &bytes))
                    .transpose()
            });
            node.is_in_doubt |= !matches!(taken, Ok(Some(true)));
            if !matches!(taken, Ok(Some(true))) {
                locks.alarm.ring();
                return taken.map(|_| false);
            }
            node.files = files;
            self.catch_up(deadline).inspect_err(|_| locks.alarm.ring())?;
        }
        locks.held.lock().entry(file).or_default().add(range);
        Ok(true)
    }

    fn add_unless_in_the_way(
        &self,
        membership: &Membership,
        wanted: &HeldLock,
        bytes: &[u8],
    ) -> Answer<bool> {
        let own = own_node(membership);
        loop {
            let Others { version, has_own_node, in_the_way } = self.others(membership, wanted)?;
            if in_the_way.is_some() {
                return Ok(false);
            }
            let add = if has_own_node { Op::Set(&own, bytes, None) } else { Op::Hold(&own, bytes) };
            let ops = [Op::Check(&membership.node), Op::Set(LOCKS, b"", Some(version)), add];
            match membership.session.write(&ops, self.cluster.connection.timeout)? {
                Ok(()) => return Ok(true),
                Err(0) => return Err(Failure::Lost("this host's session has ended".to_owned())),
                Err(_) => {}
            }
        }
    }

    /// A new session has no locks, whatever this host's processes think.
    fn renew_node(&self, node: &mut Node, membership: &Membership) {
        if node.member == membership.node {
            return;
        }
        *node = Node { member: membership.node.clone(), ..Node::default() };
        let lost = std::mem::take(&mut *self.cluster.locks.held.lock());
        if !lost.is_empty() {
            let error = Error::Cluster(format!(
                "this host's session ended, and with it its locks on {} files; other hosts may have had them since",
                lost.len()
            ));
            self.lock().note_own_failure("lock", &error);
        }
    }

    /// Tells the other hosts of what this one no longer needs.
    pub fn give_up_locks(&self) -> Result<()> {
        self.give_up_locks_in(&mut self.cluster.locks.node.lock()).map(drop)
    }

    /// Says whether anything is left that only a draft keeps.
    fn give_up_locks_in(&self, node: &mut Node) -> Result<bool> {
        if node.files.is_empty() && !node.is_in_doubt {
            return Ok(false);
        }
        let connection = &self.cluster.connection;
        let membership = connection.membership(runtime::now())?;
        self.renew_node(node, &membership);
        let held = self.cluster.locks.held.lock().clone();
        let left = |file: &FileId| held.get(file).cloned().unwrap_or_default();
        let mut unheld = Vec::from_iter(
            node.files.iter().filter(|(file, it)| it.ranges != left(file)).map(|it| *it.0),
        );
        if !unheld.is_empty() {
            self.cluster.await_queued(runtime::now())?;
        }
        let (state, count) = (self.lock(), unheld.len());
        unheld.retain(|file| {
            draft_of(&state, *file)
                .is_none_or(|now| now.1 == 0 || Some(now) == node.files[file].draft)
        });
        self.cluster.locks.is_kept_by_draft.store(unheld.len() < count, Ordering::Relaxed);
        drop(state);
        if !unheld.is_empty() || node.is_in_doubt {
            for file in &unheld {
                node.files.entry(*file).and_modify(|it| it.ranges = left(file));
            }
            node.files.retain(|_, it| !it.ranges.locked.is_empty());
            node.is_in_doubt = true;
            let (own, bytes) = (own_node(&membership), encode_files(&node.files)?);
            // It does not fit if there is no such node, and then nothing is held.
            let _ = membership.session.write(&[Op::Set(&own, &bytes, None)], connection.timeout)?;
            node.is_in_doubt = false;
        }
        Ok(unheld.len() < count)
    }

    /// The loop of the thread that gives locks up.
    pub fn run_locks(&self) {
        let (locks, clock) = (&self.cluster.locks, &self.env().clock);
        while locks.alarm.wait(clock, Time::EPOCH) {
            if self.give_up_locks_in(&mut locks.node.lock()).unwrap_or(true) {
                locks.alarm.set(clock.now().plus(RETRY));
            }
        }
    }
}
