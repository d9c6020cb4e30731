//! Power cuts, simulated: any bytes that have not been synced may be short, zeros or missing, and
//! the index's log may end anywhere after its last sync. The mount's tests cut real filesystems.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use atomicfs_engine::internal::CatalogExt;
use atomicfs_engine::internal::faults::{remove_hook, set_hook};
use atomicfs_engine::{Access, Report};
use fastrand::Rng;
use tempfile::TempDir;

use super::driver::{History, random_op};
use super::engine::{Engine, copy, without_link_counts};
use super::faults::{interrupt_recovery, recovered};
use super::is_soak;
use super::reference::{Data, Model, Op, Where, bytes};

/// A copy on another filesystem has another page cache, as the same one has after a power cut.
const ELSEWHERE: &str = "/dev/shm";
const LOG: &str = "index.db-wal";

/// How much of each file is known to be on disk.
pub type Synced = Rc<RefCell<BTreeMap<PathBuf, u64>>>;

fn blobs(root: &Path) -> Vec<(PathBuf, u64)> {
    let list =
        |path: PathBuf| fs::read_dir(path).into_iter().flatten().map(|entry| entry.unwrap().path());
    let files = list(root.join("store"))
        .flat_map(list)
        .flat_map(list)
        .filter(|path| path.extension().is_none());
    let mut blobs: Vec<_> = files
        .map(|path| (path.strip_prefix(root).unwrap().to_owned(), path.metadata().unwrap().len()))
        .collect();
    blobs.sort_by(|one, other| one.0.file_name().cmp(&other.0.file_name()));
    blobs
}

pub fn watched(history: History) -> (Engine, Synced) {
    let (directory, synced) = (tempfile::tempdir().unwrap(), Synced::default());
    let (root, known) = (directory.path().to_owned(), Rc::clone(&synced));
    set_hook(move |step| {
        match step {
            "sync the index" => {
                known.borrow_mut().insert(LOG.into(), root.join(LOG).metadata()?.len());
            }
            "sync a file" | "sync everything" => known.borrow_mut().extend(blobs(&root)),
            _ => {}
        }
        Ok(())
    });
    (Engine::open(directory, history), synced)
}

/// A copy of the directory in which some of what was not synced has been lost.
pub fn cut(root: &Path, synced: &Synced, rng: &mut Rng) -> TempDir {
    let (after, synced) = (copy(root, ELSEWHERE.as_ref()), synced.borrow());
    let log = rng.bool().then(|| (LOG.into(), root.join(LOG).metadata().unwrap().len()));
    if rng.bool() {
        // It is never synced.
        let redo = File::options().write(true).open(after.path().join("index.db-redo")).unwrap();
        redo.set_len(rng.u64(..20_000)).unwrap();
    }
    for (path, len) in blobs(root).into_iter().chain(log) {
        let (safe, full) = (synced.get(&path).copied(), after.path().join(&path));
        let (file, start) = (File::options().write(true).open(&full).unwrap(), safe.unwrap_or(0));
        let at = rng.u64(start..=len.max(start));
        match rng.u8(..if path == Path::new(LOG) { 2 } else { 6 }) {
            _ if at >= len => {}
            0 => file.set_len(at).unwrap(),
            1 => file.write_all_at(&vec![0; usize::try_from(len - at).unwrap()], at).unwrap(),
            2 if safe.is_none() => fs::remove_file(full).unwrap(),
            _ => {}
        }
    }
    after
}

#[test]
fn a_power_cut_leaves_some_commit_since_the_last_sync() {
    let (mut cuts, mut losses) = (0, 0);
    for seed in 0..if is_soak() { 200 } else { 8 } {
        let history = if seed % 2 == 0 { History::Kept } else { History::Pinned };
        let (mut rng, mut model, (mut engine, synced)) =
            (Rng::with_seed(seed), Model::default(), watched(history));
        let mut allowed = vec![model.contents()];
        for round in 0..400 {
            let mut op = random_op(
                &mut rng,
                &model.contents(),
                history == History::Kept && model.has_dropped(),
            );
            if let Op::Write { len, .. } = &mut op
                && rng.u8(..8) == 0
            {
                // Too large to be summed at its commit.
                *len += 70_000;
            }
            if model.apply(&op).is_ok() {
                engine.try_apply(&op).unwrap();
                allowed.push(model.contents());
            }
            match rng.u8(..60) {
                0 => engine.catalog().sync().map(|()| allowed = vec![model.contents()]).unwrap(),
                1 => engine.catalog().do_upkeep(false).unwrap(),
                2..=4 => {
                    let (after, context) = (
                        cut(engine.directory.path(), &synced, &mut rng),
                        format!("seed {seed}, round {round}"),
                    );
                    let allowed = allowed.clone();
                    let at = std::thread::spawn(move || {
                        set_hook(|_| Ok(()));
                        if cuts % 40 == 39 {
                            interrupt_recovery(after.path(), history, &allowed, &context);
                        }
                        allowed.len() - 1 - recovered(after, history, &allowed, &context)
                    });
                    (cuts, losses) = (cuts + 1, losses + usize::from(at.join().unwrap() > 0));
                }
                _ => {}
            }
        }
        drop(engine);
        remove_hook();
    }
    println!("{cuts} cuts, of which {losses} lost commits");
    assert!(losses > cuts / 8, "only {losses} of {cuts} cuts lost anything");
}

