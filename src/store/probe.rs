//! Tries out, on a scratch file, what lending a blob to the kernel relies on.
//!
//! On overlayfs a lease does not show a mapping, and on NFS none is granted even without writers.
//! bindfs ignores a request to set only the modification time.

use std::fs::{self, File, FileTimes};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use memmap2::MmapOptions;

use crate::{runtime, sys};

/// A child that is being started holds copies of this process's descriptors for a moment.
const TRIES: u32 = 10;
const PAUSE: Duration = Duration::from_millis(2);

const FILE_NAME: &str = "probe";

/// What the backing filesystem lets the daemon know of writes that it does not make itself.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Abilities {
    /// A lease says whether a file is open or mapped for writing.
    pub shows_writers: bool,
    /// A file's modification time can be set, and the next write changes that and the size.
    pub shows_writes: bool,
}

impl Abilities {
    pub(super) fn of(directory: &Path) -> io::Result<Self> {
        let path = directory.join(FILE_NAME);
        let found = File::create(&path).and_then(|writer| {
            let file = File::open(&path)?;
            let shows_writes = shows_writes(&file, &writer)?;
            drop(writer);
            Ok(Self { shows_writers: show_mappings(&file).unwrap_or(false), shows_writes })
        });
        let _ = fs::remove_file(path);
        found
    }
}

fn shows_writes(file: &File, writer: &File) -> io::Result<bool> {
    let is_set = file.set_times(FileTimes::new().set_modified(UNIX_EPOCH)).is_ok()
        && file.metadata()?.modified()? == UNIX_EPOCH;
    writer.write_all_at(b"x", 0)?;
    let after = file.metadata()?;
    Ok(is_set && after.modified()? != UNIX_EPOCH && after.len() == 1)
}

/// Maps `file`, which must be read-only and have no writers, and looks at what a lease then says.
fn show_mappings(file: &File) -> io::Result<bool> {
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    let mapping = {
        let writer = File::options().read(true).write(true).open(path)?;
        MmapOptions::new().len(1).map_raw(&writer)?
    };
    if !sys::has_writers(file)? {
        return Ok(false);
    }
    drop(mapping);
    for _ in 0..TRIES {
        if !sys::has_writers(file)? {
            return Ok(true);
        }
        runtime::sleep(PAUSE);
    }
    Ok(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_that_is_never_granted_shows_nothing() {
        // To a lease, a writer that stays is what NFS looks like without one.
        let (writer, path) = tempfile::NamedTempFile::new().unwrap().into_parts();
        let file = File::open(&path).unwrap();
        assert!(!show_mappings(&file).unwrap());
        drop(writer);
        assert!(show_mappings(&file).unwrap());
    }
}
