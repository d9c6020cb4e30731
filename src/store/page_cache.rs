//! Tells a dead daemon from a power cut.
//!
//! What a killed daemon wrote is still in the page cache, and as good as on disk. That cache is
//! lost with the kernel, or with the mount of the backing filesystem.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::sys::stat::{major, minor};
use xxhash_rust::xxh3::xxh3_64;

/// Stands for a cache that cannot be trusted, whichever one comes next.
pub(crate) const LOST_CACHE: u64 = 0;

/// A number for the page cache that holds the data directory's writes.
///
/// A mount's id will not do, because each Docker container has its own. But a filesystem on a block
/// device has a directory in `/sys/fs` that is made anew whenever it is first mounted.
pub(crate) fn page_cache_number(root: &Path) -> u64 {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let device = root.metadata().map_or(0, |it| it.dev());
    let block = fs::read_link(format!("/sys/dev/block/{}:{}", major(device), minor(device))).ok();
    let instance = block.as_deref().and_then(Path::file_name).and_then(|name| {
        let directory = |kind| Path::new("/sys/fs").join(kind).join(name).metadata().ok();
        ["ext4", "xfs", "f2fs"].into_iter().find_map(directory).map(|it| it.ino())
    });
    xxh3_64(format!("{boot} {device} {instance:?}").as_bytes()) | 1
}
