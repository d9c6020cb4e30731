//! Requests about attributes, extended attributes, symbolic links and free space.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::Arc;
use std::time::Duration;

use atomicfs_engine::internal::{CatalogExt, HandleWrites, NodeExt};
use atomicfs_engine::internal::{CatalogWatching, is_acl};
use atomicfs_engine::{
    AttrChange, Caller, Entry, Error, Handle, Kind, Node, Permission, XattrMode,
};
use fuser::{Errno, FileHandle, ReplyAttr, ReplyData, ReplyEmpty, ReplyStatfs, ReplyXattr};

use super::redirect::{self, Approach};
use crate::callers::Call;
use crate::fuse::server::Server;
use crate::fuse::{replies, system_files};
use crate::processes;

pub fn answer(server: &Server, call: Call, reply: ReplyAttr, entry: Result<Entry, Errno>) {
    let may_cache = !server.kernel().nodes().has_moved(call.number);
    replies::attr(reply, entry, may_cache);
}

pub fn get(server: &Server, call: Call, reply: ReplyAttr) {
    if system_files::owns(call.number) {
        return reply.attr(&Duration::ZERO, &server.system().attr(call.number));
    }
    answer(server, call, reply, server.attempt(call, None, |node| server.catalog().entry(node)));
}

pub fn set(
    server: &Arc<Server>,
    call: Call,
    change: AttrChange,
    handle: Option<FileHandle>,
    reply: ReplyAttr,
) {
    let caller = server.caller(call);
    if let Some(file) = server.node(call.number).ok().filter(Node::is_commit_file) {
        // `echo >` empties it before writing, which is harmless. `touch` must fail, or its user
        // would believe that the transaction has committed.
        let entry = |_| match change {
            AttrChange { size: None, mtime: Some(_), .. } => {
                Err(Error::NotPermitted("only a write commits: `echo > .commit`"))
            }
            _ => server.catalog().entry(file),
        };
        return answer(server, call, reply, server.attempt(call, None, entry));
    }
    let Some(size) = change.size else {
        return server.change(false, move |server| {
            let set = |node| server.catalog().set_attr(&caller, node, &change);
            answer(server, call, reply, server.attempt(call, None, set));
        });
    };
    redirect::after_claiming(server, call, move |server, claimed| match claimed {
        Ok(()) => resize(server, (call, caller), (size, change), handle, reply),
        Err(errno) => reply.error(errno),
    });
}

fn resize(
    server: &Arc<Server>,
    (call, caller): (Call, Caller),
    (size, change): (u64, AttrChange),
    handle: Option<FileHandle>,
    reply: ReplyAttr,
) {
    let approach = handle.map_or(Approach::ToTruncate, |_| Approach::WithHandle);
    let reach = |node| redirect::reach_draft(server, (call, &caller), node, approach);
    let draft = match server.attempt(call, None, reach) {
        Err(errno) => return reply.error(errno),
        Ok(Err(redirect)) => return redirect.then(server, || reply.error(Errno::ESTALE)),
        Ok(Ok(draft)) => draft,
    };
    server.change(draft.is_slow_to_resize(size), move |server| {
        let entry = server.attempt(call, None, |_| {
            // The engine wants to know which of a draft's writers has changed it.
            let own = handle.and_then(|it| server.files().get(it.0).ok());
            own.as_ref().map_or(Ok(&draft), |it| it.handle())?.set_len(size)?;
            let mut rest = change;
            rest.size = None;
            let entry = server.catalog().set_attr(&caller, draft.node(), &rest)?;
            draft.close().map(|()| entry)
        });
        answer(server, call, reply, entry);
    });
}

pub fn read_link(server: &Server, call: Call, reply: ReplyData) {
    let target = server.attempt(call, None, |node| {
        server.callers().require_access(call, node, None)?;
        server.catalog().read_link(node)
    });
    replies::data(reply, target.map(OsString::into_vec));
}

fn acl(server: &Server, call: Call, name: &OsStr) -> Result<Vec<u8>, Errno> {
    let (catalog, node) =
        (server.catalog(), server.node(call.number).map_err(|it| replies::errno(&it))?);
    // On a directory, the kernel's own check would fail with that error.
    let can_stop_asking = || {
        server.callers().asks_for_acls_until_refused(call)
            && catalog.has_had_acls().is_ok_and(|it| !it)
            && catalog.entry(node).is_ok_and(|it| it.attr.kind == Kind::File)
    };
    match catalog.xattr(node, name) {
        Err(Error::NoAttribute) if can_stop_asking() => Err(Errno::EOPNOTSUPP),
        other => other.map_err(|it| replies::errno(&it)),
    }
}

