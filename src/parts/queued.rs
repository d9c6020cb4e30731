//! The steps of a draft whose close has to wait in a queue, or of which other hosts keep a copy.
//!
//! The seam decides when each is taken. A host on its own takes none of them.

use std::sync::Arc;

use uuid::Uuid;

use super::Parts;
use super::bytes::{Bytes, Tail};
use super::draft::{Draft, Inner};
use super::life::{Stage, Step};
use super::rule::Promise;
use crate::error::{Later, Result};
use crate::format::{self, OPENED_AS};
use crate::format::{Body, Content, DraftState, Object, SavedDraft, SyncedCopy};
use crate::node::{Branch, Node};
use crate::store::{Blob, Upload};

/// What other hosts can be given of a draft that has been synced.
pub(crate) enum Copying {
    /// The draft has ended.
    Needless,
    /// The draft has no name, so that any copy is to be withdrawn.
    Nameless,
    /// Its own bytes have to be uploaded first.
    NotUploaded,
    /// With the object that holds its own bytes, if it has any.
    Ready(Box<SavedDraft>, Option<Object>),
}

/// The blob that takes a draft's writes, and how long that is.
pub(crate) struct OwnBytes {
    pub blob: Arc<Blob>,
    pub home: Uuid,
    pub len: u64,
}

/// Whether a draft's upload is known to be its last. The kernel can write unseen for any writer.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Seal {
    Broken,
    /// It has had no writer since the upload began.
    Uploading,
    Whole,
}

impl Inner {
    fn own_bytes(&self) -> Option<OwnBytes> {
        let tail = self.bytes.tail.as_ref().filter(|it| it.len > 0 && self.same_bytes.is_none())?;
        Some(OwnBytes { blob: Arc::clone(&tail.blob), home: self.home, len: tail.len })
    }

    fn is_uploaded(&self) -> bool {
        self.own_bytes().is_none() || (self.seal == Seal::Whole && self.uploaded().is_some())
    }
}

impl Draft {
    pub fn stage(&self) -> Stage {
        self.lock().life.stage()
    }

    /// Whether its writers have changed something, and have finished.
    pub fn is_worth_committing(&self) -> bool {
        let inner = self.current().unwrap_or_else(|_| self.lock());
        (inner.changed.any() || !inner.names.is_empty())
            && inner.evidence().why_cut_short().is_none()
    }

    /// Whether it waits to commit, and a power cut could lose it.
    pub fn is_exposed(&self) -> bool {
        let life = &self.lock().life;
        life.is_waiting_to_commit() && life.promise != Promise::Secured
    }

    pub fn is_displaced(&self) -> bool {
        self.lock().life.displaced.is_some()
    }

    /// Has it become an unfinished file, for this reason.
    pub fn displace(&self, reason: String) {
        self.lock().life.displaced = Some(reason);
    }

    pub fn is_queued(&self) -> bool {
        self.lock().life.is_queued()
    }

    /// It is 0 until its bytes have been changed.
    pub fn edits(&self) -> u64 {
        self.lock().edits
    }

    /// Its own bytes, while its writers are only adding to them.
    pub fn growing_bytes(&self) -> Option<OwnBytes> {
        let inner = self.current().ok()?;
        let is_growing = inner.life.stage() == Stage::Open && !inner.life.changes.has_overwritten();
        inner.own_bytes().filter(|_| is_growing)
    }

    /// Whether its own bytes have at least doubled since they were last uploaded whole.
    pub fn has_outgrown_upload(&self) -> bool {
        self.current().is_ok_and(|inner| {
            let len = inner.bytes.tail.as_ref().map_or(0, |tail| tail.len);
            inner.upload.as_ref().is_none_or(|upload| len >= 2 * upload.object.sum.len)
        })
    }

    /// Whether it has been queued, and its commit needs no upload.
    pub fn is_uploaded(&self) -> bool {
        self.lock().is_uploaded()
    }

    /// Has the object store hold the tail as it is now. `put` is also given the last upload of that blob.
    pub fn upload(
        &self,
        put: impl FnOnce(&OwnBytes, Option<Arc<Upload>>) -> Result<Arc<Upload>>,
    ) -> Result<()> {
        let _alone = self.uploading.lock();
        let mut inner = self.current()?;
        let Some(bytes) = inner.own_bytes().filter(|_| !inner.is_uploaded()) else { return Ok(()) };
        let earlier =
            inner.upload.clone().filter(|it| it.blob == bytes.blob.id && it.pending.holds());
        inner.seal = if inner.life.is_queued() { Seal::Uploading } else { Seal::Broken };
        drop(inner);
        let upload = put(&bytes, earlier)?;
        let mut inner = self.lock();
        if inner.life.stage() != Stage::Ended {
            inner.upload = Some(upload);
        }
        if inner.seal == Seal::Uploading {
            inner.seal = Seal::Whole;
        }
        Ok(())
    }

    /// A draft whose commit may be in the log must stay as that has it.
    pub fn require_decided(&self) -> Result<()> {
        match self.stage() {
            Stage::Sent => Err(Later::Answer.into()),
            Stage::InDoubt => Err(Later::Close.into()),
            _ => Ok(()),
        }
    }

