//! The one writer of a replica: it appends the entries, remembers them, and deletes what is too old.

use std::fs::{self, File};
use std::io::Write;
use std::ops::ControlFlow;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::fcntl::{Flock, FlockArg};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::ReplicaOptions;
use super::objects::{Replica, base_key, entry_key, pack_key};
use super::replay::{base_at, load_list};
use super::source::{DIRECTORY, Source};
use crate::error::{AtPath, Error, Result};
use crate::format::{Clock, EntryKind, Piece, Point, ReplicaEntry, Time, to_json};
use crate::index::Pieces;
use crate::runtime;
use crate::store::Store;

const DEFAULT_RETAIN: Duration = Duration::from_secs(30 * 24 * 3600);
const LAST: &str = "last.json";
const BEGIN_ANEW: &str =
    "if it is mounted and has been emptied, `atomicfs replicate --take-over` begins anew";

/// Something to do with a replica. Each answers with lines of JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ReplicaJob {
    /// Brings it up to the present.
    Send,
    /// Mends these stored files from it. There is a line for each, with `file` and `problem`.
    Mend(Vec<String>),
    /// Checks some more of it. The last line has `next`, which is 0 at the end, `bytes`, and `done` and `total`.
    Check {
        /// The last step's `next`, or 0.
        from: u64,
        /// Whether to mend it from the data directory.
        repair: bool,
    },
}

/// What a writer remembers of the log.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Notes {
    /// The number of the next entry.
    pub next: u64,
    /// The token of the entries that may lie beyond, and the inode of the data directory that wrote them.
    token: (u64, u64),
    /// Packs for the next entry may have been left by an attempt that failed.
    is_writing: bool,
    pub point: Option<Point>,
    /// The entry with which this data directory took the replica over.
    pub takeover: Option<u64>,
    /// The bases that are kept, oldest first, with the bytes of their indexes.
    pub bases: Vec<(u64, Time, u64)>,
    retain_secs: Option<u64>,
}

/// A data directory's hold on its replica.
pub struct Writer {
    pub(super) replica: Arc<Replica>,
    pub(super) store: Store,
    pub(super) pieces: Pieces,
    pub(super) notes: Notes,
    pub(super) retain: Duration,
    /// Whether the notes are known to be level with the log, and the token to be this writer's.
    is_level: bool,
    has_orphans: bool,
    _lock: Flock<File>,
}

/// The replica that a data directory last wrote to, without its key.
pub fn last_replica(data: &Path) -> Option<ReplicaOptions> {
    serde_json::from_slice(&fs::read(data.join(DIRECTORY).join(LAST)).ok()?).ok()
}

pub(super) fn pieces_path(root: &Path, replica: &Replica) -> PathBuf {
    root.join(DIRECTORY).join(format!("{}.db", replica.id))
}

impl Writer {
    /// Opens a replica for the data directory at `root`. With `may_found`, it makes one where there has never been any.
    pub fn open(root: &Path, options: &ReplicaOptions, may_found: bool) -> Result<Self> {
        let directory = root.join(DIRECTORY);
        let seen = directory.join(format!("{:016x}.url", xxh3_64(options.url.as_bytes())));
        let replica =
            Replica::open(options, may_found && !seen.exists()).map_err(|error| match error {
                Error::NoReplica { url, .. } if seen.exists() => {
                    Error::NoReplica { url, hint: BEGIN_ANEW }
                }
                other => other,
            })?;
        fs::create_dir_all(&directory).at(&directory)?;
        let path = pieces_path(root, &replica);
        let lock = File::create(path.with_extension("lock")).at(&path)?;
        let lock = Flock::lock(lock, FlockArg::LockExclusiveNonblock)
            .map_err(|_| Error::ReplicaBusy(options.url.clone()))?;
        let pieces = Pieces::open(&path)?;
        let mut notes: Notes = pieces.notes()?.unwrap_or_default();
        let retain = options
            .retain
            .unwrap_or(DEFAULT_RETAIN.max(Duration::from_secs(notes.retain_secs.unwrap_or(0))));
        notes.retain_secs = Some(retain.as_secs());
        for (path, text) in
            [(seen, options.url.clone().into_bytes()), (directory.join(LAST), to_json(options))]
        {
            if may_found && fs::read(&path).ok().as_ref() != Some(&text) {
                fs::write(&path, text).at(path)?;
            }
        }
        Ok(Self {
            replica,
            store: Store::new(root)?,
            pieces,
            notes,
            retain,
            is_level: false,
            has_orphans: false,
            _lock: lock,
        })
    }

