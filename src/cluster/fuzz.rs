//! Mutations of the log's entries. The checksum must refuse each, and none that got past it may
//! panic a host, or leave anything behind when its write fails.

use std::io::{Read, Write};
use std::time::Duration;

use super::bucket::{Bucket, Portion};
use super::connection::Connection;
use super::history::Position;
use super::keeper::{Answer, Health, Keeper, Session};
use super::log::{seal, unseal};
use super::{Cluster, ClusterOptions};
use crate::error::{Error, Result};
use crate::format::{
    Change, ChangeSet, Claim, Decision, Event, Kept, Link, LogEntry, LogNode, Object, Proposal,
    Rows, Stored, Sum, Ts, Unused, Writes, decode, encode,
};
use crate::fuzz::{busy_catalog, fuzz};
use crate::ids::{BlobId, FIRST_ID, Serial};
use crate::namespace::Namespace;

const POSITION: u64 = 7;

/// Applying an entry must not use the network.
struct NoNetwork;

impl Keeper for NoNetwork {
    fn connect(&self, _: Box<dyn Fn(Health) + Send>) -> Answer<Box<dyn Session>> {
        unreachable!()
    }
}

impl Bucket for NoNetwork {
    fn put(&self, _: &str, _: &mut dyn Read, _: u64) -> Result<()> {
        unreachable!()
    }
    fn get(&self, _: &str, _: Portion, _: &mut dyn Write) -> Result<bool> {
        unreachable!()
    }
    fn has(&self, _: &str) -> Result<bool> {
        unreachable!()
    }
    fn delete(&self, _: Vec<String>) -> Result<()> {
        unreachable!()
    }
    fn list(&self, _: &str, _: &mut dyn FnMut(&str) -> Result<()>) -> Result<()> {
        unreachable!()
    }
}

fn cluster() -> Cluster {
    let options = ClusterOptions {
        zookeeper: String::new(),
        zookeeper_auth: None,
        object_store: String::new(),
        timeout: Duration::ZERO,
        cache_bytes: 0,
        checkpoint_every: 1,
        refound: false,
        zookeeper_tls: None,
        join: false,
        background_uploads: false,
    };
    let connection = Connection::new(Box::new(NoNetwork), 1, Duration::ZERO);
    Cluster::new(options, uuid::Uuid::max(), connection, Box::new(NoNetwork))
}

fn events(state: &Namespace) -> Vec<Event> {
    let (table, key) = (state.index().last_file().unwrap(), "parts/key".to_owned());
    let version = table.first_version();
    let object = Object { key: key.clone(), sum: Sum { len: 5, checksum: 1 } };
    let blob = Stored { id: BlobId(table.0), home: uuid::Uuid::max(), blocks: 8, object };
    let mut events = vec![
        Event::Decision(Decision::Unpin(b"nightly".to_vec())),
        Event::Decision(Decision::Purge(table, true)),
        Event::Decision(Decision::GiveUp(Ts(3))),
        Event::Release(Unused { commits: vec![Ts(2)], tables: vec![table], objects: vec![key] }),
        Event::Retire(table),
        Event::Claim(Claim { link: Link::new(table, b"name"), version, host: 1 }),
        Event::Withdraw(version),
        Event::Checkpoint("checkpoints/key".to_owned()),
        Event::Trimmed(POSITION),
    ];
    let add = |_, set: ChangeSet| {
        events.push(Event::Commit(Box::new(Proposal {
            containers: set.changes.iter().filter_map(Change::container).collect(),
            set,
            writes: Writes::default(),
            blobs: vec![blob.clone()],
            ends_draft: Some(version),
            ends_copy: Some(version),
            rows: Vec::new(),
            patches: Rows::default(),
        })));
        Ok(())
    };
    state.index().each_commit(add).unwrap();
    events
}

#[test]
fn entries() {
    let (catalog, _directory) = busy_catalog();
    let (cluster, mut state) = (cluster(), catalog.lock());
    let head = state.head().ts;
    let position = Position { number: POSITION, checksum: 1, author: Some(1), object: None };
    for entry in events(&state).into_iter().map(|event| LogEntry { id: Serial(FIRST_ID), event }) {
        let (body, sealed) = (
            encode(&entry).unwrap(),
            seal(POSITION, &LogNode::Chained { after: 1, author: 1, entry: Kept::Here(&entry) })
                .unwrap(),
        );
        assert!(unseal(POSITION + 1, &sealed).is_none());
        fuzz(&[&sealed], 1000, |input| {
            assert_eq!(unseal(POSITION, input).is_some(), input == sealed);
            input == sealed
        });
        fuzz(&[&body], 1000, |input| {
            let Ok(LogEntry { event, .. }) = decode(input) else { return false };
            assert!(
                cluster
                    .apply_and(&mut state, &position, &event, &|| Err(Error::OutcomeUnknown))
                    .is_err()
            );
            assert_eq!((state.head().ts, cluster.position()), (head, 0));
            true
        });
        state.index().check_rows().unwrap();
        assert_eq!(state.index().newest_commit().unwrap().ts, head);
        assert!(state.index().commit(Ts(2)).unwrap().is_some());
    }
}
