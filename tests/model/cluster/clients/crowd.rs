//! Many callers on each host change the same few names at once.
//!
//! Their commits are worked out side by side, and share requests. Whatever clash was overlooked would stop
//! the log, leave the hosts unequal, or fail `fsck`. Each change must be as many commits as its caller was told.

use atomicfs_engine::internal::ErrorExt;
use atomicfs_engine::internal::faults::simulation::sleep;

use super::SHARED;
use crate::calls::path;
use crate::cluster::hosts::Outcome;
use crate::cluster::world::World;
use crate::reference::{Op, Rename};

pub(super) const TABLE: &str = "crowd";

pub fn run(world: &World, host: usize, rounds: u32) {
    for _ in 0..rounds {
        sleep(world.scheduler.millis(0..300));
        let (mount, mut rng) = (world.visit(host).1, world.scheduler.rng());
        for _ in 0..6 {
            let mut name = || {
                let names =
                    Vec::from_iter((0..rng.u8(1..3)).map(|_| ["a", "b", "c"][rng.usize(..3)]));
                path(&format!("{SHARED}/{TABLE}/{}", names.join("/")))
            };
            let (one, other, (pid, me)) = (name(), name(), world.new_process());
            let op = match rng.u8(..8) {
                0..=2 => Op::Mkdir(one),
                3 => Op::Rmdir(one),
                4 => Op::Symlink(one, pid.to_string()),
                5 => Op::Unlink(one),
                _ if one == other => continue,
                6 => Op::Rename(one, other, Rename::Exchange),
                _ => Op::Rename(one, other, Rename::Replace),
            };
            let result = mount.calls(&me).apply(&op, &mut Vec::new());
            let is_refused =
                result.as_ref().is_err_and(|it| it.is_ordinary() || it.errno() == libc::EINVAL);
            world.expect(pid, if is_refused { Outcome::NotDone } else { mount.outcome(&result) });
        }
    }
}
