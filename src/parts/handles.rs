//! Who has what open. An open handle keeps its table, and its version's attributes.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};

use uuid::Uuid;

use crate::catalog::{Caller, State};
use crate::error::{Error, Result};
use crate::model::{Id, Record, Time};
use crate::tree::{Node, Target, View};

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
    /// The reclaimer is waiting for a handle to close.
    pub awaited: bool,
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
        if let Some(record) = record {
            self.records.entry(node.number()).or_insert((0, record)).0 += 1;
        }
        self.last_key += 1;
        self.open.insert(self.last_key, Open { node, purpose, caller: caller.clone(), since });
        self.last_key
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

    pub fn record_mut(&mut self, number: u64) -> Option<&mut Record> {
        self.records.get_mut(&number).map(|(_, record)| record)
    }
}

impl State {
    pub fn unregister(&mut self, key: u64) {
        let Some(open) = self.handles.open.remove(&key) else { return };
        if let Entry::Occupied(mut entry) = self.handles.records.entry(open.node.number()) {
            entry.get_mut().0 -= 1;
            if entry.get().0 == 0 {
                entry.remove();
            }
        }
        if std::mem::take(&mut self.handles.awaited) {
            self.env.reclaim.ring();
        }
    }

    /// The tables in which a file has a committed name. It is one, unless a rename has taken
    /// some of a file's hard links elsewhere.
    pub fn tables_of(&self, file: Id) -> Result<Vec<(Id, Uuid)>> {
        let links = self.live().links(file, u32::MAX)?;
        self.tables_around(links.into_iter().map(|link| link.parent))
    }

    fn tables_around(&self, directories: impl Iterator<Item = Id>) -> Result<Vec<(Id, Uuid)>> {
        let mut tables = Vec::new();
        for directory in directories.collect::<BTreeSet<_>>() {
            match self.locate(directory) {
                Ok(place) => tables.extend(place.table),
                Err(Error::Stale | Error::NotADirectory) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(tables)
    }

    /// The tables that open handles hold, each with one handle's key, in no order.
    ///
    /// It is worked out when asked, because a rename can take an open file to another table.
    pub fn held_tables(&self) -> Result<Vec<(Id, u64)>> {
        let mut held = Vec::new();
        for (key, open) in self.handles.all() {
            match open.node.0 {
                Target::Directory { view: View::Dropped { table, .. }, .. } => {
                    held.push((table, key));
                }
                Target::Live { id, .. } if open.purpose == Use::List => {
                    held.extend(
                        self.tables_around([id].into_iter())?.iter().map(|(id, _)| (*id, key)),
                    );
                }
                Target::Live { id, .. } => {
                    held.extend(self.tables_of(id)?.iter().map(|(id, _)| (*id, key)));
                }
                _ => {}
            }
            if let Target::Live { id, .. } = open.node.0 {
                held.extend(self.tables_named_by_draft(id)?.iter().map(|(id, _)| (*id, key)));
            }
        }
        for draft in &self.drafts.lingering {
            let tables = [self.tables_of(draft.file)?, self.tables_named_by_draft(draft.file)?];
            held.extend(tables.concat().iter().map(|(id, _)| (*id, 0)));
        }
        Ok(held)
    }

    fn tables_named_by_draft(&self, file: Id) -> Result<Vec<(Id, Uuid)>> {
        let names = self.drafts.of(file).map(|draft| draft.names()).unwrap_or_default();
        self.tables_around(names.into_iter().map(|link| link.parent))
    }

    /// Names the processes that have something open in `table`, if any do.
    pub fn describe_handles_in(&self, table: Id) -> Result<Option<String>> {
        let holders: BTreeSet<_> = (self.held_tables()?.into_iter())
            .filter(|(id, _)| *id == table)
            .map(|(_, key)| match self.handles.open.get(&key).map(|open| open.caller.author()) {
                Some(author) => format!("{:?} (pid {})", author.process, author.pid),
                None => "a writable mapping".to_owned(),
            })
            .collect();
        Ok((!holders.is_empty()).then(|| Vec::from_iter(holders).join(", ")))
    }
}
