//! Directory listings. The names come from one commit, however long the reader takes. To those
//! it adds the new files whose drafts were shown at that moment.

mod unlocked;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::Engine;
use crate::error::{Error, Result};
use crate::format::Ts;
use crate::ids::FileId;
use crate::index::{At, Child, Tree};
use crate::namespace::Namespace;
use crate::node::{Branch, Caller, DotDir, Entry, Node, Target, View};
use crate::parts::{Readers, Use};

/// Many directories are opened and never read, so the first page is small.
const FIRST_PAGE: u32 = 64;
const PAGE: u32 = 512;

/// An open directory. It keeps its table, or its snapshot, from being reclaimed.
pub struct Listing {
    engine: Arc<Engine>,
    key: u64,
    caller: Caller,
    node: Node,
    parent: Node,
    /// The commit that the names come from, and whether this listing holds it.
    ts: Ts,
    holds: bool,
    page: Page,
    /// The position of the page's first name.
    start: u64,
    may_reopen: Vec<u32>,
    /// In order.
    shown_drafts: Vec<Child>,
}

enum Page {
    /// `more` is the name after which the next page begins.
    Stored {
        children: Vec<Child>,
        more: Option<Vec<u8>>,
    },
    DotDir(Vec<(Vec<u8>, Entry)>),
}

/// The names after `after`, and the name after which the next page begins.
fn read_page(tree: Tree, id: FileId, after: &[u8]) -> Result<(Vec<Child>, Option<Vec<u8>>)> {
    let limit = if after.is_empty() { FIRST_PAGE } else { PAGE };
    let mut children = tree.children(id, after, limit)?;
    let more = children.get(limit as usize - 1).map(|last| last.name.clone());
    children.retain(|child| !child.row.value.is_detached());
    Ok((children, more))
}

/// The entry of a name that has gone since its listing began.
fn departed(child: &Child) -> Entry {
    Entry::new(Node(Target::Departed(child.id)), &child.row.value).uncached()
}

impl Listing {
    pub(crate) fn open(engine: &Arc<Engine>, caller: &Caller, node: Node) -> Result<Self> {
        let mut state = engine.lock();
        let above = state.record(node)?.parent().ok_or(Error::NotADirectory)?;
        let parent = match node.0 {
            Target::Directory { view: View::Snapshot { .. }, id: FileId::ROOT } => {
                Target::DotDir(DotDir::Snapshots)
            }
            Target::Directory { view: View::Dropped { table, .. }, id } if id == table => {
                Target::DotDir(DotDir::Dropped)
            }
            Target::Directory { view, .. } => Target::Directory { view, id: above },
            Target::Live { branch, id: FileId::ROOT, .. } if !branch.is_live() => {
                Target::DotDir(DotDir::Transactions)
            }
            Target::Live { branch, .. } => Node::directory(branch, above).0,
            _ => Node::ROOT.0,
        };
        let now = state.now();
        let mut listing = Self {
            engine: Arc::clone(engine),
            key: state.handles_mut().open(node, None, Use::List, caller, now),
            caller: caller.clone(),
            node,
            parent: Node(parent),
            ts: state.head().ts,
            holds: false,
            page: Page::DotDir(Vec::new()),
            start: 0,
            may_reopen: Vec::new(),
            shown_drafts: Vec::new(),
        };
        let begun = listing.begin(&mut state);
        drop(state);
        begun.map(|()| listing)
    }

    /// Starts again, as of the newest commit that the view shows.
    pub fn rewind(&mut self) -> Result<()> {
        let engine = Arc::clone(&self.engine);
        self.begin(&mut engine.lock())
    }

    /// Offers the names from `position` on to `accept`, in order, until it returns false.
    ///
    /// Each name comes with what a lookup of it would find now, so that it is safe to cache.
    /// `accept` must not call into the catalog.
    pub fn read(
        &mut self,
        mut position: u64,
        mut accept: impl FnMut(&OsStr, &Entry) -> bool,
    ) -> Result<()> {
        let engine = Arc::clone(&self.engine);
        if position < self.start {
            let mut state = engine.lock();
            if self.holds { self.load(&mut state, 0, b"") } else { self.begin(&mut state) }?;
        }
        if self.read_unlocked(&mut position, &mut accept) {
            return Ok(());
        }
        loop {
            let skip = usize::try_from(position - self.start).unwrap_or(usize::MAX);
            let mut state = engine.lock();
            let (children, more) = match &self.page {
                Page::Stored { children, more } => (children, more.clone()),
                Page::DotDir(entries) => {
                    let mut rest = entries.iter().skip(skip);
                    rest.all(|(name, entry)| accept(OsStr::from_bytes(name), entry));
                    return Ok(());
                }
            };
            let ttl = match self.node.0 {
                Target::Directory { view, .. } => state.enter(view)?.1,
                _ => Entry::LONG,
            };
            for child in children.iter().skip(skip) {
                let entry = self.entry_of(&state, child)?;
                if !accept(OsStr::from_bytes(&child.name), &entry.name_for(ttl.min(entry.name_ttl)))
                {
                    return Ok(());
                }
                position += 1;
            }
            let Some(after) = more else { return Ok(()) };
            self.load(&mut state, self.start + children.len() as u64, &after)?;
        }
    }

