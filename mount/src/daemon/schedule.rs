//! Scheduled snapshots. The pins are all the state there is: each is called `NAME-<when taken>`.
//!
//! Time is cut into periods that begin at multiples of `every` from 1970 in UTC. A period that has no
//! snapshot gets one as soon as the daemon runs in it.

use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;
use atomicfs_engine::{Caller, Catalog, Error, Node, Report};
use jiff::Timestamp;
use serde_json::Value;

use crate::config::Schedule;
use crate::instance::Instance;

const TIME_FORMAT: &str = "%Y%m%dT%H%M%SZ";
/// Waits are measured on a clock that stands still while the machine sleeps.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// Dropping it stops the thread, and waits for that.
pub struct Scheduler(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

impl Scheduler {
    pub fn start(instance: &Arc<Instance>, schedules: &[Schedule]) -> Result<Self> {
        if schedules.is_empty() {
            return Ok(Self(None));
        }
        let (instance, schedules) = (Arc::clone(instance), schedules.to_vec());
        let (stop, stopped) = mpsc::channel();
        let thread = thread::Builder::new().name("schedule".to_owned()).spawn(move || {
            loop {
                let waits = schedules.iter().map(|it| {
                    take_if_due(instance.catalog(), it, Timestamp::now()).unwrap_or_else(|error| {
                        tracing::warn!(schedule = &*it.name, %error, "a snapshot failed, and will be tried again");
                        it.every
                    })
                });
                let wait = waits.fold(LONGEST_WAIT, Duration::min);
                if stopped.recv_timeout(wait) != Err(mpsc::RecvTimeoutError::Timeout) {
                    return;
                }
            }
        })?;
        Ok(Self(Some((stop, thread))))
    }
}

impl Drop for Scheduler {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

fn pin_name(schedule: &Schedule, time: Timestamp) -> String {
    format!("{}-{}", schedule.name, time.strftime(TIME_FORMAT))
}

/// When each of a schedule's snapshots was taken, oldest first. Other users' pins do not count.
fn taken(catalog: &Catalog, schedule: &Schedule) -> Result<Vec<Timestamp>> {
    let mut lines = Vec::new();
    catalog.report(Report::Snapshots, &mut lines)?;
    let pins = serde_json::Deserializer::from_slice(&lines).into_iter::<Value>().flatten();
    let own = pins.filter(|pin| pin["uid"] == nix::unistd::geteuid().as_raw());
    let times = own.filter_map(|pin| {
        let name = pin["name"].as_str()?;
        name.rsplit('-').next()?.parse().ok().filter(|time| pin_name(schedule, *time) == name)
    });
    Ok(times.collect())
}

/// Takes a snapshot if one is due, and removes the oldest. Returns the time until the next period.
fn take_if_due(catalog: &Catalog, schedule: &Schedule, now: Timestamp) -> Result<Duration> {
    let (me, mut times) = (Caller::current(), taken(catalog, schedule)?);
    let every_secs = schedule.every.as_secs().cast_signed();
    let period = |time: &Timestamp| time.as_second().div_euclid(every_secs);
    if !times.iter().any(|time| period(time) == period(&now)) {
        let (name, newest) = (pin_name(schedule, now), catalog.capture(&me)?);
        match catalog.pin(&me, &newest, name.as_ref(), None) {
            // Another host of the cluster has the same schedule, and was first.
            Err(Error::Exists) if taken(catalog, schedule)?.len() > times.len() => {}
            pinned => pinned
                .map(|_| tracing::info!(name = &*name, ts = newest.ts(), "took a snapshot"))?,
        }
        // The new snapshot sorts last even if the clock has been set back, so it is not removed.
        times.push(now);
    } else if let Some(at) = times.iter().rposition(|time| period(time) == period(&now)) {
        times[at..].rotate_left(1);
    }
    let snapshots = catalog.lookup(&me, Node::ROOT, ".snapshots".as_ref())?.node;
    for time in &times[..times.len().saturating_sub(schedule.keep)] {
        match catalog.remove_directory(&me, snapshots, pin_name(schedule, *time).as_ref()) {
            Err(Error::NotFound) => {}
            removed => drop(removed?),
        }
    }
    let left_secs = every_secs - now.as_second().rem_euclid(every_secs);
    let fraction = Duration::from_nanos(now.subsec_nanosecond().unsigned_abs().into());
    Ok(Duration::from_secs(left_secs.unsigned_abs()).saturating_sub(fraction))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_period_gets_one_snapshot_and_the_oldest_go() {
        let directory = tempfile::tempdir().unwrap();
        let options = atomicfs_engine::Options::default();
        let catalog = Catalog::open(&directory.path().join("data"), options).unwrap();
        let schedule =
            |name: &str| Schedule { name: name.into(), every: Duration::from_secs(3600), keep: 2 };
        let at = |name, time: &str| {
            let now = format!("2026-03-01T{time}Z").parse().unwrap();
            let wait = take_if_due(&catalog, &schedule(name), now).unwrap();
            let times = taken(&catalog, &schedule(name)).unwrap();
            let times = Vec::from_iter(times.iter().map(|it| it.strftime("%H:%M").to_string()));
            (times.join(" "), wait.as_secs() / 60)
        };
        assert_eq!(at("a", "10:20"), ("10:20".into(), 40));
        assert_eq!(at("a", "10:59"), ("10:20".into(), 1));
        assert_eq!(at("a-b", "10:59"), ("10:59".into(), 1));
        assert_eq!(at("a", "11:00"), ("10:20 11:00".into(), 60));
        assert_eq!(at("a", "15:30"), ("11:00 15:30".into(), 30));
        // The clock is set back.
        assert_eq!(at("a", "03:00"), ("03:00 15:30".into(), 60));
        assert_eq!(at("a-b", "10:59").0, "10:59");
    }
}
