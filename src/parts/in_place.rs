//! Tells a file that is changed in place, as a database is, from a part, which is written whole.
//!
//! Programs that change a file in place keep it consistent themselves, with locks, syncs and journals.
//! Hiding their draft, or setting it aside, would break what they have arranged. So such a draft is
//! *shown*: every process reads it, and it commits however its writers end. It stays shown until it ends.
//!
//! Whether a draft is shown is not stored. After the daemon's death, only a sync counts.

use std::sync::Arc;

use rangemap::RangeSet;

use super::Parts;
use super::draft::{Draft, Inner};
use super::handle::{Handle, Source};
use super::life::{Stage, Writer};
use super::rule::{Cause, Evidence};
use crate::error::{Error, Result};
use crate::format::{Link, Row, Ts};
use crate::heuristics::database_of_journal;
use crate::ids::FileId;
use crate::index::Child;
use crate::node::{Branch, Caller, Node, Target};

/// Past this many gaps, everything between the first and the last counts as one.
const MAX_GAPS: usize = 4096;

/// Where a draft's writers have made their changes.
#[derive(Default)]
pub(super) struct Changes {
    /// It is new, was opened with `O_TRUNC`, or has been emptied by a writer that cannot read it.
    began_empty: bool,
    /// The end of the bytes that it began with, or has been given. Space that is only reserved is past it.
    end: u64,
    /// What writes have skipped. Threads that share the writing of a part fill these in later.
    gaps: RangeSet<u64>,
    has_overwritten: bool,
}

impl Changes {
    pub fn from_nothing() -> Self {
        Self { began_empty: true, ..Self::default() }
    }

    pub fn to_a_version(size: u64) -> Self {
        Self { end: size, ..Self::default() }
    }

    pub fn note_write(&mut self, offset: u64, len: u64) {
        if len == 0 || self.has_overwritten {
            return;
        }
        if offset > self.end {
            self.gaps.insert(self.end..offset);
        } else if offset < self.end {
            let inside = offset..self.end.min(offset + len);
            self.has_overwritten = self.gaps.gaps(&inside).next().is_some();
            self.gaps.remove(inside);
        }
        self.end = self.end.max(offset + len);
        if let Some((first, last)) = self.gaps.first().zip(self.gaps.last())
            && self.gaps.len() > MAX_GAPS
        {
            self.gaps.insert(first.start..last.end);
        }
    }

    pub fn began_empty(&self) -> bool {
        self.began_empty
    }

    pub fn has_overwritten(&self) -> bool {
        self.has_overwritten
    }

    pub fn note_zeroing(&mut self, offset: u64) {
        self.has_overwritten |= offset < self.end;
    }

    /// Emptying a file is how a rewrite of the whole begins.
    pub fn note_resize(&mut self, size: u64) {
        self.has_overwritten |= (1..self.end).contains(&size);
        self.end = self.end.min(size);
        if size == 0 {
            self.gaps.clear();
        }
    }
}

impl Inner {
    /// A writer that empties a file which it cannot read is about to write it whole. Those that lock it
    /// first, such as DuckDB, do this in place of `O_TRUNC`.
    pub(super) fn note_emptying(&mut self, key: u64) {
        self.life.changes.began_empty |= self.writer(key).is_some_and(|it| it.is_write_only);
    }

    /// Shows the draft if it has been changed in place by a process that locks it, or has been
    /// overwritten and synced. An append that is only synced is still a part's.
    pub(super) fn show_if_in_place(&mut self) {
        let Changes { began_empty, has_overwritten, .. } = self.life.changes;
        let has_written = |locker: &Writer| {
            self.writers.iter().any(|it| it.has_written && it.process == locker.process)
        };
        let is_by_a_locker = || self.writers.iter().any(|it| it.has_locked && has_written(it));
        self.life.is_shown = self.life.is_shown
            || (has_overwritten && self.life.is_synced())
            || ((has_overwritten || !began_empty) && is_by_a_locker());
    }

    /// A process that syncs what others have written, as PostgreSQL's checkpointer does, is one of
    /// several that keep the file together.
    pub(super) fn note_sync(&mut self, by: &Caller) {
        let has_written = |it: &Writer| it.has_written && it.process == by.process;
        self.life.is_shown |= self.changed.bytes && !self.writers.iter().any(has_written);
        self.show_if_in_place();
    }

    /// What is known so far. A new, empty file that others use as a lock counts as shown: if its name
    /// went with its creator, the next process would make another file and lock that.
    pub(super) fn evidence(&self) -> Evidence {
        let is_lock = self.life.is_sought_as_lock && !self.rewrite && self.bytes.size() == 0;
        Evidence { is_shown: self.life.is_shown || is_lock, ..self.life.evidence() }
    }

    /// Whether its bytes are complete, and only idle handles or a cluster keep it from committing.
    fn is_finished(&self) -> bool {
        let is_written = || self.writers.iter().any(|it| it.has_written);
        (self.life.is_waiting_to_commit() || (self.life.stage() == Stage::Open && !is_written()))
            && self.changed.bytes
    }

    /// Follows the going of a writer. The holder of a lock expects to find what that has left.
    pub(super) fn show_if_left_to_a_locker(&mut self) {
        let is_locked = self.writers.iter().any(|it| it.has_locked);
        self.life.is_shown |= is_locked && self.is_finished() && !self.life.is_cut_short();
    }

