//! Unpacks each request of the kernel, says which closes it must come after, and passes it on.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use atomicfs_engine::internal::CallerExt;
use atomicfs_engine::internal::NodeExt;
use atomicfs_engine::{AttrChange, Node, XattrMode};
use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, INodeNo, InitFlags,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLock,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, RequestId, TimeOrNow,
    WriteFlags,
};

use super::file_locks::{self, END, Family, Lock};
use super::flags::{Flags, kind, lock_mode, permissions, xattr_mode};
use super::requests::bytes::{MAX_WRITE_BYTES, Write};
use super::requests::{
    attributes, bytes, closing, listings, locking, names, opening, passing, system,
};
use super::server::DependsOn::{Everything, Listing, Name, Nothing, OwnHandle};
use super::server::Server;
use super::system_files;
use crate::callers::Call;
use crate::control::ioctl;

/// What fuser calls.
pub struct Adapter(Arc<Server>);

impl Adapter {
    pub fn new(server: Arc<Server>) -> Self {
        Self(server)
    }

    /// A request on such a node, as in `.snapshots`, can be about the newest commit. A change there
    /// can wait for the disk, or go through a whole table.
    fn is_read_only(&self, node: INodeNo) -> bool {
        self.0.node(node.0).is_ok_and(|node| !node.is_writable())
    }

