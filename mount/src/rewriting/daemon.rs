//! The worker's end of the socket: its inputs, its output, and the limit on its time.

use std::collections::VecDeque;
use std::io::{self, BufReader, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use bytes::Bytes;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::time::{ClockId, clock_gettime};
use parking_lot::Mutex;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};

use crate::merging::protocol::{self, MAX_CHUNK_BYTES, Message, Request};

/// The CPU time that it may use without a word to the daemon.
const CPU_LIMIT_SECS: u64 = 120;
const MAX_RANGES: usize = 256;
const HEADER_BYTES: usize = 1 << 10;

#[derive(Clone)]
pub struct Daemon(Arc<Mutex<BufReader<UnixStream>>>);

/// Without the daemon there is nothing left to do.
fn or_exit<T>(result: io::Result<T>) -> T {
    result.unwrap_or_else(|_| std::process::exit(0))
}

/// The kernel sends `SIGXCPU`, and so ends the process, when the time is up.
fn renew_time() -> nix::Result<()> {
    let used = clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID)?.tv_sec().unsigned_abs();
    let (_, most) = getrlimit(Resource::RLIMIT_CPU)?;
    setrlimit(Resource::RLIMIT_CPU, most.min(used + CPU_LIMIT_SECS), most)
}

impl Daemon {
    pub fn connect() -> io::Result<Self> {
        let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
        Ok(Self(Arc::new(Mutex::new(BufReader::new(socket)))))
    }

    pub fn next_request(&self) -> Request {
        or_exit(protocol::receive(&mut *self.0.lock()))
    }

    pub fn say(&self, message: &Message, bytes: &[u8]) {
        self.exchange(message, bytes, &mut []);
    }

    fn exchange(&self, message: &Message, bytes: &[u8], answer: &mut [u8]) {
        let _ = renew_time();
        let mut socket = self.0.lock();
        or_exit(protocol::send(socket.get_mut(), message));
        or_exit(socket.get_mut().write_all(bytes).and_then(|()| socket.read_exact(answer)));
    }

    fn fetch(&self, ranges: Vec<(usize, u64, usize)>) -> Bytes {
        let mut bytes = vec![0; ranges.iter().map(|(.., len)| len).sum()];
        self.exchange(&Message::Read(ranges), &[], &mut bytes);
        bytes.into()
    }

    /// Opens some of the inputs, the first at least, and fetches up to `tail_bytes` of each one's end.
    fn sources(
        &self,
        inputs: impl Iterator<Item = (usize, u64)>,
        tail_bytes: usize,
    ) -> VecDeque<Source> {
        let (mut ranges, mut total) = (Vec::new(), 0);
        for (input, size) in inputs {
            let len = usize::try_from(size).map_or(tail_bytes, |size| size.min(tail_bytes));
            total += len;
            ranges.push((input, size - len as u64, len));
            if total >= MAX_CHUNK_BYTES {
                break;
            }
        }
        let mut tails = self.fetch(ranges.clone());
        let source = |(input, start, len): (_, u64, _)| Source {
            daemon: self.clone(),
            input,
            len: start + len as u64,
            tail: tails.split_to(len),
        };
        ranges.into_iter().map(source).collect()
    }

    pub fn sink(&self) -> Sink {
        io::BufWriter::with_capacity(MAX_CHUNK_BYTES, self.clone())
    }
}

pub type Sink = io::BufWriter<Daemon>;

impl Write for Daemon {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = bytes.len().min(MAX_CHUNK_BYTES);
        self.say(&Message::Write { len }, &bytes[..len]);
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A task's inputs. While they are opened in order, many are fetched in one exchange.
pub struct Sources<'a> {
    daemon: &'a Daemon,
    sizes: &'a [u64],
    tail_bytes: usize,
    ahead: VecDeque<Source>,
    next: Option<usize>,
}

impl<'a> Sources<'a> {
    pub fn new(daemon: &'a Daemon, sizes: &'a [u64], tail_bytes: usize) -> Self {
        Self { daemon, sizes, tail_bytes, ahead: VecDeque::new(), next: None }
    }

    pub fn daemon(&self) -> &'a Daemon {
        self.daemon
    }

    pub fn sizes(&self) -> &'a [u64] {
        self.sizes
    }

    pub fn get(&mut self, input: usize) -> Source {
        let is_in_order = self.next.replace(input + 1) == Some(input);
        loop {
            if let Some(it) = self.ahead.pop_front().filter(|it| it.input == input) {
                // A copy, so that it does not keep the others' bytes.
                return Source { tail: Bytes::copy_from_slice(&it.tail), ..it };
            }
            let wanted = self.sizes.iter().copied().enumerate().skip(input);
            self.ahead = self
                .daemon
                .sources(wanted.take(if is_in_order { MAX_RANGES } else { 1 }), self.tail_bytes);
        }
    }
}

/// One input.
#[derive(Clone)]
pub struct Source {
    daemon: Daemon,
    input: usize,
    len: u64,
    tail: Bytes,
}

impl Length for Source {
    fn len(&self) -> u64 {
        self.len
    }
}

impl ChunkReader for Source {
    type T = BufReader<Cursor>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        Ok(BufReader::with_capacity(HEADER_BYTES, Cursor(self.clone(), start)))
    }

    fn get_bytes(&self, start: u64, len: usize) -> Result<Bytes, ParquetError> {
        if start.checked_add(len as u64).is_none_or(|end| end > self.len) {
            return Err(ParquetError::EOF("it refers to bytes past its end".to_owned()));
        }
        Ok(if let Some(within) = start.checked_sub(self.len - self.tail.len() as u64) {
            self.tail.slice(usize::try_from(within)?..).slice(..len)
        } else {
            let range = |at: usize| (self.input, start + at as u64, MAX_CHUNK_BYTES.min(len - at));
            self.daemon.fetch((0..len).step_by(MAX_CHUNK_BYTES).map(range).collect())
        })
    }
}

pub struct Cursor(Source, u64);

impl Read for Cursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = usize::try_from(self.0.len.saturating_sub(self.1)).unwrap_or(usize::MAX);
        let len = buffer.len().min(left);
        buffer[..len].copy_from_slice(&self.0.get_bytes(self.1, len)?);
        self.1 += len as u64;
        Ok(len)
    }
}
