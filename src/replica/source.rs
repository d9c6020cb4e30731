//! What the writer of a replica asks of the open catalog.
//!
//! `atomicfs replicate` writes from its own process, with its user's keys. It reads the blobs straight from
//! the data directory, and sends only these questions to the daemon.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::objects::in_memory;
use crate::check::{Finding, findings_for};
use crate::engine::{Engine, Snapshot};
use crate::error::{AtPath, Error, Result};
use crate::format::{self, Change, JournalPosition, Point, Step, Sum, Ts};
use crate::ids::BlobId;
use crate::index::{BlobRow, Index, User};
use crate::node::{Branch, Caller, Node, Target};
use crate::runtime;
use crate::standalone::{Standalone, changes_of, read_frame};
use crate::store::checksum;

/// In the data directory: what is known of each replica, and files on their way to one.
pub(super) const DIRECTORY: &str = "replicas";
const SCRATCH: &str = "replicas/scratch";

/// A question for the catalog, which only [`Writer`](super::Writer) makes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Question(Asked);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Asked {
    /// What has happened since that position. It ends with a capture of the open live files, unless the
    /// newest commit is still `captured`. At any other commit, a database's files need not fit together.
    Cut { after: Option<JournalPosition>, captured: Option<Ts> },
    /// The row of a blob, if anything uses it.
    Blob(BlobId),
    /// Lines for `scrub` about these blobs, each with what is wrong and whether that has been mended.
    Findings(Vec<(BlobId, String, bool)>),
    /// These blobs have been mended, so the kernel must forget their bytes.
    Mended(Vec<BlobId>),
}

/// An encoded answer, and what has to be kept while it is used.
pub type Answer = (Vec<u8>, Box<dyn Send>);

/// Whoever can get a question to the open catalog.
pub trait Source {
    /// Asks it.
    fn ask(&self, question: &Question) -> Result<Answer>;
}

pub(super) fn ask<T: DeserializeOwned>(
    source: &dyn Source,
    asked: Asked,
) -> Result<(T, Box<dyn Send>)> {
    let (bytes, held) = source.ask(&Question(asked))?;
    Ok((format::decode(&bytes)?, held))
}

/// One state of the catalog, whose commit is held.
#[derive(Serialize, Deserialize)]
pub(super) struct Cut {
    pub point: Point,
    pub news: News,
}

#[derive(Serialize, Deserialize)]
pub(super) enum News {
    /// Frames of the journal, and the blobs that they name.
    Steps(Vec<u8>, Vec<UsedBlob>),
    /// A copy of the index, by its path in the data directory.
    Everything(PathBuf),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct UsedBlob {
    pub id: BlobId,
    pub home: Uuid,
    pub len: u64,
    pub sum: Sum,
}

impl UsedBlob {
    pub fn of(row: &BlobRow) -> Self {
        Self { id: row.id, home: row.home, len: row.len, sum: row.sum }
    }

    fn find(index: &Index, id: BlobId) -> Result<Option<Self>> {
        Ok(index.blob(id)?.filter(|row| row.refs > 0).as_ref().map(Self::of))
    }
}

/// A file in the data directory that goes with this value, or else at the next mount.
pub(super) struct Scratch(pub PathBuf);

impl Scratch {
    pub fn new(root: &Path) -> Result<Self> {
        fs::create_dir_all(root.join(SCRATCH)).at(SCRATCH)?;
        Ok(Self(root.join(SCRATCH).join(runtime::new_uuid().to_string())))
    }

    pub fn create(&self) -> Result<File> {
        File::options().read(true).write(true).create_new(true).open(&self.0).at(&self.0)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

pub(super) fn steps_in(mut frames: &[u8]) -> impl Iterator<Item = Result<Step<'static>>> {
    std::iter::from_fn(move || {
        let damaged =
            || Error::Damaged("a step of the journal does not match its checksum".to_owned());
        (!frames.is_empty()).then(|| read_frame(&mut frames)?.ok_or_else(damaged))
    })
}

/// The catalog in this process.
#[derive(Clone)]
pub(crate) struct Local(pub Arc<Engine>, pub Arc<Standalone>);

fn position_at(journal: &File, number: u64, offset: u64) -> Result<JournalPosition> {
    let from = Sum { len: offset.saturating_sub(4096), checksum: 0 };
    Ok(JournalPosition {
        number,
        offset,
        checksum: checksum::read(journal, from, offset)?.checksum,
    })
}

/// The steps between two positions, unless the journal does not lead from the one to the other.
fn steps_between(
    index: &Index,
    journal: &File,
    from: JournalPosition,
    to: JournalPosition,
) -> Result<Option<News>> {
    if from.number != to.number
        || from.offset > to.offset
        || position_at(journal, from.number, from.offset)? != from
    {
        return Ok(None);
    }
    let (mut frames, mut blobs) = (vec![0; in_memory(to.offset - from.offset)], BTreeMap::new());
    journal.read_exact_at(&mut frames, from.offset)?;
    for step in steps_in(&frames) {
        let Ok(step) = step else { return Ok(None) };
        let records = changes_of(&step).iter().filter_map(|change| match change {
            Change::Record { now, .. } => now.as_ref(),
            _ => None,
        });
        let summed = if let Step::Sum(id, _) = step { Some(id) } else { None };
        for id in records.flat_map(format::Record::extents).map(|it| it.blob).chain(summed) {
            blobs.extend(UsedBlob::find(index, id)?.map(|it| (id, it)));
        }
    }
    Ok(Some(News::Steps(frames, blobs.into_values().collect())))
}

impl Local {
    /// Deletes what a writer that was killed has left.
    pub fn clear_scratch(&self) {
        let _ = fs::remove_dir_all(self.0.env().store.root().join(SCRATCH));
    }

