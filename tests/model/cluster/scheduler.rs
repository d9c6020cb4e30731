//! Runs threads one at a time on a virtual clock, in an order that depends only on a seed.
//!
//! Each thread that is not running is due at some time, or waits for a signal. The one that is due
//! first runs next, and the clock jumps to that time. Random delays make the order differ by seed.
//!
//! A panic, a deadlock or too long a run stops every thread where it is, for good.

use std::any::Any;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use atomicfs_engine::internal::faults::simulation::{Signal, Simulator, rank, run};
use fastrand::Rng;
use parking_lot::{Condvar, Mutex, MutexGuard};

/// The year 2100. The times that the real disk gives to files are then always in the past.
const FIRST_WALL_TIME: Duration = Duration::from_secs(4_102_444_800);
const LONGEST_RUN: Duration = Duration::from_secs(1200);
/// In real time. It ends a run in which a thread blocks or spins without calling the scheduler.
const LONGEST_REAL_RUN: Duration = Duration::from_secs(120);
/// A thread runs up to this many microseconds after it could.
const LATENESS: u64 = 200;
const PREEMPTION_ODDS: u32 = 16;
const STALL_ODDS: u32 = 1500;

pub struct Scheduler {
    start: Instant,
    state: Mutex<State>,
    has_ended: Condvar,
}

struct State {
    rng: Rng,
    clock: Duration,
    running: Option<usize>,
    threads: BTreeMap<usize, Thread>,
    started: usize,
    longest_stall: Duration,
    record: Record,
    has_ended: bool,
}

struct Thread {
    handle: thread::Thread,
    due: Option<Duration>,
    signal: Option<Signal>,
    was_woken: bool,
}

/// What has happened in a run.
#[derive(Default)]
pub struct Record {
    pub trace: Vec<String>,
    /// How often each notable thing has.
    pub counts: BTreeMap<&'static str, u32>,
    pub failure: Option<String>,
}

impl Thread {
    fn name(&self) -> &str {
        self.handle.name().unwrap_or("worker")
    }
}

/// What the end of the thread with this number gives. No address or session has so high a number.
fn end_of(thread: usize) -> Signal {
    usize::MAX - thread
}