    pub fn require_open(&self) -> Result<()> {
        if self.lock().life.is_waiting_to_commit() { Err(Later::Close.into()) } else { Ok(()) }
    }
}

impl Parts {
    /// Comes before the commit of a queued draft is proposed. A start that finds the log trimmed must know
    /// which drafts may have been in it.
    pub fn note_sending(&mut self, draft: &Draft) -> Result<()> {
        let (mut inner, head) = (draft.lock(), self.head().ts);
        inner.life.take(Step::Send);
        let saved = draft.saved(&inner);
        self.write_unhurried(|index| index.save_draft(&saved, head))
            .inspect_err(|_| inner.life.take(Step::GetBack))
    }

    /// The commit of a draft has not been made here. Unless `is_in_doubt`, it is not in the log either.
    pub fn note_not_committed(&mut self, draft: &Draft, is_in_doubt: bool) {
        if matches!(draft.stage(), Stage::Sent | Stage::InDoubt) {
            draft.lock().life.take(if is_in_doubt { Step::LoseAnswer } else { Step::GetBack });
            self.save_or_warn(draft);
        }
    }

    /// Promises that a queued draft, whose bytes have been written back, outlasts a power cut.
    pub fn secure(&mut self, draft: &Arc<Draft>) -> Result<()> {
        let mut inner = draft.lock();
        if inner.life.is_waiting_to_commit() && self.drafts.has(draft) {
            inner.life.promise = Promise::Secured;
            self.save(draft, &mut inner)?;
        }
        Ok(())
    }

    /// Ends a queued draft whose commit has come back through the log, its answer having been lost.
    pub fn end_as_committed(&mut self, draft: &Draft) {
        let mut inner = draft.lock();
        self.drafts.remove(draft, &inner);
        for link in &inner.names {
            self.note_outdated(Node::directory(Branch::LIVE, link.parent));
        }
        inner.bytes = Bytes::of(inner.bytes.view());
        inner.life.take(Step::End);
        inner.upload = None;
        if draft.is_live {
            self.note_outdated(draft.node());
        }
    }

    pub fn copy_of(&self, draft: &Arc<Draft>) -> Copying {
        if !self.drafts.has(draft) {
            return Copying::Needless;
        }
        let inner = draft.lock();
        let tail =
            inner.bytes.tail.as_ref().filter(|tail| tail.len > 0 && inner.same_bytes.is_none());
        // What has been written since the upload need not be in the copy yet.
        let upload = inner
            .upload
            .as_ref()
            .filter(|it| tail.is_some_and(|tail| tail.blob.id == it.blob) && it.pending.holds());
        if upload.is_some() != tail.is_some() {
            return Copying::NotUploaded;
        }
        if inner.names.is_empty() && (!inner.rewrite || self.drafts.unlinked.contains(&draft.file))
        {
            return Copying::Nameless;
        }
        let mut saved = draft.saved(&inner);
        if draft.is_live {
            saved.state = DraftState::Open;
        }
        if let Some(Ok(link)) = inner.opened_as.as_ref().map(format::encode) {
            saved.xattrs.insert(OPENED_AS.to_vec(), link);
        }
        if let Some(same_bytes) = &inner.same_bytes {
            let content = Content { extents: same_bytes.extents(), blocks: 0 };
            saved.record.body = Body::File { version: draft.version, content };
        }
        Copying::Ready(Box::new(saved), upload.map(|it| it.object.clone()))
    }

    /// Commits the synced copy of a lost draft as a version of its own. `tail` has its own bytes.
    pub fn commit_copy(
        &mut self,
        copy: &SyncedCopy,
        tail: Option<&(Arc<Blob>, Arc<Upload>)>,
    ) -> Result<()> {
        self.write(|index| copy.blobs.iter().try_for_each(|blob| index.store_blob(blob)))?;
        let saved = copy.draft.clone();
        let mut inner = Inner::new(saved.record, saved.home, saved.author);
        (inner.xattrs, inner.rewrite, inner.names) = (saved.xattrs, saved.rewrite, saved.names);
        inner.opened_as = inner.xattrs.remove(OPENED_AS).and_then(|it| format::decode(&it).ok());
        (inner.changed.bytes, inner.adopts) = (true, Some(saved.version));
        inner.life.promise = Promise::Synced;
        inner.resume_appends(saved.state);
        inner.bytes.frozen = self.open_extents_to_replace(inner.record.extents())?;
        if let Some((blob, upload)) = tail {
            inner.bytes.tail = Some(Tail::new(Arc::clone(blob), upload.object.sum.len));
            inner.upload = Some(Arc::clone(upload));
        }
        let draft = Draft::new(Branch::LIVE, saved.file, self.new_id()?, self.now(), inner);
        let mut inner = draft.lock();
        self.fit_to_live_tree(&draft, &mut inner, true)?;
        let content = inner.bytes.view().content()?;
        self.conclude(&draft, &inner, content, inner.bytes.tail.as_ref()).map(drop)
    }
}
