//! Keeps readers from the empty file that polars leaves between its two opens of an output.
//! [`heuristics::polars`](crate::heuristics::polars) has the rule.

use std::time::Instant;

use atomicfs_engine::internal::ListingExt;
use atomicfs_engine::{Access, Caller, Catalog, Handle, Listing, Node};

use super::Call;
use crate::heuristics::polars::{
    DRAFT_HELD_FOR, DRAFT_HELD_IN_OPEN_FOR, LISTING_PAUSE, LISTING_RETRIES, may_be_polars,
};
use crate::locks::LeafLock;
use crate::processes::{self, deaths};

fn is_expected_to_reopen(pid: u32) -> bool {
    may_be_polars(processes::thread_count(pid))
}

/// The drafts of emptied Parquet files that are kept open for a second open.
#[derive(Default)]
pub struct Reopenings(LeafLock<Vec<Reopening>>);

struct Reopening {
    thread: u32,
    since: Instant,
    held: Handle,
}

impl Reopenings {
    /// A writer that has emptied a Parquet file is closing it.
    pub fn hold_if_empty(
        &self,
        catalog: &Catalog,
        call: Call,
        caller: impl FnOnce() -> Caller,
        draft: Node,
    ) {
        if catalog.entry(draft).is_ok_and(|entry| entry.attr.size == 0)
            && is_expected_to_reopen(call.thread)
            && let Ok(held) = catalog.open_file(&caller(), draft, Access::Reserve)
        {
            self.0.lock().push(Reopening { thread: call.thread, since: Instant::now(), held });
        }
    }

    pub fn expects(&self, call: Call) -> bool {
        self.0.lock().iter().any(|it| it.thread == call.thread)
    }

    /// Closes the drafts that are being closed a second time, or whose writers have moved on.
    pub fn end_before(&self, call: Call, is_in_open: impl Fn(u32) -> bool) {
        let mut all = self.0.take();
        if all.is_empty() {
            return;
        }
        let ended = Vec::from_iter(all.extract_if(.., |it| {
            let waited = it.since.elapsed();
            waited > DRAFT_HELD_IN_OPEN_FOR
                || (waited > DRAFT_HELD_FOR && !is_in_open(it.thread))
                || (call.operation == "flush" && call.number == it.held.node().number())
                || (call.thread == it.thread && !call.may_be_part_of_open())
                || deaths::is_exiting_or_gone(it.thread)
        }));
        self.0.lock().extend(all);
        drop(ended);
    }

    pub fn clear(&self) {
        drop(self.0.take());
    }
}

/// Whether a listing shows an empty file that another process is expected to reopen.
pub fn should_wait(listing: &Listing) -> bool {
    listing.may_reopen().iter().any(|&pid| is_expected_to_reopen(pid))
}

/// Has a listing read again by `rewind` until it shows no such file, or the time is up.
pub fn wait<E>(
    listing: &mut Listing,
    rewind: impl Fn(&mut Listing) -> Result<(), E>,
) -> Result<(), E> {
    for _ in 0..LISTING_RETRIES {
        if !should_wait(listing) {
            break;
        }
        std::thread::sleep(LISTING_PAUSE);
        rewind(listing)?;
    }
    Ok(())
}
