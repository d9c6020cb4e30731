//! This host's session with ZooKeeper, which a thread of its own renews whenever it ends.
//!
//! Each session has a node in `members/`. Every append requires that node, so nothing that an
//! ended session had sent can land, and whatever has a node is asked before anything is deleted.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::keeper::{Answer, Failure, Health, Keeper, Op, Session, Watcher};
use crate::error::{Error, Result};
use crate::runtime::{self, Condvar, Mutex};

pub(super) const MEMBERS: &str = "members";
pub(super) const LOCKS: &str = "locks";
/// What ends the name of a second node, which a host has while it cannot be the steward.
pub(super) const ASIDE: &str = "-aside";
const RETRY: Duration = Duration::from_millis(200);

/// What the follower has to look at again.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum News {
    Head = 1,
    Poll = 2,
    Members = 4,
    Turn = 8,
}

const ALL_NEWS: u8 = 15;

pub(super) struct Membership {
    pub session: Box<dyn Session>,
    /// Its node in `members/`.
    pub node: String,
}

impl Membership {
    /// That of its node, and of its node in `locks/`.
    pub fn name(&self) -> &str {
        &self.node[MEMBERS.len() + 1..]
    }
}

pub(super) struct Connection {
    keeper: Box<dyn Keeper>,
    pub host: u64,
    pub timeout: Duration,
    status: Mutex<Status>,
    changed: Condvar,
    has_news: Condvar,
}

struct Status {
    membership: Option<Arc<Membership>>,
    /// Counts attempts at a session, so that word of an earlier one is passed over.
    attempt: u64,
    /// Counts the connections that have been made. Each may be to a ZooKeeper that has lost something.
    number: u64,
    /// Since when it has been without a connection, and why.
    down: Option<(Instant, String)>,
    /// When ZooKeeper last answered.
    heard: Instant,
    news: u8,
    is_stopped: bool,
}

/// The host that a node in `members/` belongs to.
pub(super) fn host_of(member: &str) -> Option<u64> {
    u64::from_str_radix(member.split('-').next()?, 16).ok()
}

impl Connection {
    pub fn new(keeper: Box<dyn Keeper>, host: u64, timeout: Duration) -> Arc<Self> {
        let (heard, down) = (runtime::now(), Some((runtime::now(), "it is connecting".to_owned())));
        let status = Status {
            membership: None,
            attempt: 0,
            number: 0,
            down,
            heard,
            news: 0,
            is_stopped: false,
        };
        let (changed, has_news) = (Condvar::default(), Condvar::default());
        Arc::new(Self { keeper, host, timeout, status: status.into(), changed, has_news })
    }

    /// Begins a session, which is nobody's until it is [registered](Self::register).
    pub fn connect(self: &Arc<Self>) -> Answer<Box<dyn Session>> {
        let attempt = {
            let mut status = self.status.lock();
            status.attempt += 1;
            status.attempt
        };
        let connection = Arc::downgrade(self);
        self.keeper.connect(Box::new(move |health| {
            Weak::upgrade(&connection).inspect(|connection| connection.observe(attempt, health));
        }))
    }

    fn observe(&self, attempt: u64, health: Health) {
        let mut status = self.status.lock();
        if status.attempt != attempt {
            return;
        }
        if health == Health::Connected {
            status.down.take().inspect(|_| tracing::info!("ZooKeeper answers again"));
            (status.heard, status.number) = (runtime::now(), status.number + 1);
            status.news |= News::Head as u8;
            self.has_news.notify_all();
        } else if status.down.is_none() && !status.is_stopped {
            tracing::warn!("the connection to ZooKeeper is lost");
            status.down = Some((runtime::now(), "the connection is lost".to_owned()));
        }
        // The membership itself is dropped by the thread that renews it.
        status.attempt += u64::from(health == Health::Ended);
        self.changed.notify_all();
    }

    /// Makes a session this host's, in place of any that it has had.
    pub fn register(&self, session: Box<dyn Session>) -> Answer<u64> {
        let attempt = self.status.lock().attempt;
        let node = format!("{MEMBERS}/{:016x}-{:016x}", self.host, session.id());
        session.sync()?;
        for directory in [MEMBERS, LOCKS] {
            for old in session.children(directory, None)? {
                if host_of(&old) == Some(self.host) {
                    let _ = session
                        .write(&[Op::Delete(&format!("{directory}/{old}"))], self.timeout)?;
                }
            }
        }
        (session.write(&[Op::Hold(&node, b"")], self.timeout)?)
            .map_err(|_| Failure::catalog_is_gone())?;
        let mut status = self.status.lock();
        status.number += 1;
        status.membership = Some(Arc::new(Membership { session, node }));
        (status.down, status.heard, status.news) = (None, runtime::now(), ALL_NEWS);
        self.changed.notify_all();
        self.has_news.notify_all();
        Ok(attempt)
    }

    /// Renews the session until it is stopped. `admit` looks at each new one first.
    pub fn keep_up(self: &Arc<Self>, mut attempt: u64, admit: impl Fn(&dyn Session) -> Answer<()>) {
        loop {
            let mut status = self.status.lock();
            while status.attempt == attempt && !status.is_stopped {
                self.changed.wait(&mut status);
            }
            if status.is_stopped {
                return;
            }
            let ended = status.membership.take();
            drop(status);
            drop(ended);
            match self.connect().and_then(|it| admit(&*it).and_then(|()| self.register(it))) {
                Ok(next) => {
                    tracing::info!("there is a new session with ZooKeeper");
                    attempt = next;
                }
                Err(Failure::Lost(why) | Failure::Refused(why)) => {
                    let mut status = self.status.lock();
                    let since = status.down.take().map_or_else(runtime::now, |(since, _)| since);
                    status.down = Some((since, why));
                    self.changed.wait_for(&mut status, RETRY);
                }
            }
        }
    }

