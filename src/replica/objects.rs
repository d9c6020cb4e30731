//! The objects of one replica.
//!
//! ```text
//! replica                  what it is
//! log/<n / 1000>/<n>       the entries, in groups that are quick to list
//! bases/<n>                empty; it is written just before entry n, if that is to be a base
//! packs/<n>/<random>       sealed pieces, which entry n lists
//! ```

use std::collections::VecDeque;
use std::fs::File;
use std::ops::{ControlFlow, Range};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::ReplicaOptions;
use super::sealing::Seal;
use crate::cluster::bucket::{Bucket, Portion};
use crate::cluster::{Pool, Urgency, open_bucket};
use crate::error::{AtPath, Error, Result};
use crate::format::{self, FORMAT_VERSION, Pack, Piece, ReplicaEntry, ReplicaIdentity, to_json};
use crate::runtime;

const IDENTITY: &str = "replica";
const GROUP: u64 = 1000;
const TIMEOUT: Duration = Duration::from_secs(10);
/// How many requests are under way at once.
pub(super) const TRANSFERS: usize = 16;

pub(super) struct Replica {
    pub url: String,
    pub id: Uuid,
    bucket: Box<dyn Bucket>,
    seal: Seal,
    pub pool: Pool,
}

pub(super) fn entry_key(number: u64) -> String {
    format!("log/{:09}/{number:012}", number / GROUP)
}

pub(super) fn base_key(number: u64) -> String {
    format!("bases/{number:012}")
}

pub(super) fn pack_key(pack: Pack) -> String {
    format!("packs/{:012}/{:08x}", pack.entry, pack.name)
}

fn place_name((pack, offset): (Pack, u64)) -> String {
    format!("{}@{offset}", pack_key(pack))
}

pub(super) fn in_memory(len: u64) -> usize {
    usize::try_from(len).unwrap_or(usize::MAX)
}

fn get(bucket: &dyn Bucket, key: &str, portion: Portion) -> Result<Option<Vec<u8>>> {
    let mut bytes = Vec::new();
    Ok(bucket.get(key, portion, &mut bytes)?.then_some(bytes))
}

/// Writes the identity of a new replica, where there must be nothing yet.
fn found(bucket: &dyn Bucket, options: &ReplicaOptions) -> Result<Vec<u8>> {
    let url = &options.url;
    bucket.list("", &mut |key| {
        Err(Error::Replica(format!(
            "{url} holds something other than a replica, such as {key:?}; give an empty place"
        )))
    })?;
    let id = runtime::new_uuid();
    let seal = Seal::new(options.key.as_deref(), id)?;
    let key_check = options.key.as_ref().map(|_| seal.seal(IDENTITY, id.into())).transpose()?;
    let identity = to_json(&ReplicaIdentity { atomicfs_replica: FORMAT_VERSION, id, key_check });
    if bucket.put_new(IDENTITY, &identity)? && bucket.put_new(IDENTITY, &identity)? {
        bucket.delete(vec![IDENTITY.to_owned()])?;
        return Err(lacks_conditions(url));
    }
    get(bucket, IDENTITY, Portion::All)?
        .ok_or_else(|| Error::ObjectStore(format!("{url} has lost an object")))
}

pub(super) fn damaged(key: &str, problem: &str) -> Error {
    Error::Damaged(format!("{key} in the replica {problem}"))
}

fn no_replica(url: &str) -> Error {
    Error::NoReplica { url: url.to_owned(), hint: "is it mounted?" }
}

fn lacks_conditions(url: &str) -> Error {
    Error::Replica(format!(
        "the store behind {url} ignores conditional writes (If-None-Match), so it could not keep two writers apart"
    ))
}

