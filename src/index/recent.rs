//! The stored live rows that were last used. A request reads the same few several times.

use std::cell::RefCell;

use crate::error::Result;
use crate::format::{Link, Record, Row};
use crate::ids::FileId;

const SLOTS: usize = 509;

type Slot = Option<(FileId, Row<Record>)>;

/// It hears of no other connection's writes. So only the one that writes may fill it, and one for
/// readers, which empties it after each flush.
#[derive(Default)]
pub(super) struct Recent {
    records: RefCell<Vec<Slot>>,
    /// The name that was last looked up, and what it led to.
    entry: RefCell<Option<(Link, Option<FileId>)>>,
}

fn place(id: FileId) -> usize {
    usize::try_from(id.0 % SLOTS as u64).unwrap_or(0)
}

impl Recent {
    pub fn get(&self, id: FileId) -> Option<Row<Record>> {
        let slots = self.records.borrow();
        slots.get(place(id))?.as_ref().filter(|(held, _)| *held == id).map(|(_, row)| row.clone())
    }

    pub fn set(&self, id: FileId, row: &Row<Record>) {
        let mut slots = self.records.borrow_mut();
        slots.resize(SLOTS, None);
        slots[place(id)] = Some((id, row.clone()));
    }

    pub fn forget(&self, id: FileId) {
        if let Some(slot) = self.records.borrow_mut().get_mut(place(id)) {
            slot.take_if(|(held, _)| *held == id);
        }
    }

    /// What a name leads to. `read` is asked unless that name was the last.
    pub fn entry(
        &self,
        parent: FileId,
        name: &[u8],
        read: impl FnOnce() -> Result<Option<FileId>>,
    ) -> Result<Option<FileId>> {
        if let Some((link, child)) = &*self.entry.borrow()
            && (link.parent, link.name.as_slice()) == (parent, name)
        {
            return Ok(*child);
        }
        read().inspect(|child| _ = self.entry.replace(Some((Link::new(parent, name), *child))))
    }

    pub fn forget_entry(&self) {
        self.entry.take();
    }

    pub fn clear(&self) {
        self.forget_entry();
        self.records.borrow_mut().clear();
    }
}
