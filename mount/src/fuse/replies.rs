//! The engine's results in the kernel's terms.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::time::{Duration, UNIX_EPOCH};

use atomicfs_engine::internal::EntryExt;
use atomicfs_engine::{Attr, Entry, Error, Kind};
use fuser::{
    Errno, FileAttr, FileType, Generation, INodeNo, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry,
    ReplyWrite, ReplyXattr,
};

/// What `stat` suggests as a buffer size. Few large requests are much cheaper than many small.
const BLOCK_BYTES: u32 = 128 << 10;

/// What a name leads to, and how long the kernel may cache that.
pub struct Answer {
    pub attr: FileAttr,
    pub generation: Generation,
    pub name_ttl: Duration,
    pub attr_ttl: Duration,
}

/// Takes one name of a listing, with the offset of the next. Returns true if it did not fit.
pub type Add<'a> = &'a mut dyn FnMut(u64, &OsStr, &Answer) -> bool;

pub fn errno(error: &Error) -> Errno {
    Errno::from_i32(error.errno())
}

pub fn empty(reply: ReplyEmpty, result: Result<(), Errno>) {
    match result {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

pub fn data(reply: ReplyData, result: Result<impl AsRef<[u8]>, Errno>) {
    match result {
        Ok(data) => reply.data(data.as_ref()),
        Err(errno) => reply.error(errno),
    }
}

pub fn written(reply: ReplyWrite, result: Result<u64, Errno>) {
    match result.and_then(|len| u32::try_from(len).map_err(|_| Errno::EOVERFLOW)) {
        Ok(len) => reply.written(len),
        Err(errno) => reply.error(errno),
    }
}

/// A request with `size` 0 asks only how long the value is.
pub fn xattr(reply: ReplyXattr, size: u32, value: Result<Vec<u8>, Errno>) {
    match value.map(|value| (u32::try_from(value.len()).unwrap_or(u32::MAX), value)) {
        Ok((len, _)) if size == 0 => reply.size(len),
        Ok((len, value)) if len <= size => reply.data(&value),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(errno) => reply.error(errno),
    }
}

pub fn entry(reply: ReplyEntry, answer: Result<Answer, Errno>) {
    match answer {
        Ok(it) => reply.entry_with_ttls(&it.attr_ttl, &it.name_ttl, &it.attr, it.generation),
        Err(errno) => reply.error(errno),
    }
}

pub fn attr(reply: ReplyAttr, entry: Result<Entry, Errno>, may_cache: bool) {
    match entry {
        Ok(entry) if !may_cache => reply.attr(&Duration::ZERO, &file_attr(&entry.attr)),
        Ok(entry) => reply.attr(&entry.ttls().1, &file_attr(&entry.attr)),
        Err(errno) => reply.error(errno),
    }
}

pub fn uncached(attr: FileAttr) -> Answer {
    Answer { attr, generation: Generation(0), name_ttl: Duration::ZERO, attr_ttl: Duration::ZERO }
}

/// Adds those of `.` and `..` that are at or after `offset`, and says whether they fitted.
pub fn add_dots(own: u64, parent: u64, offset: u64, add: Add) -> bool {
    let mut dots =
        [(1, ".", own), (2, "..", parent)].into_iter().filter(|(next, ..)| *next > offset);
    dots.all(|(next, name, number)| {
        !add(next, name.as_ref(), &uncached(plain_attr(number, FileType::Directory, 0, (0, 0))))
    })
}

/// Lends this thread's buffer for bytes on their way to the kernel. `work` must not ask for it again.
pub fn with_buffer<T>(size: usize, work: impl FnOnce(&mut [u8]) -> T) -> T {
    thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
    BUFFER.with_borrow_mut(|buffer| {
        if buffer.len() < size {
            buffer.resize(size, 0);
        }
        work(&mut buffer[..size])
    })
}

pub fn file_attr(attr: &Attr) -> FileAttr {
    FileAttr {
        ino: INodeNo(attr.ino),
        size: attr.size,
        blocks: attr.blocks,
        atime: attr.atime,
        mtime: attr.mtime,
        ctime: attr.ctime,
        crtime: UNIX_EPOCH,
        kind: match attr.kind {
            Kind::Directory => FileType::Directory,
            Kind::File => FileType::RegularFile,
            Kind::Symlink => FileType::Symlink,
            Kind::Fifo => FileType::NamedPipe,
            Kind::Socket => FileType::Socket,
            Kind::CharDevice => FileType::CharDevice,
            Kind::BlockDevice => FileType::BlockDevice,
        },
        perm: attr.permissions,
        nlink: attr.nlink,
        uid: attr.uid,
        gid: attr.gid,
        rdev: attr.rdev,
        blksize: BLOCK_BYTES,
        flags: 0,
    }
}

/// Attributes for a name that the engine does not know.
pub fn plain_attr(number: u64, kind: FileType, perm: u16, (uid, gid): (u32, u32)) -> FileAttr {
    let now = std::time::SystemTime::now();
    FileAttr {
        ino: INodeNo(number),
        size: 0,
        blocks: 0,
        atime: now,
        mtime: now,
        ctime: now,
        crtime: UNIX_EPOCH,
        kind,
        perm,
        nlink: 1,
        uid,
        gid,
        rdev: 0,
        blksize: BLOCK_BYTES,
        flags: 0,
    }
}
