//! Recovery from a power cut: back to the last commit whose bytes can be shown whole.
//!
//! The index is as of some moment, and so is each file, but not the same one. Bytes past the
//! durable mark are whole if their checksum says so. Without one, they are whole only if the page
//! cache that they were written to has survived.

use std::collections::{HashMap, HashSet};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;

use crate::error::Result;
use crate::format::{Action, Author, Body, ChangeSet, Record, Subject, Sum, Time, Ts, Unfinished};
use crate::ids::{BlobId, FileId};
use crate::index::{At, Counter, Growth};
use crate::ledger::MAX_UNSYNCED_COMMITS;
use crate::namespace::Namespace;
use crate::node::Caller;
use crate::recovery::Recovery;
use crate::standalone::IndexWriter;
use crate::store::{LOST_CACHE, checksum};
use crate::view::path_of;

/// A round number that no commit can have had, if `ts` is the last one that is known of.
pub(crate) fn number_after_a_loss(ts: Ts) -> Ts {
    Ts((ts.0 / MAX_UNSYNCED_COMMITS + 3) * MAX_UNSYNCED_COMMITS)
}

/// A blob's first range that cannot be shown whole, and how long its file is.
struct Torn {
    growth: Growth,
    len: u64,
}

/// Says whether commits may have been lost. `cut` is that the page cache has been.
pub(super) fn recover_commits(
    state: &mut Namespace,
    cut: bool,
    recovery: &Recovery,
) -> Result<bool> {
    let unsynced = state.index().unsynced()?;
    let mut torn = HashMap::new();
    for growth in &unsynced {
        if !torn.contains_key(&growth.blob)
            && let Some(len) = len_if_torn(state, growth, cut)?
        {
            torn.insert(growth.blob, Torn { growth: *growth, len });
        }
    }
    if !cut && torn.is_empty() {
        return Ok(false);
    }
    while state.write(|index| index.fold(1024))? {}
    let good = last_whole_commit(state, &torn)?;
    let (is_power_cut, head) = (cut || good < state.head().ts, state.head());
    if is_power_cut {
        recovery.put_strays_aside(state)?;
    }
    let unfinished = salvage(state, good, &unsynced, &torn)?;
    let places = state.index().unsynced_places()?;
    state.env().sync_listed(&places, |first, last| state.index().unsynced_blobs(first, last))?;
    let (id, time) = (state.new_id()?, state.now().max(Time(head.time.0 + 1)));
    let (author, action) = (Caller::current().author(), Action::Recover);
    let set = ChangeSet {
        id,
        time,
        author,
        action,
        subject: Subject::File(FileId::ROOT),
        changes: Vec::new(),
        host: None,
    };
    state.write(|index| {
        torn.values().try_for_each(|torn| shorten(index, torn))?;
        if good < head.ts {
            index.roll_back(good, id)?;
        }
        // A draft that is back commits by itself.
        let back: HashSet<_> = index.saved_drafts()?.iter().map(|draft| draft.version).collect();
        for (old, new) in &unfinished {
            old.as_ref().map_or(Ok(()), |old| index.remove_unfinished(old))?;
            if old.is_some() || !back.contains(&new.record.version(new.id)) {
                index.add_unfinished(new)?;
            }
        }
        if is_power_cut {
            index.apply(number_after_a_loss(head.ts), &set)?;
            index.set_counter(Counter::Cache, Some(LOST_CACHE))?;
        }
        index.bytes_synced(*places.end()).and_then(|()| index.commits_synced(head.ts))
    })?;
    state.sync_index()?;

    if good < head.ts {
        let reason = format!(
            "commits {} to {} were rolled back, because their bytes had not been synced and \
             cannot be shown whole; what is left of them is in .unfinished",
            good.next().0,
            head.ts.0
        );
        state.refuse(set.author, "recover", None, libc::EIO, reason);
    }
    Ok(is_power_cut)
}

