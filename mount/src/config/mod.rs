//! How a mount is set up. Flags win over `-o` options, and those over the config file.

mod cluster;
mod file;
mod keys;
mod options;
pub mod replica;
mod text;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use atomicfs_engine::Options;
use atomicfs_engine::internal::{ClusterOptions, ReplicaOptions};
use serde_json::{Value, json};
use tracing::Level;

use crate::cli::{LogFormat, MountArgs};

#[expect(clippy::struct_excessive_bools, reason = "each is a flag")]
pub struct Config {
    pub data: PathBuf,
    pub mnt: PathBuf,
    pub options: Options,
    pub cluster: Option<ClusterOptions>,
    pub replica: Option<ReplicaOptions>,
    pub read_only: bool,
    /// How much of a replica a follower keeps.
    pub cache_bytes: u64,
    pub foreground: bool,
    pub allow_other: bool,
    pub passthrough: bool,
    pub no_exec: bool,
    pub metrics_listen: Option<SocketAddr>,
    pub log_level: Level,
    pub log_format: LogFormat,
    pub snapshots: Vec<Schedule>,
    /// What the file held. It may have been a pipe, so the daemon is handed this.
    pub text: String,
}

/// Snapshots that the daemon takes by itself.
#[derive(Clone)]
pub struct Schedule {
    pub name: String,
    pub every: Duration,
    pub keep: usize,
}

impl Config {
    pub fn of(args: &MountArgs) -> Result<Self> {
        let given = options::parse(&args.options).context("-o")?;
        let (mut file, mut text) = (file::File::default(), String::new());
        if let Some(path) = args.config.as_ref().or(given.config.as_ref()) {
            let read = text::read(if args.launched { "/dev/stdin".as_ref() } else { path });
            text = read.with_context(|| path.display().to_string())?;
            file = file::parse(&text, path).with_context(|| path.display().to_string())?;
        }
        let flags = args.flags.or(&given.flags).or(&file.flags);
        let mut options = Options::default();
        (options.retain, options.max_drop_bytes) = (flags.retain, flags.max_drop_bytes);
        options.history = flags.history;
        options.strict_rmdir = flags.strict_rmdir == Some(true);
        options.transaction_timeout = flags.txn_timeout.unwrap_or(options.transaction_timeout);
        options.sync_within = flags.sync.unwrap_or(options.sync_within);
        options.writes = flags.writes.unwrap_or_default();
        options.verify_reads = flags.verify_reads == Some(true);
        let stores = BTreeMap::from_iter(flags.store.clone()).into_iter();
        options.stores = stores
            .map(|(name, path)| Ok((name, crate::mounts::resolve(&path)?)))
            .collect::<Result<_>>()?;
        let (read_only, replica) = (flags.read_only == Some(true), replica::of_mount(&flags)?);
        let is_for_one_host =
            read_only || replica.is_some() || options.verify_reads || !options.stores.is_empty();
        ensure!(
            !is_for_one_host || flags.zookeeper.is_none(),
            "--replica, --read-only, --verify-reads and --store are for a single host, and not for a member of a cluster"
        );
        let missing = "give DATA and MNT, or set `data` and `mnt` in the config file";
        Ok(Self {
            data: args.data.clone().or(file.data).context(missing)?,
            mnt: args.mnt.clone().or(file.mnt).context(missing)?,
            options,
            cluster: cluster::of(&flags, args.refound)?,
            replica,
            read_only,
            cache_bytes: flags.cache_size.unwrap_or(cluster::CACHE_BYTES),
            foreground: flags.foreground == Some(true),
            allow_other: flags.allow_other == Some(true),
            passthrough: flags.no_passthrough != Some(true),
            no_exec: given.no_exec,
            metrics_listen: flags.metrics_listen,
            log_level: flags.log_level.unwrap_or(Level::INFO),
            log_format: flags.log_format.unwrap_or_default(),
            snapshots: if read_only { Vec::new() } else { file.snapshots },
            text,
        })
    }

    /// What `--dry-run` prints.
    pub fn describe(&self) -> Value {
        let options = &self.options;
        let store = |(name, path): &(String, PathBuf)| json!({ "name": name, "path": path.to_string_lossy() });
        let schedule = |it: &Schedule| json!({ "name": it.name, "every_seconds": it.every.as_secs_f64(), "keep": it.keep });
        json!({
            "data": self.data.to_string_lossy(),
            "mount": self.mnt.to_string_lossy(),
            "foreground": self.foreground,
            "retain_seconds": options.retain.map(|it| it.as_secs_f64()),
            "history_seconds": options.history.map(|it| it.as_secs_f64()),
            "txn_timeout_seconds": options.transaction_timeout.as_secs_f64(),
            "sync_seconds": options.sync_within.as_secs_f64(),
            "writes": options.writes,
            "allow_other": self.allow_other,
            "passthrough": self.passthrough,
            "noexec": self.no_exec,
            "strict_rmdir": options.strict_rmdir,
            "max_drop_bytes": options.max_drop_bytes,
            "metrics_listen": self.metrics_listen,
            "log_level": self.log_level.as_str().to_lowercase(),
            "log_format": self.log_format,
            "cluster": self.cluster.as_ref().map(cluster::describe),
            "replica": self.replica.as_ref().map(replica::describe),
            "read_only": self.read_only,
            "verify_reads": options.verify_reads,
            "stores": Vec::from_iter(options.stores.iter().map(store)),
            "snapshots": Vec::from_iter(self.snapshots.iter().map(schedule)),
        })
    }
}
