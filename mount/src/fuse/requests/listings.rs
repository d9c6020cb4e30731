//! Requests on open directories.

use std::sync::Arc;

use atomicfs_engine::Permission;
use atomicfs_engine::internal::ListingExt;
use fuser::{Errno, FileHandle, FopenFlags, INodeNo, ReplyEmpty, ReplyOpen};

use crate::callers::{Call, polars};
use crate::fuse::flags::Flags;
use crate::fuse::replies::{self, Add, add_dots};
use crate::fuse::server::Server;
use crate::fuse::system_files;

/// `.` and `..` come before the engine's names.
const DOTS: u64 = 2;

pub fn open(server: &Arc<Server>, call: Call, flags: Flags, reply: ReplyOpen) {
    if system_files::owns(call.number) {
        return reply.opened(FileHandle(0), FopenFlags::empty());
    }
    let listing = server.attempt(call, None, |node| {
        server.callers().require_access(call, node, Some(Permission::Read))?;
        server.catalog().open_directory(&server.lookup_caller(call), node)
    });
    let mut listing = match listing {
        Ok(listing) => listing,
        Err(errno) => return reply.error(errno),
    };
    server.run(polars::should_wait(&listing), move |server| {
        if let Err(errno) =
            polars::wait(&mut listing, |it| server.attempt(call, None, |_| it.rewind()))
        {
            return reply.error(errno);
        }
        let key = server.directories().insert(call.number, listing, flags);
        reply.opened(FileHandle(key), FopenFlags::empty());
    });
}

/// Readies a listing for a read from `offset`, and then has that answered.
///
/// The kernel does not report `rewinddir`. So a read from the start gets the newest names, even the first
/// through a descriptor that may have been opened long before. Only the first after `opendir` does not.
pub fn before_read(
    server: &Arc<Server>,
    call: Call,
    (key, offset): (u64, u64),
    answer: impl FnOnce(&Server, Result<(), Errno>) + Send + 'static,
) {
    let starts_again = offset == 0 && !server.directories().begin_reading(key);
    let Some(open) = server.directories().get(key).filter(|_| starts_again) else {
        return answer(server, Ok(()));
    };
    let renewed = server.attempt(call, None, |_| open.lock().renew());
    if renewed != Ok(true) || !polars::should_wait(&open.lock()) {
        return answer(server, renewed.map(drop));
    }
    let wait = move |server: &Server| {
        polars::wait(&mut open.lock(), |it| server.attempt(call, None, |_| it.rewind()))
    };
    server.with_result(true, wait, |server, waited| answer(server, waited));
}

/// Lists from `offset`. `counted` says that the kernel takes a reference to each node.
pub fn read(
    server: &Server,
    call: Call,
    key: u64,
    offset: u64,
    counted: bool,
    add: Add,
) -> Result<(), Errno> {
    if system_files::owns(call.number) {
        server.system().list(call.number, offset, add);
        return Ok(());
    }
    let open = server.directories().get(key).ok_or(Errno::EBADF)?;
    let listing = &mut *open.lock();
    let (mut next, _answering) = (offset.max(DOTS), server.kernel().answering());
    let result = server.attempt(call, None, |_| {
        if !add_dots(call.number, listing.parent().number(), offset, add) {
            return Ok(());
        }
        listing.read(next - DOTS, |name, entry| {
            let mut nodes = server.kernel().nodes();
            let mut answer = nodes.remember(entry);
            // A listing has one time to live for both.
            answer.name_ttl = answer.name_ttl.min(answer.attr_ttl);
            let fitted = !add(next + 1, name, &answer);
            if !(fitted && counted) {
                nodes.forget(answer.attr.ino.0, 1);
            }
            next += u64::from(fitted);
            fitted
        })
    });
    // Names that have been counted must reach the kernel. The error comes with the next call.
    if next > offset.max(DOTS) { Ok(()) } else { result }
}

/// Syncing any directory syncs the whole catalog.
pub fn sync(server: &Arc<Server>, call: Call, reply: ReplyEmpty) {
    let call = Call { number: INodeNo::ROOT.0, ..call };
    server.run(true, move |server| {
        replies::empty(reply, server.attempt(call, None, |_| server.catalog().sync()));
    });
}
