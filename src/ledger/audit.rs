//! The audit trail: a line of JSON in the data directory for each DDL, restore and purge.
//!
//! Adding up a table takes as long as it has parts, and DDL must not wait for that. So a line first
//! says where its bytes can be counted, and a second line brings the count.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Ledger;
use crate::error::Result;
use crate::format::AUDIT_FILE_NAMES;
use crate::format::{Action, Author, ChangeSet, Presence, Time, Ts, Xattrs};
use crate::ids::FileId;
use crate::index::{Commit, DroppedRow};
use crate::view::path_of;

/// Past this, the file takes the place of the one before it.
const MAX_FILE_BYTES: u64 = 8 << 20;

#[derive(Serialize, Deserialize)]
pub(crate) enum AuditLine {
    Entry(Box<AuditEntry>),
    Bytes(Key, Option<u64>),
}

/// Tells an entry from every other.
pub(crate) type Key = (Time, FileId, Vec<u8>);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct AuditEntry {
    pub time: Time,
    pub ts: Option<Ts>,
    pub action: String,
    #[serde(with = "text_or_bytes")]
    pub path: Vec<u8>,
    /// The path that it had, if it has been renamed.
    #[serde(with = "text_or_bytes")]
    pub from: Vec<u8>,
    /// The commit that a restore has gone back to, or before which history has been expired.
    pub to_ts: Option<Ts>,
    pub uuid: Option<Uuid>,
    pub author: Author,
    pub host: Option<String>,
    /// What to add up, if anything: the directory, or else the path, as of that commit or else of now.
    pub counted: Option<(FileId, Option<Ts>)>,
}

/// A path is text if it is UTF-8, so that people can read the file.
mod text_or_bytes {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    #[derive(Serialize, Deserialize)]
    #[serde(untagged)]
    enum Path {
        Text(String),
        Bytes(Vec<u8>),
    }

    pub fn serialize<S: Serializer>(path: &[u8], to: S) -> Result<S::Ok, S::Error> {
        String::from_utf8(path.to_vec())
            .map_or_else(|it| Path::Bytes(it.into_bytes()), Path::Text)
            .serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<u8>, D::Error> {
        Ok(match Path::deserialize(from)? {
            Path::Text(text) => text.into(),
            Path::Bytes(bytes) => bytes,
        })
    }
}

impl AuditEntry {
    fn new(time: Time, author: Author, action: &str) -> Self {
        Self {
            time,
            ts: None,
            action: action.to_owned(),
            path: Vec::new(),
            from: Vec::new(),
            to_ts: None,
            uuid: None,
            author,
            host: None,
            counted: None,
        }
    }

    pub fn of_purge(
        time: Time,
        author: Author,
        DroppedRow { id, dropped, .. }: &DroppedRow,
    ) -> Self {
        let path = Vec::from_iter(
            [&dropped.database_name].into_iter().chain(&dropped.table_name).cloned(),
        )
        .join(&b'/');
        Self {
            path,
            uuid: Some(dropped.uuid),
            counted: Some((*id, dropped.before_removal)),
            ..Self::new(time, author, "purge")
        }
    }

    pub fn of_restore(commit: Commit, author: Author, path: Vec<u8>, to: Ts) -> Self {
        Self {
            ts: Some(commit.ts),
            path,
            to_ts: Some(to),
            counted: Some((FileId::NONE, Some(commit.ts))),
            ..Self::new(commit.time, author, "restore")
        }
    }

    pub fn of_expiry(time: Time, author: Author, before: Ts) -> Self {
        Self { to_ts: Some(before), ..Self::new(time, author, "expire") }
    }

