//! Merges: several small parts of one directory are replaced with one, in a transaction.
//!
//! The engine chooses the parts, and commits. What is in them is left to a [`Rewriter`], so that a
//! malformed part can be opened somewhere where it harms nothing.

mod background;
mod choice;
mod directory;
mod job;
mod names;
mod rewriter;
mod survey;

use std::collections::HashSet;
use std::sync::Arc;

pub use self::job::{Optimize, Progress};
pub use self::rewriter::{Files, Rewriter, Task, Verdict};
use crate::engine::Engine;
use crate::ids::FileId;
use crate::runtime::Mutex;

/// Runs the merges of one catalog.
pub(crate) struct Merges {
    engine: Arc<Engine>,
    /// The tables that are being merged.
    busy: Mutex<HashSet<FileId>>,
}

impl Merges {
    pub fn new(engine: Arc<Engine>) -> Self {
        Self { engine, busy: Mutex::default() }
    }
}
