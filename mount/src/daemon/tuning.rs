//! Keeps the C library from holding on to memory. All of the binary's `unsafe` is here.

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
