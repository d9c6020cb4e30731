//! A crash, and an I/O error, at every step of every kind of commit, and of recovery.
//!
//! The engine calls a hook before each change to its data directory. A *crash* is a copy of the
//! directory made in that hook, so everything written so far is there and nothing else is. An
//! *error* fails that step, and in its lasting form every later step too. Either way the directory
//! must then open, hold what the model does before or after the action, and pass `fsck`.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::path::Path;
use std::rc::Rc;

use atomicfs_engine::internal::faults::{remove_hook, set_hook};
use atomicfs_engine::internal::{
    CatalogExt, Files, Optimize, Progress, Rewriter, SortKey, Task, Verdict,
};
use atomicfs_engine::{
    Access, Catalog, CreateOptions, DropOptions, Node, Purpose, Result, Uuid, XattrMode,
};
use fastrand::Rng;
use tempfile::TempDir;

use super::calls::path;
use super::driver::{History, random_op};
use super::engine::{Engine, copy, fsck, options, without_link_counts};
use super::is_soak;
use super::reference::{self, Contents, Model, Op, Rename, Where};

fn duplicate(directory: &Path) -> TempDir {
    copy(directory, &std::env::temp_dir())
}

/// Runs `work`, and returns a copy of `directory` from before each of its steps.
pub fn crashes(
    directory: &Path,
    work: impl FnOnce(&dyn Fn() -> usize),
) -> Vec<(&'static str, TempDir)> {
    let copies = Rc::new(RefCell::new(Vec::new()));
    let (taken, directory) = (Rc::clone(&copies), directory.to_owned());
    set_hook(move |step| {
        taken.borrow_mut().push((step, duplicate(&directory)));
        Ok(())
    });
    work(&|| copies.borrow().len());
    set_hook(|_| Ok(()));
    copies.take()
}

/// Runs `work` with step `at` failing, and with `lasting` all later ones.
pub fn failing<T>(at: usize, lasting: bool, work: impl FnOnce() -> T) -> T {
    let mut steps = 0..;
    set_hook(move |_| match steps.next() {
        Some(step) if step == at || (lasting && step > at) => {
            Err(std::io::Error::from_raw_os_error(libc::EIO))
        }
        _ => Ok(()),
    });
    let result = work();
    set_hook(|_| Ok(()));
    result
}

/// Opens the directory, and returns which of `allowed` it holds.
#[track_caller]
pub fn recovered(
    directory: TempDir,
    history: History,
    allowed: &[Contents],
    context: &str,
) -> usize {
    let catalog = Catalog::open(directory.path(), options(history));
    let catalog = Some(catalog.unwrap_or_else(|error| panic!("{context}: {error}")));
    let engine = Engine {
        catalog,
        history,
        me: atomicfs_engine::Caller::current(),
        dropped: Vec::new(),
        directory,
    };
    let found = without_link_counts(engine.view(&[]));
    let at = allowed.iter().rposition(|it| without_link_counts(it.clone()) == found);
    let at =
        at.unwrap_or_else(|| panic!("{context}: found {found:#?}\nand not {:#?}", allowed.last()));
    engine.catalog().do_upkeep(false).unwrap_or_else(|error| panic!("{context}: {error}"));
    assert_eq!(without_link_counts(engine.view(&[])), found, "{context}: after reclaiming");
    fsck(&engine.close(), false, context);
    at
}

/// Crashes and fails the recovery of `directory` at each of its steps. Returns how many it has.
pub fn interrupt_recovery(
    directory: &Path,
    history: History,
    allowed: &[Contents],
    context: &str,
) -> usize {
    let place = directory.parent().unwrap();
    let first = copy(directory, place);
    let copies =
        crashes(first.path(), |_| drop(Catalog::open(first.path(), options(history)).unwrap()));
    let steps = copies.len();
    for (at, (step, crashed)) in copies.into_iter().enumerate() {
        let context = format!("{context}, and then in recovery at {at} ({step})");
        recovered(copy(crashed.path(), place), history, allowed, &format!("{context}, a crash"));
        let failed = copy(directory, place);
        failing(at, at % 2 == 0, || drop(Catalog::open(failed.path(), options(history))));
        recovered(failed, history, allowed, &format!("{context}, an error"));
    }
    steps
}

