//! Syncing, reclaiming and scrubbing.

use std::io::Write;

use super::Catalog;
use crate::check::Scrub;
use crate::error::Result;

impl Catalog {
    /// Does about a second's work of a scrub, and writes a line for each damaged part that it
    /// finds. It names everything in the catalog, whoever asks.
    pub fn scrub(&self, scrub: &mut Scrub, out: &mut dyn Write) -> Result<()> {
        crate::check::scrub(&self.engine, scrub, out)
    }

    /// Reclaims all that can be reclaimed now, instead of leaving it to the background thread.
    pub fn reclaim(&self) -> Result<()> {
        if matches!(self.mode, super::Mode::ReadOnly(_)) {
            return Ok(());
        }
        self.reclaimer.lock().pass().inspect_err(|_| self.lock().note_failed_sync())
    }

    /// Returns when every commit so far would survive a power cut. Once a sync has failed, every
    /// later one does, and so does every change.
    pub fn sync(&self) -> Result<()> {
        self.engine.sync().and(self.engine.seam().await_closes(&self.engine, None))
    }
}
