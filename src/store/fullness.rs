//! When the disk has been full.
//!
//! The daemon hears of no write that the kernel makes to a lent blob, nor that one has failed. But
//! even a write that fails sets the blob's modification time. So for as long as any blob is lent,
//! the free space is sampled, and the more often the less there is. A draft whose last write falls
//! into a spell without room may be cut short.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::reserve::{NEARLY_NOTHING, Reserve};
use crate::format::Time;
use crate::heuristics::CLOCK_TICK;
use crate::runtime::{self, Mutex};

/// With less than this free, drafts are served, so that the daemon sees each write succeed or fail.
const AMPLE_BYTES: u64 = 1 << 30;
/// No disk is taken to fill faster than this.
const BYTES_PER_MICROSECOND: u64 = 32 << 10;
/// Nor is one write taken to go slower than this.
const SLOWEST_BYTES_PER_MICROSECOND: u64 = 10;
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(10);
const MAX_SPELLS: usize = 64;

#[derive(Default)]
pub(crate) struct Fullness {
    history: Mutex<History>,
    loans: Arc<()>,
}

/// Keeps the sampling going.
pub(crate) struct Loan(#[expect(dead_code, reason = "it is only counted")] Arc<()>);

#[derive(Clone, Copy)]
struct Sample {
    time: Time,
    free: u64,
    /// How fast the free space had been going, in bytes a second.
    rate: u128,
}

#[derive(Default)]
struct History {
    last: Option<Sample>,
    spells: VecDeque<(Time, Time)>,
}

impl History {
    fn note(&mut self, time: Time, free: u64) {
        let last = self.last.unwrap_or(Sample { time, free, rate: 0 });
        let micros = time.since(last.time).as_micros();
        // Space that has been freed may have run out first.
        let at_worst = if free > last.free { 2 * last.rate * micros / 1_000_000 } else { 0 };
        let least = u128::from(last.free).saturating_sub(at_worst).min(free.into());
        if least < NEARLY_NOTHING.into() {
            self.add_spell(last.time, time);
        }
        // Two samples in quick succession say nothing about the rate.
        let rate = if micros < SHORTEST_PAUSE.as_micros() / 2 {
            last.rate
        } else {
            u128::from(last.free.saturating_sub(free)) * 1_000_000 / micros
        };
        self.last = Some(Sample { time, free, rate });
    }

    fn add_spell(&mut self, from: Time, to: Time) {
        match self.spells.back_mut() {
            Some((_, end)) if from <= *end => *end = to,
            _ => self.spells.push_back((from, to)),
        }
        if self.spells.len() > MAX_SPELLS
            && let Some((first, _)) = self.spells.pop_front()
        {
            self.spells[0].0 = first;
        }
    }

    fn was_full_within(&self, start: Time, span: Duration) -> bool {
        self.spells.iter().any(|&(from, to)| from <= start.plus(span + CLOCK_TICK) && start <= to)
    }
}

impl Fullness {
    /// Returns the free space.
    pub fn sample(&self, reserve: &Reserve) -> u64 {
        let mut history = self.history.lock();
        let free = reserve.free_bytes();
        history.note(runtime::wall_time().into(), free);
        free
    }

    /// Allows a blob to be lent, unless space is short. Also says when to sample next.
    pub fn lend(&self, reserve: &Reserve) -> Option<(Loan, Duration)> {
        if !self.has_loans() {
            *self.history.lock() = History::default();
        }
        let free = self.sample(reserve);
        (free >= AMPLE_BYTES).then(|| (Loan(Arc::clone(&self.loans)), Self::pause_with(free)))
    }

    pub fn has_loans(&self) -> bool {
        Arc::strong_count(&self.loans) > 1
    }

    pub fn pause_with(free: u64) -> Duration {
        Duration::from_micros(free / BYTES_PER_MICROSECOND).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
    }

    /// Whether a lent blob of `len` bytes, whose last write began then, may have been refused space.
    pub fn may_have_failed(&self, reserve: &Reserve, last_write: Time, len: u64) -> bool {
        let is_full = self.sample(reserve) < NEARLY_NOTHING;
        // One long write may have been going on when the disk filled.
        let longest =
            Duration::from_micros(if is_full { len / SLOWEST_BYTES_PER_MICROSECOND } else { 0 });
        self.history.lock().was_full_within(last_write, longest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From samples of milliseconds and MiB, the milliseconds at which a write is suspect.
    fn suspect(samples: &[(u64, u64)]) -> Vec<u64> {
        let at = |millis| Time::EPOCH.plus(Duration::from_millis(millis));
        let mut history = History::default();
        for &(millis, mib) in samples {
            history.note(at(millis), mib << 20);
        }
        (0..=1000)
            .step_by(100)
            .filter(|&millis| history.was_full_within(at(millis), Duration::ZERO))
            .collect()
    }

    #[test]
    fn a_spell_lasts_from_the_sample_before_until_the_one_after() {
        let samples = [(0, 900), (200, 900), (300, 0), (400, 1), (500, 900), (1000, 900)];
        assert_eq!(suspect(&samples), [200, 300, 400, 500]);
    }

    #[test]
    fn a_disk_that_was_about_to_fill_when_space_came_back_counts_as_full() {
        assert_eq!(suspect(&[(0, 300), (100, 100), (200, 500), (1000, 500)]), [100, 200]);
    }

    #[test]
    fn a_disk_that_only_gets_close_to_full_does_not() {
        assert_eq!(suspect(&[(0, 300), (100, 100), (200, 10), (300, 10), (400, 500)]), [0; 0]);
    }
}
