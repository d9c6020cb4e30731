//! The `flock` and `fcntl` locks on files, and the requests that wait for them.
//!
//! The kernel would keep locks by inode, and a file has an inode for each version. So they are kept here,
//! by file. A request that has to wait is only stored, and occupies no thread.
//!
//! An `fcntl` lock ends when its process closes any descriptor of the file, which is a `FLUSH`. Most
//! readers send none, because that would slow down every read of a small file. So a lock also ends with
//! the handle through which it was taken, and its process is watched if that handle sends no `FLUSH`.

mod held;

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use fuser::{ReplyEmpty, RequestId};

use self::held::Held;
pub use self::held::{END, Family, Lock, Mode};
use super::shared_files::FileKey;
use crate::callers::Call;
use crate::locks::LeafLock;
use crate::processes::deaths::{Liveness, Watch};

pub const MAX_PER_FILE: usize = 65_536;

pub struct Request {
    pub id: RequestId,
    pub call: Call,
    pub file: FileKey,
    pub lock: Lock,
    pub may_wait: bool,
    pub began: Instant,
    pub reply: ReplyEmpty,
}

pub enum Refusal {
    Busy,
    Deadlock,
    TooMany,
}

#[derive(Default)]
pub struct FileLocks(LeafLock<State>);

#[derive(Default)]
struct State {
    files: HashMap<FileKey, File>,
    /// Each owner that has taken an `fcntl` lock through a handle which only reads, until that is released.
    readers: Vec<Reader>,
    /// The requests that another host has been in the way of, and that are to be made again.
    postponed: Vec<Request>,
    /// A thread is looking out for the deaths that waiting requests depend on.
    is_watching: bool,
}

#[derive(Default)]
struct File {
    held: Held,
    /// Oldest first.
    waiting: Vec<Request>,
    /// For each request whose lock has been set and may yet be taken back: what that has replaced.
    replaced: Vec<(RequestId, Vec<Lock>)>,
}

impl File {
    fn set(&mut self, request: &Request) {
        let replaced = self.held.replaced_by(&request.lock);
        if request.lock.mode != Mode::Unlocked && !replaced.is_empty() {
            self.replaced.push((request.id, replaced));
        }
        self.held.set(request.lock);
    }

    fn take_replaced(&mut self, id: RequestId) -> Vec<Lock> {
        self.replaced.extract_if(.., |it| it.0 == id).flat_map(|it| it.1).collect()
    }

    fn remove(&mut self, is_over: impl Fn(&Lock) -> bool) {
        self.replaced.iter_mut().for_each(|it| it.1.retain(|lock| !is_over(lock)));
        self.held.remove(is_over);
    }
}

struct Reader {
    file: FileKey,
    lock: Lock,
    /// Its process, if nothing else would tell of that one's end.
    watch: Option<Watch>,
}

impl State {
    /// Ends the locks of the watched processes that have ended, among those that `matter`.
    fn forget_ended(&mut self, file: FileKey, matter: impl Fn(&Lock) -> bool) {
        let has_ended = |it: &Watch| it.liveness() != Liveness::Living;
        let ended = self.readers.extract_if(.., |it| {
            it.file == file && matter(&it.lock) && it.watch.as_ref().is_some_and(has_ended)
        });
        for Reader { lock, .. } in ended {
            if let Some(file) = self.files.get_mut(&file) {
                file.remove(|it| (it.owner, it.key) == (lock.owner, lock.key));
            }
        }
    }

    fn in_the_way_of(&mut self, file: FileKey, wanted: &Lock) -> Option<Lock> {
        let first = |state: &Self| {
            state.files.get(&file)?.held.in_the_way_of(wanted).min_by_key(|it| it.first).copied()
        };
        first(self)?;
        self.forget_ended(file, |_| true);
        first(self)
    }

