//! Requests for `flock` and `fcntl` locks, and the closes that end them.
//!
//! Whoever is given a lock expects to read what the last holder wrote. So before a lock is granted, the
//! engine is told of it, and a reader's inode [catches up](moving::catch_up).

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use atomicfs_engine::internal::{
    CallerExt, CatalogExt, HandleExt, HandleFollowing, HandleLocks, NodeExt,
};
use atomicfs_engine::{Error, Handle};
use fuser::{Errno, ReplyLock, RequestId};

use super::cluster_locks;
use super::moving::{self, CatchUp};
use crate::callers::Call;
use crate::fuse::file_locks::{Family, Lock, MAX_PER_FILE, Mode, Refusal, Request};
use crate::fuse::open_files::OpenFile;
use crate::fuse::server::Server;
use crate::fuse::shared_files::{FileKey, Sharing};
use crate::fuse::{flags, replies};
use crate::heuristics::sharing::{
    LONGEST_WAIT_FOR_BYSTANDERS, LONGEST_WAIT_FOR_EXIT, OTHER_HOST_UNLOCKS_WITHIN, only_locks,
};
use crate::processes::deaths::Watch;
use crate::processes::{self, Activity, Progress};

/// How often a waiting request's watched processes are looked at.
const WATCH_INTERVAL: Duration = Duration::from_millis(50);
const POLL_INTERVAL: Duration = Duration::from_millis(1);
const SHORTEST_RETRY: Duration = Duration::from_millis(5);
const LONGEST_RETRY: Duration = Duration::from_millis(100);

pub fn file_of(server: &Server, call: Call) -> FileKey {
    server.node(call.number).map_or(FileKey::Fixed(call.number), FileKey::of)
}

/// Whether a handle holds a lock that the file's writer knows nothing of.
pub fn is_locked_in_vain(server: &Server, call: Call, key: u64) -> bool {
    server.settings().is_follower()
        && server.file_locks().all_on(file_of(server, call)).iter().any(|it| it.key == key)
}

/// `F_GETLK`.
pub fn test(server: &Arc<Server>, call: Call, lock: Lock, reply: ReplyLock) {
    let file = file_of(server, call);
    match server.file_locks().in_the_way_of(file, &lock) {
        Some(it) => reply.locked(it.first, it.last, flags::lock_type(it.mode), it.pid),
        None => cluster_locks::test(server, call, (file, lock), reply),
    }
    grant_waiting(server, file);
}

pub fn set(server: &Arc<Server>, request: Request) {
    let Request { call, file, lock, .. } = request;
    if lock.mode != Mode::Unlocked {
        note_if_reader(server, call, file, lock);
    }
    match server.file_locks().set(request) {
        None => watch_for_deaths(server),
        Some((request, Ok(()))) => grant(server, request),
        Some((request, Err(Refusal::Busy))) => request.reply.error(Errno::EAGAIN),
        Some((request, Err(Refusal::Deadlock))) => request.reply.error(Errno::EDEADLK),
        Some((request, Err(Refusal::TooMany))) => {
            let refuse = |_| Err(Error::TooManyLocks { limit: MAX_PER_FILE });
            replies::empty(request.reply, server.attempt(call, None, refuse));
        }
    }
    grant_waiting(server, file);
}

fn note_if_reader(server: &Server, call: Call, file: FileKey, lock: Lock) {
    let Some(reader) = server.files().get(lock.key).ok().filter(|it| it.opener().is_none()) else {
        return;
    };
    reader.note_wanting_current_bytes();
    reader.handle().into_iter().for_each(HandleLocks::note_lock_request);
    if !lock.is_of_whole_file() {
        server.shared_files().note(file, Sharing::InPlace);
    } else if lock.mode == Mode::Exclusive {
        server.shared_files().note(file, Sharing::Locked);
    }
    if lock.family == Family::Fcntl {
        server.file_locks().note_reader(file, lock, || {
            let callers = server.callers();
            let is_unheard = !reader.sends_flush() && callers.is_locking_for_process(call);
            is_unheard.then(|| Watch::of(callers.process(call)))
        });
    }
}

