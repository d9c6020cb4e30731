//! What a cluster asks of an object store. An object is written once, under a key that is new.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;

use uuid::Uuid;

use super::Cluster;
use crate::error::{Error, Result};
use crate::format::{Object, Sum};
use crate::runtime;
use crate::store::checksum;

/// An object that a cluster is founded with, and that is never deleted.
pub(super) const SENTINEL: &str = "catalog";

pub trait Bucket: Send + Sync {
    /// Returns when the object is whole and durable.
    fn put(&self, key: &str, bytes: &mut dyn Read, len: u64) -> Result<()>;

    /// Says whether there is such an object.
    fn get(&self, key: &str, out: &mut dyn Write) -> Result<bool>;

    fn has(&self, key: &str) -> Result<bool>;

    fn delete(&self, keys: Vec<String>) -> Result<()>;

    fn list(&self, prefix: &str, visit: &mut dyn FnMut(&str) -> Result<()>) -> Result<()>;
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

/// A key that begins with `stem`, and that nothing has had.
pub(super) fn new_key(stem: &str) -> String {
    format!("{stem}-{:016x}", runtime::new_uuid().as_u64_pair().1)
}

impl Cluster {
    pub(super) fn full_key(&self, key: &str) -> String {
        format!("{}/{key}", self.id)
    }

    /// A shared directory that is no longer mounted looks empty, and takes files that nobody sees.
    fn require_store(&self) -> Result<()> {
        let url = &self.options.object_store;
        if url.starts_with('/') && !self.bucket.has(&self.full_key(SENTINEL))? {
            return Err(Error::ObjectStore(format!(
                "{url} no longer holds the catalog; is it mounted?"
            )));
        }
        Ok(())
    }

    fn put(&self, key: &str, bytes: &mut dyn Read, len: u64) -> Result<()> {
        self.require_store()?;
        self.bucket.put(&self.full_key(key), bytes, len)?;
        self.counts.note_upload(len);
        self.require_store()
    }

    /// Uploads the first `len` bytes of a file.
    pub(super) fn put_file(&self, key: &str, file: &File, len: u64) -> Result<Object> {
        let mut bytes = Summing(file, Sum::default());
        self.put(key, &mut bytes, len).map(|()| Object { key: key.to_owned(), sum: bytes.1 })
    }

    pub(super) fn put_bytes(&self, key: &str, mut bytes: &[u8]) -> Result<Object> {
        let sum = Sum { len: bytes.len() as u64, checksum: checksum::extend(0, bytes) };
        self.put(key, &mut bytes, sum.len).map(|()| Object { key: key.to_owned(), sum })
    }

    /// After an error, what `out` has been given must not be used.
    pub(crate) fn get(&self, object: &Object, out: &mut dyn Write) -> Result<()> {
        self.get_from(self.id, object, out)
    }

    /// The same, from the cluster `id`.
    pub(super) fn get_from(
        &self,
        id: Uuid,
        Object { key, sum }: &Object,
        out: &mut dyn Write,
    ) -> Result<()> {
        let (key, mut out) = (format!("{id}/{key}"), Summing(out, Sum::default()));
        let is_there = self.bucket.get(&key, &mut out)?;
        self.counts.note_fetch(out.1.len);
        let problem = match is_there {
            true if out.1 == *sum => return Ok(()),
            true => "does not match its checksum",
            false => self.require_store().map(|()| "is missing")?,
        };
        Err(Error::Damaged(format!("{key} in the object store {problem}")))
    }

    pub(super) fn get_bytes(&self, object: &Object) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.get(object, &mut bytes).map(|()| bytes)
    }
}
