//! Requests that look up, make, remove and rename names.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::time::Duration;

use atomicfs_engine::internal::{CallerExt, CatalogExt, NodeExt};
use atomicfs_engine::{Caller, Entry, Error, Node, Permission};
use fuser::{Errno, RenameFlags, ReplyEmpty, ReplyEntry};

use crate::callers::Call;
use crate::fuse::server::Server;
use crate::fuse::{flags, replies, system_files};
use crate::heuristics::programs;
use crate::processes;

/// Answers a request that finds or makes `name` in the request's directory.
fn answer(
    server: &Server,
    call: Call,
    name: &OsStr,
    reply: ReplyEntry,
    work: impl FnOnce(Node) -> Result<Entry, Error>,
) {
    let entry = server.attempt(call, Some(name), work);
    replies::entry(reply, entry.map(|entry| server.kernel().nodes().remember(&entry)));
}

pub fn look_up(server: &Arc<Server>, call: Call, name: &OsStr, reply: ReplyEntry) {
    let _answering = server.kernel().answering();
    // The kernel asks for these only to turn a file handle back into an inode.
    if name == "." || name == ".." {
        let found =
            server.catalog().numbered(&server.lookup_caller(call), call.number, name == "..");
        let answer = found.map(|entry| server.kernel().nodes().remember(&entry));
        return replies::entry(reply, answer.map_err(|error| replies::errno(&error)));
    }
    // Transactions and snapshots have a `.system` too, so that commands work under `run` and `at`.
    if name == system_files::NAME && server.node(call.number).is_ok_and(|it| it.is_root()) {
        return replies::entry(reply, Ok(server.system().directory_in(call.number)));
    }
    if system_files::owns(call.number) {
        return replies::entry(reply, server.system().look_up(name));
    }
    if !may_mislead_a_mirror(server, call, name) {
        return find(server, call, name, reply);
    }
    let name = name.to_owned();
    server.with_result(
        true,
        move |_| programs::deletes_extras(&processes::command_line(call.thread)),
        move |server, deletes| {
            let _answering = server.kernel().answering();
            if deletes && may_mislead_a_mirror(server, call, &name) {
                return reply.error(Errno::ENOENT);
            }
            find(server, call, &name, reply);
        },
    );
}

/// Whether a program such as rsync would find a part that a merge has removed, and that it has not listed.
fn may_mislead_a_mirror(server: &Server, call: Call, name: &OsStr) -> bool {
    let find = |directory| server.catalog().lookup(&server.lookup_caller(call), directory, name);
    programs::mirrors_by_name(server.callers().process(call).name())
        && server
            .node(call.number)
            .and_then(find)
            .is_ok_and(|it| it.is_merged_away && !it.was_listed)
}

fn find(server: &Server, call: Call, name: &OsStr, reply: ReplyEntry) {
    answer(server, call, name, reply, |directory| {
        let (catalog, caller) = (server.catalog(), &server.lookup_caller(call));
        server.callers().require_access(call, directory, Some(Permission::Search))?;
        match catalog.lookup(caller, directory, name) {
            Ok(it) if it.is_merged_away && is_writer(server, call, it.node) => Err(Error::NotFound),
            found => server.retries().redirect_lookup(catalog, (call, caller), found),
        }
    });
}

/// The name of a part that a merge has removed is still there for a reader, and free for a writer.
///
/// A lookup does not say which it is for, and the kernel refuses `O_EXCL`, `mkdir` and `link` by
/// itself once a lookup has succeeded. So `/proc` is asked what system call the caller is in. Where
/// it does not say, a caller counts as a writer once it has tried to write the part.
fn is_writer(server: &Server, call: Call, part: Node) -> bool {
    let is_changing = server.callers().is_changing_a_path(call.thread);
    is_changing.unwrap_or_else(|| server.retries().is_retrying_to_write(call, part))
}

/// Makes a name by `work`. That is `slow` if it may wait for the disk.
pub fn add(
    server: &Arc<Server>,
    call: Call,
    name: OsString,
    slow: bool,
    reply: ReplyEntry,
    work: impl FnOnce(&Server, &Caller, Node, &OsStr) -> Result<Entry, Error> + Send + 'static,
) {
    server.with_room(move |server| {
        server.change(slow, move |server| {
            answer(server, call, &name, reply, |directory| {
                work(server, &server.caller(call), directory, &name)
            });
        });
    });
}

pub fn link(server: &Arc<Server>, call: Call, source: u64, name: OsString, reply: ReplyEntry) {
    add(server, call, name, false, reply, move |server, caller, directory, name| {
        let source = server.node(source)?;
        server.callers().require_access(call, source, Some(Permission::Read))?;
        server.catalog().link(caller, source, directory, name)
    });
}

pub fn remove_file(server: &Arc<Server>, call: Call, name: OsString, reply: ReplyEmpty) {
    server.change(false, move |server| {
        let remove =
            |directory| server.catalog().remove_file(&server.caller(call), directory, &name);
        replies::empty(reply, server.attempt(call, Some(&name), remove));
    });
}

pub fn remove_directory(server: &Arc<Server>, call: Call, name: OsString, reply: ReplyEmpty) {
    let may_drop = server.node(call.number).is_ok_and(|it| server.catalog().holds_tables(it));
    let process = server.callers().process(call);
    let is_slow = server.settings().options.max_drop_bytes.is_some()
        || (may_drop && programs::needs_command_line(process.name()));
    server.change(is_slow, move |server| {
        let mut caller = server.caller(call);
        let command_line = || processes::command_line(call.thread);
        if may_drop && programs::only_prunes(process.name(), command_line) {
            caller = caller.sparing_tables();
        }
        let remove = |directory| server.catalog().remove_directory(&caller, directory, &name);
        let removed = server.attempt(call, Some(&name), remove);
        replies::empty(reply, removed.map(|node| server.kernel().nodes().note_removed(node)));
    });
}

pub fn rename(
    server: &Arc<Server>,
    call: Call,
    name: OsString,
    (to, to_name): (u64, OsString),
    how: RenameFlags,
    is_slow: bool,
    reply: ReplyEmpty,
) {
    let delay = delay_of_rename(server, call, (call.number, &name), (to, &to_name));
    server.change(is_slow || !delay.is_zero(), move |server| {
        std::thread::sleep(delay);
        let replaced = server.attempt(call, Some(&name), |from| {
            let to = (server.node(to)?, to_name.as_os_str());
            let caller = server.caller(call);
            server.catalog().rename(&caller, (from, &name), to, flags::rename_mode(how)?)
        });
        if let Ok(Some(node)) = replaced {
            server.kernel().nodes().note_removed(node);
        }
        replies::empty(reply, replaced.map(drop));
    });
}

/// A new draft that takes a committed file's name is visible to its writer alone. So such a rename
/// waits until the kernel no longer has the draft's name cached for everyone.
fn delay_of_rename(
    server: &Server,
    call: Call,
    from: (u64, &OsStr),
    to: (u64, &OsStr),
) -> Duration {
    let delay = server.kernel().until_new_names_expire();
    if delay.is_zero() {
        return delay;
    }
    let caller = server.caller(call);
    let is_draft = |(directory, name)| {
        let found =
            server.node(directory).and_then(|it| server.catalog().lookup(&caller, it, name));
        found.ok().map(|entry| entry.is_draft)
    };
    let replaces_with_a_draft = is_draft(to).is_some_and(|it| it || is_draft(from) == Some(true));
    if replaces_with_a_draft { delay } else { Duration::ZERO }
}
