//! Sets up the allocator, the scheduler and signals for this process.

/// A parent that ignores `SIGCHLD` passes that on. The kernel would then neither signal a child's
/// end nor keep its exit status.
#[expect(unsafe_code, reason = "setting any disposition is unsafe in nix")]
pub fn restore_sigchld() {
    use nix::sys::signal::{SigHandler, Signal, signal};
    // SAFETY: it installs no handler.
    let _ = unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) };
}

/// glibc gives each thread an arena, and an arena keeps much of what was once allocated in it. The
/// workers take turns at large reports, so each would end up holding the memory of one.
#[cfg(target_env = "gnu")]
#[expect(unsafe_code, reason = "no crate wraps mallopt")]
pub fn share_arenas() {
    // SAFETY: it takes two integers, and is called before any other thread has started.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
}

#[cfg(not(target_env = "gnu"))]
pub fn share_arenas() {}

/// From Linux 6.12 on, a thread with a short time slice gets a core sooner when it wakes, and gives
/// it up sooner. Its share stays the same. Threads inherit it, and older kernels ignore it.
#[expect(unsafe_code, reason = "no crate wraps sched_setattr")]
pub fn shorten_time_slices() {
    const SLICE_NANOS: u64 = 100_000;
    let size = size_of::<libc::sched_attr>();
    // SAFETY: the structure is all integers, and each call is given its address and size.
    unsafe {
        let mut attr: libc::sched_attr = std::mem::zeroed();
        if libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attr, size, 0) == 0
            && attr.sched_policy == libc::SCHED_OTHER.cast_unsigned()
        {
            attr.sched_runtime = SLICE_NANOS;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const attr, 0);
        }
    }
}

/// Gives this process the smallest share of the CPU. A daemon's thread must not do that, since it
/// would hold up others whenever it had the commit lock.
#[cfg(feature = "parquet")]
#[expect(unsafe_code, reason = "nix does not wrap setpriority")]
pub fn lower_cpu_priority() {
    // SAFETY: it takes three integers.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, 19) };
}

/// Puts this thread, and the processes that it starts, last among those that wait for a disk.
#[expect(unsafe_code, reason = "no crate wraps ioprio_set")]
pub fn lower_disk_priority() {
    const WHO_PROCESS: libc::c_int = 1;
    const LOWEST_OF_BEST_EFFORT: libc::c_int = 2 << 13 | 7;
    // SAFETY: it takes three integers.
    unsafe { libc::syscall(libc::SYS_ioprio_set, WHO_PROCESS, 0, LOWEST_OF_BEST_EFFORT) };
}

/// A merge frees its buffers after each row group, and would have to fault them in again.
#[cfg(feature = "parquet")]
#[cfg_attr(target_env = "gnu", expect(unsafe_code, reason = "no crate wraps mallopt"))]
pub fn keep_freed_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes two integers, and is called before any other thread has started.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 16 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 64 << 20);
    }
}