    /// Gives up a session whose node has gone.
    pub fn renew(&self, membership: &Arc<Membership>) {
        let status = self.status.lock();
        let attempt = status.attempt;
        if status.membership.as_ref().is_some_and(|own| Arc::ptr_eq(own, membership)) {
            drop(status);
            self.observe(attempt, Health::Ended);
        }
    }

    pub fn stop(&self) {
        self.status.lock().is_stopped = true;
        self.changed.notify_all();
        self.has_news.notify_all();
    }

    /// Lets the other hosts know at once that this one has gone.
    pub fn leave(&self) {
        let mut status = self.status.lock();
        let (membership, is_up) = (status.membership.take(), status.down.is_none());
        drop(status);
        if let Some(membership) = membership.filter(|_| is_up) {
            for node in [&membership.node, &format!("{LOCKS}/{}", membership.name())] {
                let _ = membership.session.write(&[Op::Delete(node)], RETRY * 5);
            }
        }
    }

    pub fn number(&self) -> u64 {
        self.status.lock().number
    }

    pub fn is_up(&self) -> bool {
        self.status.lock().down.is_none()
    }

    pub fn has_given_up(&self) -> bool {
        let status = self.status.lock();
        status.is_stopped
            || status.down.as_ref().is_some_and(|it| runtime::elapsed(it.0) >= self.timeout)
    }

    pub fn problem(&self) -> Option<String> {
        self.status.lock().down.as_ref().map(|(_, why)| why.clone())
    }

    pub fn note_heard(&self) {
        self.status.lock().heard = runtime::now();
    }

    pub fn was_heard_within(&self, span: Duration) -> bool {
        let status = self.status.lock();
        status.down.is_none() && runtime::elapsed(status.heard) < span
    }

    /// The session, if it is connected by `deadline`. A host that has been cut off for as long as
    /// the timeout no longer waits.
    pub fn membership(&self, deadline: Instant) -> Result<Arc<Membership>> {
        let mut status = self.status.lock();
        loop {
            let (since, why) = match (&status.down, &status.membership) {
                _ if status.is_stopped => return Err(Error::CutOff("it is unmounting".to_owned())),
                (None, Some(membership)) => return Ok(Arc::clone(membership)),
                (Some(down), _) => down.clone(),
                (None, None) => (runtime::now(), "it is connecting".to_owned()),
            };
            let deadline = deadline.min(since + self.timeout);
            if runtime::now() >= deadline {
                return Err(Error::CutOff(why));
            }
            self.changed.wait_for_caller(&mut status, Some(deadline))?;
        }
    }

    /// Runs requests that can safely be repeated, until they are answered or `deadline` comes.
    pub fn ask<T>(&self, deadline: Instant, work: impl Fn(&dyn Session) -> Answer<T>) -> Result<T> {
        self.ask_as_member(deadline, |membership| work(&*membership.session))
    }

    pub fn ask_as_member<T>(
        &self,
        deadline: Instant,
        work: impl Fn(&Membership) -> Answer<T>,
    ) -> Result<T> {
        loop {
            match work(&*self.membership(deadline)?) {
                Err(Failure::Lost(_)) if runtime::now() < deadline => {
                    runtime::sleep(RETRY / 10);
                }
                answer => return Ok(answer.inspect(|_| self.note_heard())?),
            }
        }
    }

    /// After it, reads see every write that had been answered. ZooKeeper's own `sync` does not ask a quorum,
    /// so a leader that has been replaced without knowing it would answer that from its past.
    pub fn pass_barrier(&self, deadline: Instant) -> Result<()> {
        let write =
            |session: &dyn Session| session.write(&[Op::Set(MEMBERS, b"", None)], self.timeout / 2);
        Ok(self.ask(deadline, write)?.map_err(|_| Failure::catalog_is_gone())?)
    }

    /// When something that begins now stops waiting for the cluster.
    pub fn deadline(&self) -> Instant {
        runtime::now() + self.timeout
    }

    pub fn tell(&self, news: News) {
        self.status.lock().news |= news as u8;
        self.has_news.notify_all();
    }

    pub fn watcher(self: &Arc<Self>, news: News) -> Watcher {
        let connection = Arc::downgrade(self);
        Box::new(move || drop(connection.upgrade().inspect(|connection| connection.tell(news))))
    }

    /// Waits for something to look at, which before `rested` is not the head. It is `None` once the
    /// connection is stopped.
    pub fn next_news(&self, rested: Instant) -> Option<Vec<News>> {
        let mut status = self.status.lock();
        while !status.is_stopped {
            let is_resting = runtime::now() < rested;
            let news = status.news & if is_resting { !(News::Head as u8) } else { ALL_NEWS };
            if news != 0 {
                status.news &= !news;
                let kinds = [News::Turn, News::Head, News::Members, News::Poll].into_iter();
                return Some(kinds.filter(|kind| news & *kind as u8 != 0).collect());
            } else if is_resting {
                self.has_news.wait_until(&mut status, rested);
            } else {
                self.has_news.wait(&mut status);
            }
        }
        None
    }
}
