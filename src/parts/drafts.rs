//! All open drafts, by file and by the names that they have not committed yet.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use rpds::RedBlackTreeSetSync;

use super::Parts;
use super::draft::{Draft, Inner};
use super::frozen::Frozen;
use super::slot::Slot;
use crate::error::Result;
use crate::format::{Change, Continuation, Link, Time, Ts, Xattrs};
use crate::ids::{BlobId, FileId};
use crate::node::{AttrChange, Branch, Entry, Node, Target};
use crate::view::{path_of, path_to};

#[derive(Default)]
pub(crate) struct Drafts {
    by_file: HashMap<(Branch, FileId), Arc<Draft>>,
    by_directory: HashMap<(Branch, FileId), Names>,
    /// For readers: the names that drafts have in the live tree. A file that has a draft, and a directory
    /// that has such a name, are here too, each with an empty name.
    pub(super) taken: RedBlackTreeSetSync<Link>,
    /// Closed by all of their writers, but still mapped for writing.
    pub(super) mapped: Vec<Arc<Draft>>,
    /// Those of live files whose commits have failed. They stand for their files until one succeeds.
    pub(super) failed: Vec<Arc<Draft>>,
    /// Drafts that could be neither committed nor set aside. They stay here, with their blobs
    /// open, for the next start to recover.
    pub(super) stranded: Vec<Arc<Draft>>,
    /// The blobs of synced drafts whose commits, given here, are not on disk yet. After a power cut
    /// such a draft would commit as its blob stands, so nobody else may append to that.
    pub(super) unsettled: HashMap<BlobId, Ts>,
    /// The files with drafts that this host, and no other, has removed.
    pub(super) unlinked: HashSet<FileId>,

    pub(super) overgrown: HashMap<BlobId, Continuation>,
    /// Any blob with a lower id was made by an earlier daemon.
    pub(super) first_own_id: Option<BlobId>,
}

struct Names {
    drafts: HashMap<Vec<u8>, Arc<Draft>>,
    last: Time,
}

impl Drafts {
    pub fn of(&self, branch: Branch, file: FileId) -> Option<&Arc<Draft>> {
        self.by_file.get(&(branch, file))
    }

    /// The draft that a node is.
    pub fn at(&self, node: Node) -> Option<&Arc<Draft>> {
        let Target::Live { branch, id, .. } = node.0 else { return None };
        self.of(branch, id).filter(|draft| draft.node().number() == node.number())
    }

    pub fn all(&self) -> impl ExactSizeIterator<Item = &Arc<Draft>> {
        self.by_file.values()
    }

    pub fn named(&self, branch: Branch, directory: FileId, name: &[u8]) -> Option<&Arc<Draft>> {
        self.by_directory.get(&(branch, directory))?.drafts.get(name)
    }

    /// When a draft last took a name in `directory`, if any has one there.
    pub fn last_named_in(&self, branch: Branch, directory: FileId) -> Option<Time> {
        self.by_directory.get(&(branch, directory)).map(|names| names.last)
    }

    pub fn names_in(&self, branch: Branch, directory: FileId) -> impl Iterator<Item = &Vec<u8>> {
        self.by_directory
            .get(&(branch, directory))
            .into_iter()
            .flat_map(|names| names.drafts.keys())
    }

    pub fn any_named(&self) -> bool {
        !self.by_directory.is_empty()
    }

    pub fn has(&self, draft: &Arc<Draft>) -> bool {
        self.of(draft.branch, draft.file).is_some_and(|open| Arc::ptr_eq(open, draft))
    }

    /// The files with live drafts that `changes` remove.
    pub fn ended_by(&self, changes: &[Change]) -> Vec<FileId> {
        let ended = changes.iter().filter_map(|change| match change {
            Change::Record { id, now: None, .. } => Some(*id),
            _ => None,
        });
        ended.filter(|id| self.of(Branch::LIVE, *id).is_some()).collect()
    }

    /// The blobs that drafts begin with, and have not fetched.
    pub fn unfetched(&self) -> Vec<BlobId> {
        self.all().flat_map(|draft| draft.lock().bytes.frozen.placeholders()).collect()
    }

    pub fn stranded_count(&self) -> usize {
        self.stranded.len()
    }

    pub fn any_mapped(&self) -> bool {
        !self.mapped.is_empty()
    }

