//! Keeps a process that lists a directory, and then opens what it found, away from half a part.
//!
//! A new draft is in no listing, but it can be opened by name. So a listing must not give a name that
//! a draft is about to take, and a name from an earlier listing must not lead to one.

use std::collections::{HashMap, VecDeque};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Parts;
use super::draft::Draft;
use crate::error::{Error, Result};
use crate::format::{Change, Link, Time, Ts};
use crate::heuristics::{JUST_NOW, REOPENED_WITHIN, is_hidden_file};
use crate::ids::{FileId, VersionId};
use crate::index::At;
use crate::node::{Caller, Process};

const MAX_CREATED: usize = 1024;
const MAX_REMOVED: usize = 16_384;
pub(super) const MAX_LISTED: usize = 4096;

#[derive(Default)]
pub(super) struct Globs {
    created: VecDeque<Created>,
    /// Each process's last listing of a directory. When the first map is full it becomes the second.
    listed: [HashMap<(Process, FileId), (Ts, Time)>; 2],
    /// The commits that last removed names, by each name's hash, and kept in the same way. They stand in
    /// for history that has expired.
    removed: [HashMap<u64, Ts>; 2],
}

fn hash_of(link: &Link) -> u64 {
    xxh3_64_with_seed(&link.name, link.parent.0)
}

/// The names that these changes free.
pub(super) fn freed_names(changes: &[Change]) -> Vec<u64> {
    let freed = changes.iter().filter_map(|change| match change {
        Change::Entry { link, was: Some(_), now: None } => Some(hash_of(link)),
        _ => None,
    });
    freed.collect()
}

struct Created {
    version: VersionId,
    /// Its directory, while it is listed there under a name that readers do not pass over.
    directory: Option<FileId>,
    by: Process,
    time: Time,
}

impl Globs {
    pub(super) fn note_created_empty(
        &mut self,
        version: VersionId,
        name: Option<&Link>,
        by: Process,
        time: Time,
    ) {
        if self.created.len() == MAX_CREATED {
            self.created.pop_front();
        }
        let name = name.filter(|link| !is_hidden_file(&link.name));
        self.created.push_back(Created { version, directory: name.map(|it| it.parent), by, time });
    }

    /// Whether this process has just created that version, empty.
    pub(super) fn note_reopening(&mut self, version: VersionId, by: Process, now: Time) -> bool {
        let mut recent =
            self.created.iter_mut().rev().take_while(|it| now < it.time.plus(JUST_NOW));
        recent
            .find(|it| (it.version, it.by) == (version, by))
            .map(|it| it.directory = None)
            .is_some()
    }

    /// Until this time, a listing may show an empty file that its creator is about to reopen.
    pub(super) fn may_reopen_until(&self) -> Option<Time> {
        self.created.back().map(|it| it.time.plus(REOPENED_WITHIN))
    }

    pub(super) fn note_listed(&mut self, listing: (Process, FileId), when: (Ts, Time)) {
        if self.listed[0].len() >= MAX_LISTED {
            self.listed.swap(0, 1);
            self.listed[0].clear();
        }
        self.listed[0].insert(listing, when);
    }

    pub(super) fn note_removed(&mut self, names: Vec<u64>, ts: Ts) {
        if self.removed[0].len() >= MAX_REMOVED {
            self.removed.swap(0, 1);
            self.removed[0].clear();
        }
        self.removed[0].extend(names.into_iter().map(|name| (name, ts)));
    }

    fn note_listing(&mut self, by: Process, directory: FileId, ts: Ts, now: Time) -> Vec<u32> {
        self.note_listed((by, directory), (ts, now));
        let recent = self.created.iter().rev().take_while(|it| now < it.time.plus(REOPENED_WITHIN));
        let others = recent.filter(|it| it.directory == Some(directory) && it.by != by);
        let mut pids = Vec::from_iter(others.map(|it| it.by.pid));
        pids.dedup();
        pids
    }
}

impl Parts {
    /// Refuses a reader a new draft, if the reader has its name from a listing of an earlier file.
    pub fn require_meant(&self, reader: &Caller, draft: &Draft) -> Result<()> {
        for link in draft.names().iter().filter(|_| draft.branch.is_live()) {
            if let Some((ts, time)) = self.last_listing(reader.process, link.parent)
                && self.now() < time.plus(JUST_NOW)
                && !draft.is_read_by(reader)
                && self.was_listed(link, ts)?
            {
                return Err(Error::Replaced);
            }
        }
        Ok(())
    }

    /// As of which commit a process has last listed a directory, and when, if that is remembered.
    pub fn last_listing(&self, by: Process, directory: FileId) -> Option<(Ts, Time)> {
        self.globs.listed.iter().find_map(|it| it.get(&(by, directory))).copied()
    }

    fn was_listed(&self, link: &Link, ts: Ts) -> Result<bool> {
        if self.index().commit(ts)?.is_some() {
            return Ok(self.index().tree(At::Commit(ts)).entry(link.parent, &link.name)?.is_some());
        }
        let removed = self.globs.removed.iter().find_map(|it| it.get(&hash_of(link)));
        Ok(removed.is_some_and(|removed| *removed > ts))
    }

    /// Notes that a process lists a live directory. Returns the other processes that may be about to
    /// reopen an empty file in it.
    pub fn note_listing(&mut self, by: Process, directory: FileId) -> Vec<u32> {
        self.globs.note_listing(by, directory, self.branches.head().ts, self.branches.now())
    }
}
