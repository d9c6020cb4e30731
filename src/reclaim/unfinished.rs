//! Gives back the space of unfinished files: when they are old, when their table is purged, and
//! when the disk is full and their writers know that they have failed.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use super::Reclaimer;
use crate::error::Result;
use crate::format::{Continuation, Step, Sum, Time, Unfinished};
use crate::ids::BlobId;
use crate::index::DroppedRow;
use crate::ledger::ENOUGH_BYTES;
use crate::namespace::Namespace;
use crate::parts::KEEP_UNFINISHED;
use crate::{faults, runtime};

const LONGEST_FREEING: Duration = Duration::from_secs(2);
/// Deleting less than this would lose bytes and not help.
const WORTHWHILE_BYTES: u64 = 2 << 20;

fn was_in(file: &Unfinished, row: &DroppedRow) -> bool {
    let Some(origin) = &file.origin else {
        let table = row.dropped.table_name.as_deref().unwrap_or_default();
        let prefix = [&row.dropped.database_name, &b"/"[..], table, b"/"].concat();
        return file.time <= row.time && file.path.starts_with(&prefix);
    };
    origin.table == Some(row.dropped.uuid)
}

impl Reclaimer {
    /// Removes those that are old, or were in a purged table among `due`.
    pub(super) fn expire_unfinished(&self, due: &[DroppedRow]) -> Result<()> {
        let env = self.engine.env();
        let purged = Vec::from_iter(due.iter().filter(|row| row.purged));
        let oldest_kept = env.clock.now().minus(KEEP_UNFINISHED);
        let until = if purged.is_empty() { oldest_kept } else { Time(i128::MAX) };
        for file in self.engine.step(|state| state.index().unfinished_until(until))? {
            if file.time <= oldest_kept || purged.iter().any(|row| was_in(&file, row)) {
                self.engine.step(|state| state.remove_unfinished(&file))?;
            }
        }
        if let Some(oldest) = self.engine.step(|state| state.index().oldest_unfinished())? {
            env.reclaim.set(oldest.plus(KEEP_UNFINISHED));
        }
        Ok(())
    }

    /// If room has been asked for, removes the largest files that give way until there will be
    /// enough. Returns how much will then be free at the least.
    pub(super) fn give_way(&self) -> Result<Option<u64>> {
        let env = self.engine.env();
        let wanted @ 1.. = self.engine.step(|_| env.take_wanted_room()) else { return Ok(None) };
        let (free, mut freed) = (env.reserve.free_bytes(), 0);
        for file in self.engine.step(|state| expendable_files(state))? {
            if free.saturating_add(freed) >= wanted {
                break;
            }
            self.engine.step(|state| delete_for_room(state, &file))?;
            freed += file.own_bytes();
        }
        // Some of it may be shared, or be taken at once.
        Ok(Some(free.saturating_add((freed / 2).min(ENOUGH_BYTES))))
    }

    /// A deleted file's space comes back only when the checksum's reader has closed it, and on XFS
    /// and btrfs a little later still. Until then, whoever finds the disk full waits for this pass.
    pub(super) fn await_room(&self, room: u64) -> Result<()> {
        let deadline = runtime::now() + LONGEST_FREEING;
        while self.engine.env().reserve.free_bytes() < room && runtime::now() < deadline {
            runtime::sleep(Duration::from_millis(2));
        }
        self.engine.step(|state| count_expendable_files(state))
    }

    /// An append continues its file's blob. Once it is an unfinished file and that has gone, what it
    /// added is cut off again, unless a copy uses it.
    pub(super) fn shorten_blobs(&self) -> Result<()> {
        let overgrown = self.engine.step(|state| state.drafts().overgrown().clone());
        if overgrown.is_empty() {
            return Ok(());
        }
        // No row that a power cut could bring back may need the bytes.
        self.engine.sync()?;
        let mut uses = HashMap::<BlobId, (u64, u64)>::new();
        self.engine.read(|index| {
            index.each_use(&mut |it| {
                for extent in
                    it.record.extents().iter().filter(|it| overgrown.contains_key(&it.blob))
                {
                    let (count, longest) = uses.entry(extent.blob).or_default();
                    (*count, *longest) = (*count + 1, extent.len.max(*longest));
                }
                Ok(())
            })
        })?;
        for (id, before) in overgrown {
            let (count, longest) = uses.get(&id).copied().unwrap_or_default();
            let Some(file) = self.engine.step(|it| give_up_end(it, id, before, count, longest))?
            else {
                continue;
            };
            self.engine.sync()?;
            faults::step("shorten a blob").and_then(|()| file.set_len(before.start))?;
            let blocks = file.metadata()?.blocks();
            self.engine.step(|state| note_shortened(state, id, blocks))?;
        }
        Ok(())
    }
}

fn delete_for_room(state: &mut Namespace, file: &Unfinished) -> Result<()> {
    state.remove_unfinished(file)?;
    let reason = format!(
        "the disk is full, so .unfinished/{} was deleted: its writer had been told that it failed",
        String::from_utf8_lossy(&file.name())
    );
    state.refuse(file.author.clone(), "reclaim", Some(file.path.clone()), libc::ENOSPC, reason);
    Ok(())
}

/// Those that give way, largest first, for as long as the rest together are worth deleting.
fn expendable_files(state: &Namespace) -> Result<Vec<Unfinished>> {
    let mut files = state.index().all_unfinished()?;
    files.retain(Unfinished::is_expendable);
    files.sort_by_key(Unfinished::own_bytes);
    let mut total = 0;
    files.retain(|file| {
        total += file.own_bytes();
        total >= WORTHWHILE_BYTES
    });
    files.reverse();
    Ok(files)
}

/// Finds out anew whether any unfinished file would give way.
pub(crate) fn count_expendable_files(state: &Namespace) -> Result<()> {
    let any = !expendable_files(state)?.is_empty();
    state.env().set_has_expendable_files(any);
    Ok(())
}

/// Makes a blob's row end where an append began, and returns the file to cut. `count` rows were
/// seen to use it, and none to use more than `longest`.
fn give_up_end(
    state: &mut Namespace,
    id: BlobId,
    before: Continuation,
    count: u64,
    longest: u64,
) -> Result<Option<File>> {
    let row = state.index().blob(id)?.filter(|row| row.refs > 0 && longest <= before.start);
    let Some(row) = row else {
        state.forget_overgrown(id);
        return Ok(None);
    };
    if row.refs != count {
        state.env().reclaim.ring();
        return Ok(None);
    }
    if state.longest_open_use(id) > before.start {
        state.handles().await_a_close();
        return Ok(None);
    }
    state.forget_overgrown(id);
    let file = state.open_blob(id)?.writer()?;
    // A blob with another name is shared with a backup.
    if file.metadata()?.nlink() > 1 {
        return Ok(None);
    }
    let sum = Sum { len: before.summed, checksum: before.checksum };
    state.write(|index| {
        index.set_blob_len(id, before.start, row.blocks).and_then(|()| index.set_sum(id, sum))
    })?;
    state.record_step(&Step::Sum(id, sum));
    Ok(Some(file))
}

fn note_shortened(state: &mut Namespace, id: BlobId, blocks: u64) -> Result<()> {
    if let Some(row) = state.index().blob(id)? {
        state.write(|index| index.set_blob_len(id, row.len, blocks))?;
    }
    state.env().checksum.ring();
    // The backup knows the blob as longer.
    state.env().backup.ring();
    Ok(())
}
