//! The kernel opens nothing for writing on a read-only mount. There, a request goes to the control file
//! through an `ioctl`, one chunk at a time. A chunk is a 16-bit length, that many bytes, and padding.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

const CHUNK_BYTES: usize = 8 << 10;
/// `_IOW('a', 0xF5, [u8; CHUNK_BYTES])`.
pub const ADD_TO_REQUEST: u32 = 1 << 30 | 8 << 10 << 16 | (b'a' as u32) << 8 | 0xF5;

#[expect(unsafe_code, reason = "every ioctl is")]
#[allow(clippy::cast_lossless, reason = "the type differs between C libraries")]
pub fn send(file: &File, request: &[u8]) -> io::Result<()> {
    for bytes in request.chunks(CHUNK_BYTES - 2) {
        let mut chunk = [&u16::try_from(bytes.len()).unwrap_or(0).to_le_bytes(), bytes].concat();
        chunk.resize(CHUNK_BYTES, 0);
        // SAFETY: the command has the kernel read CHUNK_BYTES, which is how long the chunk is.
        if unsafe { libc::ioctl(file.as_raw_fd(), ADD_TO_REQUEST as _, chunk.as_ptr()) } != 0 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

pub fn bytes_of(chunk: &[u8]) -> Option<&[u8]> {
    let (len, rest) = chunk.split_first_chunk()?;
    rest.get(..u16::from_le_bytes(*len).into())
}