    fn entry_of(&self, state: &Namespace, child: &Child) -> Result<Entry> {
        let Child { name, id, row } = child;
        match self.node.0 {
            Target::Live { branch, id: parent, .. } => {
                if branch.is_live()
                    && self.ts == state.head().ts
                    && self.shown_drafts.binary_search_by(|it| it.name.cmp(name)).is_err()
                    && state.drafts().named(branch, parent, name).is_none()
                {
                    return state.live_entry(&self.caller, branch, *id, row);
                }
                match state.lookup_live(&self.caller, branch, parent, name) {
                    Err(Error::NotFound | Error::Stale)
                        if state.require_present(branch).is_ok() =>
                    {
                        Ok(departed(child))
                    }
                    found => found,
                }
            }
            Target::Directory { view, .. } => {
                Ok(Entry::new(Node::in_view(view, *id, row), &row.value))
            }
            _ => Err(Error::NotADirectory),
        }
    }

    fn begin(&mut self, state: &mut Namespace) -> Result<()> {
        let at = match self.node.0 {
            Target::DotDir(dot_dir) => {
                self.page = Page::DotDir(state.dot_dir_entries(&self.caller, dot_dir)?);
                return Ok(());
            }
            Target::Directory { view, .. } => state.enter(view)?.0,
            Target::Live { branch, id, .. } => {
                state.require_present(branch)?;
                state.tree(branch).require(id)?;
                self.shown_drafts = state.shown_children(branch, id)?;
                if !branch.is_live() {
                    return self.load(state, 0, b"");
                }
                self.may_reopen = state.note_listing(self.caller.process, id);
                At::Live
            }
            _ => return Err(Error::NotADirectory),
        };
        self.let_go(state);
        self.ts = if let At::Commit(ts) = at { ts } else { state.head().ts };
        state.hold(self.ts);
        self.holds = true;
        self.load(state, 0, b"")
    }

    fn load(&mut self, state: &mut Namespace, start: u64, after: &[u8]) -> Result<()> {
        let (Target::Live { id, .. } | Target::Directory { id, .. }) = self.node.0 else {
            return Err(Error::NotADirectory);
        };
        let at = match self.node.0 {
            Target::Live { branch, .. } if !branch.is_live() => {
                state.require_present(branch).map(|()| branch.at())?
            }
            _ if self.ts == state.head().ts => At::Live,
            // A host that has lost its session has lost what it held.
            _ if state.index().commit(self.ts)?.is_none() => {
                return Err(Error::Stale);
            }
            _ => At::Commit(self.ts),
        };
        // A directory that is being reclaimed loses its record first, and then its names.
        state.index().tree(at).require(id)?;
        let (mut children, more) = read_page(state.index().tree(at), id, after)?;
        let is_on_page = |it: &&Child| {
            it.name.as_slice() > after && more.as_ref().is_none_or(|last| it.name <= *last)
        };
        for draft in self.shown_drafts.iter().filter(is_on_page) {
            if let Err(at) = children.binary_search_by(|it| it.name.cmp(&draft.name)) {
                children.insert(at, draft.clone());
            }
        }
        // A live directory may stay open for hours, and must not keep history back for that long.
        if more.is_none() && self.node.is_writable() {
            self.let_go(state);
        }
        (self.page, self.start) = (Page::Stored { children, more }, start);
        Ok(())
    }

    fn let_go(&mut self, state: &mut Namespace) {
        if std::mem::take(&mut self.holds) {
            state.release(self.ts);
        }
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        if Readers::has_given(self.key) {
            self.let_go_unlocked();
            return self.engine.readers.close(&self.engine.env, self.key);
        }
        let engine = Arc::clone(&self.engine);
        let mut state = engine.lock();
        self.let_go(&mut state);
        state.unregister(self.key);
    }
}

/// What a mount needs to know of a listing.
#[easy_ext::ext(ListingExt)]
pub impl Listing {
    /// Whether it was opened, and so will be closed, without the commit lock.
    fn needs_no_lock(&self) -> bool {
        Readers::has_given(self.key)
    }

    /// Whether a rewind would change nothing, as far as that can be told without the commit lock.
    fn is_known_current(&self) -> bool {
        self.start == 0 && self.is_unchanged_unlocked()
    }

    /// Rewinds it, unless that would change nothing. Says whether it has.
    fn renew(&mut self) -> Result<bool> {
        let engine = Arc::clone(&self.engine);
        let mut state = engine.lock();
        let is_unchanged = match self.node.0 {
            Target::Directory { view, .. } => state.enter(view).is_ok(),
            Target::Live { branch: Branch::LIVE, id, .. } => {
                self.ts == state.head().ts
                    && self.shown_drafts.is_empty()
                    && state.shown_children(Branch::LIVE, id)?.is_empty()
            }
            _ => false,
        };
        if is_unchanged && self.start == 0 {
            return Ok(false);
        }
        self.begin(&mut state).map(|()| true)
    }

    /// The directory above this one.
    fn parent(&self) -> Node {
        self.parent
    }

    /// The processes that have just closed a new, empty file here, and may open it again to write.
    fn may_reopen(&self) -> &[u32] {
        &self.may_reopen
    }
}
