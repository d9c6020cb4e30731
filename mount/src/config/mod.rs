//! How a mount is set up. Flags win over `-o` options, and those over the config file.

mod cluster;
mod file;
mod keys;
mod options;
mod text;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use atomicfs_engine::Options;
use atomicfs_engine::internal::ClusterOptions;
use serde_json::{Value, json};
use tracing::Level;

use crate::cli::{LogFormat, MountArgs};

#[expect(clippy::struct_excessive_bools, reason = "each is a flag")]
pub struct Config {
    pub data: PathBuf,
    pub mnt: PathBuf,
    pub options: Options,
    pub cluster: Option<ClusterOptions>,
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
        options.strict_rmdir = flags.strict_rmdir == Some(true);
        options.transaction_timeout = flags.txn_timeout.unwrap_or(options.transaction_timeout);
        options.sync_within = flags.sync.unwrap_or(options.sync_within);
        options.writes = flags.writes.unwrap_or_default();
        let missing = "give DATA and MNT, or set `data` and `mnt` in the config file";
        Ok(Self {
            data: args.data.clone().or(file.data).context(missing)?,
            mnt: args.mnt.clone().or(file.mnt).context(missing)?,
            options,
            cluster: cluster::of(&flags, args.refound)?,
            foreground: flags.foreground == Some(true),
            allow_other: flags.allow_other == Some(true),
            passthrough: flags.no_passthrough != Some(true),
            no_exec: given.no_exec,
            metrics_listen: flags.metrics_listen,
            log_level: flags.log_level.unwrap_or(Level::INFO),
            log_format: flags.log_format.unwrap_or_default(),
            snapshots: file.snapshots,
            text,
        })
    }

    /// What `--dry-run` prints.
    pub fn describe(&self) -> Value {
        let options = &self.options;
        let schedule = |it: &Schedule| json!({ "name": it.name, "every_seconds": it.every.as_secs_f64(), "keep": it.keep });
        json!({
            "data": self.data.to_string_lossy(),
            "mount": self.mnt.to_string_lossy(),
            "foreground": self.foreground,
            "retain_seconds": options.retain.map(|it| it.as_secs_f64()),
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
            "snapshots": Vec::from_iter(self.snapshots.iter().map(schedule)),
        })
    }
}