impl Replica {
    /// With `may_found`, it makes a replica where there is nothing.
    pub fn open(options: &ReplicaOptions, may_found: bool) -> Result<Arc<Self>> {
        let url = &options.url;
        let refuse = |why: &str| Error::Replica(format!("{url} {why}"));
        if url.starts_with('/') && !Path::new(url).exists() {
            if !may_found {
                return Err(no_replica(url));
            }
            std::os::unix::fs::DirBuilderExt::mode(&mut std::fs::DirBuilder::new(), 0o700)
                .create(url)
                .at(url)?;
        }
        let bucket = open_bucket(url, TIMEOUT)?;
        let identity = match get(&*bucket, IDENTITY, Portion::All)? {
            Some(identity) => identity,
            None if may_found => found(&*bucket, options)?,
            None => return Err(no_replica(url)),
        };
        let identity: ReplicaIdentity = serde_json::from_slice(&identity).map_err(|_| {
            refuse("holds something other than a replica, or its object `replica` is damaged")
        })?;
        if identity.atomicfs_replica > FORMAT_VERSION {
            return Err(Error::NewerFormat {
                path: url.into(),
                found: identity.atomicfs_replica,
                supported: FORMAT_VERSION,
            });
        }
        let seal = Seal::new(options.key.as_deref(), identity.id)?;
        match (&identity.key_check, &options.key) {
            (Some(_), None) => Err(refuse("is encrypted; give its key with --replica-key-file")),
            (None, Some(_)) => Err(refuse(
                "is not encrypted; leave out --replica-key-file, or begin a new replica",
            )),
            (Some(check), _) if seal.open(IDENTITY, check).is_none() => {
                Err(refuse("is encrypted with another key than the one in --replica-key-file"))
            }
            _ => Ok(Arc::new(Self {
                url: url.clone(),
                id: identity.id,
                bucket,
                seal,
                pool: Pool::new("replica", 2 * TRANSFERS),
            })),
        }
    }

    /// Fails if the store would let two writers make the same entry.
    pub fn require_conditions(&self) -> Result<()> {
        let identity = self.get(IDENTITY)?.ok_or_else(|| damaged(IDENTITY, "is missing"))?;
        if self.bucket.put_new(IDENTITY, &identity)? {
            Err(lacks_conditions(&self.url))
        } else {
            Ok(())
        }
    }

    /// A disk that is no longer mounted looks empty.
    pub fn require_there(&self) -> Result<()> {
        self.has(IDENTITY)?.then_some(()).ok_or_else(|| no_replica(&self.url))
    }

