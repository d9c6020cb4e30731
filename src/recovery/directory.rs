//! Takes a data directory for this process alone, or refuses it without changing it.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};

use crate::catalog::Caller;
use crate::error::{AtPath, Error, Result};
use crate::index::{self, Index};
use crate::model::{Action, Body, Change, ChangeSet, Clock, Id, Record, Role, Subject};
use crate::store;

pub(crate) struct Claim {
    pub path: PathBuf,
    pub lock: Flock<File>,
    /// Its last owner synced it and closed it.
    pub was_closed: bool,
}

pub(crate) fn claim(path: &Path) -> Result<Claim> {
    let refuse = |reason: String| Error::NotADataDirectory { path: path.to_owned(), reason };
    if path.exists() && !path.is_dir() {
        return Err(refuse("it is not a directory".to_owned()));
    }
    fs::create_dir_all(path).at(path)?;
    // The lock is on the directory itself, so that taking it writes nothing.
    let lock = match Flock::lock(File::open(path).at(path)?, FlockArg::LockExclusiveNonblock) {
        Err((_, Errno::EWOULDBLOCK)) => return Err(Error::Locked(path.to_owned())),
        other => other.map_err(|(_, errno)| errno).at(path)?,
    };
    let is_new = !path.join(index::FILE_NAME).try_exists().at(path)?;
    if !is_new {
        Index::check_header(path)?;
    } else if path.join(store::DIRECTORY).is_dir() && path.join("metadata").is_dir() {
        return Err(refuse(format!("it has store/ and metadata/, but no {}", index::FILE_NAME)));
    } else {
        for entry in fs::read_dir(path).at(path)? {
            let name = entry.at(path)?.file_name();
            if name != "lost+found" && name != index::NEW_FILE_NAME {
                let name = name.to_string_lossy();
                return Err(refuse(format!(
                    "it holds other files, such as {name:?}; use a new or empty directory"
                )));
            }
        }
    }
    fs::set_permissions(path, Permissions::from_mode(0o700)).at(path)?;
    if is_new {
        Index::create(path, &first_commit())?;
    }
    let was_closed = !path.join(format!("{}-wal", index::FILE_NAME)).exists();
    Ok(Claim { path: path.canonicalize().at(path)?, lock, was_closed })
}

fn first_commit() -> ChangeSet {
    let (caller, time) = (Caller::current(), Clock::default().now());
    let body = Body::Directory { parent: Id::ROOT, role: Role::Root };
    let root =
        Record { serial: Id::ROOT, ..Record::new(body, 0o755, (caller.uid, caller.gid), time) };
    ChangeSet {
        id: Id::ROOT,
        time,
        author: caller.author(),
        action: Action::Init,
        subject: Subject::File(Id::ROOT),
        changes: vec![Change::Record { id: Id::ROOT, was: None, now: Some(root) }],
    }
}
