//! The stored live records that were last used. A request reads the same few several times.

use std::cell::RefCell;

use crate::format::{Record, Row};
use crate::ids::FileId;

const SLOTS: usize = 509;

type Slot = Option<(FileId, Row<Record>)>;

/// It hears of no other connection's writes. So only the one that writes may fill it, and one for
/// readers, which empties it after each flush.
#[derive(Default)]
pub(super) struct Recent(RefCell<Vec<Slot>>);

fn place(id: FileId) -> usize {
    usize::try_from(id.0 % SLOTS as u64).unwrap_or(0)
}

impl Recent {
    pub fn get(&self, id: FileId) -> Option<Row<Record>> {
        let slots = self.0.borrow();
        slots.get(place(id))?.as_ref().filter(|(held, _)| *held == id).map(|(_, row)| row.clone())
    }

    pub fn set(&self, id: FileId, row: &Row<Record>) {
        let mut slots = self.0.borrow_mut();
        slots.resize(SLOTS, None);
        slots[place(id)] = Some((id, row.clone()));
    }

    pub fn forget(&self, id: FileId) {
        if let Some(slot) = self.0.borrow_mut().get_mut(place(id)) {
            slot.take_if(|(held, _)| *held == id);
        }
    }

    pub fn clear(&self) {
        self.0.borrow_mut().clear();
    }
}
