//! `.unfinished`: the bytes of drafts that could not be published, kept for their owners to inspect.

use std::time::Duration;

use super::Parts;
use super::draft::{Draft, Inner, Removal};
use super::finish::Candidate;
use super::rule::{Opener, Place};
use crate::error::{Error, Result};
use crate::format::ACCESS_ACL;
use crate::format::{Continuation, Origin, Record, Unfinished};
use crate::ids::FileId;
use crate::index::{BlobRow, Growth, IndexWriter};
use crate::node::Caller;

pub(crate) const KEEP_UNFINISHED: Duration = Duration::from_secs(7 * 24 * 3600);

impl Parts {
    /// Makes the draft an unfinished file, or leaves it out of its transaction. Without a
    /// `failure`, its writer or the daemon has died, or it has been removed.
    pub(super) fn set_aside(
        &mut self,
        draft: &Draft,
        inner: &Inner,
        Candidate { record, tail, evidence, .. }: Candidate,
        failure: Option<&Error>,
    ) -> Result<()> {
        let (errno, cause) = match (failure, &inner.removal, evidence.place) {
            (Some(error), ..) => (error.errno(), error.to_string()),
            (None, Some(Removal { by, .. }), Place::TakenFromAppender) => (
                libc::ECANCELED,
                format!("{by} removed or replaced it while it was being appended to"),
            ),
            (None, Some(Removal { by, was_unseen: false, .. }), Place::TakenFromHeir) => (
                libc::ECANCELED,
                format!(
                    "{by} read its previous version while it was open for writing, and then removed or replaced it"
                ),
            ),
            (None, Some(Removal { by, .. }), Place::TakenFromHeir) => (
                libc::ECANCELED,
                format!(
                    "{by} removed or replaced it, and could see only its previous version, because \
                     its writer's child still had it open"
                ),
            ),
            _ if evidence.writers.opener == Opener::Lost => {
                (libc::EINTR, "the daemon died before the last close".to_owned())
            }
            _ => (libc::EINTR, "its writer was killed".to_owned()),
        };
        // A transaction that rotates a log means to do without it.
        if !draft.branch.is_live() && evidence.place != Place::TakenFromAppender {
            let last = inner.removal.as_ref().map(|it| std::slice::from_ref(&it.link));
            let names = last.filter(|_| inner.names.is_empty()).unwrap_or(&inner.names);
            let path = self.draft_path(draft.branch, draft.file, names)?;
            self.transactions_mut().note_left_out(draft.branch, path.as_deref(), &cause);
            let reason = format!("a draft was left out of its transaction: {cause}");
            self.refuse(inner.author.clone(), "close", path, errno, reason);
            return Ok(());
        }
        let grown = self.growth_of(tail)?;
        let mut file = self.unfinished_from(
            draft,
            inner,
            draft.version.as_unfinished(),
            record,
            grown.as_ref(),
        )?;
        file.origin.iter_mut().for_each(|origin| origin.was_told = inner.life.was_told());
        let growth = grown.map(|(_, growth)| growth);
        self.add_unfinished(&file, growth, (errno, &cause), |it| it.forget_draft(draft.version))
    }

    pub(super) fn unfinished_from(
        &self,
        draft: &Draft,
        inner: &Inner,
        id: FileId,
        record: Record,
        grown: Option<&(BlobRow, Growth)>,
    ) -> Result<Unfinished> {
        let name = inner.names.first().or(inner.removal.as_ref().map(|it| &it.link)).cloned();
        let name =
            name.map_or_else(|| self.tree(draft.branch).link(draft.file), |it| Ok(Some(it)))?;
        let path = self.draft_path(draft.branch, draft.file, name.as_slice())?;
        let place = name.as_ref().and_then(|link| self.locate(draft.branch, link.parent).ok());
        let continuation = grown.filter(|(_, growth)| growth.start > 0).map(|(row, growth)| {
            Continuation { start: growth.start, summed: row.sum.len, checksum: row.sum.checksum }
        });
        // Leave to write a file is not leave to read what was in it.
        let author = inner.author.clone();
        let is_public =
            record.permissions & 0o044 == 0o044 && !inner.xattrs.contains_key(ACCESS_ACL);
        let may_read = !inner.rewrite || is_public || author.uid == 0;
        let uid = if may_read { author.uid } else { record.uid };
        let table = place.and_then(|place| place.home().ok());
        Ok(Unfinished {
            id,
            time: self.now(),
            path: path.or(name.map(|link| link.name)).unwrap_or_default(),
            record: Record { uid, permissions: 0o600, nlink: 1, ..record },
            author,
            origin: Some(Origin { table, was_told: false, continuation }),
        })
    }

    /// `also` is part of the same write to the index.
    pub(super) fn add_unfinished(
        &mut self,
        file: &Unfinished,
        growth: Option<Growth>,
        (errno, cause): (i32, &str),
        also: impl Fn(&IndexWriter) -> Result<()>,
    ) -> Result<()> {
        let next = self.head().ts.next();
        self.write(|index| {
            growth.map_or(Ok(()), |growth| index.grow(&growth, next))?;
            index.add_unfinished(file).and_then(|()| also(index))
        })?;
        self.env().checksum.ring();
        self.env().reclaim.set(file.time.plus(KEEP_UNFINISHED));
        if file.is_expendable() {
            self.env().set_has_expendable_files(true);
        }
        let name = file.name();
        let until = if file.is_expendable() { ", unless the space is needed" } else { "" };
        let reason = format!(
            "{cause}; the bytes are in .unfinished/{}{until}",
            String::from_utf8_lossy(&name)
        );
        self.refuse(file.author.clone(), "close", Some(file.path.clone()), errno, reason);
        Ok(())
    }

    pub fn unfinished_named(&self, caller: &Caller, name: &[u8]) -> Result<Unfinished> {
        let id = name
            .split(|&byte| byte == b'.')
            .next()
            .and_then(|id| str::from_utf8(id).ok()?.parse().ok());
        (self.index().unfinished(FileId(id.ok_or(Error::NotFound)?))?)
            .filter(|file| file.name() == name && self.acts_for(caller, file.record.uid))
            .ok_or(Error::NotFound)
    }

    pub fn remove_unfinished(&mut self, file: &Unfinished) -> Result<()> {
        self.write(|index| index.remove_unfinished(file))?;
        if let Some((extent, before)) = file.continued() {
            self.drafts.overgrown.insert(extent.blob, before);
        }
        self.env().reclaim.ring();
        Ok(())
    }
}
