//! The rules that rest on how soon one call follows another.

use std::time::Duration;

/// A process that has removed something inside a table this recently is pruning, as `rmdir -p` and
/// `os.removedirs` do, so its `rmdir` drops only an empty table. The same memory lets UNDROP put
/// back what `rm -rf` removed before it dropped the table.
pub(crate) const REMOVAL_MEMORY: Duration = Duration::from_secs(60);

/// UNDROP puts back at most this much of an `rm -rf`. A process that never stops removing, such as a
/// cleaner of old parts, must not hold one commit for ever.
pub(crate) const LONGEST_EMPTYING: Duration = Duration::from_secs(3600);

/// A purge spares the history that an `rm -rf` which is under way may need, but not once that has
/// been idle for this long.
pub(crate) const PURGE_GRACE: Duration = Duration::from_secs(1);

/// For this long, a process has "just" created an empty file, or listed a directory. polars creates
/// its output, closes it, and opens it again to write, and that second open takes the empty file out
/// of the listing. A reader such as DuckDB, which opens what it has just listed, is refused a new
/// draft that has taken one of the names.
pub(crate) const JUST_NOW: Duration = Duration::from_secs(60);

/// polars has opened its empty output again by then. Until then, a listing may have to wait for it.
pub(crate) const REOPENED_WITHIN: Duration = Duration::from_millis(100);

/// A draft that ends this soon after a writer's `close` ends because of that call, and its commit
/// bears the call's time. A script that notes `date` after a write then finds it in that snapshot.
pub(crate) const PROMPT_RELEASE: Duration = Duration::from_millis(100);

/// In a cluster, other requests wait this long for a closed file's commit, so that `ls` after `cp`
/// shows the file.
pub(crate) const SEEN_WITHIN: Duration = Duration::from_secs(1);

/// Whoever has just read the symbolic link `.snapshots/latest`, as the kernel does for `cd`, gets at least
/// this long to follow it, even with `--retain 0s`.
pub(crate) const TIME_TO_FOLLOW: Duration = Duration::from_secs(1);

/// Background merges leave a new part alone for this long, since DuckDB and Spark rename or read
/// back what they have just written.
pub(crate) const SETTLE: Duration = Duration::from_secs(3);

/// A draft that the kernel wrote while the disk may have been full counts as cut short, since `cp` or
/// any other writer on passthrough was given the error directly. Its time can be this far behind.
pub(crate) const CLOCK_TICK: Duration = Duration::from_millis(10);

/// After a power cut, a stored file without a row is put aside if it is at most this much older than
/// the last commit. File times are coarser than commit times.
pub(crate) const STRAY_SLACK: Duration = Duration::from_secs(5);

/// History keeps the commit before each series of removals. A job that removes its own temporary files
/// would begin one all the time. So each program gets this many at once, and then one more each
/// [`LOSS_EVERY`].
pub(crate) const LOSSES_AT_ONCE: u32 = 100;
pub(crate) const LOSS_EVERY: Duration = Duration::from_secs(300);
