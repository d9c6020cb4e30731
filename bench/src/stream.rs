//! One large file, in `count` calls of `bytes` each.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::check;

const FILLER: u8 = 0x5a;

pub fn write(path: &Path, count: usize, bytes: usize) -> io::Result<()> {
    fill(File::create(path)?, path, count, bytes)
}

/// Opens it as Go's `os.Create` and `mkstemp` do.
pub fn write_readable(path: &Path, count: usize, bytes: usize) -> io::Result<()> {
    let file = File::options().read(true).write(true).create(true).truncate(true).open(path)?;
    fill(file, path, count, bytes)
}

fn fill(mut file: File, path: &Path, count: usize, bytes: usize) -> io::Result<()> {
    let block = vec![FILLER; bytes];
    (0..count).try_for_each(|_| file.write_all(&block))?;
    drop(file);
    // A commit follows its close, and this waits for it.
    check(path.metadata()?.len() == (count * bytes) as u64, path)
}

pub fn read(path: &Path, count: usize, bytes: usize) -> io::Result<()> {
    let (mut file, mut block) = (File::open(path)?, vec![0; bytes]);
    (0..count).try_for_each(|_| file.read_exact(&mut block))?;
    check(block.iter().all(|&byte| byte == FILLER), path)
}

pub fn read_at_random(path: &Path, count: usize, bytes: usize) -> io::Result<()> {
    let (file, mut block) = (File::open(path)?, vec![0; bytes]);
    let (blocks, mut rng) = (file.metadata()?.len() / bytes as u64, fastrand::Rng::with_seed(1));
    (0..count)
        .try_for_each(|_| file.read_exact_at(&mut block, rng.u64(..blocks) * bytes as u64))?;
    check(block.iter().all(|&byte| byte == FILLER), path)
}

#[expect(unsafe_code, reason = "mapping a file is unsafe")]
pub fn scan_mapping(path: &Path, count: usize, bytes: usize) -> io::Result<()> {
    // SAFETY: nothing changes the file while the benchmark reads it.
    let mapping = unsafe { memmap2::Mmap::map(&File::open(path)?) }?;
    let differing = mapping.iter().fold(0, |bits, byte| bits | (byte ^ FILLER));
    check(differing == 0 && mapping.len() == count * bytes, path)
}
