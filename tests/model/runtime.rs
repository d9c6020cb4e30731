//! The engine's locks and threads, outside a simulation, and the check of the order of locks.

use std::sync::Arc;
use std::time::Duration;

use atomicfs_engine::internal::faults::simulation::rank::{COMMIT, DRAFT, SYNC};
use atomicfs_engine::internal::faults::simulation::{
    Condvar, Guard, MappedGuard, Mutex, join, on_threads, spawn,
};

#[test]
fn locks_that_are_taken_in_order_can_be_released_in_any() {
    let (sync, commit) = (Mutex::<u8, SYNC>::new(1), Mutex::<u8, COMMIT>::from(2));
    let (first, second) = (sync.lock(), commit.lock());
    drop(first);
    MappedGuard::unlock_fair(Guard::map(second, |all| all));
    assert_eq!((*sync.lock(), *commit.lock()), (1, 2));
}

#[test]
fn the_holder_of_the_commit_lock_may_lock_several_drafts() {
    let (commit, drafts) = (Mutex::<(), COMMIT>::default(), [1, 2].map(Mutex::<u8, DRAFT>::new));
    let _commit = commit.lock();
    assert_eq!(*drafts[1].lock() + *drafts[0].lock(), 3);
}

#[test]
fn a_mapped_guard_holds_the_lock_until_it_is_dropped() {
    let mut mutex = Mutex::<_>::new((1, 2));
    let is_free = |mutex: &Mutex<_>| {
        std::thread::scope(|scope| scope.spawn(|| mutex.try_lock().is_some()).join().unwrap())
    };
    let mut second: MappedGuard<u8> = Guard::map(mutex.lock(), |pair| &mut pair.1);
    *second += 1;
    assert!(!is_free(&mutex));
    drop(second);
    assert!(is_free(&mutex) && mutex.try_lock().is_some());
    assert_eq!(*mutex.get_mut(), (1, 3));
}

#[test]
fn a_wait_ends_when_it_is_notified_or_its_time_is_up() {
    let shared = Arc::new((Mutex::<_>::new(false), Condvar::default()));
    let (other, mut is_set) = (Arc::clone(&shared), shared.0.lock());
    assert!(!shared.1.wait_for(&mut is_set, Duration::from_millis(1)));
    let setter = spawn("setter", move || {
        *other.0.lock() = true;
        other.1.notify_all();
    });
    assert!(shared.1.wait_for(&mut is_set, Duration::from_secs(60)) && *is_set);
    join(setter.unwrap()).unwrap();
}

#[test]
fn work_on_several_threads_runs_at_once() {
    let all = std::sync::Barrier::new(3);
    let leaders = on_threads(2, || all.wait().is_leader()).into_iter().map(Result::unwrap);
    assert_eq!(leaders.filter(|is_leader| *is_leader).count(), 1);
}

#[cfg(debug_assertions)]
mod checks {
    use atomicfs_engine::internal::faults::simulation::rank::{LEAF, is_held};

    use super::*;

    fn is_blamed(rank: u8, said: &str) -> bool {
        said.contains(&format!("while a lock of rank {rank} (at {}", file!()))
    }

    fn complaint(work: impl FnOnce()) -> String {
        let panic = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_err();
        *panic.downcast().unwrap()
    }

    #[test]
    fn a_wrong_order_panics_and_names_both_locks() {
        let (sync, commit) = (Mutex::<u8, SYNC>::default(), Mutex::<u16, COMMIT>::default());
        let _commit = commit.lock();
        for said in [complaint(|| drop(sync.lock())), complaint(|| drop(sync.try_lock()))] {
            assert!(
                said.contains(&format!("order: a lock of rank {SYNC} (at {}", file!())),
                "{said}"
            );
            assert!(is_blamed(COMMIT, &said), "{said}");
        }
    }

    #[test]
    fn a_mapped_guard_keeps_its_place_in_the_order() {
        let (sync, commit) = (Mutex::<(), SYNC>::default(), Mutex::<[u8; 1], COMMIT>::default());
        let _part = Guard::map(commit.lock(), |all| &mut all[0]);
        assert!(is_blamed(COMMIT, &complaint(|| drop(sync.lock()))));
    }

    #[test]
    fn a_leaf_under_a_leaf_panics() {
        let leaves = [(), ()].map(Mutex::<()>::new);
        let _first = leaves[0].lock();
        assert!(is_blamed(LEAF, &complaint(|| drop(leaves[1].lock()))));
    }

    #[test]
    fn a_second_draft_without_the_commit_lock_panics() {
        let drafts = [(), ()].map(Mutex::<(), DRAFT>::new);
        let _first = drafts[0].lock();
        assert!(is_blamed(DRAFT, &complaint(|| drop(drafts[1].lock()))));
    }

    #[test]
    fn the_same_draft_twice_panics_and_does_not_hang() {
        let (commit, draft) = (Mutex::<(), COMMIT>::default(), Mutex::<(), DRAFT>::default());
        let _both = (commit.lock(), draft.lock());
        assert!(is_blamed(DRAFT, &complaint(|| drop(draft.lock()))));
    }

    #[test]
    fn a_wait_that_would_take_its_lock_again_out_of_order_panics() {
        let (commit, leaf) = (Mutex::<(), COMMIT>::default(), Mutex::<()>::default());
        let (mut outer, _inner) = (commit.lock(), leaf.lock());
        let said = complaint(|| _ = Condvar::default().wait_for(&mut outer, Duration::ZERO));
        assert!(is_blamed(LEAF, &said), "{said}");
    }

    #[test]
    fn a_thread_knows_which_ranks_it_holds() {
        let commit = Mutex::<(), COMMIT>::default();
        let guard = commit.lock();
        assert!(is_held(COMMIT) && !is_held(SYNC));
        drop(guard);
        assert!(!is_held(COMMIT));
    }
}
