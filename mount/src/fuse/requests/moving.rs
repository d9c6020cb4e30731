//! Moves an inode from one node of its file to another.
//!
//! An inode normally stands for one version or draft for life, and a process gets another node by looking
//! the name up again. Some processes cannot, because they come by a descriptor:
//!
//! - A writer reopens a version through `/proc/self/fd`. Its draft takes the inode over.
//! - Readers have a file open that is changed in place. Each new draft takes their inode over, so
//!   that they share one page cache with its writers.
//! - A reader takes a lock after the file has changed. Its inode *catches up*: it moves to the current
//!   bytes, and its pages are dropped. That is done again at each lock, for as long as those bytes are
//!   a draft's on another inode.
//!
//! An inode on passthrough cannot move, and none moves under a reader that expects to keep its version.
//! A live file's inode never has to.

use std::sync::Arc;

use atomicfs_engine::internal::{CallerExt, CatalogExt, HandleExt, HandleLocks, NodeExt};
use atomicfs_engine::{Access, Caller, Error, Handle, Node};

use crate::callers::Call;
use crate::fuse::open_files::OpenFile;
use crate::fuse::retries::Retry;
use crate::fuse::server::Server;
use crate::fuse::shared_files::{FileKey, Sharing};
use crate::locks;

const ON_PASSTHROUGH: &str = "the kernel is reading the old version directly";
const HAS_BYSTANDER: &str = "another reader is still using the old version";

/// Whether lookups of `node` lead to this inode.
pub fn is_home(server: &Server, inode: u64, node: Node) -> bool {
    server.kernel().nodes().home_of(node) == Some(inode)
}

/// Moves an inode with its readers. [`renew_pages`] must follow.
fn move_inode(server: &Server, inode: u64, to: Node, as_home: bool) -> Result<(), Error> {
    locks::assert_in_request_order();
    let reopen = |it: &Arc<OpenFile>| {
        Ok((it.key(), server.catalog().open_file(it.handle()?.opener(), to, Access::Read)?))
    };
    let reopened: Result<Vec<_>, Error> = server.files().on(inode).iter().map(reopen).collect();
    for (key, handle) in reopened? {
        server.files().replace_reader(key, handle);
    }
    server.kernel().nodes().move_inode(inode, to, as_home);
    server.kernel().forget_attributes_of(inode);
    Ok(())
}

/// Has the kernel drop what it has cached of an inode that has moved.
pub fn renew_pages(server: &Server, inode: u64) {
    let Ok(node) = server.node(inode) else { return };
    let may_change_unseen = !is_home(server, inode, node)
        && server.catalog().entry(node).is_ok_and(|entry| entry.is_draft);
    server.kernel().forget_pages(inode);
    if !may_change_unseen {
        server.kernel().nodes().note_renewed(inode, node);
    }
}

/// Whether a writer has come to a live file by a version's inode, or the other way round.
fn changes_mode(server: &Server, call: Call, draft: &Handle) -> bool {
    draft.node().is_lasting() || server.node(call.number).is_ok_and(|it| it.is_lasting())
}

fn take_over(server: &Arc<Server>, inode: u64, draft: &Handle) -> Result<(), Error> {
    move_inode(server, inode, draft.node(), true)?;
    let later = Arc::clone(server);
    server.notify(move || renew_pages(&later, inode));
    Ok(())
}

/// Gives a draft that has just begun the inode of its file's readers, if they expect to see each change.
pub fn join_readers(server: &Arc<Server>, call: Call, draft: &Handle) -> Result<(), Error> {
    let file = FileKey::of(draft.node());
    let is_shared = server.shared_files().get(file) == Some(Sharing::InPlace);
    if !is_shared || !draft.has_just_begun() || changes_mode(server, call, draft) {
        return Ok(());
    }
    let open = server.files().of(file);
    let can_move = |inode: &u64| {
        let mut on_it = open.iter().filter(|it| it.inode() == *inode);
        on_it.all(|it| it.wants_current_bytes() && it.route().backing().is_none())
    };
    let inodes = open.iter().map(|it| it.inode()).filter(can_move);
    let Some(inode) = inodes.max_by_key(|it| *it == call.number) else { return Ok(()) };
    draft.show();
    take_over(server, inode, draft)
}

