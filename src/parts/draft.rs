//! One draft: its bytes, its attributes, its writers and the names that it will commit under.

use std::fs::FileTimes;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use uuid::Uuid;

use super::bytes::{Bytes, Tail};
use super::following::KnownAccess;
use super::frozen::Frozen;
use super::life::{Life, Stage, Writer};
use super::needs::Editing;
use super::parting::Witness;
use super::queued::Seal;
use super::rebasing::Appends;
use super::seam::Services;
use crate::error::{Error, Result};
use crate::format::{
    Author, Base, Body, Content, DraftState, LINEAGE, Link, Object, Progress, Record, SavedDraft,
    SavedTail, Time, Ts, Xattrs,
};
use crate::ids::BlobId;
use crate::ids::{FileId, VersionId};
use crate::ledger::Env;
use crate::node::{AttrChange, Branch, Caller, Node, Target};
use crate::runtime::{Guard, Mutex, rank};
use crate::store::Upload;
use crate::sys;

pub(crate) struct Draft {
    pub branch: Branch,
    pub file: FileId,
    /// The version that it will be.
    pub version: VersionId,
    /// The version whose inode number it reports. vim refuses to write a file whose number has
    /// changed between `stat` and `open`.
    pub shown_as: VersionId,
    pub began: Time,
    /// Its file is [live](super::live).
    pub is_live: bool,
    inner: Mutex<Inner, { rank::DRAFT }>,
    /// Held for an upload. So the last to end is also the newest.
    pub(super) uploading: Mutex<(), { rank::UPLOAD }>,
}

#[expect(clippy::struct_excessive_bools, reason = "any of them can hold with any other")]
pub(crate) struct Inner {
    /// The attributes. Its body is not kept up to date.
    pub(super) record: Record,
    pub(super) xattrs: Xattrs,
    pub(super) bytes: Bytes,
    pub(super) editing: Editing,
    /// If its file is live: the version that it began from, or that was last captured of it.
    pub(super) live_base: Option<VersionId>,
    /// Committed bytes that equal a lent tail, and that the version can share instead.
    pub(super) same_bytes: Option<Frozen>,
    /// The store directory for new blobs.
    pub(super) home: Uuid,
    /// Whether the file has a committed version, whose names are then the draft's too.
    pub(super) rewrite: bool,
    /// Names that the index does not have yet.
    pub(super) names: Vec<Link>,
    /// The name of the database whose journal it may be.
    pub(super) journal_of: Option<Link>,
    /// In a cluster: a name that its file had when it began. History may not keep that for as long.
    pub(super) opened_as: Option<Link>,
    /// The last process that was given the committed version although the draft had other bytes.
    pub(super) misled_reader: Option<u32>,
    /// How it lost its last name, if it has.
    pub(super) removal: Option<Removal>,
    /// One for each writing handle. The last stays until the draft ends or is opened again.
    pub(super) writers: Vec<Writer>,
    pub(super) witnesses: Vec<Witness>,
    pub(super) author: Author,
    pub(super) life: Life,
    pub(super) changed: Changed,
    /// Whether the index has a row from which recovery can end it.
    pub(super) has_row: bool,
    /// When a writer last called `close`, if that was reported.
    pub(super) close_called: Option<Time>,
    /// In a cluster: its tail, as it was when it was last uploaded.
    pub(super) upload: Option<Arc<Upload>>,
    pub(super) seal: Seal,
    /// In a cluster: the version that it continues, unless it is to replace whatever has its name.
    pub(super) base: Option<Base>,
    /// In a cluster, unless it is new or has outlasted its daemon.
    pub(super) known_access: Option<KnownAccess>,
    /// It has been moved onto a later version than it began from.
    pub(super) is_moved: bool,
    pub(super) appends: Appends,
    /// One of its writers has had a lock.
    pub(super) was_locked: bool,
    /// A writer has joined it although this host had a newer version than it continues.
    pub(super) is_behind: bool,
    /// Counts the changes of its bytes.
    pub(super) edits: u64,
    /// It has been fitted to what other hosts have committed.
    pub(super) is_fitted: bool,
    /// In a cluster: the lost draft whose synced copy this is.
    pub(super) adopts: Option<VersionId>,
    /// If a [quota](super::quotas) covers it: the size that it may have without asking.
    pub(super) allowed_bytes: Option<u64>,
    /// Why its last write has failed, if that was not the data directory's disk.
    pub(super) refusal: Option<Error>,
}

pub(super) struct Removal {
    pub link: Link,
    pub by: Author,
    /// Its opener had let go by then, and the remover was shown another version.
    pub was_unseen: bool,
    /// The remover had read another version, as `gzip` does before it removes its input.
    pub was_misled: bool,
}

/// What a draft's writers have changed, even if only back to what it was.
#[derive(Clone, Copy, Default)]
pub(super) struct Changed {
    pub bytes: bool,
    pub attributes: bool,
}

impl Changed {
    pub fn any(self) -> bool {
        self.bytes || self.attributes
    }
}

