//! `atomicfs warm`. It reads the files as its user, so the kernel checks each one's permissions.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result};
use bytesize::ByteSize;
use indicatif::ProgressBar;
use serde_json::{Value, json};
use walkdir::WalkDir;

use crate::control::{Action, Location};
use crate::output;
use crate::output::Row;

const READERS: usize = 16;

pub fn warm(path: &Path, json: bool) -> Result<()> {
    let real = path.canonicalize().with_context(|| path.display().to_string())?;
    let location =
        Location::of(if real.is_dir() { &real } else { real.parent().unwrap_or(&real) })?;
    let cluster = || {
        let copy = |it: Row| {
            if it["read_only"] == true { it["replica"].clone() } else { it["cluster"].clone() }
        };
        location.ask_one(Action::Health).map(copy)
    };
    let (before, (files, bytes)) = (cluster()?, files_under(&real)?);
    if let Some(limit) = before["cache_limit_bytes"].as_u64().filter(|limit| bytes > *limit) {
        let (bytes, limit) = (ByteSize(bytes), ByteSize(limit));
        output::complain(&format!(
            "that is {bytes}, and --cache-size is {limit}, so only some of it will stay"
        ));
    }
    if before.get("transferred_bytes").is_some() {
        output::complain("a mount that follows a replica keeps only parts of up to 4 MiB");
    }
    // A single host has every part already.
    if !before.is_null() {
        read_all(&files, &output::bytes_bar(bytes)?)?;
    }
    let so_far = |status: &Value| {
        status["fetched_bytes"].as_u64().or(status["transferred_bytes"].as_u64()).unwrap_or(0)
    };
    let fetched = so_far(&cluster()?).saturating_sub(so_far(&before));
    let line = if json {
        json!({ "parts": files.len(), "bytes": bytes, "fetched_bytes": fetched }).to_string()
    } else {
        format!("parts: {}, with {}; fetched: {}", files.len(), ByteSize(bytes), ByteSize(fetched))
    };
    Ok(writeln!(io::stdout(), "{line}")?)
}

/// With the sum of their sizes. Whatever is removed meanwhile is passed over.
fn files_under(path: &Path) -> Result<(Vec<PathBuf>, u64)> {
    let (mut files, mut bytes) = (Vec::new(), 0);
    for entry in WalkDir::new(path).sort_by_file_name() {
        match entry.and_then(|it| Ok((it.metadata()?, it))) {
            Ok((metadata, entry)) if metadata.is_file() => {
                bytes += metadata.len();
                files.push(entry.into_path());
            }
            Err(error) if error.io_error().is_none_or(|it| it.kind() != ErrorKind::NotFound) => {
                return Err(io::Error::other(error.to_string()).into());
            }
            _ => {}
        }
    }
    Ok((files, bytes))
}

fn read_all(files: &[PathBuf], bar: &ProgressBar) -> Result<()> {
    let next = AtomicUsize::new(0);
    let read_some = || {
        let mut buffer = vec![0; 1 << 20];
        while let Some(path) = files.get(next.fetch_add(1, Ordering::Relaxed)) {
            read(path, &mut buffer, bar)
                .inspect_err(|_| next.store(files.len(), Ordering::Relaxed))
                .with_context(|| path.display().to_string())?;
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        let readers = Vec::from_iter((0..READERS).map(|_| scope.spawn(read_some)));
        readers
            .into_iter()
            .try_for_each(|it| it.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}

fn read(path: &Path, buffer: &mut [u8], bar: &ProgressBar) -> io::Result<()> {
    // The page cache can have what the daemon's cache has lost.
    let mut file = match File::options().read(true).custom_flags(libc::O_DIRECT).open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        file => file?,
    };
    while let len @ 1.. = file.read(buffer)? {
        bar.inc(len as u64);
    }
    Ok(())
}
