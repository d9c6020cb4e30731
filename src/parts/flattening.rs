//! Stores a patched version as one plain blob again, so that the kernel can read it directly.
//!
//! That is a commit which changes only the version's extents. It waits until the file has been left alone
//! for a while. Nothing about it is stored: after a restart, the file's next reader brings it about.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::Parts;
use super::bytes::Tail;
use super::frozen::{Frozen, Piece};
use super::seam::Services;
use crate::error::{Error, Result};
use crate::format::{Action, Body, Record, Row, Subject, Sum, Time};
use crate::ids::FileId;
use crate::ledger::Env;
use crate::node::{Branch, Caller};
use crate::store::checksum;

/// A file rests for this long, and a second more for each [`BYTES_PER_SECOND`] that it stores. So
/// flattening takes only a small share of the disk's time, however often the file is edited.
const REST: Duration = Duration::from_secs(5);
const BYTES_PER_SECOND: u64 = 32 << 20;
/// The free space must be this many times what the file stores.
const ROOM: u64 = 4;
const MAX_WAITING: usize = 4096;
/// An unmount waits for one slice at most.
const SLICE_BYTES: u64 = 64 << 20;

/// The files that are known to be patched, each with the time at which it has rested.
#[derive(Default)]
pub(super) struct Patched(HashMap<FileId, Time>);

struct Job {
    file: FileId,
    home: Uuid,
    bytes: Frozen,
    /// Of the blob of each piece.
    sums: Vec<Sum>,
}

fn stored_bytes(record: &Record) -> u64 {
    record.content().map_or(0, |content| content.blocks.saturating_mul(512))
}

impl Parts {
    /// A file of the live tree has been written or opened.
    pub(super) fn note_if_patched(&mut self, file: FileId, record: &Record) {
        if !record.is_patched() || !self.order().can_grow() || self.patched.0.len() >= MAX_WAITING {
            return;
        }
        let rest = REST + Duration::from_secs(stored_bytes(record) / BYTES_PER_SECOND);
        let (now, known) = (self.now(), self.patched.0.get(&file).copied());
        // Readers do not put it off.
        let due = known.map_or(now.plus(rest), |known| known.max(record.ctime.min(now).plus(rest)));
        self.patched.0.insert(file, due);
        self.env().flatten.set(due);
    }

    fn take_rested(&mut self) -> Option<FileId> {
        let (&file, &due) = self.patched.0.iter().min_by_key(|(_, due)| **due)?;
        if due > self.now() {
            self.env().flatten.set(due);
            return None;
        }
        self.patched.0.remove(&file).map(|_| file)
    }

    /// A file's row, if it is patched and nothing would conflict with a commit of it.
    fn row_to_flatten(&mut self, file: FileId) -> Result<Option<Row<Record>>> {
        let Some(row) = self.live().record(file)?.filter(|row| row.value.is_patched()) else {
            return Ok(None);
        };
        let is_busy = self.drafts.of(Branch::LIVE, file).is_some()
            || self.transactions().all().next().is_some();
        if is_busy {
            self.note_if_patched(file, &row.value);
        }
        Ok((!is_busy).then_some(row))
    }

    fn plan_flattening(&mut self, file: FileId) -> Result<Option<Job>> {
        let Some(Row { value: record, .. }) = self.row_to_flatten(file)? else { return Ok(None) };
        let Some(link) = self.live().link(file)? else { return Ok(None) };
        let place = self.locate(Branch::LIVE, link.parent)?;
        // A live file is never read directly.
        if !place.is_attached
            || self.is_live_file(file)?
            || self.env().reserve.free_bytes() / ROOM < stored_bytes(&record)
        {
            return Ok(None);
        }
        let sum = |blob| Ok(self.index().blob(blob)?.ok_or(Error::Stale)?.sum);
        let sums = record.extents().iter().map(|it| sum(it.blob)).collect::<Result<_>>()?;
        let bytes = self.open_extents(record.extents())?;
        Ok(Some(Job { file, home: place.home()?, bytes, sums }))
    }

    fn commit_flattened(&mut self, job: &Job, copy: &Tail) -> Result<()> {
        let row = self.row_to_flatten(job.file)?;
        let Some(Row { created, value: old }) =
            row.filter(|row| row.value.extents() == job.bytes.extents())
        else {
            return Ok(());
        };
        let Some((blob, growth)) = self.growth_of(Some(copy))? else { return Ok(()) };
        let flat = Frozen { pieces: vec![Piece::new(Arc::clone(&copy.blob), copy.len, None)] };
        let body = Body::File { version: old.version(job.file), content: flat.content()? };
        let next = self.head().ts.next();
        self.write(|index| index.grow(&growth, next))?;
        let mut edit = self.edit(Branch::LIVE, Action::Flatten, Subject::File(job.file));
        edit.add_blob(blob.id, blob.home);
        edit.growths.push(growth);
        // With its version and its serial, the file keeps its inode numbers.
        edit.restore(job.file, Some(created), Record { body, ..old });
        self.commit(Caller::current().author(), edit)
    }
}

/// Runs `work` on the slices of `0..len`, unless the catalog is closing.
fn in_slices(env: &Env, len: u64, mut work: impl FnMut(u64, u64) -> Result<()>) -> Result<()> {
    for start in (0..len.div_ceil(SLICE_BYTES)).map(|slice| slice * SLICE_BYTES) {
        if env.flatten.is_stopped() {
            return Err(Error::Cancelled);
        }
        work(start, len.min(start + SLICE_BYTES))?;
    }
    Ok(())
}

fn flatten(engine: &dyn Services, job: &Job) -> Result<()> {
    let env = engine.env();
    // A copy of bytes that have rotted would get a checksum that fits them.
    for (piece, known) in job.bytes.pieces.iter().zip(&job.sums) {
        let mut sum = Sum::default();
        in_slices(env, known.len, |_, end| {
            Ok(checksum::read(&piece.blob.file, sum, end).map(|next| sum = next)?)
        })?;
        if sum != *known {
            let problem = "a blob does not match its checksum; run `atomicfs scrub`";
            return Err(Error::Damaged(problem.to_owned()));
        }
    }
    let blob = engine.lock().new_blob(job.home, |_, _| Ok(()))?;
    let mut copy = Tail::new(blob, job.bytes.size());
    let file = Arc::clone(copy.writer()?);
    // It is synced as it goes, so that no other sync has to wait for all of it.
    in_slices(env, copy.len, |start, end| {
        job.bytes.copy_to(start, end - start, &file, start, true)?;
        env.durability.sync_file(&file)
    })?;
    engine.lock().commit_flattened(job, &copy)
}

/// Flattens the files that have rested. One that fails stays as it is.
pub(crate) fn flatten_due(engine: &dyn Services) {
    let next = || engine.lock().take_rested().filter(|_| !engine.env().flatten.is_stopped());
    while let Some(file) = next() {
        let job = engine.lock().plan_flattening(file);
        match job.and_then(|job| job.map_or(Ok(()), |job| flatten(engine, &job))) {
            Ok(()) | Err(Error::Cancelled | Error::Stale) => {}
            Err(error) => tracing::warn!(%error, "an edited file could not be flattened"),
        }
        engine.env().reclaim.ring();
    }
}
