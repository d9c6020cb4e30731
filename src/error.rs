//! Everything that can go wrong, and the errno that each situation gives.

use std::io;
use std::path::PathBuf;

use uuid::Uuid;

use crate::ids::{BlobId, FileId};
use crate::runtime::CallerIsGone;

/// The result of every engine operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. The text of each variant is its documentation.
#[allow(missing_docs)]
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("the name is taken")]
    Exists,
    #[error("not a directory")]
    NotADirectory,
    #[error("is a directory")]
    IsADirectory,
    #[error("not empty")]
    NotEmpty,
    #[error("no such attribute")]
    NoAttribute,
    #[error("only ACLs, and attributes in the `user.` namespace, are stored")]
    ForeignAttribute,
    #[error("the handle is not open for writing")]
    NotAWriter,
    #[error("no data at or after that offset")]
    PastTheEnd,
    #[error("{0}")]
    Invalid(&'static str),
    #[error("{0} is not supported")]
    Unsupported(&'static str),
    #[error("this version is no longer kept")]
    Stale,

    #[error("the name is longer than {limit} bytes")]
    NameTooLong { limit: usize },
    #[error("a file can have at most {limit} names")]
    TooManyLinks { limit: u32 },
    #[error("the attributes of one file can take at most {limit} bytes")]
    AttributesTooLarge { limit: usize },
    #[error("this name is reserved for atomicfs's own directories")]
    ReservedName,
    #[error("only directories live here: the root holds databases, and a database holds tables")]
    OutsideTable,
    #[error("that would turn a {from} into a {to}")]
    LevelChange { from: &'static str, to: &'static str },
    #[error("snapshots, dropped tables and unfinished files are read-only")]
    ReadOnly,
    #[error("{0}")]
    NotPermitted(&'static str),
    #[error("the table or database has been dropped or detached")]
    Gone,
    #[error("the part that this process listed is gone, and its successor is still being written")]
    Replaced,
    #[error(
        "the file has changed since this descriptor was opened, and {0}; open it again by name, or \
         give its table the setting writes=live"
    )]
    LeftBehind(&'static str),
    #[error(
        "the replica's writer has changed the file while it was locked here; try again, or read \
         it under `atomicfs at`"
    )]
    ChangedUnderLock,
    #[error("it was a new file whose writer was killed or failed, so it has no name any more")]
    NeverPublished,
    #[error(
        "it cannot be reopened for writing through this descriptor, because {0}; open it by name, \
         or give its table the setting writes=live"
    )]
    CannotReopen(&'static str),
    #[error("a file can have at most {limit} locks")]
    TooManyLocks { limit: usize },
    #[error("one host of a cluster can have locks on at most {limit} ranges")]
    TooManyClusterLocks { limit: usize },
    #[error("its caller has been killed")]
    Interrupted,
    #[error("a detached table has this name; attach it first")]
    Detached,
    #[error("a file in it is still being written, and is not listed until it is closed")]
    HoldsDraft,
    #[error(
        "not empty (drafts and detached tables count), and this process removed something inside \
         it during the last minute, so this is taken for pruning; use `atomicfs drop` to drop it"
    )]
    Pruning,
    #[error(
        "not empty, and {0} removes only directories that are; use `rmdir` or `atomicfs drop` to \
         drop it"
    )]
    OnlyIfEmpty(String),
    #[error("not empty, and the mount has --strict-rmdir; use `atomicfs drop` to drop it")]
    StrictRmdir,
    #[error("holds more than --max-drop-bytes ({limit} bytes); use `atomicfs drop --force`")]
    DropTooLarge { limit: u64 },
    #[error("{0:?} has the setting protect=on; turn that off first, with `atomicfs set`")]
    Protected(PathBuf),
    #[error("{path:?} would pass its max_bytes of {}; remove files from it, or raise that with `atomicfs set`", bytesize::ByteSize(*limit))]
    OverQuota { path: PathBuf, limit: u64 },
    #[error("the UUID {0} is in use")]
    UuidInUse(Uuid),
    #[error("no detached table matches")]
    NotDetached,
    #[error(
        "nothing that was dropped and can still come back matches; see `atomicfs ls MNT/.dropped`, \
         or use `atomicfs restore`"
    )]
    NotDropped,
    #[error("handles from before the detach are still open: {0}")]
    HandlesOpen(String),
    #[error("the setting writes cannot change while files are open: {0}")]
    FilesOpen(String),
    #[error("another host has this live file open for writing; use it there, or read a snapshot")]
    WrittenElsewhere,
    #[error("a snapshot's name cannot {0}")]
    SnapshotName(&'static str),
    #[error("{0}")]
    Expired(String),
    #[error("{0}")]
    Definition(&'static str),
    #[error("{0}")]
    Setting(String),

    #[error("conflict: {0}")]
    Conflict(String),
    #[error("files are still being written: {0}")]
    DraftsOpen(String),
    #[error("the transaction cannot commit, because {0}")]
    Incomplete(String),
    #[error("the transaction is being committed")]
    Committing,
    #[error("it did not exist at commit {0}")]
    AbsentThen(u64),
    #[error("permission denied")]
    Denied,
    #[error("permission denied: it was allowed then, but the live tree no longer allows it")]
    Revoked,
    #[error("permission denied for {0:?}; its owner or root can do this")]
    DeniedAt(PathBuf),

    #[error("{} is in use by another atomicfs daemon", .0.display())]
    Locked(PathBuf),
    #[error("{} is not an atomicfs data directory: {reason}", path.display())]
    NotADataDirectory { path: PathBuf, reason: String },
    #[error(
        "{} has format version {found}, and this atomicfs reads up to version {supported}; \
         upgrade atomicfs", path.display()
    )]
    NewerFormat { path: PathBuf, found: u32, supported: u32 },
    #[error("stored data is damaged: {0}")]
    Damaged(String),
    #[error(
        "the index is damaged: {0}; with nothing mounted, `atomicfs fsck --repair` on the data \
         directory rebuilds it, but if there is a replica, `atomicfs recover` may get more back"
    )]
    IndexDamaged(String),
    #[error(
        "a sync failed ({0}), so the latest commits may not be on disk, and nothing can be changed \
         until the next mount"
    )]
    SyncFailed(String),
    #[error(
        "the disk that holds the data directory is full; `atomicfs status` says what holds the space"
    )]
    DiskFull,
    #[error("a write to it failed, or was made while the disk was full, so it may be cut short")]
    CutShort,
    #[error("one user can have at most {limit} {what}")]
    TooMany { what: &'static str, limit: u32 },
    #[error(
        "its directory has max_parts ({limit}) parts; {}",
        if *is_auto {
            "try again when merges have caught up, or see what `atomicfs optimize --dry-run` skips"
        } else {
            "run `atomicfs optimize`, or give the table the setting merge=auto"
        }
    )]
    TooManyParts { limit: u32, is_auto: bool },
    #[error("a merge needs twice the size of its inputs to be free on the disk")]
    NoRoomToMerge,
    #[error("the merge was stopped, and has changed nothing")]
    Cancelled,
    #[error("directories can nest at most {limit} deep in a table")]
    TooDeep { limit: usize },
    #[error("this host is cut off from ZooKeeper ({0})")]
    CutOff(String),
    #[error(
        "ZooKeeper's answer was lost, and the connection has not come back to ask: the change has \
         happened once or not at all, and `atomicfs sync` shows which"
    )]
    OutcomeUnknown,
    #[error("files that were closed before are kept here until they can commit: {0}")]
    ClosesWaiting(String),
    #[error("the object store has failed: {0}")]
    ObjectStore(String),
    #[error("{0}")]
    Cluster(String),
    #[error("{0}")]
    Displaced(String),
    #[error("{0}")]
    Replica(String),
    #[error("{url} holds no replica; {hint}")]
    NoReplica { url: String, hint: &'static str },
    #[error("another command is working on {0}")]
    ReplicaBusy(String),
    #[error("{0}")]
    Store(String),
    #[error("the catalog is mounted read-only")]
    MountedReadOnly,
    #[doc(hidden)]
    #[error("it has to wait for the cluster; try again")]
    Later(Later),
    #[error("the index failed: {0}")]
    Index(String),
    // A field named `source` would be printed twice by whatever walks the chain of causes.
    #[error("{}: {error}", path.display())]
    Path { path: PathBuf, error: io::Error },
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Error {
    /// The errno that a filesystem call gives in this situation.
    pub fn errno(&self) -> i32 {
        match self {
            Self::NotFound
            | Self::Gone
            | Self::Replaced
            | Self::NotDetached
            | Self::NotDropped
            | Self::AbsentThen(_)
            | Self::Expired(_) => libc::ENOENT,
            Self::Exists | Self::Detached | Self::UuidInUse(_) => libc::EEXIST,
            Self::NotADirectory => libc::ENOTDIR,
            Self::IsADirectory => libc::EISDIR,
            Self::NotEmpty
            | Self::HoldsDraft
            | Self::Pruning
            | Self::OnlyIfEmpty(_)
            | Self::StrictRmdir => libc::ENOTEMPTY,
            Self::NoAttribute => libc::ENODATA,
            Self::ForeignAttribute | Self::Unsupported(_) => libc::EOPNOTSUPP,
            Self::NotAWriter => libc::EBADF,
            Self::PastTheEnd => libc::ENXIO,
            Self::Invalid(_)
            | Self::SnapshotName(_)
            | Self::Definition(_)
            | Self::Setting(_)
            | Self::NotADataDirectory { .. }
            | Self::NewerFormat { .. } => libc::EINVAL,
            Self::Stale | Self::LeftBehind(_) | Self::ChangedUnderLock | Self::NeverPublished => {
                libc::ESTALE
            }
            Self::CannotReopen(_) => libc::ETXTBSY,
            Self::TooManyLocks { .. } | Self::TooManyClusterLocks { .. } => libc::ENOLCK,
            Self::Interrupted => libc::EINTR,
            Self::NameTooLong { .. } | Self::TooDeep { .. } => libc::ENAMETOOLONG,
            Self::TooManyLinks { .. } => libc::EMLINK,
            Self::AttributesTooLarge { .. } => libc::E2BIG,
            Self::ReservedName
            | Self::OutsideTable
            | Self::LevelChange { .. }
            | Self::NotPermitted(_)
            | Self::DropTooLarge { .. }
            | Self::Protected(_) => libc::EPERM,
            Self::ReadOnly | Self::MountedReadOnly => libc::EROFS,
            Self::CutOff(_) | Self::ClosesWaiting(_) | Self::Later(_) => libc::ENETUNREACH,
            Self::OutcomeUnknown => libc::ETIMEDOUT,
            Self::HandlesOpen(_)
            | Self::FilesOpen(_)
            | Self::WrittenElsewhere
            | Self::Locked(_)
            | Self::DraftsOpen(_)
            | Self::Committing => libc::EBUSY,
            Self::Conflict(_) | Self::Cancelled => libc::ECANCELED,
            Self::Denied | Self::DeniedAt(_) | Self::Revoked => libc::EACCES,
            Self::DiskFull | Self::CutShort | Self::NoRoomToMerge => libc::ENOSPC,
            Self::TooMany { .. } | Self::TooManyParts { .. } | Self::OverQuota { .. } => {
                libc::EDQUOT
            }
            Self::Damaged(_)
            | Self::IndexDamaged(_)
            | Self::SyncFailed(_)
            | Self::Index(_)
            | Self::ObjectStore(_)
            | Self::Cluster(_)
            | Self::Replica(_)
            | Self::NoReplica { .. }
            | Self::ReplicaBusy(_)
            | Self::Store(_)
            | Self::Incomplete(_)
            | Self::Displaced(_) => libc::EIO,
            Self::Path { error, .. } | Self::Io(error) => match error.raw_os_error() {
                // Other errnos of the backing filesystem would be taken for facts about the
                // caller's own path.
                Some(
                    errno @ (libc::ENOSPC
                    | libc::EDQUOT
                    | libc::EFBIG
                    | libc::EMFILE
                    | libc::ENFILE
                    | libc::ENOMEM
                    | libc::EROFS
                    | libc::EINVAL
                    | libc::EOPNOTSUPP),
                ) => errno,
                _ => libc::EIO,
            },
        }
    }

    /// Whether it comes from the cluster or a replica, and may not the next time.
    pub(crate) fn is_transient(&self) -> bool {
        matches!(self, Self::ObjectStore(_) | Self::Cluster(_) | Self::Interrupted)
            || matches!(self, Self::NoReplica { .. } | Self::ReplicaBusy(_))
            || matches!(self.errno(), libc::ENETUNREACH | libc::ETIMEDOUT)
    }

    /// The same failure, for another caller that has been waiting for the same thing.
    pub(crate) fn again(&self) -> Self {
        match self {
            Self::CutOff(why) => Self::CutOff(why.clone()),
            Self::ObjectStore(why) => Self::ObjectStore(why.clone()),
            Self::Damaged(why) => Self::Damaged(why.clone()),
            Self::OutcomeUnknown => Self::OutcomeUnknown,
            Self::Stale => Self::Stale,
            Self::Store(why) => Self::Store(why.clone()),
            Self::OverQuota { path, limit } => {
                Self::OverQuota { path: path.clone(), limit: *limit }
            }
            _ if self.is_for_space() => Self::DiskFull,
            _ => Self::Cluster(self.to_string()),
        }
    }

    pub(crate) fn is_for_space(&self) -> bool {
        matches!(self.errno(), libc::ENOSPC | libc::EDQUOT)
    }
}

/// Adds the path to an error of the backing filesystem.
pub(crate) trait AtPath<T> {
    fn at(self, path: impl Into<PathBuf>) -> Result<T>;
}

impl<T, E: Into<io::Error>> AtPath<T> for Result<T, E> {
    fn at(self, path: impl Into<PathBuf>) -> Result<T> {
        self.map_err(|error| Error::Path { path: path.into(), error: error.into() })
    }
}

/// What an operation has to wait for, without the commit lock. It has changed nothing.
#[derive(Debug)]
#[expect(private_interfaces, reason = "no caller outside the engine ever gets one")]
pub enum Later {
    /// A capture has to commit first.
    Capture,
    /// Another host has appended to the log.
    Behind,
    /// Word from ZooKeeper, so that nothing is sent into a connection that is dead.
    Connection,
    /// The log's answer to the event that it has proposed.
    Entry(Ticket),
    /// Another of this host's events, which is in the way, and a count that moves when that may have gone.
    Proposals(u64),
    /// The log's answer to the commit of a closed file that it is about.
    Answer,
    /// A copy of what has been appended to this file.
    Split(FileId),
    /// The commits of the files that were closed before it began.
    EarlierCloses,
    /// The commit of a closed file that it is about.
    Close,
    Upload(Vec<BlobId>),
    /// A cached file has to be held against its checksum.
    Check(BlobId),
    Fetch(BlobId),
}

/// Stands for an event that is on its way into a cluster's log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(pub u64);

impl From<CallerIsGone> for Error {
    fn from(_: CallerIsGone) -> Self {
        Self::Interrupted
    }
}

impl From<Later> for Error {
    fn from(later: Later) -> Self {
        Self::Later(later)
    }
}

/// What a mount needs to know of an error.
#[easy_ext::ext(ErrorExt)]
pub impl Error {
    /// Whether any filesystem would answer the same, so that the errno needs no explanation.
    fn is_ordinary(&self) -> bool {
        matches!(
            self,
            Self::NotFound
                | Self::Exists
                | Self::NotADirectory
                | Self::IsADirectory
                | Self::NotEmpty
                | Self::NoAttribute
                | Self::ForeignAttribute
                | Self::NotAWriter
                | Self::PastTheEnd
                | Self::Stale
                | Self::Interrupted
        )
    }
}
