//! Makes an index from the newest sound copy and the journals that follow it.

use std::fs;
use std::path::Path;

use uuid::Uuid;

use super::backup::{COPY, JOURNAL, numbers, path_of};
use super::journal;
use crate::error::{AtPath, Error, Result};
use crate::format::{Change, NEW_FILE_NAME, Step, Ts};
use crate::ids::{BlobId, FIRST_ID};
use crate::index::{Counter, IndexWriter};
use crate::ledger::first_commit;

/// A new index, under its temporary name. It does not know where its blobs are.
pub(crate) struct Replayed {
    pub index: IndexWriter,
    /// No id that it has met is higher.
    pub last_id: u64,
    /// Nor is any commit, even among those that could not be repeated.
    pub last_ts: Ts,
}

pub(crate) fn replay_backup(root: &Path) -> Result<Replayed> {
    let copy =
        numbers(root, COPY).into_iter().rev().find_map(|number| match open_copy(root, number) {
            Err(Error::IndexDamaged(_) | Error::Index(_)) => None,
            other => Some(other.map(|index| (number, index))),
        });
    let (first, index) = match copy {
        Some(copy) => copy?,
        None => (0, IndexWriter::create_new(root, &first_commit())?),
    };
    fold(&index)?;
    let last_id = index.counter(Counter::NextId)?.unwrap_or(FIRST_ID);
    let mut replayed = Replayed { last_ts: index.newest_commit()?.ts, index, last_id };
    let mut fits = true;
    for number in numbers(root, JOURNAL).into_iter().filter(|number| *number >= first) {
        for step in journal::read(&path_of(root, number, JOURNAL))? {
            let step = step?;
            replayed.note_numbers(&step);
            match replayed
                .index
                .transaction(|| if fits { repeat(&replayed.index, &step) } else { Ok(()) })
            {
                Err(error) if error.is_for_space() => return Err(error),
                Err(_) => fits = false,
                Ok(()) => {}
            }
        }
    }
    Ok(replayed)
}

fn open_copy(root: &Path, number: u64) -> Result<IndexWriter> {
    let path = root.join(NEW_FILE_NAME);
    fs::copy(path_of(root, number, COPY), &path).at(&path)?;
    let index = IndexWriter::open_scratch(&path)?;
    index.check_pages(true)?;
    index.find_unfolded()?;
    index.check_rows().map(|()| index)
}

fn fold(index: &IndexWriter) -> Result<()> {
    while index.fold(1024)? {}
    index.commit_live_containers()
}

pub(crate) fn changes_of<'a>(step: &'a Step) -> &'a [Change] {
    match step {
        Step::Commit { set, .. } => &set.changes,
        Step::Rebase(_, changes) => changes,
        _ => &[],
    }
}

impl Replayed {
    fn note_numbers(&mut self, step: &Step) {
        if let Step::Commit { ts, set, .. } = step {
            (self.last_ts, self.last_id) = (self.last_ts.max(*ts), self.last_id.max(set.id.0));
        }
        for change in changes_of(step) {
            if let Change::Record { now: Some(record), .. } = change {
                self.last_id = self.last_id.max(record.serial.0);
            }
        }
    }
}

fn note_blob(index: &IndexWriter, id: BlobId, len: u64) -> Result<()> {
    index.add_blob(id, Uuid::nil())?;
    if index.blob(id)?.is_some_and(|row| row.len < len) {
        index.set_blob_len(id, len, len.div_ceil(512))?;
    }
    Ok(())
}

pub(crate) fn repeat(index: &IndexWriter, step: &Step) -> Result<()> {
    for change in changes_of(step) {
        let Change::Record { now: Some(record), .. } = change else { continue };
        for extent in record.extents() {
            note_blob(index, extent.blob, extent.len)?;
        }
    }
    match step {
        Step::Commit { ts, .. } if *ts != index.newest_commit()?.ts.next() => Err(Error::Stale),
        Step::Commit { ts, set, rebasing } => {
            index.apply(*ts, set)?;
            rebasing.map_or(Ok(false), |rebased| index.keep_up(rebased, &set.changes))?;
            index.unfolded().map_or(Ok(()), |_| fold(index))
        }
        Step::Rebase(set, changes) => index.stage(*set, Ts::NEWEST, changes),
        Step::Pin(pin) => index.commit(pin.ts)?.map_or(Ok(()), |_| index.add_pin(pin)),
        Step::Unpin(name) => index.remove_pin(name),
        Step::Purge(id, with_history) => index.mark_purged(*id, *with_history),
        Step::Reclaim(id) => index.mark_reclaiming(*id),
        Step::Retire(id, ts) => index.retire_some(*id, *ts).map(drop),
        Step::Forget(id) => index.forget_container(*id),
        Step::Sum(id, sum) => {
            note_blob(index, *id, sum.len).and_then(|()| index.set_sum(*id, *sum))
        }
    }
}
