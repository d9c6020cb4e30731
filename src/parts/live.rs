//! Live files: those of a table with `writes=live`.
//!
//! A live file has versions and a draft like any other. But its draft is shown from the start, its one
//! [node](Node::lasting) stands for the draft or else the newest version, and its readers follow that.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::Parts;
use super::draft::Draft;
use super::handle::{Handle, Source};
use super::handles::Use;
use super::now::Now;
use super::open::Access;
use super::seam::Services;
use super::version::OpenVersion;
use crate::error::{Error, Result};
use crate::format::{Change, Extent, Record};
use crate::ids::{FileId, VersionId};
use crate::node::{Branch, Caller, Entry, Node, NodeExt, Target};
use crate::runtime::Mutex;

const SET_ID_BITS: u16 = 0o6000;

/// A live file that is open for reading.
pub(super) struct Follower {
    file: FileId,
    /// The version that it last read, so that its blobs need not be opened again.
    last: Mutex<Option<Arc<OpenVersion>>>,
    /// What the file had when its reader was last given a lock.
    locked: Mutex<Vec<Extent>>,
}

impl Follower {
    /// What has the file's bytes now.
    pub fn source(&self, engine: &dyn Services) -> Result<Now> {
        let last = self.last.lock().take();
        let state = engine.lock();
        if let Some(draft) = state.drafts.of(Branch::LIVE, self.file).filter(|it| it.is_live) {
            return Ok(Now::Draft(Arc::clone(draft)));
        }
        let record = state.last_live_record(self.file)?;
        let last = last.filter(|it| it.extents() == record.extents());
        let version = last.unwrap_or_else(|| Arc::new(OpenVersion::new(record.extents().to_vec())));
        // The table of handles keeps only the newest version's blobs.
        version.try_to_open(&state);
        drop(state);
        let other = self.last.lock().replace(Arc::clone(&version));
        drop(other);
        Ok(Now::Version(version))
    }
}

/// For a mount whose locks cannot keep a file's writer out.
#[easy_ext::ext(HandleFollowing)]
pub impl Handle {
    /// Says that its reader counts on the bytes that a live file has now.
    fn note_locked_bytes(&self) -> Result<()> {
        if let Source::Live(follower) = &self.source {
            let now = self.now()?.extents()?;
            *follower.locked.lock() = now;
        }
        Ok(())
    }

    /// Fails if a live file has changed since then.
    fn require_locked_bytes(&self) -> Result<()> {
        let Source::Live(follower) = &self.source else { return Ok(()) };
        let now = self.now()?.extents()?;
        if *follower.locked.lock() == now { Ok(()) } else { Err(Error::ChangedUnderLock) }
    }
}

impl Parts {
    /// Whether a draft is a live file's, and its commits need no network.
    pub fn commits_at_once(&self, draft: &Draft) -> bool {
        draft.is_live && !self.closes.is_shared()
    }

    /// Whether a regular file of the live tree is live. One that is open stays of the kind that it is,
    /// wherever it is moved.
    pub fn is_live_file(&self, file: FileId) -> Result<bool> {
        if !self.may_have_live_tables() {
            return Ok(false);
        }
        if let Some(draft) = self.drafts.of(Branch::LIVE, file) {
            return Ok(draft.is_live);
        }
        if self.handles.record(Node::lasting(file).number()).is_some() {
            return Ok(true);
        }
        let link = self.live().link(file)?;
        link.map_or(Ok(false), |link| self.is_in_live_table(Branch::LIVE, link.parent))
    }

    /// Whether a writer of this file has to claim it, and then [begin its draft](Self::begin_claimed).
    pub fn must_claim(&self, file: FileId) -> Result<bool> {
        let has_draft = self.drafts.of(Branch::LIVE, file).is_some();
        Ok(self.closes.is_shared() && !has_draft && self.is_live_file(file)?)
    }

    pub fn claim_file(&mut self, file: FileId, version: VersionId) -> Result<()> {
        self.closes.claim_file(&mut self.branches, file, version)
    }

