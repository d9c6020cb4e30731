//! Standard input for a command that may be run again, which must then get all of it again.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

pub enum Input {
    /// A terminal or a device, or any input of a command that runs only once.
    Direct,
    /// A file, and where the first run began in it.
    File(File, u64),
    Pipe(Arc<Recording>),
}

/// What has been read from a pipe so far.
pub struct Recording {
    source: Mutex<File>,
    bytes: File,
    has_failed: AtomicBool,
}

impl Input {
    pub fn new(is_repeated: bool) -> io::Result<Self> {
        let Some(mut source) =
            io::stdin().as_fd().try_clone_to_owned().ok().filter(|_| is_repeated).map(File::from)
        else {
            return Ok(Self::Direct);
        };
        Ok(match source.metadata()?.file_type() {
            kind if kind.is_file() => {
                source.stream_position().map(|start| Self::File(source, start))?
            }
            kind if kind.is_fifo() || kind.is_socket() => {
                let (source, bytes) = (Mutex::new(source), tempfile::tempfile()?);
                Self::Pipe(Arc::new(Recording { source, bytes, has_failed: false.into() }))
            }
            _ => Self::Direct,
        })
    }

    /// The input of one run, from the beginning.
    pub fn open(&mut self) -> io::Result<Stdio> {
        match self {
            Self::Direct => {}
            Self::File(file, start) => drop(file.seek(SeekFrom::Start(*start))?),
            Self::Pipe(recording) => {
                let (recording, (reader, mut writer)) = (Arc::clone(recording), io::pipe()?);
                std::thread::Builder::new().spawn(move || {
                    recording
                        .has_failed
                        .fetch_or(recording.play(&mut writer).is_err(), Ordering::Relaxed);
                })?;
                return Ok(reader.into());
            }
        }
        Ok(Stdio::inherit())
    }

    /// Whether a command may have taken a failure for the end of its input.
    pub fn was_cut_short(&self) -> bool {
        matches!(self, Self::Pipe(recording) if recording.has_failed.load(Ordering::Relaxed))
    }
}

impl Recording {
    fn play(&self, to: &mut impl Write) -> io::Result<()> {
        let (mut buffer, mut offset) = (vec![0; 1 << 16], 0);
        loop {
            let mut len = self.bytes.read_at(&mut buffer, offset)?;
            if len == 0 {
                let mut source = self.source.lock();
                // The thread of an earlier run may have been waiting for the source.
                len = self.bytes.read_at(&mut buffer, offset)?;
                if len == 0 {
                    len = source.read(&mut buffer)?;
                    self.bytes.write_all_at(&buffer[..len], offset)?;
                }
            }
            if len == 0 || to.write_all(&buffer[..len]).is_err() {
                return Ok(());
            }
            offset += len as u64;
        }
    }
}
