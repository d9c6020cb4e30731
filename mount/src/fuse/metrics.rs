//! `.system/metrics`, in Prometheus's text format. No label holds anything of a user's.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::atomic::Ordering;

use atomicfs_engine::Error;
use parking_lot::Mutex;

use super::Server;

/// Requests served, by operation.
#[derive(Default)]
pub struct Counters(Mutex<BTreeMap<&'static str, u64>>);

impl Counters {
    pub fn count(&self, operation: &'static str) {
        *self.0.lock().entry(operation).or_default() += 1;
    }
}

impl Server {
    pub(super) fn write_metrics(&self, out: &mut dyn Write) -> Result<(), Error> {
        let it = self.catalog.summary()?;
        let nodes = self.nodes.lock().len() as u64;
        let passthrough = self.passthrough.load(Ordering::Relaxed).into();
        for (name, value, help) in [
            ("commits_total", it.ts, "The ts of the newest commit."),
            ("errors_total", it.errors, "Refusals of atomicfs's own since the mount."),
            ("oldest_ts", it.oldest_ts, "The oldest commit that is kept without a pin."),
            ("durable_ts", it.durable_ts, "The newest commit that would survive a power cut."),
            (
                "sync_failed",
                it.sync_failed.into(),
                "Whether a sync has failed, which stops all changes.",
            ),
            ("disk_full", it.disk_full.into(), "Whether new files are refused for want of space."),
            ("unsummed_bytes", it.unsummed_bytes, "Committed bytes that have no checksum yet."),
            ("databases", it.databases, "Live databases."),
            ("tables", it.tables, "Live tables, detached ones included."),
            ("dropped", it.dropped, "Dropped tables and databases that are still on disk."),
            ("snapshots", it.snapshots, "Named snapshots."),
            ("transactions", it.transactions, "Transactions that are open."),
            ("drafts", it.drafts, "Files that are being written."),
            ("unfinished", it.unfinished, "Files in .unfinished."),
            ("handles", it.handles, "Open files and directories."),
            ("unused_files", it.unused_files, "Stored files of drafts, and those to be deleted."),
            ("cached_nodes", nodes, "Files and directories that the kernel has cached."),
            ("passthrough", passthrough, "Whether the kernel reads stored files itself."),
        ] {
            header(out, name, help)?;
            writeln!(out, "atomicfs_{name} {value}")?;
        }
        header(out, "requests_total", "Requests from the kernel.")?;
        let counts = self.counters.0.lock().clone();
        for (operation, count) in counts {
            writeln!(out, "atomicfs_requests_total{{operation=\"{operation}\"}} {count}")?;
        }
        Ok(())
    }
}

fn header(out: &mut dyn Write, name: &str, help: &str) -> std::io::Result<()> {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    writeln!(out, "# HELP atomicfs_{name} {help}\n# TYPE atomicfs_{name} {kind}")
}