/// Says whether the request was waiting for a lock.
pub fn interrupt(server: &Server, id: RequestId) -> bool {
    server.file_locks().interrupt(id).map(|request| request.reply.error(Errno::EINTR)).is_some()
}

/// Answers a `FLUSH` by `close`, and then ends the process's `fcntl` locks. In that order, the engine
/// knows whether the process has died before it is told of the next holder.
pub fn around_close(server: &Arc<Server>, call: Call, owner: u64, close: impl FnOnce()) {
    let locks = server.file_locks();
    if locks.is_empty() {
        return close();
    }
    let file = file_of(server, call);
    let is_exiting =
        locks.is_awaited(file, owner) && server.callers().activity(call) == Activity::Exiting;
    close();
    locks.note_close(file, owner);
    if !is_exiting {
        return grant_waiting(server, file);
    }
    let has_exited = move || processes::progress(call.thread) == Progress::Ended;
    server.resume_after(
        move |_| wait_until(LONGEST_WAIT_FOR_EXIT, has_exited),
        move |server| grant_waiting(server, file),
    );
}

/// Follows the release of a handle, and the commit that this has led to.
pub fn release(server: &Arc<Server>, call: Call, key: u64) {
    if !server.file_locks().is_empty() {
        let file = file_of(server, call);
        server.file_locks().note_release(file, key);
        grant_waiting(server, file);
    }
}

fn wait_until(limit: Duration, is_over: impl Fn() -> bool) {
    let start = Instant::now();
    while !is_over() && start.elapsed() < limit {
        std::thread::sleep(POLL_INTERVAL);
    }
}

fn watch_for_deaths(server: &Arc<Server>) {
    if !server.file_locks().must_start_watching() {
        return;
    }
    let server = Arc::downgrade(server);
    let watch = move || {
        let mut goes_on = true;
        while goes_on {
            std::thread::sleep(WATCH_INTERVAL);
            let Some(server) = server.upgrade() else { return };
            server.in_order(|| match server.file_locks().look_for_deaths() {
                Some(files) => files.into_iter().for_each(|file| grant_waiting(&server, file)),
                None => goes_on = false,
            });
        }
    };
    if let Err(error) = std::thread::Builder::new().name("lockers".to_owned()).spawn(watch) {
        tracing::warn!(%error, "a reader's lock may outlast its process");
    }
}

fn grant_waiting(server: &Arc<Server>, file: FileKey) {
    for request in server.file_locks().grant(file) {
        grant(server, request);
    }
    cluster_locks::give_up_unheld(server, file);
}

/// Answers a request whose lock has been set.
fn grant(server: &Arc<Server>, request: Request) {
    if request.lock.mode == Mode::Unlocked {
        return request.reply.ok();
    }
    let Some(file) = cluster_locks::shared(server, request.file) else {
        return hand_over(server, request);
    };
    let (call, lock) = (request.call, request.lock);
    let take = move |server: &Server| cluster_locks::take(server, call, file, lock);
    server.with_result(true, take, move |server, taken| {
        if taken == Ok(true) {
            return hand_over(server, request);
        }
        let file = request.file;
        server.file_locks().take_back(&request);
        match taken {
            Err(errno) => request.reply.error(errno),
            Ok(_) if request.may_wait || request.began.elapsed() < OTHER_HOST_UNLOCKS_WITHIN => {
                postpone(server, request);
            }
            Ok(_) => request.reply.error(Errno::EAGAIN),
        }
        grant_waiting(server, file);
    });
}

/// Makes a request again in a moment, since nothing says when another host has given its lock up.
fn postpone(server: &Arc<Server>, request: Request) {
    let pause = (request.began.elapsed() / 4).clamp(SHORTEST_RETRY, LONGEST_RETRY);
    if server.file_locks().postpone(request) {
        server.resume_after(
            move |_| std::thread::sleep(pause),
            |server| {
                server.file_locks().take_postponed().into_iter().for_each(|it| set(server, it));
            },
        );
    }
}

