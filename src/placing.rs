//! Moves each table's bytes to the [named store](crate::store::named) that its settings ask for.
//!
//! A move first swaps the table's store directory for an empty one, so that new blobs are made in the new place.
//! Then each old blob is copied, and is deleted once its copy is on disk. It needs no state but the directories.

use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use uuid::Uuid;

use crate::engine::Engine;
use crate::error::{AtPath, Result};
use crate::faults;
use crate::format::{Role, Time};
use crate::ids::{BlobId, FileId};
use crate::index::{At, Index, Tree};
use crate::metadata::sql;
use crate::namespace::Namespace;
use crate::runtime::Mutex;
use crate::store::{self, Blob, copy, named};

const PAUSE: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(1);
/// Blobs that share one sync.
const BATCH: usize = 64;

/// A named store, for `status`.
#[derive(Clone, Serialize)]
pub struct StoreStatus {
    /// What the setting `store` calls it.
    pub name: String,
    /// Its directory.
    pub path: PathBuf,
    /// Whether its disk is mounted.
    pub present: bool,
    /// What can still be written to it.
    pub free_bytes: Option<u64>,
}

/// How many tables have yet to reach their stores, and why the last move failed.
#[derive(Default)]
pub(crate) struct Placing(pub Mutex<(u64, Option<String>)>);

pub(crate) fn store_statuses(engine: &Engine) -> Vec<StoreStatus> {
    let stores = engine.env().store.named();
    let status = |name: String| {
        let present = stores.is_present(&name);
        let disk = nix::sys::statvfs::statvfs(&stores.path(&name)).ok().filter(|_| present);
        let free_bytes = disk.map(|it| it.blocks_available() * it.fragment_size());
        StoreStatus {
            path: fs::read_link(stores.path(&name)).unwrap_or_default(),
            name,
            present,
            free_bytes,
        }
    };
    stores.names().into_iter().map(status).collect()
}

/// The store that a table, or else its database, names.
pub(crate) fn wanted_store(tree: Tree, table: FileId) -> Result<Option<String>> {
    let setting = |id| Ok::<_, crate::Error>(tree.xattrs(id)?.remove(sql::STORE.as_bytes()));
    let inherited =
        tree.record(table)?.and_then(|it| it.value.parent()).map(setting).transpose()?;
    let name = setting(table)?.or(inherited.flatten());
    Ok(name
        .map(|it| String::from_utf8_lossy(it.trim_ascii()).into_owned())
        .filter(|it| it != named::DEFAULT))
}

impl Placing {
    /// The loop of the thread that moves tables.
    pub fn run(&self, engine: &Engine) {
        let (env, mut earliest) = (engine.env(), Time::EPOCH);
        env.place.ring();
        while env.place.wait(&env.clock, earliest) {
            let problem = self.pass(engine).err().map(|it| it.to_string());
            let mut state = self.0.lock();
            if problem.is_some() && state.1.is_none() {
                tracing::warn!(
                    error = problem.as_deref(),
                    "a table could not be moved, which will be tried again"
                );
            }
            let is_unfinished = state.0 > 0 || problem.is_some();
            state.1 = problem;
            drop(state);
            if is_unfinished {
                env.place.set(env.clock.now().plus(RETRY));
            }
            earliest = env.clock.now().plus(PAUSE);
        }
    }

