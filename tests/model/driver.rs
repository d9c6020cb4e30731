//! Runs seeded random operations against the model and against the real thing.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::merging::merge;
use super::reference::{Contents, Data, Model, Op, Path, Rename, Where};

/// The real thing: the engine, or a mount.
pub trait Subject {
    /// Fails with an errno, or with 0 if it cannot tell which.
    fn apply(&mut self, op: &Op) -> Result<(), i32>;
    fn ts(&mut self) -> u64;
    /// Everything in the view at `top`.
    fn contents(&mut self, top: &[String]) -> Contents;
    /// Commits the transaction at `top`, and says whether it won.
    fn commit(&mut self, top: &[String]) -> bool;
    fn restart(&mut self, cleanly: bool);

    /// Whether its tables have `writes=live`, where a new file commits before its bytes do.
    fn is_live(&self) -> bool {
        false
    }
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
            .filter(|(path, item)| item.data == Data::Directory && path.len() < 5)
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

/// An operation that is likely to make sense in `contents`.
pub fn random_op(rng: &mut Rng, contents: &Contents, may_undrop: bool) -> Op {
    Dice { rng, contents }.op(may_undrop)
}

fn view(hub: &str, name: &str) -> Path {
    vec![hub.to_owned(), name.to_owned()]
}

/// The model's side of an open transaction.
struct Transaction {
    base: Model,
    mine: Model,
    /// The `ts` at which it began.
    began: u64,
}

struct Run<'a, S> {
    subject: &'a mut S,
    rng: Rng,
    history: History,
    model: Model,
    ts: u64,
    /// What each snapshot that must still be there holds, by its name.
    kept: BTreeMap<String, Contents>,
    transaction: Option<Transaction>,
    context: String,
    /// How many transactions have committed over other commits.
    merges: u32,
}

impl<S: Subject> Run<'_, S> {
    fn compare(&mut self, top: &[String], model: &Contents) {
        let real = self.subject.contents(top);
        for path in real.keys().chain(model.keys()) {
            let (mut real, model) = (real.get(path).cloned(), model.get(path));
            // Reclaiming a table takes away names that the model still counts.
            if let (History::Pinned, Some(real), Some(model)) = (self.history, &mut real, model) {
                real.nlink = if real.data == Data::Directory { real.nlink } else { model.nlink };
            }
            assert_eq!(real.as_ref(), model, "{}: {top:?} {path:?}", self.context);
        }
    }

    /// Says whether it has written a new file outside the transaction.
    fn operate(&mut self) -> bool {
        let own = self.transaction.as_mut().filter(|_| self.rng.u8(..3) > 0);
        let top = if own.is_some() { view(".txn", "t") } else { Vec::new() };
        let model = own.map_or(&mut self.model, |it| &mut it.mine);
        let may_undrop = self.history == History::Kept && model.has_dropped();
        let op = random_op(&mut self.rng, &model.contents(), may_undrop);
        // The subject keeps one list of what has been dropped, which a rollback would spoil.
        if !top.is_empty()
            && matches!(op, Op::Drop(_) | Op::Undrop(_) | Op::Detach(_) | Op::Attach(_))
        {
            return false;
        }
        self.context = format!("{}, {top:?} {op:?}", self.context);
        let count = model.contents().len();
        match (self.subject.apply(&op.under(&top)), model.apply(&op)) {
            (Ok(()), Ok(())) => {}
            (Err(errno), Err(allowed)) if errno == 0 || allowed.contains(&errno) => {}
            (real, model) => panic!("{}: got {real:?}, and the model says {model:?}", self.context),
        }
        top.is_empty() && matches!(op, Op::Write { .. }) && model.contents().len() > count
    }

    fn begin_or_end(&mut self) {
        let top = view(".txn", "t");
        let Some(Transaction { base, mine, began }) = self.transaction.take() else {
            self.subject.apply(&Op::Mkdir(top)).unwrap();
            let mine = Model { next_id: self.model.next_id + 1000, ..self.model.clone() };
            self.transaction = Some(Transaction { base: self.model.clone(), mine, began: self.ts });
            return;
        };
        self.context += ", the end of a transaction";
        if self.rng.u8(..5) > 0 {
            // Enough changes, of no effect, to have it committed the way that a large one is.
            for _ in 0..if self.rng.u8(..3) == 0 { 520 } else { 0 } {
                self.subject.apply(&Op::Chmod(top.clone(), 0o755)).unwrap();
            }
            if self.subject.commit(&top) {
                let merged = merge(&base, &mine, &self.model);
                self.model =
                    merged.unwrap_or_else(|| panic!("{}: it should have lost", self.context));
                self.model.next_id = mine.next_id;
                self.merges += u32::from(began != self.ts);
                return self.compare(&[], &self.model.contents());
            }
            assert_ne!(began, self.ts, "{}: it lost to nobody", self.context);
        }
        self.compare(&top, &mine.contents());
        self.subject.apply(&Op::Rmdir(top)).unwrap();
    }

    fn step(&mut self) {
        let (mut before, earlier) = (self.ts, self.model.contents());
        let odds = if self.transaction.is_some() { 12 } else { 25 };
        if self.rng.u8(..odds) == 0 {
            self.begin_or_end();
        } else if self.operate() && self.subject.is_live() {
            before += 1;
        }
        self.ts = self.subject.ts();
        let (ts, contents) = (self.ts, self.model.contents());
        assert!(
            ts == before + 1 || (ts == before && contents == earlier),
            "{}: ts went from {before} to {ts}",
            self.context
        );
        if self.history == History::Kept {
            self.kept.insert(ts.to_string(), contents.clone());
        } else if self.rng.u8(..20) == 0 {
            let name = format!("pin{}", self.rng.u8(..6));
            let (pin, was_pinned) = (view(".snapshots", &name), self.kept.remove(&name).is_some());
            self.subject.apply(&if was_pinned { Op::Rmdir(pin) } else { Op::Mkdir(pin) }).unwrap();
            self.kept.extend((!was_pinned).then(|| (name, contents.clone())));
        }
        if self.rng.u8(..100) == 0 {
            self.subject.restart(self.rng.bool());
            self.transaction = None;
            assert_eq!(self.subject.ts(), ts, "{}: a restart changed ts", self.context);
        }
        if self.rng.u8(..10) == 0 {
            self.compare(&[], &contents);
            if let Some((name, then)) = self.rng.choice(self.kept.clone()) {
                self.compare(&view(".snapshots", &name), &then);
            }
        }
    }
}

/// Returns how many transactions committed over other commits.
pub fn run(subject: &mut impl Subject, seed: u64, steps: u64, history: History) -> u32 {
    let kept =
        (history == History::Kept).then(|| ("0".to_owned(), Contents::new())).into_iter().collect();
    let (rng, model) = (Rng::with_seed(seed), Model::default());
    let mut run = Run {
        subject,
        rng,
        history,
        model,
        ts: 0,
        kept,
        transaction: None,
        context: String::new(),
        merges: 0,
    };
    for step in 0..steps {
        run.context = format!("seed {seed}, step {step}");
        run.step();
    }
    assert!(run.ts > steps / 8, "seed {seed}: only {} of {steps} operations did anything", run.ts);
    if run.transaction.is_some() {
        run.subject.apply(&Op::Rmdir(view(".txn", "t"))).unwrap();
    }
    run.compare(&[], &run.model.contents());
    for (name, then) in std::mem::take(&mut run.kept) {
        run.compare(&view(".snapshots", &name), &then);
        if history == History::Pinned {
            run.subject.apply(&Op::Rmdir(view(".snapshots", &name))).unwrap();
        }
    }
    run.merges
}
