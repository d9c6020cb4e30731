//! Gives a draft the mode, owner and extended attributes that other hosts have given its file since it began.
//!
//! Its commit would otherwise put the old ones back. What the draft's own writers have changed stays.

use super::Parts;
use super::draft::{Draft, Inner};
use super::life::Stage;
use crate::error::Result;
use crate::format::{Record, Xattrs};

/// What the committed file had when its draft last looked.
#[derive(PartialEq)]
pub(super) struct KnownAccess {
    permissions: u16,
    uid: u32,
    gid: u32,
    xattrs: Xattrs,
}

impl KnownAccess {
    pub fn of(record: &Record, xattrs: Xattrs) -> Self {
        Self { permissions: record.permissions, uid: record.uid, gid: record.gid, xattrs }
    }

    fn bring_changes_into(&self, now: &Self, record: &mut Record, xattrs: &mut Xattrs) {
        let own_bits = record.permissions ^ self.permissions;
        record.permissions = (record.permissions & own_bits) | (now.permissions & !own_bits);
        for (own, then, now) in
            [(&mut record.uid, self.uid, now.uid), (&mut record.gid, self.gid, now.gid)]
        {
            if *own == then {
                *own = now;
            }
        }
        for name in self.xattrs.keys().chain(now.xattrs.keys()) {
            if xattrs.get(name) == self.xattrs.get(name) {
                xattrs.remove(name);
                xattrs.extend(now.xattrs.get(name).map(|it| (name.clone(), it.clone())));
            }
        }
    }
}

impl Parts {
    pub(super) fn follow_access(&self, draft: &Draft, inner: &mut Inner) -> Result<()> {
        let Some((known, row)) = inner.known_access.as_mut().zip(self.live().record(draft.file)?)
        else {
            return Ok(());
        };
        let now = KnownAccess::of(&row.value, self.live().xattrs(draft.file)?);
        if now != *known {
            known.bring_changes_into(&now, &mut inner.record, &mut inner.xattrs);
            *known = now;
            self.note_outdated(draft.node());
        }
        Ok(())
    }

    /// Everyone on this host goes by a live file's draft, so that cannot wait for its close.
    pub fn follow_access_of_live_files(&self) {
        for draft in self.drafts.all().filter(|it| it.is_live && it.stage() == Stage::Open) {
            // If this fails, the close does it.
            let _ = self.follow_access(draft, &mut draft.lock());
        }
    }
}
