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
use crate::format::{Body, Content, DraftState, Object, SavedDraft, Sum, SyncedCopy};
use crate::node::{Branch, Node};
use crate::store::{Blob, Upload, checksum};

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

    pub fn note_lost_answer(&self) {
        self.lock().life.take(Step::LoseAnswer);
    }

    /// Whether its own bytes have at least doubled since they were last uploaded.
    pub fn has_outgrown_upload(&self) -> bool {
        self.current().is_ok_and(|inner| {
            let len = inner.bytes.tail.as_ref().map_or(0, |tail| tail.len);
            inner.upload.as_ref().is_none_or(|upload| len >= 2 * upload.object.sum.len)
        })
    }

    /// Has the object store hold the tail as it is now, unless it does or need not.
    pub fn upload(&self, put: impl FnOnce(&Blob, Uuid, u64) -> Result<Upload>) -> Result<()> {
        let _alone = self.uploading.lock();
        let inner = self.current()?;
        let Some(tail) =
            inner.bytes.tail.as_ref().filter(|tail| tail.len > 0 && inner.same_bytes.is_none())
        else {
            return Ok(());
        };
        let (blob, len, table) = (Arc::clone(&tail.blob), tail.len, inner.home);
        let uploaded = inner.uploaded().map(|object| object.sum);
        drop(inner);
        // The kernel may have written to it since, unseen.
        if uploaded.is_none() || uploaded != Some(checksum::read(&blob.file, Sum::default(), len)?)
        {
            let upload = put(&blob, table, len)?;
            self.lock().upload = Some(Arc::new(upload));
        }
        Ok(())
    }

    /// A draft whose commit may be in the log must stay as that has it.
    pub fn require_decided(&self) -> Result<()> {
        if self.lock().life.stage() == Stage::InDoubt { Err(Later::Close.into()) } else { Ok(()) }
    }

    pub fn require_open(&self) -> Result<()> {
        if self.lock().life.is_waiting_to_commit() { Err(Later::Close.into()) } else { Ok(()) }
    }
}

impl Parts {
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
        (inner.changed.bytes, inner.adopts) = (true, Some(saved.version));
        inner.life.promise = Promise::Synced;
        inner.bytes.frozen = self.open_extents_to_replace(inner.record.extents())?;
        if let Some((blob, upload)) = tail {
            inner.bytes.tail = Some(Tail::new(Arc::clone(blob), upload.object.sum.len));
            inner.upload = Some(Arc::clone(upload));
        }
        let draft = Draft::new(Branch::LIVE, saved.file, self.new_id()?, self.now(), inner);
        let mut inner = draft.lock();
        let content = inner.bytes.view().content()?;
        self.fit_to_live_tree(&draft, &mut inner, true)?;
        self.conclude(&draft, &inner, content, inner.bytes.tail.as_ref()).map(drop)
    }
}