struct Trials {
    /// A closed data directory that holds what `model` does.
    base: TempDir,
    model: Model,
    dropped: Vec<Uuid>,
    history: History,
    rng: Rng,
    faults: Cell<usize>,
    steps: BTreeSet<&'static str>,
}

impl Trials {
    fn new(history: History, seed: u64) -> Self {
        set_hook(|_| Ok(()));
        let base = Engine::new(history).close();
        let (model, rng) = (Model::default(), Rng::with_seed(seed));
        Self {
            base,
            model,
            dropped: Vec::new(),
            history,
            rng,
            faults: 0.into(),
            steps: BTreeSet::new(),
        }
    }

    fn open(&self) -> Engine {
        Engine {
            dropped: self.dropped.clone(),
            ..Engine::open(duplicate(self.base.path()), self.history)
        }
    }

    /// Makes changes with no fault.
    fn prepare(&mut self, ops: &[Op]) {
        let mut engine = self.open();
        for op in ops {
            engine.try_apply(op).unwrap();
            self.model.apply(op).unwrap();
        }
        self.dropped.clone_from(&engine.dropped);
        self.base = engine.close();
    }

    fn op(&mut self, op: &Op) {
        self.action(&format!("{op:?}"), std::slice::from_ref(op), |engine| engine.try_apply(op));
    }

    fn transaction(&mut self, ops: &[Op], padding: usize) {
        self.action(&format!("a transaction of {ops:?} and {padding}"), ops, |engine| {
            let top = path(".txn/t");
            engine.try_apply(&Op::Mkdir(top.clone()))?;
            ops.iter().try_for_each(|op| engine.try_apply(&op.under(&top)))?;
            // Changes of no effect make it a large one. They are all alike, so none needs a fault.
            unhooked(|| {
                (0..padding).try_for_each(|_| engine.try_apply(&Op::Chmod(top.clone(), 0o755)))
            })?;
            engine.catalog().commit(&engine.me, engine.find(&top)?.node, Purpose::Any).map(drop)
        });
    }

    /// Tries every fault in `action`, which must do what `effect` does to the model, at one instant.
    fn action(&mut self, name: &str, effect: &[Op], action: impl Fn(&mut Engine) -> Result<()>) {
        let before = self.model.contents();
        for op in effect {
            self.model.apply(op).unwrap();
        }
        let (states, history) = ([before, self.model.contents()], self.history);
        let copies_index = self.rng.u8(..8) == 0 || self.faults.get() == 0;
        let finish = |engine: &mut Engine| {
            let _ = engine.catalog().do_upkeep(copies_index);
            engine.catalog = None;
        };

        let (mut engine, mut done_at) = (self.open(), 0);
        let directory = engine.directory.path().to_owned();
        let copies = crashes(&directory, |steps| {
            action(&mut engine).unwrap_or_else(|error| panic!("{name}: {error}"));
            done_at = steps();
            finish(&mut engine);
        });
        let mut reached = 0;
        for (at, (step, crashed)) in copies.into_iter().enumerate() {
            let context = format!("{name}, at {at} ({step})");
            reached = reached.max(usize::from(at >= done_at));
            if is_soak() || self.rng.u8(..50) == 0 {
                let steps =
                    interrupt_recovery(crashed.path(), history, &states[reached..], &context);
                self.faults.set(self.faults.get() + 2 * steps);
            }
            // What a crash has once shown committed, no later one may lose.
            reached +=
                recovered(crashed, history, &states[reached..], &format!("{context}, a crash"));
            for lasting in if is_soak() { vec![false, true] } else { vec![self.rng.bool()] } {
                let mut engine = self.open();
                let result = failing(at, lasting, || (action(&mut engine), finish(&mut engine)).0);
                let context = format!("{context}, an error ({lasting}) that gave {result:?}");
                recovered(
                    engine.close(),
                    history,
                    &states[usize::from(result.is_ok())..],
                    &context,
                );
                self.faults.set(self.faults.get() + 1);
            }
            self.faults.set(self.faults.get() + 1);
            self.steps.insert(step);
        }
        self.dropped.clone_from(&engine.dropped);
        self.base = engine.close();
        recovered(duplicate(self.base.path()), history, &states[1..], name);
    }
}

