//! `FLUSH`, which comes at the close of each copy of a descriptor, and `RELEASE`, which follows the
//! last of them and commits the draft.

use std::sync::Arc;

use atomicfs_engine::internal::{HandleEvents, HandleExt, HandleLocks, NodeExt, Parting};
use atomicfs_engine::{Handle, Node};
use fuser::ReplyEmpty;

use crate::callers::Call;
use crate::callers::writers::Closer;
use crate::fuse::pending_closes::Release;
use crate::fuse::replies;
use crate::fuse::server::Server;
use crate::fuse::shared_files::{FileKey, Sharing};
use crate::processes::deaths::Watch;
use crate::processes::{self};

/// One `FLUSH` of a writer.
#[derive(Clone, Copy)]
struct Close {
    key: u64,
    draft: Node,
    parting: Parting,
    is_by_opener: bool,
    release: Release,
}

pub fn flush(server: &Arc<Server>, call: Call, key: u64, reply: ReplyEmpty) {
    let Ok(file) = server.files().get(key) else { return reply.ok() };
    let (Ok(handle), Some(opener)) = (file.handle(), file.opener()) else { return reply.ok() };
    if handle.node().is_lasting() {
        let is_opener = server.settings().is_member && opener.is_process_of(server.callers(), call);
        file.note_closed();
        drop(file);
        return check(server, call, (key, Parting::Closed, is_opener), reply, || ());
    }
    let (closer, draft) = (Closer::examine(server.callers(), call, opener, handle), handle.node());
    file.note_closed();
    if closer.may_reopen() {
        server.reopenings().hold_if_empty(server.catalog(), call, || server.caller(call), draft);
    }
    let release = if closer.closes_many() { Release::AfterOthers } else { Release::AtOnce };
    let mut close =
        Close { key, draft, parting: closer.parting(), is_by_opener: closer.is_opener(), release };
    // The file and its route are dropped before the answer, so that the `RELEASE` is their last owner.
    let route = Arc::clone(file.route());
    drop(file);
    if !closer.may_have_mapping(route.has_been_read()) {
        closer.tell(route.mappers(), key, false);
        drop(route);
        return answer(server, call, close, reply);
    }
    server.on_waiter(move |server| {
        let is_mapping = is_mapping(server, call, draft).unwrap_or(closer.has_mapped_more());
        // That ends the mapping too, so a later death of the process has nothing to do with the file.
        let is_executing = is_mapping && processes::is_beginning_exec(call.thread);
        let closer = if is_executing { closer.executing() } else { closer };
        let watch = closer.tell(route.mappers(), key, is_mapping && !is_executing);
        if is_executing {
            close.release = Release::AfterOthers;
        } else if is_mapping && route.backing().is_none() {
            close.release = Release::AtUnmapping;
        }
        drop(route);
        answer(server, call, close, reply);
        watch.inspect(|watch| watch_for_death(server, key, watch));
    });
}

fn is_mapping(server: &Server, call: Call, draft: Node) -> Option<bool> {
    let inodes = [call.number, draft.number(), server.catalog().entry(draft).ok()?.attr.ino];
    processes::maps_for_writing(call.thread, server.kernel().device()?, &inodes)
}

/// Tells the file's mappers if the process dies before the kernel has queued the handle's `RELEASE`.
fn watch_for_death(server: &Server, key: u64, watch: &Watch) {
    let is_open = || server.files().contains(key);
    if server.latest_mapper().dies_first(key, watch, is_open) {
        server.queue().wait_for_earlier_requests(|| !is_open());
        server.in_order(|| {
            if let Ok(file) = server.files().get(key) {
                file.route().mappers().lock().note_death();
            }
        });
    }
}

fn answer(server: &Arc<Server>, call: Call, close: Close, reply: ReplyEmpty) {
    let Close { key, draft, parting, is_by_opener, release } = close;
    let pending = server.pending_closes().begin(key, draft, call.thread, release);
    check(server, call, (key, parting, is_by_opener), reply, move || pending.note_answered());
}

/// Answers with what the closer has to know. `then` follows the answer.
fn check(
    server: &Arc<Server>,
    call: Call,
    (key, parting, is_by_opener): (u64, Parting, bool),
    reply: ReplyEmpty,
    then: impl FnOnce() + Send + 'static,
) {
    // The closer waits for its own bytes, so that nobody else has to after the commit.
    let writes_back = parting == Parting::Closed && server.settings().syncs_always();
    let uploads = parting == Parting::Closed && is_by_opener && server.settings().is_member;
    server.run(writes_back || uploads, move |server| {
        let flush = |handle: &Handle| {
            if writes_back {
                handle.write_back()?;
            }
            if uploads {
                handle.upload_ahead();
            }
            handle.check_closing(parting)
        };
        replies::empty(reply, server.with_file(call, key, flush));
        then();
    });
}

pub fn release(server: &Server, number: u64, key: u64) {
    let Some(file) = server.files().remove(number, key) else { return };
    let (Ok(handle), Some(_)) = (file.handle(), file.opener()) else {
        if file.has_renewed_pages() {
            server.kernel().nodes().set_stale_pages(number, false);
        }
        return;
    };
    let draft = handle.node();
    if !draft.is_lasting() && handle.has_edited_in_place() {
        server.shared_files().note(FileKey::of(draft), Sharing::InPlace);
    }
    if file.route().may_have_stale_pages() {
        // The next open empties the page cache, and a notifier does so for those that have it open.
        let kernel = server.kernel().clone();
        kernel.nodes().set_stale_pages(number, true);
        server.notify(move || kernel.forget_pages(number));
    }
    // A draft can seem mapped only because the closer has yet to let go of the stored file. So its
    // close stays pending.
    if !Arc::into_inner(file).is_some_and(|mut file| file.release()) {
        server.pending_closes().end(key, draft);
    }
}
