//! `copy_file_range`. A copy of a whole committed file shares its bytes.

use super::bytes::{Bytes, Tail};
use super::draft::Inner;
use super::frozen::Frozen;
use super::handle::{Handle, Source};
use crate::error::Result;

/// The most that one call copies when it cannot share.
const MAX_COPY_BYTES: u64 = 256 << 20;
/// Tools copy large files in steps of at least this, so such a step is taken to be part of one.
const WHOLE_FILE_STEP_BYTES: u64 = 1 << 30;

/// Whether the draft is so far exactly the first `len` bytes of `source`, by sharing them.
fn continues(inner: &Inner, source: &Frozen, len: u64) -> bool {
    let so_far = inner.twin.clone().unwrap_or_else(|| inner.bytes.view());
    inner.bytes.size() == len && so_far.extents() == source.prefix(len).extents()
}

impl Handle {
    /// Copies up to `len` bytes from `source` into this draft, and returns how many it did.
    pub fn copy_from(&self, source: &Self, from: u64, to: u64, len: u64) -> Result<u64> {
        let draft = self.draft()?;
        let available = source.with_bytes(|bytes| Ok(bytes.size()))?.saturating_sub(from);
        let mut len = len.min(available);
        if len == 0 {
            return Ok(0);
        }
        let mut shared = None;
        if let Source::Version(whole) = &source.source
            && from == to
            && (len == available || len >= WHOLE_FILE_STEP_BYTES)
        {
            let whole = whole.bytes(&source.shared)?;
            let mut state = self.shared.lock();
            let mut inner = draft.current()?;
            if continues(&inner, whole, to) {
                let frozen = whole.prefix(to + len);
                if !inner.bytes.is_exposed() {
                    let old = std::mem::replace(&mut inner.bytes, Bytes { frozen, tail: None });
                    inner.modified(state.now());
                    state.save(draft, &mut inner)?;
                    self.shared.env.reclaim.ring();
                    return old.tail.map_or(Ok(()), Tail::undo).map(|()| len);
                }
                // The kernel reads and writes this draft's blob itself, so the bytes have to be
                // there. The version shares them all the same, if nothing is written after them.
                shared = Some(frozen);
            }
        }
        if shared.is_none() {
            len = len.min(MAX_COPY_BYTES);
        }

        let mut inner = self.prepare_to_write(to)?;
        let fresh = to >= inner.bytes.size();
        let (file, at) = inner.tail_at(to)?;
        drop(inner);
        let bytes = source.with_bytes(|bytes| Ok(bytes.clone()))?;
        let copied = bytes.copy_to(from, len, &file, at, fresh);

        let mut inner = draft.current()?;
        inner.modified(self.shared.env.clock.now());
        inner.note_write(copied).inspect_err(|_| inner.trim_tail())?;
        inner.grow_to(to + len);
        if shared.is_some() {
            inner.watch_for_writes()?;
            inner.twin = shared;
        }
        Ok(len)
    }
}