/// Ends its thread's part in the run when it is dropped.
struct Running(&'static Scheduler);

impl Drop for Running {
    fn drop(&mut self) {
        let Some(thread) = self.0.state.lock().running else { return };
        self.0.wake(end_of(thread));
        let mut state = self.0.state.lock();
        if !thread::panicking() {
            state.threads.remove(&thread);
        }
        self.0.choose_next(&mut state);
    }
}

impl State {
    fn lateness(&mut self) -> Duration {
        Duration::from_micros(self.rng.u64(..LATENESS))
    }

    fn own(&mut self) -> &mut Thread {
        self.threads.get_mut(&self.running.expect("the run has ended")).unwrap()
    }
}

impl Scheduler {
    /// Runs `main`, until it and every thread that it has started have ended.
    pub fn run(seed: u64, main: impl FnOnce(Arc<Self>) + Send + 'static) -> Record {
        let state = Mutex::new(State {
            rng: Rng::with_seed(seed),
            clock: Duration::ZERO,
            running: None,
            threads: BTreeMap::new(),
            started: 0,
            longest_stall: Duration::ZERO,
            record: Record::default(),
            has_ended: false,
        });
        let this = Arc::new(Self { start: Instant::now(), state, has_ended: Condvar::new() });
        // The threads of a run that fails never end.
        let this: &'static Arc<Self> = Box::leak(Box::new(this));
        let first = thread::Builder::new().name("main".to_owned());
        let first = first.spawn(move || run(Some(&**this), || main(Arc::clone(this)))).unwrap();
        this.add_thread(first.thread());
        let mut state = this.state.lock();
        this.choose_next(&mut state);
        this.has_ended.wait_while_for(&mut state, |it| !it.has_ended, LONGEST_REAL_RUN);
        if !state.has_ended {
            let failure = format!("{} does not let other threads run", state.own().name());
            this.finish(&mut state, Some(failure));
        }
        std::mem::take(&mut state.record)
    }

    fn finish(&self, state: &mut State, failure: Option<String>) {
        if !std::mem::replace(&mut state.has_ended, true) {
            (state.running, state.record.failure) = (None, failure);
            self.has_ended.notify_one();
        }
    }

    fn choose_next(&self, state: &mut State) {
        let due = state.threads.iter().filter_map(|(number, it)| Some((it.due?, *number))).min();
        let names =
            |state: &State| Vec::from_iter(state.threads.values().map(Thread::name)).join(", ");
        let failure = match due {
            _ if thread::panicking() => Some(format!("{} has panicked", state.own().name())),
            Some((due, number)) if due < LONGEST_RUN => {
                (state.clock, state.running) = (state.clock.max(due), Some(number));
                let next = state.own();
                (next.due, next.signal) = (None, None);
                next.handle.unpark();
                return;
            }
            Some(_) => Some(format!("these never end: {}", names(state))),
            None if state.threads.is_empty() => None,
            None => Some(format!("these wait for ever: {}", names(state))),
        };
        self.finish(state, failure);
    }

    fn await_turn(state: &mut MutexGuard<State>) {
        let id = thread::current().id();
        while state.running.is_none() || state.own().handle.id() != id {
            MutexGuard::unlocked(state, thread::park);
        }
    }

    /// From now on a thread that is about to take a lock is now and then held up for up to `span`.
    pub fn stall_for_up_to(&self, span: Duration) {
        self.state.lock().longest_stall = span;
    }

    /// A generator of the caller's own.
    pub fn rng(&self) -> Rng {
        self.state.lock().rng.fork()
    }

    /// A random span in a range of milliseconds.
    pub fn millis(&self, range: Range<u64>) -> Duration {
        Duration::from_micros(self.state.lock().rng.u64(range.start * 1000..range.end * 1000))
    }

    /// The virtual time since the run began.
    pub fn clock(&self) -> Duration {
        self.state.lock().clock
    }

    /// Adds a line to the trace.
    pub fn note(&self, what: impl std::fmt::Display) {
        let mut state = self.state.lock();
        let clock = state.clock.as_secs_f64();
        let line = format!("{clock:12.7} {:10} {what}", state.own().name());
        state.record.trace.push(line);
    }

    /// Notes something of which the tests must see enough.
    pub fn count(&self, what: &'static str) {
        self.note(what);
        *self.state.lock().record.counts.entry(what).or_default() += 1;
    }
}

impl Simulator for Scheduler {
    fn now(&self) -> Instant {
        let mut state = self.state.lock();
        state.clock += Duration::from_nanos(100);
        self.start + state.clock
    }

    fn wall_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + FIRST_WALL_TIME + (self.now() - self.start)
    }

    fn random(&self) -> [u8; 16] {
        self.state.lock().rng.u128(..).to_le_bytes()
    }

    fn wait(&self, signal: Option<Signal>, deadline: Option<Instant>) -> bool {
        let mut state = self.state.lock();
        let clock = state.clock;
        let due = deadline.map(|it| clock.max(it - self.start) + state.lateness());
        let own = state.own();
        (own.due, own.signal, own.was_woken) = (due, signal, false);
        self.choose_next(&mut state);
        Self::await_turn(&mut state);
        state.own().was_woken
    }

    fn wake(&self, signal: Signal) {
        let State { threads, rng, clock, .. } = &mut *self.state.lock();
        for thread in threads.values_mut().filter(|it| it.signal == Some(signal)) {
            let due = *clock + Duration::from_micros(rng.u64(..LATENESS));
            (thread.due, thread.signal, thread.was_woken) = (Some(due), None, true);
        }
    }

    /// Threads that only ever changed places where one must wait would miss most races.
    fn before_lock(&self, rank: u8) {
        if rank > rank::COMMIT {
            return;
        }
        let mut state = self.state.lock();
        let span = if state.rng.u32(..STALL_ODDS) == 0 {
            let share = state.rng.f64().powi(3);
            state.longest_stall.mul_f64(share)
        } else if state.rng.u32(..PREEMPTION_ODDS) == 0 {
            Duration::ZERO
        } else {
            return;
        };
        drop(state);
        if !span.is_zero() {
            self.note(format_args!("stalls for {span:?}"));
        }
        self.wait(None, Some(self.now() + span));
    }

    fn add_thread(&self, thread: &thread::Thread) {
        let mut state = self.state.lock();
        let (number, due) = (state.started, Some(state.clock + state.lateness()));
        let handle = thread.clone();
        state.threads.insert(number, Thread { handle, due, signal: None, was_woken: false });
        state.started += 1;
    }

    fn begin(&'static self) -> Box<dyn Any> {
        Self::await_turn(&mut self.state.lock());
        Box::new(Running(self))
    }

    fn await_end(&self, thread: &thread::Thread) {
        let state = self.state.lock();
        let found = state.threads.iter().find(|(_, it)| it.handle.id() == thread.id());
        let end = found.map(|(number, _)| end_of(*number));
        drop(state);
        if end.is_some() {
            self.wait(end, None);
        }
    }
}
