//! Replicas: a second copy of a single host's catalog, in an object store or a directory.
//!
//! [`format`](crate::format) says what a replica holds. Each entry of its log is written on condition that its
//! number is free, which is all that keeps two writers apart. An entry is written only after the packs that it
//! lists, and nothing is deleted before a later base can stand in for it. So a replica is whole at every instant.

#![cfg_attr(not(feature = "cluster"), allow(dead_code, reason = "nothing can connect"))]

mod checking;
mod continuous;
mod finding;
mod follower;
mod mending;
mod objects;
mod read_only;
mod recover;
mod replay;
mod sealing;
mod sending;
mod source;
mod upload;
mod writer;

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::continuous::ReplicaStatus;
pub(crate) use self::continuous::Replicator;
pub(crate) use self::follower::Follower;
pub(crate) use self::read_only::ReadOnly;
pub use self::recover::{RecoverOptions, recover};
pub(crate) use self::source::Local;
pub use self::source::{Answer, Question, Source};
pub use self::writer::{ReplicaJob, Writer, last_replica};

/// Where a replica is, and how it is kept.
#[derive(Clone, Serialize, Deserialize)]
pub struct ReplicaOptions {
    /// `s3://BUCKET/PREFIX`, or an absolute path.
    pub url: String,
    /// The file that the key came from.
    pub key_file: Option<PathBuf>,
    /// What that file holds.
    #[serde(skip)]
    pub key: Option<Vec<u8>>,
    /// How long it keeps history. `None` is 30 days, or what it was last written with if that is longer.
    #[serde(skip)]
    pub retain: Option<Duration>,
}
