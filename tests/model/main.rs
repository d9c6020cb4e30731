//! The engine against the model, with no mount. The mount's tests run the same model.

mod calls;
mod cluster;
mod driver;
mod edits;
mod engine;
mod faults;
mod merging;
mod power;
mod reference;
mod runtime;
mod sources;

use std::path::PathBuf;

use atomicfs_engine::WriteMode;
use atomicfs_engine::internal::CatalogExt;

use self::driver::{History, Subject};
use self::engine::Engine;
use self::reference::Op;

/// `scripts/soak` asks for the full counts.
fn is_soak() -> bool {
    std::env::var_os("ATOMICFS_SOAK").is_some()
}

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("ATOMICFS_SEEDS").map_or(12, |count| count.parse().unwrap())
}

fn files_under(directory: PathBuf) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    entries
        .flat_map(|path| {
            if path.is_dir() && !path.is_symlink() && path.file_name().unwrap().len() == 3 {
                files_under(path)
            } else {
                vec![path]
            }
        })
        .collect()
}

#[test]
fn every_commit_agrees_with_the_model() {
    let merges: u32 = seeds()
        .map(|seed| driver::run(&mut Engine::new(History::Kept), seed, 600, History::Kept))
        .sum();
    assert!(merges > 20, "only {merges} transactions committed over other commits");
}

#[test]
fn live_tables_agree_with_the_model() {
    engine::WRITES.set(WriteMode::Live);
    for seed in seeds().step_by(2) {
        let history = if seed % 4 == 0 { History::Kept } else { History::Pinned };
        driver::run(&mut Engine::new(history), seed, 600, history);
    }
}

#[test]
fn pins_outlast_reclaiming_and_nothing_else_does() {
    for seed in seeds() {
        let mut engine = Engine::new(History::Pinned);
        driver::run(&mut engine, seed, 600, History::Pinned);
        for database in engine.contents(&[]).into_keys().filter(|path| path.len() == 1) {
            engine.try_apply(&Op::Drop(database)).unwrap();
        }
        engine.catalog().reclaim().unwrap();
        for directory in ["store", "metadata", "metadata_dropped", "data"] {
            assert_eq!(
                files_under(engine.directory.path().join(directory)),
                [] as [PathBuf; 0],
                "seed {seed}"
            );
        }
    }
}

#[test]
fn a_lost_index_is_rebuilt_with_its_history() {
    for seed in seeds().step_by(2) {
        let history = if seed % 4 == 0 { History::Kept } else { History::Pinned };
        let mut engine = Forgetful(Engine::new(history));
        driver::run(&mut engine, seed, 600, history);
    }
}

/// Makes sure at each restart that the index could have been lost there.
struct Forgetful(Engine);

impl Subject for Forgetful {
    fn apply(&mut self, op: &Op) -> Result<(), i32> {
        self.0.apply(op)
    }

    fn ts(&mut self) -> u64 {
        self.0.ts()
    }

    fn contents(&mut self, top: &[String]) -> reference::Contents {
        self.0.contents(top)
    }

    fn commit(&mut self, top: &[String]) -> bool {
        self.0.commit(top)
    }

    fn restart(&mut self, copies_index: bool) {
        let (engine, mut views) = (&mut self.0, vec![Vec::new()]);
        let mut pins = Vec::new();
        engine.catalog().report(atomicfs_engine::Report::Snapshots, &mut pins).unwrap();
        let pins = serde_json::Deserializer::from_slice(&pins).into_iter::<serde_json::Value>();
        let past = (engine.history == History::Kept).then(|| (engine.ts() / 2).to_string());
        let names = pins.map(|pin| pin.unwrap()["name"].as_str().unwrap().to_owned()).chain(past);
        views.extend(names.map(|name| vec![".snapshots".to_owned(), name]));
        engine.catalog = None;
        let lost = engine::copy(engine.directory.path(), &std::env::temp_dir());
        engine.restart(true);
        engine.catalog().do_upkeep(copies_index).unwrap();

        std::fs::remove_file(lost.path().join("index.db")).unwrap();
        engine::fsck(&lost, true, "the rebuild");
        let rebuilt = Engine::open(lost, engine.history);
        for top in views {
            let mut found = rebuilt.view(&top);
            // Bytes that were waiting to be reclaimed, or were in a transaction.
            let holders: Vec<_> = found
                .keys()
                .filter(|path| path.get(2).is_some_and(|it| it == "_recovered"))
                .cloned()
                .collect();
            for path in holders {
                found.remove(&path);
                found.get_mut(&path[..2]).unwrap().nlink -= u32::from(path.len() == 3);
            }
            assert_eq!(
                engine::without_link_counts(found),
                engine::without_link_counts(engine.view(&top)),
                "{top:?}"
            );
        }
    }
}
