//! Changing a draft's bytes.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use nix::fcntl::{FallocateFlags, fallocate};

use super::draft::Inner;
use super::handle::Handle;
use super::life::{Shortfall, Writer};
use super::needs::Need;
use super::rebasing::Appends;
use crate::error::{Error, Result};
use crate::faults;
use crate::format::Time;
use crate::node::AttrChange;
use crate::store::patch::Frame;

/// What `fallocate` does to a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    /// Sets space aside for it.
    Reserve,
    /// Makes it zeros, with space set aside.
    Zero,
    /// Makes it a hole.
    Punch,
}

impl Inner {
    pub(super) fn remember_refusal(&mut self, error: Option<&Error>) {
        let is_refusal = |it: &&Error| {
            matches!(
                it,
                Error::OverQuota { .. }
                    | Error::Store(_)
                    | Error::Damaged(_)
                    | Error::ObjectStore(_)
            )
        };
        self.refusal = error.filter(is_refusal).map(Error::again);
    }

    /// What its writer is told, if a write has failed.
    pub(super) fn cut_short(&self) -> Error {
        self.refusal.as_ref().map_or(Error::CutShort, Error::again)
    }
}

impl Handle {
    /// Writes all of `data`. A write inside a committed version's bytes may first have to copy them.
    pub fn write_at(&self, data: &[u8], offset: u64) -> Result<()> {
        let offset = self.draft()?.lock().place_of_write(self.key, offset);
        let written = self.write_unasked(data, offset);
        written.inspect_err(|_| self.note_told())
    }

    /// Notes an error, if it is one that leaves a file short.
    pub(super) fn note_failure(&self, error: &Error, shortfall: Shortfall) {
        let is_for_good = error.is_for_space() || matches!(error.errno(), libc::EIO | libc::EFBIG);
        if let Some(draft) = self.draft().ok().filter(|_| is_for_good) {
            let mut inner = draft.lock();
            // A log that has lost a line is still a log.
            let appends = inner.writer(self.key).is_some_and(|writer| writer.appends);
            inner.life.note_failure(if appends { Shortfall::Refusal } else { shortfall });
            inner.remember_refusal(Some(error));
        }
    }

    pub(super) fn note_told(&self) {
        if let Ok(draft) = self.draft() {
            draft.lock().life.note_told();
        }
    }

    /// Passes on how it went with a change that writes no bytes of its own.
    fn note_refusal(&self, result: Result<()>) -> Result<()> {
        result.inspect_err(|error| {
            self.note_failure(error, Shortfall::Refusal);
            self.note_told();
        })
    }

    /// `ftruncate`.
    pub fn set_len(&self, len: u64) -> Result<()> {
        self.keep_appends_past(len)?;
        let resize = || {
            self.ask_to_grow(len)?;
            let mut inner = self.prepare(|inner| inner.need_to_resize(len))?;
            inner.resize(len, self.engine.env().clock.now())?;
            if len == 0 {
                inner.note_emptying(self.key);
            }
            inner.note_writer(self.key);
            Ok(())
        };
        self.note_refusal(resize())
    }

    /// `fallocate`. The file grows to hold the range unless `keep_size` is set.
    pub fn allocate(&self, offset: u64, len: u64, how: Allocation, keep_size: bool) -> Result<()> {
        self.note_refusal(self.try_to_allocate(offset, len, how, keep_size))
    }

    fn try_to_allocate(
        &self,
        offset: u64,
        len: u64,
        how: Allocation,
        keep_size: bool,
    ) -> Result<()> {
        let end = offset.checked_add(len).ok_or(Error::Invalid("the range is too large"))?;
        // Committed bytes have their space already.
        let start = |inner: &Inner| match how {
            Allocation::Reserve => offset.max(inner.bytes.frozen.size()),
            Allocation::Zero | Allocation::Punch => offset,
        };
        let reach = if how == Allocation::Punch { 0 } else { end };
        let zeroed = if how == Allocation::Reserve { 0 } else { len };
        self.ask_to_grow(if keep_size { 0 } else { reach })?;
        let mut inner = self.prepare(|inner| inner.need_to_change(start(inner), reach, zeroed))?;
        let (start, size) = (start(&inner), inner.bytes.size());
        let mut flags = match how {
            Allocation::Reserve => FallocateFlags::empty(),
            Allocation::Zero => FallocateFlags::FALLOC_FL_ZERO_RANGE,
            Allocation::Punch => FallocateFlags::FALLOC_FL_PUNCH_HOLE,
        };
        flags.set(FallocateFlags::FALLOC_FL_KEEP_SIZE, keep_size);
        let changes = how != Allocation::Reserve || (!keep_size && end > size);
        let now = if changes { self.engine.env().clock.now() } else { inner.record.mtime };
        if let Some(patch) = inner.bytes.patch() {
            // What is written there later will be stored at the patch's end.
            if reach > size {
                let at = patch.start + patch.len;
                allocate(patch.writer()?, FallocateFlags::FALLOC_FL_KEEP_SIZE, at, reach - size)?;
            }
            if changes {
                let zeroed = if how == Allocation::Reserve { 0..0 } else { offset..end };
                let size = if keep_size { size } else { size.max(end) };
                patch.add_frame(&Frame::of_hole(zeroed, size), &[])?;
                inner.modified(now);
            }
        } else if start < end {
            inner.change_tail(start, now, |file, at| allocate(file, flags, at, end - start))?;
        }
        if !keep_size {
            inner.grow_to(end);
        }
        inner.life.note_allocation();
        if how != Allocation::Reserve {
            inner.life.changes.note_zeroing(offset);
        }
        if changes {
            inner.appends = Appends::AmongOtherChanges;
            inner.note_writer(self.key);
        }
        Ok(())
    }

