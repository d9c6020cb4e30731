//! One large file, edited at random, against a vector of its bytes: in both kinds of table, with
//! snapshots, crashes, I/O errors and power cuts.

use atomicfs_engine::internal::CatalogExt;
use atomicfs_engine::internal::faults::remove_hook;
use atomicfs_engine::{Access, Allocation, Error, Handle, Result, WriteMode};
use fastrand::Rng;
use tempfile::TempDir;

use super::calls::{path, read_all};
use super::driver::History;
use super::engine::{Engine, WRITES, fsck};
use super::faults::{crashes, failing};
use super::is_soak;
use super::power::{Synced, cut, watched};
use super::reference::{Op, Where, bytes};

/// Large enough for its edits to be stored as patches.
const BYTES: usize = 400_000;
const FILE: &str = "d/t/f";

#[derive(Clone, Copy, Debug)]
enum Edit {
    Write {
        at: usize,
        first: u8,
        len: usize,
    },
    Resize(usize),
    Allocate {
        at: usize,
        len: usize,
        how: Allocation,
        keeps_size: bool,
    },
    /// From the file as it was at the start.
    Copy {
        from: usize,
        to: usize,
        len: usize,
    },
}

impl Edit {
    fn random(rng: &mut Rng, size: usize) -> Self {
        let (at, len) = (rng.usize(..size + 9000), rng.usize(1..20_000));
        match rng.u8(..20) {
            0 => Self::Resize(rng.usize(size * 9 / 10..size * 11 / 10 + 9000)),
            1 if rng.u8(..4) == 0 => Self::Resize(rng.usize(..2) * rng.usize(..BYTES)),
            2..=4 => {
                let how =
                    [Allocation::Reserve, Allocation::Zero, Allocation::Punch][rng.usize(..3)];
                Self::Allocate { at, len, how, keeps_size: how == Allocation::Punch || rng.bool() }
            }
            5 => Self::Copy { from: rng.usize(..BYTES - len), to: at, len },
            6 if size < BYTES / 2 => Self::Write { at: size, first: rng.u8(..), len: BYTES },
            7..=10 => Self::Write { at: size, first: rng.u8(..), len },
            _ => Self::Write { at, first: rng.u8(..), len },
        }
    }

    /// Returns the range that it may have changed.
    fn apply(self, file: &mut Vec<u8>) -> std::ops::Range<usize> {
        let mut put = |at: usize, data: &[u8]| {
            file.resize(file.len().max(at + data.len()), 0);
            file[at..at + data.len()].copy_from_slice(data);
            at..at + data.len()
        };
        match self {
            Self::Write { at, first, len } => put(at, &bytes(first, len)),
            Self::Copy { from, to, len } => put(to, &bytes(1, BYTES)[from..from + len]),
            Self::Resize(len) => {
                file.resize(len, 0);
                len..usize::MAX
            }
            Self::Allocate { at, len, how, keeps_size } => {
                file.resize(file.len().max(if keeps_size { 0 } else { at + len }), 0);
                let len = if how == Allocation::Reserve { 0 } else { len };
                file.iter_mut().skip(at).take(len).for_each(|byte| *byte = 0);
                at..at + len
            }
        }
    }

    fn make(self, file: &Handle, original: &Handle) -> Result<()> {
        match self {
            Self::Write { at, first, len } => file.write_at(&bytes(first, len), at as u64),
            Self::Resize(len) => file.set_len(len as u64),
            Self::Allocate { at, len, how, keeps_size } => {
                file.allocate(at as u64, len as u64, how, keeps_size)
            }
            Self::Copy { from, to, len } => {
                let copied = file.copy_from(original, from as u64, to as u64, len as u64);
                copied.map(|copied| assert_eq!(copied, len as u64))
            }
        }
    }
}

fn open(engine: &Engine, at: &str, access: Access) -> Handle {
    engine.catalog().open_file(&engine.me, engine.find(&path(at)).unwrap().node, access).unwrap()
}

