//! Reads the version or the draft that has a handle's bytes, and fetches them if they are not on this host.

use std::sync::Arc;

use super::draft::Draft;
use super::frozen::Frozen;
use super::seam::Services;
use super::version::OpenVersion;
use crate::error::Result;
use crate::format::Extent;

/// What has a handle's bytes at one moment.
pub(super) enum Now {
    Version(Arc<OpenVersion>),
    Draft(Arc<Draft>),
}

impl Now {
    pub fn is_cached(&self, engine: &dyn Services) -> bool {
        !engine.blobs().can_fetch()
            || match self {
                Self::Version(version) => version.is_open() || version.try_to_open(&engine.lock()),
                Self::Draft(draft) => draft.lock().bytes.frozen.placeholders().is_empty(),
            }
    }

    pub fn size(&self) -> Result<u64> {
        match self {
            Self::Version(version) => Ok(version.size()),
            Self::Draft(draft) => Ok(draft.current()?.bytes.size()),
        }
    }

    pub fn extents(&self) -> Result<Vec<Extent>> {
        match self {
            Self::Version(version) => Ok(version.extents().to_vec()),
            Self::Draft(draft) => Ok(draft.current()?.bytes.view().extents()),
        }
    }

    pub fn fetch(&self, engine: &dyn Services) -> Result<()> {
        let draft = match self {
            _ if !engine.blobs().can_fetch() => return Ok(()),
            Self::Version(version) => return version.bytes(engine).map(drop),
            Self::Draft(draft) => draft,
        };
        let lacking = draft.lock().bytes.frozen.placeholders();
        if lacking.is_empty() {
            return Ok(());
        }
        for blob in engine.fetch(&lacking)? {
            for piece in
                draft.lock().bytes.frozen.pieces.iter_mut().filter(|it| it.blob.id == blob.id)
            {
                piece.blob = Arc::clone(&blob);
            }
        }
        Ok(())
    }

    pub fn with_bytes<T>(
        &self,
        engine: &dyn Services,
        work: impl FnOnce(&Frozen) -> Result<T>,
    ) -> Result<T> {
        match self {
            Self::Version(version) => work(version.bytes(engine)?),
            Self::Draft(draft) => {
                self.fetch(engine)?;
                let inner = draft.current()?;
                work(&inner.bytes.view())
            }
        }
    }
}
