//! The calls that only the `atomicfs` binary makes.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use uuid::Uuid;

use super::Catalog;
use crate::error::{Error, ErrorExt, Result};
use crate::ledger::Cache;
use crate::merge::{Optimize, Rewriter};
use crate::namespace::{Version, join_path};
use crate::node::Permission;
use crate::node::{Caller, Entry, Node, NodeExt, Target};
use crate::report::awaited_by;
use crate::store::NEARLY_NOTHING;
use crate::txn::adopt;

/// What a mount needs of a catalog.
#[easy_ext::ext(CatalogExt)]
pub impl Catalog {
    /// Names whoever caches this catalog's entries. Only the first call has an effect.
    fn set_cache(&self, cache: impl Cache + 'static) {
        self.engine.env().set_cache(Box::new(cache));
    }

    /// The committed names of a file of the live tree, each with its directory.
    fn names(&self, node: Node) -> Result<Vec<(Node, OsString)>> {
        let Target::Live { branch, id, .. } = node.0 else { return Ok(Vec::new()) };
        let links = self.lock().tree(branch).links(id, u32::MAX)?.into_iter();
        Ok(links
            .map(|link| (Node::directory(branch, link.parent), OsString::from_vec(link.name)))
            .collect())
    }

    /// The node that every process reads in place of this one, if that is not simply a committed version:
    /// a shown draft, or the file's own node if its table has changed its write mode.
    fn node_for_readers(&self, node: Node) -> Result<Option<Node>> {
        let Target::Live { branch, id, .. } = node.0 else { return Ok(None) };
        let state = self.lock();
        let shown = state.shown_draft(node).map(|draft| draft.node());
        if shown.is_some() || !branch.is_live() || state.is_live_file(id)? == node.is_lasting() {
            return Ok(shown);
        }
        let own =
            |row| if node.is_lasting() { Node::live(branch, id, &row) } else { Node::lasting(id) };
        Ok(state.live().record(id)?.map(own))
    }

    /// For a file handle that has outlived the kernel's inode: what has this number, or else its parent.
    fn numbered(&self, caller: &Caller, number: u64, parent: bool) -> Result<Entry> {
        let state = self.lock();
        let entry = state.numbered(caller, number)?;
        match state.record(entry.node)?.parent() {
            _ if !parent => Ok(entry),
            Some(id) => state.numbered(caller, id.0),
            None => Err(Error::NotADirectory),
        }
    }

    /// Like [`Caller::may`], but it also follows the node's ACL.
    fn allows(&self, caller: &Caller, node: Node, permission: Permission) -> Result<bool> {
        let state = self.lock();
        caller.may_use(&state.record(node)?, permission, || state.xattrs(node))
    }

    /// Whether a node is the draft of a committed file, and not for this caller to read.
    fn is_hidden_from(&self, caller: &Caller, node: Node) -> bool {
        matches!(self.lock().version(node), Ok(Version::Draft(it)) if !it.is_read_by(caller))
    }

    /// The node that has the file's current bytes for any reader, if `node` no longer has. That is
    /// a shown draft or a later version. A file that has been removed has none.
    fn successor(&self, node: Node) -> Result<Option<Node>> {
        let Target::Live { branch, id, .. } = node.0 else { return Ok(None) };
        if node.is_lasting() {
            return Ok(None);
        }
        let state = self.lock();
        let newest = match state.drafts().of(branch, id) {
            Some(it) if it.is_live => return Err(Error::LeftBehind("the file has become live")),
            Some(it) if it.node().number() == node.number() => None,
            Some(it) if it.is_shown() && it.differs_from(node) => Some(it.node()),
            _ if state.require_present(branch).is_err() => None,
            _ => state.tree(branch).record(id)?.map(|row| Node::live(branch, id, &row)),
        };
        Ok(newest.filter(|it| it.number() != node.number()))
    }

    /// Whether a file that is made in this directory is live.
    fn takes_live_files(&self, directory: Node) -> bool {
        let Target::Live { branch, id, .. } = directory.0 else { return false };
        self.lock().is_in_live_table(branch, id).unwrap_or(false)
    }

    /// Whether `rmdir` in this directory is DROP.
    fn holds_tables(&self, directory: Node) -> bool {
        self.lock().place(directory).is_ok_and(|place| !place.role.holds_parts())
    }