    /// Opens a replica, whoever has written it, and keeps that one out from now on. Where there is none, it makes one.
    pub fn take_over(root: &Path, options: &ReplicaOptions) -> Result<Self> {
        Replica::open(options, true)?.require_conditions()?;
        let mut writer = Self::open(root, options, true)?;
        writer.pieces.write(|| writer.pieces.clear())?;
        writer.notes = Notes { retain_secs: writer.notes.retain_secs, ..Notes::default() };
        let (replica, mut end) = (Arc::clone(&writer.replica), 0);
        let (token, bases) = (runtime::new_uuid().as_u64_pair().1, replica.bases()?);
        loop {
            end = replica.end(end.max(bases.last().copied().unwrap_or(0)))?;
            if replica.append(
                end,
                &ReplicaEntry { token, pieces: Vec::new(), kind: EntryKind::TakeOver },
            )? {
                break;
            }
        }
        writer.read_log(end)?;
        (writer.notes.next, writer.notes.point, writer.notes.takeover) = (end + 1, None, Some(end));
        writer.sweep_orphans(end, &[])?;
        writer.pieces.set_notes_durably(&writer.notes)?;
        Ok(writer)
    }

    /// Learns what another writer has stored. Whatever is damaged is left out, and so will be sent again.
    fn read_log(&mut self, end: u64) -> Result<()> {
        let (replica, mut newest) = (Arc::clone(&self.replica), None);
        for number in replica.bases()? {
            match base_at(&replica, number) {
                Ok(Some(base)) => {
                    self.notes.bases.push((number, base.point.time, 0));
                    newest = Some((number, base));
                }
                Ok(None) | Err(Error::Damaged(_)) => {}
                Err(error) => return Err(error),
            }
        }
        let read = self.pieces.write(|| {
            let from = match &newest {
                Some((number, base)) => {
                    load_list(&replica, base, &self.pieces).map(|()| number + 1)?
                }
                None => 0,
            };
            replica.each_entry(from..end, |_, entry| {
                entry
                    .pieces
                    .iter()
                    .try_for_each(|it| self.pieces.add(it))
                    .map(ControlFlow::Continue)
            })
        });
        match read {
            Err(Error::Damaged(_)) => Ok(()),
            other => other,
        }
    }

    /// Does a job, and writes its lines. `go_on` hears of the bytes that are sent and to be sent.
    pub fn run(
        &mut self,
        job: &ReplicaJob,
        source: &dyn Source,
        out: &mut dyn Write,
        go_on: &mut dyn FnMut(u64, u64) -> bool,
    ) -> Result<()> {
        match job {
            ReplicaJob::Send => {
                self.send(source, true, Duration::ZERO, go_on)?.line(&self.replica.url).write(out)
            }
            ReplicaJob::Mend(files) => self.mend_files(source, files, out),
            &ReplicaJob::Check { from, repair } => self.check(source, from, repair, out),
        }
    }

    fn taken_over(&self) -> Error {
        Error::Replica(format!(
            "{} belongs to another data directory, as it does after `atomicfs recover`, or is an older copy of itself; \
             replicate to another place, or take it over with `atomicfs replicate --take-over`",
            self.replica.url
        ))
    }

    /// Takes in the entries that this data directory has written and not noted, and fails at any other.
    pub(super) fn catch_up(&mut self) -> Result<()> {
        if self.is_level {
            return Ok(());
        }
        let inode = self.store.root().metadata()?.ino();
        self.has_orphans = self.notes.is_writing;
        while let Some(entry) = self.replica.entry(self.notes.next)? {
            if (entry.token, inode) != self.notes.token {
                return Err(self.taken_over());
            }
            self.note(&entry)?;
            self.has_orphans = true;
        }
        self.notes.token = (runtime::new_uuid().as_u64_pair().1, inode);
        if self.notes.next == 0 && !self.replica.bases()?.iter().all(|it| *it == 0) {
            return Err(self.taken_over());
        }
        self.pieces.set_notes_durably(&self.notes)?;
        self.is_level = true;
        Ok(())
    }