    /// Whether the owners that a request would wait for are waiting, in the end, for its own.
    fn would_deadlock(&self, request: &Request) -> bool {
        let (mut seen, mut next) = (HashSet::new(), vec![request]);
        while let Some(Request { file, lock, .. }) = next.pop() {
            for held in self.files.get(file).into_iter().flat_map(|it| it.held.in_the_way_of(lock))
            {
                if held.owner == request.lock.owner {
                    return true;
                }
                if seen.insert(held.owner) {
                    let waiting = self.files.values().flat_map(|it| &it.waiting);
                    next.extend(waiting.filter(|it| it.lock.owner == held.owner));
                }
            }
        }
        false
    }

    fn awaits_a_death(&self) -> bool {
        let is_awaited = |file| self.files.get(file).is_some_and(|it| !it.waiting.is_empty());
        self.readers.iter().any(|it| it.watch.is_some() && is_awaited(&it.file))
    }
}

impl FileLocks {
    pub fn is_empty(&self) -> bool {
        let state = self.0.lock();
        state.files.is_empty() && state.readers.is_empty()
    }

    pub fn has_any_on(&self, file: FileKey) -> bool {
        self.0.lock().files.contains_key(&file)
    }

    pub fn in_the_way_of(&self, file: FileKey, wanted: &Lock) -> Option<Lock> {
        self.0.lock().in_the_way_of(file, wanted)
    }

    /// Comes before an `fcntl` lock is asked for through a handle that only reads.
    pub fn note_reader(&self, file: FileKey, lock: Lock, watch: impl FnOnce() -> Option<Watch>) {
        let is_it = |it: &Reader| {
            (it.lock.owner, it.lock.key, it.lock.pid) == (lock.owner, lock.key, lock.pid)
        };
        if !self.0.lock().readers.iter().any(is_it) {
            let reader = Reader { file, lock, watch: watch() };
            self.0.lock().readers.push(reader);
        }
    }

    /// The handles that only read, and through which an owner has part of a file locked.
    pub fn readers_with_ranges(&self, owner: u64) -> Vec<u64> {
        let state = self.0.lock();
        let has_range = |reader: &&Reader| {
            let mut held = state.files.get(&reader.file).into_iter().flat_map(|it| it.held.all());
            held.any(|it| (it.owner, it.key) == (owner, reader.lock.key) && !it.is_of_whole_file())
        };
        let own = state.readers.iter().filter(|it| it.lock.owner == owner);
        own.filter(has_range).map(|it| it.lock.key).collect()
    }

    /// Takes, changes or gives up a lock. It returns nothing if the request has been left to wait.
    /// In any case [`Self::grant`] must follow.
    pub fn set(&self, request: Request) -> Option<(Request, Result<(), Refusal>)> {
        let (state, lock, may_wait) = (&mut *self.0.lock(), request.lock, request.may_wait);
        // The kernel's number for a process that has ended can become another's.
        state.forget_ended(request.file, |it| {
            it.owner == lock.owner && it.pid != lock.pid && lock.mode != Mode::Unlocked
        });
        if lock.family == Family::Flock {
            // Linux gives the old lock up first, so two holders can both ask for a stronger one.
            let held = &mut state.files.entry(request.file).or_default().held;
            held.remove(|it| (it.family, it.owner) == (lock.family, lock.owner));
        }
        let is_free = state.in_the_way_of(request.file, &lock).is_none();
        let would_deadlock =
            !is_free && may_wait && lock.family == Family::Fcntl && state.would_deadlock(&request);
        let file = state.files.entry(request.file).or_default();
        let result = if lock.mode != Mode::Unlocked && file.held.all().len() >= MAX_PER_FILE {
            Err(Refusal::TooMany)
        } else if is_free {
            file.set(&request);
            Ok(())
        } else if would_deadlock {
            Err(Refusal::Deadlock)
        } else if may_wait {
            file.waiting.push(request);
            return None;
        } else {
            Err(Refusal::Busy)
        };
        Some((request, result))
    }

