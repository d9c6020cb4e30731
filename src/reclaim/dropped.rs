//! Reclaims dropped tables and databases.
//!
//! First the rows under a table are *retired*: moved to the past as of the drop, where the
//! ordinary rule keeps those that a pin still sees. The store directory goes once no kept commit
//! shows the table, and the `.sql` file goes last.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use uuid::Uuid;

use super::Reclaimer;
use crate::error::{AtPath, Result};
use crate::format::{Step, Ts};
use crate::ids::BlobId;
use crate::index::DroppedRow;
use crate::namespace::Namespace;
use crate::node::Branch;
use crate::store::or_absent;
use crate::{metadata, store};

impl Reclaimer {
    /// Retires what is due and that no handle holds, and returns it.
    pub(super) fn retire_dropped(&self) -> Result<Vec<DroppedRow>> {
        let candidates = self.engine.step(|state| {
            let retain = state.env().retain;
            let since = state.now().minus(retain);
            if let Some(next) = state.index().next_drop_after(since)? {
                state.env().reclaim.set(next.plus(retain));
            }
            state.index().dropped_due(state.drops_due_by())
        })?;
        self.engine.seam().retire(&self.engine, candidates)
    }

    pub(super) fn finish_dropped(&mut self, retired: &[DroppedRow]) -> Result<()> {
        for row in retired {
            if self.is_stopping()
                || self.engine.step(|state| state.index().is_seen(row.created, row.ts))?
            {
                continue;
            }
            if let Err(error) = self.finish(row) {
                tracing::warn!(%error, "a deletion failed, and will be tried again");
                self.engine.env().reclaim.set(self.engine.env().clock.now().plus(super::RETRY));
            }
        }
        Ok(())
    }

    fn finish(&mut self, row: &DroppedRow) -> Result<()> {
        let engine = std::sync::Arc::clone(&self.engine);
        let (store, uuid) = (&engine.env().store, row.dropped.uuid);
        let directory = store.root().join(store::directory_of(uuid));
        store.named().require_table(uuid)?;
        if store.named().is_moving(uuid) {
            engine.env().reclaim.set(engine.env().clock.now().plus(super::RETRY));
            return Ok(());
        }
        let mut leaving = Vec::new();
        let mut is_clear = true;
        for entry in fs::read_dir(&directory).into_iter().flatten() {
            let entry = entry.at(&directory)?;
            if row.ts == Ts::ZERO && metadata::is_mirror_file(&entry.path()) {
                // It is a database whose commit a power cut has rolled back.
                or_absent(fs::remove_file(entry.path())).at(entry.path())?;
                continue;
            }
            let id = store::blob_named(entry.file_name().as_bytes());
            match engine
                .step(|state| id.map_or(Ok(Fate::Unexplained), |id| fate(state, id, uuid)))?
            {
                Fate::Moves(id, to) => leaving.push((id, to)),
                Fate::HasMoved => or_absent(fs::remove_file(entry.path())).at(entry.path())?,
                Fate::Waits => is_clear = false,
                Fate::Unexplained => {
                    self.report(&entry.path());
                    // Nothing says when it goes, as those of NFS and FUSE do by themselves.
                    engine.env().reclaim.set(engine.env().clock.now().plus(super::RETRY));
                    is_clear = false;
                }
            }
        }
        // Each new name must be on disk before the row that leads to it, and that before the old goes.
        leaving.iter().try_for_each(|&(id, to)| store.link(id, uuid, to))?;
        let durability = &engine.env().durability;
        for batch in leaving.chunks(super::FILES_PER_SYNC as usize) {
            durability.sync_blobs(&Vec::from_iter(batch.iter().map(|&(id, to)| (to, id))))?;
            engine.step(|state| {
                state.write(|index| {
                    batch.iter().try_for_each(|&(id, to)| index.blob_moved(id, to))
                })?;
                state.flush()
            })?;
            durability.sync_index()?;
            batch.iter().try_for_each(|&(id, _)| store.delete(id, uuid))?;
        }
        if is_clear {
            store.named().remove_directory(&store::directory_of(uuid))?;
            let sql = engine.step(|state| {
                state.mend_mirror()?;
                metadata::remove_dropped(store, &row.dropped)
            })?;
            durability
                .sync_paths([&directory, &sql].into_iter().filter_map(|path| path.parent()))?;
            durability.note_removed(uuid);
            engine.step(|state| {
                state
                    .write(|index| index.forget_container(row.id))
                    .inspect(|()| state.record_step(&Step::Forget(row.id)))
            })?;
        }
        Ok(())
    }

    pub(super) fn report(&mut self, path: &std::path::Path) {
        if self.reported.insert(PathBuf::from(path)) {
            self.engine.step(|state| state.report_unexplained(path));
        }
    }
}

/// What becomes of a file that is still in a dropped table's store directory.
enum Fate {
    /// Another table, or history, uses it.
    Moves(BlobId, Uuid),
    /// It is the old name of a blob whose move was cut short.
    HasMoved,
    /// It is open, or its deletion has failed.
    Waits,
    Unexplained,
}

fn fate(state: &Namespace, id: BlobId, directory: Uuid) -> Result<Fate> {
    Ok(match state.index().blob(id)? {
        None => Fate::Unexplained,
        Some(blob) if blob.home != directory => {
            if state.env().store.holds(id, blob.home) {
                Fate::HasMoved
            } else {
                Fate::Unexplained
            }
        }
        Some(blob) if blob.refs > 0 => {
            let tables = state.tables_of(Branch::LIVE, blob.user)?;
            Fate::Moves(id, tables.first().map_or(Uuid::nil(), |(_, uuid)| *uuid))
        }
        Some(_) => {
            state.handles().await_a_close();
            Fate::Waits
        }
    })
}
