//! ZooKeeper's sessions. Each has a thread, which stands for the heartbeat and the client's callbacks.
//!
//! A session expires when the server has not heard from it for the timeout. Its client notices a
//! silent connection sooner, and gives the session up a little later.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use atomicfs_engine::internal::faults::simulation::{
    Answer, Data, Failure, Health, Keeper, Op, Session, Simulator, Watcher, elapsed, now, sleep,
    spawn,
};
use parking_lot::Mutex;

use super::network::{Connection, Service};
use super::nodes::{Nodes, Watch, path_of};
use crate::cluster::scheduler::Scheduler;

const HEARTBEAT: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct ZooKeeper {
    scheduler: Arc<Scheduler>,
    timeout: Duration,
    server: Arc<Mutex<Server>>,
}

#[derive(Default)]
struct Server {
    nodes: Nodes,
    /// Those whose threads run.
    sessions: BTreeMap<u64, Status>,
    last_session: u64,
}

#[derive(PartialEq)]
enum Stage {
    Open,
    /// Its client has dropped it, and the server has yet to hear of that.
    Closed,
    /// The server has ended it.
    Ended,
}

struct Status {
    stage: Stage,
    heard: Instant,
    /// What its client has last been told.
    health: Health,
    /// A request has gone unanswered, so the client has to connect again.
    is_broken: bool,
    fired: Vec<Watcher>,
}

impl ZooKeeper {
    pub fn new(scheduler: &Arc<Scheduler>, timeout: Duration) -> Self {
        Self { scheduler: Arc::clone(scheduler), timeout, server: Arc::default() }
    }

    pub fn client(&self, connection: &Connection) -> Box<dyn Keeper> {
        Box::new(Client { zookeeper: self.clone(), connection: connection.clone() })
    }

    /// For a test's checks. It takes no time.
    pub fn children(&self, path: &str) -> Vec<String> {
        self.server.lock().nodes.children(path)
    }

    fn wake(&self, session: u64) {
        // Nothing has so low an address.
        self.scheduler.wake(session.try_into().unwrap());
    }

    fn fire(&self, server: &mut Server, watches: Vec<Watch>) {
        for Watch { session, watcher, .. } in watches {
            server.sessions.get_mut(&session).unwrap().fired.push(watcher);
            self.wake(session);
        }
    }
}

#[derive(Clone)]
struct Client {
    zookeeper: ZooKeeper,
    connection: Connection,
}

fn lost() -> Failure {
    Failure::Lost("it does not answer".to_owned())
}

impl Keeper for Client {
    fn connect(&self, observe: Box<dyn Fn(Health) + Send>) -> Answer<Box<dyn Session>> {
        if self.connection.request(Service::ZooKeeper, false, "connect", || Some(())).is_none() {
            sleep(self.zookeeper.scheduler.millis(10..500));
            return Err(lost());
        }
        let (mut server, client) = (self.zookeeper.server.lock(), self.clone());
        server.last_session += 1;
        let (id, stage, health) = (server.last_session, Stage::Open, Health::Connected);
        server.sessions.insert(
            id,
            Status { stage, heard: now(), health, is_broken: false, fired: Vec::new() },
        );
        spawn("session", move || client.keep_alive(id, &observe)).unwrap();
        Ok(Box::new(OpenSession { client: self.clone(), id }))
    }
}

impl Client {
    fn keep_alive(&self, id: u64, observe: &dyn Fn(Health)) {
        loop {
            let (news, fired) = self.beat(id);
            news.inspect(|health| observe(*health));
            let is_idle = fired.is_empty();
            for watcher in fired {
                watcher();
            }
            if news == Some(Health::Ended) {
                return;
            } else if is_idle {
                self.zookeeper.scheduler.wait(id.try_into().ok(), Some(now() + HEARTBEAT));
            }
        }
    }

    /// Returns what the client is to be told now.
    fn beat(&self, id: u64) -> (Option<Health>, Vec<Watcher>) {
        let Self { zookeeper, connection } = self;
        let (mut server, timeout) = (zookeeper.server.lock(), zookeeper.timeout);
        let (status, is_reached) = (&server.sessions[&id], connection.reaches(Service::ZooKeeper));
        let silence = elapsed(status.heard);
        let has_expired = status.stage != Stage::Ended && silence > timeout;
        if has_expired || (status.stage == Stage::Closed && is_reached) {
            connection.network.note(format_args!("session {id} ends"));
            connection.network.note_absence();
            has_expired.then(|| zookeeper.scheduler.count("a session expires"));
            let watches = server.nodes.end_session(id);
            zookeeper.fire(&mut server, watches);
            server.sessions.get_mut(&id).unwrap().stage = Stage::Ended;
        }
        let status = server.sessions.get_mut(&id).unwrap();
        let health = match status.stage {
            Stage::Ended if is_reached || silence > timeout * 7 / 5 => {
                return (Some(Health::Ended), server.sessions.remove(&id).unwrap().fired);
            }
            _ if std::mem::take(&mut status.is_broken) => Health::Disconnected,
            _ if is_reached => Health::Connected,
            _ if silence > timeout * 2 / 5 => Health::Disconnected,
            _ => status.health,
        };
        let news = (std::mem::replace(&mut status.health, health) != health).then_some(health);
        if is_reached && health == Health::Connected {
            status.heard = now();
            return (news, std::mem::take(&mut status.fired));
        }
        (news, Vec::new())
    }
}