    pub fn pass(&self, engine: &Engine) -> Result<()> {
        // Every DDL statement leads here, and the search goes through all tables.
        if engine.env().store.named().names().is_empty() {
            return Ok(());
        }
        let tables = engine.read(|index| misplaced(engine, index))?;
        self.0.lock().0 = tables.len() as u64;
        let mut outcome = Ok(());
        for (id, uuid) in tables {
            match place(engine, id, uuid) {
                Ok(is_done) => self.0.lock().0 -= u64::from(is_done),
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }
}

/// Where a table should go, if it is not there. The inner `None` is the data directory.
#[expect(clippy::option_option, reason = "the inner one is a store, as everywhere")]
fn destination(
    engine: &Engine,
    index: &Index,
    id: FileId,
    uuid: Uuid,
) -> Result<Option<Option<String>>> {
    let (store, live) = (&engine.env().store, index.tree(At::Live));
    let is_table =
        live.record(id)?.is_some_and(|it| matches!(it.value.role(), Some(Role::Table(_))));
    if !is_table || index.dropped(id)?.is_some() {
        return Ok(None);
    }
    let wanted = wanted_store(live, id)?;
    let differs = wanted != store.holder_of(uuid);
    Ok((differs && wanted.as_ref().is_none_or(|it| store.named().names().contains(it)))
        .then_some(wanted))
}

fn misplaced(engine: &Engine, index: &Index) -> Result<Vec<(FileId, Uuid)>> {
    let mut tables = Vec::new();
    for (id, uuid) in index.containers()? {
        if engine.env().store.named().is_moving(uuid)
            || destination(engine, index, id, uuid)?.is_some()
        {
            tables.push((id, uuid));
        }
    }
    Ok(tables)
}

/// Says whether the table has arrived.
fn place(engine: &Engine, id: FileId, uuid: Uuid) -> Result<bool> {
    let (env, stores) = (engine.env(), engine.env().store.named());
    loop {
        stores.require_table(uuid)?;
        // The disk that it is moving to may have been replaced.
        env.store.create_directory(uuid)?;

        if stores.is_moving(uuid) && !empty_old_directory(engine, uuid)? {
            return Ok(false);
        }
        let Some(to) = engine.step(|state| destination(engine, state.index(), id, uuid))? else {
            return Ok(true);
        };
        // A power cut must not take back the table, and leave its bytes elsewhere.
        engine.sync()?;
        stores.make_directory(uuid, &store::old_directory_of(uuid), to.as_deref())?;
        engine.step(|state| {
            env.durability.note_removed(uuid);
            let is_still_wanted = destination(engine, state.index(), id, uuid)? == Some(to);
            if is_still_wanted { stores.swap_directories(uuid) } else { Ok(()) }
        })?;
        env.durability.sync_homes([uuid].into())?;
    }
}

/// Opens a blob so that it can be neither extended nor deleted. One that a draft writes to has to wait.
fn hold(state: &Namespace, id: BlobId) -> Result<Option<Arc<Blob>>> {
    let is_used = state.index().blob(id)?.is_some_and(|row| row.refs > 0);
    if !is_used || state.drafts().all().any(|draft| draft.tail_blob() == Some(id)) {
        return Ok(None);
    }
    state.open_blob(id).inspect(|blob| blob.mark_leaving()).map(Some)
}

/// Says whether the directory has gone.
fn empty_old_directory(engine: &Engine, uuid: Uuid) -> Result<bool> {
    let (env, root, old) = (engine.env(), engine.env().store.root(), store::old_directory_of(uuid));
    let names = fs::read_dir(root.join(&old)).into_iter().flatten().flatten();
    let mut ids = names.filter_map(|it| store::blob_named(it.file_name().as_bytes())).peekable();
    let mut is_empty = true;
    while ids.peek().is_some() {
        let mut copied = Vec::new();
        for id in ids.by_ref().take(BATCH) {
            match engine.step(|state| hold(state, id))? {
                Some(blob) if copy_blob(engine, &blob, uuid)? => copied.push(blob),
                _ if env.place.is_stopped() => return Ok(false),
                _ => is_empty = false,
            }
        }
        env.durability.sync_blobs(&Vec::from_iter(copied.iter().map(|blob| (uuid, blob.id))))?;
        for blob in &copied {
            let path = root.join(store::old_path_of(uuid, blob.id));
            faults::step("delete a blob")
                .and_then(|()| store::or_absent(fs::remove_file(&path)))
                .at(path)?;
        }
        // An old file that a power cut brought back would hide what is appended to the new one.
        env.durability.sync_paths([old.as_path()])?;
    }
    if is_empty {
        env.store.named().remove_directory(&old)?;
        env.durability.sync_paths(old.parent())?;
    }
    Ok(is_empty)
}

/// Says whether it has finished, which it has not if the catalog is closing.
fn copy_blob(engine: &Engine, blob: &Blob, home: Uuid) -> Result<bool> {
    const STEP_BYTES: u64 = 32 << 20;
    let env = engine.env();
    let path = env.store.root().join(store::path_of(home, blob.id));
    // An open blob can outlive its file. The one that is in the old directory is what has to be copied.
    let old = env.store.root().join(store::old_path_of(home, blob.id));
    let from = File::open(&old).at(&old)?;
    let len = from.metadata()?.len();
    faults::step("copy a blob")?;
    let copy = || {
        store::or_absent(fs::remove_file(&path))?;
        let to = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        for start in (0..len.div_ceil(STEP_BYTES)).map(|step| step * STEP_BYTES) {
            if env.place.is_stopped() {
                return Ok(false);
            }
            copy::sparse(&from, start, STEP_BYTES.min(len - start), &to, start)?;
        }
        to.set_len(len).map(|()| true)
    };
    copy().inspect_err(|_: &std::io::Error| drop(fs::remove_file(&path))).at(&path)
}
