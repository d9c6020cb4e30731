//! Many small files in one directory, `count` in all, shared out among `clients` threads.

use std::fs;
use std::io::{self, Read};
use std::path::Path;

use crate::check;

const PART: [u8; 4096] = [0x5a; 4096];
const PARTS_PER_TABLE: usize = 10;

fn share_out(
    directory: &Path,
    count: usize,
    clients: usize,
    work: impl Fn(&Path) -> io::Result<()> + Sync,
) -> io::Result<()> {
    let client = |first| {
        (first..count).step_by(clients).try_for_each(|n| work(&directory.join(format!("p{n}"))))
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            (0..clients).map(|first| scope.spawn(move || client(first))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("a client panicked"))
    })
}

pub fn create(directory: &Path, count: usize, clients: usize) -> io::Result<()> {
    share_out(directory, count, clients, |path| fs::write(path, PART))
}

pub fn open(directory: &Path, count: usize, clients: usize) -> io::Result<()> {
    share_out(directory, count, clients, |path| {
        let mut bytes = [0; PART.len()];
        fs::File::open(path)?.read_exact(&mut bytes)?;
        check(bytes == PART, path)
    })
}

pub fn rename(directory: &Path, count: usize, clients: usize) -> io::Result<()> {
    share_out(directory, count, clients, |path| fs::rename(path, path.with_extension("done")))
}

/// Removes what [`rename`] has left.
pub fn unlink(directory: &Path, count: usize, clients: usize) -> io::Result<()> {
    share_out(directory, count, clients, |path| fs::remove_file(path.with_extension("done")))
}

/// Makes `count` directories, and fills each.
pub fn create_tables(database: &Path, count: usize, clients: usize) -> io::Result<()> {
    share_out(database, count, clients, |table| {
        fs::create_dir(table)?;
        (0..PARTS_PER_TABLE).try_for_each(|n| fs::write(table.join(format!("p{n}")), PART))
    })
}
