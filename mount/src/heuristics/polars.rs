//! polars writes a file in two opens: it creates or empties its output, closes it, and opens it
//! again to write. The first close would publish an empty part, on which every reader fails.
//!
//! A process that [may be polars](may_be_polars) is therefore expected to reopen a file that it has
//! closed empty. Until it does, the file is kept from readers in one of two ways:
//!
//! - A valid Parquet file is never empty, so its draft stays open and nothing commits.
//! - An empty file of any other name may be meant, as Spark's `_SUCCESS` is, so it commits. Other
//!   processes' listings wait a moment, and the engine unlists the file when it is reopened.

use std::time::Duration;

/// The draft of an emptied Parquet file stays open this long. The next request then commits it.
pub const DRAFT_HELD_FOR: Duration = Duration::from_secs(1);
/// Or this long while its writer is waiting in an `open`, since the daemon may be what is slow.
pub const DRAFT_HELD_IN_OPEN_FOR: Duration = Duration::from_secs(10);

/// A listing that shows a new empty file is read again up to this often, with this pause each time.
pub const LISTING_RETRIES: u32 = 100;
pub const LISTING_PAUSE: Duration = Duration::from_millis(1);

/// polars always has a pool of threads. Shells and `touch` have one thread, and want the empty file.
pub fn may_be_polars(threads: u64) -> bool {
    threads > 1
}
