//! One host's network, and the faults that a test can give it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use atomicfs_engine::internal::faults::simulation::{rank, sleep};
use parking_lot::Mutex;

use crate::cluster::scheduler::Scheduler;

#[derive(Clone, Copy, Debug)]
pub enum Service {
    ZooKeeper,
    ObjectStore,
}

/// What goes wrong with one request that writes.
#[derive(Clone, Copy, Debug)]
pub enum Loss {
    /// It never arrives, and the service is then out of reach for this long.
    Request(Duration),
    /// It is carried out and not answered, and the service is then out of reach for this long.
    Answer(Duration),
    /// It arrives this late, even if its sender has been killed meanwhile.
    Delay(Duration),
}

#[derive(Default)]
struct Route {
    /// On the scheduler's clock.
    cut_until: Duration,
    next_write: Option<Loss>,
}

pub struct Network {
    pub scheduler: Arc<Scheduler>,
    name: String,
    routes: [Mutex<Route>; 2],
    absences: AtomicU32,
    checkpoints_loaded: AtomicU32,
}

impl Network {
    pub fn new(scheduler: &Arc<Scheduler>, name: String) -> Arc<Self> {
        let (scheduler, routes) = (Arc::clone(scheduler), Default::default());
        Arc::new(Self { scheduler, name, routes, absences: 0.into(), checkpoints_loaded: 0.into() })
    }

    pub fn note(&self, what: impl std::fmt::Display) {
        self.scheduler.note(format_args!("{}: {what}", self.name));
    }

    pub fn cut(&self, service: Service, span: Duration) {
        self.note(format_args!("{service:?} is out of reach for {span:?}"));
        let mut route = self.routes[service as usize].lock();
        route.cut_until = route.cut_until.max(self.scheduler.clock() + span);
    }

    pub fn lose_next_write(&self, service: Service, loss: Loss) {
        self.routes[service as usize].lock().next_write = Some(loss);
    }

    pub fn has_loss_to_come(&self, service: Service) -> bool {
        self.routes[service as usize].lock().next_write.is_some()
    }

    pub fn mend(&self) {
        for route in &self.routes {
            *route.lock() = Route::default();
        }
    }

    /// How often the host has lost a session, or fallen so far behind that it has asked for a
    /// checkpoint. The manual promises less to a host for which this has changed.
    pub fn absences(&self) -> u32 {
        self.absences.load(Relaxed)
    }

    pub fn checkpoints_loaded(&self) -> u32 {
        self.checkpoints_loaded.load(Relaxed)
    }

    pub(super) fn note_checkpoint_loaded(&self) {
        self.checkpoints_loaded.fetch_add(1, Relaxed);
        self.note_absence();
    }

    pub(super) fn note_absence(&self) {
        self.absences.fetch_add(1, Relaxed);
    }
}

/// Only these requests may be made under the commit lock: the append of an entry, the question
/// whether it has landed, and the upload of an entry that is too large for a node.
fn is_for_an_append(what: &str) -> bool {
    ["create log/", "read 1 from log/", "put log/entry"].iter().any(|it| what.starts_with(it))
}

/// One mount's use of its host's network.
#[derive(Clone)]
pub struct Connection {
    pub network: Arc<Network>,
    is_killed: Arc<AtomicBool>,
}

impl Connection {
    pub fn new(network: &Arc<Network>) -> Self {
        Self { network: Arc::clone(network), is_killed: Arc::default() }
    }

    /// From now on the mount sends and receives nothing.
    pub fn kill(&self) {
        self.is_killed.store(true, Relaxed);
        self.network.note_absence();
    }

    pub fn is_killed(&self) -> bool {
        self.is_killed.load(Relaxed)
    }

    pub(super) fn reaches(&self, service: Service) -> bool {
        let cut_until = self.network.routes[service as usize].lock().cut_until;
        !self.is_killed() && self.network.scheduler.clock() >= cut_until
    }

    /// Sends a request, which `serve` carries out if it arrives. Returns the answer if that does.
    pub(super) fn request<T>(
        &self,
        service: Service,
        is_write: bool,
        what: &str,
        serve: impl FnOnce() -> Option<T>,
    ) -> Option<T> {
        assert!(
            !rank::is_held(rank::COMMIT) || is_for_an_append(what),
            "the commit lock is held for the request `{what}`"
        );
        if !self.reaches(service) {
            return None;
        }
        let network = &self.network;
        let loss = network.routes[service as usize].lock().next_write.take_if(|_| is_write);
        let travel = || {
            sleep(network.scheduler.millis(match service {
                Service::ZooKeeper => 0..2,
                Service::ObjectStore => 1..8,
            }));
        };
        travel();
        match loss {
            Some(Loss::Request(cut)) => {
                network.note(format_args!("{what} is lost"));
                network.cut(service, cut);
                return None;
            }
            Some(Loss::Delay(span)) => sleep(span),
            _ => {}
        }
        network.note(what);
        let answer = serve();
        if let Some(Loss::Answer(cut)) = loss {
            network.scheduler.count("an answer is lost");
            network.cut(service, cut);
            return None;
        }
        travel();
        answer.filter(|_| self.reaches(service))
    }
}
