//! The system calls that no dependency wraps. All of the engine's `unsafe` is here.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

/// Takes a lease and gives it up again. Says whether it was granted.
fn try_lease(file: &File, kind: libc::c_int) -> io::Result<bool> {
    /// libc has it for only some targets.
    const F_SETSIG: libc::c_int = 10;
    let control = |command: libc::c_int, argument: libc::c_int| {
        // SAFETY: both commands take an integer, and the descriptor is open for the whole call.
        match unsafe { libc::fcntl(file.as_raw_fd(), command, argument) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    };
    // An open that meets the lease signals this process, and the usual SIGIO would end it.
    control(F_SETSIG, libc::SIGURG)?;
    match control(libc::F_SETLEASE, kind) {
        Ok(()) => control(libc::F_SETLEASE, libc::F_UNLCK).map(|()| true),
        Err(error) if error.raw_os_error() == Some(libc::EAGAIN) => Ok(false),
        Err(error) => Err(error),
    }
}

/// Whether anyone has the file open, or mapped, for writing. `file` must be read-only.
///
/// The kernel grants a read lease only when nobody does. An error means that the filesystem
/// has no leases, and so cannot tell.
pub(crate) fn has_writers(file: &File) -> io::Result<bool> {
    try_lease(file, libc::F_RDLCK).map(|is_granted| !is_granted)
}

/// Whether it is certain that nobody has the file open but through `file`.
pub(crate) fn is_only_opening(file: &File) -> bool {
    try_lease(file, libc::F_WRLCK).unwrap_or(false)
}

/// Fills `buffer` from the page cache, and says whether all of it was there.
pub(crate) fn read_cached(file: &File, buffer: &mut [u8], offset: u64) -> bool {
    let slice = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    let offset = offset.cast_signed();
    // SAFETY: the one iovec describes `buffer`, which is borrowed mutably for the whole call.
    let read =
        unsafe { libc::preadv2(file.as_raw_fd(), &raw const slice, 1, offset, libc::RWF_NOWAIT) };
    usize::try_from(read) == Ok(buffer.len())
}

/// Has the kernel begin to write a file's dirty pages to the disk. It promises nothing.
pub(crate) fn start_write_back(file: &File) {
    // SAFETY: it takes integers, and the descriptor is open for the whole call.
    unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
}
