//! Answers the requests that only read, if that needs neither the commit lock nor their place in the order.
//!
//! Each function gives the reply back if it cannot answer. Several can run at once.

use std::ffi::OsStr;

use atomicfs_engine::internal::{CatalogReaders, HandleExt, ListingExt};
use atomicfs_engine::{Access, Listing};
use fuser::{FileHandle, FopenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyOpen};

use super::locking::file_of;
use super::{attributes, bytes, closing, opening};
use crate::callers::Call;
use crate::fuse::flags::Flags;
use crate::fuse::server::Server;
use crate::fuse::{replies, system_files};

pub fn look_up(server: &Server, call: Call, name: &OsStr, reply: ReplyEntry) -> Option<ReplyEntry> {
    let _answering = server.kernel().answering();
    let is_special = name == "." || name == ".." || name == system_files::NAME;
    let directory = server.node(call.number).ok().filter(|_| !is_special);
    let Some(found) = directory.and_then(|it| server.catalog().try_lookup(it, name)) else {
        return Some(reply);
    };
    let answer = found.map(|entry| server.kernel().nodes().remember(&entry));
    replies::entry(reply, answer.map_err(|error| replies::errno(&error)));
    None
}

pub fn get_attributes(server: &Server, call: Call, reply: ReplyAttr) -> Option<ReplyAttr> {
    let node = server.node(call.number).ok();
    let Some(entry) = node.and_then(|it| server.catalog().try_entry(it)) else {
        return Some(reply);
    };
    attributes::answer(server, call, reply, Ok(entry));
    None
}

pub fn open(server: &Server, call: Call, flags: Flags, reply: ReplyOpen) -> Option<ReplyOpen> {
    let is_plain = flags.access() == Access::Read
        && !flags.is_synchronous()
        && !server.kernel().nodes().has_moved(call.number);
    let node = server.node(call.number).ok().filter(|_| is_plain);
    let handle = node.and_then(|it| server.catalog().try_open_file(&server.caller(call), it));
    let Some(handle) = handle else { return Some(reply) };
    opening::answer_open(server, call, handle, flags, reply);
    None
}

fn is_plain_reader(server: &Server, key: u64) -> bool {
    server.files().with_handle(key, |it| Ok(it.needs_no_lock())).unwrap_or(false)
}

pub fn read(server: &Server, key: u64, range: (u64, usize), reply: ReplyData) -> Option<ReplyData> {
    if is_plain_reader(server, key) {
        bytes::try_read(server, key, range, reply)
    } else {
        Some(reply)
    }
}

pub fn release(server: &Server, call: Call, key: u64, reply: ReplyEmpty) -> Option<ReplyEmpty> {
    let (locks, file) = (server.file_locks(), file_of(server, call));
    if !is_plain_reader(server, key) || locks.has_any_on(file) {
        return Some(reply);
    }
    closing::release(server, call.number, key);
    locks.note_release(file, key);
    reply.ok();
    None
}

pub fn open_directory(
    server: &Server,
    call: Call,
    flags: Flags,
    reply: ReplyOpen,
) -> Option<ReplyOpen> {
    let open = |node| server.catalog().try_open_directory(&server.lookup_caller(call), node);
    let Some(listing) = server.node(call.number).ok().and_then(open) else { return Some(reply) };
    reply.opened(
        FileHandle(server.directories().insert(call.number, listing, flags)),
        FopenFlags::empty(),
    );
    None
}

/// Whether a read of a directory from `offset` can be answered in passing.
pub fn can_list(server: &Server, key: u64, offset: u64) -> bool {
    let can_pass = |it: &Listing| it.needs_no_lock() && (offset > 0 || it.is_known_current());
    let passes = server.directories().get(key).is_some_and(|it| can_pass(&it.lock()));
    if passes && offset == 0 {
        server.directories().begin_reading(key);
    }
    passes
}

pub fn release_directory(
    server: &Server,
    call: Call,
    key: u64,
    reply: ReplyEmpty,
) -> Option<ReplyEmpty> {
    if !server.directories().get(key).is_some_and(|it| it.lock().needs_no_lock()) {
        return Some(reply);
    }
    server.directories().remove(call.number, key);
    reply.ok();
    None
}
