//! The arguments of `atomicfs mount`. The comments here are its help text.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use atomicfs_engine::WriteMode;
use atomicfs_engine::internal::parse_duration;
use clap::builder::BoolishValueParser;
use clap::{Arg, Args, ValueEnum};
use tracing::Level;

#[derive(Args)]
pub struct MountArgs {
    /// The data directory; made if it is missing
    #[arg(required_unless_present = "config", requires = "mnt")]
    pub data: Option<PathBuf>,
    /// The mount point; made if it is missing
    #[arg(required_unless_present = "config")]
    pub mnt: Option<PathBuf>,
    /// Read settings from a TOML file. Its keys are the names of these flags, and flags win
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Flags as fstab writes them, e.g. retain=1h,strict-rmdir
    #[arg(short = 'o', value_name = "OPTIONS", value_delimiter = ',')]
    pub options: Vec<String>,
    /// Read the settings and print them, and neither mount nor look at the directories
    #[arg(long)]
    pub dry_run: bool,
    /// ZooKeeper has lost the catalog for good: make it again, from what this member has
    #[arg(long, help_heading = CLUSTER)]
    pub refound: bool,
    #[command(flatten)]
    pub flags: MountFlags,
    /// Run as the background half of a `mount` that waits on standard output
    #[arg(long, hide = true)]
    pub launched: bool,
}

// What the config file and `-o` can also give. `None` is what has not been given.
#[derive(Args, Clone, Default)]
#[command(mut_args = as_switch_if_boolean)]
pub struct MountFlags {
    /// Stay in the foreground, and log to standard error instead of DATA/atomicfs.log
    #[arg(long, value_name = BOOL)]
    pub foreground: Option<bool>,
    /// How long every commit and every dropped table is kept [default: 8m, or the last mount's if longer]
    #[arg(long, value_name = "DURATION", allow_hyphen_values = true, value_parser = parse_duration)]
    pub retain: Option<Duration>,
    /// How long dropped tables and some of the commits are kept, if the disk has room [default: 7d, or off if only --retain is given]
    #[arg(long, value_name = "DURATION", allow_hyphen_values = true, value_parser = parse_history)]
    pub history: Option<Duration>,
    /// Roll back a transaction in .txn that has not been used for this long [default: 1h]
    #[arg(long, value_name = "DURATION", allow_hyphen_values = true, value_parser = parse_timeout)]
    pub txn_timeout: Option<Duration>,
    /// A commit survives a power cut once it is this old; with `always`, before anyone sees it
    /// [default: 1s]
    #[arg(long, value_name = "DURATION|always", allow_hyphen_values = true)]
    #[arg(value_parser = parse_sync)]
    pub sync: Option<Duration>,
    /// How tables are written unless they or their database have the setting `writes`: as whole parts,
    /// or in place [default: atomic]
    #[arg(long, value_name = "atomic|live", value_parser = parse_writes)]
    pub writes: Option<WriteMode>,
    /// Let other users in, subject to each file's permissions
    #[arg(long, value_name = BOOL)]
    pub allow_other: Option<bool>,
    /// Serve every read and write from the daemon
    #[arg(long, value_name = BOOL)]
    pub no_passthrough: Option<bool>,
    /// Make rmdir refuse a table or database that is not empty
    #[arg(long, value_name = BOOL)]
    pub strict_rmdir: Option<bool>,
    /// Refuse larger drops until `atomicfs drop --force`, e.g. 50GB or 1GiB
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub max_drop_bytes: Option<u64>,
    /// Also serve the metrics over HTTP, at /metrics. A port alone is one of 127.0.0.1
    #[arg(long, value_name = "[HOST:]PORT", value_parser = parse_address)]
    pub metrics_listen: Option<SocketAddr>,
    /// What to log: error, warn, info, debug (each commit) or trace (each request) [default: info]
    #[arg(long, value_name = "LEVEL", value_parser = parse_level)]
    pub log_level: Option<Level>,
    /// How to write the log [default: text]
    #[arg(long, value_name = "FORMAT", ignore_case = true)]
    pub log_format: Option<LogFormat>,
    /// Change nothing in DATA, and refuse every change. With --replica, follow that replica
    #[arg(long, value_name = BOOL)]
    pub read_only: Option<bool>,
    /// Check every read against the checksums, and mend it from the replica or fail it
    #[arg(long, value_name = BOOL)]
    pub verify_reads: Option<bool>,
    /// Another place for tables' bytes, which a table chooses with its setting `store`. Can be repeated
    #[arg(long, value_name = "NAME=DIRECTORY", value_parser = parse_store)]
    pub store: Vec<(String, PathBuf)>,
    /// Keep a second copy up to date: `s3://BUCKET/PREFIX`, or a directory
    #[arg(long, value_name = "URL", help_heading = REPLICA)]
    pub replica: Option<String>,
    #[command(flatten)]
    pub replica_flags: ReplicaFlags,
    /// Share the catalog with other hosts, through this path in ZooKeeper, e.g. zk1,zk2,zk3/lake
    #[arg(long, value_name = "HOSTS/PATH", help_heading = CLUSTER, value_parser = parse_zookeeper)]
    pub zookeeper: Option<String>,
    /// Where the cluster keeps its bytes: `s3://BUCKET/PREFIX`, or a directory that all hosts share
    #[arg(long, value_name = "URL", help_heading = CLUSTER)]
    pub object_store: Option<String>,
    /// A file that holds USER:PASSWORD for ZooKeeper [default: `$ATOMICFS_ZOOKEEPER_AUTH`]
    #[arg(long, value_name = "FILE", help_heading = CLUSTER)]
    pub zookeeper_auth_file: Option<PathBuf>,
    /// Reach ZooKeeper over TLS, and trust the authorities in this PEM file
    #[arg(long, value_name = "FILE", help_heading = CLUSTER)]
    pub zookeeper_ca_file: Option<PathBuf>,
    /// This host's certificate for ZooKeeper, as PEM
    #[arg(long, value_name = "FILE", help_heading = CLUSTER)]
    pub zookeeper_cert_file: Option<PathBuf>,
    /// The key of that certificate, as PEM [default: the certificate's file]
    #[arg(long, value_name = "FILE", help_heading = CLUSTER)]
    pub zookeeper_key_file: Option<PathBuf>,
    /// Only join a cluster: fail if there is none at that path, and do not found one
    #[arg(long, value_name = BOOL, help_heading = CLUSTER)]
    pub join: Option<bool>,
    /// Let `close` return before the file is uploaded. Until it is, only this host has the file
    #[arg(long, value_name = BOOL, help_heading = CLUSTER)]
    pub background_uploads: Option<bool>,
    /// How long a change waits for the cluster, and the cluster for a silent host [default: 10s]
    #[arg(long, value_name = "DURATION", help_heading = CLUSTER, value_parser = parse_session)]
    pub cluster_timeout: Option<Duration>,
    /// How much of a cluster's bytes, or of a followed replica's, to keep in the data directory [default: 10GiB]
    #[arg(long, value_name = "SIZE", help_heading = CLUSTER, value_parser = parse_size)]
    pub cache_size: Option<u64>,
    /// Put a checkpoint in the object store, and trim the log, after this many changes
    /// [default: 10000]
    #[arg(long, value_name = "N", help_heading = CLUSTER, value_parser = parse_interval)]
    pub checkpoint_every: Option<u64>,
}

