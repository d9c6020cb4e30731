//! Lists a directory of the live tree without the commit lock, as far as that can be done.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::{Listing, Page, departed, read_page};
use crate::engine::Engine;
use crate::engine::readers::{NEEDS_LOCK, Reader, live_id};
use crate::error::Result;
use crate::format::{Link, Role};
use crate::ids::FileId;
use crate::index::Child;
use crate::node::{Branch, Caller, Entry, Node};
use crate::parts::{Readers, Use};

impl Listing {
    pub(crate) fn try_open(engine: &Arc<Engine>, caller: &Caller, node: Node) -> Option<Self> {
        let id = live_id(node)?;
        engine.without_lock(|reader| {
            let above = reader.current(id, node)?.1.parent().ok_or(NEEDS_LOCK)?;
            let (children, more) = read_page(reader.tree(), id, b"")?;
            let (open, is_whole) = (reader.opening(caller, node, Use::List), more.is_none());
            if Some(open.since) < reader.state.may_reopen_until {
                return Err(NEEDS_LOCK);
            }
            let mut listing = Self {
                key: engine.readers.open(reader.state, open, None).ok_or(NEEDS_LOCK)?,
                engine: Arc::clone(engine),
                caller: caller.clone(),
                node,
                parent: Node::directory(Branch::LIVE, above),
                ts: reader.state.head,
                holds: true,
                page: Page::Stored { children, more },
                start: 0,
                may_reopen: Vec::new(),
                shown_drafts: Vec::new(),
            };
            if is_whole {
                listing.let_go_unlocked();
            }
            Ok(listing)
        })
    }

    /// Does the work of [`Self::read`] until that needs the lock, and says whether it has finished.
    pub(super) fn read_unlocked(
        &mut self,
        position: &mut u64,
        accept: &mut impl FnMut(&OsStr, &Entry) -> bool,
    ) -> bool {
        let is_plain = Readers::has_given(self.key) && self.shown_drafts.is_empty();
        let Some(id) = live_id(self.node).filter(|_| is_plain) else { return false };
        let engine = Arc::clone(&self.engine);
        let read = |reader: &Reader| loop {
            let Page::Stored { children, more } = &self.page else { return Err(NEEDS_LOCK) };
            let skip = usize::try_from(*position - self.start).unwrap_or(usize::MAX);
            for child in children.iter().skip(skip) {
                if !accept(OsStr::from_bytes(&child.name), &self.entry_now(reader, id, child)?) {
                    return Ok(());
                }
                *position += 1;
            }
            let Some(after) = more else { return Ok(()) };
            if !self.has_same_names(reader, id)? {
                return Err(NEEDS_LOCK);
            }
            let start = self.start + children.len() as u64;
            let (children, more) = read_page(reader.tree(), id, after)?;
            if more.is_none() {
                self.let_go_unlocked();
            }
            (self.page, self.start) = (Page::Stored { children, more }, start);
        };
        engine.without_lock(read).is_some()
    }

    /// Every change of a directory's names renews its record, except that a table is detached or attached.
    fn has_same_names(&self, reader: &Reader, directory: FileId) -> Result<bool> {
        let row = reader.tree().require(directory)?;
        let holds_parts = row.value.role().is_some_and(Role::holds_parts);
        Ok(self.ts == reader.state.head || (holds_parts && row.created <= self.ts))
    }

    pub(super) fn is_unchanged_unlocked(&self) -> bool {
        let is_plain = Readers::has_given(self.key) && self.shown_drafts.is_empty();
        let Some(id) = live_id(self.node).filter(|_| is_plain) else { return false };
        let check = |it: &Reader| Ok(!it.state.is_changing(id) && self.has_same_names(it, id)?);
        self.engine.without_lock(check).unwrap_or(false)
    }

    fn entry_now(&self, reader: &Reader, directory: FileId, child: &Child) -> Result<Entry> {
        let is_taken = || reader.state.has_draft_named(&Link::new(directory, &child.name));
        if self.ts == reader.state.head && !is_taken() {
            return reader.entry(child.id, &child.row);
        }
        Ok(reader.lookup(directory, &child.name)?.unwrap_or_else(|| departed(child)))
    }

    pub(super) fn let_go_unlocked(&mut self) {
        if std::mem::take(&mut self.holds) {
            self.engine.readers.release(&self.engine.env, self.ts);
        }
    }
}
