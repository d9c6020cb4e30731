//! One process after another on each host appends a line to the same file, and some take a lock first.
//!
//! No line is ever there twice, or in part. One that was closed is there, unless its host was away. No two
//! hosts that have their sessions hold the lock at once.

use atomicfs_engine::internal::faults::simulation::sleep;
use atomicfs_engine::internal::{CatalogCluster, HandleEvents, HandleExt, LockRange, NodeExt};
use atomicfs_engine::{Access, Caller, Error, Handle, Result};
use parking_lot::Mutex;

use super::{SHARED, Settled, bytes_of};
use crate::calls::path;
use crate::cluster::hosts::{Mount, Outcome};
use crate::cluster::world::{Visit, World};
use crate::reference::Data;

pub(super) const TABLE: &str = "logs";
const LINE_BYTES: usize = 8;
const LOCK: LockRange = LockRange { first: 0, last: 0, is_exclusive: true };

/// Those that believe that they hold the lock.
pub type Holders = Mutex<Vec<Visit>>;

pub struct Line {
    visit: Visit,
    pid: u32,
    is_synced: bool,
    close: Outcome,
}

fn open(mount: &Mount, me: &Caller) -> Result<Handle> {
    let find = |name: &str| mount.calls(me).find(&path(&format!("{SHARED}/{TABLE}{name}")));
    match find("/log") {
        Err(Error::NotFound) => {
            Ok(mount.catalog.create_file(me, find("")?.node, Some("log".as_ref()), 0o644)?.1)
        }
        found => mount.catalog.open_file(me, found?.node, Access::Write),
    }
}

pub fn run(world: &World, host: usize, holders: &Holders, count: u32) -> Vec<Line> {
    let append = |_| {
        sleep(world.scheduler.millis(0..200));
        let ((visit, mount), (pid, me)) = (world.visit(host), world.new_process());
        let handle = open(&mount, &me).ok()?;
        handle.note_flags(true, true);
        if world.scheduler.rng().bool() {
            hold_for_a_while(world, (visit, &mount), handle.node().file().unwrap(), holders);
        }
        handle.write_at(&bytes_of(pid, LINE_BYTES), handle.size().unwrap()).ok()?;
        let is_synced =
            world.scheduler.rng().u8(..4) == 0 && mount.outcome(&handle.sync()) == Outcome::Done;
        sleep(world.scheduler.millis(0..if is_synced { 3000 } else { 100 }));
        let close = mount.outcome(&handle.close());
        world.scheduler.note(format_args!("line {pid}: synced {is_synced}, closed {close:?}"));
        Some(Line { visit, pid, is_synced, close })
    };
    (0..count).filter_map(append).collect()
}

fn hold_for_a_while(
    world: &World,
    (visit, mount): (Visit, &Mount),
    file: (u64, u64),
    holders: &Holders,
) {
    match mount.catalog.take_cluster_lock(file, LOCK) {
        Ok(true) => {
            let others = std::mem::replace(&mut *holders.lock(), vec![visit]);
            sleep(world.scheduler.millis(0..500));
            let has_lost_it = |it: &Visit| world.was_away(*it) || world.was_lost(*it);
            assert!(
                has_lost_it(&visit) || others.iter().all(has_lost_it),
                "two hosts hold the lock"
            );
            holders.lock().retain(|it| it.host != visit.host);
            mount.catalog.keep_cluster_locks(file, &[]);
        }
        Ok(false) => world.scheduler.count("another host holds a lock"),
        Err(_) => {}
    }
}

pub fn check(world: &World, lines: &[Line], settled: &Settled) {
    let (log, me) =
        (settled.file(&format!("{TABLE}/log")).unwrap_or_default(), world.new_process().1);
    let mut found = Vec::from_iter(log.chunks(LINE_BYTES));
    assert!(found.iter().all(|it| it.ends_with(b"\n") && it[..7].iter().all(u8::is_ascii_digit)));
    found.sort_unstable();
    assert!(
        found.is_sorted_by(|one, next| one < next),
        "a line is there twice: {}",
        log.escape_ascii()
    );
    let unfinished = world
        .hosts
        .iter()
        .flat_map(|it| it.mounted().calls(&me).view(&path(".unfinished")).unwrap());
    let unfinished = Vec::from_iter(unfinished.map(|(_, it)| it.data));
    for &Line { visit, pid, is_synced, close } in lines {
        let line = bytes_of(pid, LINE_BYTES);
        let has_it = |it: &Data| matches!(it, Data::File(bytes) if bytes.chunks(LINE_BYTES).any(|it| it == line));
        let is_promised = is_synced || (close == Outcome::Done && !world.was_lost(visit));
        let is_set_aside = world.was_away(visit) && unfinished.iter().any(has_it);
        assert!(
            found.contains(&line.as_slice()) || !is_promised || is_set_aside,
            "line {pid} of host {} is lost from {}",
            visit.host,
            log.escape_ascii()
        );
    }
}