impl Draft {
    pub(super) fn new(
        branch: Branch,
        file: FileId,
        version: VersionId,
        began: Time,
        mut inner: Inner,
    ) -> Self {
        let is_live = inner.live_base.is_some();
        inner.life.is_shown |= is_live;
        Self {
            branch,
            file,
            version,
            shown_as: inner.record.version(file),
            began,
            is_live,
            inner: Mutex::new(inner),
            uploading: Mutex::new(()),
        }
    }

    pub(super) fn lock(&self) -> Guard<'_, Inner> {
        self.inner.lock()
    }

    /// Locks it, and catches up with what the kernel has written.
    pub(super) fn current(&self) -> Result<Guard<'_, Inner>> {
        let mut inner = self.lock();
        inner.catch_up()?;
        Ok(inner)
    }

    fn node_of(&self, version: VersionId) -> Node {
        let of_version =
            Target::Live { branch: self.branch, id: self.file, version, created: Ts::ZERO };
        if self.is_live { Node::lasting(self.file) } else { Node(of_version) }
    }

    pub fn node(&self) -> Node {
        self.node_of(self.version)
    }

    pub fn shown_number(&self) -> u64 {
        self.node_of(self.shown_as).number()
    }

    pub fn is_written_by(&self, caller: &Caller) -> bool {
        self.lock().writers.iter().any(|writer| writer.process == caller.process)
    }

    /// The record that it would commit as now, but for the link count.
    pub fn record(&self) -> Result<Record> {
        let inner = self.current()?;
        Ok(inner.record_with(self.version, inner.bytes.view().content()?))
    }

    /// The space that its own bytes take.
    pub fn stored_bytes(&self) -> u64 {
        self.lock().bytes.tail.as_ref().map_or(0, |tail| match tail.blob.file.metadata() {
            Ok(metadata) if tail.start == 0 => metadata.blocks() * 512,
            _ => tail.len,
        })
    }

    pub fn names(&self) -> Vec<Link> {
        self.lock().names.clone()
    }

    /// The blob that takes its writes.
    pub fn tail_blob(&self) -> Option<BlobId> {
        self.lock().bytes.tail.as_ref().map(|tail| tail.blob.id)
    }

    pub fn author(&self) -> Author {
        self.lock().author.clone()
    }

    pub fn xattrs(&self) -> Xattrs {
        self.lock().xattrs.clone()
    }

    pub(super) fn change_xattrs(&self, now: Time, change: impl FnOnce(&mut Xattrs)) {
        let mut inner = self.lock();
        change(&mut inner.xattrs);
        inner.changed.attributes = true;
        inner.record.ctime = now;
    }

    pub(super) fn set_attr(&self, change: &AttrChange, now: Time) -> Result<()> {
        let mut inner = self.current()?;
        if change.mtime.is_some() {
            inner.watch_for_writes()?;
        }
        change.apply(&mut inner.record);
        inner.changed.attributes = true;
        inner.record.ctime = now;
        Ok(())
    }

    pub(super) fn saved(&self, inner: &Inner) -> SavedDraft {
        let frozen = Content { extents: inner.bytes.frozen.extents(), blocks: 0 };
        // With its old name and no promise, recovery makes an unfinished file of it.
        let kept = inner.removal.as_ref().filter(|removal| {
            let may_be_appended_to = |it: &Writer| it.appends && it.process.pid != removal.by.pid;
            let may_have_appends = inner.writers.iter().any(may_be_appended_to) && !self.is_live;
            inner.is_taken_from_appender() || may_have_appends
        });
        let progress = match inner.life.stage() {
            _ if kept.is_some() || !inner.life.is_waiting_to_commit() => Progress::Open,
            Stage::Queued => Progress::Closed,
            _ => Progress::Sent,
        };
        let appended_to = inner.base.filter(|_| inner.has_only_appends());
        let state =
            inner.live_base.map_or(DraftState::new(progress, appended_to), DraftState::Live);
        SavedDraft {
            file: self.file,
            version: self.version,
            record: inner.record_with(self.version, frozen),
            xattrs: inner.xattrs.clone(),
            tail: inner.bytes.tail.as_ref().map_or(SavedTail::None, Tail::saved),
            home: inner.home,
            rewrite: inner.rewrite,
            names: kept.map_or_else(|| inner.names.clone(), |removal| vec![removal.link.clone()]),
            synced: kept.is_none() && inner.life.is_synced(),
            state,
            author: inner.author.clone(),
        }
    }

    /// Programs such as `dd conv=fsync` sync a file even after they have given up on it.
    pub(super) fn require_whole(&self, env: &Env) -> Result<()> {
        let mut inner = self.current()?;
        if inner.life.is_synced() || !inner.is_failing(env) {
            return Ok(());
        }
        inner.life.note_told();
        Err(inner.cut_short())
    }

    /// Writes its bytes to the disk, with the names that lead to them.
    pub fn write_back(&self, engine: &dyn Services) -> Result<()> {
        let tail =
            self.lock().bytes.tail.as_ref().map(|it| (Arc::clone(&it.blob), it.has_durable_name));
        let Some((blob, has_durable_name)) = tail else { return Ok(()) };
        let durability = &engine.env().durability;
        let sync = || {
            durability.sync_bytes(&blob.file)?;
            if !has_durable_name {
                let home = engine.lock().index().blob(blob.id)?.ok_or(Error::Stale)?.home;
                durability.sync_homes([home].into())?;
                self.lock()
                    .bytes
                    .tail
                    .iter_mut()
                    .for_each(|it| it.has_durable_name |= it.blob.id == blob.id);
            }
            Ok(())
        };
        sync().inspect_err(|_| engine.lock().note_failed_sync())
    }
}

