//! The command line. The comments here are its help text.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use uuid::Uuid;

/// Mounts a catalog of databases and tables as a filesystem
///
/// In the mount, mkdir, mv and rmdir are CREATE, RENAME and DROP. A file appears whole when it is
/// closed, and every recent commit is a read-only view under .snapshots/.
#[derive(Parser)]
#[command(name = "atomicfs", version, max_term_width = 100)]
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
    #[command(after_help = "Example:\n  atomicfs mount ./data ./mnt --retain 1h")]
    Mount(MountArgs),

    /// Unmount, and return when the daemon has synced and exited
    #[command(after_help = "Example:\n  atomicfs umount ./mnt")]
    Umount {
        /// The mount point
        mnt: PathBuf,
    },

    /// Show the state of a mount
    #[command(after_help = "Example:\n  atomicfs status ./mnt")]
    Status {
        /// The mount point, or any path in it
        mnt: PathBuf,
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
        /// The table's schema, kept as text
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
        #[arg(long, value_name = "DURATION", value_parser = atomicfs_engine::parse_duration)]
        keep: Option<Duration>,
    },

    /// List the commits that changed something under a path, oldest first
    #[command(after_help = "Example:\n  atomicfs log mnt/shop/orders")]
    Log {
        /// Any path in a mount, even one that has gone
        path: PathBuf,
    },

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

    /// Free the space that history holds, without waiting for --retain. Named snapshots stay
    #[command(after_help = "Example:\n  atomicfs expire ./mnt --before 1h")]
    Expire {
        /// The mount point, or any path in it
        mnt: PathBuf,
        /// The oldest commit to keep. What is only in earlier ones cannot come back
        #[arg(long, value_name = "WHEN", long_help = WHEN)]
        before: OsString,
    },
    /// Read every stored byte back from the disk, and name the parts that are damaged
    #[command(after_help = "Example:\n  atomicfs scrub ./mnt")]
    Scrub {
        /// The mount point, or any path in it
        mnt: PathBuf,
    },
    /// Check a data directory that is not mounted: its index, its stored bytes and its metadata
    #[command(after_help = "Example:\n  atomicfs fsck ./data --repair")]
    Fsck {
        /// The data directory
        data: PathBuf,
        /// Rebuild a lost or damaged index, and move what is in the way to DATA/aside. Deletes nothing
        #[arg(long)]
        repair: bool,
    },
    /// The half of `run` and `at` that becomes the command
    #[command(hide = true)]
    Enter(EnterArgs),
}

const WHEN: &str = "A commit's number, a time, a snapshot's name, `latest`, or an age such as 5m";

#[derive(Args)]
pub struct EnterArgs {
    pub parent: i32,
    pub view: PathBuf,
    pub mnt: PathBuf,
    #[arg(last = true)]
    pub command: Vec<OsString>,
}

#[derive(Args)]
#[expect(clippy::struct_excessive_bools, reason = "each is a flag")]
pub struct MountArgs {
    /// The data directory; made if it is missing
    pub data: PathBuf,
    /// The mount point; made if it is missing
    pub mnt: PathBuf,
    /// Stay in the foreground, and log to standard error instead of DATA/atomicfs.log
    #[arg(long)]
    pub foreground: bool,
    /// How long history and dropped tables are kept [default: 8m, or the last mount's if longer]
    #[arg(long, value_name = "DURATION", allow_hyphen_values = true)]
    #[arg(value_parser = atomicfs_engine::parse_duration)]
    pub retain: Option<Duration>,
    /// Roll back a transaction in .txn that has not been used for this long
    #[arg(long, value_name = "DURATION", default_value = "1h", allow_hyphen_values = true)]
    #[arg(value_parser = parse_timeout)]
    pub txn_timeout: Duration,
    /// A commit survives a power cut once it is this old; with `always`, before anyone sees it
    #[arg(long, value_name = "DURATION|always", default_value = "1s", allow_hyphen_values = true)]
    #[arg(value_parser = parse_sync)]
    pub sync: Duration,
    /// Let other users in, subject to each file's permissions
    #[arg(long)]
    pub allow_other: bool,
    /// Serve every read and write from the daemon
    #[arg(long)]
    pub no_passthrough: bool,
    /// Make rmdir refuse a table or database that is not empty
    #[arg(long)]
    pub strict_rmdir: bool,
    /// Refuse larger drops until `atomicfs drop --force`, e.g. 50GB or 1GiB
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub max_drop_bytes: Option<u64>,
    /// Run as the background half of a `mount` that waits on standard output
    #[arg(long, hide = true)]
    pub launched: bool,
}

fn parse_timeout(text: &str) -> Result<Duration, String> {
    let timeout = atomicfs_engine::parse_duration(text).map_err(|error| error.to_string())?;
    if timeout.is_zero() { Err("a transaction needs some time".to_owned()) } else { Ok(timeout) }
}

fn parse_sync(text: &str) -> Result<Duration, &'static str> {
    let within =
        if text == "always" { Ok(Duration::ZERO) } else { atomicfs_engine::parse_duration(text) };
    within.map_err(|_| "expected `always`, or a duration such as 200ms, 1s or 5m")
}

fn parse_size(text: &str) -> Result<u64, &'static str> {
    let size = text.parse::<bytesize::ByteSize>();
    size.map(|size| size.0).map_err(|_| "expected a size such as 4096, 50GB or 1GiB")
}
