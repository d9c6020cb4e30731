//! What parts need from the layers above them: the seam's answer about closes, and the commit lock.

use std::ops::Range;
use std::sync::Arc;

use super::Parts;
use super::draft::{Draft, Inner};
use super::readable::{CommitLock, Readers};
use crate::error::Result;
use crate::format::{Extent, Link};
use crate::ids::{BlobId, FileId, VersionId};
use crate::ledger::{Blobs, Env, Ledger};
use crate::node::{Node, Process};
use crate::store::Blob;

/// What a close must wait for, and what other hosts must hear of a draft. The defaults are for a
/// host that is on its own, where a draft commits as soon as it is closed.
///
/// All but [`Self::prepare`] are called under the commit lock.
pub(crate) trait Closes: Send + Sync {
    /// Whether other hosts can write the same files. Then a live file is claimed before its draft begins,
    /// and nothing of it commits without waiting.
    fn is_shared(&self) -> bool {
        false
    }

    /// Refuses a live file that a draft on another host has claimed.
    fn require_unclaimed_file(&self, _: &Ledger, _: FileId) -> Result<()> {
        Ok(())
    }

    /// Reserves a live file for the draft that is about to begin as `version`, until that ends.
    fn claim_file(&self, _: &mut Ledger, _: FileId, _version: VersionId) -> Result<()> {
        Ok(())
    }

    /// Whether the end of a draft, whose writers have all gone, has to wait in a queue.
    fn must_queue(&self, _: &Parts, _: &Draft) -> bool {
        false
    }

    fn enqueue(&self, _: &Arc<Draft>) {}

    /// Gives a queued draft back to a new writer.
    fn dequeue(&self, _: &Arc<Draft>) {}

    /// Hears that a draft has a new blob, which may grow large.
    fn note_new_tail(&self) {}

    /// Does early, and without any lock, what the close of a draft would have to wait for.
    fn prepare(&self, _: &Draft) {}

    /// Fits a draft that is ending to what others have committed since it began.
    fn fit(&self, _: &Parts, _: &Draft, _: &mut Inner) -> Result<()> {
        Ok(())
    }

    /// Reserves a name that no file has for a draft, until that ends.
    fn claim(&self, _: &mut Ledger, _: &Draft, _: &Link) -> Result<()> {
        Ok(())
    }

    /// Refuses a name of the live tree that a draft on another host has claimed.
    fn require_unclaimed(&self, _: &Ledger, _: &Link) -> Result<()> {
        Ok(())
    }

    /// Takes back whatever others have heard of a draft that ends without a commit.
    fn withdraw(&self, _: &mut Ledger, _version: VersionId) -> Result<()> {
        Ok(())
    }
}

/// Reads bytes that have no patch, and fetches only the ranges that it needs or expects to.
pub(crate) trait RemoteReader: Send + Sync {
    fn read(&self, extents: &[Extent], buffer: &mut [u8], offset: u64) -> Result<usize>;

    /// The same, if that needs no wait for the network.
    fn try_read(&self, extents: &[Extent], buffer: &mut [u8], offset: u64) -> Option<usize>;
}

/// The engine, as a handle sees it. None of these may be called under the commit lock.
pub(crate) trait Services: Send + Sync {
    fn env(&self) -> &Env;

    fn closes(&self) -> &dyn Closes;

    fn blobs(&self) -> &dyn Blobs;

    /// Takes the commit lock.
    fn lock(&self) -> CommitLock<'_, Parts>;

    fn readers(&self) -> &Readers;

    /// Returns when every commit so far is on this host's disk.
    fn sync(&self) -> Result<()>;

    /// Returns when every file that has been closed has committed, and `synced` would outlast this
    /// host.
    fn await_closes(&self, synced: Option<&Arc<Draft>>) -> Result<()>;

    /// Opens blobs, and fetches those that have to be.
    fn fetch(&self, blobs: &[BlobId]) -> Result<Vec<Arc<Blob>>>;

    /// Fails unless these bytes are as they were committed. It mends them if it can.
    fn verify(&self, blob: &Blob, range: Range<u64>) -> Result<()>;

    /// The same, for all of a blob.
    fn verify_whole(&self, blob: &Blob) -> Result<()>;

    /// Makes sure of those that are on this host, and fetches none.
    fn check_cached(&self, blobs: &[BlobId]) -> Result<()>;

    /// What reads for one handle, if bytes can be elsewhere than on this host.
    fn remote_reader(
        self: Arc<Self>,
        node: Node,
        process: Process,
    ) -> Option<Box<dyn RemoteReader>>;

    /// Fails unless a new draft's name is free on every host, and keeps it so.
    fn claim(&self, draft: &Arc<Draft>, link: &Link) -> Result<()>;
}
