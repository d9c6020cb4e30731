//! Finds the commit that a recovery is to go back to, and makes an index that has it.

use std::ffi::OsStr;
use std::ops::Range;

use super::recover::Recovery;
use super::replay::{Replay, Until, base_at, newest_base, no_base};
use crate::error::{Error, Result};
use crate::format::{Clock, EntryKind, NEW_FILE_NAME, Ts};
use crate::index::{Commit, IndexWriter, Sweep, User};
use crate::ledger::When;

const BATCH: u32 = 1024;

impl Recovery<'_> {
    fn replay(&self, base: u64, until: Until) -> Result<Replay> {
        Replay::new(
            &self.replica,
            base..self.end,
            until,
            &self.root.join(NEW_FILE_NAME),
            &self.pieces,
        )
    }

    /// An index that has the commit which `when` names, and that commit.
    pub fn find(&self, when: Option<&OsStr>) -> Result<(Replay, Commit)> {
        let (name, now) =
            (when.map_or(&b"latest"[..], OsStr::as_encoded_bytes), Clock::default().now());
        let (ts, base) = match When::of_user(name, now) {
            When::Latest => return self.find_in(0..self.end, Until::End),
            When::Time(time) => return self.find_in(0..self.end, Until::Time(time)),
            When::Ts(ts) => (ts, self.end),
            When::Name => match (self.pinned(name), When::in_words(name, now)) {
                (Err(Error::Expired(_)), Some(time)) => {
                    return self.find_in(0..self.end, Until::Time(time));
                }
                (pinned, _) => pinned?,
            },
        };
        // Each writer numbers its commits in its own way.
        let mut refusal = None;
        for entries in self.entries_by_writer()?.into_iter().filter(|it| it.start <= base) {
            match self.find_in(entries, Until::Ts(ts)) {
                Err(error @ Error::Expired(_)) => refusal = refusal.or(Some(error)),
                other => return other,
            }
        }
        Err(refusal.unwrap_or_else(|| no_base(&self.replica)))
    }

    /// The latest writer's come first. Each range begins with a base.
    fn entries_by_writer(&self) -> Result<Vec<Range<u64>>> {
        let (mut ranges, mut end) = (Vec::new(), self.end);
        let mut bases =
            self.replica.bases()?.into_iter().rev().filter(|it| *it < self.end).peekable();
        while let Some(base) = bases.next() {
            let kind = |number| match self.replica.entry(number) {
                Err(Error::Damaged(_)) => Ok(None),
                other => other.map(|it| it.map(|it| it.kind)),
            };
            let before =
                (0..base).rev().map(kind).find(|it| !matches!(it, Ok(Some(EntryKind::Progress))));
            if matches!(before.transpose()?.flatten(), Some(EntryKind::TakeOver))
                || bases.peek().is_none()
            {
                ranges.push(base..std::mem::replace(&mut end, base));
            }
        }
        Ok(ranges)
    }

    fn find_in(&self, entries: Range<u64>, until: Until) -> Result<(Replay, Commit)> {
        // The newest base that is not after the commit, or else the oldest.
        let mut first = None;
        for number in self.replica.bases()?.into_iter().rev().filter(|it| entries.contains(it)) {
            let base = match base_at(&self.replica, number) {
                Err(Error::Damaged(_)) if until != Until::End => None,
                other => other?,
            };
            first = base.as_ref().map(|_| number).or(first);
            if base.is_some_and(|it| !until.is_before(it.point.ts, it.point.time)) {
                break;
            }
        }
        let mut base = first.ok_or_else(|| Error::Expired(no_base(&self.replica).to_string()))?;
        let (mut replay, mut found) = self.replay_to(base, until)?;
        // The commit may have been made between the last entry and the next base, whose history then has it.
        while let Some(next) = replay.next_base.filter(|it| *it > base && entries.contains(it)) {
            drop(replay);
            let (before, earlier) = (found.map(|it| it.ts), std::mem::replace(&mut base, next));
            (replay, found) = self.replay_to(next, until)?;
            if found.map(|it| it.ts) < before {
                drop(replay);
                (replay, found) = self.replay_to(earlier, until)?;
                break;
            }
        }
        let oldest = replay.index.commit_from(Ts::ZERO)?.unwrap_or(replay.index.newest_commit()?);
        let mut others = format!("commit {} ({})", replay.point.ts.0, replay.point.time);
        if oldest.ts < replay.point.ts {
            others =
                format!("commit {} ({}), {others}, and some between", oldest.ts.0, oldest.time);
        }
        let found = found.ok_or_else(|| {
            Error::Expired(format!("the replica does not have that moment whole; it has {others}"))
        })?;
        Ok((replay, found))
    }

    fn replay_to(&self, base: u64, until: Until) -> Result<(Replay, Option<Commit>)> {
        let replay = self.replay(base, until)?;
        let (index, head) = (&replay.index, replay.index.newest_commit()?);
        let lacks_live_bytes = index.transaction(|| self.expire_what_lacks_bytes(index))?;
        let found = match until {
            // Only at a point is it known that whatever is lacking was damaged before it could be sent.
            _ if lacks_live_bytes && head.ts != replay.point.ts => None,
            Until::End => Some(head),
            Until::Ts(ts) => index.commit(ts)?,
            Until::Time(time) => index.commit_by_time(time)?,
        };
        Ok((replay, found))
    }

    /// A pin's commit, and the newest base under which the pin was there.
    fn pinned(&self, name: &[u8]) -> Result<(Ts, u64)> {
        let mut end = self.end;
        while let Some((number, _)) = newest_base(&self.replica, end)? {
            let Replay { index, removed_pins, .. } = self.replay(number, Until::End)?;
            if let Some(pin) =
                index.pin(name)?.or(removed_pins.into_iter().rfind(|it| it.name == name))
            {
                return Ok((pin.ts, number));
            }
            end = number;
        }
        Err(Error::Expired(format!(
            "{:?} is not a commit, a time, an age such as 5m, or a snapshot in the replica",
            String::from_utf8_lossy(name)
        )))
    }

    /// A commit's bytes can have been reclaimed before they were sent. Says whether the newest lacks any.
    fn expire_what_lacks_bytes(&self, index: &IndexWriter) -> Result<bool> {
        index.forget_work()?;
        for set in index.staged_sets()? {
            while index.discard_staged(set, BATCH)? {}
        }
        let (mut ranges, mut lacks_live_bytes) = (Vec::new(), false);
        index.each_use(&mut |it| {
            for extent in it.record.extents() {
                match it.user {
                    _ if extent.len <= self.pieces.sum_of(extent.blob)?.len => {}
                    User::Past(created, deleted) => ranges.push((created, deleted)),
                    _ => lacks_live_bytes = true,
                }
            }
            Ok(())
        })?;
        for (created, deleted) in ranges {
            index
                .unpinned_commits(created, deleted, u32::MAX)?
                .into_iter()
                .try_for_each(|it| index.expire_commit(it))?;
        }
        let mut sweep = Sweep::new(Ts::ZERO, Ts::NEWEST);
        while !sweep.is_done() {
            sweep = index.sweep(&sweep, BATCH)?;
        }
        Ok(lacks_live_bytes)
    }
}
