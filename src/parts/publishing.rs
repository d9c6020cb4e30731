//! Commits a draft as a version of its file.

use std::collections::HashMap;
use std::sync::Arc;

use super::Parts;
use super::draft::{Draft, Inner};
use super::finish::Candidate;
use super::rule::News;
use crate::branches::{Edit, Named};
use crate::error::{Error, Result};
use crate::format::{Action, Link, Record, Subject};
use crate::heuristics::PROMPT_RELEASE;
use crate::ids::FileId;
use crate::ledger::{ClosedDraft, NewBytes, Occasion};
use crate::node::Node;

type Replaced<'a> = Vec<(&'a Link, FileId)>;

impl Parts {
    pub(super) fn publish_draft(
        &mut self,
        draft: &Draft,
        inner: &Inner,
        candidate: &Candidate,
    ) -> Result<()> {
        let action = match (&candidate.current, candidate.evidence.news) {
            (None, _) => Action::Create,
            (Some(_), News::Bytes) => Action::Write,
            (Some(_), _) => Action::SetAttributes,
        };
        let mut edit = self.edit(draft.branch, action, Subject::File(draft.file));
        if let Some(called) =
            inner.close_called.filter(|called| edit.now.since(*called) < PROMPT_RELEASE)
        {
            edit.now = called.max(inner.record.ctime).max(self.head().time).min(edit.now);
        }
        let (bytes, replaced) = self.add_version(&mut edit, draft, inner, candidate)?;
        let (known_as, was_synced) = (inner.known_as(draft), inner.life.is_synced());
        edit.occasion =
            Occasion::Close(ClosedDraft { version: draft.version, known_as, was_synced, bytes });
        self.commit(inner.author.clone(), edit)?;

        if draft.branch.is_live() && !draft.is_live {
            self.note_if_patched(draft.file, &candidate.record);
            if inner.rewrite && self.may_have_live_tables() {
                self.note_rewritten(draft.file);
            }
        }
        for (link, file) in replaced {
            // In a cluster, nobody here has meant to remove a file that this draft continues, or that a lost
            // host's draft replaces. So that file's draft goes on as it would after another host's commit.
            if inner.is_moved || inner.adopts.is_some() {
                self.drafts.unlinked.remove(&file);
            } else {
                self.note_unnamed(&inner.author, draft.branch, (link, true), file);
            }
        }
        if let Some(tail) = candidate.tail
            && was_synced
            && draft.branch.is_live()
            && self.order().can_grow()
        {
            self.drafts.unsettled.insert(tail.blob.id, self.branches.head().ts);
        }
        if let [writer] = inner.writers.as_slice()
            && !inner.rewrite
            && candidate.record.size() == 0
        {
            let now = self.now();
            self.globs.note_created_empty(draft.version, inner.names.first(), writer.process, now);
        }
        Ok(())
    }

    /// Adds to `edit` all that makes a candidate its file's version. Returns the bytes that this begins
    /// to use, and the other files that lose a name.
    pub(super) fn add_version<'a>(
        &mut self,
        edit: &mut Edit,
        draft: &Draft,
        inner: &'a Inner,
        candidate: &Candidate,
    ) -> Result<(Option<NewBytes>, Replaced<'a>)> {
        self.add_record(edit, draft, inner, candidate)?;
        let replaced = self.add_names(edit, draft, inner, candidate)?;
        let bytes =
            self.growth_of(candidate.tail)?.zip(candidate.tail).map(|((row, growth), tail)| {
                edit.add_blob(row.id, row.home);
                edit.growths.push(growth);
                NewBytes {
                    blob: Arc::clone(&tail.blob),
                    home: row.home,
                    growth,
                    object: inner.uploaded().cloned(),
                }
            });
        Ok((bytes, replaced))
    }

    fn add_record(
        &self,
        edit: &mut Edit,
        draft: &Draft,
        inner: &Inner,
        Candidate { record, current, evidence, .. }: &Candidate,
    ) -> Result<()> {
        let new_bytes = evidence.news == News::Bytes;
        let old_xattrs =
            current.as_ref().map(|_| self.tree(draft.branch).xattrs(draft.file)).transpose()?;
        if old_xattrs.unwrap_or_default() != inner.xattrs {
            edit.set_xattrs(draft.file, inner.xattrs.clone());
        }
        if let Some(row) = current {
            if !draft.is_live {
                self.note_outdated(Node::live(draft.branch, draft.file, row));
            }
            // Nobody sees a live file change when it commits.
            let ctime = if draft.is_live { record.ctime.max(row.value.ctime) } else { edit.now };
            let kept = if new_bytes { record.body.clone() } else { row.value.body.clone() };
            let new = Record { body: kept, nlink: row.value.nlink, ..record.clone() };
            edit.update(draft.file, row.clone(), |old| {
                *old = Record { ctime, serial: old.serial, ..new }
            });
        } else {
            let ctime = if draft.is_live { record.ctime } else { edit.now };
            edit.create(draft.file, Record { nlink: 0, ctime, ..record.clone() });
        }
        Ok(())
    }

    /// Names in one table are links to one file. Each other table gets a file of its own. Returns
    /// the other files that lose a name.
    fn add_names<'a>(
        &mut self,
        edit: &mut Edit,
        draft: &Draft,
        inner: &'a Inner,
        Candidate { record, current, .. }: &Candidate,
    ) -> Result<Replaced<'a>> {
        let (mut files, mut losers) = (HashMap::new(), Vec::new());
        if current.is_some() && !inner.names.is_empty() {
            let tables = self.tables_of(draft.branch, draft.file)?;
            files.extend(tables.into_iter().map(|(table, _)| (table, draft.file)));
        }
        for link in &inner.names {
            let table = self.locate(draft.branch, link.parent)?.table.ok_or(Error::OutsideTable)?.0;
            let replaced = self
                .tree(draft.branch)
                .child(link.parent, &link.name)?
                .map(|(id, row)| Named::of(id, &row.value));
            if replaced.is_some_and(|named| named.is_directory) {
                return Err(Error::IsADirectory);
            }
            losers.extend(replaced.filter(|it| it.id != draft.file).map(|it| (link, it.id)));
            let id = if let Some(id) =
                files.get(&table).copied().or(files.is_empty().then_some(draft.file))
            {
                edit.bind(link, replaced, Some(Named::of(id, record)));
                id
            } else {
                self.add_copy(edit, link, replaced, record.clone(), inner.xattrs.clone())?
            };
            files.insert(table, id);
        }
        Ok(losers)
    }
}