pub fn get_xattr(server: &Arc<Server>, call: Call, name: &OsStr, size: u32, reply: ReplyXattr) {
    // The kernel asks for an ACL to check a permission, so this needs none itself.
    if is_acl(name.as_bytes()) && !system_files::owns(call.number) {
        return replies::xattr(reply, size, acl(server, call, name));
    }
    // Told this once, `ls -l` stops asking about each file's label.
    if name == "security.selinux"
        || (name.as_bytes().starts_with(b"system.") && !is_acl(name.as_bytes()))
    {
        return reply.error(Errno::EOPNOTSUPP);
    }
    // Under passthrough, the kernel asks for this before the first of a run of writes. That is the
    // daemon's only chance to sync for a write with `RWF_DSYNC`.
    if name == "security.capability"
        && let Some(key) = server.files().passthrough_writer(call.number)
        && server.callers().is_writing_synchronously(call)
    {
        return server.run(true, move |server| {
            let synced = server.with_file(call, key, Handle::sync);
            reply.error(synced.err().unwrap_or(Errno::ENODATA));
        });
    }
    if system_files::owns(call.number) || !name.as_bytes().starts_with(b"user.") {
        return reply.error(Errno::ENODATA);
    }
    let name = name.to_owned();
    server.run(name == "user.atomicfs.checksum", move |server| {
        let value = server.attempt(call, None, |node| {
            server.callers().require_access(call, node, Some(Permission::Read))?;
            server.catalog().xattr(node, &name)
        });
        replies::xattr(reply, size, value);
    });
}

pub fn list_xattrs(server: &Server, call: Call, size: u32, reply: ReplyXattr) {
    if system_files::owns(call.number) {
        return replies::xattr(reply, size, Ok(Vec::new()));
    }
    let names = server.attempt(call, None, |node| {
        server.callers().require_access(call, node, None)?;
        let names = server.catalog().xattr_names(node)?;
        Ok(names.iter().flat_map(|name| [name.as_bytes(), b"\0"].concat()).collect())
    });
    replies::xattr(reply, size, names);
}

/// Without a `value`, it removes the attribute.
pub fn set_xattr(
    server: &Arc<Server>,
    call: Call,
    (name, value): (OsString, Option<Vec<u8>>),
    mode: XattrMode,
    reply: ReplyEmpty,
) {
    server.change(false, move |server| {
        let (mut caller, value) = (server.caller(call), value.as_deref());
        if is_acl(name.as_bytes()) && call.uid != 0 {
            caller = caller.with_groups(processes::groups(call.thread));
        }
        let set = |node| server.catalog().set_xattr(&caller, node, &name, value, mode);
        replies::empty(reply, server.attempt(call, None, set));
    });
}

/// `df`: the disk that holds the data directory, or else the `max_bytes` around the node. Nothing is available while writes are refused.
pub fn free_space(server: &Server, number: u64, reply: ReplyStatfs) {
    // Like any other answer, this one shows that the caller's earlier closes have committed.
    let _ = server.instance().durably(|| Ok(server.catalog().ts()));
    let disk = match nix::sys::statvfs::statvfs(&server.settings().data) {
        Ok(disk) => disk,
        Err(errno) => return reply.error(Errno::from_i32(errno as i32)),
    };
    let available = if server.catalog().is_disk_full() { 0 } else { disk.blocks_available() };
    let unit = u32::try_from(disk.fragment_size()).unwrap_or(4096);
    let (files, free_files) = (disk.files(), disk.files_free());
    let (all, free, available) = match server
        .node(number)
        .and_then(|it| server.catalog().room_around(it))
    {
        Ok(Some((limit, room))) => {
            (limit / u64::from(unit), room / u64::from(unit), available.min(room / u64::from(unit)))
        }
        _ => (disk.blocks(), disk.blocks_free(), available),
    };
    reply.statfs(all, free, available, files, free_files, unit, 255, unit);
}
