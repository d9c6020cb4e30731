//! Copies between files of the store, keeping holes and sharing blocks where it can.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::fcntl::copy_file_range;
use nix::unistd::{Whence, lseek};

/// The first offset from `from` on that is data (or a hole), if there is one.
pub(crate) fn seek(file: &File, from: u64, data: bool) -> io::Result<Option<u64>> {
    let whence = if data { Whence::SeekData } else { Whence::SeekHole };
    match lseek(file, from.cast_signed(), whence) {
        Ok(offset) => Ok(Some(offset.cast_unsigned())),
        Err(Errno::ENXIO) => Ok(None),
        Err(errno) => Err(errno.into()),
    }
}

/// Copies `len` bytes to a range of `to` that holds nothing yet. The caller sets the length.
pub(crate) fn sparse(from: &File, start: u64, len: u64, to: &File, at: u64) -> io::Result<()> {
    let end = start + len;
    if from.metadata()?.len() < end {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    let mut offset = start;
    while let Some(data) = seek(from, offset, true)?.filter(|&data| data < end) {
        offset = seek(from, data, false)?.map_or(end, |hole| hole.min(end));
        dense(from, data, offset - data, to, at + (data - start))?;
    }
    Ok(())
}

/// Copies `len` bytes, zeros included.
pub(crate) fn dense(from: &File, start: u64, len: u64, to: &File, at: u64) -> io::Result<()> {
    const STEP: usize = 8 << 20;
    let mut done = 0;
    while done < len {
        let step = usize::try_from(len - done).map_or(STEP, |left| left.min(STEP));
        let (mut source, mut target) = ((start + done).cast_signed(), (at + done).cast_signed());
        done += match copy_file_range(from, Some(&mut source), to, Some(&mut target), step) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(copied) => copied,
            Err(Errno::EINVAL | Errno::EXDEV | Errno::ENOSYS | Errno::EOPNOTSUPP) => {
                let mut buffer = vec![0; step];
                from.read_exact_at(&mut buffer, start + done)?;
                to.write_all_at(&buffer, at + done)?;
                step
            }
            Err(errno) => return Err(errno.into()),
        } as u64;
    }
    Ok(())
}
