//! Makes a new index: from `backup/` as far as that goes, and from the `.sql` files and the store
//! for whatever came later.

use std::collections::{BTreeMap, HashSet};
use std::ops::ControlFlow;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use uuid::Uuid;

use crate::check::{Aside, Finding};
use crate::error::{AtPath, Error, Result};
use crate::format::{
    Action, BACKUP_DIRECTORY, Body, Change, ChangeSet, Clock, Container, Content, Extent,
    INDEX_FILE_NAME, Link, Presence, REDO_FILE_NAME, Record, Role, Subject, Time, Ts,
    WAL_FILE_NAME,
};
use crate::ids::{BlobId, FileId};
use crate::index::{At, Counter, IndexWriter, Sweep, User};
use crate::ledger::first_commit;
use crate::metadata::Described;
use crate::node::Caller;
use crate::standalone::{Replayed, number_after_a_loss, replay_backup};
use crate::store::{Found, Store, survey};
use crate::view::{path_of, path_to};
use crate::{metadata, store};

/// Most tools pass over a directory whose name begins so.
const RECOVERED: &str = "_recovered";

/// Far more ids than the commits that are missing from the end of a journal can have used.
const ID_GAP: u64 = 1 << 32;
const BATCH: u32 = 1024;

/// The blobs in the store, by their directories.
type Blobs = BTreeMap<Uuid, Vec<BlobId>>;

struct Rebuild<'a> {
    index: &'a IndexWriter,
    store: Store,
    next_id: u64,
    next_ts: Ts,
    unknown: Vec<Finding>,
}

/// Returns what it could not know.
pub(super) fn rebuild(root: &Path, aside: &Aside) -> Result<Vec<Finding>> {
    let Replayed { index, mut last_id, last_ts } = replay_backup(root)?;
    let mut blobs = Blobs::new();
    survey(root, |path, found| {
        if let (Found::Blob(home, id), true) = (found, path.is_file()) {
            blobs.entry(home).or_default().push(id);
            // A foreign file's name must not use up the ids.
            last_id = last_id.max(if id.0 < ID_GAP << 24 { id.0 } else { 0 });
        }
        Ok(ControlFlow::Continue(()))
    })?;
    // A blob that is moving to another store can be found twice.
    for ids in blobs.values_mut() {
        ids.sort();
        ids.dedup();
    }
    let (next_id, next_ts) = (last_id + ID_GAP, number_after_a_loss(last_ts));
    let mut it =
        Rebuild { index: &index, store: Store::new(root)?, next_id, next_ts, unknown: Vec::new() };
    index.transaction(|| it.run(&blobs))?;
    let unknown = it.unknown;
    replace_index(root, aside, index).map(|()| unknown)
}

/// Gives a member of a cluster an empty index. Its next mount loads the cluster's.
pub(super) fn begin_again(root: &Path, aside: &Aside) -> Result<Vec<Finding>> {
    replace_index(root, aside, IndexWriter::create_new(root, &first_commit())?)?;
    let detail = "this host's drafts and unfinished files, whose bytes are now in aside/; the next mount takes all else from the cluster".to_owned();
    Ok(vec![Finding { problem: "unknown", detail, ..Finding::default() }])
}

fn replace_index(root: &Path, aside: &Aside, index: IndexWriter) -> Result<()> {
    let move_aside = |name: &str| {
        let path = root.join(name);
        if path.exists() { aside.take(&path).map(drop) } else { Ok(()) }
    };
    [REDO_FILE_NAME, WAL_FILE_NAME, INDEX_FILE_NAME].into_iter().try_for_each(move_aside)?;
    index.install(root)?;
    move_aside(BACKUP_DIRECTORY)
}

