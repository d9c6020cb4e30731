//! How a command reaches the daemon: it writes one request to `.system/control`, and reads the
//! answer from the same descriptor. The kernel says who opened it.
//!
//! This protocol is private to the `atomicfs` binary, and to the Python module that comes with it.

mod access;
mod client;
mod command;
mod ddl;
mod health;
mod history;
pub mod ioctl;
mod optimize;
mod overview;
mod service;

use std::ffi::OsString;
use std::time::Duration;

use atomicfs_engine::internal::{Question, ReplicaJob};
use atomicfs_engine::{Purpose, Scrub};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub use self::access::Requester;
pub use self::client::{Conflict, Location};
pub use self::service::{Held, Service};

pub const FILE: &str = "control";
pub const MAX_REQUEST_BYTES: usize = 8 << 20;
pub const TOO_LARGE: &str = "a command can send at most 8 MiB, which is about 2 MB of paths";

/// Splits a path into the view that it is in, which is empty for the live tree, and the rest.
pub fn view_of(path: &[OsString]) -> (&[OsString], &[OsString]) {
    let is_in_view = path.len() >= 2 && (path[0] == ".txn" || path[0] == ".snapshots");
    path.split_at(if is_in_view { 2 } else { 0 })
}

#[derive(Debug, Serialize, Deserialize)]
struct Request {
    /// The names that lead from the root of the catalog to what the command is about.
    path: Vec<OsString>,
    action: Action,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Action {
    Status,
    /// The same without the space, which takes a while to add up.
    Health,
    Usage,
    /// Who has committed, and to which tables, since the watching began.
    Watch,
    /// Whether a `WHEN` is earlier than all history.
    IsBeforeHistory(OsString),
    /// The daemon's process, for `umount` to wait for.
    Identify,
    Sync,
    List,
    Create {
        uuid: Option<Uuid>,
        schema: Option<String>,
        if_not_exists: bool,
    },
    Drop {
        force: bool,
        purge: bool,
        if_exists: bool,
    },
    /// What keeps something that has been dropped on disk.
    Awaited(Uuid),
    Undrop {
        uuid: Option<Uuid>,
    },
    Detach,
    Attach {
        uuid: Option<Uuid>,
    },
    Pin {
        name: OsString,
        when: OsString,
        keep: Option<Duration>,
    },
    /// Keeps a commit viewable until the descriptor is closed.
    Hold(OsString),
    /// The same, but `latest` is a capture.
    Capture(OsString),
    /// Begins a transaction that is rolled back when the descriptor is closed.
    Begin,
    Commit(Purpose),
    /// Fails if the transaction has discarded a draft.
    RequireWhole,
    /// The commits after one and up to another, which the requester holds.
    Log {
        after: Option<u64>,
        until: u64,
        must_exist: bool,
    },
    Diff([OsString; 2]),
    Restore(OsString),
    Clone {
        source: Vec<OsString>,
        when: Option<OsString>,
    },
    Rename(Vec<[Vec<OsString>; 2]>),
    Adopt(Vec<Adoption>),
    Expire(OsString),
    /// The answer comes as the work goes on, with lines of progress among its rows.
    Optimize {
        dry_run: bool,
    },
    /// One step of a scrub. The last row says where the next step begins.
    Scrub(Scrub),
    /// A question of a replica's writer. Each row has some `bytes` of the answer.
    Question(Question),
    /// A job on the replica that the daemon keeps up to date.
    Replica(ReplicaJob),
}

impl Action {
    /// What to show while it runs, unless it is always quick or its command has a bar of its own.
    fn long_work(&self) -> Option<&'static str> {
        Some(match self {
            Self::Status | Self::List | Self::Usage => "counting",
            Self::Sync => "syncing",
            Self::Drop { .. } => "dropping",
            Self::Undrop { .. } | Self::Restore(_) => "restoring",
            Self::Pin { .. } | Self::Commit(_) | Self::Rename(_) => "committing",
            Self::Log { .. } | Self::Diff(_) => "reading history",
            Self::Clone { .. } => "cloning",
            Self::Replica(ReplicaJob::Send) => "replicating",
            _ => return None,
        })
    }
}

/// A file that `import --move` wants taken as it is.
#[derive(Debug, Serialize, Deserialize)]
pub struct Adoption {
    pub source: OsString,
    /// Its device and inode, since the path may mean another file to the daemon.
    pub identity: (u64, u64),
    pub path: Vec<OsString>,
}

/// How a line of an answer begins that is no row, but a remark for the user.
const NOTICE: &str = r#"{"notice":"#;

/// The last line of every answer. The lines before it are rows of JSON.
#[derive(Debug, Serialize, Deserialize)]
enum Outcome {
    Done,
    Failed { message: String },
    Conflict { message: String },
}
