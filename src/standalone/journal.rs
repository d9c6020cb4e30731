//! The journal: a file of frames, each a length, a checksum and one encoded [`Step`].

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::path::Path;
use std::sync::Arc;

use super::backup::{JOURNAL, MIN_JOURNAL_BYTES, index_bytes, path_of};
use crate::error::{AtPath, Result};
use crate::faults;
use crate::format::{BACKUP_DIRECTORY, Step, decode, encode};
use crate::store::checksum;

const MAX_WAITING_BYTES: usize = 4096;

#[derive(Default)]
pub(crate) struct Journal {
    pub(super) number: u64,
    /// `None` once a step could not be written, since none after it would make sense.
    file: Option<Arc<File>>,
    /// Frames that will be written with the next one.
    waiting: Vec<u8>,
    bytes: u64,
    limit: u64,
    /// A copy has been asked for, and is not finished.
    pub(super) needs_copy: bool,
}

impl Journal {
    pub(super) fn open(root: &Path, number: u64, bytes: u64) -> Self {
        let _ = fs::create_dir(root.join(BACKUP_DIRECTORY));
        let file =
            File::options().append(true).create(true).open(path_of(root, number, JOURNAL)).ok();
        let limit = MIN_JOURNAL_BYTES.max(index_bytes(root));
        Self {
            number,
            needs_copy: file.is_none(),
            file: file.map(Arc::new),
            waiting: Vec::new(),
            bytes,
            limit,
        }
    }

    /// The file, with every step so far in it.
    pub fn file(&mut self) -> Option<Arc<File>> {
        self.write();
        self.file.clone()
    }

    /// Adds a step that a kill may lose, at no cost of its own.
    pub fn append_soon(&mut self, step: &Step) {
        match frame(step) {
            Ok(frame) => self.waiting.extend(frame),
            Err(_) => self.file = None,
        }
        if self.waiting.len() > MAX_WAITING_BYTES {
            self.write();
        }
    }

    fn write(&mut self) {
        if let Some(mut file) = self.file.as_deref().filter(|_| !self.waiting.is_empty()) {
            match faults::step("write the journal").and_then(|()| file.write_all(&self.waiting)) {
                Ok(()) => self.bytes += self.waiting.len() as u64,
                Err(_) => self.file = None,
            }
        }
        self.waiting.clear();
        self.waiting.shrink_to(2 * MAX_WAITING_BYTES);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.bytes == 0 && self.file.is_some()
    }

    /// Says whether a copy has to be asked for now.
    pub(super) fn append(&mut self, step: &Step) -> bool {
        self.append_soon(step);
        self.write();
        self.is_due() && !std::mem::replace(&mut self.needs_copy, true)
    }

    fn is_due(&self) -> bool {
        self.file.is_none() || self.bytes > self.limit
    }

    /// Notes that the copy which it follows is finished, and says whether another is needed.
    pub(super) fn copied(&mut self) -> bool {
        self.needs_copy = self.is_due();
        self.needs_copy
    }

    /// Its number and length, if it is whole and on disk.
    pub fn finish(&mut self) -> Option<(u64, u64)> {
        self.write();
        self.file.take()?.sync_data().ok().map(|()| (self.number, self.bytes))
    }
}

pub(crate) fn frame(step: &Step) -> Result<Vec<u8>> {
    let body = encode(step)?;
    let header = [body.len() as u64, checksum::extend(0, &body)].map(u64::to_le_bytes);
    Ok([header.as_flattened(), &body].concat())
}

/// The next step, unless the frames end here, whole or torn.
pub(crate) fn read_frame(from: &mut impl Read) -> io::Result<Option<Step<'static>>> {
    let mut header = [[0; 8]; 2];
    match from.read_exact(header.as_flattened_mut()) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
        other => other?,
    }
    let ([len, sum], mut body) = (header.map(u64::from_le_bytes), Vec::new());
    from.take(len).read_to_end(&mut body)?;
    let is_whole = body.len() as u64 == len && checksum::extend(0, &body) == sum;
    Ok(is_whole.then(|| decode(&body).ok()).flatten())
}

pub(super) fn read(path: &Path) -> Result<impl Iterator<Item = Result<Step<'static>>> + use<>> {
    let (mut file, path) = (BufReader::new(File::open(path).at(path)?), path.to_owned());
    Ok(std::iter::from_fn(move || read_frame(&mut file).at(&path).transpose()))
}
