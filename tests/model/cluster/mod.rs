//! A cluster of three hosts in one process, with lost answers, cuts, restarts and kills.
//!
//! The engine's own threads run under a [`Scheduler`], on [`fakes`] of ZooKeeper and the object
//! store, so a time-out costs no real time and a seed always gives the same run. Only the data
//! directories are real.
//!
//! `ATOMICFS_SEEDS=1000` runs more seeds, and `ATOMICFS_SEED=17` only that one. A run that fails
//! says where it has written its trace.

mod clients;
mod ending;
mod fakes;
mod hosts;
mod mishaps;
mod scheduler;
mod stories;
mod world;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use atomicfs_engine::internal::faults::simulation::{JoinHandle, join};

use self::clients::{crowd, jobs, ledger, locks, logs, random, ranges, reader};
use self::hosts::TIMEOUT;
use self::scheduler::{Record, Scheduler};
use self::world::World;
use crate::driver::History;

/// The seeds must between them make each of these happen, or they would check less than they seem to.
const MUST_HAPPEN: [&str; 17] = [
    "a range of a series is read",
    "a request appends several entries",
    "another host holds a lock",
    "a caller is told that the outcome is unknown",
    "a host is killed",
    "a host is lost",
    "a host is unmounted",
    "a large transaction commits",
    "a later checkpoint is loaded",
    "a name is taken",
    "a session expires",
    "a small transaction commits",
    "a synced file outlives its writer",
    "a transaction loses",
    "an answer is lost",
    "an entry is too large for a node",
    "an open file is read after its removal",
];

/// A place for data directories. In memory their syncs cost nothing, and they show nothing here.
fn new_place() -> tempfile::TempDir {
    let has_room =
        |it: nix::sys::statvfs::Statvfs| it.blocks_available() * it.fragment_size() > 4 << 30;
    let in_memory = nix::sys::statvfs::statvfs("/dev/shm")
        .is_ok_and(has_room)
        .then(|| tempfile::tempdir_in("/dev/shm"));
    in_memory.and_then(Result::ok).unwrap_or_else(|| tempfile::tempdir().unwrap())
}

/// Runs `story` on a new cluster, and fails if it does.
fn simulate(name: &str, seed: u64, history: History, story: fn(&Arc<World>)) -> Record {
    let place = new_place();
    let path = place.path().to_owned();
    let record = Scheduler::run(seed, move |scheduler| {
        let world = World::new(scheduler, path, history);
        story(&world);
        ending::shut_down(&world);
    });
    if let Some(failure) = &record.failure {
        let file = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}-{seed}.trace"));
        std::fs::write(&file, record.trace.join("\n")).unwrap();
        let end = record.trace[record.trace.len().saturating_sub(10)..].join("\n");
        panic!(
            "ATOMICFS_SEED={seed}: {failure}. The trace is in {}, and ends\n{end}",
            file.display()
        );
    }
    record
}

fn join_all<T>(threads: impl IntoIterator<Item = JoinHandle<Vec<T>>>) -> Vec<T> {
    threads.into_iter().flat_map(|thread| join(thread).unwrap()).collect()
}

fn work_under_faults(world: &Arc<World>) {
    clients::prepare(world);
    world.scheduler.stall_for_up_to(TIMEOUT);
    let is_over = Arc::new(AtomicBool::new(false));
    let mishaps = [0, 1, 2].map(|host| {
        let is_over = Arc::clone(&is_over);
        world.spawn("mishaps", move |world| mishaps::afflict(&world.hosts[host], &is_over))
    });
    let models =
        ["x", "y"].map(|name| world.spawn(name, move |world| random::run(world, name, 30)));
    let postings = [(); 2].map(|()| world.spawn("ledger", |world| ledger::run(world, 8)));
    let attempts =
        [0, 1, 2].map(|host| world.spawn("locks", move |world| locks::run(world, host, 10)));
    let jobs = [(); 2].map(|()| world.spawn("jobs", |world| jobs::run(world, 6)));
    let holders = Arc::new(logs::Holders::default());
    let lines = [0, 1, 2].map(|host| {
        let holders = Arc::clone(&holders);
        world.spawn("logs", move |world| logs::run(world, host, &holders, 8))
    });
    let crowd = [0, 0, 0, 1, 1, 2]
        .map(|host| world.spawn("crowd", move |world| crowd::run(world, host, 4)));
    let large = world.spawn("ranges", ranges::run);
    join(world.spawn("reader", |world| reader::run(world, 4))).unwrap();
    let models = models.map(|thread| join(thread).unwrap());
    let (postings, attempts, jobs) = (join_all(postings), join_all(attempts), join_all(jobs));
    let lines = join_all(lines);
    for thread in crowd.into_iter().chain([large]) {
        join(thread).unwrap();
    }
    is_over.store(true, Ordering::Relaxed);
    for thread in mishaps {
        join(thread).unwrap();
    }
    world.scheduler.stall_for_up_to(Duration::ZERO);

    let settled = ending::converge(world);
    for model in models {
        model.check(&settled);
    }
    ledger::check(&postings, &settled);
    jobs::check(world, &jobs, &settled);
    locks::check(world, &attempts, &settled);
    logs::check(world, &lines, &settled);
    ending::reclaim_everything(world);
}

/// One seed in three keeps all history, and so shows each commit. The others reclaim it at once.
fn run(seed: u64) -> Record {
    let history = if seed.is_multiple_of(3) { History::Kept } else { History::Pinned };
    simulate("cluster", seed, history, work_under_faults)
}

#[test]
fn three_hosts_keep_their_promises_under_faults() {
    if let Ok(seed) = std::env::var("ATOMICFS_SEED") {
        run(seed.parse().unwrap());
        return;
    }
    let mut counts = BTreeMap::<_, u32>::new();
    for seed in 0..crate::seeds().end.max(12) {
        for (what, count) in run(seed).counts {
            *counts.entry(what).or_default() += count;
        }
    }
    println!("{counts:#?}");
    for what in MUST_HAPPEN {
        assert!(counts.contains_key(what), "in no run does this happen: {what}");
    }
}

#[test]
fn a_seed_always_gives_the_same_run() {
    let mut previous = Vec::new();
    for seed in (0..crate::seeds().end.max(12)).step_by(7) {
        let [first, again] = [seed; 2].map(|seed| run(seed).trace);
        for (line, (first, again)) in first.iter().zip(&again).enumerate() {
            assert_eq!(first, again, "seed {seed}, line {line}");
        }
        assert!(first.len() == again.len() && first.len() > 1000 && first != previous);
        previous = first;
    }
}
