//! Makes one draft of the two opens with which polars writes a file.
//!
//! It empties its output, closes it, and opens it again to write. That close would publish an empty
//! part in place of a good one. No Parquet file is empty, so there the draft is kept open for a moment.

use std::ffi::OsStr;
use std::time::{Duration, Instant};

use atomicfs_engine::{Access, Handle, Node};

use super::{Call, Server};
use crate::processes;

/// Past this, the next request commits the empty file.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct Reopening {
    thread: u32,
    since: Instant,
    held: Handle,
}

pub fn is_parquet(name: &OsStr) -> bool {
    name.as_encoded_bytes().ends_with(b".parquet")
}

impl Server {
    /// A writer that has emptied a Parquet file is closing it. Shells have one thread, and mean it.
    pub(super) fn expect_reopening(&self, call: Call, draft: Node) {
        if self.catalog.entry(draft).is_ok_and(|entry| entry.attr.size == 0)
            && processes::has_threads(call.thread)
            && let Ok(held) = self.catalog.open_file(&self.caller(call), draft, Access::Reserve)
        {
            let reopening = Reopening { thread: call.thread, since: Instant::now(), held };
            self.reopenings.lock().push(reopening);
        }
    }

    /// Lets go of the drafts that another close now decides, or whose writers have moved on.
    pub(super) fn end_reopenings(&self, call: Call) {
        let mut all = self.reopenings.lock();
        let ended = Vec::from_iter(all.extract_if(.., |it| {
            let may_lead_to_open =
                matches!(call.operation, "lookup" | "getattr" | "getxattr" | "readlink" | "open");
            it.since.elapsed() > PATIENCE
                || (call.operation == "flush" && call.number == it.held.node().number())
                || (call.thread == it.thread && !may_lead_to_open)
                || self.processes.lock().is_exiting(it.thread)
        }));
        drop(all);
        drop(ended);
    }
}