/// Goes on with a request that no host is in the way of.
fn hand_over(server: &Arc<Server>, request: Request) {
    let inodes = with_unseen_stores(server, &request);
    if inodes.is_empty() {
        return bring_up_to_date(server, request);
    }
    let later = Arc::clone(server);
    server.on_notifier(move |server| {
        // The kernel writes pages back before it drops them.
        for inode in inodes {
            server.kernel().forget_pages(inode);
        }
        server.in_order(|| bring_up_to_date(&later, request));
    });
}

/// The inodes through whose mappings an earlier holder may have stored what the new one would not see.
fn with_unseen_stores(server: &Server, request: &Request) -> BTreeSet<u64> {
    if server.node(request.call.number).is_ok_and(|it| it.is_lasting()) {
        return BTreeSet::new();
    }
    let is_unseen = |it: &&Arc<OpenFile>| {
        let is_shared =
            it.inode() == request.call.number && it.handle().is_ok_and(HandleLocks::is_shown);
        it.key() != request.lock.key && it.may_have_dirty_pages() && !is_shared
    };
    server.files().of(request.file).iter().filter(is_unseen).map(|it| it.inode()).collect()
}

fn bring_up_to_date(server: &Arc<Server>, request: Request) {
    let (lock, mut readers) = (request.lock, Vec::new());
    if let Ok(file) = server.files().get(lock.key) {
        let prepare = |handle: &Handle| {
            handle.require_lockable()?;
            server.settings().is_follower().then(|| handle.note_locked_bytes()).transpose()
        };
        if let Ok(Err(error)) = file.handle().map(prepare) {
            return refuse(server, request, &file, &error);
        }
        file.handle().into_iter().for_each(|handle| handle.note_lock(lock.is_of_whole_file()));
        readers.extend(file.opener().is_none().then_some(lock.key));
    }
    // SQLite in WAL mode locks a range of its database once, and from then on ranges of another file.
    if !lock.is_of_whole_file() {
        let others = server.file_locks().readers_with_ranges(lock.owner);
        readers.extend(others.into_iter().filter(|key| *key != lock.key));
    }
    answer_when_current(server, request, &readers, true);
}

/// Answers once the inodes of `readers` have caught up. If one cannot, the lock fails.
fn answer_when_current(server: &Arc<Server>, request: Request, readers: &[u64], may_wait: bool) {
    let mut with_old_pages = Vec::new();
    for reader in readers.iter().filter_map(|key| server.files().get(*key).ok()) {
        let (inode, key) = (reader.inode(), reader.key());
        match moving::catch_up(server, &reader, may_wait) {
            Ok(CatchUp::Done) => {}
            Ok(CatchUp::HasOldPages) => with_old_pages.push(inode),
            Ok(CatchUp::HasBystanders) => {
                let wait = move |server: &Server| {
                    wait_until(LONGEST_WAIT_FOR_BYSTANDERS, || {
                        !moving::has_bystanders(server, inode, key)
                    });
                };
                let readers = readers.to_vec();
                return server.resume_after(wait, move |server| {
                    answer_when_current(server, request, &readers, false);
                });
            }
            Err(error) => {
                if may_be_read(server, request.call, &reader) {
                    return refuse(server, request, &reader, &error);
                }
            }
        }
    }
    if with_old_pages.is_empty() {
        return confirm(server, request);
    }
    server.on_notifier(move |server| {
        for inode in with_old_pages {
            moving::renew_pages(server, inode);
        }
        confirm(server, request);
    });
}

fn confirm(server: &Server, request: Request) {
    let file = request.file;
    server.file_locks().confirm(request);
    cluster_locks::give_up_unheld(server, file);
}

/// Takes back a lock that has been set, because of what is wrong with `reader`.
fn refuse(server: &Arc<Server>, request: Request, reader: &OpenFile, error: &Error) {
    if let Ok(it) = reader.handle() {
        server.catalog().explain(it.opener(), "lock", it.node(), None, error);
    }
    server.file_locks().take_back(&request);
    request.reply.error(replies::errno(error));
    grant_waiting(server, request.file);
}

fn may_be_read(server: &Server, call: Call, reader: &OpenFile) -> bool {
    let is_its_own = |it: &Handle| it.opener().is_same_process(&server.caller(call));
    !(only_locks(server.callers().process(call).name()) && reader.handle().is_ok_and(is_its_own))
}
