//! The command line. The comments here are its help text.

mod helper;
mod mount;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use uuid::Uuid;

pub use self::helper::arguments;
pub use self::mount::{LogFormat, MountArgs, MountFlags, ReplicaFlags};
use crate::sql::Engine;

/// Mounts a catalog of databases and tables as a filesystem
///
/// In the mount, mkdir, mv and rmdir are CREATE, RENAME and DROP. A file appears whole when it is
/// closed, and every recent commit is a read-only view under .snapshots/.
#[derive(Parser)]
#[command(name = "atomicfs", bin_name = "atomicfs", version, max_term_width = 100)]
#[command(after_help = "Example:\n  atomicfs mount ./data ./mnt && mkdir -p mnt/shop/orders")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,

    /// Print JSON Lines instead of text
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Mount a data directory, and return when it serves
    #[command(after_help = "Examples:\n  atomicfs mount ./data ./mnt --retain 1h\n  \
                            atomicfs mount --config lake.toml\n  \
        atomicfs mount ./data ./mnt --zookeeper zk1,zk2,zk3/lake --object-store s3://bucket/lake")]
    Mount(Box<MountArgs>),

    /// Unmount, and return when the daemon has synced and exited
    #[command(after_help = "Example:\n  atomicfs umount ./mnt")]
    Umount {
        /// The mount point
        mnt: PathBuf,
    },

    /// Say whether a mount is well, and what to do if not
    #[command(after_help = "Example:\n  atomicfs status ./mnt")]
    Status {
        /// The mount point, or any path in it
        mnt: PathBuf,
        /// Also show every figure, as it does into a pipe
        #[arg(long)]
        all: bool,
    },
    /// Show live, history, pinned and dropped bytes for each database and table, largest first
    #[command(after_help = "Example:\n  atomicfs du ./mnt")]
    Du {
        /// The mount point, a database or a table
        path: PathBuf,
    },
    /// Watch commits, latencies, the busiest tables and processes, and what is open. `q` ends it
    #[command(after_help = "Example:\n  atomicfs top ./mnt")]
    Top {
        /// The mount point, or any path in it
        mnt: PathBuf,
    },
    /// List who has created, changed, dropped, restored or purged tables and databases, oldest first
    #[command(after_help = "Example:\n  atomicfs audit mnt/shop -n 20")]
    Audit {
        /// The mount point, a database or a table, even one that has gone
        path: PathBuf,
        /// Only the last N
        #[arg(short = 'n', long, value_name = "N")]
        last: Option<usize>,
    },
    /// Show or change the settings of a table or database
    #[command(
        after_help = "Examples:\n  atomicfs set mnt/shop/orders\n  atomicfs set mnt/shop/orders max_bytes=50GB protect=on\n  atomicfs set mnt/shop/orders max_bytes="
    )]
    Set {
        /// MNT/DATABASE or MNT/DATABASE/TABLE
        path: PathBuf,
        /// Settings to change. An empty value removes one
        #[arg(value_name = "KEY=VALUE")]
        settings: Vec<String>,
        /// Also take keys that mean nothing to atomicfs, as notes of your own
        #[arg(long)]
        custom: bool,
    },
    /// Wait until all commits are safe: on disk, or with the cluster and caught up with its hosts
    #[command(after_help = "Example:\n  atomicfs sync ./mnt")]
    Sync {
        /// The mount point, or any path in it
        mnt: PathBuf,
    },
    /// Fetch a part, or all parts under a directory, into this host's cache of a cluster
    #[command(after_help = "Example:\n  atomicfs warm mnt/shop/orders")]
    Warm {
        /// A file or directory in a mount
        path: PathBuf,
    },
    /// List databases, tables, parts, snapshots or dropped tables
    #[command(after_help = "Examples:\n  atomicfs ls mnt/shop\n  atomicfs ls mnt/.dropped")]
    Ls {
        /// A directory in a mount
        path: PathBuf,
    },

    /// Create a database or a table
    #[command(after_help = "Example:\n  atomicfs create mnt/shop/orders --schema 'id UInt64'")]
    Create {
        /// MNT/DATABASE or MNT/DATABASE/TABLE
        path: PathBuf,
        /// Use this UUID instead of a new one
        #[arg(long)]
        uuid: Option<Uuid>,
        /// The table's schema, as text. If it is a list of columns, `views` follows it
        #[arg(long)]
        schema: Option<String>,
        /// Succeed, and change nothing, if it exists
        #[arg(long)]
        if_not_exists: bool,
    },

    /// Drop a database or a table, whatever it holds, or purge an entry of .dropped
    #[command(after_help = "Example:\n  atomicfs drop mnt/shop/orders_old --sync")]
    Drop {
        /// MNT/DATABASE, MNT/DATABASE/TABLE or MNT/.dropped/ENTRY
        path: PathBuf,
        /// Purge it too, and wait until its bytes are gone. This cannot be undone
        #[arg(long)]
        sync: bool,
        /// Go past the mount's --max-drop-bytes
        #[arg(long)]
        force: bool,
        /// Succeed if it does not exist
        #[arg(long)]
        if_exists: bool,
    },

    /// Rename databases, tables or parts, never over another: all pairs in one commit, or none
    #[command(after_help = "Example:\n  atomicfs rename mnt/db/t mnt/db/old mnt/db/new mnt/db/t")]
    Rename {
        /// What to rename and its new path, and so on, in the order to do them
        #[arg(required = true, num_args = 2.., value_names = ["FROM", "TO"])]
        paths: Vec<PathBuf>,
    },

    /// Swap two databases, tables or parts in one commit
    #[command(after_help = "Example:\n  atomicfs exchange mnt/shop/orders mnt/shop/orders_new")]
    Exchange {
        /// One of the two
        a: PathBuf,
        /// The other
        b: PathBuf,
    },

    /// Bring back a dropped table or database, also after rm -rf
    #[command(after_help = "Example:\n  atomicfs undrop mnt/shop/orders")]
    Undrop {
        /// The path that it had
        path: PathBuf,
        /// Bring back the one with this UUID, under PATH
        #[arg(long)]
        uuid: Option<Uuid>,
    },

    /// Hide a table, and keep its name and data
    #[command(after_help = "Example:\n  atomicfs detach mnt/shop/orders")]
    Detach {
        /// MNT/DATABASE/TABLE
        path: PathBuf,
    },

    /// Show a detached table again
    #[command(after_help = "Example:\n  atomicfs attach mnt/shop/orders")]
    Attach {
        /// MNT/DATABASE/TABLE
        path: PathBuf,
        /// Attach the detached table with this UUID, under PATH
        #[arg(long)]
        uuid: Option<Uuid>,
    },

    /// Keep a commit as .snapshots/NAME, until that directory is removed with rmdir
    #[command(after_help = "Example:\n  atomicfs snapshot ./mnt nightly --keep 7d")]
    Snapshot {
        /// The mount point, or any path in it
        mnt: PathBuf,
        /// Any file name that holds no colon, and does not read as a number, time or age
        name: OsString,
        /// The commit to keep
        #[arg(long, value_name = "WHEN", default_value = "latest", long_help = WHEN)]
        at: OsString,
        /// Remove the snapshot after this long
        #[arg(long, value_name = "DURATION", value_parser = atomicfs_engine::internal::parse_duration)]
        keep: Option<Duration>,
    },

    /// List the commits that changed something under a path, oldest first
    #[command(after_help = "Examples:\n  atomicfs log mnt/shop/orders -n 20\n  \
                            atomicfs log mnt/shop/orders --follow --since latest --json")]
    Log(LogArgs),
    /// List what differs under a path between two commits
    #[command(after_help = "Example:\n  atomicfs diff mnt/shop nightly")]
    Diff {
        /// Any path in a mount
        path: PathBuf,
        /// The commit to start from
        #[arg(long_help = WHEN)]
        from: OsString,
        /// The commit to compare it with
        #[arg(default_value = "latest")]
        to: OsString,
    },

    /// Make a part, a table, a database or everything what it was, in one new commit
    #[command(after_help = "Example:\n  atomicfs restore mnt/shop/orders --to 5m")]
    Restore {
        /// Any path in a mount, even one that has gone
        path: PathBuf,
        /// The commit to go back to
        #[arg(long, value_name = "WHEN", long_help = WHEN)]
        to: OsString,
    },

    /// Copy a part, a directory, a table or a database, sharing its bytes
    #[command(
        after_help = "Example:\n  atomicfs clone mnt/shop/orders mnt/dev/orders --at nightly"
    )]
    Clone {
        /// What to copy
        src: PathBuf,
        /// The copy's path, which must be free
        dst: PathBuf,
        /// Copy it as it was then
        #[arg(long, value_name = "WHEN", long_help = WHEN)]
        at: Option<OsString>,
    },

    /// Bring an ordinary directory tree in as one commit
    #[command(
        after_help = "Example:\n  atomicfs import /srv/lake ./mnt    # /srv/lake/DB/TABLE/..."
    )]
    Import {
        /// The directory whose contents come in
        dir: PathBuf,
        /// Where they go: MNT, MNT/DATABASE, MNT/DATABASE/TABLE or a directory in a table
        path: PathBuf,
        /// Take the files away, without copying those on the data directory's filesystem
        #[arg(long = "move")]
        moves: bool,
    },

    /// Run a command as a transaction: commit all that it writes if it exits 0, and else nothing
    #[command(after_help = "Example:\n  atomicfs run ./mnt --retries 3 -- python3 load.py")]
    Run {
        /// The mount point
        mnt: PathBuf,
        /// Run it again after a conflict, up to this many times
        #[arg(long, value_name = "N", default_value_t = 0)]
        retries: u32,
        /// It merges parts: those that it removes stay readable by name, and it gives way to writers
        #[arg(long)]
        merge: bool,
        /// The command and its arguments
        #[arg(last = true, required = true, value_name = "CMD")]
        command: Vec<OsString>,
    },

    /// Run a command that sees one commit, read-only, at the mount point
    #[command(after_help = "Example:\n  atomicfs at ./mnt latest -- restic backup ./mnt")]
    At {
        /// The mount point
        mnt: PathBuf,
        /// The commit to show
        #[arg(long_help = WHEN)]
        when: OsString,
        /// The command and its arguments
        #[arg(last = true, required = true, value_name = "CMD")]
        command: Vec<OsString>,
    },

    /// Merge small Parquet parts, in one commit for each table. No query is disturbed
    #[command(after_help = "Examples:\n  atomicfs optimize mnt/shop/orders --dry-run\n  \
        atomicfs set mnt/shop/orders order_by='day, id'\n  \
        atomicfs optimize mnt/shop/orders")]
    Optimize {
        /// A table, a directory in one, a database or the mount point
        path: PathBuf,
        /// Say what would be merged and what skipped, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Print SQL that makes a view of each table of Parquet, CSV or JSON Lines
    #[command(
        after_help = "Example:\n  atomicfs views ./mnt --for duckdb --at latest | duckdb lake.db"
    )]
    Views {
        /// The mount point, or one database or table in it
        mnt: PathBuf,
        /// Whose SQL to print
        #[arg(long = "for", value_name = "ENGINE", ignore_case = true)]
        engine: Engine,
        /// Have all views read this one commit, and not the live tables
        #[arg(long, value_name = "WHEN", long_help = WHEN)]
        at: Option<OsString>,
        /// Read all of a table of text to find its types, and not only its first 256 MiB
        #[arg(long)]
        read_all: bool,
    },
    /// Free the space that history holds, without waiting for --retain or --history. Named snapshots stay
    #[command(after_help = "Example:\n  atomicfs expire ./mnt --before 1h")]
    Expire {
        /// The mount point, or any path in it
        mnt: PathBuf,
        /// The oldest commit to keep. What is only in earlier ones cannot come back
        #[arg(long, value_name = "WHEN", long_help = WHEN)]
        before: OsString,
    },
    /// Read every stored byte back from the disk, and name the parts that are damaged
    #[command(
        after_help = "Examples:\n  atomicfs scrub ./mnt\n  atomicfs scrub ./mnt --replica --repair"
    )]
    Scrub {
        /// The mount point, or any path in it
        mnt: PathBuf,
        /// Mend what is damaged from the other copy
        #[arg(long)]
        repair: bool,
        /// Check the replica instead: the mount's own, or else the one that `replicate` last wrote
        #[arg(long)]
        replica: bool,
    },
    /// Bring a second copy up to the present, with its history. Only what is new is sent
    #[command(
        after_help = "Examples:\n  atomicfs replicate ./mnt /backup/lake\n  atomicfs replicate ./mnt s3://bucket/lake --replica-key-file lake.key"
    )]
    Replicate(ReplicateArgs),
    /// Make a data directory from a replica alone, and take the replica over from its old host
    #[command(
        after_help = "Examples:\n  atomicfs recover s3://bucket/lake ./data\n  atomicfs recover /backup/lake ./copy --at 3d --no-takeover"
    )]
    Recover(RecoverArgs),
    /// Check a data directory that is not mounted: its index, its stored bytes and its metadata
    #[command(after_help = "Example:\n  atomicfs fsck ./data --repair")]
    Fsck {
        /// The data directory
        data: PathBuf,
        /// Rebuild a lost or damaged index, and move what is in the way to DATA/aside. Deletes nothing
        #[arg(long)]
        repair: bool,
    },
    /// Print a script that completes these commands in a shell
    #[command(after_help = "Example:\n  source <(atomicfs completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the manual pages into a directory, for a package
    #[command(hide = true)]
    Manuals { directory: PathBuf },
    /// The process that reads and writes Parquet for a daemon
    #[cfg(feature = "parquet")]
    #[command(hide = true)]
    MergeWorker {
        scratch: PathBuf,
        #[arg(long)]
        background: bool,
    },
    /// The half of `run` and `at` that becomes the command
    #[command(hide = true)]
    Enter(EnterArgs),
}