    /// Logs why `operation` on `node`, or on `name` in it, failed, and keeps that for
    /// [`Report::Errors`](crate::Report::Errors). It passes over ordinary errors.
    fn explain(
        &self,
        caller: &Caller,
        operation: &'static str,
        node: Node,
        name: Option<&OsStr>,
        error: &Error,
    ) {
        if error.is_ordinary() {
            return;
        }
        let mut state = self.lock();
        // Which of a part's stored files it is does not matter until `scrub` says so.
        if matches!(error, Error::Damaged(_))
            && let Ok(record) = state.record(node)
        {
            let (blobs, mut damaged) =
                (record.extents().iter().map(|it| it.blob), state.env().damaged.lock());
            if !blobs.clone().any(|it| damaged.contains(&it)) {
                damaged.extend(blobs.take(1));
            }
        }
        let path = state.node_path(node).unwrap_or_default().unwrap_or_default();
        let path = join_path([path.as_slice(), name.unwrap_or_default().as_bytes()]);
        state.refuse(caller.author(), operation, Some(path), error.errno(), error.to_string());
    }

    /// Makes the regular file at `source`, whose device and inode are `identity`, a part in a
    /// transaction. When that commits, `source` is removed.
    ///
    /// Returns false, having done nothing, if the file has to be copied instead: it is on another
    /// filesystem, or could still be changed through another name or an open descriptor.
    fn adopt(
        &self,
        caller: &Caller,
        (source, identity): (&Path, (u64, u64)),
        directory: Node,
        name: &OsStr,
    ) -> Result<bool> {
        adopt(&self.engine, caller, (source, identity), directory, name)
    }

    /// Fails if the transaction that `node` is in has discarded a draft, and so cannot commit.
    fn require_whole(&self, node: Node) -> Result<()> {
        let Target::Live { branch, .. } = node.0 else { return Err(Error::ReadOnly) };
        self.lock().transactions().require_whole(branch)
    }

    /// Whether only `history` keeps the purged table or database with this UUID on disk.
    fn is_left_to_history(&self, uuid: Uuid) -> Result<bool> {
        let state = self.lock();
        let row = state.index().container(uuid)?.map(|id| state.index().dropped(id)).transpose()?;
        row.flatten().map_or(Ok(false), |row| state.history_shows(&row))
    }

    /// What keeps the dropped table or database with this UUID on disk, or `None` if it is gone.
    fn awaited_by(&self, uuid: Uuid) -> Result<Option<String>> {
        let state = self.lock();
        let row = state.index().container(uuid)?.map(|id| state.index().dropped(id)).transpose()?;
        row.flatten().map(|row| awaited_by(&state, self.engine.seam(), &row)).transpose()
    }

    /// Whether [`make_room`](Self::make_room) should come before this many more bytes are stored.
    fn should_make_room(&self, bytes: u64) -> bool {
        let env = self.engine.env();
        env.should_shorten_history(bytes)
            || (env.has_expendable_files()
                && (env.reserve.is_disk_full()
                    || env.reserve.free_bytes() < bytes.saturating_add(NEARLY_NOTHING)))
    }

    /// To store this many bytes, gives up old history, and then unfinished files whose writers were told of their failure.
    fn make_room(&self, bytes: u64) -> Result<()> {
        let env = self.engine.env();
        if env.should_shorten_history(bytes) {
            self.reclaimer.lock().pass_leaving_room_for(bytes)?;
        }
        if !self.should_make_room(bytes) {
            return Ok(());
        }
        env.ask_for_room(bytes);
        self.reclaim()
    }

    /// Whether every commit so far would survive a power cut already.
    fn is_synced(&self) -> bool {
        let state = self.lock();
        state.durable() == state.head().ts
    }

    /// Whether the disk has so little room that new files are refused.
    fn is_disk_full(&self) -> bool {
        self.engine.env().reserve.is_disk_full()
    }

    /// Merges the small parts in and under a directory of the live tree.
    fn optimize(&self, directory: Node, job: &mut Optimize) -> Result<()> {
        self.merges.optimize(directory, job)
    }

    /// Does the background's merges on this thread, until [`Self::stop_merging`].
    fn merge_in_background(&self, rewriter: &dyn Fn() -> Box<dyn Rewriter>) -> Result<()> {
        self.merges.merge_in_background(rewriter)
    }

    /// Stops all merges, now and from now on. They leave their tables as they were.
    fn stop_merging(&self) {
        self.engine.env().merge.stop();
    }

    /// The drafts whose commits would change what a name leads to. Without a name, those that would
    /// change what the directory lists.
    fn drafts_at(&self, directory: Node, name: Option<&OsStr>) -> Vec<Node> {
        self.lock().drafts_at(directory, name)
    }

    /// Does one round of all that the background threads do, but for syncing.
    #[cfg(feature = "faults")]
    fn do_upkeep(&self, copy_index: bool) -> Result<()> {
        crate::check::checksum_all(&self.engine)?;
        if self.engine.env().store.has_named {
            self.placing.pass(&self.engine)?;
        }
        self.reclaim()?;
        if copy_index {
            if let super::Mode::Alone(standalone) = &self.mode {
                standalone.copy_index(&self.engine)?;
            }
            self.engine.drain_wal(&self.engine.connect()?)?;
        }
        Ok(())
    }
}
