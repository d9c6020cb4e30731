//! Works out checksums: in the background, and for whoever asks before that has.

use std::sync::Arc;

use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::format::{Extent, Step, Sum};
use crate::ids::BlobId;
use crate::index::BlobRow;
use crate::namespace::Version;
use crate::node::{Caller, Node, NodeExt};
use crate::parts::Access;
use crate::store::checksum;

/// Progress is saved after this much, so that a large blob does not hold up a close.
const SLICE_BYTES: u64 = 128 << 20;

pub(crate) fn checksum_all(engine: &Engine) -> Result<()> {
    let mut after = BlobId::NONE;
    // After a failed sync, what is read back need not be what was written.
    while !engine.env().checksum.is_stopped()
        && engine.env().durability.require_sound().is_ok()
        && let Some(row) = engine.step(|state| state.index().unsummed_blob_after(after))?
    {
        let end = row.len.min(row.sum.len + SLICE_BYTES);
        // A blob that cannot be read is for `scrub` to report.
        match engine
            .env()
            .store
            .peek(row.id, row.home)
            .and_then(|file| checksum::read(&file, row.sum, end))
        {
            Ok(sum) => save_sum(engine, &row, sum)?,
            Err(_) => after = row.id,
        }
    }
    Ok(())
}

fn save_sum(engine: &Engine, row: &BlobRow, sum: Sum) -> Result<()> {
    engine.step(|state| {
        if state.index().blob(row.id)?.is_some_and(|now| now.sum == row.sum && sum.len <= now.len) {
            state.write_unhurried(|index| index.set_sum(row.id, sum))?;
            state.record_step(&Step::Sum(row.id, sum));
        }
        Ok(())
    })
}

/// Fails if a committed version's bytes are not those that were summed.
pub(crate) fn verify(engine: &Engine, node: Node) -> Result<()> {
    let blobs = engine.fetching(|state| {
        let sum_and_blob = |extent: &Extent| {
            Ok((
                state.index().blob(extent.blob)?.ok_or(Error::Stale)?.sum,
                state.open_blob(extent.blob)?,
            ))
        };
        state.record(node)?.extents().iter().map(sum_and_blob).collect::<Result<Vec<_>>>()
    })?;
    for (sum, blob) in blobs {
        if checksum::read(&blob.file, Sum::default(), sum.len).ok() != Some(sum) {
            return Err(Error::Damaged(
                "it does not match its checksum; run `atomicfs scrub`".to_owned(),
            ));
        }
    }
    Ok(())
}

/// The checksum of a committed version.
pub(crate) fn checksum_of(engine: &Arc<Engine>, node: Node) -> Result<u64> {
    let pieces = engine.fetching(|state| {
        let mut pieces = Vec::new();
        let record = state.record(node)?;
        if record.content().is_none()
            || node.is_commit_file()
            || matches!(state.version(node), Ok(Version::Draft(_)))
        {
            return Err(Error::NoAttribute);
        }
        if record.is_patched() {
            return Ok(None);
        }
        for extent in record.extents() {
            let row = state.index().blob(extent.blob)?.ok_or(Error::Stale)?;
            let known = if row.sum.len <= extent.len { row.sum } else { Sum::default() };
            let blob = (known.len < extent.len).then(|| state.open_blob(row.id)).transpose()?;
            pieces.push((known, extent.len, blob));
        }
        Ok(Some(pieces))
    })?;
    let Some(pieces) = pieces else { return checksum_of_patched(engine, node) };
    pieces.into_iter().try_fold(0, |so_far, (known, len, blob)| {
        let sum = blob.map_or(Ok(known), |blob| checksum::read(&blob.file, known, len))?;
        Ok(checksum::join(so_far, sum))
    })
}

/// The checksums of its blobs do not add up to that of its bytes, so they only vouch for those.
fn checksum_of_patched(engine: &Arc<Engine>, node: Node) -> Result<u64> {
    let handle = engine.open_file(&Caller::current(), node, Access::Read)?;
    verify(engine, node)?;
    let (mut sum, mut buffer) = (Sum::default(), vec![0; 256 << 10]);
    while let len @ 1.. = handle.read_at(&mut buffer, sum.len)? {
        let checksum = checksum::extend(sum.checksum, &buffer[..len]);
        sum = Sum { len: sum.len + len as u64, checksum };
    }
    Ok(sum.checksum)
}