    fn cut(&self, after: Option<JournalPosition>, captured: Option<Ts>) -> Result<Answer> {
        let (engine, root) = (&self.0, self.0.env().store.root());
        let index = engine.connect()?;
        let cut = index.transaction(|| {
            // A checkpoint leaves out staged rows, so no large commit may be half worked out.
            let alone = after.is_none().then(|| engine.large_commit());
            let (held, end, next_id) = engine.step(|state| -> Result<_> {
                if captured != Some(state.head().ts) && state.has_changed_live_files() {
                    state.capture_all(Caller::current().author())?;
                }
                state.flush()?;
                // The first read fixes the state that the other connection sees.
                index.find_unfolded()?;
                Ok((Snapshot::of_head(engine, state), self.1.end_of_journal(root), state.ids().end))
            })?;
            drop(alone);
            let (number, offset, journal) = end.ok_or(Error::DiskFull)?;
            let (position, env) = (position_at(&journal, number, offset)?, engine.env());
            let point = Point {
                ts: held.commit(),
                time: env.clock.now(),
                position,
                next_id,
                retain_secs: env.retain.as_secs(),
                history_secs: env.history.as_secs(),
            };
            let (news, scratch) = if let Some(after) = after {
                let Some(steps) = steps_between(&index, &journal, after, position)? else {
                    return Ok(None);
                };
                (steps, None)
            } else {
                let scratch = Scratch::new(root)?;
                index.copy_to(&scratch.0, || true)?;
                (
                    News::Everything(scratch.0.strip_prefix(root).unwrap_or(&scratch.0).to_owned()),
                    Some(scratch),
                )
            };
            Ok(Some((format::encode(&Cut { point, news })?, Box::new((held, scratch)) as _)))
        })?;
        cut.map_or_else(|| self.cut(None, captured), Ok)
    }

    fn findings(&self, blobs: &[(BlobId, String, bool)]) -> Result<Vec<u8>> {
        let finding = |(id, detail, repaired): &(BlobId, String, bool)| {
            (
                *id,
                Finding {
                    problem: "replica",
                    detail: detail.clone(),
                    repaired: *repaired,
                    ..Finding::default()
                },
            )
        };
        let (mut lines, all) = (Vec::new(), Vec::from_iter(blobs.iter().map(finding)));
        let named = self.0.read(|index| findings_for(index, &all))?;
        // Only the replica's own history has the rest.
        let nameless = all
            .iter()
            .map(|it| &it.1)
            .filter(|it| named.iter().all(|other| other.detail != it.detail));
        named.iter().chain(nameless).try_for_each(|it| it.write(&mut lines)).map(|()| lines)
    }

    fn forget_bytes(&self, blobs: &[BlobId]) -> Result<()> {
        self.0.env().damaged.lock().retain(|id| !blobs.contains(id));
        let mut nodes = Vec::new();
        self.0.read(|index| {
            index.each_use(&mut |it| {
                if let User::Live(created) | User::Past(created, _) = it.user
                    && it.record.extents().iter().any(|extent| blobs.contains(&extent.blob))
                {
                    let (id, version, serial) =
                        (it.file, it.record.version(it.file), it.record.serial);
                    nodes.push(Node(Target::Live { branch: Branch::LIVE, id, version, created }));
                    nodes.extend([
                        Node::lasting(id),
                        Node(Target::ReadOnly { id, serial, created }),
                    ]);
                }
                Ok(())
            })
        })?;
        if let Some(cache) = self.0.env().cache() {
            for node in nodes {
                cache.outdate_bytes(node);
                cache.forget_bytes(node);
            }
        }
        Ok(())
    }
}

impl Source for Local {
    fn ask(&self, question: &Question) -> Result<Answer> {
        let bytes = match &question.0 {
            &Asked::Cut { after, captured } => return self.cut(after, captured),
            Asked::Blob(id) => format::encode(&UsedBlob::find(self.0.lock().index(), *id)?),
            Asked::Findings(blobs) => format::encode(&self.findings(blobs)?),
            Asked::Mended(blobs) => format::encode(&self.forget_bytes(blobs)?),
        };
        Ok((bytes?, Box::new(())))
    }
}
