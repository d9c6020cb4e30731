//! Who commits, and to which tables. It is counted only while somebody watches.

use std::collections::HashMap;
use std::time::Duration;

use super::Ledger;
use crate::format::{ChangeSet, Time};
use crate::ids::FileId;
use crate::view::LiveGrowth;

const WATCHED_FOR: Duration = Duration::from_secs(10);
/// Past this many tables or programs, further ones are not counted.
const MAX_COUNTED: usize = 10_000;

/// The commits since the watching began.
#[derive(Clone, Default)]
pub(crate) struct Activity {
    /// By table or database, each with the bytes that those commits have added.
    pub containers: HashMap<FileId, (u64, u64)>,
    /// By a process's name and user.
    pub programs: HashMap<(String, u32), u64>,
    watched_until: Option<Time>,
}

impl Activity {
    pub(super) fn is_watched(&self, now: Time) -> bool {
        self.watched_until > Some(now)
    }

    /// `others` are tables that the commit has written to, beyond those that `growth` knows of.
    pub(super) fn note(
        &mut self,
        set: &ChangeSet,
        growth: &LiveGrowth,
        others: impl Iterator<Item = FileId>,
    ) {
        if self.programs.len() < MAX_COUNTED {
            *self.programs.entry((set.author.process.clone(), set.author.uid)).or_default() += 1;
        }
        let others = others.filter(|id| !growth.bytes.contains_key(id)).map(|id| (id, 0));
        for (id, bytes) in growth.bytes.iter().map(|(id, bytes)| (*id, *bytes)).chain(others) {
            if self.containers.len() < MAX_COUNTED {
                let counts = self.containers.entry(id).or_default();
                *counts = (counts.0 + 1, super::plus(counts.1, bytes.max(0)));
            }
        }
    }
}

impl Ledger {
    /// Has commits counted for a while longer.
    pub fn watch_activity(&mut self) -> Activity {
        let now = self.now();
        if !self.activity.is_watched(now) {
            self.activity = Activity::default();
        }
        self.activity.watched_until = Some(now.plus(WATCHED_FOR));
        self.activity.clone()
    }
}
