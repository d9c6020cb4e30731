//! How a member is doing, in a few numbers.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use serde::Serialize;

use super::Cluster;
use crate::engine::Upkeep;
use crate::error::Error;

#[derive(Default)]
pub(super) struct Counts {
    uploaded_bytes: AtomicU64,
    fetched_bytes: AtomicU64,
    /// The position of the newest checkpoint that this host has seen to.
    checkpoint: AtomicU64,
    has_founded: AtomicBool,
}

impl Counts {
    pub fn note_upload(&self, bytes: u64) {
        self.uploaded_bytes.fetch_add(bytes, Relaxed);
    }

    pub fn note_fetch(&self, bytes: u64) {
        self.fetched_bytes.fetch_add(bytes, Relaxed);
    }

    pub fn note_checkpoint(&self, position: u64) {
        self.checkpoint.store(position, Relaxed);
    }

    pub fn note_founding(&self) {
        self.has_founded.store(true, Relaxed);
    }

    pub fn checkpoint(&self) -> u64 {
        self.checkpoint.load(Relaxed)
    }
}

/// The manual says what each field is.
#[allow(missing_docs)]
#[derive(Serialize)]
pub struct ClusterStatus {
    pub connected: bool,
    pub problem: Option<String>,
    pub hosts: u64,
    pub steward: bool,
    pub position: u64,
    pub waiting_closes: u64,
    pub cache_bytes: u64,
    pub cache_limit_bytes: u64,
    pub uploaded_bytes: u64,
    pub fetched_bytes: u64,
    /// Whether this mount has made the cluster.
    #[serde(skip)]
    pub has_founded: bool,
}

impl Cluster {
    pub fn status(&self) -> ClusterStatus {
        let connection = self.connection.problem().map(|why| Error::CutOff(why).to_string());
        let hosts = self.hosts.lock();
        let (stuck, count) = (hosts.stuck.clone(), hosts.sessions.len() as u64);
        drop(hosts);
        let cache_bytes = self.cached.lock().bytes;
        ClusterStatus {
            connected: connection.is_none(),
            problem: connection.or(stuck).or(self.closes.problem()),
            hosts: count,
            steward: self.is_steward(),
            position: self.position(),
            waiting_closes: self.closes.len() as u64,
            cache_bytes,
            cache_limit_bytes: self.options.cache_bytes,
            uploaded_bytes: self.counts.uploaded_bytes.load(Relaxed),
            fetched_bytes: self.counts.fetched_bytes.load(Relaxed),
            has_founded: self.counts.has_founded.load(Relaxed),
        }
    }
}
