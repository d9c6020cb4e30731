//! Asks the other hosts of a cluster about a lock that no process of this one is in the way of.

use std::sync::Arc;

use atomicfs_engine::internal::{CatalogCluster, LockRange};
use atomicfs_engine::{Error, Handle};
use fuser::{Errno, ReplyLock};

use crate::callers::Call;
use crate::fuse::file_locks::{Family, Lock, Mode};
use crate::fuse::flags;
use crate::fuse::server::Server;
use crate::fuse::shared_files::FileKey;
use crate::heuristics::sharing::{SQLITE_HEADER_BYTES, is_in_wal_mode};

const ONE_HOST: LockRange =
    LockRange { first: LockRange::ONE_HOST, last: LockRange::ONE_HOST, is_exclusive: true };

/// The engine's name for a file that other hosts can lock too.
pub fn shared(server: &Server, file: FileKey) -> Option<(u64, u64)> {
    let FileKey::Writable(file) = file else { return None };
    server.catalog().shares_locks(file).then_some(file)
}

fn range_of(lock: &Lock) -> LockRange {
    let (first, last) = match lock.family {
        Family::Flock => (LockRange::FLOCK, LockRange::FLOCK),
        Family::Fcntl => (lock.first, lock.last),
    };
    LockRange { first, last, is_exclusive: lock.mode == Mode::Exclusive }
}

/// `F_GETLK`. Another host's lock has pid 0.
pub fn test(server: &Arc<Server>, call: Call, (file, lock): (FileKey, Lock), reply: ReplyLock) {
    let file = shared(server, file);
    server.run(file.is_some(), move |server| {
        let ask = |file| {
            server.attempt(call, None, |_| {
                server.catalog().cluster_lock_in_the_way(file, range_of(&lock))
            })
        };
        match file.map_or(Ok(None), ask) {
            Ok(Some(LockRange { first, last, is_exclusive })) => {
                let mode = if is_exclusive { Mode::Exclusive } else { Mode::Shared };
                reply.locked(first, last, flags::lock_type(mode), 0);
            }
            Ok(None) => reply.locked(0, 0, libc::F_UNLCK, 0),
            Err(errno) => reply.error(errno),
        }
    });
}

/// Says whether no other host is in the way. If so, a writer now has what they have committed.
pub fn take(server: &Server, call: Call, file: (u64, u64), lock: Lock) -> Result<bool, Errno> {
    let catalog = server.catalog();
    server.attempt(call, None, |node| {
        let needs_one_host = || {
            let mut header = [0; SQLITE_HEADER_BYTES];
            let read = |it: &Handle| it.read_at(&mut header, 0).map(|_| is_in_wal_mode(&header));
            if lock.is_of_whole_file() {
                Ok(false)
            } else {
                server.files().with_handle(lock.key, read)
            }
        };
        let take_alone =
            || Ok::<_, Error>(!needs_one_host()? || catalog.take_cluster_lock(file, ONE_HOST)?);
        if !(take_alone()? && catalog.take_cluster_lock(file, range_of(&lock))?) {
            return Ok(false);
        }
        if catalog.catch_draft_up(node)? {
            server.kernel().forget_pages(call.number);
            return take_alone();
        }
        Ok(true)
    })
}

/// Follows anything that may have ended a lock.
pub fn give_up_unheld(server: &Server, key: FileKey) {
    if let Some(file) = shared(server, key) {
        let mut ranges = Vec::from_iter(server.file_locks().all_on(key).iter().map(range_of));
        ranges.extend((!ranges.is_empty()).then_some(ONE_HOST));
        server.catalog().keep_cluster_locks(file, &ranges);
    }
}
