//! What is stored about drafts. Unlike the rest of the model, it is about one host's work.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::change::Author;
use super::extent::Extent;
use super::record::{Record, Xattrs};
use super::time::Time;
use super::{Link, decode, encode};
use crate::error::Result;
use crate::ids::{BlobId, FileId, VersionId};

/// Enough of an open draft to end it after the daemon has died.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SavedDraft {
    pub file: FileId,
    pub version: VersionId,
    /// Its content is its frozen bytes.
    pub record: Record,
    pub xattrs: Xattrs,
    pub tail: SavedTail,
    pub home: Uuid,
    pub rewrite: bool,
    pub names: Vec<Link>,
    pub synced: bool,
    pub state: DraftState,
    pub author: Author,
}

/// The blob that takes a draft's writes, and the offset at which the draft's own bytes begin in it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum SavedTail {
    None,
    Plain(BlobId, u64),
    Patch(BlobId, u64),
}

impl SavedTail {
    pub fn place(self) -> Option<(BlobId, u64)> {
        match self {
            Self::None => None,
            Self::Plain(blob, start) | Self::Patch(blob, start) => Some((blob, start)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum DraftState {
    Open,
    /// Its writers have finished, and it waits for a cluster to take it.
    Closed,
    /// It is a live file's, and commits as it stands. It began from this version.
    Live(VersionId),
    /// Its commit may be in a cluster's log.
    Sent,
    /// In a cluster: it has only been appended to.
    Appending(Progress, Base),
}

/// How far a draft is on its way into a cluster's log.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Progress {
    Open,
    Closed,
    Sent,
}

/// The version that a draft continues, and how many of the draft's bytes are that version's.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Base {
    pub version: VersionId,
    pub len: u64,
}

impl DraftState {
    pub fn new(progress: Progress, appended_to: Option<Base>) -> Self {
        match (progress, appended_to) {
            (_, Some(base)) => Self::Appending(progress, base),
            (Progress::Open, None) => Self::Open,
            (Progress::Closed, None) => Self::Closed,
            (Progress::Sent, None) => Self::Sent,
        }
    }

    pub fn progress(self) -> Progress {
        match self {
            Self::Open | Self::Live(_) => Progress::Open,
            Self::Closed => Progress::Closed,
            Self::Sent => Progress::Sent,
            Self::Appending(progress, _) => progress,
        }
    }

    pub fn appended_to(self) -> Option<Base> {
        if let Self::Appending(_, base) = self { Some(base) } else { None }
    }
}

/// The bytes of a draft that could not be published.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Unfinished {
    pub id: FileId,
    pub time: Time,
    /// Where it would have appeared.
    pub path: Vec<u8>,
    pub record: Record,
    pub author: Author,
    /// It is stored after the rest, and a row may end without it.
    #[serde(skip)]
    pub origin: Option<Origin>,
}

/// What decides when an unfinished file goes, and what that frees.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Origin {
    pub table: Option<Uuid>,
    /// Its only writer was given an error, and so does not count on it.
    pub was_told: bool,
    pub continuation: Option<Continuation>,
}

/// A committed blob as it was before an append continued it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Continuation {
    pub start: u64,
    /// How much of it had been summed, and to what.
    pub summed: u64,
    pub checksum: u64,
}

impl Unfinished {
    pub fn encode(&self) -> Result<Vec<u8>> {
        encode(&(self, self.origin))
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let with_origin = decode(bytes).map(|(file, origin)| Self { origin, ..file });
        with_origin.or_else(|_| decode(bytes))
    }

    /// `<id>.<db>.<table>.<file>`: the path with dots for slashes, cut from the left to fit.
    pub fn name(&self) -> Vec<u8> {
        let mut name = format!("{}.", self.id.0).into_bytes();
        let path = &self.path[self.path.len().saturating_sub(255 - name.len())..];
        let whole_characters = path.iter().skip_while(|&byte| byte & 0xC0 == 0x80);
        name.extend(whole_characters.map(|&byte| if byte == b'/' { b'.' } else { byte }));
        name
    }

    /// Whether it gives way when the disk is full.
    pub fn is_expendable(&self) -> bool {
        self.origin.is_some_and(|origin| origin.was_told)
    }

    /// The committed blob that it has appended to, if any.
    pub fn continued(&self) -> Option<(Extent, Continuation)> {
        self.record.extents().last().copied().zip(self.origin?.continuation)
    }

    /// About how much its removal frees.
    pub fn own_bytes(&self) -> u64 {
        let stored = self.record.content().map_or(0, |content| content.blocks * 512);
        let added = self.continued().map(|(last, before)| last.len.saturating_sub(before.start));
        added.unwrap_or(u64::MAX).min(stored)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Body;

    #[test]
    fn an_unfinished_files_row_can_be_read_with_its_origin_or_without() {
        let origin = Origin { table: Some(Uuid::max()), was_told: true, continuation: None };
        let file = Unfinished {
            id: FileId(7),
            time: Time::EPOCH,
            path: b"db/t/f".to_vec(),
            record: Record::new(Body::Fifo, 0o600, (1, 2), Time::EPOCH),
            author: Author { uid: 1, pid: 3, process: "sh".to_owned() },
            origin: Some(origin),
        };
        let (short, long) = (encode(&file).unwrap(), file.encode().unwrap());
        assert!(long.starts_with(&short));
        let read = [short, long].map(|row| Unfinished::decode(&row).unwrap());
        let found = read.map(|it| (it.author.pid, it.origin.map(|origin| origin.table)));
        assert_eq!(found, [(3, None), (3, Some(origin.table))]);
    }
}
