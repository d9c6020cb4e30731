//! A read-only catalog that follows a replica. Its data directory is only a cache, and is emptied at each mount.

mod reading;

use std::fs;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use self::reading::{Cached, Window};
use super::objects::{Replica, entry_key};
use super::read_only::ReadOnly;
use super::replay::{download_index, load_list, newest_base, no_base};
use super::source::{Scratch, steps_in};
use super::{ReplicaOptions, ReplicaStatus};
use crate::engine::Engine;
use crate::error::{AtPath, Error, Result};
use crate::format::{
    Change, Clock, EntryKind, FOLLOWER_FILE_NAME, Piece, ReplicaBase, ReplicaEntry, Time, Ts,
};
use crate::ids::FileId;
use crate::index::{IndexWriter, Pieces};
use crate::ledger::{DataDirectory, Options, first_commit, lock_marked_directory};
use crate::namespace::Namespace;
use crate::node::{Node, NodeExt};
use crate::parts::CommitLock;
use crate::runtime::{Mutex, rank};
use crate::standalone::{changes_of, repeat};

const POLL: Duration = Duration::from_millis(250);
/// Once in so many polls that find nothing, it makes sure that the log has not been trimmed past it.
const POLLS_PER_CHECK: u32 = 20;

pub(crate) struct Follower {
    replica: Arc<Replica>,
    cached: Mutex<Cached, { rank::CACHE }>,
    window: Window,
    /// The next entry, and the pieces that wait for an entry with a point.
    position: Mutex<(u64, Vec<Piece>), { rank::REPLICA }>,
    /// When it last had all of the log, and why it has not since.
    level: Mutex<(Time, Option<String>)>,
    /// That of the last base, which tells its writer from others.
    takeover: Mutex<Option<u64>>,
    /// The replica has gone on from another history, and is no longer followed.
    has_parted: AtomicBool,
}

/// How a follower has come to a base.
#[derive(Clone, Copy)]
enum Arrival<'a> {
    First,
    /// The entries before it have been trimmed.
    Jump,
    /// It lacks only these pieces.
    InTurn(&'a [Piece]),
}

fn empty(directory: &Path) -> Result<()> {
    for entry in fs::read_dir(directory).at(directory)? {
        let (name, path) = entry.map(|it| (it.file_name(), it.path())).at(directory)?;
        if ![FOLLOWER_FILE_NAME, "lost+found", "atomicfs.log"].iter().any(|it| name == *it) {
            if path.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) }
                .at(path)?;
        }
    }
    Ok(())
}

/// Has the kernel forget the bytes of those of the files that are live. That waits for reads, which need the lock.
fn renew_readers(engine: &Engine, mut state: CommitLock<Namespace>, files: &[FileId]) {
    for file in files {
        state.note_rewritten(*file);
    }
    drop(state);
    for file in files {
        engine.env().cache().inspect(|cache| cache.forget_bytes(Node::lasting(*file)));
    }
}

impl Follower {
    /// It keeps up to `cache_bytes` of parts in `data`.
    pub fn open(
        data: &Path,
        options: Options,
        replica: &ReplicaOptions,
        cache_bytes: u64,
    ) -> Result<(Engine, Arc<Self>)> {
        let replica = Replica::open(replica, false)?;
        let (number, base) = newest_base(&replica, u64::MAX)?.ok_or_else(|| no_base(&replica))?;
        let directory = lock_marked_directory(data, FOLLOWER_FILE_NAME)?;
        empty(&directory.path)?;
        IndexWriter::create(&directory.path, &first_commit())?;
        let cached =
            Cached::new(Pieces::open(&directory.path.join("pieces.db"))?, cache_bytes).into();
        let (position, level) = ((number + 1, Vec::new()).into(), (Time::EPOCH, None).into());
        let follower = Arc::new(Self {
            replica,
            cached,
            window: Window::default(),
            position,
            level,
            takeover: base.takeover.into(),
            has_parted: false.into(),
        });
        let options = Options {
            retain: options.retain.or(Some(Duration::from_secs(base.point.retain_secs))),
            history: options.history.or(Some(Duration::from_secs(base.point.history_secs))),
            verify_reads: false,
            ..options
        };
        let directory = DataDirectory { had_wal: false, ..directory };
        let engine =
            ReadOnly::Following(Arc::clone(&follower)).open(directory, options, |_| Ok(()))?;
        follower.load(&engine, &base, Arrival::First)?;
        follower.catch_up(&engine)?;
        Ok((engine, follower))
    }

    fn parted(&self) -> Error {
        Error::Replica(format!(
            "{} now holds another history than the one that was mounted; mount it again",
            self.replica.url
        ))
    }

    /// Another history gives the same ids to other files, so nothing that is cached or open would be right.
    fn require_same_history(
        &self,
        engine: &Engine,
        base: &ReplicaBase,
        checkpoint: &Path,
    ) -> Result<()> {
        let theirs = IndexWriter::open_scratch(checkpoint)?;
        let (head, mut is_same) = (engine.lock().head(), true);
        if base.takeover != *self.takeover.lock() {
            is_same = theirs.commit(head.ts)?.is_some();
        }
        // Most commits have expired on one side or the other.
        for it in
            [theirs.commit(head.ts)?, theirs.commit_from(Ts::ZERO)?, Some(theirs.newest_commit()?)]
                .into_iter()
                .flatten()
        {
            is_same &= engine.lock().index().commit(it.ts)?.is_none_or(|own| own.time == it.time);
        }
        self.has_parted.store(!is_same, Ordering::Relaxed);
        if is_same { Ok(()) } else { Err(self.parted()) }
    }

