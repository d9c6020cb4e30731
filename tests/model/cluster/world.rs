//! Three hosts on the fakes, and what their clients have in common.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use atomicfs_engine::internal::faults::simulation::{JoinHandle, join, spawn};
use atomicfs_engine::{Caller, Result};
use nix::unistd::{getegid, geteuid};
use parking_lot::Mutex;

use super::fakes::{Network, ObjectStore, ZooKeeper};
use super::hosts::{Host, Mount, Outcome, Site, TIMEOUT};
use super::scheduler::Scheduler;
use crate::calls::path;
use crate::driver::History;
use crate::engine::options;

pub struct World {
    pub scheduler: Arc<Scheduler>,
    pub site: Arc<Site>,
    pub hosts: [Host; 3],
    pub history: History,
    last_pid: AtomicU32,
    /// How many commits each process may have made. Each change has a process of its own.
    pub commits: Mutex<BTreeMap<u32, RangeInclusive<usize>>>,
}

/// A host as it was when a client began something on it.
#[derive(Clone, Copy)]
pub struct Visit {
    pub host: usize,
    number: u64,
    pub absences: u32,
    checkpoints_loaded: u32,
}

impl World {
    /// All three hosts mount at once, so that they race to found the cluster.
    pub fn new(scheduler: Arc<Scheduler>, place: PathBuf, history: History) -> Arc<Self> {
        let site = Arc::new(Site {
            zookeeper: ZooKeeper::new(&scheduler, TIMEOUT),
            objects: ObjectStore::default(),
            options: options(history).into(),
            place,
        });
        let hosts =
            [0, 1, 2].map(|it| Host::new(&site, Network::new(&scheduler, format!("host {it}"))));
        let world = Arc::new(Self {
            scheduler,
            site,
            hosts,
            history,
            last_pid: 0.into(),
            commits: Mutex::default(),
        });
        for mounting in
            [0, 1, 2].map(|it| world.spawn("mount", move |world| world.hosts[it].mount()))
        {
            join(mounting).unwrap();
        }
        world
    }

    pub fn spawn<T: Send + 'static>(
        self: &Arc<Self>,
        name: &str,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> JoinHandle<T> {
        let world = Arc::clone(self);
        spawn(name, move || work(&world)).unwrap()
    }

    /// A process that there has not been, with its pid.
    pub fn new_process(&self) -> (u32, Caller) {
        let pid = self.last_pid.fetch_add(1, Relaxed) + 1;
        (pid, Caller::new(geteuid().as_raw(), getegid().as_raw(), pid, 0, "client"))
    }

    /// Notes how many commits a process must have made, for a change that is one commit.
    pub fn expect(&self, pid: u32, outcome: Outcome) {
        let commits = match outcome {
            Outcome::Done => 1..=1,
            Outcome::NotDone => 0..=0,
            Outcome::Unknown => 0..=1,
        };
        self.commits.lock().insert(pid, commits);
    }

    pub fn any_host(&self) -> usize {
        self.scheduler.rng().usize(..self.hosts.len())
    }

    /// Waits until a host is mounted and has caught up.
    pub fn visit(&self, host: usize) -> (Visit, Arc<Mount>) {
        let mut visit = self.as_it_is(host);
        let mount = self.hosts[host].persist(|mount| {
            let began = std::mem::replace(&mut visit, self.as_it_is(host));
            // An absence that is under way may not have had all of its effects yet.
            let is_back = began.absences == visit.absences;
            is_back
                .then(|| Arc::clone(mount))
                .ok_or(atomicfs_engine::Error::CutOff("it has been away".to_owned()))
        });
        (visit, mount)
    }

    fn as_it_is(&self, host: usize) -> Visit {
        let (number, absences) = (self.hosts[host].number(), self.hosts[host].network.absences());
        let checkpoints_loaded = self.hosts[host].network.checkpoints_loaded();
        Visit { host, number, absences, checkpoints_loaded }
    }

    /// Whether the host has since been without a session, or has had to load a checkpoint.
    pub fn was_away(&self, visit: Visit) -> bool {
        self.as_it_is(visit.host).absences != visit.absences
    }

    pub fn was_lost(&self, visit: Visit) -> bool {
        self.as_it_is(visit.host).number != visit.number
    }

    /// Whether a file that was closed has become an unfinished one, whole. That is allowed only when
    /// its host has had to load a checkpoint, and so cannot tell whether the commit had landed.
    pub fn is_set_aside(&self, visit: Visit, bytes: &[u8]) -> bool {
        let me = self.new_process().1;
        let holds = |mount: &Arc<Mount>| -> Result<bool> {
            let files = mount.calls(&me).view(&path(".unfinished"))?;
            Ok(files.values().any(|it| it.data == crate::reference::Data::File(bytes.to_vec())))
        };
        let has_gap = self.as_it_is(visit.host).checkpoints_loaded != visit.checkpoints_loaded;
        let is_there = has_gap && self.hosts[visit.host].persist(holds);
        is_there.then(|| self.scheduler.count("a close in doubt is set aside")).is_some()
    }
}
