//! An open blob, and the rule that keeps an append out of a reader's sight.
//!
//! The kernel reads an *exposed* blob directly, to its very end. An *extended* blob is growing
//! under an appender. A blob is never both.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use super::OpenBlobs;
use super::patch::{Frame, Overlay};
use crate::ids::BlobId;
use crate::runtime::Mutex;

pub(crate) struct Blob {
    pub id: BlobId,
    /// Read-only, so that a lease on it can tell whether writers remain.
    pub file: File,
    /// It is empty, in place of one that is missing or has yet to be fetched.
    pub is_placeholder: bool,
    usage: Mutex<Usage>,
    /// If it is a patch: the frames that have been read or written since it was opened.
    overlay: Mutex<Option<Arc<Overlay>>>,
    registry: Arc<OpenBlobs>,
}

#[derive(Default)]
struct Usage {
    exposures: u32,
    extended: bool,
    /// Its file is being replaced by a copy, which would lack whatever is added.
    is_leaving: bool,
}

/// Keeps a blob from being extended.
pub(crate) struct Exposure(Arc<Blob>);

/// The sole right to write past a blob's end.
pub(crate) struct Extension(Arc<Blob>);

impl Blob {
    pub(super) fn new(id: BlobId, file: File, registry: Arc<OpenBlobs>) -> Self {
        let (usage, overlay) = (Mutex::default(), Mutex::default());
        Self { id, file, is_placeholder: false, usage, overlay, registry }
    }

    /// Opens it for writing, wherever it has been moved to.
    pub fn writer(&self) -> io::Result<File> {
        File::options().write(true).open(format!("/proc/self/fd/{}", self.file.as_raw_fd()))
    }

    fn has_len(&self, len: u64) -> bool {
        self.file.metadata().is_ok_and(|metadata| metadata.len() == len)
    }

    /// Exposes it, if nobody is extending it and it is `len` long (where that is given).
    pub fn expose(self: &Arc<Self>, len: Option<u64>) -> Option<Exposure> {
        let mut usage = self.usage.lock();
        if usage.extended || len.is_some_and(|len| !self.has_len(len)) {
            return None;
        }
        usage.exposures += 1;
        Some(Exposure(Arc::clone(self)))
    }

    /// Reserves its end, if it is `len` long, not exposed and not being extended.
    pub fn extend(self: &Arc<Self>, len: u64) -> Option<Extension> {
        let mut usage = self.usage.lock();
        // A blob with another name is shared with an import's source, or with a backup.
        let is_ours_alone = |it: std::fs::Metadata| it.len() == len && it.nlink() == 1;
        if usage.extended
            || usage.is_leaving
            || usage.exposures > 0
            || !self.file.metadata().is_ok_and(is_ours_alone)
        {
            return None;
        }
        usage.extended = true;
        drop(usage);
        // What an earlier draft had added may have been cut off again.
        self.overlay.lock().take_if(|it| it.len() > len);
        Some(Extension(Arc::clone(self)))
    }

    /// Keeps it from being extended for as long as it is open.
    pub fn mark_leaving(&self) {
        self.usage.lock().is_leaving = true;
    }

    /// What the first `len` bytes of this patch add up to, if that is known without reading them.
    pub fn known_overlay(&self, len: u64) -> Option<Arc<Overlay>> {
        self.overlay.lock().clone().filter(|it| it.len() == len)
    }

    pub fn overlay(&self, len: u64) -> io::Result<Arc<Overlay>> {
        if let Some(known) = self.known_overlay(len) {
            return Ok(known);
        }
        let mut overlay = self.overlay.lock().take_if(|it| it.len() < len).unwrap_or_default();
        Arc::make_mut(&mut overlay).read_to(&self.file, len)?;
        self.overlay.lock().get_or_insert_with(|| Arc::clone(&overlay));
        Ok(overlay)
    }

    /// A frame has been written to this patch at `at`.
    pub fn note_frame(&self, frame: &Frame, at: u64) {
        let mut known = self.overlay.lock();
        if at == 0 {
            *known = Some(Arc::default());
        }
        if let Some(overlay) = known.as_mut().filter(|it| it.len() == at) {
            Arc::make_mut(overlay).add(frame);
        }
    }
}

impl Exposure {
    pub fn file(&self) -> &File {
        &self.0.file
    }
}

impl Drop for Exposure {
    fn drop(&mut self) {
        self.0.usage.lock().exposures -= 1;
    }
}

impl Drop for Extension {
    fn drop(&mut self) {
        self.0.usage.lock().extended = false;
    }
}

impl Drop for Blob {
    fn drop(&mut self) {
        let mut open = self.registry.lock();
        // Another thread may have opened it anew since the last reference went.
        if open.get(&self.id).is_some_and(|blob| blob.strong_count() == 0) {
            open.remove(&self.id);
        }
    }
}