    pub fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        get(&*self.bucket, key, Portion::All)
    }

    pub fn has(&self, key: &str) -> Result<bool> {
        self.bucket.has(key)
    }

    pub fn put(&self, key: &str, mut bytes: &[u8]) -> Result<()> {
        let len = bytes.len() as u64;
        self.bucket.put(key, &mut bytes, len)
    }

    pub fn delete(&self, keys: Vec<String>) -> Result<()> {
        if keys.is_empty() { Ok(()) } else { self.bucket.delete(keys) }
    }

    pub fn list(&self, prefix: &str) -> Result<Vec<String>> {
        let mut keys = Vec::new();
        self.bucket.list(prefix, &mut |key| {
            keys.push(key.to_owned());
            Ok(())
        })?;
        Ok(keys)
    }

    fn numbers(&self, prefix: &str) -> Result<Vec<u64>> {
        let mut numbers = Vec::from_iter(
            self.list(prefix)?.iter().filter_map(|it| it.rsplit('/').next()?.parse().ok()),
        );
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// The entries that may be bases, oldest first.
    pub fn bases(&self) -> Result<Vec<u64>> {
        self.numbers("bases")
    }

    /// The number of the next entry. There has been one just before `from`, unless that is 0.
    pub fn end(&self, from: u64) -> Result<u64> {
        let (mut end, mut group) = (from, from / GROUP);
        while let Some(last) = self.numbers(&format!("log/{group:09}"))?.pop() {
            (end, group) = (end.max(last + 1), group + 1);
        }
        Ok(end)
    }

    pub fn entry(&self, number: u64) -> Result<Option<ReplicaEntry>> {
        let key = entry_key(number);
        let open =
            |sealed: Vec<u8>| self.seal.open(&key, &sealed).and_then(|it| format::decode(&it).ok());
        self.get(&key)?
            .map(|it| open(it).ok_or_else(|| damaged(&key, "does not match its checksum")))
            .transpose()
    }

    /// Says whether the number was free.
    pub fn append(&self, number: u64, entry: &ReplicaEntry) -> Result<bool> {
        let key = entry_key(number);
        let sealed = self.seal.seal(&key, format::encode(entry)?)?;
        // A request whose answer was lost has been sent again, and has met itself.
        Ok(self.bucket.put_new(&key, &sealed)? || self.get(&key)? == Some(sealed))
    }

    /// Does `work` on several items at once, and visits the results in order.
    pub fn in_parallel<I: Send + 'static, T: Send + 'static>(
        self: &Arc<Self>,
        items: impl IntoIterator<Item = I>,
        work: impl Fn(&Self, I) -> Result<T> + Send + Sync + 'static,
        mut visit: impl FnMut(T) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let (mut items, mut jobs, work) = (items.into_iter(), VecDeque::new(), Arc::new(work));
        loop {
            for item in items.by_ref().take(TRANSFERS - jobs.len()) {
                let (replica, work) = (Arc::clone(self), Arc::clone(&work));
                jobs.push_back(self.pool.start(Urgency::Now, move || work(&replica, item)));
            }
            let Some(job) = jobs.pop_front() else { return Ok(()) };
            if visit(job.wait()?)?.is_break() {
                return Ok(());
            }
        }
    }

    pub fn each_entry(
        self: &Arc<Self>,
        numbers: Range<u64>,
        mut visit: impl FnMut(u64, ReplicaEntry) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let read = |it: &Self, n| {
            Ok((n, it.entry(n)?.ok_or_else(|| damaged(&entry_key(n), "is missing"))?))
        };
        self.in_parallel(numbers, read, |(number, entry)| visit(number, entry))
    }

    pub fn seal_piece(&self, place: (Pack, u64), bytes: Vec<u8>) -> Result<Vec<u8>> {
        self.seal.seal(&place_name(place), bytes)
    }

    /// Where a piece is in its pack.
    pub fn range_of(&self, piece: &Piece) -> Range<u64> {
        let offset = piece.place.map_or(0, |(_, offset)| offset);
        offset..offset + piece.len() + self.seal.overhead()
    }

    /// The bytes of a piece, out of those of its pack from the offset `start` on.
    pub fn open_piece(&self, piece: &Piece, stored: Option<&[u8]>, start: u64) -> Result<Vec<u8>> {
        let Some(place) = piece.place else { return Ok(vec![0; in_memory(piece.len())]) };
        let (key, range) = (pack_key(place.0), self.range_of(piece));
        let sealed = stored
            .ok_or_else(|| damaged(&key, "is missing"))?
            .get(in_memory(range.start - start)..in_memory(range.end - start));
        sealed
            .and_then(|it| self.seal.open(&place_name(place), it))
            .ok_or_else(|| damaged(&key, "does not match its checksum"))
    }

    pub fn read(&self, piece: &Piece) -> Result<Vec<u8>> {
        let range = self.range_of(piece);
        let fetch = |(pack, _)| get(&*self.bucket, &pack_key(pack), Portion::Range(range.clone()));
        self.open_piece(
            piece,
            piece.place.map(fetch).transpose()?.flatten().as_deref(),
            range.start,
        )
    }

    /// Writes each piece to its place in a file, which has nothing there yet.
    pub fn download(self: &Arc<Self>, pieces: &[Piece], file: &File) -> Result<()> {
        let stored = pieces.iter().filter(|it| it.place.is_some()).copied();
        self.in_parallel(
            stored,
            |it, piece| Ok((piece, it.read(&piece)?)),
            |(piece, bytes)| {
                file.write_all_at(&bytes, piece.before.len)?;
                Ok(ControlFlow::Continue(()))
            },
        )?;
        Ok(pieces.last().map_or(Ok(()), |last| file.set_len(last.after.len))?)
    }
}