    pub fn key(&self) -> Key {
        (self.time, self.counted.map_or(FileId::NONE, |it| it.0), self.path.clone())
    }
}

#[derive(Default)]
pub(super) struct Audit {
    file: Option<File>,
    /// Lines that the disk has not taken.
    unwritten: Vec<u8>,
    /// The entries whose bytes have not been counted. It is `None` until those of earlier mounts have been looked for.
    uncounted: Option<Vec<AuditEntry>>,
}

fn paths(root: &Path) -> [PathBuf; 2] {
    AUDIT_FILE_NAMES.map(|name| root.join(name))
}

/// Its lines, oldest first. One that a crash has cut short is passed over.
pub(crate) fn read_audit(root: &Path) -> impl Iterator<Item = AuditLine> {
    // The newer is opened first. If it takes the other's place meanwhile, it must not be read twice.
    let [old, new] = paths(root);
    let identity = |file: &File| file.metadata().ok().map(|it| it.ino());
    let new = File::open(new).ok();
    let old = File::open(old).ok().filter(|it| identity(it) != new.as_ref().and_then(identity));
    let lines = |file| BufReader::new(file).split(b'\n').map_while(io::Result::ok);
    old.into_iter().chain(new).flat_map(lines).filter_map(|it| serde_json::from_slice(&it).ok())
}

impl Audit {
    fn write(&mut self, root: &Path) -> io::Result<()> {
        let [old, path] = paths(root);
        let mut file = self
            .file
            .take()
            .map_or_else(|| File::options().read(true).append(true).create(true).open(&path), Ok)?;
        let (len, mut last) = (file.metadata()?.len(), [b'\n']);
        if len > 0 && file.read_exact_at(&mut last, len - 1).is_ok() && last != [b'\n'] {
            file.write_all(b"\n")?;
        }
        file.write_all(&self.unwritten).inspect_err(|_| drop(file.set_len(len)))?;
        self.unwritten = Vec::new();
        if len > MAX_FILE_BYTES {
            return fs::rename(path, old);
        }
        self.file = Some(file);
        Ok(())
    }
}

/// What DDL can change of a table or a database.
#[derive(PartialEq)]
pub(super) struct Definition {
    path: Vec<u8>,
    uuid: Uuid,
    presence: Presence,
    access: (u32, u32, u16),
    xattrs: Xattrs,
}

impl Ledger {
    /// It cannot fail, since what it records has happened. On a full disk, the line is written later.
    pub fn add_to_audit(&mut self, line: Option<&AuditLine>) {
        let audit = &mut self.audit;
        if let Some(Ok(text)) =
            line.filter(|_| (audit.unwritten.len() as u64) < MAX_FILE_BYTES).map(serde_json::to_vec)
        {
            audit.unwritten.extend(text.into_iter().chain([b'\n']));
        }
        if !audit.unwritten.is_empty()
            && let Err(error) = audit.write(self.env.store.root())
            && line.is_some()
        {
            tracing::warn!(%error, "the audit trail is behind, and will be written later");
        }
    }

    pub fn audit(&mut self, entry: &AuditEntry) {
        self.add_to_audit(Some(&AuditLine::Entry(entry.clone().into())));
        if let Some(uncounted) = self.audit.uncounted.as_mut().filter(|_| entry.counted.is_some()) {
            uncounted.push(entry.clone());
        }
        self.env.reclaim.set(self.now().plus(std::time::Duration::from_secs(2)));
    }

    /// It is `None` the first time, when only the files know.
    pub fn take_uncounted(&mut self) -> Option<Vec<AuditEntry>> {
        self.add_to_audit(None);
        self.audit.uncounted.replace(Vec::new())
    }

    pub(super) fn definitions(&self, containers: &[FileId]) -> Result<Vec<Option<Definition>>> {
        let tree = self.live();
        let of = |id| {
            let Some((record, container)) =
                tree.record(id)?.and_then(|row| row.value.container().map(|it| (row.value, it)))
            else {
                return Ok(None);
            };
            let (path, access) = (
                path_of(tree, id)?.unwrap_or_default(),
                (record.uid, record.gid, record.permissions),
            );
            Ok(Some(Definition {
                path,
                uuid: container.uuid,
                presence: container.presence,
                access,
                xattrs: tree.xattrs(id)?,
            }))
        };
        containers.iter().copied().map(of).collect()
    }

    /// Follows a commit that has replaced the records of `containers`.
    pub(super) fn audit_commit(
        &mut self,
        set: &ChangeSet,
        containers: &[FileId],
        before: Vec<Option<Definition>>,
    ) -> Result<()> {
        use Presence::{Attached, Detached, Dropped};
        let ts = self.head.ts;
        for ((&id, old), new) in containers.iter().zip(before).zip(self.definitions(containers)?) {
            let Some(new) = new.filter(|new| old.as_ref() != Some(new)) else { continue };
            let old_path = old.as_ref().map(|it| it.path.clone()).unwrap_or_default();
            let (action, counted_at) = match (old.map(|it| it.presence), new.presence) {
                (None | Some(Dropped), Dropped) => continue,
                (None, _) => ("create", Some(ts)),
                (_, Dropped) => {
                    let row = self.index.dropped(id)?.filter(|it| it.dropped.table_name.is_some());
                    (
                        "drop",
                        Some(row.and_then(|it| it.dropped.before_removal).unwrap_or(Ts(ts.0 - 1))),
                    )
                }
                (Some(Dropped), _) => ("undrop", Some(ts)),
                (Some(Attached), Detached) => ("detach", None),
                (Some(Detached), Attached) => ("attach", None),
                _ if old_path != new.path => ("rename", None),
                _ => ("alter", None),
            };
            let (path, from) = match action {
                "drop" => (old_path, Vec::new()),
                "rename" => (new.path, old_path),
                _ => (new.path, Vec::new()),
            };
            let counted =
                counted_at.filter(|_| set.action != Action::Create).map(|at| (id, Some(at)));
            let entry = AuditEntry::new(set.time, set.author.clone(), action);
            self.audit(&AuditEntry {
                ts: Some(ts),
                path,
                from,
                uuid: Some(new.uuid),
                host: set.host.clone(),
                counted,
                ..entry
            });
        }
        Ok(())
    }
}
