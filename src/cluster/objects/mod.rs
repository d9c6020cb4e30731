//! One cluster's objects: plain ones and [series](crate::format::series), with their checksums.
//!
//! Nothing here takes the commit lock, so transfers can run on threads of their own.

mod layout;
mod pool;
mod series;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use uuid::Uuid;

pub(super) use self::layout::{Layout, Sink, TAIL_BYTES};
pub(crate) use self::pool::{Job, Pool, Urgency};
use self::series::Budget;
pub(super) use self::series::{Occasion, PIECE_BYTES, Series};
use super::bucket::{Bucket, Portion};
use crate::error::{Error, Result};
use crate::format::{Object, SERIES_ENDING, Sum, series_of};
use crate::runtime::{self, Mutex};
use crate::store::{PendingObject, Unnamed, checksum};

/// An object that a cluster is founded with, and that is never deleted.
pub(super) const SENTINEL: &str = "catalog";
/// Up to this size, fetching the whole takes less time than finding a range of it.
pub(super) const PLAIN_BYTES: u64 = 512 << 10;
const TRANSFERS: usize = 48;

pub(super) struct Objects {
    bucket: Box<dyn Bucket>,
    /// What the keys of the cluster's objects begin with.
    id: Uuid,
    url: String,
    pub unnamed: Arc<Unnamed>,
    pub downloads: Pool,
    uploads: Pool,
    budget: Arc<Budget>,
    uploaded_bytes: AtomicU64,
    fetched_bytes: AtomicU64,
    /// The object that could last not be read, and why, until a read succeeds.
    unreadable: Mutex<Option<(String, String)>>,
    is_stopped: AtomicBool,
}

/// Passes bytes on, and sums them.
struct Summing<T>(T, Sum);

impl<T> Summing<T> {
    fn add(&mut self, bytes: &[u8]) {
        let Sum { len, checksum } = self.1;
        self.1 = Sum { len: len + bytes.len() as u64, checksum: checksum::extend(checksum, bytes) };
    }
}

impl Read for Summing<&File> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(buffer, self.1.len).inspect(|len| self.add(&buffer[..*len]))
    }
}

