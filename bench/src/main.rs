//! The benchmark's client. It does one piece of work, checks it, and prints the seconds it took.

mod parts;
mod stream;

use std::io;
use std::path::Path;
use std::time::Instant;

fn check(holds: bool, path: &Path) -> io::Result<()> {
    if holds {
        return Ok(());
    }
    Err(io::Error::other(format!("{} does not hold what was written", path.display())))
}

fn main() -> io::Result<()> {
    let usage = || io::Error::other("usage: atomicfs-bench WORK PATH COUNT BYTES|CLIENTS");
    let [_, work, path, count, each] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err(usage());
    };
    let number = |text: &str| text.parse::<usize>().map_err(|_| usage());
    let (path, count, each) = (Path::new(path), number(count)?, number(each)?);
    let work = match work.as_str() {
        "write" => stream::write,
        "write-readable" => stream::write_readable,
        "read" => stream::read,
        "random" => stream::read_at_random,
        "map" => stream::scan_mapping,
        "create" => parts::create,
        "open" => parts::open,
        "rename" => parts::rename,
        "unlink" => parts::unlink,
        "tables" => parts::create_tables,
        _ => return Err(usage()),
    };
    let start = Instant::now();
    work(path, count, each)?;
    println!("{}", start.elapsed().as_secs_f64());
    Ok(())
}
