//! How a member is doing, in a few numbers.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use serde::Serialize;

use super::Cluster;
use crate::engine::Upkeep;
use crate::error::Error;

#[derive(Default)]
pub(super) struct Counts {
    /// The position of the newest checkpoint that this host has seen to.
    checkpoint: AtomicU64,
    has_founded: AtomicBool,
}

impl Counts {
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
        let upkeep = hosts.upkeep_failure.clone();
        drop(hosts);
        let history = self.require_same_history().err().map(|it| it.to_string());
        let cache_bytes = self.cached.lock().bytes();
        let (uploaded_bytes, fetched_bytes) = self.objects.traffic();
        let problems = [
            history,
            connection.clone(),
            stuck,
            self.closes.problem(),
            self.objects.problem(),
            upkeep,
        ];
        ClusterStatus {
            connected: connection.is_none(),
            problem: problems.into_iter().flatten().next(),
            hosts: count,
            steward: self.is_steward(),
            position: self.position(),
            waiting_closes: self.closes.len() as u64,
            cache_bytes,
            cache_limit_bytes: self.options.cache_bytes,
            uploaded_bytes,
            fetched_bytes,
            has_founded: self.counts.has_founded.load(Relaxed),
        }
    }
}
