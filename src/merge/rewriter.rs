//! What a merge asks of the code that knows the parts' format, and what it gives that code.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::job::Progress;
use crate::check::verify;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::metadata::SortKey;
use crate::node::{Caller, Node};
use crate::parts::{Access, Handle};

/// More inputs than this are not kept open.
const MAX_OPEN: usize = 64;
/// The output goes to the disk in pieces of this size, so that its commit has little to sync.
const WRITE_BACK_BYTES: u64 = 4 << 20;

/// What a [`Rewriter`] is asked to do.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Task {
    /// Looks at what each part says of itself.
    Inspect,
    /// Reads all of one part.
    Check,
    /// Writes the rows of all the parts as one.
    Merge,
}

/// A number that is the same for parts that can be merged together, or why these cannot be.
pub type Verdict = Result<u64, String>;

/// Reads and writes Parquet, of which the engine knows nothing.
pub trait Rewriter {
    /// It gives one verdict, but to an inspection that nothing has cut short one for each part.
    /// An error is a failure that is not the parts' fault.
    fn run(&mut self, task: Task, order: &[SortKey], files: &mut Files) -> Result<Vec<Verdict>>;
}

/// The inputs of a task, and its output.
pub struct Files<'a> {
    pub(super) engine: &'a Arc<Engine>,
    pub(super) caller: &'a Caller,
    pub(super) progress: &'a Progress,
    /// Each with its size.
    pub(super) inputs: Vec<(Node, u64)>,
    /// The inputs that have yet to be held against their checksums.
    pub(super) unverified: HashSet<usize>,
    pub(super) open: HashMap<usize, Handle>,
    /// The output, and how much of it has been written.
    pub(super) output: Option<(&'a Handle, u64)>,
    /// How much further reading may still move the progress.
    pub(super) unread_bytes: u64,
}

impl Files<'_> {
    /// The size of each input.
    pub fn sizes(&self) -> Vec<u64> {
        self.inputs.iter().map(|(_, size)| *size).collect()
    }

    /// Fails once the merge is no longer wanted.
    pub fn go_on(&self) -> Result<()> {
        self.progress.go_on(self.engine)
    }

    /// Fills as much of `buffer` as the input has, and returns how much that was.
    pub fn read(&mut self, input: usize, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.go_on()?;
        if !self.open.contains_key(&input) {
            let (node, _) = self.inputs.get(input).ok_or(Error::Invalid("no such input"))?;
            // A merge would give bytes that have rotted a good checksum, and then delete the evidence.
            if self.unverified.remove(&input) {
                verify(self.engine, *node)?;
            }
            if self.open.len() >= MAX_OPEN {
                self.open.clear();
            }
            self.open.insert(input, self.engine.open_file(self.caller, *node, Access::Read)?);
        }
        let len = self.open[&input].read_at(buffer, offset)?;
        let step = self.unread_bytes.min(len as u64);
        self.unread_bytes -= step;
        self.progress.advance(step);
        Ok(len)
    }

    /// Adds to the output.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.go_on()?;
        let (handle, offset) = self.output.as_mut().ok_or(Error::NotAWriter)?;
        handle.write_at(bytes, *offset)?;
        *offset += bytes.len() as u64;
        if *offset % WRITE_BACK_BYTES < bytes.len() as u64 {
            handle.start_write_back();
        }
        Ok(())
    }
}
