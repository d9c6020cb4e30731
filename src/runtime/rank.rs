//! The order of the engine's locks. It is written only here, and debug builds check it.
//!
//! A thread may take a lock only if its rank is higher than that of every lock that the thread
//! holds. There is one exception: the holder of the commit lock may lock several drafts. That cannot
//! deadlock, because any other thread that holds a draft waits for no second one.

use std::cell::RefCell;
use std::fmt;
use std::panic::Location;

/// Held while a replica is written to, or checked.
pub const REPLICA: u8 = 0;
/// Held for a pass of the reclaimer.
pub const RECLAIMER: u8 = 1;
/// Held while a single host retires dropped tables.
pub const RETIRING: u8 = 2;
/// Held by the one large transaction that is being committed.
pub const LARGE_COMMIT: u8 = 3;
/// Held while ZooKeeper is told of this host's file locks.
pub const LOCKS: u8 = 4;
/// Held while a draft is uploaded.
pub const UPLOAD: u8 = 5;
/// Held while a blob's series of objects grows.
pub const SERIES: u8 = 6;
/// Held while entries of a cluster's log are appended or read, and applied.
pub const FOLLOWING: u8 = 7;
/// Held by the one sync of the data directory that is under way.
pub const SYNC: u8 = 8;
/// The commit lock.
pub const COMMIT: u8 = 9;
/// One draft's bytes and attributes.
pub const DRAFT: u8 = 10;
/// The queue of closed files that a cluster has yet to commit.
pub const CLOSES: u8 = 11;
/// The list of the files in the cache of a member or a follower.
pub const CACHE: u8 = 12;
/// The journal of a single host's backup.
pub const JOURNAL: u8 = 13;
/// Every other lock. Its holder takes no lock at all.
pub const LEAF: u8 = 14;

/// A lock that this thread holds, or is about to take.
#[derive(Clone, Copy)]
struct Taken {
    rank: u8,
    address: usize,
    at: &'static Location<'static>,
}

thread_local!(static HELD: RefCell<Vec<Taken>> = const { RefCell::new(Vec::new()) });

impl fmt::Display for Taken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a lock of rank {} (at {})", self.rank, self.at)
    }
}

/// The newest of this thread's locks that fits `condition`. A thread that is ending holds none.
fn find(condition: impl Fn(&Taken) -> bool) -> Option<Taken> {
    HELD.try_with(|held| held.borrow().iter().copied().rfind(condition)).ok()?
}

/// Whether this thread holds a lock of this rank. Only a debug build knows of any.
pub fn is_held(rank: u8) -> bool {
    find(|held| held.rank == rank).is_some()
}

/// Panics unless this thread may take the lock at `address`, and notes that it has.
#[track_caller]
pub(super) fn note_taken(rank: u8, address: usize) {
    let next = Taken { rank, address, at: Location::caller() };
    let may_repeat = rank == DRAFT && is_held(COMMIT);
    let is_other_draft = |held: &Taken| held.rank == DRAFT && held.address != address;
    if let Some(held) = find(|held| held.rank >= rank && !(may_repeat && is_other_draft(held))) {
        panic!("wrong lock order: {next} is taken while {held} is held");
    }
    let _ = HELD.try_with(|held| held.borrow_mut().push(next));
}

/// A lock can have the address of an outer one that guards it, so only the newest is released.
pub(super) fn note_released(address: usize) {
    let _ = HELD.try_with(|held| {
        let mut held = held.borrow_mut();
        held.iter().rposition(|it| it.address == address).map(|at| held.remove(at))
    });
}

/// For a wait, which gives up the lock at `address` and takes it again.
pub(super) fn note_taken_again(address: usize) {
    if let Some(own) = find(|held| held.address == address) {
        note_released(address);
        note_taken(own.rank, address);
    }
}
