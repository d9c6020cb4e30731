//! Rules that take the passing of time as a sign that a process or the kernel has done something.

use std::time::Duration;

/// After this much CPU time a thread has returned from `close`, so its `RELEASE` is queued.
///
/// Programs that wait for `IN_CLOSE_WRITE`, such as `inotifywait`, need this: the kernel wakes them
/// before it queues the `RELEASE` that commits the file. An exit or `exec` closes many files first.
pub fn cpu_to_finish_close(closes_many: bool) -> Duration {
    Duration::from_millis(if closes_many { 20 } else { 1 })
}

/// The same, in time since the `FLUSH`, for a thread whose CPU time `/proc` does not show.
pub const TIME_TO_FINISH_CLOSE: Duration = Duration::from_millis(20);

/// No request waits longer than this for a closing thread that gets no CPU.
pub const LONGEST_WAIT_FOR_CLOSER: Duration = Duration::from_secs(1);

/// A `FLUSH` that no `RELEASE` has followed for this long closed only a copy of the descriptor,
/// as shells and `fork` make them. No request waits for it any more.
pub const RELEASE_EXPECTED_FOR: Duration = Duration::from_secs(10);

/// After this long, every `RELEASE` that was in the kernel's queue counts as received. Callers in
/// containers cannot be told apart, and can keep the daemon from ever seeing proof of that.
pub fn longest_wait_for_queue(is_backed_up: bool) -> Duration {
    Duration::from_secs(if is_backed_up { 10 } else { 1 })
}

/// A `RELEASE` this soon after a close, or after pages were written back, was caused by that. A
/// later one was caused by the end of a mapping, which names no process.
///
/// Programs that write through `mmap`, such as `numpy.memmap`, need this: one that is killed just
/// after it has unmapped its file has finished it, and one that is killed before has not.
pub const RELEASE_FOLLOWS_WITHIN: Duration = Duration::from_millis(100);

/// A thread that was answered `ESTALE`, and has not tried again after this long, never will.
///
/// Every program that opens an existing file for writing needs this. Its draft is held open between
/// its two tries, and must not stay open for ever if the second never comes.
pub const RETRY_EXPECTED_FOR: Duration = Duration::from_secs(10);

/// A second try usually comes within this time. Only after it is `/proc` asked if the thread lives.
pub const USUAL_RETRY: Duration = Duration::from_millis(1);

/// For at least this long after a writer without a pid was answered `ESTALE`, any lookup of the file
/// without a pid counts as its second try. Programs in containers need this, unless they share the
/// daemon's pid namespace.
pub const ANONYMOUS_RETRY: Duration = Duration::from_millis(50);

/// [`RETRY_EXPECTED_FOR`] for such a writer. It is shorter because readers may be waiting.
pub const ANONYMOUS_RETRY_EXPECTED_FOR: Duration = Duration::from_secs(2);

/// A writer waits this long for the kernel to forget a file's other names, and then goes on.
/// `truncate` needs the limit: it holds a lock that can, through a third process, block the kernel.
pub const LONGEST_WAIT_TO_FORGET: Duration = Duration::from_secs(1);

/// The kernel caches a new file's name for one tick of its clock. After this long that has expired,
/// at any tick rate, even if the creator was slow to take the answer.
///
/// Programs that rename a file over another before they close it, as atomic-write libraries do, need
/// this. Their rename waits until then, so that no reader reaches the draft through the cached name.
pub const NEW_NAME_EXPIRES_WITHIN: Duration = Duration::from_millis(30);

/// The kernel takes an answer into its cache in the caller's own thread. A transaction's commit waits
/// this long for such a thread to get a core, as `ls` or `find` at a low priority may need.
pub const ANSWER_ARRIVES_WITHIN: Duration = Duration::from_secs(5);

/// `/proc` shows a thread's system call only once the thread sleeps, and its request can arrive
/// sooner. It is read this often at once, and then this often with a pause, before it counts as
/// unknown. Writers that reuse a merged part's name need the answer, and `pwritev2` with `RWF_DSYNC`.
pub const QUICK_READS_OF_SYSTEM_CALL: u32 = 20;
pub const PAUSED_READS_OF_SYSTEM_CALL: u32 = 180;

/// A daemon that is still there this long after `atomicfs umount` is taken to be kept by a copy of
/// the mount in another namespace, as Docker and systemd make them. It is sent `SIGTERM`.
pub const USUAL_EXIT: Duration = Duration::from_secs(2);
