//! The locks that are held on one file, and what Linux does when their owner asks for another.

/// The kernel sends this as the last byte of a lock that runs to the end of the file.
pub const END: u64 = i64::MAX.cast_unsigned();

/// Locks of one family never conflict with those of the other.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    Flock,
    Fcntl,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Unlocked,
    Shared,
    Exclusive,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lock {
    pub family: Family,
    pub mode: Mode,
    /// The kernel's number for a process, or for an open file in the case of `flock` and `F_OFD_SETLK`.
    pub owner: u64,
    pub pid: u32,
    /// The handle through which it is taken.
    pub key: u64,
    pub first: u64,
    pub last: u64,
}

impl Lock {
    /// Java asks for one byte less than the end.
    pub fn is_of_whole_file(&self) -> bool {
        self.first == 0 && self.last >= END - 1
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.family == other.family && self.first <= other.last && other.first <= self.last
    }

    fn blocks(&self, wanted: &Self) -> bool {
        self.owner != wanted.owner
            && self.overlaps(wanted)
            && wanted.mode != Mode::Unlocked
            && [self.mode, wanted.mode].contains(&Mode::Exclusive)
    }

    fn continues_into(&self, other: &Self) -> bool {
        (self.family, self.mode, self.owner, self.key)
            == (other.family, other.mode, other.owner, other.key)
            && self.last.checked_add(1) == Some(other.first)
    }
}

/// No two locks of one owner and family overlap.
#[derive(Default)]
pub struct Held(Vec<Lock>);

impl Held {
    pub fn all(&self) -> &[Lock] {
        &self.0
    }

    pub fn in_the_way_of<'a>(&'a self, wanted: &'a Lock) -> impl Iterator<Item = &'a Lock> {
        self.0.iter().filter(|held| held.blocks(wanted))
    }

    /// Puts `new` in place of whatever its owner has in that range.
    pub fn set(&mut self, mut new: Lock) {
        debug_assert!(self.in_the_way_of(&new).next().is_none(), "{new:?} is not free");
        let replaced = self.0.extract_if(.., |old| old.owner == new.owner && old.overlaps(&new));
        for old in Vec::from_iter(replaced) {
            self.0.extend((old.first < new.first).then(|| Lock { last: new.first - 1, ..old }));
            self.0.extend((old.last > new.last).then(|| Lock { first: new.last + 1, ..old }));
        }
        if new.mode == Mode::Unlocked {
            return;
        }
        let alone = new;
        let is_next_to_it = |it: &mut Lock| it.continues_into(&alone) || alone.continues_into(it);
        for next in self.0.extract_if(.., is_next_to_it) {
            (new.first, new.last) = (new.first.min(next.first), new.last.max(next.last));
        }
        self.0.push(new);
    }

    /// What the owner of `new` has in its range.
    pub fn replaced_by(&self, new: &Lock) -> Vec<Lock> {
        let own = self.0.iter().filter(|old| old.owner == new.owner && old.overlaps(new));
        own.map(|old| Lock {
            first: old.first.max(new.first),
            last: old.last.min(new.last),
            ..*old
        })
        .collect()
    }

    pub fn remove(&mut self, is_over: impl Fn(&Lock) -> bool) {
        self.0.retain(|lock| !is_over(lock));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_agree_with_a_table_of_every_byte() {
        const BYTES: usize = 12;
        let mut random = fastrand::Rng::with_seed(16);
        let (mut held, mut bytes) = (Held::default(), [[Mode::Unlocked; BYTES]; 3]);
        for _ in 0..20_000 {
            let (owner, first) = (random.usize(..3), random.usize(..BYTES));
            let last = random.usize(first..BYTES);
            let mode = [Mode::Unlocked, Mode::Unlocked, Mode::Shared, Mode::Exclusive];
            let mode = mode[random.usize(..4)];
            let [key, from, to] = [owner, first, last].map(|it| it as u64);
            let lock = Lock {
                family: Family::Fcntl,
                mode,
                owner: key,
                pid: 1,
                key,
                first: from,
                last: to,
            };
            let others = (0..3).filter(|it| *it != owner).flat_map(|it| &bytes[it][first..=last]);
            let is_free = others.into_iter().all(|theirs| {
                [mode, *theirs].contains(&Mode::Unlocked) || [mode, *theirs] == [Mode::Shared; 2]
            });
            assert_eq!(held.in_the_way_of(&lock).next().is_none(), is_free, "{lock:?}");
            if is_free {
                held.set(lock);
                bytes[owner][first..=last].fill(mode);
            }
            let runs = bytes.iter().flat_map(|modes| modes.chunk_by(|one, next| one == next));
            assert_eq!(held.all().len(), runs.filter(|it| it[0] != Mode::Unlocked).count());
        }
    }
}
