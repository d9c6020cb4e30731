//! Jobs that write some parts and then a marker, and never wait for a commit.
//!
//! A part that was closed is never lost while its host's disk is not. What was synced is never lost
//! at all. A part is whole, or as it was synced. The marker commits after all of its job's parts.

use atomicfs_engine::internal::HandleEvents;
use atomicfs_engine::internal::faults::simulation::sleep;
use atomicfs_engine::{Caller, Node};

use super::{SHARED, Settled, bytes_of};
use crate::calls::path;
use crate::cluster::hosts::{Mount, Outcome};
use crate::cluster::world::{Visit, World};

pub(super) const TABLE: &str = "jobs";

pub struct Job {
    visit: Visit,
    parts: Vec<Part>,
    /// The process that makes the marker, and what it was told.
    marker: (u32, Outcome),
}

struct Part {
    pid: u32,
    len: usize,
    /// How much it had written when it called `fsync`, and whether that succeeded.
    sync: Option<(usize, bool)>,
    close: Outcome,
}

pub fn run(world: &World, jobs: u32) -> Vec<Job> {
    let job = |_| {
        sleep(world.scheduler.millis(0..600));
        let ((visit, mount), (pid, me)) = (world.visit(world.any_host()), world.new_process());
        let table = mount.calls(&me).find(&path(&format!("{SHARED}/{TABLE}"))).unwrap().node;
        let parts =
            (0..world.scheduler.rng().u8(1..4)).map(|_| write(world, &mount, table)).collect();
        let made = mount.catalog.create_directory(&me, table, pid.to_string().as_ref(), 0o755);
        let outcome = mount.outcome(&made);
        world.expect(pid, outcome);
        Job { visit, parts, marker: (pid, outcome) }
    };
    (0..jobs).map(job).collect()
}

fn write(world: &World, mount: &Mount, table: Node) -> Part {
    let ((pid, me), mut rng): ((_, Caller), _) = (world.new_process(), world.scheduler.rng());
    let bytes = bytes_of(pid, rng.usize(2..9000));
    let (_, handle) =
        mount.catalog.create_file(&me, table, Some(pid.to_string().as_ref()), 0o644).unwrap();
    let first = if rng.bool() { bytes.len() } else { rng.usize(1..bytes.len()) };
    handle.write_at(&bytes[..first], 0).unwrap();
    let sync = (rng.u8(..3) == 0).then(|| (first, mount.outcome(&handle.sync()) == Outcome::Done));
    if sync.is_some() {
        // Long enough for the host to be lost, and for another to commit the copy.
        sleep(world.scheduler.millis(0..if rng.bool() { 100 } else { 5000 }));
    } else {
        world.expect(pid, Outcome::Unknown);
    }
    if first < bytes.len() {
        handle.write_at(&bytes[first..], first as u64).unwrap();
    }
    if rng.bool() {
        handle.upload_ahead();
    }
    let close = mount.outcome(&handle.close());
    world.scheduler.note(format_args!("process {pid}: synced {sync:?}, closed {close:?}"));
    assert_ne!(close, Outcome::NotDone, "a close needs no network");
    Part { pid, len: bytes.len(), sync, close }
}

pub fn check(world: &World, jobs: &[Job], settled: &Settled) {
    for &Job { visit, ref parts, marker: (marker, outcome) } in jobs {
        let is_marked = settled.has(&format!("{TABLE}/{marker}"));
        assert!(
            outcome == Outcome::Unknown || is_marked == (outcome == Outcome::Done),
            "marker {marker}"
        );
        for &Part { pid, len, sync, close } in parts {
            let (found, whole) = (settled.file(&format!("{TABLE}/{pid}")), bytes_of(pid, len));
            let is_whole = found == Some(&whole);
            let is_as_synced = sync.is_some_and(|(len, _)| found == Some(&whole[..len]));
            assert!(found.is_none() || is_whole || is_as_synced, "part {pid} has wrong bytes");
            if sync.is_some_and(|(_, is_done)| is_done) {
                assert!(found.is_some(), "part {pid} was synced, and is lost");
                (close != Outcome::Done)
                    .then(|| world.scheduler.count("a synced file outlives its writer"));
            }
            // A lost host takes its unfinished files with it.
            let may_be_lost = world.was_lost(visit) || (close != Outcome::Done && !is_marked);
            assert!(
                is_whole || may_be_lost || world.is_set_aside(visit, &whole),
                "part {pid} was closed, and is lost"
            );
            let last_commit = |pid| settled.commits.get(&pid).and_then(|all| all.last());
            if let (Some(part), Some(marker)) = (last_commit(pid), last_commit(marker)) {
                assert!(part < marker, "part {pid} has committed after its marker");
            }
        }
    }
}
