//! `atomicfs recover`: makes a data directory out of a replica.
//!
//! The directory is marked until the last step, so it cannot be mounted half made. Another run keeps the bytes
//! that have been fetched.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::Write;
use std::ops::ControlFlow;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use uuid::Uuid;

use super::ReplicaOptions;
use super::mending::open_to_mend;
use super::objects::{Replica, pack_key};
use super::replay::{Replay, newest_base, no_base};
use super::upload::bytes_in;
use super::writer::Writer;
use crate::XattrMode;
use crate::check::{Finding, findings_for};
use crate::engine::{Engine, Snapshot, Transaction};
use crate::error::{AtPath, Error, Result};
use crate::format::{
    Action, BACKUP_DIRECTORY, ChangeSet, Clock, INDEX_FILE_NAME, Piece, Presence,
    RECOVERING_FILE_NAME, REDO_FILE_NAME, Subject, Time, Ts, WAL_FILE_NAME,
};
use crate::ids::{BlobId, FileId, TxnId};
use crate::index::{At, Counter, IndexWriter, Pieces};
use crate::ledger::{DataDirectory, Options, lock_marked_directory};
use crate::metadata::Limits;
use crate::node::{Caller, Node, Target};
use crate::placing::wanted_store;
use crate::report::Line;
use crate::standalone::{Standalone, number_after_a_loss};
use crate::store::{self, Store, Stores, or_absent};
use crate::txn::{Purpose, commit, restore};

const PIECES: &str = "recovering.db";
/// Far more ids than the lost host can have used since.
const ID_GAP: u64 = 1 << 32;

/// What to recover, and how.
#[derive(Default)]
pub struct RecoverOptions {
    /// A commit, in any of the ways in which `restore` takes one. `None` is the newest.
    pub at: Option<OsString>,
    /// Whether the replica's writer is kept out from now on.
    pub takes_over: bool,
    /// See [`Options::stores`].
    pub stores: Vec<(String, PathBuf)>,
}

pub(super) struct Recovery<'a> {
    pub replica: Arc<Replica>,
    pub root: &'a Path,
    pub pieces: Pieces,
    pub end: u64,
}