const WHEN: &str = "A commit's number, a time, a snapshot's name, `latest`, `yesterday`, or an age such as 5m or \"2 hours ago\"";

#[derive(Args)]
pub struct EnterArgs {
    pub parent: i32,
    pub view: PathBuf,
    pub mnt: PathBuf,
    #[arg(last = true)]
    pub command: Vec<OsString>,
}

#[derive(Args)]
pub struct LogArgs {
    /// Any path in a mount, even one that has gone
    pub path: PathBuf,
    /// Go on, and print each new commit as it is made. The path need not exist yet
    #[arg(short, long)]
    pub follow: bool,
    /// Only the commits after this one
    #[arg(long, value_name = "WHEN", long_help = WHEN)]
    pub since: Option<OsString>,
    /// Of the commits so far, only the last N
    #[arg(short = 'n', long, value_name = "N")]
    pub last: Option<usize>,
}

#[derive(Args)]
pub struct ReplicateArgs {
    /// The mount point, or any path in it
    pub mnt: PathBuf,
    /// `s3://BUCKET/PREFIX`, or a directory
    pub url: String,
    /// Write it even though another data directory has, and keep that one out from now on
    #[arg(long)]
    pub take_over: bool,
    #[command(flatten)]
    pub flags: ReplicaFlags,
}

#[derive(Args)]
pub struct RecoverArgs {
    /// `s3://BUCKET/PREFIX`, or a directory
    pub url: String,
    /// The data directory to make, which must be new or empty
    pub data: PathBuf,
    /// Recover the catalog as it was then
    #[arg(long, value_name = "WHEN", long_help = WHEN)]
    pub at: Option<OsString>,
    /// Only read the replica, so that its host can go on writing it
    #[arg(long)]
    pub no_takeover: bool,
    /// Put the tables that have this setting `store` into this empty directory. Can be repeated
    #[arg(long, value_name = "NAME=DIRECTORY", value_parser = mount::parse_store)]
    pub store: Vec<(String, PathBuf)>,
    /// The replica is encrypted with the key in this file
    #[arg(long, value_name = "FILE")]
    pub replica_key_file: Option<PathBuf>,
}