struct OpenSession {
    client: Client,
    id: u64,
}

impl OpenSession {
    fn status<T>(&self, work: impl FnOnce(&mut Status) -> T) -> Option<T> {
        self.client.zookeeper.server.lock().sessions.get_mut(&self.id).map(work)
    }

    fn request<T>(
        &self,
        is_write: bool,
        what: &str,
        serve: impl FnOnce(&mut Server) -> T,
    ) -> Answer<T> {
        let Client { zookeeper, connection } = &self.client;
        let is_connected = || self.status(|it| it.health == Health::Connected) == Some(true);
        let serve = || {
            let is_alive = self.status(|it| it.stage == Stage::Open) == Some(true);
            is_alive.then(|| serve(&mut zookeeper.server.lock()))
        };
        if is_connected()
            && let Some(answer) = connection.request(Service::ZooKeeper, is_write, what, serve)
        {
            return Ok(answer);
        }
        sleep(zookeeper.scheduler.millis(1..300));
        if is_connected() {
            self.status(|it| it.is_broken = true);
            zookeeper.wake(self.id);
        }
        Err(lost())
    }

    fn add_watch(&self, server: &mut Server, path: &str, is_of_children: bool, watcher: Watcher) {
        server.nodes.watch(Watch {
            session: self.id,
            path: path.to_owned(),
            is_of_children,
            watcher,
        });
    }
}

impl Drop for OpenSession {
    fn drop(&mut self) {
        self.status(|it| {
            if it.stage == Stage::Open {
                it.stage = Stage::Closed;
            }
        });
        self.client.zookeeper.wake(self.id);
    }
}

impl Session for OpenSession {
    fn id(&self) -> u64 {
        self.id
    }

    fn read(&self, paths: &[String]) -> Answer<Vec<Option<Data>>> {
        let what = format!("read {} from {}", paths.len(), paths.first().map_or("", |it| it));
        self.request(false, &what, |server| {
            paths.iter().map(|path| server.nodes.get(path)).collect()
        })
    }

    fn watch(&self, path: &str, watcher: Watcher) -> Answer<Option<Data>> {
        self.request(false, &format!("watch {path}"), |server| {
            self.add_watch(server, path, false, watcher);
            server.nodes.get(path)
        })
    }

    fn children(&self, path: &str, watcher: Option<Watcher>) -> Answer<Vec<String>> {
        self.request(false, &format!("list {path:?}"), |server| {
            if let Some(watcher) = watcher {
                self.add_watch(server, path, true, watcher);
            }
            // ZooKeeper promises no order.
            let mut names = server.nodes.children(path);
            self.client.zookeeper.scheduler.rng().shuffle(&mut names);
            names
        })
    }

    fn write(&self, ops: &[Op], _: Duration) -> Answer<Result<(), usize>> {
        let zookeeper = &self.client.zookeeper;
        let describe = |op| match op {
            &Op::Check(_) => None,
            Op::Create(..) | Op::Hold(..) => Some(format!("create {}", path_of(op))),
            Op::Set(path, ..) => Some(format!("set {path}")),
            Op::Delete(path) => Some(format!("delete {path}")),
        };
        let what = Vec::from_iter(ops.iter().filter_map(describe).take(3)).join(", ");
        if ops
            .iter()
            .filter(|it| matches!(it, Op::Create(path, _) if path.starts_with("log/")))
            .count()
            > 1
        {
            zookeeper.scheduler.count("a request appends several entries");
        }
        let is_only_a_barrier = matches!(ops, [Op::Set("members", ..)]);
        self.request(!is_only_a_barrier, &what, |server| {
            let written = server.nodes.write(self.id, ops);
            let written = written.map(|watches| zookeeper.fire(server, watches));
            written.inspect_err(|place| {
                zookeeper.scheduler.note(format_args!("part {place} does not fit"));
            })
        })
    }

    fn make_root(&self) -> Answer<()> {
        self.request(true, "make the root", |_| ())
    }

    fn is_public(&self, _: &str) -> Answer<bool> {
        self.request(false, "get an ACL", |_| true)
    }

    fn is_under(&self, _: &str) -> Answer<bool> {
        self.request(false, "look above the root", |_| false)
    }

    fn own_children(&self) -> Answer<Vec<String>> {
        self.children("", None)
    }

    fn sync(&self) -> Answer<()> {
        self.request(false, "sync", |_| ())
    }
}