#[test]
fn a_rollback_keeps_what_was_synced_salvages_the_rest_and_reuses_no_number() {
    let path = |text: &str| text.split('/').map(str::to_owned).collect::<Vec<_>>();
    let write = |to: &str, first| Op::Write { path: path(to), at: Where::Instead, first, len: 100 };
    let (mut engine, _) = watched(History::Kept);
    for op in [
        Op::Mkdir(path("d")),
        Op::Mkdir(path("d/t")),
        Op::Mkdir(path("d/gone")),
        write("d/gone/a", 1),
        write("d/t/log", 2),
        Op::Drop(path("d/gone")),
    ] {
        engine.try_apply(&op).unwrap();
    }
    let (mut expected, synced_ts) = (engine.view(&[]), engine.catalog().ts());
    let log = engine
        .catalog()
        .open_file(&engine.me, engine.find(&path("d/t/log")).unwrap().node, Access::Write)
        .unwrap();
    log.write_at(b"synced", 100).unwrap();
    log.sync().unwrap();
    expected.get_mut(&path("d/t/log")).unwrap().data =
        Data::File([bytes(2, 100), b"synced".to_vec()].concat());

    engine.try_apply(&write("d/t/torn", 3)).unwrap();
    let torn = blobs(engine.directory.path()).pop().unwrap().0;
    log.close().unwrap();
    for op in [
        write("d/t/whole", 4),
        Op::Undrop(path("d/back")),
        Op::Mkdir(path("e")),
        Op::Mkdir(path("e/t")),
    ] {
        engine.try_apply(&op).unwrap();
    }
    let (last_ts, after) =
        (engine.catalog().ts(), copy(engine.directory.path(), ELSEWHERE.as_ref()));
    File::options().write(true).open(after.path().join(torn)).unwrap().set_len(40).unwrap();
    set_hook(|_| Ok(()));
    interrupt_recovery(after.path(), History::Kept, std::slice::from_ref(&expected), "a rollback");

    let mut engine = Engine { dropped: Vec::new(), ..Engine::open(after, History::Kept) };
    assert_eq!(without_link_counts(engine.view(&[])), without_link_counts(expected));
    assert!(engine.catalog().ts() > last_ts);
    assert!(engine.find(&path(&format!(".snapshots/{}", synced_ts + 1))).is_err());
    let salvaged = engine
        .view(&path(".unfinished"))
        .into_iter()
        .map(|(name, item)| (name[0].split_once('.').unwrap().1.to_owned(), item.data));
    assert_eq!(
        Vec::from_iter(salvaged),
        [
            ("d.t.torn".to_owned(), Data::File(bytes(3, 40))),
            ("d.t.whole".to_owned(), Data::File(bytes(4, 100)))
        ]
    );
    let mut errors = Vec::new();
    engine.catalog().report(Report::Errors, &mut errors).unwrap();
    assert!(
        String::from_utf8(errors)
            .unwrap()
            .contains(&format!("commits {} to {last_ts} were rolled back", synced_ts + 1))
    );
    engine.catalog().undrop(&engine.me, "d".as_ref(), Some("gone".as_ref()), None).unwrap();
    engine.try_apply(&Op::Unlink(path("d/gone/a"))).unwrap();
}

#[test]
fn a_start_that_fails_after_a_power_cut_can_be_tried_again() {
    let (mut engine, _) = watched(History::Kept);
    let before = engine.view(&[]);
    engine.try_apply(&Op::Mkdir(vec!["lost".to_owned()])).unwrap();
    // The journal has the commit, and the index does not.
    let after = copy(engine.directory.path(), ELSEWHERE.as_ref());
    fs::write(after.path().join("index.db-redo"), "").unwrap();
    interrupt_recovery(after.path(), History::Kept, &[before], "a lost commit");
    drop(engine);
    remove_hook();
}
