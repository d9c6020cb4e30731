//! The reserve: a file that holds space for the index, for when the disk is full.
//!
//! Any other writer on the disk can take what is free. So space leaves the reserve a slice at a
//! time, and goes at once to one of the index's files, as blocks past its end.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate, posix_fallocate};
use nix::sys::statvfs::fstatvfs;

use crate::error::{AtPath, Result};
use crate::format::{INDEX_FILE_NAME, WAL_FILE_NAME};
use crate::runtime::Mutex;

const FILE_NAME: &str = "reserve";

const USUAL_BYTES: u64 = 32 << 20;
const SLICE_BYTES: u64 = 128 << 10;

/// What the index's WAL has from the start. It is written over and over, so this goes a long way.
const LOG_BYTES: u64 = 4 << 20;

/// A write can fail with this much left, because the kernel allocates in pieces of up to 2 MiB.
pub(crate) const NEARLY_NOTHING: u64 = 4 << 20;

pub(crate) struct Reserve {
    root: PathBuf,
    directory: File,
    /// Closing it would drop SQLite's locks, so it stays open for as long as the index does.
    index: OnceLock<Option<File>>,
    held: Mutex<Held>,
}

struct Held {
    /// `None` until there has been room to make it.
    file: Option<File>,
    bytes: u64,
    wanted: u64,
    /// How much of the WAL has blocks.
    log_bytes: u64,
}

impl Held {
    fn grow(&mut self, root: &Path, more: u64) -> nix::Result<()> {
        if self.file.is_none() {
            self.file = File::create(root.join(FILE_NAME)).ok();
        }
        let file = self.file.as_ref().ok_or(Errno::ENOSPC)?;
        let result = posix_fallocate(file, self.bytes.cast_signed(), more.cast_signed());
        result.map(|()| self.bytes += more).inspect_err(|_| drop(file.set_len(self.bytes)))
    }

    /// Frees a slice, and says whether there was one.
    fn give(&mut self) -> bool {
        let rest = self.bytes.saturating_sub(SLICE_BYTES);
        let gave =
            rest < self.bytes && self.file.as_ref().is_some_and(|file| file.set_len(rest).is_ok());
        if gave {
            self.bytes = rest;
        }
        gave
    }

    /// Gives a range of a file blocks, from the reserve if need be. Returns how far it got.
    fn lend(&mut self, file: &File, mut from: u64, to: u64) -> u64 {
        while from < to {
            let len = SLICE_BYTES.min(to - from);
            match fallocate(
                file,
                FallocateFlags::FALLOC_FL_KEEP_SIZE,
                from.cast_signed(),
                len.cast_signed(),
            ) {
                Ok(()) => from += len,
                Err(Errno::ENOSPC | Errno::EDQUOT) if self.give() => {}
                Err(_) => break,
            }
        }
        from
    }
}

impl Reserve {
    /// Leaves a little free if nothing is, so that the index can be opened.
    pub fn open(root: &Path) -> Result<Self> {
        let file = File::options().write(true).open(root.join(FILE_NAME)).ok();
        // A copy of the data directory may have made it a hole.
        let bytes = file
            .as_ref()
            .and_then(|file| file.metadata().ok())
            .map_or(0, |it| it.len().min(it.blocks() * 512));
        let reserve = Self {
            root: root.to_owned(),
            directory: File::open(root).at(root)?,
            index: OnceLock::new(),
            held: Mutex::new(Held { file, bytes, wanted: 0, log_bytes: 0 }),
        };
        for _ in 0..8 {
            if reserve.free_bytes() < 4 * SLICE_BYTES {
                reserve.held.lock().give();
            }
        }
        Ok(reserve)
    }

    /// What an ordinary user may still write. A filesystem that reports no size has no end.
    pub fn free_bytes(&self) -> u64 {
        match fstatvfs(&self.directory) {
            Ok(it) if it.blocks() > 0 => it.blocks_available().saturating_mul(it.fragment_size()),
            _ => u64::MAX,
        }
    }

    pub fn held(&self) -> u64 {
        self.held.lock().bytes
    }

    /// Sets how much to hold. Reclaiming a table needs room in proportion to its rows.
    pub fn resize(&self) {
        let index = self.root.join(INDEX_FILE_NAME).metadata().map_or(0, |it| it.len());
        let disk = fstatvfs(&self.directory)
            .map_or(0, |it| it.blocks().saturating_mul(it.fragment_size()));
        let wanted =
            USUAL_BYTES.max(index / 2).min(if disk == 0 { USUAL_BYTES } else { disk / 16 });
        self.held.lock().wanted = wanted / SLICE_BYTES * SLICE_BYTES;
        self.lend_to_log(|held| LOG_BYTES.min(wanted / 4).max(held));
        self.refill();
    }

    /// Says whether the WAL has got more than it had.
    fn lend_to_log(&self, to: impl FnOnce(u64) -> u64) -> bool {
        let Ok(log) = File::options().write(true).open(self.root.join(WAL_FILE_NAME)) else {
            return false;
        };
        let mut held = self.held.lock();
        let from = log.metadata().map_or(0, |it| it.len()).max(held.log_bytes);
        held.log_bytes = held.lend(&log, from, to(from));
        held.log_bytes > from
    }

    /// Makes room for a drain that grows the index to `bytes`.
    pub fn lend_to_index(&self, bytes: u64) {
        let file = self
            .index
            .get_or_init(|| File::options().write(true).open(self.root.join(INDEX_FILE_NAME)).ok());
        if let Some(file) = file {
            self.held.lock().lend(file, file.metadata().map_or(0, |it| it.len()), bytes);
        }
    }

    /// Makes room for a write that has failed. Where blocks cannot be set aside for a file, or do
    /// not help because every write takes new ones, it frees some and hopes to be first.
    pub fn lend_for_a_write(&self, attempt: u32) -> bool {
        (attempt % 2 == 1 && self.lend_to_log(|held| held + 4 * SLICE_BYTES))
            || self.held.lock().give()
    }

    /// Takes back as much as it can, and says whether it is whole.
    pub fn refill(&self) -> bool {
        self.refill_leaving(NEARLY_NOTHING / 2)
    }

    fn refill_leaving(&self, free: u64) -> bool {
        let mut held = self.held.lock();
        if held.bytes < held.wanted {
            let spare = self.free_bytes().saturating_sub(free) / SLICE_BYTES * SLICE_BYTES;
            if let more @ 1.. = spare.min(held.wanted - held.bytes) {
                let _ = held.grow(&self.root, more);
            }
        }
        held.bytes >= held.wanted
    }

    /// Whether a write fails for want of space, or of quota, which `statvfs` does not show.
    pub fn cannot_grow(&self) -> bool {
        let mut held = self.held.lock();
        matches!(
            held.grow(&self.root, SLICE_BYTES).map(|()| held.give()),
            Err(Errno::ENOSPC | Errno::EDQUOT)
        )
    }

    /// Whether new files should be refused.
    pub fn is_disk_full(&self) -> bool {
        !self.refill() || self.free_bytes() < NEARLY_NOTHING
    }

    /// Whether what is left should be kept for dropping and reclaiming.
    pub fn is_low(&self) -> bool {
        self.refill();
        let held = self.held.lock();
        held.bytes < held.wanted / 2
    }
}

impl Drop for Reserve {
    /// Closing the index has freed its WAL's blocks.
    fn drop(&mut self) {
        self.refill_leaving(SLICE_BYTES);
    }
}