    pub(super) fn insert(&mut self, draft: &Arc<Draft>) {
        let old = self.by_file.insert((draft.branch, draft.file), Arc::clone(draft));
        debug_assert!(old.is_none(), "a file has at most one draft");
        self.take(draft.branch, Link::new(draft.file, b""));
    }

    pub(super) fn remove(&mut self, draft: &Draft, inner: &Inner) {
        self.by_file.remove(&(draft.branch, draft.file));
        self.give_back(draft.branch, &Link::new(draft.file, b""));
        inner.names.iter().for_each(|link| self.forget_name(draft.branch, link));
    }

    pub(super) fn forget_name(&mut self, branch: Branch, link: &Link) {
        if let Some(names) = self.by_directory.get_mut(&(branch, link.parent)) {
            names.drafts.remove(&link.name);
            if names.drafts.is_empty() {
                self.by_directory.remove(&(branch, link.parent));
                self.give_back(branch, &Link::new(link.parent, b""));
            }
            self.give_back(branch, link);
        }
    }

    fn take(&mut self, branch: Branch, link: Link) {
        if branch.is_live() && !self.taken.contains(&link) {
            self.taken.insert_mut(link);
        }
    }

    fn give_back(&mut self, branch: Branch, link: &Link) {
        if branch.is_live() {
            self.taken.remove_mut(link);
        }
    }

    /// The blobs that appends continued, and whose unfinished files have since been removed.
    pub fn overgrown(&self) -> &HashMap<BlobId, Continuation> {
        &self.overgrown
    }
}

impl Parts {
    /// The most of a blob that a draft, or a version that is open, has.
    pub fn longest_open_use(&self, blob: BlobId) -> u64 {
        let drafts = self.drafts.all().chain(&self.drafts.stranded);
        let of_drafts = drafts.flat_map(|draft| {
            let inner = draft.lock();
            [
                inner.bytes.view().extents(),
                inner.same_bytes.as_ref().map_or(Vec::new(), Frozen::extents),
            ]
        });
        let extents = of_drafts.flatten().chain(self.handles.extents().copied());
        extents.filter(|it| it.blob == blob).map(|it| it.len).max().unwrap_or(0)
    }

    /// Undoes [`Drafts::remove`], or takes in a draft that the last daemon left.
    pub(super) fn register(&mut self, draft: &Arc<Draft>, inner: &mut Inner) {
        self.drafts.insert(draft);
        let changed = inner.record.ctime;
        for link in std::mem::take(&mut inner.names) {
            self.add_draft_name(draft, inner, link, changed);
        }
    }

    pub fn draft_entry(&self, draft: &Draft) -> Result<Entry> {
        let mut record = draft.record()?;
        let (rewrite, names) = {
            let inner = draft.lock();
            (inner.rewrite, u32::try_from(inner.names.len()).unwrap_or(u32::MAX))
        };
        let committed = if rewrite { self.tree(draft.branch).record(draft.file)? } else { None };
        let mut entry = if draft.is_live {
            // A rename or a link changes only the committed record.
            record.ctime =
                committed.as_ref().map_or(record.ctime, |it| it.value.ctime.max(record.ctime));
            self.lasting_entry(draft.file, &record)
        } else {
            Entry::new(draft.node(), &record).uncached()
        };
        entry.attr.nlink = committed.map_or(0, |row| row.value.nlink).saturating_add(names);
        entry.attr.ino = draft.shown_number();
        // The kernel may have stores through a mapping, and `tar -S` takes no blocks to mean all zeros.
        entry.attr.blocks = entry.attr.blocks.max(entry.attr.size.min(1));
        Ok(Entry { is_draft: true, ..entry })
    }

    /// Where a draft will appear, if anywhere.
    pub fn draft_path(
        &self,
        branch: Branch,
        file: FileId,
        names: &[Link],
    ) -> Result<Option<Vec<u8>>> {
        let Some(prefix) = self.transactions().path_of(branch) else { return Ok(None) };
        let path = match names.first() {
            Some(link) => path_to(self.tree(branch), link)?,
            None => path_of(self.tree(branch), file)?,
        };
        Ok(path.map(|path| [prefix, path].concat()))
    }

