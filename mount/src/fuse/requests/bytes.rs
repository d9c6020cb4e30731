//! Requests for the bytes of open files that are not on passthrough, and for syncing any.

use std::sync::Arc;

use atomicfs_engine::Handle;
use atomicfs_engine::internal::{CatalogExt, HandleExt, HandleFollowing, HandleWrites};
use fuser::{Errno, ReplyData, ReplyEmpty, ReplyLseek, ReplyWrite, WriteFlags};

use super::locking;
use crate::callers::Call;
use crate::fuse::flags::{self, Flags};
use crate::fuse::open_files::OpenFile;
use crate::fuse::replies::{self, with_buffer};
use crate::fuse::server::Server;
use crate::fuse::system_files;

pub const MAX_WRITE_BYTES: u32 = 1 << 20;

/// One `WRITE`, but for its bytes.
#[derive(Clone, Copy)]
pub struct Write {
    pub key: u64,
    pub offset: u64,
    pub how: WriteFlags,
    /// The descriptor's, and `O_DSYNC` if this one write asks for that.
    pub flags: Flags,
}

/// Answers a read unless that would wait for the disk, and otherwise gives the reply back.
///
/// Read-ahead delays a handle's `RELEASE`. Answered at once, it ends before the `close`.
pub fn try_read(
    server: &Server,
    key: u64,
    (offset, size): (u64, usize),
    reply: ReplyData,
) -> Option<ReplyData> {
    with_buffer(size, |buffer| {
        let file = server.files().get(key).ok().inspect(|file| file.route().note_read());
        let len = file.and_then(|file| file.handle().ok()?.try_read_at(buffer, offset));
        let Some(cached) = len.and_then(|len| buffer.get(..len)) else { return Some(reply) };
        reply.data(cached);
        None
    })
}

pub fn read(
    server: &Arc<Server>,
    call: Call,
    key: u64,
    offset: u64,
    size: usize,
    flags: Flags,
    reply: ReplyData,
) {
    let is_locked = locking::is_locked_in_vain(server, call, key);
    let left = if is_locked { Some(reply) } else { try_read(server, key, (offset, size), reply) };
    let Some(reply) = left else { return };
    let must_fetch = || server.files().with_handle(key, |it| Ok(!it.is_cached())).unwrap_or(false);
    server.run(flags.mode() == libc::O_RDONLY || must_fetch(), move |server| {
        with_buffer(size, |buffer| {
            let len = server.with_file(call, key, |handle| {
                let len = handle.read_at(buffer, offset)?;
                is_locked.then(|| handle.require_locked_bytes()).transpose().map(|_| len)
            });
            replies::data(reply, len.and_then(|len| buffer.get(..len).ok_or(Errno::EIO)));
        });
    });
}

pub fn write(server: &Arc<Server>, call: Call, write: Write, data: &[u8], reply: ReplyWrite) {
    let Ok(file) = server.files().get(write.key) else { return reply.error(Errno::EBADF) };
    let (len, is_write_back) =
        (data.len() as u64, write.how.contains(WriteFlags::FUSE_WRITE_CACHE));
    file.note_write(is_write_back);
    // After a write through the page cache, the kernel asks for the sync by itself.
    let syncs = write.flags.has(libc::O_DSYNC) && file.bypasses_page_cache();
    let needs_room = server.catalog().should_make_room(len);
    let is_slow =
        syncs || needs_room || file.handle().is_ok_and(|it| it.is_slow_to_write(write.offset));
    let is_append = write.flags.has(libc::O_APPEND) && !is_write_back;
    let write = if is_append { at_the_end(server, &file, write) } else { write };
    drop(file);
    let work = move |server: &Server, data: &[u8]| {
        if needs_room {
            server.instance().make_room_for(len);
        }
        let written = server.with_file(call, write.key, |handle| {
            if write.how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                handle.drop_privileges()?;
            }
            if is_write_back {
                return handle.write_unasked(data, write.offset);
            }
            handle.write_at(data, write.offset)?;
            if syncs { handle.sync() } else { Ok(()) }
        });
        if is_write_back {
            note_write_back(server, write.key);
        }
        replies::written(reply, written.map(|()| len));
    };
    if is_slow {
        let data = data.to_vec();
        return server.run(true, move |server| work(server, &data));
    }
    work(server, data);
}