// What every command that writes a replica takes.
#[derive(Args, Clone, Default)]
pub struct ReplicaFlags {
    /// The replica is encrypted with the key in this file
    #[arg(long, value_name = "FILE", help_heading = REPLICA)]
    pub replica_key_file: Option<PathBuf>,
    /// How long the replica keeps history [default: 30d, or what it last had if longer]
    #[arg(long, value_name = "DURATION", help_heading = REPLICA, allow_hyphen_values = true, value_parser = parse_duration)]
    pub replica_retain: Option<Duration>,
}

const REPLICA: &str = "Replica";
const BOOL: &str = "BOOL";
const CLUSTER: &str = "Cluster";

/// A switch can be turned off with `=false`, so that it too can win over the config file.
fn as_switch_if_boolean(flag: Arg) -> Arg {
    if flag.get_value_names().is_none_or(|names| names[0] != BOOL) {
        return flag;
    }
    flag.num_args(0..=1)
        .require_equals(true)
        .default_missing_value("true")
        .value_parser(BoolishValueParser::new())
        .hide_possible_values(true)
}

#[derive(Clone, Copy, Default, PartialEq, ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

impl MountFlags {
    /// These, and `weaker` for whatever they leave open.
    pub fn or(&self, weaker: &Self) -> Self {
        Self {
            foreground: self.foreground.or(weaker.foreground),
            retain: self.retain.or(weaker.retain),
            history: self.history.or(weaker.history),
            txn_timeout: self.txn_timeout.or(weaker.txn_timeout),
            sync: self.sync.or(weaker.sync),
            writes: self.writes.or(weaker.writes),
            allow_other: self.allow_other.or(weaker.allow_other),
            no_passthrough: self.no_passthrough.or(weaker.no_passthrough),
            strict_rmdir: self.strict_rmdir.or(weaker.strict_rmdir),
            max_drop_bytes: self.max_drop_bytes.or(weaker.max_drop_bytes),
            metrics_listen: self.metrics_listen.or(weaker.metrics_listen),
            log_level: self.log_level.or(weaker.log_level),
            log_format: self.log_format.or(weaker.log_format),
            zookeeper: self.zookeeper.clone().or(weaker.zookeeper.clone()),
            object_store: self.object_store.clone().or(weaker.object_store.clone()),
            zookeeper_auth_file: self
                .zookeeper_auth_file
                .clone()
                .or(weaker.zookeeper_auth_file.clone()),
            zookeeper_ca_file: self.zookeeper_ca_file.clone().or(weaker.zookeeper_ca_file.clone()),
            zookeeper_cert_file: self
                .zookeeper_cert_file
                .clone()
                .or(weaker.zookeeper_cert_file.clone()),
            zookeeper_key_file: self
                .zookeeper_key_file
                .clone()
                .or(weaker.zookeeper_key_file.clone()),
            join: self.join.or(weaker.join),
            read_only: self.read_only.or(weaker.read_only),
            verify_reads: self.verify_reads.or(weaker.verify_reads),
            store: [&weaker.store[..], &self.store].concat(),
            replica: self.replica.clone().or(weaker.replica.clone()),
            replica_flags: ReplicaFlags {
                replica_key_file: self
                    .replica_flags
                    .replica_key_file
                    .clone()
                    .or(weaker.replica_flags.replica_key_file.clone()),
                replica_retain: self
                    .replica_flags
                    .replica_retain
                    .or(weaker.replica_flags.replica_retain),
            },
            background_uploads: self.background_uploads.or(weaker.background_uploads),
            cluster_timeout: self.cluster_timeout.or(weaker.cluster_timeout),
            cache_size: self.cache_size.or(weaker.cache_size),
            checkpoint_every: self.checkpoint_every.or(weaker.checkpoint_every),
        }
    }
}

