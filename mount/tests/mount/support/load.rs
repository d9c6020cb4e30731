//! A mixed load whose every outcome is known.
//!
//! Each client has a database of its own, and each of its steps is one commit. So after a crash
//! the database must be as it was after some step: none before the last that was promised, and none
//! after the last that was begun.

use std::collections::{BTreeMap, VecDeque};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use fastrand::Rng;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};

/// Tables, which have no bytes, and parts, by their paths in the database.
type State = BTreeMap<String, Option<Arc<Vec<u8>>>>;

#[derive(Clone, Copy, PartialEq)]
pub enum Promise {
    /// Whatever has been seen.
    Seen,
    /// Whatever has been synced.
    Synced,
}

pub struct Client {
    mnt: PathBuf,
    name: String,
    rng: Rng,
    promise: Promise,
    /// The states that a crash could leave, oldest first.
    states: VecDeque<State>,
    pinned: Option<State>,
}

fn read(database: &Path) -> io::Result<State> {
    let mut state = State::new();
    for table in fs::read_dir(database)? {
        let table = table?.file_name().into_string().unwrap();
        for part in fs::read_dir(database.join(&table))? {
            let path = format!("{table}/{}", part?.file_name().display());
            state.insert(path.clone(), Some(fs::read(database.join(path))?.into()));
        }
        state.insert(table, None);
    }
    Ok(state)
}

fn differences(one: &State, other: &State) -> Vec<String> {
    let size = |state: &State, path| state.get(path).map(|bytes| bytes.as_ref().map(|it| it.len()));
    let paths = one.keys().chain(other.keys().filter(|path| !one.contains_key(*path)));
    let paths = paths.filter(|path| one.get(*path) != other.get(*path));
    paths
        .take(5)
        .map(|path| format!("{path} has {:?} bytes for {:?}", size(one, path), size(other, path)))
        .collect()
}

impl Client {
    pub fn several(mnt: &Path, count: u64, promise: Promise) -> Vec<Self> {
        let new = |seed| {
            let name = format!("c{seed}");
            for table in ["a", "b"] {
                fs::create_dir_all(mnt.join(&name).join(table)).unwrap();
            }
            let states = [read(&mnt.join(&name)).unwrap()].into();
            Self {
                mnt: mnt.to_owned(),
                name,
                rng: Rng::with_seed(seed),
                promise,
                states,
                pinned: None,
            }
        };
        let clients = (0..count).map(new).collect();
        File::open(mnt).unwrap().sync_all().unwrap();
        clients
    }

    /// Fails unless the database, and its snapshot, are what they may be. Returns how many steps
    /// have been lost.
    pub fn check(&mut self) -> Result<usize, String> {
        let read = |root: PathBuf| {
            read(&root.join(&self.name)).map_err(|error| format!("{}: {error}", root.display()))
        };
        if let Some(pinned) = &self.pinned {
            let found = read(self.mnt.join(".snapshots").join(&self.name))?;
            if found != *pinned {
                return Err(format!(
                    "the snapshot {}: {:?}",
                    self.name,
                    differences(&found, pinned)
                ));
            }
        }
        let found = read(self.mnt.clone())?;
        let Some(lost) = self.states.iter().rev().position(|state| *state == found) else {
            let nearest =
                self.states.iter().map(|state| differences(&found, state)).min_by_key(Vec::len);
            return Err(format!(
                "{} is none of its {} possible states: {nearest:?}",
                self.name,
                self.states.len()
            ));
        };
        self.states = [found].into();
        Ok(lost)
    }

    fn bytes(&mut self) -> Vec<u8> {
        // Some are too large to be summed at their commits.
        let limit = if self.rng.u8(..12) == 0 { 300_000 } else { 6000 };
        let mut bytes = vec![0; self.rng.usize(1..limit)];
        self.rng.fill(&mut bytes);
        bytes
    }

    fn any_path(&mut self) -> String {
        format!("{}/{}", self.rng.choice(["a", "b"]).unwrap(), self.rng.u8(..12))
    }

    /// Notes the state that the step is about to bring about.
    fn intend(&mut self, change: impl FnOnce(&mut State)) {
        let mut state = self.states.back().unwrap().clone();
        change(&mut state);
        self.states.push_back(state);
    }

    fn note_promise(&mut self) {
        self.states.drain(..self.states.len() - 1);
    }

