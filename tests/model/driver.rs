//! Runs seeded random operations against the model and against the real thing.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::reference::{Contents, Model, Op, Path, Rename, Where};

/// The real thing: the engine, or a mount.
pub trait Subject {
    /// Fails with an errno, or with 0 if it cannot tell which.
    fn apply(&mut self, op: &Op) -> Result<(), i32>;
    fn ts(&mut self) -> u64;
    /// Everything in a snapshot, or in the live tree.
    fn contents(&mut self, snapshot: Option<&str>) -> Contents;
    fn pin(&mut self, name: &str, pinned: bool);
    fn restart(&mut self, cleanly: bool);
}

#[derive(Clone, Copy, PartialEq)]
pub enum History {
    /// Every commit is kept, and dropped tables can come back.
    Kept,
    /// Only pins keep anything.
    Pinned,
}

struct Dice<'a> {
    rng: &'a mut Rng,
    contents: &'a Contents,
}

impl Dice<'_> {
    fn name(&mut self) -> String {
        self.rng.choice(["a", "b", "c.d", "e%"]).unwrap().to_owned()
    }

    fn at_depth(&mut self, depth: usize) -> Path {
        (0..depth).map(|_| self.name()).collect()
    }

    /// Mostly something that exists.
    fn old(&mut self) -> Path {
        match self.rng.choice(self.contents.keys()) {
            Some(path) if self.rng.u8(..10) > 0 => path.clone(),
            _ => self.new_path(),
        }
    }

    /// Mostly a name in a directory that exists.
    fn new_path(&mut self) -> Path {
        let directories: Vec<_> = self
            .contents
            .iter()
            .filter(|(path, item)| item.data == super::reference::Data::Directory && path.len() < 5)
            .collect();
        match self.rng.choice(directories) {
            Some((path, _)) if self.rng.u8(..8) > 0 => [path.clone(), vec![self.name()]].concat(),
            _ => {
                let depth = self.rng.usize(1..4);
                self.at_depth(depth)
            }
        }
    }

    fn either(&mut self) -> Path {
        if self.rng.bool() { self.old() } else { self.new_path() }
    }

    fn op(&mut self, may_undrop: bool) -> Op {
        match self.rng.u8(..100) {
            0..14 => Op::Mkdir(self.new_path()),
            14..18 => Op::Rmdir(self.old()),
            18..50 => {
                let at = [Where::Instead, Where::AtTheEnd, Where::At(self.rng.usize(..9000))]
                    [self.rng.usize(..3)];
                Op::Write {
                    path: self.either(),
                    at,
                    first: self.rng.u8(..),
                    len: self.rng.usize(1..6000),
                }
            }
            50..55 => Op::Truncate(self.old(), self.rng.usize(..3) * self.rng.usize(..5000)),
            55..60 => Op::Unlink(self.old()),
            60..78 => {
                let (from, how) = (
                    self.old(),
                    [Rename::Replace, Rename::NoReplace, Rename::Exchange][self.rng.usize(..3)],
                );
                let to = if from.len() < 3 && self.rng.bool() {
                    self.at_depth(from.len())
                } else {
                    self.either()
                };
                Op::Rename(from, to, how)
            }
            78..85 => Op::Link(self.old(), self.new_path()),
            85..87 => Op::Symlink(self.new_path(), format!("/nowhere/{}", self.rng.u8(..))),
            87..90 => Op::Chmod(self.old(), 0o700 | self.rng.u16(..0o100)),
            90..93 => Op::Tag(self.old(), vec![self.rng.u8(..)]),
            93..95 => Op::Drop(self.at_depth(2)),
            95..97 if may_undrop => {
                let database = self.contents.keys().next().map(|path| path[0].clone());
                let table = self.name();
                database.map_or_else(
                    || Op::Mkdir(vec![table.clone()]),
                    |database| Op::Undrop(vec![database, table.clone()]),
                )
            }
            97 => Op::Detach(self.at_depth(2)),
            _ => Op::Attach(self.at_depth(2)),
        }
    }
}

fn compare(real: &Contents, model: &Contents, history: History, context: &str) {
    for path in real.keys().chain(model.keys()) {
        let (mut real, model) = (real.get(path).cloned(), model.get(path));
        // Reclaiming a table takes away names that the model still counts.
        if let (History::Pinned, Some(real), Some(model)) = (history, &mut real, model) {
            real.nlink = if real.data == super::reference::Data::Directory {
                real.nlink
            } else {
                model.nlink
            };
        }
        assert_eq!(real.as_ref(), model, "{context}: {path:?}");
    }
}

pub fn run(subject: &mut impl Subject, seed: u64, steps: usize, history: History) {
    let (mut rng, mut model) = (Rng::with_seed(seed), Model::default());
    let mut kept = BTreeMap::from([("0".to_owned(), Contents::new())]);
    if history == History::Pinned {
        kept.clear();
    }
    let (mut ts, mut contents) = (subject.ts(), model.contents());
    for step in 0..steps {
        let op = Dice { rng: &mut rng, contents: &contents }
            .op(history == History::Kept && model.has_dropped());
        let context = format!("seed {seed}, step {step}, {op:?}");
        match (subject.apply(&op), model.apply(&op)) {
            (Ok(()), Ok(())) => {}
            (Err(errno), Err(allowed)) if errno == 0 || allowed.contains(&errno) => {}
            (real, model) => panic!("{context}: got {real:?}, and the model says {model:?}"),
        }
        let (before, earlier) = (
            std::mem::replace(&mut ts, subject.ts()),
            std::mem::replace(&mut contents, model.contents()),
        );
        assert!(
            ts == before + 1 || (ts == before && contents == earlier),
            "{context}: ts went from {before} to {ts}"
        );
        if history == History::Kept {
            kept.insert(ts.to_string(), contents.clone());
        } else if rng.u8(..20) == 0 {
            let name = format!("pin{}", rng.u8(..6));
            let was_pinned = kept.remove(&name).is_some();
            subject.pin(&name, !was_pinned);
            kept.extend((!was_pinned).then(|| (name, contents.clone())));
        }
        if rng.u8(..100) == 0 {
            subject.restart(rng.bool());
            assert_eq!(subject.ts(), ts, "{context}: a restart changed ts");
        }
        if rng.u8(..10) == 0 || step + 1 == steps {
            compare(&subject.contents(None), &contents, history, &context);
            if let Some((name, then)) = rng.choice(&kept) {
                compare(
                    &subject.contents(Some(name)),
                    then,
                    history,
                    &format!("{context}, snapshot {name}"),
                );
            }
        }
    }
    assert!(ts > steps as u64 / 5, "seed {seed}: only {ts} of {steps} operations did anything");
    for (name, then) in &kept {
        compare(
            &subject.contents(Some(name)),
            then,
            history,
            &format!("seed {seed}, snapshot {name}"),
        );
        if history == History::Pinned {
            subject.pin(name, false);
        }
    }
}
