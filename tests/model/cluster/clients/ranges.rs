//! One host writes a part that takes a series of objects, and another reads ranges of it.
//!
//! The part is synced on the way, and has its beginning overwritten. A read gives the right bytes, or fails.

use atomicfs_engine::Access;
use atomicfs_engine::internal::faults::simulation::sleep;

use super::SHARED;
use crate::calls::path;
use crate::cluster::hosts::Outcome;
use crate::cluster::world::World;

pub(super) const TABLE: &str = "ranges";

pub fn run(world: &World) {
    let (mut rng, me) = (world.scheduler.rng(), world.new_process().1);
    let mut bytes = vec![0; rng.usize(600 << 10..6 << 20)];
    let (hole, half) = (rng.usize(..bytes.len() / 2), bytes.len() / 2);
    rng.fill(&mut bytes[hole..]);
    let ((visit, mount), table) = (world.visit(world.any_host()), format!("{SHARED}/{TABLE}"));
    let directory = mount.calls(&me).find(&path(&table)).unwrap().node;
    let file = mount.catalog.create_file(&me, directory, Some("part".as_ref()), 0o644).unwrap().1;
    file.write_at(&bytes[..half], 0).unwrap();
    let _ = rng.bool().then(|| file.sync());
    file.write_at(&bytes[half..], half as u64).unwrap();
    sleep(world.scheduler.millis(0..300));
    bytes[..6].copy_from_slice(b"header");
    file.write_at(b"header", 0).unwrap();
    let is_closed = mount.outcome(&file.close()) == Outcome::Done;
    drop(mount);
    world.visit(visit.host);
    if !is_closed || world.was_away(visit) || world.was_lost(visit) {
        return;
    }
    for _ in 0..4 {
        let (start, len) = (rng.usize(..bytes.len()), rng.usize(1..300 << 10));
        let found = world.hosts[world.any_host()].persist(|mount| {
            let node = mount.calls(&me).find(&path(&format!("{table}/part")))?.node;
            let (file, mut found) =
                (mount.catalog.open_file(&me, node, Access::Read)?, vec![0; len]);
            file.read_at(&mut found, start as u64).map(|len| found[..len].to_vec())
        });
        assert!(found == bytes[start..bytes.len().min(start + len)], "wrong bytes at {start}");
        world.scheduler.count("a range of a series is read");
    }
}
