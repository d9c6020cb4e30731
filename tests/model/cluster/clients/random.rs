//! The model's random operations and transactions, in databases that no other client touches.
//!
//! After each change the client syncs and looks. It must see the model's state after the change if
//! it was told that it was done, the one before if it was told that it was not, and one of the two
//! if it could not be told. Now and then it moves to another host, which must show the same.

use atomicfs_engine::internal::faults::simulation::sleep;
use atomicfs_engine::{Caller, Error, Purpose, Result, Uuid};
use fastrand::Rng;

use super::Settled;
use crate::calls::Calls;
use crate::cluster::hosts::{Mount, Outcome, is_for_the_network};
use crate::cluster::world::{Visit, World};
use crate::driver::{History, random_op};
use crate::engine::without_link_counts;
use crate::reference::{Contents, Data, Model, Op, Path};

/// Enough changes of no effect to have a transaction committed the way that a large one is.
pub(super) fn make_large(calls: &Calls) -> Result<()> {
    (0..520).try_for_each(|_| calls.apply(&Op::Chmod(Vec::new(), 0o755), &mut Vec::new()))
}

/// What the catalog should hold, in the databases whose names begin with `prefix`.
pub struct Expected {
    prefix: &'static str,
    model: Model,
}

impl Expected {
    fn contents(&self) -> Contents {
        shown(&self.model)
    }

    fn real(&self, path: &[String]) -> Path {
        [&[format!("{}{}", self.prefix, path[0])], &path[1..]].concat()
    }

    /// Its part of a real view, under the model's names.
    fn own(&self, contents: Contents) -> Contents {
        let own = contents.into_iter().filter_map(|(mut path, item)| {
            path[0] = String::from(path[0].strip_prefix(self.prefix)?);
            Some((path, item))
        });
        without_link_counts(own.collect())
    }

    pub fn check(&self, settled: &Settled) {
        assert_eq!(self.own(settled.contents.clone()), self.contents(), "{}", self.prefix);
    }
}

fn shown(model: &Model) -> Contents {
    without_link_counts(model.contents())
}

struct Client<'a> {
    world: &'a World,
    rng: Rng,
    expected: Expected,
    dropped: Vec<Uuid>,
}

/// A change that has been asked for.
struct Change {
    outcome: Outcome,
    after: Model,
    /// The file that it has closed, if the commit only follows that.
    closed: Option<Path>,
}

pub fn run(world: &World, prefix: &'static str, steps: u32) -> Expected {
    let expected = Expected { prefix, model: Model::default() };
    let mut client = Client { world, rng: world.scheduler.rng(), expected, dropped: Vec::new() };
    let mut host = world.any_host();
    for _ in 0..steps {
        sleep(world.scheduler.millis(0..200));
        if client.rng.u8(..4) == 0 {
            host = world.any_host();
            assert_eq!(client.look(host), client.expected.contents(), "on another host");
        }
        client.step(host);
    }
    client.expected
}

