//! What the daemon can tell about the kernel's queue of requests.
//!
//! A *round* ends when the queue is found empty, or when one chosen thread sends its next request.
//! Every request that was queued before a round began has been taken by its end. The exception is a
//! queue that is *backed up*: the kernel keeps background requests, such as `RELEASE`, out of the
//! queue while too many of them are unanswered.

use std::fs;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::heuristics::timing::longest_wait_for_queue;
use crate::locks::{self, LeafLock};
use crate::processes::{POLL_INTERVAL, Stat};

/// If the chosen thread sends nothing during this many requests of others, another is chosen.
const MAX_REQUESTS_OF_OTHERS: u32 = 1024;
/// Root can change the kernel's limit on background requests at any time, so it is read this often.
const REREAD_LIMIT_AFTER: Duration = Duration::from_millis(100);
const LIMIT_OF_A_SMALL_MACHINE: usize = 256;

/// How a request counts toward the queue's rounds.
#[derive(Clone, Copy)]
pub enum Sender {
    /// This thread sends nothing more until it has the answer.
    Waits(u32),
    /// The kernel has sent it in the background, and may have any number more.
    Background,
    Unknown,
}

pub struct Queue {
    device: OnceLock<OwnedFd>,
    /// The files that may say how many background requests the kernel allows, best first.
    limit_files: OnceLock<[PathBuf; 2]>,
    /// The `stat` file of the thread that takes requests.
    request_thread: OnceLock<PathBuf>,
    state: LeafLock<State>,
}

#[derive(Default)]
struct State {
    rounds: u64,
    /// The thread whose next request ends this round, and how many others have come since its last.
    chosen: Option<(u32, u32)>,
    /// How many background requests the last round had, and this one has.
    background: [usize; 2],
    /// How many are in the backlog. They keep their slots, whatever the rounds do.
    unanswered: usize,
    /// The kernel's limit on those, and when it was read.
    limit: Option<(usize, Instant)>,
}

impl Queue {
    pub fn new() -> Self {
        Self {
            device: OnceLock::new(),
            limit_files: OnceLock::new(),
            request_thread: OnceLock::new(),
            state: LeafLock::default(),
        }
    }

    /// `number` is the mount's `major:minor`.
    pub fn connect(&self, device: OwnedFd, number: &str) {
        let minor = number.trim_start_matches("0:");
        let _ = self.device.set(device);
        let _ = self.limit_files.set([
            format!("/sys/fs/fuse/connections/{minor}/max_background").into(),
            "/sys/module/fuse/parameters/max_user_bgreq".into(),
        ]);
    }

    /// Whether this many background requests may have filled the kernel's slots for them. Read-ahead
    /// is not counted, and stops when three quarters are taken.
    fn may_fill_slots(&self, state: &mut State, requests: usize) -> bool {
        if requests == 0 {
            return false;
        }
        state.limit.take_if(|(_, read)| read.elapsed() > REREAD_LIMIT_AFTER);
        let (limit, _) = state.limit.get_or_insert_with(|| {
            let read = |path| fs::read_to_string(path).ok()?.trim().parse().ok();
            let limit = self.limit_files.get().and_then(|paths| paths.iter().find_map(read));
            (limit.unwrap_or(LIMIT_OF_A_SMALL_MACHINE), Instant::now())
        });
        requests >= *limit / 4
    }

    pub fn is_empty(&self) -> bool {
        self.device.get().is_some_and(|device| {
            poll(&mut [PollFd::new(device.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(0)
        })
    }

    pub fn note_request(&self, sender: Sender) {
        self.request_thread.get_or_init(|| {
            let own = fs::read_link("/proc/thread-self").unwrap_or_default();
            Path::new("/proc").join(own).join("stat")
        });
        let state = &mut *self.state.lock();
        match (sender, &mut state.chosen) {
            (Sender::Background, _) => state.background[1] += 1,
            (Sender::Unknown, _) => {}
            (Sender::Waits(thread), Some((chosen, others))) if *chosen == thread => {
                (*others, state.rounds) = (0, state.rounds + 1);
                state.background = [state.background[1], 0];
            }
            (_, Some((_, others))) if *others < MAX_REQUESTS_OF_OTHERS => *others += 1,
            (Sender::Waits(thread), chosen) => *chosen = Some((thread, 0)),
        }
    }

    /// A background request has been taken, and will be answered later.
    pub fn note_put_off(&self) {
        self.state.lock().unanswered += 1;
    }

    /// Such a request has been answered, which may have let another into the queue.
    pub fn note_answered_late(&self) {
        let state = &mut *self.state.lock();
        (state.unanswered, state.background[1]) = (state.unanswered - 1, state.background[1] + 1);
    }

    pub fn is_backed_up(&self) -> bool {
        let state = &mut *self.state.lock();
        self.may_fill_slots(state, state.background.iter().sum::<usize>() + state.unanswered)
    }

    /// Returns when every request that the kernel had ready at the call has been taken, or once
    /// `is_needless` says so. The last of those requests may still be being served.
    pub fn wait_for_earlier_requests(&self, mut is_needless: impl FnMut() -> bool) {
        locks::assert_may_wait();
        let (start, first) = (Instant::now(), self.state.lock().rounds);
        while !is_needless() {
            // A thread that has taken a request does not sleep before it has begun to serve it.
            let is_asleep =
                || self.request_thread.get().and_then(Stat::read).is_none_or(|it| it.is_asleep());
            let is_all_answered = || self.state.lock().unanswered == 0;
            if is_all_answered() && self.is_empty() && is_asleep() && is_all_answered() {
                return;
            }
            let is_backed_up = self.is_backed_up();
            let limit = longest_wait_for_queue(is_backed_up);
            if (!is_backed_up && self.state.lock().rounds >= first + 2) || start.elapsed() > limit {
                return;
            }
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    /// Whether it is empty, for the thread that takes requests to ask between two. That ends a round.
    pub fn is_idle(&self) -> bool {
        let state = &mut *self.state.lock();
        let is_empty = self.is_empty();
        if is_empty {
            (state.rounds, state.chosen, state.background) = (state.rounds + 1, None, [0, 0]);
        }
        is_empty
    }
}
