//! `optimize` runs on a thread of its own, so that its answer can be read as it comes. Closing the
//! descriptor stops it.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use atomicfs_engine::internal::{CatalogExt, Optimize, Progress};
use atomicfs_engine::{Error, Permission};
use serde_json::json;

use super::command::{Command, row};
use crate::instance::Instance;
use crate::locks::LeafLock;
use crate::merging::Worker;

const MAX_RUNNING: usize = 16;
const MAX_UNREAD_LINES: usize = 256;
/// A read of the answer returns at least this often.
const TICK: Duration = Duration::from_millis(100);

/// The rest of an answer.
pub struct Stream {
    lines: mpsc::Receiver<Vec<u8>>,
    progress: Arc<Progress>,
    /// Set before the last line is sent. No line of progress may follow that.
    is_ending: Arc<AtomicBool>,
    unread: Vec<u8>,
    progress_due: Instant,
}

impl Stream {
    /// Up to `size` bytes, and none only at the end.
    pub fn read(&mut self, size: usize) -> Vec<u8> {
        if self.unread.is_empty() {
            let left = self.progress_due.saturating_duration_since(Instant::now());
            let mut line = self.lines.recv_timeout(left);
            if self.is_ending.load(Ordering::SeqCst) {
                line = line.or_else(|_| self.lines.recv().map_err(Into::into));
            } else if Instant::now() >= self.progress_due
                && line != Err(mpsc::RecvTimeoutError::Disconnected)
            {
                self.progress_due = Instant::now() + TICK;
                let _ = row(&mut self.unread, &json!({ "progress": self.progress.get() }));
            }
            self.unread.extend(
                line.into_iter().chain(self.lines.try_iter().take(MAX_UNREAD_LINES)).flatten(),
            );
        }
        self.unread.drain(..size.min(self.unread.len())).collect()
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.progress.cancel();
    }
}

/// Sends whole lines only, so that a line of progress never lands inside another.
struct Lines(mpsc::SyncSender<Vec<u8>>, Vec<u8>);

impl Write for Lines {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1.extend_from_slice(bytes);
        if bytes.ends_with(b"\n") {
            self.0.send(std::mem::take(&mut self.1)).map_err(|_| io::ErrorKind::BrokenPipe)?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The threads of the `optimize` commands that are running.
#[derive(Default)]
pub struct Jobs(LeafLock<Vec<JoinHandle<()>>>);

impl Jobs {
    pub fn join(&self) {
        for job in self.0.take() {
            let _ = job.join();
        }
    }

    pub fn start(
        &self,
        instance: &Arc<Instance>,
        command: &Command,
        dry_run: bool,
    ) -> Result<Stream, Error> {
        let directory = command.directory(Permission::List).map_err(|error| match error {
            Error::NotADirectory => Error::Invalid(
                "expected a table, a directory in one, a database or the mount point",
            ),
            other => other,
        })?;
        let mut running = self.0.lock();
        running.retain(|job| !job.is_finished());
        if running.len() >= MAX_RUNNING {
            return Err(Error::Invalid("at most 16 `optimize` commands can run at once"));
        }
        let (sender, lines) = mpsc::sync_channel(MAX_UNREAD_LINES);
        let progress = Arc::new(Progress::default());
        let is_ending = Arc::new(AtomicBool::new(false));
        let stream = Stream {
            lines,
            is_ending: Arc::clone(&is_ending),
            progress: Arc::clone(&progress),
            unread: Vec::new(),
            progress_due: Instant::now() + TICK,
        };
        let (instance, requester, path) =
            (Arc::clone(instance), command.requester().clone(), command.path().to_vec());
        running.push(std::thread::Builder::new().name("optimize".to_owned()).spawn(move || {
            let (out, rewriter) = (
                &mut Lines(sender, Vec::new()),
                &mut Worker::new(instance.settings().data.clone(), false),
            );
            let mut job = Optimize {
                caller: requester.caller(),
                rewriter,
                dry_run,
                progress: &progress,
                out,
            };
            let result = instance.catalog().optimize(directory, &mut job);
            is_ending.store(true, Ordering::SeqCst);
            let _ = Command::new(&instance, &requester, &path).conclude(result, out);
        })?);
        Ok(stream)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_progress_follows_the_last_line_however_late_its_thread_ends() {
        let (sender, lines) = mpsc::sync_channel(1);
        let (progress, is_ending) = (Arc::default(), Arc::new(true.into()));
        let mut stream =
            Stream { lines, progress, is_ending, unread: Vec::new(), progress_due: Instant::now() };
        sender.send(b"last\n".to_vec()).unwrap();
        std::thread::spawn(move || {
            std::thread::sleep(2 * TICK);
            drop(sender);
        });
        assert_eq!(stream.read(100), b"last\n");
        assert_eq!(stream.read(100), b"");
    }
}
