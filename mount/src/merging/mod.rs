//! The daemon's side of merges. It opens no part itself: a worker process does, with limits on its
//! memory and time, so that the worst a malformed part can do is end that process.

mod background;
pub mod protocol;

use std::io::{self, BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use atomicfs_engine::Error;
use atomicfs_engine::internal::{Files, Rewriter, SortKey, Task, Verdict};

pub use self::background::Background;
use self::protocol::{MAX_CHUNK_BYTES, MEMORY_BYTES, Message, Request};

/// How often the wait for a worker looks whether the merge is still wanted.
const TICK: Duration = Duration::from_millis(50);

/// Starts its process when it is first needed, and again after one has died.
pub struct Worker {
    /// Where it may put nameless files.
    scratch: PathBuf,
    is_background: bool,
    process: Option<Process>,
}

struct Process {
    child: Child,
    socket: BufReader<UnixStream>,
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The worker's socket. It waits for the worker only for as long as the merge is wanted.
struct WhileWanted<'a, 'b>(&'a mut BufReader<UnixStream>, &'a Files<'b>);

impl WhileWanted<'_, '_> {
    fn retry(
        &mut self,
        mut attempt: impl FnMut(&mut BufReader<UnixStream>) -> io::Result<usize>,
    ) -> io::Result<usize> {
        loop {
            match attempt(self.0) {
                Err(error)
                    if error.kind() == io::ErrorKind::WouldBlock && self.1.go_on().is_ok() => {}
                other => return other,
            }
        }
    }
}

impl Read for WhileWanted<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.retry(|socket| socket.read(buffer))
    }
}

impl Write for WhileWanted<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.retry(|socket| socket.get_mut().write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Worker {
    pub fn new(scratch: PathBuf, is_background: bool) -> Self {
        Self { scratch, is_background, process: None }
    }

    fn start(&self) -> io::Result<Process> {
        let (socket, theirs) = UnixStream::pair()?;
        socket.set_read_timeout(Some(TICK)).and(socket.set_write_timeout(Some(TICK)))?;
        // This is the running program even after an upgrade has replaced its file.
        let child = Command::new("/proc/self/exe")
            .arg0("atomicfs")
            .arg("merge-worker")
            .arg(&self.scratch)
            .args(self.is_background.then_some("--background"))
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        Ok(Process { child, socket: BufReader::new(socket) })
    }
}

impl Rewriter for Worker {
    fn run(
        &mut self,
        task: Task,
        order: &[SortKey],
        files: &mut Files,
    ) -> Result<Vec<Verdict>, Error> {
        if cfg!(not(feature = "parquet")) {
            return Err(Error::Unsupported(
                "in this build, which lacks the `parquet` feature, merging",
            ));
        }
        let mut process = self.process.take().map_or_else(|| self.start(), Ok)?;
        let request = Request { task, order: order.to_vec(), sizes: files.sizes() };
        match serve_worker(&mut process.socket, &request, files)? {
            Ok(verdict) => {
                self.process = Some(process);
                Ok(verdict)
            }
            Err(_) => {
                files.go_on().and_then(|()| explain_exit(&mut process.child)).map(|it| vec![it])
            }
        }
    }
}

/// Sends a request, and serves the worker's reads and writes. The inner error is the socket's.
fn serve_worker(
    socket: &mut BufReader<UnixStream>,
    request: &Request,
    files: &mut Files,
) -> Result<io::Result<Vec<Verdict>>, Error> {
    macro_rules! or_disconnected {
        ($result:expr) => {
            match $result {
                Ok(value) => value,
                Err(error) => return Ok(Err(error)),
            }
        };
    }
    or_disconnected!(protocol::send(&mut WhileWanted(socket, files), request));
    let mut buffer = Vec::new();
    loop {
        match or_disconnected!(protocol::receive(&mut WhileWanted(socket, files))) {
            Message::Read(ranges) if ranges.iter().all(|(.., len)| *len <= MAX_CHUNK_BYTES) => {
                for (input, offset, len) in ranges {
                    buffer.resize(len, 0);
                    if files.read(input, &mut buffer, offset)? < len {
                        return Err(Error::Invalid(
                            "a merge's worker has read past the end of a part",
                        ));
                    }
                    or_disconnected!(WhileWanted(socket, files).write_all(&buffer));
                }
            }
            Message::Write { len } if len <= MAX_CHUNK_BYTES => {
                buffer.resize(len, 0);
                or_disconnected!(WhileWanted(socket, files).read_exact(&mut buffer));
                files.write(&buffer)?;
            }
            Message::Done(verdict) => return Ok(Ok(verdict)),
            Message::Failed(reason) => return Err(io::Error::other(reason).into()),
            _ => return Err(Error::Invalid("a merge's worker has asked for too much at once")),
        }
    }
}

/// Blames the part if the worker crashed or hit a limit. Any other end of the worker is an error.
fn explain_exit(child: &mut Child) -> Result<Verdict, Error> {
    const PANICKED: i32 = 101;
    // A worker that has closed its socket has its exit status already, which this does not change.
    let _ = child.kill();
    let status = child.wait()?;
    Ok(Err(match (status.code(), status.signal()) {
        (Some(PANICKED), _) => "merges cannot read it: it made the Parquet library fail".to_owned(),
        (_, Some(libc::SIGXCPU)) => "reading it takes too long".to_owned(),
        (_, Some(libc::SIGABRT | libc::SIGSEGV | libc::SIGBUS)) => {
            format!(
                "it is corrupt, or needs more than a merge's {} MiB of memory",
                MEMORY_BYTES >> 20
            )
        }
        _ => {
            return Err(io::Error::other(format!("the merge's worker has ended ({status})")).into());
        }
    }))
}
