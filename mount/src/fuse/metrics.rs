//! `.system/metrics`, in Prometheus's text format. No label holds anything of a user's.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use atomicfs_engine::internal::{CatalogCluster, CatalogReplicas};
use atomicfs_engine::{Catalog, Error, Report};
use serde_json::Value;

use super::durations::{BOUNDS, Durations};
use crate::instance::Instance;
use crate::locks::OuterLock;

const HOLDERS: [&str; 11] = [
    "live",
    "snapshot",
    "dropped",
    "transaction",
    "unfinished",
    "history",
    "handle",
    "reclaiming",
    "index",
    "reserve",
    "aside",
];
/// If adding up the space takes longer than this, the sums are reused for 100 times as long as it took.
const QUICK: Duration = Duration::from_millis(50);

/// Bytes by what holds them.
type Space = BTreeMap<&'static str, u64>;

#[derive(Default)]
pub struct Metrics {
    /// The last sums, and until when they are reused.
    space: OuterLock<Option<(Instant, Space)>>,
}

impl Metrics {
    pub fn write(
        &self,
        instance: &Instance,
        cached_nodes: usize,
        durations: &Durations,
        out: &mut dyn Write,
    ) -> Result<(), Error> {
        let (catalog, passthrough) = (instance.catalog(), instance.has_passthrough().into());
        let (it, nodes) = (catalog.summary()?, cached_nodes as u64);
        for (name, value, help) in [
            ("commits_total", it.ts, "The ts of the newest commit."),
            ("conflicts_total", it.conflicts, "Transactions that lost to another commit."),
            ("errors_total", it.errors, "Refusals of atomicfs's own since the mount."),
            ("oldest_ts", it.oldest_ts, "The commit from which on every one is kept."),
            ("durable_ts", it.durable_ts, "The newest commit that would survive a power cut."),
            ("durable_lag_commits", it.ts - it.durable_ts, "Commits that a power cut could lose."),
            ("free_bytes", it.free_bytes, "What can still be written to the disk."),
            ("reclaim_queue_files", it.reclaim_queue, "Stored files that wait to be deleted."),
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
            metric(out, name, value, help)?;
        }
        metric(
            out,
            "durable_lag_seconds",
            it.durable_lag_seconds,
            "The age of the oldest commit that a power cut could lose.",
        )?;
        metric(
            out,
            "history_reach_seconds",
            it.history_reach_seconds,
            "The age of the oldest commit that is kept without a pin.",
        )?;
        header(out, "space_bytes", "Space on the disk, by what holds it.")?;
        for (holder, bytes) in self.space(catalog)? {
            writeln!(out, "atomicfs_space_bytes{{holder=\"{holder}\"}} {bytes}")?;
        }
        write_cluster(catalog, out)?;
        write_copies(catalog, out)?;
        Ok(write_durations(durations, out)?)
    }

    fn space(&self, catalog: &Catalog) -> Result<Space, Error> {
        let (mut known, start) = (self.space.lock(), Instant::now());
        if let Some((_, bytes)) = known.as_ref().filter(|(until, _)| start < *until) {
            return Ok(bytes.clone());
        }
        let (mut lines, mut bytes) = (Vec::new(), BTreeMap::from(HOLDERS.map(|it| (it, 0))));
        catalog.report(Report::Space, &mut lines)?;
        for line in serde_json::Deserializer::from_slice(&lines).into_iter::<Value>().flatten() {
            if let Some(sum) = line["holder"].as_str().and_then(|holder| bytes.get_mut(holder)) {
                *sum += line["bytes"].as_u64().unwrap_or(0);
            }
        }
        let took = start.elapsed();
        *known = (took > QUICK).then(|| (start + 100 * took, bytes.clone()));
        Ok(bytes)
    }
}

fn write_cluster(catalog: &Catalog, out: &mut dyn Write) -> io::Result<()> {
    let Some(it) = catalog.cluster_status() else { return Ok(()) };
    for (name, value, help) in [
        ("cluster_connected", it.connected.into(), "Whether ZooKeeper answers."),
        ("cluster_problem", it.problem.is_some().into(), "Whether `status` names a problem."),
        ("cluster_hosts", it.hosts, "Hosts that have a session."),
        ("cluster_position", it.position, "The last entry of the log that this host has."),
        ("cluster_waiting_closes", it.waiting_closes, "Closed files that only this host has."),
        ("cluster_cache_bytes", it.cache_bytes, "What this host keeps of the object store."),
        ("cluster_uploaded_bytes_total", it.uploaded_bytes, "Bytes sent to the object store."),
        ("cluster_fetched_bytes_total", it.fetched_bytes, "Bytes read from the object store."),
    ] {
        metric(out, name, value, help)?;
    }
    Ok(())
}

fn write_copies(catalog: &Catalog, out: &mut dyn Write) -> Result<(), Error> {
    let (stores, moving, _) = catalog.stores();
    if !stores.is_empty() {
        metric(
            out,
            "stores_absent",
            stores.iter().filter(|it| !it.present).count(),
            "Named stores that are not mounted.",
        )?;
        metric(out, "moving_tables", moving, "Tables on their way to another store.")?;
    }
    let Some(it) = catalog.replica_status()? else { return Ok(()) };
    for (name, value, help) in [
        ("replica_lag_commits", it.lag_commits, "Commits that the replica lacks."),
        ("replica_problem", it.problem.is_some().into(), "Whether `status` names a problem."),
        (
            "replica_transferred_bytes_total",
            it.transferred_bytes,
            "Bytes of parts sent or fetched.",
        ),
    ] {
        metric(out, name, value, help)?;
    }
    Ok(metric(
        out,
        "replica_lag_seconds",
        it.lag_seconds,
        "The age of the oldest commit that the replica lacks.",
    )?)
}

fn write_durations(durations: &Durations, out: &mut dyn Write) -> io::Result<()> {
    let histograms = durations.all();
    header(out, "requests_total", "Requests from the kernel.")?;
    for (operation, it) in &histograms {
        writeln!(out, "atomicfs_requests_total{{operation=\"{operation}\"}} {}", it.received)?;
    }
    header(out, "request_duration_seconds", "How long the daemon took over a request.")?;
    for (operation, it) in &histograms {
        let (name, mut count) = ("atomicfs_request_duration_seconds", 0);
        let label = format!("operation=\"{operation}\"");
        let bounds = BOUNDS.iter().map(f64::to_string).chain(["+Inf".to_owned()]);
        for (bound, bucket) in bounds.zip(it.buckets) {
            count += bucket;
            writeln!(out, "{name}_bucket{{{label},le=\"{bound}\"}} {count}")?;
        }
        writeln!(out, "{name}_sum{{{label}}} {}", it.total.as_secs_f64())?;
        writeln!(out, "{name}_count{{{label}}} {count}")?;
    }
    Ok(())
}

fn metric(out: &mut dyn Write, name: &str, value: impl Display, help: &str) -> io::Result<()> {
    header(out, name, help)?;
    writeln!(out, "atomicfs_{name} {value}")
}

fn header(out: &mut dyn Write, name: &str, help: &str) -> io::Result<()> {
    let kind = match name {
        _ if name.ends_with("_total") => "counter",
        _ if name.ends_with("_duration_seconds") => "histogram",
        _ => "gauge",
    };
    writeln!(out, "# HELP atomicfs_{name} {help}\n# TYPE atomicfs_{name} {kind}")
}