    /// The handle `key` has been given a lock, and so expects to find what earlier holders wrote.
    fn show_if_handed_over(&mut self, key: u64) {
        let was_under_lock =
            self.writers.iter().any(|it| it.key != key && it.has_locked && it.has_written);
        self.life.is_shown |= (was_under_lock || self.is_finished()) && !self.life.is_cut_short();
    }
}

impl Draft {
    pub fn is_shown(&self) -> bool {
        self.lock().life.is_shown
    }

    /// Whether its opener has closed a descriptor, and nothing has been written since.
    pub fn is_let_go(&self) -> bool {
        self.lock().life.is_let_go()
    }

    pub fn has_new_bytes(&self) -> bool {
        let inner = self.lock();
        inner.changed.bytes || !inner.rewrite
    }

    /// Whether its bytes may be other than those of a version of its file.
    pub fn differs_from(&self, version: Node) -> bool {
        self.shown_number() != version.number() || self.lock().changed.bytes
    }

    /// Whether a reader gets it in place of the committed version.
    pub fn is_read_by(&self, caller: &Caller) -> bool {
        self.is_shown() || self.is_written_by(caller)
    }
}

/// The name of the database whose journal a file would be, going by its own name.
pub(super) fn database_of(journal: &Link) -> Option<Link> {
    database_of_journal(&journal.name).map(|name| Link::new(journal.parent, name))
}

impl Parts {
    /// A database that commits as it stands needs its journal to commit too.
    pub(super) fn show_if_journal(&self, journal: &Draft) -> Result<()> {
        let Some(Link { parent, name }) = journal.lock().journal_of.clone() else { return Ok(()) };
        let committed = self.tree(journal.branch).entry(parent, &name)?;
        let new = self.drafts.named(journal.branch, parent, &name);
        let database = new.or_else(|| self.drafts.of(journal.branch, committed?));
        if database.is_some_and(|it| it.is_shown()) {
            journal.lock().life.is_shown = true;
        }
        Ok(())
    }

    /// The draft of a node's file, if it is shown.
    pub fn shown_draft(&self, node: Node) -> Option<&Arc<Draft>> {
        let Target::Live { branch, id, .. } = node.0 else { return None };
        self.drafts.of(branch, id).filter(|draft| draft.is_shown())
    }

    /// The names that shown drafts have in a directory, and that the index lacks, in order.
    pub fn shown_children(&self, branch: Branch, directory: FileId) -> Result<Vec<Child>> {
        let mut children = Vec::new();
        for name in self.drafts.names_in(branch, directory) {
            let draft = self.drafts.named(branch, directory, name).filter(|it| it.is_shown());
            if let Some(draft) = draft {
                let row = Row { created: Ts::ZERO, value: draft.record()? };
                children.push(Child { name: name.clone(), id: draft.file, row });
            }
        }
        children.sort_unstable_by(|one, other| one.name.cmp(&other.name));
        Ok(children)
    }
}

/// What a mount reports of the locks on a file, and asks about its draft.
#[easy_ext::ext(HandleLocks)]
pub impl Handle {
    /// Says that a lock has been taken through this handle. Only a program that changes records in
    /// place locks less than the whole file.
    fn note_lock(&self, is_of_whole_file: bool) {
        if let Ok(draft) = self.draft() {
            let mut inner = draft.lock();
            inner.writer(self.key).into_iter().for_each(|writer| writer.has_locked = true);
            inner.was_locked = true;
            inner.life.is_shown |= !is_of_whole_file;
            inner.show_if_in_place();
            return inner.show_if_handed_over(self.key);
        }
        let Target::Live { branch, id, .. } = self.node().0 else { return };
        if let Some(draft) = self.engine.lock().drafts.of(branch, id) {
            draft.lock().show_if_handed_over(self.key);
        }
    }

    /// Says that a lock has been asked for through this handle, which only reads.
    fn note_lock_request(&self) {
        if let Source::Draft(draft) = &self.source {
            draft.lock().life.is_sought_as_lock = true;
        }
    }

    /// Fails if it reads a new draft that is not going to commit. A lock on that would exclude nobody.
    fn require_lockable(&self) -> Result<()> {
        let Source::Draft(draft) = &self.source else { return Ok(()) };
        let inner = draft.lock();
        let is_over = |cause| cause == Cause::WriterDied || inner.life.stage() == Stage::Ended;
        let is_lost = !inner.rewrite && inner.evidence().why_cut_short().is_some_and(is_over);
        if is_lost && self.draft().is_err() { Err(Error::NeverPublished) } else { Ok(()) }
    }

    /// Whether it is on a draft that every process reads.
    fn is_shown(&self) -> bool {
        matches!(&self.source, Source::Draft(draft) if draft.is_shown())
    }

    /// Whether it is on a shown draft that has changed a committed version.
    fn has_edited_in_place(&self) -> bool {
        self.draft().is_ok_and(|draft| {
            let inner = draft.lock();
            inner.life.is_shown && inner.rewrite && inner.changed.bytes
        })
    }

    /// Whether it has begun its draft, and nothing else has happened to that.
    fn has_just_begun(&self) -> bool {
        self.draft().is_ok_and(|draft| {
            let inner = draft.lock();
            inner.writers.len() == 1 && !inner.changed.any()
        })
    }

    /// Shows its draft, because other processes are about to read it.
    fn show(&self) {
        if let Ok(draft) = self.draft() {
            draft.lock().life.is_shown = true;
        }
    }
}
