//! Finds out whether a process that has mapped a draft unmapped it, or died with it mapped.
//!
//! No request says who ended a mapping. The end shows only as dirty pages that are written back, and
//! as a `RELEASE` that follows no `FLUSH`. So a process that closes a descriptor which it could have
//! mapped is watched, and is examined again at those two moments.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use atomicfs_engine::Handle;
use atomicfs_engine::internal::{HandleEvents, Holder, Parting};

use crate::heuristics::timing::RELEASE_FOLLOWS_WITHIN;
use crate::locks;
use crate::processes::deaths::{Liveness, Watch};
use crate::processes::{POLL_INTERVAL, Process};

const MAX_WATCHED: usize = 64;

/// The processes that may have one node mapped.
#[derive(Default)]
pub struct Mappers {
    watched: Vec<Watched>,
    /// The last event that could cause a `RELEASE`.
    last_cause: Option<(Cause, Instant)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Cause {
    Close,
    WriteBack,
}

struct Watched {
    watch: Watch,
    /// The handles that it has closed a descriptor of, oldest first.
    handles: Vec<(u64, Holder)>,
    /// It had the file mapped at its last close. That is assumed to last for as long as it lives.
    is_mapping: bool,
    /// It has been reported dying, so pages that come after its end are another process's.
    was_seen_dying: bool,
    /// Its exit has written its pages back, so a later `RELEASE` is another process's.
    was_seen_exiting: bool,
}

/// What the engine is to be told about one process that held a handle.
pub struct Finding {
    key: u64,
    holder: Holder,
    parting: Parting,
}

impl Finding {
    pub fn key(&self) -> u64 {
        self.key
    }

    pub fn tell(&self, handle: &Handle) {
        if self.parting == Parting::Died {
            handle.note_mapping();
        }
        handle.note_parting(self.holder, self.parting);
    }
}

impl Mappers {
    fn has_just_seen(&self, wanted: Option<Cause>) -> bool {
        self.last_cause.is_some_and(|(cause, time)| {
            wanted.is_none_or(|wanted| wanted == cause) && time.elapsed() < RELEASE_FOLLOWS_WITHIN
        })
    }

    /// A process has closed a descriptor, and lives on.
    pub fn note_close(&mut self, by: &Process, handle: (u64, Holder), is_mapping: bool) {
        self.last_cause = Some((Cause::Close, Instant::now()));
        if let Some(it) = self.watched.iter_mut().find(|it| it.watch.process().is(by)) {
            it.is_mapping = is_mapping;
            it.handles.extend((!it.handles.contains(&handle)).then_some(handle));
            return;
        }
        if self.watched.len() >= MAX_WATCHED {
            let least = self.watched.iter().position(|it| !it.is_mapping);
            self.watched.remove(least.unwrap_or(MAX_WATCHED - 1));
        }
        self.watched.push(Watched {
            watch: Watch::of(by.clone()),
            handles: vec![handle],
            is_mapping,
            was_seen_dying: false,
            was_seen_exiting: false,
        });
    }

    pub fn watch_of(&self, process: &Process) -> Option<Watch> {
        self.watched.iter().map(|it| &it.watch).find(|it| it.process().is(process)).cloned()
    }

    /// A process has been seen dying before the `RELEASE` that is to come.
    pub fn note_death(&mut self) {
        self.last_cause = None;
    }

    /// A process has closed a descriptor in its exit or `exec`, which has ended its mappings.
    pub fn note_last_close(&mut self, by: &Process, key: u64, parting: Parting) {
        for it in self.watched.iter_mut().filter(|it| it.watch.process().is(by)) {
            it.handles.retain(|(other, _)| *other != key);
        }
        self.watched.retain(|it| !it.handles.is_empty());
        // If its death wrote those pages back, they do not show that it unmapped the file.
        let is_part_of_death =
            parting == Parting::Died && self.has_just_seen(Some(Cause::WriteBack));
        self.last_cause = (!is_part_of_death).then(|| (Cause::Close, Instant::now()));
    }

    /// Pages of some mapping have just been written back through this handle.
    pub fn note_write_back(&mut self, key: u64) -> Vec<Finding> {
        self.last_cause = Some((Cause::WriteBack, Instant::now()));
        let finding = |parting| move |&(key, holder): &_| Finding { key, holder, parting };
        // Some process still has the file mapped, so the last close was not the last use.
        let mut living = vec![Finding { key, holder: Holder::Heir, parting: Parting::Closed }];
        let mut dead = Vec::new();
        self.watched.retain_mut(|it| {
            let liveness = it.watch.liveness();
            match (liveness, it.is_mapping) {
                (Liveness::Killed, _) if it.was_seen_dying => {}
                (Liveness::Dying, _) | (Liveness::Killed, true) => {
                    it.was_seen_dying = true;
                    dead.extend(it.handles.iter().map(finding(Parting::Died)));
                }
                // These may be its own writes, so it has held the file until now.
                (Liveness::Living | Liveness::Exiting, true) => {
                    it.was_seen_exiting = liveness == Liveness::Exiting;
                    living.extend(it.handles.first().map(finding(Parting::Closed)));
                }
                _ => {}
            }
            matches!(liveness, Liveness::Living | Liveness::Exiting | Liveness::Dying)
        });
        living.into_iter().chain(dead).collect()
    }

    /// Under passthrough the mappings are of the stored file, and outlive the handle.
    pub fn note_release(&mut self, key: u64, handle: &Handle, is_passthrough: bool) {
        let (is_explained, mut findings) = (self.has_just_seen(None), Vec::new());
        for it in &mut self.watched {
            let own = it.handles.extract_if(.., |(other, _)| *other == key).last();
            let Some((_, holder)) = own.filter(|_| it.is_mapping) else { continue };
            if is_passthrough {
                let watch = it.watch.clone();
                handle.add_witness(holder, move || watch.liveness().is_death());
            } else if !is_explained && it.watch.liveness().is_death() {
                findings.push(Finding { key, holder, parting: Parting::Died });
            } else if !is_explained && !it.was_seen_exiting {
                findings.push(Finding { key, holder, parting: Parting::Closed });
            }
        }
        self.watched.retain(|it| !it.handles.is_empty());
        // A process that lives must have unmapped the file last, so it is reported last.
        findings.sort_by_key(|it| it.parting == Parting::Closed);
        for finding in findings {
            finding.tell(handle);
        }
    }
}

/// Follows the process that has most recently closed a file while it had the file mapped.
///
/// Just after that close, an unmapping followed by a death looks the same as a death that ends the
/// mapping. Only polling shows which came first.
#[derive(Default)]
pub struct LatestMapper {
    key: AtomicU64,
}

impl LatestMapper {
    /// Whether the process is seen to die while its handle is open. It stops looking after a
    /// moment, or when it is asked about another handle.
    pub fn dies_first(&self, key: u64, watch: &Watch, is_open: impl Fn() -> bool) -> bool {
        locks::assert_may_wait();
        self.key.store(key, Ordering::Relaxed);
        let start = Instant::now();
        while !watch.liveness().is_death() {
            let is_replaced = self.key.load(Ordering::Relaxed) != key;
            if is_replaced || !is_open() || start.elapsed() > RELEASE_FOLLOWS_WITHIN {
                return false;
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        true
    }
}
