//! Finds out whether a process closed a descriptor that is open for writing, or died with it open.
//!
//! The `close` of every copy of a descriptor is a `FLUSH`, which names its thread and waits for the
//! answer. So the closing thread can be examined in `/proc` meanwhile.

use std::sync::Once;

use atomicfs_engine::Handle;
use atomicfs_engine::internal::{HandleEvents, Holder, Parting};

use super::mappers::Mappers;
use super::{Call, Callers};
use crate::locks::OuterLock;
use crate::processes::deaths::{self, Watch};
use crate::processes::{Activity, Process};

/// The process that has opened a handle for writing.
pub struct Opener {
    process: Process,
    thread: u32,
    /// How many pages it had mapped then, if the handle can be mapped for writing.
    mapped_pages: Option<u64>,
    /// It opened the file with `O_TRUNC`, under the name of a Parquet file.
    has_emptied_parquet: bool,
}

impl Opener {
    pub fn is_process_of(&self, callers: &Callers, call: Call) -> bool {
        call.thread == self.thread || callers.process(call).is(&self.process)
    }

    pub fn new(callers: &Callers, call: Call, may_map: bool, has_emptied_parquet: bool) -> Self {
        static WARNING: Once = Once::new();
        if call.is_anonymous() {
            WARNING.call_once(|| {
                tracing::warn!(
                    "a writer is outside the daemon's pid namespace: if it is killed, its file is \
                     published, and its `mv` can drop a table; in a container, use --pid host"
                );
            });
        }
        let activity = may_map.then(|| callers.activity(call));
        let mapped_pages =
            activity.map(|it| if let Activity::Running(pages) = it { pages } else { 0 });
        let process = callers.process(call);
        Self { process, thread: call.thread, mapped_pages, has_emptied_parquet }
    }
}

/// The process that is closing a descriptor of such a handle.
pub struct Closer {
    process: Process,
    activity: Activity,
    holder: Holder,
    parting: Parting,
    mapped_pages_at_open: Option<u64>,
    may_reopen: bool,
}

impl Closer {
    /// Examines the sender of a `FLUSH`, and tells the engine how it is letting go of the handle.
    pub fn examine(callers: &Callers, call: Call, opener: &Opener, handle: &Handle) -> Self {
        let activity = callers.activity(call);
        let is_killed = activity == Activity::Exiting && deaths::is_being_killed(call.thread);
        let parting = if is_killed { Parting::Died } else { Parting::Closed };
        let process = if call.thread == opener.thread && !is_killed {
            opener.process.clone()
        } else {
            callers.process(call)
        };
        let holder = if process.is(&opener.process) { Holder::Opener } else { Holder::Heir };
        handle.note_parting(holder, parting);
        let (mapped_pages_at_open, may_reopen) =
            (opener.mapped_pages, opener.has_emptied_parquet && !is_killed);
        Self { process, activity, holder, parting, mapped_pages_at_open, may_reopen }
    }

    pub fn is_opener(&self) -> bool {
        self.holder == Holder::Opener
    }

    pub fn parting(&self) -> Parting {
        self.parting
    }

    /// Whether this can be the first of the two closes with which polars writes a Parquet file.
    pub fn may_reopen(&self) -> bool {
        self.may_reopen
    }

    /// The same closer, once it has turned out to be in `exec`.
    pub fn executing(self) -> Self {
        Self { activity: Activity::Executing, ..self }
    }

    /// Whether it is in an exit or an `exec`, which closes all of its files.
    pub fn closes_many(&self) -> bool {
        matches!(self.activity, Activity::Executing | Activity::Exiting)
    }

    /// How many pages it had mapped at the open and has now, if it could still have the file mapped.
    fn mapped_pages(&self) -> Option<(u64, u64)> {
        let Activity::Running(now) = self.activity else { return None };
        Some((self.mapped_pages_at_open?, now))
    }

    /// Whether its memory map is worth reading. A mapping takes address space, and its pages have
    /// usually been read.
    pub fn may_have_mapping(&self, file_has_been_read: bool) -> bool {
        self.mapped_pages().is_some_and(|(at_open, now)| now != at_open || file_has_been_read)
    }

    /// The best guess at whether it has the file mapped, if its memory map cannot be read.
    pub fn has_mapped_more(&self) -> bool {
        self.mapped_pages().is_some_and(|(at_open, now)| now > at_open)
    }

    /// Tells the file's mappers of this close. Returns a watch on the process if it `is_mapping`.
    pub fn tell(&self, mappers: &OuterLock<Mappers>, key: u64, is_mapping: bool) -> Option<Watch> {
        self.mapped_pages_at_open?;
        let mut mappers = mappers.lock();
        if matches!(self.activity, Activity::Running(_)) {
            mappers.note_close(&self.process, (key, self.holder), is_mapping);
        } else {
            mappers.note_last_close(&self.process, key, self.parting);
        }
        is_mapping.then(|| mappers.watch_of(&self.process)).flatten()
    }
}
