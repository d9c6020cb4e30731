//! Decides what has to happen to a draft's bytes before a change can be made to them.
//!
//! Frozen bytes cannot be overwritten. An edit of them is either added to a [patch](crate::store::patch),
//! or follows a *copy-up*, after which the draft has a plain blob of its own. A patch costs only what
//! changes, but it keeps the bytes that it replaces. So a draft is patched until that waste is half of
//! the file, and is then copied.

use super::draft::Inner;

/// A version has at most this many extents. The change that would add one more copies instead.
const MAX_PIECES: usize = 64;

/// A copy-up of up to this many bytes is about as quick as a write.
const QUICK_COPY_UP_BYTES: u64 = 256 << 10;

/// The first read of a version goes through the headers of all its frames, and keeps them in memory.
const MAX_PATCH_BYTES: u64 = 1 << 30;

/// When a draft's edits are stored as patches.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Editing {
    /// Never, as in a cluster.
    Copied,
    /// If the file is too large for a quick copy.
    Patched,
    /// At any size, because a live file's copy has to be synced, and so is never quick.
    Live,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Need {
    /// A plain tail after the frozen bytes.
    Tail,
    /// A patch as its tail.
    Patch,
    /// Move this many bytes from the beginning into a new tail, and drop the rest.
    CopyUp(u64),
}

impl Inner {
    /// What a change from `offset` on needs.
    pub(super) fn need_to_write(&self, offset: u64) -> Option<Need> {
        self.need_to_change(offset, offset, 0)
    }

    /// The same, for a change that makes the file at least `end` long, and turns `zeroed` bytes into zeros.
    pub(super) fn need_to_change(&self, offset: u64, end: u64, zeroed: u64) -> Option<Need> {
        let bytes = &self.bytes;
        match bytes.tail {
            _ if bytes.is_patched() || offset < bytes.frozen.size() => {
                let zeroed = zeroed.min(bytes.size().saturating_sub(offset));
                self.need_to_edit(end.max(bytes.size()), zeroed, u64::MAX)
            }
            None if bytes.frozen.pieces.len() >= MAX_PIECES => Some(Need::CopyUp(u64::MAX)),
            None => Some(Need::Tail),
            Some(_) => None,
        }
    }

    pub(super) fn need_to_resize(&self, len: u64) -> Option<Need> {
        let size = self.bytes.size();
        match len {
            _ if len == size => None,
            0 if !self.bytes.frozen.pieces.is_empty() => Some(Need::CopyUp(0)),
            _ if len < size && (self.bytes.is_patched() || len < self.bytes.frozen.size()) => {
                self.need_to_edit(len, 0, len)
            }
            _ => self.need_to_write(len),
        }
    }

    /// The edit leaves the file `size` long. A copy-up would have to `keep` this much.
    fn need_to_edit(&self, size: u64, zeroed: u64, keep: u64) -> Option<Need> {
        let (pieces, tail) = (&self.bytes.frozen.pieces, self.bytes.tail.as_ref());
        let stored = |as_patch: bool| -> u64 {
            pieces.iter().filter(|it| it.is_patch() == as_patch).map(|it| it.len).sum()
        };
        let (plain, patches) = (stored(false), stored(true) + tail.map_or(0, |tail| tail.len));
        // Growth counts too, so that the backing filesystem is the one to refuse a size.
        let growth = size.saturating_sub(self.bytes.size());
        let waste = (patches + zeroed + plain.saturating_sub(size)).saturating_add(growth);
        let allowance = match self.editing {
            Editing::Live => QUICK_COPY_UP_BYTES.max(plain / 2),
            Editing::Patched if plain > QUICK_COPY_UP_BYTES => plain / 2,
            Editing::Patched | Editing::Copied => 0,
        };
        let is_cheap = waste < allowance && patches < MAX_PATCH_BYTES;
        match tail {
            Some(tail) if is_cheap && tail.is_patch() => None,
            _ if is_cheap && pieces.len() < MAX_PIECES => Some(Need::Patch),
            _ => Some(Need::CopyUp(keep)),
        }
    }

    /// Whether meeting a need takes copying a good many bytes, or waiting for a sync.
    pub(super) fn is_slow_to_meet(&self, need: Need) -> bool {
        let (bytes, syncs) = (&self.bytes, self.life.is_synced() || self.live_base.is_some());
        match (need, bytes.tail.as_ref().map_or(0, |tail| tail.len)) {
            (Need::CopyUp(0), _) => false,
            (Need::CopyUp(_), _) => {
                bytes.size() > QUICK_COPY_UP_BYTES
                    || syncs
                    || !bytes.frozen.placeholders().is_empty()
            }
            (Need::Tail, _) | (Need::Patch, 0) => bytes.is_unsettled,
            (Need::Patch, appended) => appended > QUICK_COPY_UP_BYTES || syncs,
        }
    }
}
