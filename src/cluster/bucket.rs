//! What a cluster asks of an object store. An object is written once, under a key that is new.
//!
//! Each request rides out passing faults by itself, and fails only after the timeout.

use std::io::{Read, Write};
use std::ops::Range;

use crate::error::{Error, Result};

/// Which bytes of an object are wanted. An object that is too short gives fewer.
#[derive(Clone, Debug, PartialEq)]
pub enum Portion {
    All,
    Range(Range<u64>),
    Last(u64),
}

pub trait Bucket: Send + Sync {
    /// Returns when the object is whole and durable.
    fn put(&self, key: &str, bytes: &mut dyn Read, len: u64) -> Result<()>;

    /// Says whether there is such an object.
    fn get(&self, key: &str, portion: Portion, out: &mut dyn Write) -> Result<bool>;

    fn has(&self, key: &str) -> Result<bool>;

    /// Writes an object unless there is one with that key, and says whether it has. Only replicas need this.
    fn put_new(&self, _key: &str, _bytes: &[u8]) -> Result<bool> {
        Err(Error::Unsupported("a conditional write"))
    }

    fn delete(&self, keys: Vec<String>) -> Result<()>;

    fn list(&self, prefix: &str, visit: &mut dyn FnMut(&str) -> Result<()>) -> Result<()>;
}
