//! An object store. It holds the engine to writing each key once.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read, Write};
use std::sync::Arc;

use atomicfs_engine::internal::faults::simulation::{Bucket, Portion, sleep};
use atomicfs_engine::{Error, Result};
use parking_lot::Mutex;

use super::network::{Connection, Service};

#[derive(Clone, Default)]
pub struct ObjectStore(Arc<Mutex<Objects>>);

#[derive(Default)]
struct Objects {
    stored: BTreeMap<String, Vec<u8>>,
    /// Every key that has been written.
    used: BTreeSet<String>,
}

/// A key without the cluster's UUID.
fn short(key: &str) -> &str {
    key.split_once('/').map_or(key, |(_, rest)| rest)
}

impl ObjectStore {
    pub fn client(&self, connection: &Connection) -> Box<dyn Bucket> {
        Box::new(Client { store: self.clone(), connection: connection.clone() })
    }

    /// For a test's checks: the keys that begin with `prefix`, after the cluster's UUID.
    pub fn keys(&self, prefix: &str) -> Vec<String> {
        let objects = self.0.lock();
        let keys = objects.stored.keys().map(|key| short(key));
        keys.filter(|key| key.starts_with(prefix)).map(str::to_owned).collect()
    }
}

struct Client {
    store: ObjectStore,
    connection: Connection,
}

impl Client {
    fn request<T>(
        &self,
        is_write: bool,
        what: &str,
        serve: impl FnOnce(&mut Objects) -> T,
    ) -> Result<T> {
        let serve = || Some(serve(&mut self.store.0.lock()));
        self.connection.request(Service::ObjectStore, is_write, what, serve).ok_or_else(|| {
            sleep(self.connection.network.scheduler.millis(1..500));
            Error::ObjectStore("it does not answer".to_owned())
        })
    }
}

impl Bucket for Client {
    fn put(&self, key: &str, bytes: &mut dyn Read, len: u64) -> Result<()> {
        let mut object = vec![0; len.try_into().unwrap()];
        bytes.read_exact(&mut object)?;
        if short(key).starts_with("log/entry") {
            self.connection.network.scheduler.count("an entry is too large for a node");
        }
        self.request(true, &format!("put {}", short(key)), |objects| {
            assert!(objects.used.insert(key.to_owned()), "{key} is written a second time");
            objects.stored.insert(key.to_owned(), object);
        })
    }

    fn get(&self, key: &str, portion: Portion, out: &mut dyn Write) -> Result<bool> {
        let what = format!("get {}", short(key));
        let object = self.request(false, &what, |objects| objects.stored.get(key).cloned())?;
        if short(key).starts_with("checkpoints/") {
            self.connection.network.note_checkpoint_loaded();
            let is_first = short(key).starts_with("checkpoints/000000000001-");
            (!is_first)
                .then(|| self.connection.network.scheduler.count("a later checkpoint is loaded"));
        }
        let Some(bytes) = object else { return Ok(false) };
        let within = |at: u64| bytes.len().min(at.try_into().unwrap());
        let range = match portion {
            Portion::All => 0..bytes.len(),
            Portion::Range(range) => within(range.start)..within(range.end),
            Portion::Last(len) => bytes.len() - within(len)..bytes.len(),
        };
        Ok(out.write_all(&bytes[range]).map(|()| true)?)
    }

    fn has(&self, key: &str) -> Result<bool> {
        self.request(false, &format!("look for {}", short(key)), |it| it.stored.contains_key(key))
    }

    fn delete(&self, keys: Vec<String>) -> Result<()> {
        if keys.is_empty() {
            return Ok(());
        }
        let what = format!("delete {:?}", Vec::from_iter(keys.iter().map(|key| short(key))));
        self.request(true, &what, |objects| objects.stored.retain(|key, _| !keys.contains(key)))
    }

    fn list(&self, prefix: &str, visit: &mut dyn FnMut(&str) -> Result<()>) -> Result<()> {
        let all =
            self.request(false, "list objects", |it| Vec::from_iter(it.stored.keys().cloned()))?;
        all.iter().filter(|key| key.starts_with(prefix)).try_for_each(|key| visit(key))
    }
}