impl Client<'_> {
    fn look(&self, host: usize) -> Contents {
        let (me, is_own) =
            (self.world.new_process().1, |name: &str| name.starts_with(self.expected.prefix));
        self.expected
            .own(self.world.hosts[host].persist(|mount| mount.calls(&me).view_of(&[], &is_own)))
    }

    /// Mostly one that the model allows. If it does, the change shows, so that a look can find it.
    fn choose(&mut self, model: &Model, is_in_transaction: bool) -> (Op, Result<Model, Vec<i32>>) {
        let (before, may_undrop) =
            (shown(model), self.world.history == History::Kept && model.has_dropped());
        loop {
            let (op, mut after) = (random_op(&mut self.rng, &before, may_undrop), model.clone());
            // There is one list of what has been dropped, which a rollback would spoil.
            if is_in_transaction
                && matches!(op, Op::Drop(_) | Op::Undrop(_) | Op::Detach(_) | Op::Attach(_))
            {
                continue;
            }
            match after.apply(&op) {
                Ok(()) if shown(&after) != before => return (op, Ok(after)),
                Err(errnos) if self.rng.u8(..30) == 0 => return (op, Err(errnos)),
                _ => {}
            }
        }
    }

    /// Makes a random call. A refusal that the model also gives is no error, and changes nothing.
    fn call(
        &mut self,
        calls: &Calls,
        model: &Model,
        is_in_transaction: bool,
    ) -> (Op, Model, Result<()>) {
        let (op, expected) = self.choose(model, is_in_transaction);
        let real = op.with_paths(|path| self.expected.real(path));
        self.world.scheduler.note(format_args!("{real:?}"));
        match (calls.apply(&real, &mut self.dropped), expected) {
            (result, Ok(after)) => (op, after, result),
            (Ok(()), Err(errnos)) => panic!("{real:?} is done, and the model says {errnos:?}"),
            (Err(error), Err(errnos)) if errnos.contains(&error.errno()) => {
                (op, model.clone(), Ok(()))
            }
            (failed, Err(_)) => (op, model.clone(), failed),
        }
    }

    fn operate(&mut self, mount: &Mount, me: &Caller) -> Change {
        let (op, mut after, result) =
            self.call(&mount.calls(me), &self.expected.model.clone(), false);
        let outcome = mount.outcome(&result);
        if outcome == Outcome::Unknown && matches!(op, Op::Drop(_) | Op::Undrop(_)) {
            // The list of UUIDs may no longer be the model's.
            (self.dropped, self.expected.model.dropped, after.dropped) = Default::default();
        }
        let closed =
            if let Op::Write { path, .. } | Op::Truncate(path, _) = op { Some(path) } else { None };
        Change { outcome, after, closed }
    }

    fn transact(&mut self, visit: Visit, mount: &Mount, me: &Caller) -> Change {
        let (world, is_large) = (self.world, self.rng.u8(..4) == 0);
        let (mut after, transaction) =
            (self.expected.model.clone(), mount.catalog.begin(me).unwrap());
        let calls = Calls { root: transaction.root(), ..mount.calls(me) };
        world.scheduler.note(format_args!("begins a transaction; large: {is_large}"));
        let mut result = (0..self.rng.u8(1..8)).try_for_each(|_| {
            sleep(world.scheduler.millis(0..100));
            let result;
            (_, after, result) = self.call(&calls, &after, true);
            result
        });
        if is_large {
            result = result.and_then(|()| make_large(&calls));
        }
        let outcome = match result {
            Err(error) if !(is_for_the_network(&error) || world.was_away(visit)) => {
                panic!("in a transaction: {error:?}")
            }
            Ok(()) if shown(&after) != self.expected.contents() => {
                match mount.catalog.commit(me, transaction.root(), Purpose::Any) {
                    // A large one also gives up when other commits keep getting in its way.
                    Err(Error::Conflict(_)) if is_large => Outcome::NotDone,
                    // One of its files had another name in a dropped table, which has been reclaimed meanwhile.
                    Err(Error::Conflict(with))
                        if with.contains("\".dropped/") && world.history != History::Kept =>
                    {
                        Outcome::NotDone
                    }
                    Err(error) if !is_for_the_network(&error) && world.was_away(visit) => {
                        Outcome::NotDone
                    }
                    result => mount.outcome(&result),
                }
            }
            _ => Outcome::NotDone,
        };
        if outcome == Outcome::Done {
            world.scheduler.count(if is_large {
                "a large transaction commits"
            } else {
                "a small transaction commits"
            });
        }
        Change { outcome, after, closed: None }
    }

    fn step(&mut self, host: usize) {
        let world = self.world;
        let ((visit, mount), (pid, me)) = (world.visit(host), world.new_process());
        let Change { outcome, after, closed } = if self.rng.u8(..6) == 0 {
            self.transact(visit, &mount, &me)
        } else {
            self.operate(&mount, &me)
        };
        world.scheduler.note(format_args!("process {pid}: {outcome:?}"));
        drop(mount);
        let (found, old, new) = (self.look(host), self.expected.contents(), shown(&after));
        let has_happened = found != old;
        assert!(
            !has_happened || found == new,
            "found {found:#?}\nand neither {old:#?}\nnor {new:#?}"
        );
        let close_is_excused = |path| match new.get(&path).map(|it| &it.data) {
            Some(Data::File(bytes)) => world.was_lost(visit) || world.is_set_aside(visit, bytes),
            _ => false,
        };
        match (outcome, has_happened) {
            (Outcome::Done, false) if old != new => {
                assert!(
                    closed.is_some_and(close_is_excused),
                    "the change of process {pid} is lost"
                );
            }
            (Outcome::NotDone, true) => {
                panic!("the change of process {pid} was refused, and is there")
            }
            (Outcome::Unknown, true) => {
                world.scheduler.count("a change whose outcome was unknown is there");
            }
            _ => {}
        }
        world.expect(pid, if has_happened { Outcome::Done } else { Outcome::NotDone });
        if has_happened {
            self.expected.model = after;
        }
    }
}
