//! Checks reads against the checksums.
//!
//! The index has one checksum for each blob. So the first read of a blob goes through all of it, and notes a
//! checksum for each block on the way. Every read is then checked against those.

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, OnceLock};

use super::Engine;
use crate::error::{Error, Result};
use crate::format::Sum;
use crate::ids::BlobId;
use crate::runtime::Mutex;
use crate::store::{self, checksum};

const BLOCK_BYTES: u64 = 64 << 10;
/// 32 MiB of checksums, which cover 256 GiB. Each blob counts for some more.
const MAX_BLOCKS: usize = 4 << 20;
const BLOCKS_PER_BLOB: usize = 16;
/// A blob that was missing has come back as another file than the one that is open.
const MENDED: Error = Error::LeftBehind("its damaged bytes have been mended");

/// Mends a blob from another copy.
pub(crate) type Mender = Box<dyn Fn(BlobId, uuid::Uuid) -> Result<()> + Send + Sync>;

#[derive(Default)]
pub(super) struct Verifier {
    known: Mutex<(HashMap<BlobId, Arc<Blocks>>, usize)>,
    mender: OnceLock<Mender>,
}

/// The checksums of a blob up to the end of each of its blocks.
struct Blocks {
    len: u64,
    sums: Vec<u64>,
}

impl Blocks {
    fn of(file: &File, whole: Sum) -> Option<Self> {
        let (mut blocks, mut buffer) = (Self { len: whole.len, sums: Vec::new() }, Vec::new());
        for block in 0..whole.len.div_ceil(BLOCK_BYTES) {
            blocks.sums.push(blocks.read(file, block, &mut buffer)?);
        }
        (blocks.sums.last().copied().unwrap_or(0) == whole.checksum).then_some(blocks)
    }

    fn sum_before(&self, block: u64) -> u64 {
        block
            .checked_sub(1)
            .and_then(|it| self.sums.get(usize::try_from(it).ok()?))
            .map_or(0, |it| *it)
    }

    fn read(&self, file: &File, block: u64, buffer: &mut Vec<u8>) -> Option<u64> {
        let start = block * BLOCK_BYTES;
        buffer.resize(BLOCK_BYTES.min(self.len - start).try_into().ok()?, 0);
        file.read_exact_at(buffer, start).ok()?;
        Some(checksum::extend(self.sum_before(block), buffer))
    }

    fn agree(&self, file: &File, range: &Range<u64>) -> bool {
        let mut buffer = Vec::new();
        let mut blocks = range.start / BLOCK_BYTES..range.end.min(self.len).div_ceil(BLOCK_BYTES);
        range.start >= self.len
            || blocks.all(|it| self.read(file, it, &mut buffer) == Some(self.sum_before(it + 1)))
    }
}

impl Engine {
    /// Only the first call has an effect.
    pub fn set_mender(&self, mender: Mender) {
        let _ = self.verifier.mender.set(mender);
    }

    /// Fails unless a range of `file`, which is this blob's, is what was committed or has been mended.
    pub(super) fn verify_range(&self, id: BlobId, file: &File, range: &Range<u64>) -> Result<()> {
        let known = self.verifier.known.lock().0.get(&id).cloned();
        if known.as_ref().is_some_and(|it| range.end <= it.len && it.agree(file, range)) {
            return Ok(());
        }
        let Some(row) = self.lock().index().blob(id)? else { return Ok(()) };
        // Bytes that have only just been written have no checksum yet.
        let is_same = |it: &Blocks| it.len == row.sum.len && it.agree(file, range);
        if range.start >= row.sum.len || known.is_some_and(|it| is_same(&it)) {
            return Ok(());
        }
        let blocks = match Blocks::of(file, row.sum) {
            Some(blocks) => blocks,
            None => self.mend(id).and_then(|()| Blocks::of(file, row.sum).ok_or(MENDED))?,
        };
        let (all, count) = &mut *self.verifier.known.lock();
        *count += blocks.sums.len() + BLOCKS_PER_BLOB;
        if *count > MAX_BLOCKS {
            (*all, *count) = (HashMap::new(), 0);
        }
        all.insert(id, Arc::new(blocks));
        Ok(())
    }

    /// The same, for all of a blob that is about to be copied, and so is not worth remembering.
    pub(super) fn verify_whole(&self, id: BlobId, file: &File) -> Result<()> {
        let Some(row) = self.lock().index().blob(id)? else { return Ok(()) };
        let is_sound = || checksum::read(file, Sum::default(), row.sum.len).ok() == Some(row.sum);
        if is_sound() {
            return Ok(());
        }
        self.mend(id)?;
        is_sound().then_some(()).ok_or(MENDED)
    }

    /// Mends a blob that is damaged or missing, or says why it cannot.
    pub(super) fn mend(&self, id: BlobId) -> Result<()> {
        let home = self.lock().index().blob(id)?.ok_or(Error::Stale)?.home;
        let path = store::path_of(home, id);
        let damaged = |why: &str| {
            if self.env.store.named().require_table(home).is_ok() {
                self.env.damaged.lock().insert(id);
            }
            Error::Damaged(format!(
                "{} is missing or does not match its checksum; {why}",
                path.display()
            ))
        };
        let mender = self.verifier.mender.get().ok_or_else(|| damaged("run `atomicfs scrub`"))?;
        mender(id, home).map_err(|error| damaged(&format!("it could not be mended: {error}")))?;
        self.env.damaged.lock().remove(&id);
        self.lock().report_file(
            &path,
            "read",
            libc::EIO,
            "it was damaged, and has been mended from the replica".to_owned(),
        );
        Ok(())
    }
}
