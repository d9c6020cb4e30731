//! Each type's fields, variants and traits.

use std::fmt::{Debug, Display};
use std::io;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use atomicfs_engine::*;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// What every type that is only data has.
trait Plain: Clone + Debug + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe {}
impl<T: Clone + Debug + RefUnwindSafe + Send + Sync + Unpin + UnwindSafe> Plain for T {}

const _: fn(Result<u8>) -> std::result::Result<u8, Error> = |it| it;
const _: fn(Uuid) -> uuid::Uuid = |it| it;

variants!(Access { Read, Write, Truncate }, ..);
implements!(Access: Plain, Copy, Eq, PartialEq);

variants!(Allocation { Reserve, Zero, Punch });
implements!(Allocation: Plain, Copy, Eq, PartialEq);

fields!(
    Attr {
        ino: u64,
        kind: Kind,
        size: u64,
        blocks: u64,
        permissions: u16,
        uid: u32,
        gid: u32,
        nlink: u32,
        rdev: u32,
        atime: SystemTime,
        mtime: SystemTime,
        ctime: SystemTime,
    },
    ..
);
implements!(Attr: Plain, Copy, PartialEq);

fields!(AttrChange {
    permissions: Option<u16>,
    uid: Option<u32>,
    gid: Option<u32>,
    size: Option<u64>,
    atime: Option<SystemTime>,
    mtime: Option<SystemTime>,
}, ..);
implements!(AttrChange: Plain, Copy, Default, PartialEq);

implements!(Caller: Plain);

implements!(Catalog: Send, Sync, Unpin);

fields!(CreateOptions {
    uuid: Option<Uuid>,
    schema: Option<String>,
}, ..);
implements!(CreateOptions: Plain, Default);

fields!(DropOptions { force: bool, purge: bool }, ..);
implements!(DropOptions: Plain, Copy, Default);

fields!(Entry { node: Node, attr: Attr, is_draft: bool, is_merged_away: bool }, ..);
implements!(Entry: Plain, Copy);

variants!(Error {
    NotFound,
    Exists,
    NotADirectory,
    IsADirectory,
    NotEmpty,
    NoAttribute,
    ForeignAttribute,
    NotAWriter,
    PastTheEnd,
    Invalid(&'static str),
    Unsupported(&'static str),
    Stale,
    NameTooLong { limit: usize },
    TooManyLinks { limit: u32 },
    AttributesTooLarge { limit: usize },
    ReservedName,
    OutsideTable,
    LevelChange { from: &'static str, to: &'static str },
    ReadOnly,
    NotPermitted(&'static str),
    Gone,
    Replaced,
    Detached,
    HoldsDraft,
    Pruning,
    StrictRmdir,
    DropTooLarge { limit: u64 },
    UuidInUse(Uuid),
    NotDetached,
    NotDropped,
    HandlesOpen(String),
    SnapshotName(&'static str),
    Expired(String),
    Definition(&'static str),
    Conflict(String),
    DraftsOpen(String),
    Committing,
    AbsentThen(u64),
    Denied,
    Revoked,
    DeniedAt(PathBuf),
    Locked(PathBuf),
    NotADataDirectory { path: PathBuf, reason: String },
    NewerFormat { path: PathBuf, found: u32, supported: u32 },
    Damaged(String),
    IndexDamaged(String),
    SyncFailed(String),
    DiskFull,
    CutShort,
    TooMany { what: &'static str, limit: u32 },
    TooManyParts { limit: u32, is_auto: bool },
    NoRoomToMerge,
    Cancelled,
    TooDeep { limit: usize },
    CutOff(String),
    OutcomeUnknown,
    ClosesWaiting(String),
    ObjectStore(String),
    Cluster(String),
    Displaced(String),
    Index(String),
    Path { path: PathBuf, error: io::Error },
    Io(io::Error),
}, ..);
implements!(Error: Debug, Display, From<rusqlite::Error>, From<io::Error>, Send, Sync, Unpin, std::error::Error);

implements!(Handle: Send, Sync, Unpin);

variants!(Kind { Directory, File, Symlink, Fifo, Socket, CharDevice, BlockDevice });
implements!(Kind: Plain, Copy, Eq, PartialEq);

implements!(Listing: Send, Sync, Unpin);

const _: Node = Node::ROOT;
implements!(Node: Plain, Copy, PartialEq);

fields!(Options {
    retain: Option<Duration>,
    strict_rmdir: bool,
    max_drop_bytes: Option<u64>,
    transaction_timeout: Duration,
    sync_within: Duration,
}, ..);
implements!(Options: Plain, Default);

variants!(Permission { Read, Search, List, Change });
implements!(Permission: Plain, Copy, Eq, PartialEq);

variants!(Purpose { Any, Rename, Restore, Clone, Import, Merge }, ..);
implements!(Purpose: Plain, Copy, DeserializeOwned, Eq, PartialEq, Serialize);

variants!(RenameMode { Replace, NoReplace, Exchange });
implements!(RenameMode: Plain, Copy, Eq, PartialEq);

variants!(
    Report {
        Databases,
        Tables,
        Parts,
        Drafts,
        Handles,
        Dropped,
        Snapshots,
        Transactions,
        Commits,
        Errors,
        Space,
    },
    ..
);
implements!(Report: Plain, Copy, Eq, PartialEq);

implements!(Scrub: Plain, Default, DeserializeOwned, Serialize);

implements!(Snapshot: Send, Sync, Unpin);

fields!(
    Summary {
        format: u32,
        retain_seconds: f64,
        ts: u64,
        oldest_ts: u64,
        durable_ts: u64,
        durable_lag_seconds: f64,
        databases: u64,
        tables: u64,
        dropped: u64,
        snapshots: u64,
        transactions: u64,
        drafts: u64,
        unfinished: u64,
        handles: u64,
        unused_files: u64,
        reclaim_queue: u64,
        unsummed_bytes: u64,
        free_bytes: u64,
        disk_full: bool,
        sync_failed: bool,
        conflicts: u64,
        errors: u64,
    },
    ..
);
implements!(Summary: Plain, Copy, Serialize);

implements!(Transaction: Send, Sync, Unpin);

variants!(XattrMode { Any, Create, Replace });
implements!(XattrMode: Plain, Copy, Eq, PartialEq);
