//! Requests that open and create regular files.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use atomicfs_engine::internal::CallerExt;
use atomicfs_engine::internal::{
    Cache, CatalogExt, HandleEvents, HandleExt, HandleLocks, HandleWrites, NodeExt,
};
use atomicfs_engine::{Access, Entry, Error, Handle, Kind, Node, Permission};
use fuser::{Errno, ReplyCreate, ReplyOpen};

use super::moving;
use super::redirect::{self, Approach};
use crate::callers::Call;
use crate::callers::writers::Opener;
use crate::fuse::flags::Flags;
use crate::fuse::kernel_cache::ONE_TICK;
use crate::fuse::open_files::Opened;
use crate::fuse::routes::{Opening, Register};
use crate::fuse::server::Server;
use crate::fuse::shared_files::{FileKey, Sharing};
use crate::heuristics::file_names::is_parquet;

pub fn open(
    server: &Arc<Server>,
    call: Call,
    flags: Flags,
    drop_privileges: bool,
    reply: ReplyOpen,
) {
    if flags.access() != Access::Read {
        if empties_running_program(server, call, flags) {
            return reply.error(Errno::ETXTBSY);
        }
        return server.with_room(move |server| {
            redirect::after_claiming(server, call, move |server, claimed| match claimed {
                Ok(()) => open_now(server, call, flags, drop_privileges, reply),
                Err(errno) => reply.error(errno),
            });
        });
    }
    let Some(draft) = draft_of_misled_reader(server, call) else {
        return open_now(server, call, flags, drop_privileges, reply);
    };
    server.resume_after(
        move |server| server.retries().anonymous().wait_for_redirect(server.catalog(), draft),
        move |server| match draft_of_misled_reader(server, call) {
            Some(_) => reply.error(Errno::ESTALE),
            None => open_now(server, call, flags, drop_privileges, reply),
        },
    );
}

/// The kernel refuses such an open only after it has been answered, when the file is empty already.
fn empties_running_program(server: &Server, call: Call, flags: Flags) -> bool {
    flags.mode() == libc::O_RDONLY
        && server.node(call.number).is_ok_and(|it| it.is_lasting())
        && server.files().on(call.number).iter().any(|it| it.is_executed())
}

/// The request's node, if an anonymous reader was given a draft that was meant for a writer.
fn draft_of_misled_reader(server: &Server, call: Call) -> Option<Node> {
    let node = call.is_anonymous().then(|| server.node(call.number))?.ok()?;
    server.retries().anonymous().has_misled_reader(server.catalog(), node).then_some(node)
}

fn open_now(
    server: &Arc<Server>,
    call: Call,
    flags: Flags,
    drop_privileges: bool,
    reply: ReplyOpen,
) {
    let (catalog, caller, access) = (server.catalog(), server.caller(call), flags.access());
    let opened = server.attempt(call, None, |node| {
        let reads = flags.mode() != libc::O_WRONLY;
        server.callers().require_access(call, node, reads.then_some(Permission::Read))?;
        if access == Access::Read {
            let earlier = server.retries().take(call);
            let handle = moving::node_to_read(server, call, node, earlier.as_ref())
                .and_then(|node| catalog.open_file(&caller, node, access));
            if matches!(handle, Err(Error::Stale)) {
                server.retries().expect_open(call, access, None);
            }
            return handle.map(Ok);
        }
        let approach =
            if access == Access::Write { Approach::ToEdit } else { Approach::ToTruncate };
        let held = match redirect::reach_draft(server, (call, &caller), node, approach)? {
            Ok(held) => held,
            Err(redirect) => return Ok(Err(redirect)),
        };
        let handle = catalog.open_file(&caller, held.node(), access)?;
        if drop_privileges {
            handle.drop_privileges()?;
        }
        Ok(Ok(handle))
    });
    let handle = match opened {
        Err(errno) => return reply.error(errno),
        Ok(Err(redirect)) => return redirect.then(server, || reply.error(Errno::ESTALE)),
        Ok(Ok(handle)) => handle,
    };
    let needs_check = access == Access::Read && !handle.is_cached();
    server.run(flags.is_synchronous() || needs_check, move |server| {
        if needs_check && let Err(errno) = server.attempt(call, None, |_| handle.check_cache()) {
            drop(handle);
            return reply.error(errno);
        }
        answer_open(server, call, handle, flags, reply);
    });
}

pub fn answer_open(server: &Server, call: Call, handle: Handle, flags: Flags, reply: ReplyOpen) {
    let names = || server.catalog().names(handle.node());
    let empties_parquet = flags.access() == Access::Truncate
        && names().is_ok_and(|all| all.iter().any(|(_, it)| is_parquet(it.as_bytes())));
    let opened = (call.number, handle);
    match admit(server, call, opened, flags, empties_parquet, |fd| reply.open_backing(fd)) {
        Err(errno) => reply.error(errno),
        Ok(Opened { handle, flags, route }) => match route.backing() {
            None => reply.opened(handle, flags),
            Some(id) => reply.opened_passthrough(handle, flags, id),
        },
    }
}

