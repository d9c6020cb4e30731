//! Takes a data directory for this process alone, or refuses it without changing it.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};

use crate::error::{AtPath, Error, Result};
use crate::format::{
    Action, BACKUP_DIRECTORY, Body, Change, ChangeSet, Clock, INDEX_FILE_NAME, NEW_FILE_NAME,
    REDO_FILE_NAME, Record, Role, Subject, WAL_FILE_NAME,
};
use crate::format::{FOLLOWER_FILE_NAME, RECOVERING_FILE_NAME};
use crate::ids::{FileId, Serial, TxnId};
use crate::index::{Index, IndexWriter};
use crate::node::Caller;
use crate::store;

pub(crate) struct DataDirectory {
    pub path: PathBuf,
    pub lock: Flock<File>,
    /// The index had both of its logs, as it does unless it was closed.
    pub had_wal: bool,
}

/// Whether the directory has been one of ours, whatever has become of its index.
fn has_contents(path: &Path) -> bool {
    path.join(store::DIRECTORY).is_dir()
        && ["metadata", BACKUP_DIRECTORY].iter().any(|it| path.join(it).is_dir())
}

fn lock(path: &Path) -> Result<DataDirectory> {
    // The lock is on the directory itself, so that taking it writes nothing.
    let lock = match Flock::lock(File::open(path).at(path)?, FlockArg::LockExclusiveNonblock) {
        Err((_, Errno::EWOULDBLOCK)) => return Err(Error::Locked(path.to_owned())),
        other => other.map_err(|(_, errno)| errno).at(path)?,
    };
    let had_wal = [WAL_FILE_NAME, REDO_FILE_NAME].iter().all(|it| path.join(it).exists());
    Ok(DataDirectory { path: path.canonicalize().at(path)?, lock, had_wal })
}

/// Takes a data directory that is there already, even if its index is not.
pub(crate) fn lock_existing_directory(path: &Path) -> Result<DataDirectory> {
    let directory = lock(path)?;
    require_whole(path)?;
    if !has_contents(path) && Index::check_header(path).is_err() {
        let reason =
            format!("it has neither an {INDEX_FILE_NAME} of ours, nor store/ and metadata/");
        return Err(Error::NotADataDirectory { path: path.to_owned(), reason });
    }
    Ok(directory)
}

/// Refuses a directory that looks like a data directory, and is not a whole one.
pub(crate) fn require_whole(path: &Path) -> Result<()> {
    let reason = if path.join(RECOVERING_FILE_NAME).exists() {
        "`atomicfs recover` has not finished with it; run that again"
    } else if path.join(FOLLOWER_FILE_NAME).exists() {
        "it only caches a replica; mount it with --read-only and --replica"
    } else {
        return Ok(());
    };
    Err(Error::NotADataDirectory { path: path.to_owned(), reason: reason.to_owned() })
}

/// Takes a directory that is new, is empty, or has the file `mark`, and leaves that file in it.
pub(crate) fn lock_marked_directory(path: &Path, mark: &str) -> Result<DataDirectory> {
    fs::create_dir_all(path).at(path)?;
    let directory = lock(path)?;
    let mut names = fs::read_dir(path).at(path)?.flatten().map(|it| it.file_name());
    if !path.join(mark).exists()
        && let Some(name) = names.find(|it| it != "lost+found")
    {
        return Err(Error::Replica(format!(
            "{} holds other files, such as {name:?}; use a new or empty directory",
            path.display()
        )));
    }
    fs::set_permissions(path, Permissions::from_mode(0o700)).at(path)?;
    File::create(path.join(mark)).and_then(|_| directory.lock.sync_all()).at(path)?;
    Ok(directory)
}

pub(crate) fn lock_directory(path: &Path) -> Result<DataDirectory> {
    let refuse = |reason: String| Error::NotADataDirectory { path: path.to_owned(), reason };
    if path.exists() && !path.is_dir() {
        return Err(refuse("it is not a directory".to_owned()));
    }
    fs::create_dir_all(path).at(path)?;
    let directory = lock(path)?;
    require_whole(path)?;
    let is_new = !path.join(INDEX_FILE_NAME).try_exists().at(path)?;
    if has_contents(path) {
        Index::check_header(path)?;
    } else if !is_new {
        Index::check_header(path).map_err(|error| match error {
            Error::IndexDamaged(_) => {
                refuse(format!("its {INDEX_FILE_NAME} is another program's file"))
            }
            other => other,
        })?;
    } else {
        for entry in fs::read_dir(path).at(path)? {
            let name = entry.at(path)?.file_name();
            if name != "lost+found" && name != NEW_FILE_NAME {
                let name = name.to_string_lossy();
                return Err(refuse(format!(
                    "it holds other files, such as {name:?}; use a new or empty directory"
                )));
            }
        }
    }
    fs::set_permissions(path, Permissions::from_mode(0o700)).at(path)?;
    if is_new {
        IndexWriter::create(path, &first_commit())?;
    }
    Ok(directory)
}

pub(crate) fn first_commit() -> ChangeSet {
    let (caller, time) = (Caller::current(), Clock::default().now());
    let body = Body::Directory { parent: FileId::ROOT, role: Role::Root };
    let root = Record {
        serial: Serial(FileId::ROOT.0),
        ..Record::new(body, 0o755, (caller.uid, caller.gid), time)
    };
    ChangeSet {
        id: TxnId(FileId::ROOT.0),
        time,
        author: caller.author(),
        action: Action::Init,
        subject: Subject::File(FileId::ROOT),
        changes: vec![Change::Record { id: FileId::ROOT, was: None, now: Some(root) }],
        host: None,
    }
}