/// Gives a draft the inode through which its writer has come, by a descriptor.
pub fn reopen(
    server: &Arc<Server>,
    (call, caller): (Call, &Caller),
    draft: &Handle,
) -> Result<(), Error> {
    if changes_mode(server, call, draft) {
        return Err(Error::CannotReopen("its table has another write mode by now"));
    }
    if !draft.has_just_begun() {
        return Err(Error::CannotReopen("the file is already being written"));
    }
    for reader in server.files().on(call.number) {
        if reader.route().backing().is_some() {
            return Err(Error::CannotReopen(ON_PASSTHROUGH));
        }
        if reader.opener().is_some() || !reader.handle()?.opener().is_same_process(caller) {
            return Err(Error::CannotReopen(HAS_BYSTANDER));
        }
    }
    let names = server.catalog().names(draft.node())?;
    take_over(server, call.number, draft)?;
    // For everyone else, the names still lead to the committed version.
    let instance = Arc::clone(server.instance());
    server.notify(move || {
        for (directory, name) in &names {
            instance.forget_change((*directory, name));
        }
    });
    Ok(())
}

/// The node that a reader gets by opening the request's inode. It is [`Error::Stale`] if the reader has to
/// look the name up again. `earlier` is its first try, if this is the second.
pub fn node_to_read(
    server: &Server,
    call: Call,
    node: Node,
    earlier: Option<&Retry>,
) -> Result<Node, Error> {
    let (catalog, inode) = (server.catalog(), call.number);
    let has_moved = server.kernel().nodes().has_moved(inode);
    let is_repeated = earlier.is_some_and(|it| it.is_repeated_by(call));
    // The kernel tries only twice, so what a second lookup has found has to do.
    let is_behind = (earlier.is_none() || is_repeated)
        && catalog.node_for_readers(node)?.is_some_and(|it| !is_home(server, inode, it));
    if is_behind || (has_moved && catalog.is_hidden_from(&server.lookup_caller(call), node)) {
        let is_being_written = Error::LeftBehind("another process is writing it");
        return Err(if is_repeated { is_being_written } else { Error::Stale });
    }
    if has_moved
        && let Some(successor) = catalog.successor(node)?
        && server.files().on(inode).is_empty()
    {
        move_inode(server, inode, successor, false)?;
        return Ok(successor);
    }
    Ok(node)
}

/// Whether a reader on this inode expects to keep its version, when the handle `mover` wants another.
pub fn has_bystanders(server: &Server, inode: u64, mover: u64) -> bool {
    // On a follower, a file can change although a reader has locked it.
    let is_locked = |node| {
        server.file_locks().all_on(FileKey::of(node)).iter().any(|it| {
            it.key != mover && server.files().get(it.key).is_ok_and(|it| it.inode() == inode)
        })
    };
    !server.files().on(inode).iter().all(|it| it.wants_current_bytes())
        || (server.settings().is_follower() && server.node(inode).is_ok_and(is_locked))
}

/// What [`catch_up`] has found.
#[derive(Clone, Copy, PartialEq)]
pub enum CatchUp {
    Done,
    /// It is done once [`renew_pages`] has returned.
    HasOldPages,
    HasBystanders,
}

/// Moves a reader's inode to the current bytes of its file. Unless `may_wait`, bystanders are an error.
pub fn catch_up(server: &Server, reader: &OpenFile, may_wait: bool) -> Result<CatchUp, Error> {
    let (inode, node) = (reader.inode(), reader.handle()?.node());
    if let Some(successor) = server.catalog().successor(node)? {
        server.shared_files().note(FileKey::of(node), Sharing::Locked);
        if reader.route().backing().is_some() {
            return Err(Error::LeftBehind(ON_PASSTHROUGH));
        }
        if has_bystanders(server, inode, reader.key()) {
            return may_wait
                .then_some(CatchUp::HasBystanders)
                .ok_or(Error::LeftBehind(HAS_BYSTANDER));
        }
        move_inode(server, inode, successor, false)?;
    }
    let has_old_pages = server.kernel().nodes().has_old_pages(inode);
    Ok(if has_old_pages { CatchUp::HasOldPages } else { CatchUp::Done })
}