    /// Gives their locks to the waiting requests that can now have them, and returns those requests.
    pub fn grant(&self, key: FileKey) -> Vec<Request> {
        let (files, mut granted) = (&mut self.0.lock().files, Vec::new());
        let Some(file) = files.get_mut(&key) else { return granted };
        while let Some(at) =
            file.waiting.iter().position(|it| file.held.in_the_way_of(&it.lock).next().is_none())
        {
            let request = file.waiting.remove(at);
            file.set(&request);
            granted.push(request);
        }
        if file.held.all().is_empty() {
            files.remove(&key);
        }
        granted
    }

    /// Answers a request whose lock stays.
    pub fn confirm(&self, request: Request) {
        self.0.lock().files.get_mut(&request.file).map(|file| file.take_replaced(request.id));
        request.reply.ok();
    }

    /// Takes back a lock whose request has failed after all. [`Self::grant`] must follow.
    pub fn take_back(&self, request: &Request) {
        if let Some(file) = self.0.lock().files.get_mut(&request.file) {
            file.held.set(Lock { mode: Mode::Unlocked, ..request.lock });
            for old in file.take_replaced(request.id) {
                if file.held.in_the_way_of(&old).next().is_none() {
                    file.held.set(old);
                }
            }
        }
    }

    /// Whether any request may be waiting for one of a process's `fcntl` locks.
    pub fn is_awaited(&self, file: FileKey, owner: u64) -> bool {
        self.0.lock().files.get(&file).is_some_and(|file| {
            !file.waiting.is_empty() && file.held.all().iter().any(|it| it.owner == owner)
        })
    }

    /// A process has closed a descriptor of the file. [`Self::grant`] must follow.
    pub fn note_close(&self, file: FileKey, owner: u64) {
        if let Some(file) = self.0.lock().files.get_mut(&file) {
            file.remove(|it| (it.family, it.owner) == (Family::Fcntl, owner));
        }
    }

    /// A handle has been released. [`Self::grant`] must follow.
    pub fn note_release(&self, file: FileKey, key: u64) {
        let mut state = self.0.lock();
        state.readers.retain(|it| it.lock.key != key);
        if let Some(file) = state.files.get_mut(&file) {
            file.remove(|it| it.key == key);
        }
    }

    /// Takes a request out of its wait.
    pub fn interrupt(&self, id: RequestId) -> Option<Request> {
        let State { files, postponed, .. } = &mut *self.0.lock();
        let mut lists = files.values_mut().map(|file| &mut file.waiting).chain([postponed]);
        lists.find_map(|list| list.extract_if(.., |it| it.id == id).next())
    }

    /// Says whether it is the first since [`Self::take_postponed`].
    pub fn postpone(&self, request: Request) -> bool {
        let postponed = &mut self.0.lock().postponed;
        postponed.push(request);
        postponed.len() == 1
    }

    pub fn take_postponed(&self) -> Vec<Request> {
        std::mem::take(&mut self.0.lock().postponed)
    }

    /// All that is held on a file, or may be again.
    pub fn all_on(&self, file: FileKey) -> Vec<Lock> {
        let state = self.0.lock();
        let Some(File { held, replaced, .. }) = state.files.get(&file) else { return Vec::new() };
        held.all().iter().chain(replaced.iter().flat_map(|it| &it.1)).copied().collect()
    }

    /// Whether the caller has to start calling [`Self::look_for_deaths`].
    pub fn must_start_watching(&self) -> bool {
        let mut state = self.0.lock();
        state.awaits_a_death() && !std::mem::replace(&mut state.is_watching, true)
    }

    /// Ends the locks of the watched processes that have ended. Returns the files for which
    /// [`Self::grant`] must follow, or nothing if there is no more to watch.
    pub fn look_for_deaths(&self) -> Option<Vec<FileKey>> {
        let state = &mut *self.0.lock();
        state.is_watching = state.awaits_a_death();
        let awaited = state.files.iter().filter(|(_, file)| !file.waiting.is_empty());
        let files = Vec::from_iter(awaited.map(|(key, _)| *key));
        for file in &files {
            state.forget_ended(*file, |_| true);
        }
        state.is_watching.then_some(files)
    }

    pub fn clear(&self) {
        drop(self.0.take());
    }
}
