//! Who has what open. An open handle keeps its table, and its version's attributes.

use std::cell::Cell;
use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap, HashSet};

use rpds::RedBlackTreeSetSync;

use super::Parts;
use super::life::Stage;
use crate::error::Result;
use crate::format::{Extent, Record, Time};
use crate::ids::{BlobId, FileId};
use crate::node::{Branch, Caller, Node, NodeExt, Target, View};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Use {
    Read,
    Write,
    List,
}

#[derive(Clone)]
pub(crate) struct Open {
    pub node: Node,
    pub purpose: Use,
    pub caller: Caller,
    pub since: Time,
}

#[derive(Default)]
pub(crate) struct Handles {
    open: HashMap<u64, Open>,
    last_key: u64,
    /// By node number: how many handles, and the record to answer with once the index has none.
    records: HashMap<u64, (u32, Record)>,
    /// By key: the extents of a handle that was opened without the lock, if its node's record has others.
    own_extents: HashMap<u64, Vec<Extent>>,
    /// For readers: the numbers of the lasting nodes that are open.
    pub(super) lasting: RedBlackTreeSetSync<u64>,
    /// The reclaimer is waiting for a handle to close.
    pub(super) is_awaited: Cell<bool>,
}

impl Handles {
    pub fn open(
        &mut self,
        node: Node,
        record: Option<Record>,
        purpose: Use,
        caller: &Caller,
        since: Time,
    ) -> u64 {
        self.last_key += 1;
        self.insert(self.last_key, Open { node, purpose, caller: caller.clone(), since }, record);
        self.last_key
    }

    /// Takes in a handle that was opened without the lock.
    pub(super) fn take_in(&mut self, key: u64, open: Open, record: Option<Record>) {
        if let Some((own, known)) = record.as_ref().zip(self.record(open.node.number()))
            && own.extents() != known.extents()
        {
            self.own_extents.insert(key, own.extents().to_vec());
        }
        self.insert(key, open, record);
    }

    fn insert(&mut self, key: u64, open: Open, record: Option<Record>) {
        if let Some(record) = record {
            self.records.entry(open.node.number()).or_insert((0, record)).0 += 1;
            if open.node.is_lasting() {
                self.lasting.insert_mut(open.node.number());
            }
        }
        self.open.insert(key, open);
    }

    pub fn is_open(&self, key: u64) -> bool {
        self.open.contains_key(&key)
    }

    pub fn all(&self) -> impl ExactSizeIterator<Item = (u64, &Open)> {
        self.open.iter().map(|(key, open)| (*key, open))
    }

    pub fn record(&self, number: u64) -> Option<&Record> {
        self.records.get(&number).map(|(_, record)| record)
    }

    pub fn has_several_on(&self, node: Node) -> bool {
        self.records.get(&node.number()).is_some_and(|(count, _)| *count > 1)
    }

    /// The blobs of the versions that are open, which their handles may not have opened yet.
    pub fn blobs(&self) -> HashSet<BlobId> {
        self.extents().map(|extent| extent.blob).collect()
    }

    pub fn extents(&self) -> impl Iterator<Item = &Extent> {
        let of_nodes = self.records.values().flat_map(|(_, record)| record.extents());
        of_nodes.chain(self.own_extents.values().flatten())
    }

    pub fn record_mut(&mut self, number: u64) -> Option<&mut Record> {
        self.records.get_mut(&number).map(|(_, record)| record)
    }

    /// Has the next close of any handle wake the reclaimer.
    pub fn await_a_close(&self) {
        self.is_awaited.set(true);
    }
}

impl Parts {
    pub fn unregister(&mut self, key: u64) {
        let Some(open) = self.handles.open.remove(&key) else { return };
        if let Entry::Occupied(mut entry) = self.handles.records.entry(open.node.number()) {
            debug_assert!(entry.get().0 > 0, "a record goes with its last handle");
            entry.get_mut().0 -= 1;
            if entry.get().0 == 0 {
                entry.remove();
                self.handles.lasting.remove_mut(&open.node.number());
            }
        }
        self.handles.own_extents.remove(&key);
        if let Target::Live { branch, .. } = open.node.0 {
            // Its time-out starts now.
            let _ = self.require_present(branch);
        }
        if self.handles.is_awaited.take() {
            self.env().reclaim.ring();
        }
    }

    /// The tables that open handles hold, each with one handle's key, in no order.
    ///
    /// It is worked out when asked, because a rename can take an open file to another table.
    pub fn held_tables(&self) -> Result<Vec<(FileId, u64)>> {
        let mut held: Vec<_> = self.transactions().undropped().map(|table| (table, 0)).collect();
        let closed = self.drafts.all().filter(|draft| draft.stage() != Stage::Open);
        let mapped = closed.map(|draft| (0, draft.node(), Use::Write));
        for (key, node, purpose) in
            self.handles.all().map(|(key, open)| (key, open.node, open.purpose)).chain(mapped)
        {
            match node.0 {
                Target::Directory { view: View::Dropped { table, .. }, .. } => {
                    held.push((table, key));
                }
                // A transaction holds the commit that it began at, and with it every table.
                Target::Live { branch: branch @ Branch::LIVE, id, .. } => {
                    let mut names = self.tree(branch).links(id, u32::MAX)?;
                    names.extend(
                        self.drafts.of(branch, id).map(|draft| draft.names()).unwrap_or_default(),
                    );
                    let directories = names
                        .iter()
                        .map(|link| link.parent)
                        .chain((purpose == Use::List).then_some(id));
                    held.extend(
                        self.tables_around(branch, directories)?
                            .iter()
                            .map(|(table, _)| (*table, key)),
                    );
                }
                _ => {}
            }
        }
        Ok(held)
    }

    /// Names the processes that have something open in `table`, if any do.
    pub fn describe_handles_in(&self, table: FileId) -> Result<Option<String>> {
        let holders: BTreeSet<_> = (self.held_tables()?.into_iter())
            .filter(|(id, _)| *id == table)
            .map(|(_, key)| match self.handles.open.get(&key).map(|open| open.caller.author()) {
                Some(author) => author.to_string(),
                None => "a writable mapping or a transaction".to_owned(),
            })
            .collect();
        Ok((!holders.is_empty()).then(|| Vec::from_iter(holders).join(", ")))
    }
}
