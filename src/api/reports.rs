//! The catalog's state as JSON Lines.

use std::io::Write;

use super::Catalog;
use crate::error::Result;
use crate::node::{Caller, Node};
use crate::report::{Report, Summary, describe, summary};

impl Catalog {
    /// Writes a report, whoever asks: it names everything in the catalog.
    pub fn report(&self, report: Report, out: &mut dyn Write) -> Result<()> {
        crate::report::report(&self.engine, report, out)
    }

    /// Writes a line for each thing in a directory, with what a listing leaves out: UUIDs, the
    /// size of each table, and detached tables.
    pub fn describe(&self, caller: &Caller, directory: Node, out: &mut dyn Write) -> Result<()> {
        describe(&self.engine, caller, directory, out)
    }

    /// Counts things.
    pub fn summary(&self) -> Result<Summary> {
        summary(&self.engine)
    }
}