    fn step(&mut self) -> io::Result<()> {
        let (database, path, other) = (self.mnt.join(&self.name), self.any_path(), self.any_path());
        let state = self.states.back().unwrap();
        let (old, has_extra) = (state.get(&path).cloned().flatten(), state.contains_key("x"));
        match (self.rng.u8(..200), old) {
            (0..2, _) => self.transaction()?,
            (2, _) => File::open(&database)?.sync_all().map(|()| self.note_promise())?,
            (3, _) => {
                let pin = self.mnt.join(".snapshots").join(&self.name);
                self.pinned = None;
                let _ = fs::remove_dir(&pin);
                fs::create_dir(pin).map(|()| self.note_promise())?;
                self.pinned = self.states.back().cloned();
            }
            (4..10, _) => {
                let swap = |path: &str| match path.split_at(1) {
                    ("a", rest) => format!("b{rest}"),
                    ("b", rest) => format!("a{rest}"),
                    _ => path.to_owned(),
                };
                self.intend(|state| {
                    *state =
                        state.iter().map(|(path, bytes)| (swap(path), bytes.clone())).collect();
                });
                renameat2(
                    AT_FDCWD,
                    &database.join("a"),
                    AT_FDCWD,
                    &database.join("b"),
                    RenameFlags::RENAME_EXCHANGE,
                )?;
            }
            (10..16, _) if has_extra => {
                self.intend(|state| state.retain(|path, _| !path.starts_with('x')));
                fs::remove_dir(database.join("x"))?;
            }
            (16..30, _) if has_extra => self.write("x/part", None)?,
            (10..30, _) => {
                self.intend(|state| _ = state.insert("x".to_owned(), None));
                fs::create_dir(database.join("x"))?;
            }
            (30..50, Some(old)) => {
                self.intend(|state| {
                    _ = state.remove(&path).map(|_| state.insert(other.clone(), Some(old)));
                });
                fs::rename(database.join(&path), database.join(&other))?;
            }
            (50..65, Some(_)) => {
                self.intend(|state| _ = state.remove(&path));
                fs::remove_file(database.join(&path))?;
            }
            (65..80, Some(old)) => {
                let found = fs::read(database.join(&path))?;
                assert!(
                    found == *old || self.promise == Promise::Synced,
                    "{} read {path} wrong",
                    self.name
                );
            }
            (80..130, Some(old)) => self.write(&path, Some(&old))?,
            _ => self.write(&path, None)?,
        }
        // The answer to this shows that the daemon has heard of a close.
        nix::sys::statfs::statfs(&self.mnt)?;
        if self.promise == Promise::Seen {
            self.note_promise();
        }
        Ok(())
    }

    /// Writes a part anew, or with `old` appends to it or edits it.
    fn write(&mut self, path: &str, old: Option<&[u8]>) -> io::Result<()> {
        let (bytes, replaces) = (self.bytes(), old.is_none());
        let mut all = old.unwrap_or_default().to_vec();
        let at = if self.rng.u8(..4) == 0 { self.rng.usize(..=all.len()) } else { all.len() };
        all.splice(at..all.len().min(at + bytes.len()), bytes.iter().copied());
        self.intend(|state| _ = state.insert(path.to_owned(), Some(all.into())));
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(replaces)
            .open(self.mnt.join(&self.name).join(path))?;
        // From the end, so that for a while the file has its size and not its bytes.
        let half = bytes.len() / 2;
        file.write_all_at(&bytes[half..], (at + half) as u64)?;
        file.write_all_at(&bytes[..half], at as u64)?;
        if self.rng.u8(..100) == 0 {
            file.sync_all().map(|()| self.note_promise())?;
        }
        Ok(nix::unistd::close(file)?)
    }

    /// Writes in both tables. Now and then it is large enough to be merged in batches.
    fn transaction(&mut self) -> io::Result<()> {
        let root = self.mnt.join(".txn").join(&self.name);
        let paths = [format!("a/{}", self.rng.u8(..12)), format!("b/{}", self.rng.u8(..12))];
        let parts = paths.map(|path| (path, self.bytes()));
        fs::create_dir(&root)?;
        for (path, bytes) in &parts {
            File::create(root.join(&self.name).join(path))?.write_all(bytes)?;
        }
        let database = File::open(root.join(&self.name).join("a"))?;
        for _ in 0..if self.rng.u8(..8) == 0 { 520 } else { 0 } {
            database.set_modified(std::time::SystemTime::now())?;
        }
        self.intend(|state| state.extend(parts.map(|(path, bytes)| (path, Some(bytes.into())))));
        fs::write(root.join(".commit"), "\n").map(|()| self.note_promise())
    }
}

/// Runs the clients until they have made `steps` between them, and then calls `end` while they go
/// on. An error before that fails the test. Returns the number of steps.
pub fn run(clients: &mut [Client], steps: u64, end: impl FnOnce()) -> u64 {
    let (done, ending, stop) = (AtomicU64::new(0), AtomicBool::new(false), AtomicBool::new(false));
    let main = std::thread::current();
    std::thread::scope(|scope| {
        let work = |client: &mut Client| {
            while !stop.load(Ordering::SeqCst) {
                if let Err(error) = client.step() {
                    return assert!(ending.load(Ordering::SeqCst), "{}: {error}", client.name);
                }
                if done.fetch_add(1, Ordering::SeqCst) + 1 == steps {
                    main.unpark();
                }
            }
        };
        let threads: Vec<_> =
            clients.iter_mut().map(|client| scope.spawn(move || work(client))).collect();
        while done.load(Ordering::SeqCst) < steps
            && !threads.iter().any(std::thread::ScopedJoinHandle::is_finished)
        {
            std::thread::park_timeout(std::time::Duration::from_millis(100));
        }
        ending.store(true, Ordering::SeqCst);
        end();
        stop.store(true, Ordering::SeqCst);
    });
    done.into_inner()
}

/// Checks every client, and returns how many steps they have lost between them.
pub fn check(clients: &mut [Client]) -> Result<usize, String> {
    clients.iter_mut().map(Client::check).sum()
}
