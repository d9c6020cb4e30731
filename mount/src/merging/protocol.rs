//! What the daemon and a merge's worker say to each other. The worker has no other way to a part.

use std::io::{self, Read, Write};

use atomicfs_engine::internal::{SortKey, Task, Verdict};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub const MAX_CHUNK_BYTES: usize = 2 << 20;
/// All that a worker can allocate.
pub const MEMORY_BYTES: u64 = 400 << 20;

#[derive(Serialize, Deserialize)]
pub struct Request {
    pub task: Task,
    pub order: Vec<SortKey>,
    pub sizes: Vec<u64>,
}

/// From the worker.
#[derive(Serialize, Deserialize)]
pub enum Message {
    /// Each an input, an offset and a length. The daemon answers with just those bytes.
    Read(Vec<(usize, u64, usize)>),
    /// The bytes follow.
    Write {
        len: usize,
    },
    Done(Vec<Verdict>),
    /// It is no fault of the parts.
    Failed(String),
}

pub fn send(to: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    let body = postcard::to_stdvec(value).map_err(io::Error::other)?;
    to.write_all(&[&(body.len() as u64).to_le_bytes(), body.as_slice()].concat())
}

pub fn receive<T: DeserializeOwned>(from: &mut impl Read) -> io::Result<T> {
    let (mut len, mut body) = ([0; 8], Vec::new());
    from.read_exact(&mut len)?;
    from.take(u64::from_le_bytes(len).min(MAX_CHUNK_BYTES as u64)).read_to_end(&mut body)?;
    postcard::from_bytes(&body).map_err(io::Error::other)
}