fn read(engine: &Engine, at: &str) -> Vec<u8> {
    let size = engine.find(&path(at)).unwrap().attr.size;
    read_all(&open(engine, at, Access::Read), size).unwrap()
}

/// Reads it whole, and again as `cp` does, which passes over holes.
#[track_caller]
fn assert_holds(file: &Handle, expected: &[u8], context: &str) {
    assert!(read_all(file, expected.len() as u64).unwrap() == expected, "{context}");
    let (mut copy, mut next) = (vec![0; expected.len()], 0);
    loop {
        let start = match file.seek(next, true) {
            Err(Error::PastTheEnd) => break,
            found => found.unwrap(),
        };
        next = file.seek(start, false).unwrap();
        let range = usize::try_from(start).unwrap()..usize::try_from(next).unwrap();
        assert!(!range.is_empty(), "{context}");
        file.read_at(&mut copy[range], start).unwrap();
    }
    assert!(copy == expected, "{context}: a hole has data");
}

/// What the file holds once a directory has been recovered.
fn recovered(directory: TempDir, context: &str) -> Vec<u8> {
    let recover = || {
        atomicfs_engine::internal::faults::set_hook(|_| Ok(()));
        let engine = Engine::open(directory, History::Pinned);
        engine.catalog().do_upkeep(false).unwrap();
        let found = read(&engine, FILE);
        fsck(&engine.close(), false, context);
        found
    };
    std::thread::scope(|scope| scope.spawn(recover).join().unwrap())
}

struct Run {
    /// These are dropped before the engine.
    writer: Option<Handle>,
    original: Handle,
    /// In a live table it has to see each write.
    reader: Handle,
    engine: Engine,
    synced: Synced,
    rng: Rng,
    bytes: Vec<u8>,
}

impl Run {
    fn new(writes: WriteMode, seed: u64) -> Self {
        WRITES.set(writes);
        let (mut engine, synced) = watched(History::Pinned);
        let write = |to| Op::Write { path: path(to), at: Where::Instead, first: 1, len: BYTES };
        for op in [Op::Mkdir(path("d")), Op::Mkdir(path("d/t")), write(FILE), write("d/t/original")]
        {
            engine.try_apply(&op).unwrap();
        }
        engine.catalog().sync().unwrap();
        Self {
            reader: open(&engine, FILE, Access::Read),
            original: open(&engine, "d/t/original", Access::Read),
            writer: Some(open(&engine, FILE, Access::Write)),
            engine,
            synced,
            rng: Rng::with_seed(seed),
            bytes: bytes(1, BYTES),
        }
    }

    fn writer(&self) -> &Handle {
        self.writer.as_ref().unwrap()
    }

    fn reopen(&mut self) {
        self.writer.take().unwrap().close().unwrap();
        self.writer = Some(open(&self.engine, FILE, Access::Write));
    }

    fn random_edit(&mut self) -> Edit {
        Edit::random(&mut self.rng, self.bytes.len())
    }
}

fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..if is_soak() { 10 * usual } else { usual }
}

