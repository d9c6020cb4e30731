//! Faults at the very moments that random ones seldom hit.

use std::sync::Arc;

use atomicfs_engine::internal::faults::simulation::sleep;
use atomicfs_engine::{Error, Result};

use super::ending::converge;
use super::fakes::{Loss, Service};
use super::hosts::{Outcome, TIMEOUT};
use super::simulate;
use super::world::World;
use crate::calls::path;
use crate::driver::History;
use crate::reference::{Data, Op, Where, bytes};

const FILE: &str = "db/t/part";
const LEN: usize = 100;

/// Makes a change as a new process, which must in the end have made as many commits as `outcome` says.
fn apply(world: &World, host: usize, op: &Op, outcome: Outcome) -> Result<()> {
    let ((_, mount), (pid, me)) = (world.visit(host), world.new_process());
    world.expect(pid, outcome);
    mount.calls(&me).apply(op, &mut Vec::new())
}

/// Makes a table, and waits until no host has anything left to write.
fn prepare(world: &World) {
    for name in ["db", "db/t"] {
        apply(world, 0, &Op::Mkdir(path(name)), Outcome::Done).unwrap();
    }
    sleep(TIMEOUT);
}

#[test]
fn a_change_whose_outcome_is_unknown_is_there_if_only_the_answer_was_lost() {
    fn story(world: &Arc<World>) {
        prepare(world);
        let cases = [
            (0, "db/answer", Loss::Answer(2 * TIMEOUT), Outcome::Done),
            (1, "db/request", Loss::Request(2 * TIMEOUT), Outcome::NotDone),
        ];
        for (host, name, loss, outcome) in cases {
            world.hosts[host].network.lose_next_write(Service::ZooKeeper, loss);
            let told = apply(world, host, &Op::Mkdir(path(name)), outcome);
            assert!(matches!(told, Err(Error::OutcomeUnknown)), "{name}: {told:?}");
            sleep(3 * TIMEOUT);
        }
        let contents = converge(world).contents;
        assert!(contents.contains_key(&path("db/answer")));
        assert!(!contents.contains_key(&path("db/request")));
    }
    simulate("unknown", 0, History::Kept, story);
}

#[test]
fn a_close_whose_answer_is_lost_does_not_commit_again_over_a_later_version() {
    fn story(world: &Arc<World>) {
        prepare(world);
        let write = |first| Op::Write { path: path(FILE), at: Where::Instead, first, len: LEN };
        world.hosts[0].network.lose_next_write(Service::ZooKeeper, Loss::Answer(3 * TIMEOUT));
        apply(world, 0, &write(1), Outcome::Done).unwrap();
        sleep(2 * TIMEOUT);
        let me = world.new_process().1;
        world.visit(1).1.calls(&me).find(&path(FILE)).expect("the close has landed");
        apply(world, 1, &write(2), Outcome::Done).unwrap();
        sleep(TIMEOUT);
        assert_eq!(converge(world).contents[&path(FILE)].data, Data::File(bytes(2, LEN)));
        let unfinished = world.visit(0).1.calls(&me).view(&path(".unfinished")).unwrap();
        assert!(unfinished.is_empty(), "{unfinished:?}");
    }
    simulate("close", 0, History::Kept, story);
}

#[test]
fn another_host_commits_what_a_lost_host_had_synced() {
    fn story(world: &Arc<World>) {
        prepare(world);
        let ((_, mount), me) = (world.visit(0), world.new_process().1);
        let table = mount.calls(&me).find(&path("db/t")).unwrap().node;
        let (_, file) =
            mount.catalog.create_file(&me, table, Some("part".as_ref()), 0o644).unwrap();
        file.write_at(&bytes(1, LEN), 0).unwrap();
        file.sync().unwrap();
        world.hosts[0].lose();
        drop((file, mount));
        world.hosts[0].mount();
        let found = converge(world).contents.remove(&path(FILE)).map(|it| it.data);
        assert_eq!(found, Some(Data::File(bytes(1, LEN))));
    }
    simulate("synced", 0, History::Kept, story);
}