pub fn parse_store(text: &str) -> Result<(String, PathBuf), &'static str> {
    let (name, path) = text
        .split_once('=')
        .filter(|it| !it.1.is_empty())
        .ok_or("expected a name and a directory, such as cold=/mnt/big/lake")?;
    Ok((name.trim().to_owned(), path.into()))
}

fn parse_history(text: &str) -> Result<Duration, &'static str> {
    let history = if text.trim().eq_ignore_ascii_case("off") {
        Ok(Duration::ZERO)
    } else {
        parse_duration(text)
    };
    history.map_err(|_| "expected `off`, or a duration such as 12h, 7d or 30d")
}

fn parse_timeout(text: &str) -> Result<Duration, String> {
    let timeout = parse_duration(text).map_err(|error| error.to_string())?;
    if timeout.is_zero() { Err("a transaction needs some time".to_owned()) } else { Ok(timeout) }
}

fn parse_session(text: &str) -> Result<Duration, &'static str> {
    let timeout = parse_duration(text).ok().filter(|it| (1..=3600).contains(&it.as_secs()));
    timeout.ok_or("expected a duration from 1s to 1h")
}

fn parse_interval(text: &str) -> Result<u64, &'static str> {
    let count = text.trim().parse().ok().filter(|it| (10..=1_000_000).contains(it));
    count.ok_or("expected a count from 10 to 1000000")
}

/// `-o` takes a comma for the end of an option, so a `+` can stand for one.
fn parse_zookeeper(text: &str) -> Result<String, &'static str> {
    let expected = "expected hosts and a path, such as zk1:2181,zk2:2181/atomicfs/lake";
    let (hosts, path) = text.trim().split_once('/').ok_or(expected)?;
    let (hosts, path) =
        (Vec::from_iter(hosts.split([',', '+']).map(str::trim)), path.trim_end_matches('/'));
    let is_host = |it: &&str| !it.is_empty() && !it.contains(['@', ' ']) && !it.ends_with(':');
    let is_name = |it: &str| !matches!(it, "" | "." | "..") && !it.contains(char::is_control);
    let is_sound = hosts.iter().all(is_host) && path.split('/').all(is_name);
    is_sound.then(|| format!("{}/{path}", hosts.join(","))).ok_or(expected)
}

fn parse_sync(text: &str) -> Result<Duration, &'static str> {
    let is_always = text.trim().eq_ignore_ascii_case("always");
    let within = if is_always { Ok(Duration::ZERO) } else { parse_duration(text) };
    within.map_err(|_| "expected `always`, or a duration such as 200ms, 1s or 5m")
}

fn parse_writes(text: &str) -> Result<WriteMode, &'static str> {
    text.parse().map_err(|_| "expected `atomic` or `live`")
}

fn parse_size(text: &str) -> Result<u64, &'static str> {
    let size = text.trim().parse::<bytesize::ByteSize>();
    size.map(|size| size.0).map_err(|_| "expected a size such as 4096, 50GB or 1GiB")
}

fn parse_level(text: &str) -> Result<Level, &'static str> {
    let text = if text.eq_ignore_ascii_case("warning") { "warn" } else { text };
    text.parse().map_err(|_| "expected error, warn, info, debug or trace")
}

fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let address = match text.trim_start_matches(':').parse::<u16>() {
        Ok(port) => Some(SocketAddr::from(([127, 0, 0, 1], port))),
        Err(_) => text.to_socket_addrs().ok().and_then(|mut found| found.next()),
    };
    address.ok_or("expected a port or an address, such as 9464 or 0.0.0.0:9464")
}