#[test]
fn every_version_and_every_capture_keeps_its_bytes() {
    for seed in seeds(6) {
        let writes = if seed % 2 == 0 { WriteMode::Atomic } else { WriteMode::Live };
        let (mut run, mut pins) = (Run::new(writes, seed), Vec::new());
        let mut committed = run.bytes.clone();
        for step in 0..250 {
            let edit = run.random_edit();
            let context = format!("seed {seed}, step {step}, {edit:?}");
            edit.make(run.writer(), &run.original).unwrap();
            edit.apply(&mut run.bytes);
            let reader = if writes == WriteMode::Live { &run.reader } else { run.writer() };
            assert_holds(reader, &run.bytes, &context);
            match run.rng.u8(..24) {
                0..=4 => {
                    run.reopen();
                    committed.clone_from(&run.bytes);
                }
                5 | 6 => {
                    let name = format!(".snapshots/pin{step}");
                    run.engine.try_apply(&Op::Mkdir(path(&name))).unwrap();
                    let then = if writes == WriteMode::Live { &run.bytes } else { &committed };
                    pins.push((format!("{name}/{FILE}"), then.clone()));
                }
                7 => run.writer().sync().unwrap(),
                8 => run.engine.catalog().do_upkeep(false).unwrap(),
                _ => {}
            }
        }
        if writes == WriteMode::Atomic {
            assert_holds(&run.reader, &bytes(1, BYTES), "the first reader");
        }
        for (at, then) in pins {
            assert_holds(
                &open(&run.engine, &at, Access::Read),
                &then,
                &format!("seed {seed}, {at}"),
            );
        }
        let engine = { run }.engine;
        fsck(&engine.close(), false, &format!("seed {seed}"));
        remove_hook();
    }
}

#[test]
fn a_power_cut_loses_no_byte_that_was_synced() {
    for seed in seeds(4) {
        let mut run =
            Run::new(if seed % 4 == 0 { WriteMode::Atomic } else { WriteMode::Live }, seed);
        // The bytes that have been synced, and not touched since.
        let mut safe = Vec::from_iter(run.bytes.iter().copied().map(Some));
        for step in 0..200 {
            let edit = run.random_edit();
            edit.make(run.writer(), &run.original).unwrap();
            let range = edit.apply(&mut run.bytes);
            safe.iter_mut().take(range.end).skip(range.start).for_each(|byte| *byte = None);
            match run.rng.u8(..24) {
                0..=2 => run.reopen(),
                3 | 4 => drop(run.engine.catalog().capture(&run.engine.me).unwrap()),
                5 | 6 => {
                    run.writer().sync().unwrap();
                    safe = Vec::from_iter(run.bytes.iter().copied().map(Some));
                }
                7 => run.engine.catalog().do_upkeep(false).unwrap(),
                8..=10 => {
                    let context = format!("seed {seed}, step {step}");
                    let after = cut(run.engine.directory.path(), &run.synced, &mut run.rng);
                    let found = recovered(after, &context);
                    let is_lost =
                        |at: &usize| safe[*at].is_some_and(|it| found.get(*at) != Some(&it));
                    assert_eq!((0..safe.len()).find(is_lost), None, "{context}");
                }
                _ => {}
            }
        }
        drop(run);
        remove_hook();
    }
}

#[test]
fn a_live_file_loses_nothing_to_a_crash_or_an_error_at_any_step() {
    for seed in seeds(1) {
        let mut run = Run::new(WriteMode::Live, seed);
        let directory = run.engine.directory.path().to_owned();
        for step in 0..60 {
            let (edit, before) = (run.random_edit(), run.bytes.clone());
            let context = format!("seed {seed}, step {step}, {edit:?}");
            edit.apply(&mut run.bytes);
            let mut edited_at = 0;
            let copies = crashes(&directory, |steps| {
                edit.make(run.writer(), &run.original).unwrap();
                edited_at = steps();
                match step % 8 {
                    1 => run.reopen(),
                    3 => drop(run.engine.catalog().capture(&run.engine.me).unwrap()),
                    6 => run.writer().sync().unwrap(),
                    _ => {}
                }
            });
            for (at, (name, copy)) in copies.into_iter().enumerate() {
                let found = recovered(copy, &context);
                let is_right = found == run.bytes || (at < edited_at && found == before);
                assert!(is_right, "{context}: a crash at {at} ({name})");
            }
            if step % 8 == 4 {
                let writer = run.writer.take().unwrap();
                let _ = failing(run.rng.usize(..2), true, || writer.close());
                assert_holds(&run.reader, &run.bytes, &format!("{context}: a close that failed"));
                run.writer = Some(open(&run.engine, FILE, Access::Write));
            }
        }
        drop(run);
        remove_hook();
    }
}