impl Drop for Trials {
    fn drop(&mut self) {
        remove_hook();
        println!("{} faults", self.faults.get());
    }
}

/// Runs `work` on another thread, which has no hook.
fn unhooked<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join().unwrap())
}

fn mkdir(at: &str) -> Op {
    Op::Mkdir(path(at))
}

fn write(to: &str, at: Where, first: u8) -> Op {
    Op::Write { path: path(to), at, first, len: 5000 }
}

fn rename(from: &str, to: &str, how: Rename) -> Op {
    Op::Rename(path(from), path(to), how)
}

fn with_tables(history: History) -> Trials {
    let mut trials = Trials::new(history, 1);
    trials.prepare(&[mkdir("d"), mkdir("d/a"), mkdir("d/b"), write("d/a/1", Where::Instead, 1)]);
    trials
}

#[test]
fn ddl_survives_every_fault() {
    let mut trials = with_tables(History::Kept);
    for op in [
        mkdir("e"),
        mkdir("e/c"),
        rename("d/a", "e/a", Rename::Replace),
        rename("e", "f", Rename::NoReplace),
        rename("f/a", "d/b", Rename::Exchange),
        rename("d", "f", Rename::Exchange),
        rename("f/b", "d/c", Rename::Replace),
        Op::Detach(path("d/c")),
        Op::Attach(path("d/c")),
        Op::Drop(path("d/c")),
        Op::Undrop(path("d/back")),
        Op::Rmdir(path("f")),
    ] {
        trials.op(&op);
    }
    trials.action("ALTER", &[], |engine| {
        let (table, name) = (engine.find(&path("d/back"))?.node, "user.atomicfs.comment".as_ref());
        engine.catalog().set_xattr(&engine.me, table, name, Some(b"it's"), XattrMode::Any)
    });
    trials.action("CREATE with a schema", &[mkdir("d/s")], |engine| {
        let mut options = CreateOptions::default();
        options.schema = Some("n Int8".to_owned());
        engine
            .catalog()
            .create(&engine.me, engine.find(&path("d"))?.node, "s".as_ref(), 0o755, &options)
            .map(drop)
    });
    for step in [
        "write metadata",
        "rename in metadata",
        "link in metadata",
        "copy the index",
        "flush the index",
        "drain the write-ahead log",
    ] {
        assert!(trials.steps.contains(step), "{step} is not in {:?}", trials.steps);
    }
}

#[test]
fn parts_and_reclaiming_survive_every_fault() {
    let mut trials = with_tables(History::Pinned);
    for op in [
        write("d/a/2", Where::Instead, 2),
        write("d/a/2", Where::Instead, 3),
        write("d/a/2", Where::AtTheEnd, 4),
        write("d/a/2", Where::At(10), 5),
        Op::Truncate(path("d/a/2"), 77),
        Op::Link(path("d/a/2"), path("d/a/3")),
        Op::Link(path("d/a/1"), path("d/b/1")),
        Op::Symlink(path("d/a/s"), "nowhere".to_owned()),
        Op::Chmod(path("d/a/2"), 0o600),
        Op::Tag(path("d/a/2"), b"tag".to_vec()),
        mkdir("d/a/sub"),
        rename("d/a/2", "d/a/1", Rename::Replace),
        Op::Unlink(path("d/a/3")),
        // Its store directory has the bytes of d/b/1, which have to move out.
        Op::Drop(path("d/a")),
    ] {
        trials.op(&op);
    }
    trials.action("a writer that syncs and dies", &[write("d/b/2", Where::Instead, 6)], |engine| {
        let (_, handle) = engine.catalog().create_file(
            &engine.me,
            engine.find(&path("d/b"))?.node,
            Some("2".as_ref()),
            0o644,
        )?;
        handle.write_at(&reference::bytes(6, 5000), 0)?;
        handle.sync()
    });
    trials.action("a writer that dies", &[], |engine| {
        engine
            .catalog()
            .open_file(&engine.me, engine.find(&path("d/b/2"))?.node, Access::Write)?
            .write_at(b"half", 5000)
    });
    trials.action("a purge", &[Op::Drop(path("d"))], |engine| {
        let mut options = DropOptions::default();
        options.purge = true;
        engine.catalog().drop(&engine.me, Node::ROOT, "d".as_ref(), options).map(drop)
    });
    for step in
        ["make a blob", "write a blob", "link a blob", "delete a blob", "remove a store directory"]
    {
        assert!(trials.steps.contains(step), "{step} is not in {:?}", trials.steps);
    }
}