    /// The handle must not be dropped under the lock.
    pub fn begin_claimed(
        &mut self,
        engine: Arc<dyn Services>,
        caller: &Caller,
        (file, version): (FileId, VersionId),
    ) -> Result<Handle> {
        let draft = self.draft_for(caller, Branch::LIVE, file, Some(version))?;
        // A claim whose draft has no row counts as left over.
        self.save_or_warn(&draft);
        Ok(self.join(engine, caller, draft, Access::Reserve))
    }

    /// The open live files whose bytes have changed since their readers were last told.
    pub fn take_outdated_live_files(&mut self) -> Vec<Node> {
        if !self.may_have_live_tables() {
            return Vec::new();
        }
        let is_outdated = |node: &Node, file| {
            let (known, now) = (self.handles.record(node.number()), self.live().record(file));
            self.drafts.of(Branch::LIVE, file).is_none()
                && known
                    .zip(now.unwrap_or_default())
                    .is_some_and(|(it, now)| !it.has_data_of(&now.value))
        };
        let open = self.handles.all().map(|(_, it)| it.node);
        let files = BTreeSet::from_iter(open.filter_map(|node| match node.0 {
            Target::Live { id, .. } if node.is_lasting() && is_outdated(&node, id) => Some(id),
            _ => None,
        }));
        for file in &files {
            self.note_rewritten(*file);
        }
        files.into_iter().map(Node::lasting).collect()
    }

    /// A live file's newest version, even if the file has been removed.
    pub fn last_live_record(&self, file: FileId) -> Result<Record> {
        if let Some(row) = self.live().record(file)? {
            return Ok(row.value);
        }
        let record = match self.handles.record(Node::lasting(file).number()) {
            Some(record) => record.clone(),
            None => self.index().last_record(file)?.ok_or(Error::Stale)?,
        };
        Ok(Record { nlink: 0, ..record })
    }

    /// On a single host, every change but a transaction's comes through the node, so a cache can keep this.
    pub fn lasting_entry(&self, file: FileId, record: &Record) -> Entry {
        let mut entry = Entry::new(Node::lasting(file), record);
        self.order().limit_caching(&mut entry);
        match record.permissions & SET_ID_BITS {
            _ if self.transactions().is_publishing() => entry.uncached(),
            0 => entry,
            // A write clears them.
            _ => Entry { attr_ttl: Duration::ZERO, ..entry },
        }
    }

    /// The handle must not be dropped under the lock.
    pub fn follow(
        &mut self,
        engine: Arc<dyn Services>,
        caller: &Caller,
        file: FileId,
        record: Record,
    ) -> Handle {
        let node = Node::lasting(file);
        let key = self.handles.open(node, Some(record), Use::Read, caller, self.branches.now());
        let source =
            Source::Live(Follower { file, last: Mutex::default(), locked: Mutex::default() });
        Handle::new(engine, key, node, source, caller, Access::Read)
    }

    /// The live files that have been removed, are still open, and come back with these changes.
    pub fn open_and_brought_back(&self, changes: &[Change]) -> Vec<FileId> {
        let new = changes.iter().filter_map(|change| match change {
            Change::Record { id, was: None, .. } => Some(*id),
            _ => None,
        });
        let is_only_read = |id: &FileId| {
            self.handles.record(Node::lasting(*id).number()).is_some()
                && self.drafts.of(Branch::LIVE, *id).is_none()
        };
        new.filter(is_only_read).collect()
    }

    /// A file of the live tree has been given new bytes, other than through its lasting node.
    pub fn note_rewritten(&mut self, file: FileId) {
        let node = Node::lasting(file);
        // Its readers go on with these if it is removed.
        if self.handles.record(node.number()).is_some()
            && let Ok(Some(row)) = self.live().record(file)
            && let Some(record) = self.handles.record_mut(node.number())
        {
            *record = row.value;
        }
        self.env().cache().inspect(|cache| cache.outdate_bytes(node));
    }
}
