//! A committed version that is open for reading. Its blobs are opened when they are first needed,
//! which is never if the kernel has the bytes cached. Until then the table of handles keeps them.

use std::sync::OnceLock;

use super::Parts;
use super::frozen::{Frozen, Piece};
use super::seam::Services;
use crate::error::Result;
use crate::format::Extent;

#[derive(Default)]
pub(super) struct OpenVersion {
    extents: Vec<Extent>,
    bytes: OnceLock<Frozen>,
}

impl OpenVersion {
    pub fn new(extents: Vec<Extent>) -> Self {
        Self { extents, bytes: OnceLock::new() }
    }

    pub fn extents(&self) -> &[Extent] {
        &self.extents
    }

    pub fn size(&self) -> u64 {
        Extent::size_of(self.extents.iter().copied())
    }

    pub fn is_open(&self) -> bool {
        self.bytes.get().is_some()
    }

    /// Opens its blobs if that needs no fetch, and says whether it did.
    pub fn try_to_open(&self, state: &Parts) -> bool {
        let keep = |bytes| self.bytes.get_or_init(|| bytes);
        self.bytes.get().is_some() || state.open_extents(&self.extents).map(keep).is_ok()
    }

    /// Must be called without the lock.
    pub fn bytes(&self, engine: &dyn Services) -> Result<&Frozen> {
        if let Some(bytes) = self.bytes.get() {
            return Ok(bytes);
        }
        let blobs = engine.fetch(&Vec::from_iter(self.extents.iter().map(|extent| extent.blob)))?;
        let pieces = blobs.into_iter().zip(&self.extents).map(|(blob, it)| Piece::of(blob, it));
        let bytes = Frozen { pieces: pieces.collect() };
        Ok(self.bytes.get_or_init(|| bytes))
    }
}