    /// Takes up a base.
    fn load(&self, engine: &Engine, base: &ReplicaBase, arrival: Arrival) -> Result<()> {
        let root = engine.env().store.root();
        let scratch = Scratch::new(root)?;
        download_index(&self.replica, base, &scratch.0)?;
        if !matches!(arrival, Arrival::First) {
            self.require_same_history(engine, base, &scratch.0)?;
        }
        if let Arrival::InTurn(pieces) = arrival {
            self.cached.lock().add(pieces)?;
        } else {
            // Through a connection of its own, so that readers go on meanwhile.
            let pieces = Pieces::open(&root.join("pieces.db"))?;
            pieces.write(|| load_list(&self.replica, base, &pieces))?;
            self.cached.lock().outdate_all();
        }
        *self.takeover.lock() = base.takeover;
        let mut state = engine.lock();
        let leftovers = state.new_id()?;
        state.load_checkpoint(&scratch.0, 0, leftovers)?;
        let gone = Vec::from_iter(
            state.held_commits().filter(|ts| !matches!(state.index().commit(*ts), Ok(Some(_)))),
        );
        state.revoke_holds(|ts| gone.contains(&ts));
        let open = Vec::from_iter(
            state.handles().all().filter_map(|(_, it)| it.node.file()).map(|it| FileId(it.1)),
        );
        state.reload_head()?;
        renew_readers(engine, state, &open);
        Ok(())
    }

    fn apply(&self, engine: &Engine, pending: &mut Vec<Piece>, entry: &ReplicaEntry) -> Result<()> {
        let pieces = [pending.as_slice(), &entry.pieces].concat();
        let steps = match &entry.kind {
            EntryKind::Progress | EntryKind::TakeOver => {
                *pending = pieces;
                return Ok(());
            }
            EntryKind::Steps(_, frames) => steps_in(frames).collect::<Result<Vec<_>>>()?,
            EntryKind::Base(base) => {
                return self.load(engine, base, Arrival::InTurn(&pieces)).map(|()| pending.clear());
            }
        };
        self.cached.lock().add(&pieces)?;

        // All at once, because only the last of its commits is sure to be whole.
        let mut state = engine.lock();
        state.write(|index| {
            // `du` goes by the tables in which blobs were written, which a step alone would leave open.
            for change in steps.iter().flat_map(changes_of) {
                if let Change::Blob { id, home } = change {
                    index.add_blob(*id, *home)?;
                }
            }
            steps.iter().try_for_each(|step| repeat(index, step))
        })?;
        pending.clear();
        state.reload_head()?;
        state.forget_settings();
        let changed = steps.iter().flat_map(changes_of).filter_map(|change| match change {
            Change::Record { id, .. } => Some(*id),
            _ => None,
        });
        renew_readers(engine, state, &Vec::from_iter(changed));
        Ok(())
    }

    /// Returns when it has every entry that the replica had.
    pub fn catch_up(&self, engine: &Engine) -> Result<()> {
        let (now, mut position) = (Clock::default().now(), self.position.lock());
        let (next, pending) = &mut *position;
        if self.has_parted.load(Ordering::Relaxed) {
            return Err(self.parted());
        }
        if !self.replica.has(&entry_key(*next - 1))? {
            self.replica.require_there()?;
            let (number, base) =
                newest_base(&self.replica, u64::MAX)?.ok_or_else(|| no_base(&self.replica))?;
            if number < *next {
                return Err(Error::Replica(format!(
                    "{} is not the replica that was mounted; mount it again",
                    self.replica.url
                )));
            }
            self.load(engine, &base, Arrival::Jump)?;
            (*next, *pending) = (number + 1, Vec::new());
        }
        self.replica.each_entry(*next..self.replica.end(*next)?, |number, entry| {
            self.apply(engine, pending, &entry)?;
            *next = number + 1;
            Ok(ControlFlow::Continue(()))
        })?;
        *self.level.lock() = (now, None);
        Ok(())
    }

    /// The loop of its thread.
    pub fn run(&self, engine: &Engine) {
        let (env, mut polls) = (engine.env(), 0);
        env.replicate.ring();
        while env.replicate.wait(&env.clock, Time::EPOCH) {
            let (now, next) = (env.clock.now(), self.position.lock().0);
            polls = (polls + 1) % POLLS_PER_CHECK;
            let is_in_doubt = polls == 0 || self.level.lock().1.is_some();
            let followed = self.replica.has(&entry_key(next)).and_then(|has_more| {
                if has_more || is_in_doubt {
                    return self.catch_up(engine);
                }
                self.level.lock().0 = now;
                Ok(())
            });
            if let Err(error) = followed
                && self.level.lock().1.replace(error.to_string()).is_none()
            {
                tracing::warn!(%error, "the replica cannot be followed, which will be tried again");
            }
            env.replicate.set(env.clock.now().plus(POLL));
        }
    }

    pub fn status(&self, engine: &Engine) -> ReplicaStatus {
        let ts = engine.lock().head().ts.0;
        let (since, problem) = self.level.lock().clone();
        let refused = self.has_parted.load(Ordering::Relaxed);
        ReplicaStatus {
            url: self.replica.url.clone(),
            ts: Some(ts),
            lag_commits: 0,
            lag_seconds: engine.env().clock.now().since(since).as_secs_f64(),
            transferred_bytes: self.window.fetched_bytes(),
            problem: refused.then(|| self.parted().to_string()).or(problem),
            refused,
        }
    }
}
