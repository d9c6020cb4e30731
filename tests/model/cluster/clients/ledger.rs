//! Transactions that collide. Each appends its pid to one file, and makes a file of that name.
//!
//! So an update that is lost or made twice shows, and so does half of a transaction.

use atomicfs_engine::internal::faults::simulation::sleep;
use atomicfs_engine::{Access, Error, Purpose, Result};

use super::random::make_large;
use super::{SHARED, Settled, bytes_of};
use crate::calls::{Calls, path};
use crate::cluster::hosts::{Outcome, is_for_the_network};
use crate::cluster::world::World;
use crate::reference::Op;

pub(super) const TABLE: &str = "ledger";
const LOG: &str = "log";
const LINE: usize = 8;
/// Two attributes of this size make an entry of the log too large for a node.
const LARGE_TAG: usize = 70 << 10;

pub struct Posting {
    pid: u32,
    outcome: Outcome,
}

pub fn run(world: &World, rounds: u32) -> Vec<Posting> {
    let post = |_| {
        sleep(world.scheduler.millis(0..600));
        let ((visit, mount), (pid, me)) = (world.visit(world.any_host()), world.new_process());
        let transaction = mount.catalog.begin(&me).unwrap();
        let written = write(world, &Calls { root: transaction.root(), ..mount.calls(&me) }, pid);
        sleep(world.scheduler.millis(0..200));
        let result =
            written.and_then(|()| mount.catalog.commit(&me, transaction.root(), Purpose::Any));
        let outcome = match result {
            Err(Error::Conflict(_)) => {
                world.scheduler.count("a transaction loses");
                Outcome::NotDone
            }
            Err(error) if !is_for_the_network(&error) && world.was_away(visit) => Outcome::NotDone,
            result => mount.outcome(&result),
        };
        world.scheduler.note(format_args!("process {pid}: {outcome:?}"));
        world.expect(pid, outcome);
        Posting { pid, outcome }
    };
    (0..rounds).map(post).collect()
}

fn write(world: &World, calls: &Calls, pid: u32) -> Result<()> {
    let (Calls { catalog, me, .. }, table) = (calls, format!("{SHARED}/{TABLE}"));
    let directory = calls.find(&path(&table))?.node;
    let create = |name: &str| catalog.create_file(me, directory, Some(name.as_ref()), 0o644);
    let files = calls.list(directory)?;
    let (size, log) = match files.iter().find(|(name, _)| name == LOG) {
        Some((_, log)) => (log.attr.size, catalog.open_file(me, log.node, Access::Write)?),
        None => (0, create(LOG)?.1),
    };
    assert_eq!(size, (files.len().saturating_sub(1) * LINE) as u64, "half of a transaction shows");
    log.write_at(&bytes_of(pid, LINE), size)?;
    log.close()?;
    let own = create(&pid.to_string())?.1;
    own.write_at(&bytes_of(pid, 100), 0)?;
    own.close()?;
    match world.scheduler.rng().u8(..8) {
        0 => make_large(calls),
        1 => [LOG.to_owned(), pid.to_string()].iter().try_for_each(|name| {
            calls.apply(
                &Op::Tag(path(&format!("{table}/{name}")), bytes_of(pid, LARGE_TAG)),
                &mut Vec::new(),
            )
        }),
        _ => Ok(()),
    }
}

pub fn check(postings: &[Posting], settled: &Settled) {
    let (log, mut total) = (settled.file(&format!("{TABLE}/{LOG}")).unwrap_or_default(), 0);
    for &Posting { pid, outcome } in postings {
        let lines = log.chunks(LINE).filter(|line| *line == bytes_of(pid, LINE)).count();
        let is_right = matches!(
            (outcome, lines),
            (Outcome::Done | Outcome::Unknown, 1) | (Outcome::NotDone | Outcome::Unknown, 0)
        );
        assert!(is_right, "process {pid} was told {outcome:?}, and has {lines} lines");
        let own = (lines == 1).then(|| bytes_of(pid, 100));
        assert_eq!(settled.file(&format!("{TABLE}/{pid}")), own.as_deref(), "process {pid}");
        total += lines;
    }
    assert_eq!(log.len(), total * LINE, "the ledger has lines that nobody wrote");
}
