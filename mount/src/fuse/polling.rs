//! Whether the thread that takes requests polls for the next one before it sleeps, and for how long.
//!
//! Callers send requests in quick runs, and waking a sleeping core takes longer than serving one. But
//! that holds only while the core has nothing else to do. A thread that sleeps gets its core back as
//! soon as a request comes, whereas one that has yielded waits for the end of the other work's turn.

use std::time::{Duration, Instant};

use crate::locks::LeafLock;

/// How long to poll after a request.
const SHORT_POLL: Duration = Duration::from_micros(60);
/// The same within a run. The caller's own core has to wake first, which can take this long.
const LONG_POLL: Duration = Duration::from_micros(250);
/// A run is this many requests. A query that opens a part now and then makes fewer, and needs the core.
const RUN: u32 = 8;

/// A poll that ends this late has lost the core to other work.
const LATE: Duration = Duration::from_micros(750);
/// Polling then pauses. The pause grows if that happens again before this many polls have ended in time.
const POLLS_TO_FORGET: u32 = 100;
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(512);

pub struct Polling {
    has_second_core: bool,
    state: LeafLock<State>,
}

#[derive(Default)]
struct State {
    /// When the last request was answered, and how many had come in quick succession by then.
    last: Option<Instant>,
    run: u32,
    has_answered: bool,
    /// When the last pause began, and its length.
    pause: Option<(Instant, Duration)>,
    polls_in_time: u32,
}

impl State {
    /// How long to poll, now that a request has been served.
    fn limit(&mut self, now: Instant) -> Duration {
        let goes_on = self.last.replace(now).is_some_and(|last| now - last < 2 * LONG_POLL);
        self.run = if goes_on { self.run.saturating_add(1) } else { 0 };
        match self.pause {
            Some((since, length)) if now < since + length => Duration::ZERO,
            _ if self.run >= RUN => LONG_POLL,
            _ => SHORT_POLL,
        }
    }

    fn note_poll(&mut self, start: Instant, end: Instant) {
        if end - start < LATE {
            self.polls_in_time = self.polls_in_time.saturating_add(1);
            return;
        }
        let recent = self.pause.filter(|_| self.polls_in_time < POLLS_TO_FORGET);
        let length = recent.map_or(SHORTEST_PAUSE, |(_, last)| LONGEST_PAUSE.min(4 * last));
        (self.pause, self.polls_in_time) = (Some((end, length)), 0);
    }
}

impl Polling {
    pub fn new() -> Self {
        let cores = std::thread::available_parallelism();
        Self { has_second_core: cores.is_ok_and(|it| it.get() > 1), state: LeafLock::default() }
    }

    /// `is_idle` says whether the kernel's queue is empty. It is asked at least once.
    pub fn after_answer(&self, is_idle: impl Fn() -> bool) {
        self.state.lock().has_answered = true;
        self.poll(is_idle);
    }

    /// A `FORGET` follows each `unlink`. Thousands can also come in one batch, which polls only once.
    pub fn after_forget(&self, is_idle: impl Fn() -> bool) {
        if std::mem::take(&mut self.state.lock().has_answered) {
            self.poll(is_idle);
        }
    }

    fn poll(&self, is_idle: impl Fn() -> bool) {
        let start = Instant::now();
        let limit = self.state.lock().limit(start);
        if !is_idle() || limit.is_zero() || !self.has_second_core {
            return;
        }
        loop {
            std::thread::yield_now();
            if !is_idle() || start.elapsed() >= limit {
                return self.state.lock().note_poll(start, Instant::now());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TURN: Duration = Duration::from_millis(3);
    const REQUEST: Duration = Duration::from_micros(50);

    /// Serves requests for ten seconds, and returns how many polls there were. `takes` gives the
    /// length of each poll.
    fn polls(state: &mut State, now: &mut Instant, takes: impl Fn(u32) -> Duration) -> u32 {
        let (end, mut count) = (*now + Duration::from_secs(10), 0);
        while *now < end {
            *now += REQUEST;
            if !state.limit(*now).is_zero() {
                count += 1;
                state.note_poll(*now, *now + takes(count));
                *now += takes(count);
            }
        }
        count
    }

    #[test]
    fn polling_all_but_stops_on_a_busy_core_and_comes_back_afterwards() {
        let (mut state, mut now) = (State::default(), Instant::now());
        let busy = polls(&mut state, &mut now, |_| TURN);
        assert!((10..30).contains(&busy), "{busy} polls");
        // Of 200,000 requests, only those within the last pause go without.
        let idle = polls(&mut state, &mut now, |_| Duration::ZERO);
        assert!(idle > 189_000, "{idle} polls");
    }

    #[test]
    fn a_core_that_is_lost_now_and_then_causes_only_short_pauses() {
        let (mut state, mut now) = (State::default(), Instant::now());
        polls(&mut state, &mut now, |count| if count % 1000 == 0 { TURN } else { Duration::ZERO });
        assert_eq!(state.pause.map(|(_, length)| length), Some(SHORTEST_PAUSE));
    }
}
