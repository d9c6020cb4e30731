//! Remembers which process has lately removed things from which table or database.
//!
//! That tells pruning (`rmdir -p`) from dropping, and lets UNDROP undo an `rm -rf`.

use std::collections::HashMap;
use std::time::Duration;

use super::Process;
use crate::model::{Id, Time, Ts};

/// How long a removal is remembered.
const MEMORY: Duration = Duration::from_secs(60);
/// A process that never stops removing must not hold one snapshot for ever.
const LONGEST_RUN: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub(crate) struct Removals {
    recent: HashMap<(Process, Id), Removal>,
}

struct Removal {
    last: Time,
    run: Option<Run>,
}

/// A series of removals with nothing else in between.
#[derive(Clone, Copy)]
struct Run {
    before: Ts,
    began: Time,
}

impl Removals {
    /// Notes a removal inside `object`. `before` is the commit that it followed, or `None` if
    /// the name was only moved.
    pub fn note(&mut self, process: Process, object: Id, now: Time, before: Option<Ts>) {
        let going_on = self.run(process, object, now);
        let run = before.map(|before| going_on.unwrap_or(Run { before, began: now }));
        self.recent.insert((process, object), Removal { last: now, run });
    }

    /// Notes that the process has added something, and so is not emptying `object`.
    pub fn end_run(&mut self, process: Process, object: Id) {
        if let Some(removal) = self.recent.get_mut(&(process, object)) {
            removal.run = None;
        }
    }

    fn get(&self, process: Process, object: Id, now: Time) -> Option<&Removal> {
        self.recent.get(&(process, object)).filter(|removal| now < removal.last.plus(MEMORY))
    }

    fn run(&self, process: Process, object: Id, now: Time) -> Option<Run> {
        self.get(process, object, now)?.run.filter(|run| now < run.began.plus(LONGEST_RUN))
    }

    pub fn is_pruning(&self, process: Process, object: Id, now: Time) -> bool {
        self.get(process, object, now).is_some()
    }

    /// The last commit before the process began to empty `object`.
    pub fn before_run(&self, process: Process, object: Id, now: Time) -> Option<Ts> {
        self.run(process, object, now).map(|run| run.before)
    }

    /// Forgets `object`'s run, whose commit the dropped table now keeps for itself.
    pub fn dropped(&mut self, process: Process, object: Id) {
        self.recent.remove(&(process, object));
    }

    /// Forgets old removals. Returns the commits that runs still need, each with the time until
    /// which it is needed: for `grace` after the run's last removal.
    pub fn needed(&mut self, now: Time, grace: Duration) -> Vec<(Ts, Time)> {
        self.recent.retain(|_, removal| now < removal.last.plus(MEMORY));
        (self.recent.values())
            .filter_map(|removal| Some((removal.run?.before, removal.last.plus(MEMORY.min(grace)))))
            .filter(|&(_, until)| now < until)
            .collect()
    }

    /// Ends the runs that began at a commit that has expired.
    pub fn expired(&mut self, is_expired: impl Fn(Ts) -> bool) {
        for removal in self.recent.values_mut() {
            removal.run.take_if(|run| is_expired(run.before));
        }
    }
}
