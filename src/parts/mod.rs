//! Parts: drafts, the versions that they become, and the handles on both.
//!
//! A file has at most one draft, which all of its writers share. The draft ends when the last of them
//! has gone, as [`rule`] decides. Until then nothing that it does can be seen through a committed version.
//! Readers get that version, unless the file is changed [`in_place`] or is [`live`].
//!
//! This is the third layer of state. It owns the [`Branches`], and dereferences to them.
//!
//! Invariants: a name leads to at most one draft, a draft is listed until it has ended and no longer,
//! and the bytes that a committed version names never change.

mod bytes;
mod capture;
mod draft;
mod drafts;
mod finish;
mod fitting;
mod flattening;
mod following;
mod frozen;
mod globs;
mod handle;
mod handles;
mod in_place;
mod life;
mod live;
mod needs;
mod now;
mod open;
mod parting;
mod publishing;
mod queued;
mod quotas;
mod readable;
mod rebasing;
mod recover;
mod rotation;
mod rule;
mod seam;
mod slot;
mod tails;
mod transfer;
mod unfinished;
mod version;
mod writing;

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

pub(crate) use self::draft::{Draft, Inner};
pub(crate) use self::drafts::Drafts;
pub(crate) use self::finish::MAPPING_CHECK;
use self::flattening::Patched;
pub(crate) use self::flattening::flatten_due;
use self::globs::Globs;
pub use self::handle::{Backing, Handle, HandleExt};
pub(crate) use self::handles::{Handles, Open, Use};
pub use self::in_place::HandleLocks;
pub use self::life::Holder;
pub(crate) use self::life::Stage;
pub use self::live::HandleFollowing;
pub use self::open::Access;
pub use self::parting::HandleEvents;
pub(crate) use self::queued::{Copying, OwnBytes};
pub(crate) use self::readable::{CommitLock, Readable, Readers};
pub use self::rule::Parting;
pub(crate) use self::seam::{Closes, RemoteReader, Services};
pub(crate) use self::slot::Slot;
pub(crate) use self::unfinished::KEEP_UNFINISHED;
pub use self::writing::{Allocation, HandleWrites};
use crate::branches::{Branches, Edit};
use crate::error::Result;
use crate::format::{Action, Author, Link, Record, Row};
use crate::ids::FileId;
use crate::ledger::Occasion;
use crate::node::{Branch, Entry, Node, Target};

pub(crate) struct Parts {
    drafts: Drafts,
    globs: Globs,
    handles: Handles,
    patched: Patched,
    readers: Arc<Readers>,
    closes: Arc<dyn Closes>,
    branches: Branches,
}

impl Deref for Parts {
    type Target = Branches;

    fn deref(&self) -> &Branches {
        &self.branches
    }
}

impl DerefMut for Parts {
    fn deref_mut(&mut self) -> &mut Branches {
        &mut self.branches
    }
}

impl AsMut<Parts> for Parts {
    fn as_mut(&mut self) -> &mut Parts {
        self
    }
}

impl Parts {
    pub fn new(branches: Branches, closes: Arc<dyn Closes>) -> Self {
        Self {
            drafts: Drafts::default(),
            globs: Globs::default(),
            handles: Handles::default(),
            patched: Patched::default(),
            readers: Arc::default(),
            closes,
            branches,
        }
    }

    pub fn set_closes(&mut self, closes: Arc<dyn Closes>) {
        self.closes = closes;
    }

    pub fn closes(&self) -> &dyn Closes {
        &*self.closes
    }

    pub fn drafts(&self) -> &Drafts {
        &self.drafts
    }

    pub fn handles(&self) -> &Handles {
        &self.handles
    }

    pub fn handles_mut(&mut self) -> &mut Handles {
        &mut self.handles
    }

    /// Commits the edit, or stages it if it is part of a transaction.
    pub fn commit(&mut self, author: Author, mut edit: Edit) -> Result<()> {
        match edit.action() {
            // A draft's bytes are there already, and its writer cannot be told.
            _ if matches!(edit.occasion, Occasion::Close(_)) => {}
            Action::Drop => {}
            Action::Create | Action::Link => self.require_room()?,
            _ => self.require_reserve()?,
        }
        let changes = self.changes(&mut edit)?;
        // A draft has asked already, and a merge only replaces parts.
        if matches!(edit.occasion, Occasion::Call)
            && !matches!(edit.action(), Action::Flatten | Action::Drop)
            && !self.transactions().is_merge(edit.branch)
        {
            self.admit_gains([edit.branch; 2], self.gains(edit.branch, &changes)?, None)?;
        }
        let removed = self.drafts.ended_by(&changes);
        let returned = self.open_and_brought_back(&changes);
        let freed = globs::freed_names(&changes);
        self.submit_edit(author, &mut edit, changes)?;
        if edit.branch.is_live() {
            self.globs.note_removed(freed, self.branches.head().ts);
            self.drafts.unlinked.extend(removed);
            for file in returned {
                self.note_rewritten(file);
            }
        }
        Ok(())
    }

    /// The entry of a committed file, as a caller who has no draft of it finds it.
    pub fn current_entry(&self, branch: Branch, id: FileId, row: &Row<Record>) -> Entry {
        let mut entry = Entry::new(Node::live(branch, id, row), &row.value);
        if branch.is_live() && self.transactions().is_publishing() {
            entry = entry.uncached();
        } else if branch.is_live() {
            self.order().limit_caching(&mut entry);
        }
        // A directory changes when a file is created in it, not only when that file commits.
        if let Some(time) =
            self.drafts.last_named_in(branch, id).filter(|&time| time > row.value.ctime)
        {
            (entry.attr.mtime, entry.attr.ctime) = (time.into(), time.into());
        }
        entry
    }

    /// Rolls back the transactions that have not been used for too long.
    pub fn expire_transactions(&mut self) {
        let is_in =
            |node: Node, own| matches!(node.0, Target::Live { branch, .. } if branch == own);
        self.branches
            .expire_unused(|branch| self.handles.all().any(|(_, open)| is_in(open.node, branch)));
    }

    /// Reserves a name that no file has for a draft.
    pub fn claim(&mut self, draft: &Draft, link: &Link) -> Result<()> {
        if draft.branch.is_live() {
            self.closes.claim(&mut self.branches, draft, link)
        } else {
            Ok(())
        }
    }
}