#[test]
fn transactions_and_undoing_survive_every_fault() {
    let mut trials = with_tables(History::Kept);
    trials.action("a pin", &[], |engine| engine.try_apply(&mkdir(".snapshots/first")));
    trials.transaction(&[write("d/a/1", Where::AtTheEnd, 2), write("d/b/1", Where::Instead, 3)], 0);
    trials.transaction(
        &[mkdir("d/c"), rename("d/b/1", "d/c/1", Rename::Replace), Op::Rmdir(path("d/b"))],
        520,
    );
    let in_transaction = |engine: &Engine, purpose, work: &dyn Fn(Node) -> Result<()>| {
        let transaction = engine.catalog().begin(&engine.me)?;
        work(transaction.root())?;
        engine.catalog().commit(&engine.me, transaction.root(), purpose).map(drop)
    };
    trials.action("a restore", &[write("d/a/1", Where::Instead, 1)], |engine| {
        let then = engine.catalog().snapshot("first".as_ref())?;
        in_transaction(engine, Purpose::Restore, &|root| {
            engine.catalog().restore(&engine.me, root, "d/a".as_ref(), &then)
        })
    });
    trials.action("a clone", &[mkdir("d/e"), write("d/e/1", Where::Instead, 3)], |engine| {
        in_transaction(engine, Purpose::Clone, &|root| {
            let database = engine.catalog().lookup(&engine.me, root, "d".as_ref())?.node;
            engine.catalog().clone_tree(
                &engine.me,
                (database, "c".as_ref()),
                (database, "e".as_ref()),
            )
        })
    });
    let moved = [write("d/e/2", Where::Instead, 7), Op::Chmod(path("d/e/2"), 0o600)];
    trials.action("an import that moves", &moved, |engine| {
        use std::os::unix::fs::MetadataExt;
        let outside = tempfile::tempdir()?;
        let source = outside.path().join("part");
        std::fs::write(&source, reference::bytes(7, 5000))?;
        let identity = source.metadata().map(|it| (it.dev(), it.ino()))?;
        let result = in_transaction(engine, Purpose::Import, &|root| {
            let look_up = |at, name: &str| {
                engine.catalog().lookup(&engine.me, at, name.as_ref()).map(|it| it.node)
            };
            let is_taken = engine.catalog().adopt(
                &engine.me,
                (&source, identity),
                look_up(look_up(root, "d")?, "e")?,
                "2".as_ref(),
            )?;
            is_taken.then_some(()).ok_or(atomicfs_engine::Error::Invalid("it would be copied"))
        });
        assert!(
            source.exists() || engine.find(&path("d/e/2")).is_ok(),
            "the file is in neither place"
        );
        result
    });

    // Enough that undoing their removal takes a transaction of its own.
    let names: Vec<_> = (0..260).map(|n| path(&format!("d/e/s{n}"))).collect();
    trials.prepare(&Vec::from_iter(
        names.iter().map(|name| Op::Symlink(name.clone(), "x".to_owned())),
    ));
    let mut engine = trials.open();
    let removals = names.into_iter().chain([path("d/e/1"), path("d/e/2")]).map(Op::Unlink);
    removals.chain([Op::Rmdir(path("d/e"))]).for_each(|op| engine.try_apply(&op).unwrap());
    trials.base = engine.close();
    trials.model.apply(&Op::Drop(path("d/e"))).unwrap();
    trials.action("undoing rm -rf", &[Op::Undrop(path("d/e"))], |engine| {
        engine.catalog().undrop(&engine.me, "d".as_ref(), Some("e".as_ref()), None)
    });
}