impl Rebuild<'_> {
    fn run(&mut self, blobs: &Blobs) -> Result<()> {
        let last = self.index.newest_commit()?;
        self.say(None, if last.ts == Ts::ZERO {
            "there is no backup of the index, so history, snapshots and the names of parts are lost".to_owned()
        } else {
            format!(
                "whatever came after commit {} ({}), the last in the backup, and any draft or \
                 transaction that was open",
last.ts.0, last.time
            )
        });
        self.index.forget_work()?;
        for set in self.index.staged_sets()? {
            while self.index.discard_staged(set, BATCH)? {}
        }
        self.commit(Vec::new())?;
        for described in metadata::read_catalog(self.store.root())? {
            self.place(&described, if last.ts == Ts::ZERO { Time::EPOCH } else { last.time })?;
        }
        let mut present = HashSet::new();
        for (&home, ids) in blobs {
            self.take_in(home, ids)?;
            present.extend(ids);
        }
        self.forget_reclaimed(&present)?;
        self.index.set_counter(Counter::NextId, Some(self.next_id))
    }

    fn say(&mut self, path: Option<Vec<u8>>, detail: String) {
        self.unknown.push(Finding { problem: "unknown", path, detail, ..Finding::default() });
    }

    fn new_id<T: From<u64>>(&mut self) -> T {
        self.next_id += 1;
        (self.next_id - 1).into()
    }

    fn commit(&mut self, changes: Vec<Change>) -> Result<()> {
        let time = Clock::default().now().max(Time(self.index.newest_commit()?.time.0 + 1));
        let (author, action, subject) =
            (Caller::current().author(), Action::Recover, Subject::File(FileId::ROOT));
        self.index.apply(
            self.next_ts,
            &ChangeSet { id: self.new_id(), time, author, action, subject, changes, host: None },
        )?;
        self.next_ts = self.next_ts.next();
        Ok(())
    }

    /// A record that is the data directory's owner's alone.
    fn record(&mut self, body: Body, time: Time) -> Result<Record> {
        let owner = self.store.root().metadata()?;
        let record = Record::new(body, 0o600, (owner.uid(), owner.gid()), time);
        let (permissions, nlink) = if record.is_directory() { (0o700, 2) } else { (0o600, 1) };
        Ok(Record { permissions, nlink, serial: self.new_id(), ..record })
    }

    fn add_directory(&mut self, link: Link, role: Role) -> Result<(FileId, Vec<Change>)> {
        let (id, time, parent) = (self.new_id(), Clock::default().now(), link.parent);
        let record = self.record(Body::Directory { parent, role }, time)?;
        let changes = vec![
            Change::Entry { link, was: None, now: Some(id) },
            Change::Record { id, was: None, now: Some(record) },
            Change::Touch { id: parent, time, subdirectories: 1 },
        ];
        Ok((id, changes))
    }

    /// Puts a database or table where its `.sql` file is, if that is newer than `known_until`.
    fn place(&mut self, described: &Described, known_until: Time) -> Result<()> {
        let live = self.index.tree(At::Live);
        let parent =
            described.database.map_or(Ok(Some(FileId::ROOT)), |uuid| self.index.container(uuid))?;
        let role_of = |id| Ok::<_, Error>(live.record(id)?.and_then(|row| row.value.role()));
        let Some(parent) = parent else { return Ok(()) };
        if parent != FileId::ROOT
            && (live.link(parent)?.is_none()
                || !matches!(role_of(parent)?, Some(Role::Database(_))))
        {
            return Ok(());
        }
        let (link, known) =
            (Link::new(parent, &described.name), self.index.container(described.uuid)?);
        if let Some(id) = known {
            let fits = live.link(id)?.is_some_and(|now| {
                now != link && (now.parent == FileId::ROOT) == (parent == FileId::ROOT)
            });
            if !fits || described.changed <= known_until {
                return Ok(());
            }
        }
        if let Some((other, row)) = live.child(parent, &link.name)? {
            let uuid = row.value.container().map(|container| container.uuid).unwrap_or_default();
            self.rename(other, Link::new(parent, uuid.to_string().as_bytes()))?;
        }
        let detail = if let Some(id) = known {
            self.rename(id, link.clone())?;
            "it has this name by its .sql file, which is newer than the backup"
        } else {
            let presence =
                if described.is_detached { Presence::Detached } else { Presence::Attached };
            let container = Container { uuid: described.uuid, presence };
            let role = if parent == FileId::ROOT {
                Role::Database(container)
            } else {
                Role::Table(container)
            };
            let (id, mut changes) = self.add_directory(link.clone(), role)?;
            changes.push(Change::Xattrs { id, now: described.definition.clone() });
            self.commit(changes)?;
            "only its .sql file tells of it, so its owner and mode are not known; it has mode 0700"
        };
        self.say(path_to(live, &link)?, detail.to_owned());
        Ok(())
    }

    fn rename(&mut self, id: FileId, to: Link) -> Result<()> {
        let (live, time) = (self.index.tree(At::Live), Clock::default().now());
        let (from, row) = (live.link(id)?.ok_or(Error::Stale)?, live.require(id)?);
        let mut record = Record { serial: self.new_id(), ..row.value };
        record.set_parent(to.parent);
        self.commit(vec![
            Change::Touch { id: from.parent, time, subdirectories: -1 },
            Change::Touch { id: to.parent, time, subdirectories: 1 },
            Change::Entry { link: from, was: Some(id), now: None },
            Change::Entry { link: to, was: None, now: Some(id) },
            Change::Record { id, was: Some(row.created), now: Some(record) },
        ])
    }

    /// Notes where the blobs of one store directory are, and gives names to those that have none.
    fn take_in(&mut self, home: Uuid, ids: &[BlobId]) -> Result<()> {
        let (live, table, mut nameless) =
            (self.index.tree(At::Live), self.index.container(home)?, Vec::new());
        let len_of =
            |id| self.store.peek(id, home).and_then(|it| it.metadata()).map_or(0, |it| it.len());
        for &id in ids {
            let row = self.index.blob(id)?.filter(|row| row.refs > 0);
            // Something has been appended to it that no known commit has.
            nameless.extend(row.as_ref().filter(|row| row.len < len_of(id)).map(|row| row.id));
            if row.is_none() {
                // Without a row it is a stray, which is moved aside. With one it would be deleted.
                self.index.blob_deleted(id)?;
                nameless.extend((id.0 < self.next_id - ID_GAP / 2).then_some(id));
            } else if table.is_none() && !home.is_nil() {
                self.store.link(id, home, Uuid::nil())?;
                self.index.blob_moved(id, Uuid::nil())?;
            } else {
                self.index.blob_moved(id, home)?;
            }
        }
        nameless.retain(|&id| len_of(id) > 0);
        let Some(table) = table.filter(|_| !nameless.is_empty()) else { return Ok(()) };
        if live.link(table)?.is_none_or(|link| link.parent == FileId::ROOT) {
            return Ok(());
        }
        let is_free = live.entry(table, RECOVERED.as_bytes())?.is_none();
        let name =
            if is_free { RECOVERED.to_owned() } else { format!("{RECOVERED}.{}", self.next_ts.0) };
        let (directory, changes) =
            self.add_directory(Link::new(table, name.as_bytes()), Role::Plain)?;
        self.commit(changes)?;
        for batch in nameless.chunks(BATCH as usize) {
            let mut changes = vec![Change::Touch {
                id: directory,
                time: Clock::default().now(),
                subdirectories: 0,
            }];
            for &blob in batch {
                changes.extend(self.add_part(directory, home, blob)?);
            }
            self.commit(changes)?;
        }
        let detail = format!(
            "the names of the {} files here are not known; each may be a part, an old version of one, \
             one with more appended, or what a writer had not finished",
            nameless.len()
        );
        self.say(path_of(live, directory)?, detail);
        Ok(())
    }

    fn add_part(&mut self, directory: FileId, home: Uuid, blob: BlobId) -> Result<[Change; 2]> {
        let path = self.store.root().join(self.store.locate(blob, home)?);
        let (file, id) = (path.metadata().at(&path)?, self.new_id());
        self.index.add_blob(blob, home)?;
        self.index.set_blob_len(blob, file.len(), file.blocks())?;
        let content =
            Content { extents: vec![Extent::plain(blob, file.len())], blocks: file.blocks() };
        let time = Time::from_parts(file.mtime(), file.mtime_nsec());
        let record =
            self.record(Body::File { version: FileId::first_version(id), content }, time)?;
        let link = Link::new(directory, format!("{:016x}", blob.0).as_bytes());
        Ok([
            Change::Entry { link, was: None, now: Some(id) },
            Change::Record { id, was: None, now: Some(record) },
        ])
    }

    /// The journal does not say what history has expired. The blobs that are gone do.
    fn forget_reclaimed(&mut self, present: &HashSet<BlobId>) -> Result<()> {
        let index = self.index;
        for row in index.all_dropped()? {
            if !self.store.root().join(store::directory_of(row.dropped.uuid)).exists() {
                index.mark_reclaiming(row.id)?;
                while index.retire_some(row.id, row.ts)? {}
            }
        }
        let mut gone = Vec::new();
        index.each_other_use(&mut |it| {
            gone.extend(
                it.record
                    .extents()
                    .iter()
                    .any(|extent| !present.contains(&extent.blob))
                    .then_some((it.user, it.file)),
            );
            Ok(())
        })?;
        let mut expired = 0;
        for (user, file) in gone {
            if let User::Past(created, deleted) = user {
                let commits = index.unpinned_commits(created, deleted, u32::MAX)?;
                expired += commits.len();
                commits.into_iter().try_for_each(|commit| index.expire_commit(commit))?;
            } else if let Some(file) = index.unfinished(file)? {
                index.remove_unfinished(&file)?;
            }
        }
        if expired > 0 {
            self.say(None, format!("whether the old versions that are not in the store were reclaimed or lost; the {expired} unpinned commits that show them are expired"));
        }
        let mut sweep = Sweep::new(Ts::ZERO, Ts::NEWEST);
        while !sweep.is_done() {
            sweep = index.sweep(&sweep, BATCH)?;
        }
        Ok(())
    }
}