    fn list<R: Send + 'static>(
        &self,
        request: &Request,
        (node, handle, offset): (INodeNo, FileHandle, u64),
        reply: R,
        answer: impl Fn(&Server, Call, Result<(), Errno>, R) + Copy + Send + 'static,
    ) {
        let in_passing = move |server: &Server, call, reply| {
            if !passing::can_list(server, handle.0, offset) {
                return Some(reply);
            }
            answer(server, call, Ok(()), reply);
            None
        };
        let in_order = move |server: &Arc<Server>, call, reply| {
            listings::before_read(server, call, (handle.0, offset), move |server, ready| {
                answer(server, call, ready, reply);
            });
        };
        let depends_on = if offset == 0 { Listing } else { OwnHandle };
        self.0.serve_reading(request, "readdir", (node, depends_on), reply, in_passing, in_order);
    }

    fn lock(&self, request: &Request, node: INodeNo, lock: Lock, waits: bool, reply: ReplyEmpty) {
        let id = request.request_id();
        self.0.serve_after(request, "lock", (node, Nothing), move |server, call| {
            let file = locking::file_of(server, call);
            let (may_wait, began) = (waits, Instant::now());
            locking::set(
                server,
                file_locks::Request { id, call, file, lock, may_wait, began, reply },
            );
        });
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let offered = config.capabilities();
        let mut wanted = InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let instance = self.0.instance();
        if instance.has_passthrough() {
            wanted |= InitFlags::FUSE_PASSTHROUGH;
            let _ = config.set_max_stack_depth(instance.settings().stack_depth);
        }
        if !offered.contains(InitFlags::FUSE_PASSTHROUGH) {
            instance.turn_off_passthrough();
        }
        let is_coherent = offered.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
        self.0.files().router().set_coherent_direct_io(is_coherent);
        let _ = config.set_max_write(MAX_WRITE_BYTES);
        // A `RELEASE` that has to wait for a free slot holds later requests back.
        let _ = config.set_max_background(u16::MAX);
        config
            .add_capabilities(wanted & offered)
            .map_err(|refused| io::Error::other(format!("the kernel refused {refused:?}")))
    }

    /// Only a wait for a lock can be interrupted. After `EAGAIN`, fuser asks again for as long as the
    /// request is unanswered, which catches a request that had not begun to wait.
    fn interrupt(&self, _: &Request, id: RequestId) -> Result<(), Errno> {
        if locking::interrupt(&self.0, id) { Ok(()) } else { Err(Errno::EAGAIN) }
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.0.serve_reading(
            request,
            "lookup",
            (parent, Name(name.to_owned())),
            (name.to_owned(), reply),
            |server, call, (name, reply)| {
                passing::look_up(server, call, &name, reply).map(|reply| (name, reply))
            },
            |server, call, (name, reply)| names::look_up(server, call, &name, reply),
        );
    }

    fn forget(&self, _: &Request, node: INodeNo, lookups: u64) {
        self.0.kernel().nodes().forget(node.0, lookups);
        self.0.await_next();
    }

    fn getattr(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.0.serve_reading(
            request,
            "getattr",
            (node, OwnHandle),
            reply,
            passing::get_attributes,
            |server, call, reply| attributes::get(server, call, reply),
        );
    }

    fn setattr(
        &self,
        request: &Request,
        node: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        self.0.serve_after(request, "setattr", (node, Nothing), move |server, call| {
            let now = SystemTime::now();
            let time = |time| if let TimeOrNow::SpecificTime(time) = time { time } else { now };
            let mut change = AttrChange::default();
            (change.permissions, change.uid, change.gid) = (mode.map(permissions), uid, gid);
            (change.size, change.atime, change.mtime) = (size, atime.map(time), mtime.map(time));
            // An empty change is how the kernel asks for this before a write under passthrough.
            change.drop_privileges = drop_privileges || change == AttrChange::default();
            attributes::set(server, call, change, handle, reply);
        });
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        let depends_on = if self.is_read_only(node) { Everything } else { Nothing };
        self.0.serve_after(request, "readlink", (node, depends_on), move |server, call| {
            attributes::read_link(server, call, reply);
        });
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let name = name.to_owned();
        self.0.serve_after(request, "mknod", (parent, Nothing), move |server, call| {
            names::add(server, call, name, false, reply, move |server, caller, directory, name| {
                let kind = (kind(mode), rdev);
                server.catalog().create_node(
                    &caller.clone().with_umask(permissions(umask)),
                    directory,
                    name,
                    kind,
                    permissions(mode),
                )
            });
        });
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let (name, slow) = (name.to_owned(), self.is_read_only(parent));
        let depends_on = if slow { Everything } else { Nothing };
        self.0.serve_after(request, "mkdir", (parent, depends_on), move |server, call| {
            names::add(server, call, name, slow, reply, move |server, caller, directory, name| {
                server.catalog().create_directory(
                    &caller.clone().with_umask(permissions(umask)),
                    directory,
                    name,
                    permissions(mode),
                )
            });
        });
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let (name, target) = (name.to_owned(), target.as_os_str().to_owned());
        self.0.serve_after(request, "symlink", (parent, Nothing), move |server, call| {
            names::add(server, call, name, false, reply, move |server, caller, directory, name| {
                server.catalog().create_symlink(caller, directory, name, &target)
            });
        });
    }

    fn link(
        &self,
        request: &Request,
        node: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let name = name.to_owned();
        self.0.serve_after(request, "link", (parent, Nothing), move |server, call| {
            names::link(server, call, node.0, name, reply);
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.0.serve_after(request, "unlink", (parent, Nothing), move |server, call| {
            names::remove_file(server, call, name, reply);
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.0.serve_after(request, "rmdir", (parent, Nothing), move |server, call| {
            names::remove_directory(server, call, name, reply);
        });
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        to: INodeNo,
        to_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (name, to) = (name.to_owned(), (to.0, to_name.to_owned()));
        let slow = self.is_read_only(parent);
        self.0.serve_after(request, "rename", (parent, Nothing), move |server, call| {
            names::rename(server, call, name, to, flags, slow, reply);
        });
    }

    fn open(
        &self,
        request: &Request,
        node: INodeNo,
        flags: OpenFlags,
        drop_privileges: bool,
        reply: ReplyOpen,
    ) {
        let commit_file = self.0.node(node.0).ok().filter(Node::is_commit_file);
        let is_system = system_files::owns(node.0);
        let depends_on = if is_system || commit_file.is_some() { Everything } else { Nothing };
        self.0.serve_reading(
            request,
            "open",
            (node, depends_on),
            reply,
            move |server, call, reply| passing::open(server, call, Flags(flags.0), reply),
            move |server, call, reply| match commit_file {
                _ if is_system => system::open(server, call, Flags(flags.0), reply),
                Some(file) => system::open_commit_file(server, call, file, reply),
                None => opening::open(server, call, Flags(flags.0), drop_privileges, reply),
            },
        );
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let name = name.to_owned();
        self.0.serve_after(request, "create", (parent, Nothing), move |server, call| {
            server.with_room(move |server| {
                opening::create(
                    server,
                    call,
                    Some(&name),
                    [mode, umask].map(permissions),
                    Flags(flags),
                    reply,
                );
            });
        });
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        self.0.serve(request, "create", parent, move |server, call| {
            server.with_room(move |server| {
                opening::create(
                    server,
                    call,
                    None,
                    [mode, umask].map(permissions),
                    Flags(flags),
                    reply,
                );
            });
        });
    }

    fn read(
        &self,
        request: &Request,
        node: INodeNo,
        file: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.0.serve_reading(
            request,
            "read",
            (node, OwnHandle),
            reply,
            move |server, _, reply| passing::read(server, file.0, (offset, size as usize), reply),
            move |server, call, reply| {
                if system_files::owns_handle(file.0) {
                    return system::read(server, call, file.0, offset, size, reply);
                }
                bytes::read(server, call, file.0, offset, size as usize, Flags(flags.0), reply);
            },
        );
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        file: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.0.serve_write(request, (node, data, how), move |server, call, data| {
            if system_files::owns_handle(file.0) {
                return system::write(server, call, file.0, data, reply);
            }
            let write = Write { key: file.0, offset, how, flags: Flags(flags.0) };
            bytes::write(server, call, write, data, reply);
        });
    }

    fn ioctl(
        &self,
        request: &Request,
        node: INodeNo,
        file: FileHandle,
        _: IoctlFlags,
        command: u32,
        data: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let is_ours = command == ioctl::ADD_TO_REQUEST && system_files::owns_handle(file.0);
        let Some(bytes) = ioctl::bytes_of(data).filter(|_| is_ours).map(<[u8]>::to_vec) else {
            return reply.error(Errno::ENOTTY);
        };
        self.0.serve(request, "ioctl", node, move |server, _| {
            match server.system().add_to_request(file.0, &bytes) {
                Some(Ok(())) => reply.ioctl(0, &[]),
                _ => reply.error(Errno::EINVAL),
            }
        });
    }

    fn fallocate(
        &self,
        request: &Request,
        node: INodeNo,
        file: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.0.serve(request, "fallocate", node, move |server, call| {
            bytes::allocate(server, call, file.0, (offset, len), mode, reply);
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        _: INodeNo,
        source: FileHandle,
        from: u64,
        node: INodeNo,
        file: FileHandle,
        to: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        self.0.serve(request, "copy_file_range", node, move |server, call| {
            bytes::copy(server, call, (source.0, from), (file.0, to), len, reply);
        });
    }

    fn lseek(
        &self,
        request: &Request,
        node: INodeNo,
        file: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        self.0.serve(request, "lseek", node, move |server, call| {
            bytes::seek(server, call, file.0, offset, whence, reply);
        });
    }

    fn flush(
        &self,
        request: &Request,
        node: INodeNo,
        file: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        self.0.serve(request, "flush", node, move |server, call| {
            locking::around_close(server, call, owner.0, || {
                closing::flush(server, call, file.0, reply);
            });
        });
    }

    fn release(
        &self,
        request: &Request,
        node: INodeNo,
        file: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.0.serve_reading(
            request,
            "release",
            (node, OwnHandle),
            reply,
            move |server, call, reply| passing::release(server, call, file.0, reply),
            move |server, call, reply| {
                if system_files::owns_handle(file.0) {
                    server.system().release(node.0, file.0);
                } else {
                    closing::release(server, node.0, file.0);
                }
                locking::release(server, call, file.0);
                reply.ok();
            },
        );
    }

    fn getlk(
        &self,
        request: &Request,
        node: INodeNo,
        FileHandle(key): FileHandle,
        LockOwner(owner): LockOwner,
        first: u64,
        last: u64,
        lock_type: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let (family, mode) = (Family::Fcntl, lock_mode(lock_type));
        self.0.serve_after(request, "lock", (node, Nothing), move |server, call| {
            locking::test(server, call, Lock { family, mode, owner, pid, key, first, last }, reply);
        });
    }

    fn setlk(
        &self,
        request: &Request,
        node: INodeNo,
        FileHandle(key): FileHandle,
        LockOwner(owner): LockOwner,
        first: u64,
        last: u64,
        lock_type: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let (family, mode) = (Family::Fcntl, lock_mode(lock_type));
        self.lock(request, node, Lock { family, mode, owner, pid, key, first, last }, waits, reply);
    }

    fn flock(
        &self,
        request: &Request,
        node: INodeNo,
        FileHandle(key): FileHandle,
        LockOwner(owner): LockOwner,
        lock_type: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let (family, mode, first, last) = (Family::Flock, lock_mode(lock_type), 0, END);
        self.lock(request, node, Lock { family, mode, owner, pid, key, first, last }, waits, reply);
    }

    fn fsync(
        &self,
        request: &Request,
        node: INodeNo,
        file: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.0.serve(request, "fsync", node, move |server, call| {
            bytes::sync(server, call, file.0, reply);
        });
    }

    fn opendir(&self, request: &Request, node: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        self.0.serve_reading(
            request,
            "opendir",
            (node, Listing),
            reply,
            move |server, call, reply| passing::open_directory(server, call, Flags(flags.0), reply),
            move |server, call, reply| listings::open(server, call, Flags(flags.0), reply),
        );
    }

    fn readdir(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        self.list(request, (node, handle, offset), reply, move |server, call, ready, mut reply| {
            let listed = ready.and_then(|()| {
                listings::read(server, call, handle.0, offset, false, &mut |next, name, it| {
                    reply.add(it.attr.ino, next, it.attr.kind, name)
                })
            });
            match listed {
                Ok(()) => reply.ok(),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn readdirplus(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.list(request, (node, handle, offset), reply, move |server, call, ready, mut reply| {
            let listed = ready.and_then(|()| {
                listings::read(server, call, handle.0, offset, true, &mut |next, name, it| {
                    reply.add(it.attr.ino, next, name, &it.name_ttl, &it.attr, it.generation)
                })
            });
            match listed {
                Ok(()) => reply.ok(),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn releasedir(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.0.serve_reading(
            request,
            "releasedir",
            (node, OwnHandle),
            reply,
            move |server, call, reply| passing::release_directory(server, call, handle.0, reply),
            move |server, _, reply| {
                server.directories().remove(node.0, handle.0);
                reply.ok();
            },
        );
    }

    fn fsyncdir(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.0.serve_after(request, "fsync", (node, Everything), move |server, call| {
            listings::sync(server, call, reply);
        });
    }

    fn statfs(&self, request: &Request, node: INodeNo, reply: ReplyStatfs) {
        self.0.serve_after(request, "statfs", (node, Everything), move |server, _| {
            attributes::free_space(server, node.0, reply);
        });
    }

    fn getxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        size: u32,
        reply: ReplyXattr,
    ) {
        let name = name.to_owned();
        self.0.serve(request, "getxattr", node, move |server, call| {
            attributes::get_xattr(server, call, &name, size, reply);
        });
    }

    fn listxattr(&self, request: &Request, node: INodeNo, size: u32, reply: ReplyXattr) {
        self.0.serve(request, "listxattr", node, move |server, call| {
            attributes::list_xattrs(server, call, size, reply);
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let change = (name.to_owned(), Some(value.to_vec()));
        self.0.serve_after(request, "setxattr", (node, Nothing), move |server, call| {
            attributes::set_xattr(server, call, change, xattr_mode(flags), reply);
        });
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.0.serve_after(request, "removexattr", (node, Nothing), move |server, call| {
            attributes::set_xattr(server, call, (name, None), XattrMode::Replace, reply);
        });
    }
}