/// The kernel appends at the size that it has cached, without asking. That is wrong if the inode has been
/// given other bytes since.
fn at_the_end(server: &Arc<Server>, file: &OpenFile, write: Write) -> Write {
    let inode = file.inode();
    let may_be_wrong = server.kernel().nodes().may_have_stale_pages(inode);
    let end = file.handle().ok().filter(|_| may_be_wrong).and_then(|it| it.size().ok());
    let Some(offset) = end.filter(|end| *end != write.offset) else { return write };
    let kernel = server.kernel().clone();
    server.notify(move || kernel.forget_pages(inode));
    Write { offset, ..write }
}

/// The kernel writes pages back through any handle that has mapped the node.
fn note_write_back(server: &Server, key: u64) {
    let Ok(file) = server.files().get(key) else { return };
    let findings = file.route().mappers().lock().note_write_back(key);
    for finding in findings {
        let _ = server.files().with_handle(finding.key(), |handle| {
            finding.tell(handle);
            Ok(())
        });
    }
}

pub fn allocate(
    server: &Arc<Server>,
    call: Call,
    key: u64,
    (offset, len): (u64, u64),
    mode: i32,
    reply: ReplyEmpty,
) {
    server.run(true, move |server| {
        server.instance().make_room_for(len);
        let keeps_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let allocate = |it: &Handle| it.allocate(offset, len, flags::allocation(mode)?, keeps_size);
        replies::empty(reply, server.with_file(call, key, allocate));
    });
}

/// Each side is a key and an offset.
pub fn copy(
    server: &Arc<Server>,
    call: Call,
    (source, from): (u64, u64),
    (key, to): (u64, u64),
    len: u64,
    reply: ReplyWrite,
) {
    if system_files::owns_handle(source) || system_files::owns_handle(key) {
        // The kernel would copy as many bytes as `stat` says. This makes the caller read.
        return reply.error(Errno::EINVAL);
    }
    // The answer has 32 bits.
    let len = len.min(u64::from(u32::MAX) & !4095);
    server.run(true, move |server| {
        server.instance().make_room_for(len.min(MAX_WRITE_BYTES.into()));
        let copied = server.with_file(call, key, |handle| {
            server.files().with_handle(source, |source| handle.copy_from(source, from, to, len))
        });
        replies::written(reply, copied);
    });
}

pub fn seek(
    server: &Arc<Server>,
    call: Call,
    key: u64,
    offset: i64,
    whence: i32,
    reply: ReplyLseek,
) {
    let answer = move |server: &Server| {
        let found = match u64::try_from(offset) {
            _ if system_files::owns_handle(key) => Err(Errno::EINVAL),
            Ok(offset) => {
                server.with_file(call, key, |it| it.seek(offset, whence == libc::SEEK_DATA))
            }
            Err(_) => Err(Errno::ENXIO),
        };
        match found {
            Ok(offset) => reply.offset(offset.cast_signed()),
            Err(errno) => reply.error(errno),
        }
    };
    let may_change = server.files().with_handle(key, |it| Ok(it.fixed_size().is_none()));
    if !may_change.unwrap_or(false)
        || !server.files().on(call.number).iter().any(|it| it.may_have_dirty_pages())
    {
        return answer(server);
    }
    // What looks like a hole may have been stored in. The kernel writes pages back before it drops them.
    server.on_notifier(move |server| {
        server.kernel().forget_pages(call.number);
        answer(server);
    });
}

pub fn sync(server: &Arc<Server>, call: Call, key: u64, reply: ReplyEmpty) {
    if system_files::owns_handle(key) {
        return reply.ok();
    }
    server.run(true, move |it| replies::empty(reply, it.with_file(call, key, Handle::sync)));
}
