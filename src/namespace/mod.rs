//! The catalog as a tree of names: looking them up, and planning changes to them.
//!
//! This is the top layer of state. It owns the [`Parts`], and dereferences to them. Every change that
//! the seam has to order is first worked out as a [`Plan`], from a shared reference, so that working it
//! out changes nothing.

mod acls;
mod attrs;
mod create;
mod ddl;
mod dropping;
mod limit;
mod lookup;
mod merged_away;
mod plan;
mod refill;
mod removals;
mod remove;
mod rename;
mod snapshots;
mod undrop;
mod write_modes;
mod xattrs;

use std::ops::{Deref, DerefMut};

pub use self::ddl::CreateOptions;
pub use self::dropping::DropOptions;
pub(crate) use self::dropping::{Dropping, How, ToDrop};
pub(crate) use self::lookup::{Version, join_path};
use self::merged_away::MergedParts;
pub(crate) use self::plan::{Ordered, Plan};
pub(crate) use self::refill::Refill;
use self::removals::Removals;
pub use self::rename::RenameMode;
pub(crate) use self::snapshots::snapshot_root;
pub use self::xattrs::XattrMode;
use crate::error::{Error, Result};
use crate::format::{COMMIT_FILE, Link, Role, Ts, check_container_name, check_name};
use crate::ids::FileId;
use crate::node::{Branch, Caller};
use crate::parts::{Parts, Slot};
use crate::view::Place;

pub(crate) struct Namespace {
    merged_parts: MergedParts,
    removals: Removals,
    parts: Parts,
}

impl Deref for Namespace {
    type Target = Parts;

    fn deref(&self) -> &Parts {
        &self.parts
    }
}

impl DerefMut for Namespace {
    fn deref_mut(&mut self) -> &mut Parts {
        &mut self.parts
    }
}

impl AsMut<Parts> for Namespace {
    fn as_mut(&mut self) -> &mut Parts {
        &mut self.parts
    }
}

impl Namespace {
    pub fn new(parts: Parts) -> Self {
        Self { merged_parts: MergedParts::default(), removals: Removals::default(), parts }
    }

    pub fn removals(&self) -> &Removals {
        &self.removals
    }

    pub fn removals_mut(&mut self) -> &mut Removals {
        &mut self.removals
    }

    pub fn slot(&self, place: &Place, name: &[u8]) -> Result<Slot> {
        if place.role.holds_parts() {
            check_name(name)?;
        } else {
            check_container_name(name)?;
        }
        if place.role == Role::Root && RESERVED.iter().any(|reserved| reserved.as_bytes() == name) {
            return Err(Error::ReservedName);
        }
        let draft = self.drafts().named(place.branch, place.id, name).cloned();
        draft.iter().try_for_each(|draft| draft.require_decided())?;
        Ok(Slot {
            branch: place.branch,
            link: Link::new(place.id, name),
            committed: self.tree(place.branch).child(place.id, name)?,
            draft,
        })
    }

    pub fn free_link(&self, place: &Place, name: &[u8]) -> Result<Link> {
        let slot = self.slot(place, name)?;
        slot.require_free()?;
        self.require_unclaimed(&slot).map(|()| slot.link)
    }

    pub fn require_empty(&self, branch: Branch, directory: FileId) -> Result<()> {
        if !self.tree(branch).is_empty(directory)? {
            return Err(Error::NotEmpty);
        }
        self.drafts().last_named_in(branch, directory).map_or(Ok(()), |_| Err(Error::HoldsDraft))
    }

    /// Notes that the caller took a name out of `place`. `before` is the commit that the removal
    /// followed, or `None` if the name was only moved.
    fn note_removal(&mut self, caller: &Caller, place: &Place, before: Option<Ts>) {
        let (now, before) = (self.now(), before.filter(|_| place.branch.is_live()));
        place.containers().for_each(|id| self.removals.note(caller.process, id, now, before));
    }

    fn note_addition(&mut self, caller: &Caller, place: &Place) {
        place.containers().for_each(|id| self.removals.end_run(caller.process, id));
    }

    fn require_unclaimed(&self, slot: &Slot) -> Result<()> {
        if slot.branch.is_live() {
            self.closes().require_unclaimed(self, &slot.link)
        } else {
            Ok(())
        }
    }

    /// Fails, for now, if a file has a draft whose commit may already be in a cluster's log.
    fn require_decided(&self, branch: Branch, file: FileId) -> Result<()> {
        self.drafts().of(branch, file).map_or(Ok(()), |draft| draft.require_decided())
    }
}

const RESERVED: [&str; 6] =
    [".snapshots", ".txn", ".dropped", ".unfinished", ".system", COMMIT_FILE];
