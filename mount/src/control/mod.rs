//! How a command reaches the daemon: it writes one request to `.system/control`, and reads the
//! answer from the same descriptor. The kernel says who opened it.
//!
//! This protocol is private to the `atomicfs` binary.

mod access;
mod client;
mod server;

use std::ffi::OsString;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub use access::Requester;
pub use client::Location;
pub use server::serve;

pub const FILE: &str = "control";
pub const MAX_REQUEST_BYTES: usize = 1 << 20;

#[derive(Debug, Serialize, Deserialize)]
struct Request {
    /// The names that lead from the root of the catalog to what the command is about.
    path: Vec<OsString>,
    action: Action,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Action {
    Status,
    /// The daemon's process, for `umount` to wait for.
    Identify,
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
}

/// The last line of every answer. The lines before it are rows of JSON.
#[derive(Debug, Serialize, Deserialize)]
enum Outcome {
    Done,
    Failed { message: String },
}
