//! Spares the creation of a file two requests for attributes that the kernel does not need.
//!
//! The kernel checks permission on a file that it has just created, so the answer to `CREATE` is
//! cached for one tick of its clock. That answer has one lifetime for the attributes and the name.
//!
//! It also forgets the directory's attributes then, and has no need to hear of the commit.

use std::ffi::OsStr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use atomicfs_engine::Node;
use parking_lot::Mutex;

use super::{Call, Server};

/// The kernel rounds this up to a tick.
pub const ONE_TICK: Duration = Duration::from_nanos(1);
/// By then that is over, at any tick rate, even if the creator was slow to take the answer.
const SURELY_OVER: Duration = Duration::from_millis(30);

#[derive(Default)]
pub struct Fresh {
    /// A directory whose attributes the kernel has forgotten, and has not been told again.
    untold: AtomicU64,
    last_creation: Mutex<Option<Instant>>,
}

impl Fresh {
    pub fn note_creation(&self, directory: u64) {
        self.untold.store(directory, Ordering::SeqCst);
        *self.last_creation.lock() = Some(Instant::now());
    }

    /// Must come before whatever may give the kernel a directory's attributes.
    pub fn note_telling(&self) {
        self.untold.store(0, Ordering::SeqCst);
    }

    pub fn is_untold(&self, directory: Node) -> bool {
        self.untold.load(Ordering::SeqCst) == directory.number()
    }
}

impl Server {
    /// How long a rename has to wait. A new draft that takes a committed file's name is there for
    /// its writer alone, so the kernel must no longer have that name cached for everyone.
    pub(super) fn wait_to_rename(&self, call: Call, names: [(u64, &OsStr); 2]) -> Duration {
        let since = self.fresh.last_creation.lock().map_or(SURELY_OVER, |it| it.elapsed());
        if since >= SURELY_OVER {
            return Duration::ZERO;
        }
        let caller = self.caller(call);
        let is_draft = |(directory, name)| {
            let found = self.node(directory).and_then(|it| self.catalog.lookup(&caller, it, name));
            found.ok().map(|entry| entry.is_draft)
        };
        let meets_a_draft =
            is_draft(names[1]).is_some_and(|it| it || is_draft(names[0]) == Some(true));
        if meets_a_draft { SURELY_OVER.saturating_sub(since) } else { Duration::ZERO }
    }
}
