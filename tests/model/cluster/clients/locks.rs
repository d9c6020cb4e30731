//! Clients that create the same name with `O_EXCL` at the same time, each on a host of its own.
//!
//! Only one may get the name, unless a host that had it lost its session before its file committed.

use std::time::Duration;

use atomicfs_engine::internal::HandleEvents;
use atomicfs_engine::internal::faults::simulation::sleep;
use atomicfs_engine::{Error, Handle, Result};

use super::{SHARED, Settled, bytes_of};
use crate::calls::{Calls, path};
use crate::cluster::hosts::Outcome;
use crate::cluster::world::{Visit, World};

pub(super) const TABLE: &str = "locks";
/// All clients try the next name this often.
const ROUND: Duration = Duration::from_millis(700);
const LEN: usize = 40;

pub struct Attempt {
    name: String,
    winner: Option<Winner>,
}

struct Winner {
    pid: u32,
    visit: Visit,
    /// `NotDone` if it has died before closing.
    close: Outcome,
    /// Whether its host lost its session before the draft had ended.
    was_away: bool,
}

/// What a mount does for `O_CREAT | O_EXCL`.
fn create_exclusively(calls: &Calls, name: &str) -> Result<Handle> {
    let table = calls.find(&path(&format!("{SHARED}/{TABLE}")))?.node;
    let (_, handle) = calls.catalog.create_file(calls.me, table, Some(name.as_ref()), 0o644)?;
    handle.claim_name().map(|()| handle)
}

pub fn run(world: &World, host: usize, rounds: u32) -> Vec<Attempt> {
    let attempt = |_| {
        let ((visit, mount), (pid, me)) = (world.visit(host), world.new_process());
        let round =
            u32::try_from(world.scheduler.clock().as_nanos() / ROUND.as_nanos()).unwrap() + 1;
        sleep(
            (ROUND * round).saturating_sub(world.scheduler.clock()) + world.scheduler.millis(0..20),
        );
        let name = round.to_string();
        let created = create_exclusively(&mount.calls(&me), &name);
        let is_taken = matches!(created, Err(Error::Exists));
        is_taken.then(|| world.scheduler.count("a name is taken"));
        if is_taken || mount.outcome(&created) != Outcome::Done {
            world.expect(pid, Outcome::NotDone);
            return Attempt { name, winner: None };
        }
        world.scheduler.note(format_args!("process {pid} has the name {name}"));
        let handle = created.unwrap();
        handle.write_at(&bytes_of(pid, LEN), 0).unwrap();
        sleep(world.scheduler.millis(0..300));
        let close = if world.scheduler.rng().u8(..5) == 0 {
            drop(handle);
            Outcome::NotDone
        } else {
            mount.outcome(&handle.close())
        };
        drop(mount);
        world.visit(host);
        world.expect(pid, if close == Outcome::NotDone { close } else { Outcome::Unknown });
        Attempt {
            name,
            winner: Some(Winner { pid, visit, close, was_away: world.was_away(visit) }),
        }
    };
    (0..rounds).map(attempt).collect()
}

pub fn check(world: &World, attempts: &[Attempt], settled: &Settled) {
    let me = world.new_process().1;
    for name in std::collections::BTreeSet::from_iter(attempts.iter().map(|it| &it.name)) {
        let winners =
            attempts.iter().filter(|it| it.name == *name).filter_map(|it| it.winner.as_ref());
        let closers = Vec::from_iter(winners.filter(|it| it.close != Outcome::NotDone));
        let holders = closers.iter().filter(|it| !it.was_away).count();
        assert!(holders <= 1, "{holders} processes have had the name {name}");
        if let Some(found) = settled.file(&format!("{TABLE}/{name}")) {
            assert!(closers.iter().any(|it| found == bytes_of(it.pid, LEN)), "{name} is nobody's");
            continue;
        }
        for &&Winner { pid, visit, close, .. } in &closers {
            let is_excused = close != Outcome::Done
                || world.was_lost(visit)
                || world.is_set_aside(visit, &bytes_of(pid, LEN));
            assert!(is_excused, "the file {name} of process {pid} is lost");
        }
        // No claim may have outlived its draft. A host is never refused for its own, so two try.
        for host in &world.hosts[..2] {
            host.persist(|mount| {
                let created = create_exclusively(&mount.calls(&me), name);
                drop(created.unwrap_or_else(|error| panic!("{name} is free, but: {error}")));
                mount.catalog.sync()
            });
        }
    }
}
