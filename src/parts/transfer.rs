//! `copy_file_range`. A copy of a whole committed file shares its bytes.

use super::bytes::{Bytes, Tail};
use super::draft::Inner;
use super::frozen::Frozen;
use super::handle::{Handle, HandleExt, Source};
use super::life::Shortfall;
use super::rebasing::Appends;
use crate::error::Result;
use crate::heuristics::WHOLE_FILE_STEP_BYTES;

/// The most that one call copies when it cannot share.
const MAX_COPY_BYTES: u64 = 256 << 20;
const BUFFER_BYTES: u64 = 1 << 20;

/// Whether the draft is so far exactly the first `len` bytes of `source`, by sharing them.
fn continues(inner: &Inner, source: &Frozen, len: u64) -> bool {
    let so_far = inner.same_bytes.clone().unwrap_or_else(|| inner.bytes.view());
    inner.bytes.size() == len
        && source.prefix(len).is_some_and(|it| it.extents() == so_far.extents())
}

impl Handle {
    /// Copies up to `len` bytes from `source` into this draft, and returns how many it did.
    pub fn copy_from(&self, source: &Self, from: u64, to: u64, len: u64) -> Result<u64> {
        self.try_to_copy(source, from, to, len).inspect_err(|error| {
            self.note_failure(error, Shortfall::of_write(to, &[]));
            self.note_told();
        })
    }

    fn try_to_copy(&self, source: &Self, from: u64, to: u64, len: u64) -> Result<u64> {
        let draft = self.draft()?;
        let available = source.size()?.saturating_sub(from);
        let remote = source.remote_extents()?;
        let mut len = len.min(available);
        if len == 0 {
            return Ok(0);
        }
        self.ask_to_grow(to.saturating_add(len))?;
        let mut shared = None;
        if let Source::Version(whole) = &source.source
            && from == to
            && (len == available || len >= WHOLE_FILE_STEP_BYTES)
        {
            let whole = &match &remote {
                Some(extents) => self.engine.lock().open_extents_to_replace(extents)?,
                None => whole.bytes(&*source.engine)?.clone(),
            };
            let mut state = self.engine.lock();
            let mut inner = draft.current()?;
            if continues(&inner, whole, to)
                && let Some(frozen) = whole.prefix(to + len)
            {
                if !inner.bytes.is_lent() {
                    let old = std::mem::replace(&mut inner.bytes, Bytes::of(frozen));
                    inner.modified(state.now());
                    inner.note_writer(self.key);
                    inner.appends = Appends::AmongOtherChanges;
                    inner.life.note_write(to, len, None);
                    state.save(draft, &mut inner)?;
                    self.engine.env().reclaim.ring();
                    return old.tail.map_or(Ok(()), Tail::undo).map(|()| len);
                }
                // The kernel reads and writes this draft's blob itself, so the bytes have to be
                // there. The version shares them all the same, if nothing is written after them.
                shared = Some(frozen);
            }
        }
        if remote.is_some() {
            return self.copy_by_writing(source, from, to, len.min(MAX_COPY_BYTES));
        } else if shared.is_none() {
            len = len.min(MAX_COPY_BYTES);
        }

        let bytes = source.with_bytes(|bytes| Ok(bytes.clone()))?;
        let mut inner = self.prepare(|inner| inner.need_to_write(to))?;
        let fresh = to >= inner.bytes.size();
        // A capture must not freeze a tail that is still being copied into.
        if draft.is_live || inner.bytes.is_patched() || (bytes.is_patched() && !fresh) {
            drop(inner);
            return self.copy_by_writing(source, from, to, len);
        }
        let (file, at) = inner.tail_at(to)?;
        drop(inner);
        let copied = bytes.copy_to(from, len, &file, at, fresh);

        let mut inner = draft.current()?;
        inner.modified(self.engine.env().clock.now());
        copied.inspect_err(|_| inner.trim_tail())?;
        inner.note_written(self.key, to, len, None);
        if shared.is_some() && !inner.bytes.tail.as_ref().is_some_and(Tail::is_mappable) {
            inner.watch_for_writes()?;
            inner.same_bytes = shared;
        }
        Ok(len)
    }

    fn copy_by_writing(&self, source: &Self, from: u64, to: u64, len: u64) -> Result<u64> {
        let (mut buffer, mut done) = (Vec::new(), 0);
        while done < len {
            buffer.resize(usize::try_from(BUFFER_BYTES.min(len - done)).unwrap_or_default(), 0);
            let read @ 1.. = source.read_at(&mut buffer, from + done)? else { break };
            self.write_at(&buffer[..read], to + done)?;
            done += read as u64;
        }
        Ok(done)
    }
}
