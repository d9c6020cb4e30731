//! A reader that keeps a file open on one host, unread, while another host removes or drops it.
//!
//! However long it waits, it gets the bytes, unless its own host has lost its session.

use atomicfs_engine::internal::faults::simulation::sleep;
use atomicfs_engine::{Access, Error};

use super::{SHARED, make_directory};
use crate::calls::{path, read_all};
use crate::cluster::hosts::Outcome;
use crate::cluster::world::World;
use crate::reference::{self, Op, Where};

const LEN: usize = 3000;

pub fn run(world: &World, rounds: u8) {
    for round in 0..rounds {
        let (writer, table) = (world.any_host(), format!("{SHARED}/read{round}"));
        let (reader, file) = ((writer + 1) % world.hosts.len(), path(&format!("{table}/part")));
        let me = world.new_process().1;
        let apply = |op: &Op| {
            world.hosts[writer].persist(|mount| {
                match mount.calls(&me).apply(op, &mut Vec::new()) {
                    Err(Error::NotFound) => Ok(()),
                    result => result.and_then(|()| mount.catalog.sync()),
                }
            });
        };
        make_directory(world, writer, &table);
        apply(&Op::Write { path: file.clone(), at: Where::Instead, first: round, len: LEN });

        let (visit, mount) = world.visit(reader);
        let node = match mount.calls(&me).find(&file) {
            // Its close was in doubt, and has been set aside.
            Err(Error::NotFound) => continue,
            found => found.unwrap().node,
        };
        let opened = mount.catalog.open_file(&me, node, Access::Read);
        if mount.outcome(&opened) != Outcome::Done {
            continue;
        }
        apply(&if round % 2 == 0 { Op::Unlink(file) } else { Op::Drop(path(&table)) });
        sleep(world.scheduler.millis(2000..5000));
        let read = read_all(opened.as_ref().unwrap(), LEN as u64);
        let is_excused =
            read.as_ref().is_err_and(|error| world.hosts[reader].excuses(error, visit.absences));
        if !is_excused && mount.outcome(&read) == Outcome::Done {
            assert!(read.unwrap() == reference::bytes(round, LEN), "{table} has wrong bytes");
            world.scheduler.count("an open file is read after its removal");
        }
    }
}
