//! The worker process that merges Parquet parts.
//!
//! Values and levels are copied as Parquet stores them, under the inputs' own schema. They do not
//! pass through Arrow's types, which cannot hold every INT96 time and would respell the schema.

mod annotations;
mod categories;
mod chunks;
mod column;
mod daemon;
mod encoding;
mod fields;
mod footer;
mod geo;
mod input;
mod keys;
mod output;
mod pandas;
mod schema;
mod sorting;
mod summary;
mod tree;

use std::cell::RefCell;
use std::path::Path;

use anyhow::Result;
use atomicfs_engine::internal::{SortKey, Task, Verdict};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use self::column::Rows;
use self::daemon::{Daemon, Source, Sources};
use self::footer::Part;
use self::input::Reader;
use self::keys::Keys;
use self::output::Output;
use self::sorting::SpillFailed;
use crate::merging::protocol::{MEMORY_BYTES, Message, Request};
use crate::tuning;

const MAX_REASON_CHARS: usize = 300;
/// Most footers are shorter than the first, and most small parts than the second.
const FOOTER_BYTES: usize = 8 << 10;
const WHOLE_BYTES: usize = 512 << 10;

/// Does what the daemon asks on standard input, until that is closed.
pub fn serve(scratch: &Path, is_background: bool) -> Result<()> {
    let most = getrlimit(Resource::RLIMIT_DATA)?.1.min(MEMORY_BYTES);
    setrlimit(Resource::RLIMIT_DATA, most, most)?;
    setrlimit(Resource::RLIMIT_CORE, 0, 0)?;
    let _ = std::fs::write("/proc/self/oom_score_adj", "1000");
    let _ = nix::sys::prctl::set_name(c"atomicfs-merge");
    nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGKILL)?;
    tuning::keep_freed_memory();
    if is_background {
        tuning::lower_cpu_priority();
    }
    let daemon = Daemon::connect()?;
    loop {
        let Request { task, order, sizes } = daemon.next_request();
        let outcomes = match task {
            Task::Inspect => {
                let mut sources = Sources::new(&daemon, &sizes, FOOTER_BYTES);
                Vec::from_iter(
                    (0..sizes.len())
                        .map(|at| Ok(open(sources.get(at), &order)?.0.schema.fingerprint())),
                )
            }
            _ => vec![rewrite(task, Sources::new(&daemon, &sizes, WHOLE_BYTES), &order, scratch)],
        };
        let message = match outcomes.as_slice() {
            [Err(error)] if error.is::<SpillFailed>() => Message::Failed(format!("{error:#}")),
            _ => Message::Done(outcomes.into_iter().map(verdict).collect()),
        };
        daemon.say(&message, &[]);
    }
}

/// A reason can quote a part's own text.
fn verdict(outcome: Result<u64>) -> Verdict {
    outcome.map_err(|error| format!("{error:#}").chars().take(MAX_REASON_CHARS).collect())
}

fn open(source: Source, order: &[SortKey]) -> Result<(Part, Option<Keys>)> {
    let part = Part::open(source)?;
    let keys = (!order.is_empty()).then(|| Keys::new(part.columns(), order)).transpose()?;
    Ok((part, keys))
}

/// The inputs of a merge. Each is opened when it is needed, so that they take no memory.
struct Inputs<'a> {
    sources: RefCell<Sources<'a>>,
    sizes: &'a [u64],
    first: Part,
}

impl Inputs<'_> {
    fn open(&self, input: usize) -> Result<Part> {
        let part = Part::open(self.sources.borrow_mut().get(input))?;
        anyhow::ensure!(part.schema == self.first.schema, "the schemas differ");
        Ok(part)
    }
}

fn rewrite(task: Task, mut sources: Sources, order: &[SortKey], scratch: &Path) -> Result<u64> {
    let ((first, keys), daemon) = (open(sources.get(0), order)?, sources.daemon());
    let inputs = Inputs { sizes: sources.sizes(), sources: sources.into(), first };
    if task == Task::Merge {
        let mut output =
            Output::new(daemon.sink(), &inputs.first, keys.as_ref(), categories::of(&inputs)?)?;
        match &keys {
            Some(keys) => sorting::merge(&inputs, keys, scratch, &mut output)?,
            None => concatenate(&inputs, &mut output)?,
        }
        output.finish()?;
    } else {
        let (mut reader, mut rows) =
            (Reader::new(inputs.open(0)?), Rows::new(inputs.first.columns()));
        while reader.read_into(&mut rows)? {
            rows.clear();
        }
    }
    Ok(inputs.first.schema.fingerprint())
}

fn concatenate(inputs: &Inputs, output: &mut Output) -> Result<()> {
    for input in 0..inputs.sizes.len() {
        let part = inputs.open(input)?;
        output.add_input(&part)?;
        let mut reader = Reader::new(part);
        while reader.read_into(output.rows())? {
            output.flush_if_full()?;
        }
    }
    Ok(())
}