#[test]
fn random_operations_survive_every_fault() {
    for seed in 0..if is_soak() { 4 } else { 1 } {
        let history = if seed % 2 == 0 { History::Pinned } else { History::Kept };
        let mut trials = Trials::new(history, seed);
        for round in 0..if is_soak() { 200 } else { 100 } {
            let may_undrop = history == History::Kept && trials.model.has_dropped();
            let op = random_op(&mut trials.rng, &trials.model.contents(), may_undrop);
            match trials.model.clone().apply(&op) {
                Err(_) => {}
                Ok(()) if round % 8 == 7 => trials.op(&op),
                Ok(()) => trials.prepare(&[op]),
            }
        }
        assert!(trials.faults.get() > 0);
    }
}

#[test]
fn the_migration_from_format_1_survives_every_fault() {
    use std::os::unix::fs::FileExt;
    const USER_VERSION: u64 = 60;
    let trials = with_tables(History::Kept);
    let index = std::fs::File::options()
        .read(true)
        .write(true)
        .open(trials.base.path().join("index.db"))
        .unwrap();
    // Nothing in it has a form that format 1 lacks.
    index.write_all_at(&1_u32.to_be_bytes(), USER_VERSION).unwrap();
    interrupt_recovery(trials.base.path(), History::Kept, &[trials.model.contents()], "format 1");
    let open =
        |_: &dyn Fn() -> usize| drop(Catalog::open(trials.base.path(), options(History::Kept)));
    assert!(crashes(trials.base.path(), open).iter().any(|(step, _)| *step == "migrate the index"));
    let mut version = [0; 4];
    index.read_exact_at(&mut version, USER_VERSION).unwrap();
    assert_eq!(u32::from_be_bytes(version), 2);
}

/// It stands in for Parquet's: a merged part is its inputs, one after the other.
struct Concatenate;

impl Rewriter for Concatenate {
    fn run(&mut self, task: Task, _: &[SortKey], files: &mut Files) -> Result<Vec<Verdict>> {
        for (input, size) in files.sizes().into_iter().enumerate().filter(|_| task == Task::Merge) {
            let mut bytes = vec![0; size.try_into().unwrap()];
            files.read(input, &mut bytes, 0).and_then(|_| files.write(&bytes))?;
        }
        Ok(vec![Ok(0)])
    }
}

#[test]
fn a_merge_survives_every_fault() {
    let mut trials = with_tables(History::Pinned);
    let part = |to: &str, first, len| Op::Write { path: path(to), at: Where::Instead, first, len };
    trials.prepare(&[part("d/b/1.pq", 1, 100), part("d/b/2.pq", 2, 200)]);
    // The merged part's name is its first input's with a number that the engine chooses.
    let mut engine = trials.open();
    let optimize = |engine: &mut Engine| {
        let (progress, out) = (&Progress::default(), &mut std::io::sink());
        let mut job = Optimize {
            caller: &engine.me,
            rewriter: &mut Concatenate,
            dry_run: false,
            progress,
            out,
        };
        engine.catalog().optimize(Node::ROOT, &mut job)
    };
    optimize(&mut engine).unwrap();
    let name = engine.view(&[]).into_keys().next_back().unwrap().join("/");
    assert!(name.starts_with("d/b/1.merged-"), "{name}");
    let effect = [
        Op::Unlink(path("d/b/1.pq")),
        Op::Unlink(path("d/b/2.pq")),
        part(&name, 1, 100),
        Op::Write { path: path(&name), at: Where::AtTheEnd, first: 2, len: 200 },
    ];
    trials.action("a merge", &effect, optimize);
}