/// Makes a data directory at `data`. It writes a line for each part that the replica cannot give, and then one
/// with the commit. `progress` hears of the bytes that are fetched and to be fetched.
pub fn recover(
    options: &ReplicaOptions,
    data: &Path,
    how: &RecoverOptions,
    out: &mut dyn Write,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<()> {
    let replica = Replica::open(options, false)?;
    let (newest, _) = newest_base(&replica, u64::MAX)?.ok_or_else(|| no_base(&replica))?;
    let directory = lock_marked_directory(data, RECOVERING_FILE_NAME)?;
    let root = directory.path.clone();
    for name in [REDO_FILE_NAME, WAL_FILE_NAME, INDEX_FILE_NAME] {
        or_absent(fs::remove_file(root.join(name))).at(name)?;
    }
    or_absent(fs::remove_dir_all(root.join(BACKUP_DIRECTORY))).at(BACKUP_DIRECTORY)?;

    let mut it = Recovery {
        end: replica.end(newest)?,
        replica,
        root: &root,
        pieces: Pieces::open(&root.join(PIECES))?,
    };
    let (mut replay, mut wanted) = it.find(how.at.as_deref())?;
    require_right_names(&replay.index, &how.stores)?;
    how.stores.iter().try_for_each(|(name, path)| Stores(&root).register(name, path))?;
    if how.takes_over {
        let end = Writer::take_over(&root, options)?.notes.next - 1;
        // The old host has gone on meanwhile.
        if std::mem::replace(&mut it.end, end) < end && how.at.is_none() {
            drop(replay);
            (replay, wanted) = it.find(None)?;
        }
    }
    let Replay { index, point, .. } = replay;
    let (last, damaged) =
        index.transaction(|| Ok((index.newest_commit()?, it.fetch_blobs(&index, progress)?)))?;
    findings_for(&index, &damaged)?.iter().try_for_each(|finding| finding.write(out))?;
    let id = point.next_id.max(it.pieces.last_blob()?.0) + ID_GAP;
    let (time, author) =
        (Clock::default().now().max(Time(last.time.0 + 1)), Caller::current().author());
    let set = ChangeSet {
        id: TxnId(id),
        time,
        author,
        action: Action::Recover,
        subject: Subject::File(FileId::ROOT),
        changes: Vec::new(),
        host: None,
    };
    let newest_ts =
        newest_base(&it.replica, it.end)?.map_or(point.ts, |(_, base)| base.point.ts.max(point.ts));
    index.transaction(|| {
        index.apply(number_after_a_loss(newest_ts), &set)?;
        index.set_counter(Counter::RetainSecs, Some(point.retain_secs))?;
        index.set_counter(Counter::HistorySecs, Some(point.history_secs))?;
        index.set_counter(Counter::NextId, Some(id + 1))
    })?;
    drop(it);
    index.install(&root)?;
    finish(directory, Some(wanted.ts).filter(|ts| *ts != last.ts))?;
    Line::default()
        .with("ts", wanted.ts.0)
        .time("time", wanted.time)
        .with("data", root.to_string_lossy())
        .write(out)
}

/// Opens the new catalog once, which writes its metadata, and makes it what it was at `back_to`.
fn finish(directory: DataDirectory, back_to: Option<Ts>) -> Result<()> {
    let root = directory.path.clone();
    let engine = Arc::new(
        Arc::new(Standalone::default())
            .open(DataDirectory { had_wal: false, ..directory }, Options::default())?,
    );
    if let Some(ts) = back_to {
        let (me, then) = (Caller::current(), Snapshot::of_kept(&engine, &mut engine.lock(), ts));
        let transaction = Transaction::begin(&engine, &me)?;
        lift_limits(&engine, &me, transaction.root())?;
        restore(&engine, &me, transaction.root(), Path::new(""), &then)?;
        commit(&engine, &me, transaction.root(), Purpose::Restore)?;
    }
    engine.sync()?;
    engine.env().durability.sync_everything()?;
    for name in [PIECES, RECOVERING_FILE_NAME] {
        fs::remove_file(root.join(name)).at(name)?;
    }
    engine.env().durability.sync_paths([Path::new("")])
}

/// Limits that were set later must neither refuse the way back nor outlast it.
fn lift_limits(engine: &Engine, me: &Caller, root: Node) -> Result<()> {
    let Target::Live { branch, .. } = root.0 else { return Err(Error::ReadOnly) };
    for id in engine.step(|state| state.index().containers_with_xattrs())? {
        let (row, xattrs) = engine
            .step(|state| Ok::<_, Error>((state.live().require(id)?, state.live().xattrs(id)?)))?;
        let is_there = row.value.container().is_some_and(|it| it.presence != Presence::Dropped);
        for name in
            Limits::NAMES.into_iter().filter(|it| is_there && xattrs.contains_key(it.as_bytes()))
        {
            let node = Node::live(branch, id, &row);
            engine.change(|state| {
                state.plan_set_xattr(me, node, name.as_ref(), None, XattrMode::Replace)
            })?;
        }
    }
    Ok(())
}

/// A store that nothing uses, beside one that was not given, is a slip that could fill the wrong disk.
fn require_right_names(index: &IndexWriter, given: &[(String, PathBuf)]) -> Result<()> {
    let mut used = BTreeSet::new();
    for (id, _) in index.containers()?.into_iter().filter(|_| !given.is_empty()) {
        used.extend(wanted_store(index.tree(At::Live), id)?);
    }
    let lacking = used.iter().find(|name| given.iter().all(|it| it.0 != **name));
    match lacking.zip(given.iter().find(|it| !used.contains(&it.0))) {
        Some((lacking, (unused, _))) => Err(Error::Store(format!(
            "no table is in a store {unused:?}, but some are in {lacking:?}"
        ))),
        None => Ok(()),
    }
}

impl Recovery<'_> {
    /// Makes the store directories, and gives each blob one. Returns the homes, with how much of each blob is used.
    fn place_blobs(
        &self,
        index: &IndexWriter,
        store: &Store,
    ) -> Result<HashMap<BlobId, (Uuid, u64)>> {
        let (stores, mut blobs) = (store.named(), HashMap::<BlobId, (Uuid, u64)>::new());
        for (id, uuid) in index.containers()? {
            let live = index.tree(At::Live);
            let is_table =
                live.record(id)?.is_some_and(|it| it.value.parent() != Some(FileId::ROOT));
            let directory = store::directory_of(uuid);
            match wanted_store(live, id)?.filter(|it| is_table && stores.names().contains(it)) {
                Some(name) if !self.root.join(&directory).exists() => {
                    stores.make_directory(uuid, &directory, Some(&name))?;
                }
                _ => store.create_directory(uuid)?,
            }
        }
        index.each_use(&mut |it| {
            for extent in it.record.extents() {
                let (_, len) = blobs.entry(extent.blob).or_default();
                *len = extent.len.max(*len);
            }
            Ok(())
        })?;
        for (id, (home, _)) in &mut blobs {
            let own = index.blob(*id)?.map(|row| row.home).filter(|it| !it.is_nil());
            *home = own.or(self.pieces.last_of(*id)?.map(|it| it.home)).unwrap_or_default();
            *home = index.container(*home)?.map_or(Uuid::nil(), |_| *home);
            index.blob_moved(*id, *home)?;
        }
        Ok(blobs)
    }

    /// Returns the blobs that the replica cannot give whole. Each ends where the damage begins.
    fn fetch_blobs(
        &self,
        index: &IndexWriter,
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<Vec<(BlobId, Finding)>> {
        let store = Arc::new(Store::new(self.root)?);
        let blobs = self.place_blobs(index, &store)?;
        let (mut packs, mut done, mut total) = (Vec::new(), 0, 0);
        for (pack, _) in self.pieces.packs_with_bytes()? {
            let pieces = self.pieces.in_pack(pack)?.into_iter();
            let used = Vec::from_iter(
                pieces.filter_map(|it| Some(Piece { home: blobs.get(&it.blob)?.0, ..it })),
            );
            total += used.iter().map(Piece::len).sum::<u64>();
            packs.extend((!used.is_empty()).then_some((pack, used)));
        }
        let (mut damage, own) = (BTreeMap::<BlobId, (u64, String)>::new(), Arc::clone(&store));
        self.replica.in_parallel(
            packs,
            move |it, (pack, pieces)| fetch_pack(it, &own, &pack_key(pack), &pieces),
            |(bytes, failed)| {
                done += bytes;
                progress(done, total);
                for (blob, found) in failed {
                    damage.entry(blob).and_modify(|it| it.0 = it.0.min(found.0)).or_insert(found);
                }
                Ok(ControlFlow::Continue(()))
            },
        )?;
        for (&id, &(home, used)) in &blobs {
            let (sum, file) = (self.pieces.sum_of(id)?, open_to_mend(&store, id, home)?);
            if sum.len < used {
                damage.insert(
                    id,
                    (
                        0,
                        "it was damaged or missing when it was to be sent to the replica"
                            .to_owned(),
                    ),
                );
            } else if index.blob(id)?.is_some_and(|row| row.sum.len == sum.len && row.sum != sum) {
                damage
                    .insert(id, (0, "it was damaged before it was sent to the replica".to_owned()));
            } else {
                index.set_sum(id, sum)?;
            }
            file.set_len(damage.get(&id).map_or(sum.len, |it| it.0))?;
            let len = index.blob(id)?.map_or(0, |row| row.sum.len).max(used);
            index.set_blob_len(id, len, file.metadata()?.blocks())?;
        }
        let finding =
            |(id, (_, detail))| (id, Finding { problem: "replica", detail, ..Finding::default() });
        Ok(damage.into_iter().map(finding).collect())
    }
}

type Failures = Vec<(BlobId, (u64, String))>;

/// Writes the pieces that their files lack. Returns the bytes of all, and where each that is damaged begins.
fn fetch_pack(
    replica: &Replica,
    store: &Store,
    key: &str,
    pieces: &[Piece],
) -> Result<(u64, Failures)> {
    let (mut pack, mut failures) = (None, Vec::new());
    for piece in pieces {
        let file: File = open_to_mend(store, piece.blob, piece.home)?;
        if bytes_in(&file, piece).is_some() {
            continue;
        }
        if pack.is_none() {
            pack = Some(replica.get(key)?);
        }
        match replica.open_piece(piece, pack.as_ref().and_then(Option::as_deref), 0) {
            Ok(bytes) => file.write_all_at(&bytes, piece.before.len)?,
            Err(error) => failures.push((piece.blob, (piece.before.len, error.to_string()))),
        }
    }
    Ok((pieces.iter().map(Piece::len).sum(), failures))
}
