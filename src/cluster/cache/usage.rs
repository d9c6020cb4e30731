//! What the cache holds, and in which order it gives way.
//!
//! What has been read once goes before what has been read again, so that a scan leaves the hot parts alone.

use std::collections::BTreeMap;
use std::ops::Bound;

use crate::ids::BlobId;

/// The most that can be evicted at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Unit {
    Whole(BlobId),
    /// Some segments of a blob that is not whole.
    Chunk(BlobId, u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Heat {
    /// A reader has gone past it, through a part that is too large for the cache.
    Passed,
    Once,
    Again,
}

/// A unit's place in the order of eviction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place(Heat, u64);

struct Kept {
    place: Place,
    bytes: u64,
    /// The last to read it. Reading on is not reading again.
    reader: Option<u64>,
}

pub(super) struct Usage {
    units: BTreeMap<Unit, Kept>,
    order: BTreeMap<Place, Unit>,
    clock: u64,
    bytes: u64,
    hot_bytes: u64,
    /// New things need room too, so the hot ones get only this much.
    most_hot_bytes: u64,
}

impl Usage {
    pub fn new(limit: u64) -> Self {
        let (units, order, most_hot_bytes) = (BTreeMap::new(), BTreeMap::new(), limit / 4 * 3);
        Self { units, order, clock: 0, bytes: 0, hot_bytes: 0, most_hot_bytes }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    fn insert(&mut self, unit: Unit, heat: Heat, bytes: u64, reader: Option<u64>) {
        self.clock += 1;
        let place = Place(heat, self.clock);
        self.units.insert(unit, Kept { place, bytes, reader });
        self.order.insert(place, unit);
        self.bytes += bytes;
        self.hot_bytes += if heat == Heat::Again { bytes } else { 0 };
        while self.hot_bytes > self.most_hot_bytes
            && let Some((_, &oldest)) = self.order.range(Place(Heat::Again, 0)..).next()
            && let Some(kept) = self.take(oldest)
        {
            self.insert(oldest, Heat::Once, kept.bytes, kept.reader);
        }
    }

    fn take(&mut self, unit: Unit) -> Option<Kept> {
        let kept = self.units.remove(&unit)?;
        self.order.remove(&kept.place);
        self.bytes -= kept.bytes;
        self.hot_bytes -= if kept.place.0 == Heat::Again { kept.bytes } else { 0 };
        Some(kept)
    }

    pub fn remove(&mut self, unit: Unit) {
        self.take(unit);
    }

    pub fn add(&mut self, unit: Unit, bytes: u64) {
        match self.take(unit) {
            Some(it) => self.insert(unit, it.place.0.max(Heat::Once), it.bytes + bytes, it.reader),
            None => self.insert(unit, Heat::Once, bytes, None),
        }
    }

    pub fn note_read(&mut self, unit: Unit, reader: u64) {
        let Some(kept) = self.take(unit) else { return };
        let is_again = kept.reader.is_some_and(|last| last != reader);
        let heat = if is_again { Heat::Again } else { kept.place.0.max(Heat::Once) };
        self.insert(unit, heat, kept.bytes, Some(reader));
    }

    pub fn note_passed(&mut self, unit: Unit) {
        if let Some(kept) = self.take(unit) {
            self.insert(unit, Heat::Passed, kept.bytes, None);
        }
    }

    pub fn chunks_of(&self, id: BlobId) -> Vec<Unit> {
        let all = self.units.range(Unit::Chunk(id, 0)..=Unit::Chunk(id, u64::MAX));
        all.map(|(unit, _)| *unit).collect()
    }

    /// The next to give way.
    pub fn after(&self, place: Option<Place>) -> Option<(Place, Unit)> {
        let from = place.map_or(Bound::Unbounded, Bound::Excluded);
        self.order.range((from, Bound::Unbounded)).next().map(|(place, unit)| (*place, *unit))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_passed_goes_first_and_what_was_read_again_last_within_its_share() {
        let (mut usage, unit) = (Usage::new(40), |n| Unit::Chunk(BlobId(1), n));
        for (number, readers) in (0..).zip([[1, 2], [1, 2], [1, 2], [3, 3], [1, 2], [4, 4]]) {
            usage.add(unit(number), 10);
            for reader in readers {
                usage.note_read(unit(number), reader);
            }
        }
        usage.note_passed(unit(5));
        let order = std::iter::successors(usage.after(None), |it| usage.after(Some(it.0)));
        assert_eq!(Vec::from_iter(order.map(|it| it.1)), [5, 3, 0, 1, 2, 4].map(unit));
        assert_eq!(usage.bytes(), 60);
    }
}