/// `name` is `None` for `O_TMPFILE`.
pub fn create(
    server: &Arc<Server>,
    call: Call,
    name: Option<&OsStr>,
    mode_and_umask: [u16; 2],
    flags: Flags,
    reply: ReplyCreate,
) {
    let catalog = server.catalog();
    let waits = |directory| {
        flags.mode() == libc::O_RDONLY
            || catalog.takes_live_files(directory)
            || name.is_some_and(|it| !catalog.drafts_at(directory, Some(it)).is_empty())
    };
    let commits = server.settings().is_member && server.node(call.number).is_ok_and(waits);
    let name = name.map(OsStr::to_owned);
    let make = move |server: &Server| {
        let created = make_file(server, call, name.as_deref(), mode_and_umask, flags);
        (name, created)
    };
    server.with_result(commits, make, move |server, (name, created)| {
        answer_creation(server, call, name.as_deref(), flags, created, reply);
    });
}

fn make_file(
    server: &Server,
    call: Call,
    name: Option<&OsStr>,
    [permissions, umask]: [u16; 2],
    flags: Flags,
) -> Result<(Entry, Handle), Errno> {
    let (catalog, caller) = (server.catalog(), server.caller(call).with_umask(umask));
    server.attempt(call, name, |directory| match name {
        // Nothing will be written through this handle, so there is no draft to wait for.
        Some(name) if flags.mode() == libc::O_RDONLY => {
            let entry =
                catalog.create_node(&caller, directory, name, (Kind::File, 0), permissions)?;
            Ok((entry, catalog.open_file(&caller, entry.node, Access::Read)?))
        }
        _ => catalog.create_file(&caller, directory, name, permissions),
    })
}

fn answer_creation(
    server: &Arc<Server>,
    call: Call,
    name: Option<&OsStr>,
    flags: Flags,
    created: Result<(Entry, Handle), Errno>,
    reply: ReplyCreate,
) {
    let (entry, handle) = match created {
        Ok(created) => created,
        // A transaction has committed the name since the kernel looked for it.
        Err(Errno::EEXIST) if !flags.has(libc::O_EXCL) => {
            let access =
                if flags.access() == Access::Read { Access::Read } else { Access::Reserve };
            server.retries().expect_open(call, access, None);
            return reply.error(Errno::ESTALE);
        }
        Err(errno) => return reply.error(errno),
    };
    let is_member = server.settings().is_member;
    let empties_parquet =
        flags.access() == Access::Truncate && name.is_some_and(|it| is_parquet(it.as_bytes()));
    let is_cached_for_a_tick = entry.is_draft
        && !entry.node.is_lasting()
        && name.is_some()
        && !flags.is_synchronous()
        && !is_member;
    let claims = is_member && entry.is_draft && flags.has(libc::O_EXCL);
    let name = name.filter(|_| claims).map(OsStr::to_owned);
    server.run(flags.is_synchronous() || claims, move |server| {
        if claims && let Err(errno) = server.attempt(call, name.as_deref(), |_| handle.claim_name())
        {
            drop(handle);
            return reply.error(errno);
        }
        let Opened { handle, flags, route } =
            match admit(server, call, (entry.node.number(), handle), flags, empties_parquet, |fd| {
                reply.open_backing(fd)
            }) {
                Ok(opened) => opened,
                Err(errno) => return reply.error(errno),
            };
        let it = server.kernel().nodes().remember(&entry);
        let ttl = if is_cached_for_a_tick { ONE_TICK } else { it.name_ttl.min(it.attr_ttl) };
        if is_cached_for_a_tick {
            server.kernel().note_creation(call.number);
        }
        match route.backing() {
            None => reply.created(&ttl, &it.attr, it.generation, handle, flags),
            Some(id) => reply.created_passthrough(&ttl, &it.attr, it.generation, handle, flags, id),
        }
    });
}

/// Readies a new handle on an inode, and puts it among the open files.
fn admit(
    server: &Server,
    call: Call,
    (inode, handle): (u64, Handle),
    flags: Flags,
    empties_parquet: bool,
    register: impl Register,
) -> Result<Opened, Errno> {
    if server.settings().is_member && handle.node().is_lasting() {
        // Another host may have written it since the kernel last looked.
        server.kernel().outdate_bytes(handle.node());
    }
    if flags.is_synchronous() {
        server.attempt(call, None, |_| handle.sync())?;
    }
    // How the writers of a live file end makes no difference.
    let (callers, is_part) = (server.callers(), !handle.node().is_lasting());
    let may_map = is_part && flags.mode() == libc::O_RDWR;
    let opener = (flags.access() != Access::Read)
        .then(|| Opener::new(callers, call, may_map, is_part && empties_parquet));
    handle.note_flags(flags.has(libc::O_APPEND), flags.mode() == libc::O_WRONLY);
    let file = FileKey::of(handle.node());
    if opener.is_none() && handle.is_shown() {
        server.shared_files().note(file, Sharing::InPlace);
    }
    let (sharing, is_locked) =
        (server.shared_files().get(file), server.file_locks().has_any_on(file));
    let opening = Opening { inode, flags, sharing, is_locked };
    Ok(server.files().insert((callers, call), handle, opening, opener, register))
}