fn len_if_torn(state: &Namespace, growth: &Growth, cut: bool) -> Result<Option<u64>> {
    let Some(row) = state.index().blob(growth.blob)? else { return Ok(None) };
    let file = match state.env().store.peek(row.id, row.home) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Some(0)),
        file => file?,
    };
    let read = if cut { checksum::read_from_disk } else { checksum::read };
    let gives = |from: Sum, to: Sum| read(&file, from, to.len).is_ok_and(|sum| sum == to);
    let len = file.metadata()?.size();
    let is_whole = len >= growth.end
        && match growth.checksums {
            Some([before, after]) => gives(
                Sum { len: growth.start, checksum: before },
                Sum { len: growth.end, checksum: after },
            ),
            None => !cut || (row.sum.len >= growth.end && gives(Sum::default(), row.sum)),
        };
    Ok((!is_whole).then_some(len))
}

fn last_whole_commit(state: &Namespace, torn: &HashMap<BlobId, Torn>) -> Result<Ts> {
    let mut good = state.head().ts;
    state.index().each_record_after(
        state.index().mark()?.unwrap_or(good),
        |_, created, _, record| {
            if uses(&record, torn) {
                good = good.min(Ts(created.0 - 1));
            }
            Ok(())
        },
    )?;
    Ok(good)
}

/// The unfinished files that there should be, each with the one that it replaces: the parts
/// that are written after `good`, and those unfinished files that have lost bytes.
fn salvage(
    state: &Namespace,
    good: Ts,
    unsynced: &[Growth],
    torn: &HashMap<BlobId, Torn>,
) -> Result<Vec<(Option<Unfinished>, Unfinished)>> {
    let trimmed = |record: &Record| -> Result<Record> {
        let (version, content) =
            (record.version(FileId::NONE), state.what_is_left(record.extents())?);
        Ok(Record {
            body: Body::File { version, content },
            permissions: 0o600,
            nlink: 1,
            ..record.clone()
        })
    };
    let mut files = Vec::new();
    for old in state.index().all_unfinished()?.into_iter().filter(|file| uses(&file.record, torn)) {
        let new = Unfinished { record: trimmed(&old.record)?, ..old.clone() };
        files.push((Some(old), new));
    }
    let fresh: HashSet<_> = unsynced.iter().map(|growth| (growth.blob, growth.end)).collect();
    let then = state.index().tree(At::Commit(good));
    state.index().each_record_after(good, |id, _, is_live, record| {
        if is_live
            && record.extents().last().is_some_and(|last| fresh.contains(&(last.blob, last.len)))
            && then.record(id)?.is_none_or(|row| !row.value.has_data_of(&record))
        {
            let file = Unfinished {
                id: FileId(record.serial.0),
                time: state.now(),
                path: path_of(state.live(), id)?.unwrap_or_default(),
                author: Author { uid: record.uid, pid: 0, process: String::new() },
                record: trimmed(&record)?,
                origin: None,
            };
            files.extend((file.record.size() > 0).then_some((None, file)));
        }
        Ok(())
    })?;
    Ok(files)
}

fn uses(record: &Record, torn: &HashMap<BlobId, Torn>) -> bool {
    let mut extents = record.extents().iter();
    extents.any(|extent| torn.get(&extent.blob).is_some_and(|torn| extent.len > torn.growth.start))
}

/// Makes a blob's row say no more than is known.
fn shorten(index: &IndexWriter, Torn { growth, len }: &Torn) -> Result<()> {
    let Some(row) = index.blob(growth.blob)? else { return Ok(()) };
    index.set_blob_len(row.id, row.len.min(growth.start.max(*len)), row.blocks)?;
    let known = growth.checksums.map(|[checksum, _]| Sum { len: growth.start, checksum });
    if row.sum.len > growth.start {
        index.set_sum(row.id, known.unwrap_or_default())
    } else {
        Ok(())
    }
}

/// Recovery would take the unsynced bytes in a store that is not mounted for lost.
pub(super) fn require_stores_to_recover(state: &Namespace) -> Result<()> {
    let (index, store) = (state.index(), &state.env().store);
    if !store.has_named {
        return Ok(());
    }
    let unsynced = index.unsynced_blobs(i64::MIN, i64::MAX)?.into_iter().map(|(home, _)| home);
    let mut homes = unsynced.chain(index.saved_drafts()?.into_iter().map(|draft| draft.home));
    homes.try_for_each(|home| store.named().require_table(home)).map_err(|error| {
        crate::Error::Store(format!("{error} It was being written to when the last mount ended"))
    })
}
