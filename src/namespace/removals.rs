//! Remembers which process has lately removed things from which table or database.
//!
//! That tells pruning (`rmdir -p`) from dropping, and lets UNDROP undo an `rm -rf`.

use std::collections::HashMap;
use std::time::Duration;

use crate::format::{Time, Ts};
use crate::heuristics::{LONGEST_EMPTYING, REMOVAL_MEMORY};
use crate::ids::FileId;
use crate::node::Process;

#[derive(Default)]
pub(crate) struct Removals {
    recent: HashMap<(Process, FileId), Removal>,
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
    /// Notes a removal inside `container`. `before` is the commit that it followed, or `None` if
    /// the name was only moved.
    pub fn note(&mut self, process: Process, container: FileId, now: Time, before: Option<Ts>) {
        let going_on = self.run(process, container, now);
        let run = before.map(|before| going_on.unwrap_or(Run { before, began: now }));
        self.recent.insert((process, container), Removal { last: now, run });
    }

    /// Notes that the process has added something, and so is not emptying `container`.
    pub fn end_run(&mut self, process: Process, container: FileId) {
        if let Some(removal) = self.recent.get_mut(&(process, container)) {
            removal.run = None;
        }
    }

    fn get(&self, process: Process, container: FileId, now: Time) -> Option<&Removal> {
        self.recent
            .get(&(process, container))
            .filter(|removal| now < removal.last.plus(REMOVAL_MEMORY))
    }

    fn run(&self, process: Process, container: FileId, now: Time) -> Option<Run> {
        self.get(process, container, now)?.run.filter(|run| now < run.began.plus(LONGEST_EMPTYING))
    }

    pub fn is_pruning(&self, process: Process, container: FileId, now: Time) -> bool {
        self.get(process, container, now).is_some()
    }

    /// The last commit before the process began to empty `container`.
    pub fn before_run(&self, process: Process, container: FileId, now: Time) -> Option<Ts> {
        self.run(process, container, now).map(|run| run.before)
    }

    /// Forgets `container`'s run, whose commit the dropped table now keeps for itself.
    pub fn dropped(&mut self, process: Process, container: FileId) {
        self.recent.remove(&(process, container));
    }

    pub fn forget_old(&mut self, now: Time) {
        self.recent.retain(|_, removal| now < removal.last.plus(REMOVAL_MEMORY));
    }

    /// The commits that runs still need, each with the time until which
    /// it is needed: for `grace` after the run's last removal.
    pub fn needed(&self, now: Time, grace: Duration) -> Vec<(Ts, Time)> {
        (self.recent.values())
            .filter_map(|removal| {
                Some((removal.run?.before, removal.last.plus(REMOVAL_MEMORY.min(grace))))
            })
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
