//! Makes an index out of a base and the entries that follow it.

use std::fs::File;
use std::ops::{ControlFlow, Range};
use std::path::Path;
use std::sync::Arc;

use super::objects::{Replica, damaged, entry_key};
use super::source::steps_in;
use crate::error::{AtPath, Error, Result};
use crate::format::Pin;
use crate::format::{EntryKind, Piece, Point, ReplicaBase, Step, Time, Ts};
use crate::index::{IndexWriter, Pieces};
use crate::standalone::repeat;

/// It is `None` if the entry's writer has not got beyond marking it as a base.
pub(super) fn base_at(replica: &Replica, number: u64) -> Result<Option<ReplicaBase>> {
    Ok(replica.entry(number)?.and_then(|entry| match entry.kind {
        EntryKind::Base(base) => Some(base),
        _ => None,
    }))
}

/// The newest base before the entry `end`, with its number.
pub(super) fn newest_base(replica: &Replica, end: u64) -> Result<Option<(u64, ReplicaBase)>> {
    let mut numbers = replica.bases()?.into_iter().rev().filter(|it| *it < end);
    numbers
        .find_map(|number| base_at(replica, number).map(|it| Some((number, it?))).transpose())
        .transpose()
}

pub(super) fn no_base(replica: &Replica) -> Error {
    Error::Replica(format!(
        "the first copy to {} has not finished, so it holds no commit yet",
        replica.url
    ))
}

/// Adds the pieces that a base lists.
pub(super) fn load_list(replica: &Arc<Replica>, base: &ReplicaBase, pieces: &Pieces) -> Result<()> {
    let mut bytes = Vec::new();
    replica.in_parallel(
        base.list.clone(),
        |it, piece| it.read(&piece),
        |more| {
            bytes.extend(more);
            let mut rest = bytes.as_slice();
            while let Ok((piece, after)) = postcard::take_from_bytes::<Piece>(rest) {
                pieces.add(&piece)?;
                rest = after;
            }
            bytes = rest.to_vec();
            Ok(ControlFlow::Continue(()))
        },
    )?;
    base.index.iter().chain(&base.list).try_for_each(|it| pieces.add_pack_of(it))
}

pub(super) fn download_index(
    replica: &Arc<Replica>,
    base: &ReplicaBase,
    path: &Path,
) -> Result<()> {
    replica.download(&base.index, &File::create(path).at(path)?)
}

/// Where a replay stops: before the first commit that is later than this.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Until {
    End,
    Ts(Ts),
    Time(Time),
}

impl Until {
    pub fn is_before(self, ts: Ts, time: Time) -> bool {
        match self {
            Self::End => false,
            Self::Ts(last) => last < ts,
            Self::Time(last) => last < time,
        }
    }
}

pub(super) struct Replay {
    pub index: IndexWriter,
    /// That of the last entry that it has gone into.
    pub point: Point,
    /// The base at which it has stopped, if it has met one.
    pub next_base: Option<u64>,
    /// The pins that it has seen removed.
    pub removed_pins: Vec<Pin>,
}

impl Replay {
    /// Makes the index at `path`, from the base that is the first of the entries. It fills `pieces` anew.
    pub fn new(
        replica: &Arc<Replica>,
        entries: Range<u64>,
        until: Until,
        path: &Path,
        pieces: &Pieces,
    ) -> Result<Self> {
        let base = base_at(replica, entries.start)?
            .ok_or_else(|| damaged(&entry_key(entries.start), "is missing"))?;
        download_index(replica, &base, path)?;
        let mut it = Self {
            index: IndexWriter::open_scratch(path)?,
            point: base.point,
            next_base: None,
            removed_pins: Vec::new(),
        };
        pieces.write(|| {
            pieces.clear()?;
            load_list(replica, &base, pieces)?;
            let followed = it.follow(replica, entries.start + 1..entries.end, until, pieces);
            followed.map_err(|error| match error {
                Error::Damaged(what) => Error::Damaged(format!(
                    "{what}; `--at {}` reaches the last commit before that",
                    it.point.ts.0
                )),
                other => other,
            })
        })?;
        Ok(it)
    }

    fn follow(
        &mut self,
        replica: &Arc<Replica>,
        entries: Range<u64>,
        until: Until,
        pieces: &Pieces,
    ) -> Result<()> {
        let mut pending = Vec::new();
        if until.is_before(self.point.ts.next(), self.point.time) {
            return Ok(());
        }
        replica.each_entry(entries, |number, entry| {
            pending.extend(entry.pieces);
            let (point, steps) = match entry.kind {
                EntryKind::Progress | EntryKind::TakeOver => return Ok(ControlFlow::Continue(())),
                EntryKind::Steps(point, steps) => (point, steps),
                EntryKind::Base(_) => {
                    self.next_base = Some(number);
                    return Ok(ControlFlow::Break(()));
                }
            };
            pending.drain(..).try_for_each(|it| pieces.add(&it))?;
            self.point = point;
            self.index.transaction(|| {
                for step in steps_in(&steps) {
                    match step? {
                        Step::Commit { ts, set, .. } if until.is_before(ts, set.time) => {
                            return Ok(ControlFlow::Break(()));
                        }
                        Step::Unpin(name) => {
                            self.removed_pins.extend(self.index.pin(&name)?);
                            self.index.remove_pin(&name)?;
                        }
                        step => repeat(&self.index, &step)?,
                    }
                }
                Ok(if until == Until::Ts(point.ts) {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                })
            })
        })
    }
}