    /// Another writer may have gone on for so long that it has deleted the entry which keeps this one out.
    fn require_last_entry(&self) -> Result<()> {
        if let Some(last) = self.notes.next.checked_sub(1)
            && !self.replica.has(&entry_key(last))?
        {
            self.replica.require_there()?;
            return Err(self.taken_over());
        }
        Ok(())
    }

    /// Fails unless the log ends with this writer's last entry, as an append would find out.
    pub(super) fn require_last_word(&self) -> Result<()> {
        self.require_last_entry()?;
        if self.replica.has(&entry_key(self.notes.next))? { Err(self.taken_over()) } else { Ok(()) }
    }

    /// Runs `work`, which appends. After a failure, the log is read again before the next.
    pub(super) fn writing<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.require_last_entry()?;
        self.notes.is_writing = true;
        self.pieces.set_notes(&self.notes)?;
        let result = work(self).inspect_err(|_| self.is_level = false)?;
        self.notes.is_writing = false;
        self.pieces.set_notes(&self.notes).map(|()| result)
    }

    pub(super) fn append(&mut self, pieces: Vec<Piece>, kind: EntryKind) -> Result<()> {
        let (number, entry) =
            (self.notes.next, ReplicaEntry { token: self.notes.token.0, pieces, kind });
        if matches!(entry.kind, EntryKind::Base(_)) {
            self.replica.put(&base_key(number), b"")?;
        }
        if !self.replica.append(number, &entry)? {
            self.is_level = false;
            self.catch_up()?;
            return Err(Error::ObjectStore(
                "an earlier write has arrived late; try again".to_owned(),
            ));
        }
        self.note(&entry)
    }

    fn note(&mut self, entry: &ReplicaEntry) -> Result<()> {
        let (mut notes, mut files) = (self.notes.clone(), Vec::new());
        self.pieces.write(|| {
            entry.pieces.iter().try_for_each(|it| self.pieces.add(it))?;
            match &entry.kind {
                EntryKind::Progress | EntryKind::TakeOver => {}
                EntryKind::Steps(point, _) => notes.point = Some(*point),
                EntryKind::Base(base) => {
                    base.freed.iter().try_for_each(|it| self.pieces.forget_pack(*it))?;
                    files = [&base.index[..], &base.list].concat();
                    files.iter().try_for_each(|it| self.pieces.add_pack_of(it))?;
                    notes.point = Some(base.point);
                    notes.bases.push((
                        notes.next,
                        base.point.time,
                        base.index.last().map_or(0, |it| it.after.len),
                    ));
                }
            }
            notes.next += 1;
            self.pieces.set_notes(&notes)
        })?;
        self.notes = notes;
        if std::mem::take(&mut self.has_orphans) {
            self.sweep_orphans(self.notes.next - 1, &[&entry.pieces[..], &files].concat())?;
        }
        Ok(())
    }

    /// Deletes the packs that were uploaded for an entry, and that it does not list.
    fn sweep_orphans(&self, number: u64, listed: &[Piece]) -> Result<()> {
        let used = std::collections::HashSet::<String>::from_iter(
            listed.iter().filter_map(|it| Some(pack_key(it.place?.0))),
        );
        let mut keys = self.replica.list(&format!("packs/{number:012}"))?;
        keys.retain(|key| !used.contains(key));
        self.replica.delete(keys)
    }

    /// Deletes each base, with the entries after it, once the next base is older than `retain`.
    pub(super) fn trim(&mut self) -> Result<()> {
        let oldest = Clock::default().now().minus(self.retain);
        while let [(first, ..), (second, time, _), ..] = self.notes.bases[..]
            && time <= oldest
        {
            // The marks go first, so that nobody begins to read what is going.
            let marks = self.replica.bases()?.into_iter().filter(|it| *it < second);
            self.replica.delete(marks.map(base_key).collect())?;
            match base_at(&self.replica, second) {
                Ok(Some(base)) => {
                    self.replica.delete(base.freed.into_iter().map(pack_key).collect())?;
                }
                Ok(None) | Err(Error::Damaged(_)) => {}
                Err(error) => return Err(error),
            }
            // A replica's first base follows entries of its own.
            let from = if self.replica.has(&entry_key(0))? { 0 } else { first };
            for start in (from..second).step_by(1000) {
                self.replica.delete((start..second.min(start + 1000)).map(entry_key).collect())?;
            }
            self.notes.bases.remove(0);
            self.pieces.set_notes(&self.notes)?;
        }
        Ok(())
    }
}