impl Write for Summing<&mut dyn Write> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|len| self.add(&bytes[..*len]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Passes bytes on, and counts them as they come.
struct Counting<'a>(&'a mut dyn Write, &'a AtomicU64);

impl Write for Counting<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1.fetch_add(bytes.len() as u64, Relaxed);
        self.0.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// A key that begins with `stem`, and that nothing has had.
pub(super) fn new_key(stem: &str) -> String {
    format!("{stem}-{:016x}", runtime::new_uuid().as_u64_pair().1)
}

impl Objects {
    pub fn new(bucket: Box<dyn Bucket>, id: Uuid, url: String) -> Arc<Self> {
        Arc::new(Self {
            bucket,
            id,
            url,
            unnamed: Arc::default(),
            downloads: Pool::new("download", TRANSFERS),
            uploads: Pool::new("upload", TRANSFERS),
            budget: Arc::default(),
            uploaded_bytes: 0.into(),
            fetched_bytes: 0.into(),
            unreadable: Mutex::default(),
            is_stopped: false.into(),
        })
    }

    /// Has every transfer that has not begun fail at once.
    pub fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
    }

    fn require_running(&self) -> Result<()> {
        let is_running = !self.is_stopped.load(Relaxed);
        is_running.then_some(()).ok_or_else(|| Error::CutOff("it is unmounting".to_owned()))
    }

    /// How many bytes have been uploaded, and how many fetched.
    pub fn traffic(&self) -> (u64, u64) {
        (self.uploaded_bytes.load(Relaxed), self.fetched_bytes.load(Relaxed))
    }

    pub fn problem(&self) -> Option<String> {
        self.unreadable.lock().as_ref().map(|(_, why)| why.clone())
    }

    /// Finds out whether the last read that failed would still fail.
    pub fn probe(&self) {
        let key = self.unreadable.lock().as_ref().map(|(key, _)| key.clone());
        if let Some(key) = key {
            let _ = self.read(self.id, &key, Portion::Last(1), &mut io::sink());
        }
    }

    /// It must be made before the object is.
    pub fn begin(&self, stem: &str) -> PendingObject {
        PendingObject::new(&self.unnamed, new_key(stem))
    }

    pub fn begin_series(&self, stem: &str) -> PendingObject {
        PendingObject::new(&self.unnamed, new_key(stem) + SERIES_ENDING)
    }

    /// Whether the cluster `id` has this object.
    pub fn has(&self, id: Uuid, key: &str) -> Result<bool> {
        self.bucket.has(&format!("{id}/{key}"))
    }

    /// Visits the keys under a prefix, which is empty or is a whole name.
    pub fn list(&self, prefix: &str, visit: &mut dyn FnMut(&str) -> Result<()>) -> Result<()> {
        let own = format!("{}/", self.id);
        let visit = &mut |key: &str| key.strip_prefix(&own).map_or(Ok(()), &mut *visit);
        self.bucket.list(&format!("{own}{prefix}"), visit)
    }

    /// Deletes plain objects and whole series, by their names.
    pub fn delete(&self, names: &[String]) -> Result<()> {
        let (series, mut keys): (Vec<_>, Vec<_>) =
            names.iter().cloned().partition(|name| name.ends_with(SERIES_ENDING));
        for name in series {
            self.require_running()?;
            self.list(&name, &mut |key| {
                keys.push(key.to_owned());
                Ok(())
            })?;
        }
        self.bucket.delete(keys.iter().map(|key| format!("{}/{key}", self.id)).collect())
    }

    /// A shared directory that is no longer mounted looks empty, and takes files that nobody sees.
    fn require_store(&self) -> Result<()> {
        let url = &self.url;
        if url.starts_with('/') && !self.has(self.id, SENTINEL)? {
            return Err(Error::ObjectStore(format!(
                "{url} no longer holds the catalog; is it mounted?"
            )));
        }
        Ok(())
    }

    pub fn put_sentinel(&self, mut bytes: &[u8]) -> Result<()> {
        let len = bytes.len() as u64;
        self.bucket.put(&format!("{}/{SENTINEL}", self.id), &mut bytes, len)
    }

    fn put(&self, key: &str, bytes: &mut dyn Read, len: u64) -> Result<()> {
        self.require_running().and_then(|()| self.require_store())?;
        self.bucket.put(&format!("{}/{key}", self.id), bytes, len)?;
        self.uploaded_bytes.fetch_add(len, Relaxed);
        self.require_store()
    }

    /// Uploads the first `len` bytes of a file as a plain object.
    pub fn put_file(&self, key: &str, file: &File, len: u64) -> Result<Object> {
        let mut bytes = Summing(file, Sum::default());
        self.put(key, &mut bytes, len).map(|()| Object { key: key.to_owned(), sum: bytes.1 })
    }

    /// The same on another thread, so that the caller can be killed meanwhile.
    pub fn put_file_apart(
        self: &Arc<Self>,
        pending: &Arc<PendingObject>,
        file: File,
        len: u64,
    ) -> Result<Object> {
        let (objects, pending) = (Arc::clone(self), Arc::clone(pending));
        let put = move || objects.put_file(pending.key(), &file, len);
        self.uploads.start(Urgency::Now, put).wait()
    }

    pub fn put_bytes(&self, key: &str, mut bytes: &[u8]) -> Result<Object> {
        let sum = Sum { len: bytes.len() as u64, checksum: checksum::extend(0, bytes) };
        self.put(key, &mut bytes, sum.len).map(|()| Object { key: key.to_owned(), sum })
    }

    /// Uploads a file as an object that another cluster has had, under the same key.
    pub fn put_again(self: &Arc<Self>, object: &Object, file: &File) -> Result<()> {
        let Some((name, head)) = series_of(&object.key) else {
            return self.put_file(&object.key, file, object.sum.len).map(drop);
        };
        let pending = Arc::new(PendingObject::new(&self.unnamed, name.to_owned()));
        Series::ending_in(Arc::clone(&pending), head).finish(self, file, object.sum.len)?;
        pending.mark_named();
        Ok(())
    }

    /// One request, to the cluster `id`.
    fn read(&self, id: Uuid, key: &str, portion: Portion, out: &mut dyn Write) -> Result<()> {
        self.require_running()?;
        let mut out = Counting(out, &self.fetched_bytes);
        let found = self.bucket.get(&format!("{id}/{key}"), portion, &mut out);
        let found =
            found.and_then(|it| if it { Ok(it) } else { self.require_store().map(|()| it) });
        match &found {
            Ok(_) => *self.unreadable.lock() = None,
            Err(error @ Error::ObjectStore(_)) => {
                *self.unreadable.lock() = Some((key.to_owned(), error.to_string()));
            }
            Err(_) => {}
        }
        if found? { Ok(()) } else { Err(damaged(id, key, "is missing")) }
    }

    /// After an error, what `out` has been given must not be used.
    pub fn get(&self, object: &Object, out: &mut dyn Write) -> Result<()> {
        self.get_from(self.id, object, out)
    }

    /// The same, from the cluster `id`.
    pub fn get_from(&self, id: Uuid, object: &Object, out: &mut dyn Write) -> Result<()> {
        let (layout, mut out) = (self.layout_in(id, object)?.0, Summing(out, Sum::default()));
        for run in layout.runs(0..object.sum.len) {
            self.get_run(&layout, run, &mut out)?;
        }
        if out.1 == object.sum { Ok(()) } else { Err(damaged(id, &object.key, MISMATCH)) }
    }

    pub fn get_bytes(&self, object: &Object) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.get(object, &mut bytes).map(|()| bytes)
    }

    /// Fills an empty file with an object.
    pub fn get_file(&self, object: &Object, file: &File) -> Result<()> {
        self.get(object, &mut Sparse(file, 0))?;
        Ok(file.set_len(object.sum.len)?)
    }
}

impl Sink for Summing<&mut dyn Write> {
    fn take(&mut self, _: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all(bytes)
    }
}

const MISMATCH: &str = "does not match its checksum";

fn damaged(id: Uuid, key: &str, problem: &str) -> Error {
    Error::Damaged(format!("{id}/{key} in the object store {problem}"))
}

pub(crate) fn is_zeros(bytes: &[u8]) -> bool {
    bytes.chunks(256).all(|some| some.iter().fold(0, |any, byte| any | byte) == 0)
}

/// Writes a file from its beginning, and leaves holes for zeros.
struct Sparse<'a>(&'a File, u64);

impl Write for Sparse<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !is_zeros(bytes) {
            self.0.write_all_at(bytes, self.1)?;
        }
        self.1 += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
