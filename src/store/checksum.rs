//! CRC-64/NVME. A CRC can be carried on over an append and joined across extents, so a checksum
//! costs only the new bytes, and does not depend on how a version is stored.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use crc_fast::CrcAlgorithm::Crc64Nvme;
use crc_fast::Digest;

use crate::format::Sum;

/// Small enough to stay in the processor's cache between the read and the sum.
const CHUNK_BYTES: u64 = 256 << 10;

/// The checksum of what `checksum` covers, followed by `bytes`. That of nothing is 0.
pub(crate) fn extend(checksum: u64, bytes: &[u8]) -> u64 {
    let mut digest = Digest::new_with_init_state(Crc64Nvme, !checksum);
    digest.update(bytes);
    digest.finalize()
}

pub(crate) fn join(first: u64, second: Sum) -> u64 {
    if first == 0 {
        return second.checksum;
    }
    crc_fast::checksum_combine(Crc64Nvme, first, second.checksum, second.len)
}

/// Carries `sum` on to the offset `end`.
pub(crate) fn read(file: &File, mut sum: Sum, end: u64) -> io::Result<Sum> {
    let chunk = |from: u64| usize::try_from(CHUNK_BYTES.min(end.saturating_sub(from))).unwrap_or(0);
    let mut buffer = vec![0; chunk(sum.len)];
    while sum.len < end {
        let bytes = &mut buffer[..chunk(sum.len)];
        file.read_exact_at(bytes, sum.len)?;
        sum = Sum { len: sum.len + bytes.len() as u64, checksum: extend(sum.checksum, bytes) };
    }
    Ok(sum)
}

/// Like [`read`], from the disk and not from the page cache, where the two should agree.
pub(crate) fn read_from_disk(file: &File, sum: Sum, end: u64) -> io::Result<Sum> {
    use nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED;
    use nix::fcntl::posix_fadvise;
    let range = (sum.len.cast_signed(), end.saturating_sub(sum.len).cast_signed());
    // To the end of the file, since only whole pages are dropped.
    let _ = posix_fadvise(file, range.0, 0, POSIX_FADV_DONTNEED);
    let sum = read(file, sum, end);
    let _ = posix_fadvise(file, range.0, range.1, POSIX_FADV_DONTNEED);
    sum
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_standard_check_value_comes_out_wherever_the_text_is_split() {
        let text = b"123456789";
        for (head, tail) in (0..=text.len()).map(|at| text.split_at(at)) {
            let second = Sum { len: tail.len() as u64, checksum: extend(0, tail) };
            assert_eq!(extend(extend(0, head), tail), 0xae8b_1486_0a79_9888);
            assert_eq!(join(extend(0, head), second), 0xae8b_1486_0a79_9888);
        }
    }
}