impl Inner {
    /// A draft that is empty, new and nameless so far.
    pub(super) fn new(record: Record, home: Uuid, author: Author) -> Self {
        Self {
            opened_as: None,
            record,
            xattrs: Xattrs::new(),
            bytes: Bytes::default(),
            editing: Editing::Copied,
            live_base: None,
            same_bytes: None,
            home,
            rewrite: false,
            names: Vec::new(),
            journal_of: None,
            removal: None,
            writers: Vec::new(),
            witnesses: Vec::new(),
            author,
            life: Life::default(),
            changed: Changed::default(),
            has_row: false,
            close_called: None,
            upload: None,
            seal: Seal::Broken,
            base: None,
            is_moved: false,
            appends: Appends::NotAskedFor,
            was_locked: false,
            edits: 0,
            is_fitted: false,
            adopts: None,
            allowed_bytes: None,
            refusal: None,
            misled_reader: None,
            is_behind: false,
            known_access: None,
        }
    }

    pub(super) fn record_with(&self, version: VersionId, content: Content) -> Record {
        Record { body: Body::File { version, content }, ..self.record.clone() }
    }

    pub(super) fn writer(&mut self, key: u64) -> Option<&mut Writer> {
        self.writers.iter_mut().find(|writer| writer.key == key)
    }

    pub(super) fn note_writer(&mut self, key: u64) {
        if let Some(writer) = self.writers.iter_mut().find(|writer| writer.key == key) {
            self.life.note_writer(writer);
            self.show_if_in_place();
        }
    }

    pub(super) fn has_appending_writer(&self) -> bool {
        self.writers.iter().any(|writer| writer.appends)
    }

    /// The draft under whose id a cluster knows this one.
    pub fn known_as(&self, draft: &Draft) -> VersionId {
        self.adopts.unwrap_or(draft.version)
    }

    /// Whether the kernel can still write to it: a mapping of a lent blob outlives its handle.
    pub(super) fn is_mapped(&mut self) -> bool {
        self.bytes.tail.as_mut().filter(|tail| tail.is_mappable()).is_some_and(|tail| {
            tail.close_writer();
            sys::has_writers(&tail.blob.file).unwrap_or(false)
        })
    }

    /// The object that has as much of the tail as there is, if there is one.
    pub(super) fn uploaded(&self) -> Option<&Object> {
        let (tail, upload) = self.bytes.tail.as_ref().zip(self.upload.as_ref())?;
        let fits = (upload.blob, upload.object.sum.len) == (tail.blob.id, tail.len);
        (fits && upload.pending.holds()).then_some(&upload.object)
    }

    pub(super) fn modified(&mut self, now: Time) {
        (self.record.mtime, self.record.ctime) = (now, now);
        self.note_new_bytes();
        self.xattrs.remove(LINEAGE);
    }

    fn note_new_bytes(&mut self) {
        (self.same_bytes, self.changed.bytes) = (None, true);
        self.edits += 1;
        self.life.note_change();
    }

    fn catch_up(&mut self) -> Result<()> {
        let Some(tail) = &mut self.bytes.tail else { return Ok(()) };
        let Some(lent) = &mut tail.lent else { return Ok(()) };
        let metadata = tail.blob.file.metadata()?;
        let mtime = Time::from_parts(metadata.mtime(), metadata.mtime_nsec());
        if (mtime, metadata.len()) != (lent.seen, tail.len) {
            // The kernel's clock is coarser than ours, and must not take the time backwards.
            let set_by_hand = lent.seen == Time::EPOCH;
            (lent.seen, lent.last_write) = (mtime, mtime.max(lent.last_write));
            let old_len = std::mem::replace(&mut tail.len, metadata.len());
            self.life.note_write(old_len, tail.len.saturating_sub(old_len), None);
            self.record.mtime = if set_by_hand { mtime } else { mtime.max(self.record.mtime) };
            self.record.ctime = mtime.max(self.record.ctime);
            self.note_new_bytes();
        }
        Ok(())
    }

    /// Makes sure that the next write by the kernel is noticed, even within the same clock tick,
    /// by giving the blob a modification time that no write can.
    pub(super) fn watch_for_writes(&mut self) -> Result<()> {
        if let Some(Tail { blob, lent: Some(lent), .. }) = &mut self.bytes.tail {
            blob.file.set_times(FileTimes::new().set_modified(UNIX_EPOCH))?;
            lent.seen = Time::EPOCH;
        }
        Ok(())
    }
}