    fn is_slow(&self, need: impl FnOnce(&Inner) -> Option<Need>) -> bool {
        self.draft().is_ok_and(|draft| {
            let inner = draft.lock();
            need(&inner).is_some_and(|need| inner.is_slow_to_meet(need))
        })
    }
}

fn allocate(file: &File, flags: FallocateFlags, at: u64, len: u64) -> Result<()> {
    Ok(fallocate(file, flags, at.cast_signed(), len.cast_signed()).map_err(std::io::Error::from)?)
}

impl Inner {
    /// The tail's file, and where the draft's `offset` is in it.
    pub(super) fn tail_at(&mut self, offset: u64) -> Result<(Arc<File>, u64)> {
        let frozen = self.bytes.frozen.size();
        debug_assert!(offset >= frozen, "committed bytes never change");
        let tail = self.bytes.tail.as_mut().ok_or(Error::NotAWriter)?;
        debug_assert!(!tail.is_patch(), "a patch takes only frames");
        let at = tail.start + (offset - frozen);
        Ok((Arc::clone(tail.writer()?), at))
    }

    fn change_tail(
        &mut self,
        offset: u64,
        now: Time,
        change: impl FnOnce(&File, u64) -> Result<()>,
    ) -> Result<()> {
        let (file, at) = self.tail_at(offset)?;
        self.modified(now);
        change(&file, at).inspect_err(|_| self.trim_tail())
    }

    /// Takes back what a failed change left past the end, which a later one would uncover.
    pub(super) fn trim_tail(&mut self) {
        if let Ok((file, end)) = self.tail_at(self.bytes.size())
            && !self.bytes.is_lent()
        {
            let _ = file.set_len(end);
        }
    }

    pub(super) fn note_written(&mut self, key: u64, offset: u64, len: u64, data: Option<&[u8]>) {
        if offset != self.bytes.size() || !self.writer(key).is_some_and(|it| it.appends) {
            self.appends = Appends::AmongOtherChanges;
        }
        self.life.note_write(offset, len, data);
        self.note_writer(key);
        if let Some(writer) = self.writer(key) {
            let Writer { process, appends, .. } = *writer;
            let all = if appends { &mut self.life.appenders } else { &mut self.life.extenders };
            all.add(process.pid);
        }
        self.grow_to(offset + len);
    }

    fn grow_to(&mut self, size: u64) {
        let frozen = self.bytes.frozen.size();
        if let Some(tail) = self.bytes.tail.as_mut().filter(|tail| !tail.is_patch()) {
            tail.len = tail.len.max(size.saturating_sub(frozen));
        }
    }

    /// Sets the size, for which the bytes must need nothing.
    pub(super) fn resize(&mut self, size: u64, now: Time) -> Result<()> {
        let differs = size != self.bytes.size();
        if let Some(patch) = self.bytes.patch().filter(|_| differs) {
            patch.add_frame(&Frame::of_size(size), &[])?;
        } else if differs {
            self.change_tail(size, now, |file, at| Ok(file.set_len(at)?))?;
            let frozen = self.bytes.frozen.size();
            self.bytes.tail.iter_mut().for_each(|tail| tail.len = size - frozen);
        }
        self.modified(now);
        self.appends = Appends::AmongOtherChanges;
        self.life.note_resize(size);
        self.allowed_bytes = self.allowed_bytes.map(|it| it.min(size));
        Ok(())
    }
}

/// What a mount needs to serve writes.
#[easy_ext::ext(HandleWrites)]
pub impl Handle {
    /// Like [`write_at`](Handle::write_at), for pages of a mapping, whose writer gets no answer.
    fn write_unasked(&self, data: &[u8], offset: u64) -> Result<()> {
        let len = data.len() as u64;
        let write = || {
            self.ask_to_grow(offset.saturating_add(len))?;
            let mut inner = self.prepare(|inner| inner.need_to_write(offset))?;
            let (now, size) = (self.engine.env().clock.now(), inner.bytes.size());
            if let Some(patch) = inner.bytes.patch() {
                patch.add_frame(&Frame::of_bytes(offset, len, size), data)?;
                inner.modified(now);
            } else {
                inner.change_tail(offset, now, |file, at| {
                    Ok(faults::step("write a blob").and_then(|()| file.write_all_at(data, at))?)
                })?;
            }
            inner.note_written(self.key, offset, len, Some(data));
            Ok(())
        };
        write().inspect_err(|error| self.note_failure(error, Shortfall::of_write(offset, data)))
    }

    /// Whether a write at `offset` would first have to copy a good many bytes, or wait for a sync.
    fn is_slow_to_write(&self, offset: u64) -> bool {
        self.is_slow(|inner| inner.need_to_write(offset))
    }

    /// The same, for a change of its size.
    fn is_slow_to_resize(&self, len: u64) -> bool {
        self.is_slow(|inner| inner.need_to_resize(len))
    }

    /// Clears set-user-ID and set-group-ID, as a write by an ordinary user does.
    fn drop_privileges(&self) -> Result<()> {
        let change = AttrChange { drop_privileges: true, ..AttrChange::default() };
        change.apply(&mut self.draft()?.lock().record);
        Ok(())
    }
}