    pub(super) fn add_draft_name(
        &mut self,
        draft: &Arc<Draft>,
        inner: &mut Inner,
        link: Link,
        now: Time,
    ) {
        self.drafts.take(draft.branch, Link::new(link.parent, b""));
        self.drafts.take(draft.branch, link.clone());
        let names = self
            .drafts
            .by_directory
            .entry((draft.branch, link.parent))
            .or_insert_with(|| Names { drafts: HashMap::new(), last: now });
        names.drafts.insert(link.name.clone(), Arc::clone(draft));
        names.last = now;
        inner.names.push(link);
        inner.record.ctime = now;
    }

    pub fn name_draft(&mut self, draft: &Arc<Draft>, link: Link) {
        // It can have ended while its caller waited for a cluster.
        if !self.drafts.has(draft) {
            return;
        }
        let (now, mut inner) = (self.now(), draft.lock());
        inner.base = inner.base.filter(|_| inner.rewrite);
        self.add_draft_name(draft, &mut inner, link, now);
        drop(inner);
        self.save_or_warn(draft);
    }

    pub fn unname_draft(&mut self, draft: &Draft, link: &Link) {
        self.drafts.forget_name(draft.branch, link);
        draft.lock().names.retain(|name| name != link);
        self.save_or_warn(draft);
    }

    /// Takes each slot's name from its draft, if it has one, and gives it the new name, if any.
    pub fn rename_drafts(&mut self, moves: &[(&Slot, Option<&Link>)]) {
        let moves =
            moves.iter().filter_map(|(slot, to)| Some((slot.draft.as_ref()?, &slot.link, *to)));
        let (now, moves) = (self.now(), Vec::from_iter(moves.filter(|it| self.drafts.has(it.0))));
        for &(draft, from, _) in &moves {
            self.drafts.forget_name(draft.branch, from);
            let mut inner = draft.lock();
            inner.names.retain(|name| name != from);
            inner.record.ctime = now;
        }
        for (draft, _, to) in moves {
            match to {
                Some(link) => self.name_draft(draft, link.clone()),
                None => self.save_or_warn(draft),
            }
        }
    }

    /// Writes down what recovery needs to end the draft. A transaction's drafts end with it.
    pub(super) fn save(&mut self, draft: &Draft, inner: &mut Inner) -> Result<()> {
        if !draft.branch.is_live() {
            return Ok(());
        }
        let head = self.head().ts;
        self.write(|index| index.save_draft(&draft.saved(inner), head))?;
        inner.has_row = true;
        Ok(())
    }

    /// For changes that have already been made: the worst that a failure does is that recovery
    /// finds the draft as it was just before.
    pub(super) fn save_or_warn(&mut self, draft: &Draft) {
        if let Err(error) = self.save(draft, &mut draft.lock()) {
            tracing::warn!(%error, "a draft's new state could not be saved");
        }
    }

    /// Attributes matter to recovery only if it will commit the draft.
    fn save_attributes(&mut self, draft: &Draft) {
        let will_commit = draft.is_live || draft.lock().life.is_synced();
        if will_commit {
            self.save_or_warn(draft);
        }
    }

    /// The drafts whose commits would change what a name leads to. Without a name, those that would
    /// change what the directory lists.
    pub fn drafts_at(&self, directory: Node, name: Option<&OsStr>) -> Vec<Node> {
        let Target::Live { branch, id, .. } = directory.0 else { return Vec::new() };

        let Some(name) = name.map(OsStr::as_bytes) else {
            let named = self.drafts.by_directory.get(&(branch, id));
            return named
                .into_iter()
                .flat_map(|it| it.drafts.values())
                .map(|it| it.node())
                .collect();
        };
        let file = self.tree(branch).entry(id, name).unwrap_or_default();
        let own = file.and_then(|file| self.drafts.of(branch, file));
        own.into_iter().chain(self.drafts.named(branch, id, name)).map(|it| it.node()).collect()
    }

    pub fn set_draft_attr(&mut self, draft: &Draft, change: &AttrChange) -> Result<()> {
        draft.set_attr(change, self.now()).map(|()| self.save_attributes(draft))
    }

    pub fn change_draft_xattrs(&mut self, draft: &Draft, change: impl FnOnce(&mut Xattrs)) {
        draft.change_xattrs(self.now(), change);
        self.save_attributes(draft);
    }

    pub fn forget_overgrown(&mut self, blob: BlobId) {
        self.drafts.overgrown.remove(&blob);
    }

    /// Follows a sync, after which the commits up to `ts` are on disk.
    pub fn forget_settled(&mut self, ts: Ts) {
        self.drafts.unsettled.retain(|_, ended| *ended > ts);
    }
}
