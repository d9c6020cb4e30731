//! The flags and modes of system calls, in the engine's terms.

use atomicfs_engine::{Access, Allocation, Error, Kind, RenameMode, XattrMode};
use fuser::RenameFlags;

use super::file_locks::Mode;

/// The flags of `open(2)`.
#[derive(Clone, Copy)]
pub struct Flags(pub i32);

impl Flags {
    /// Whether the kernel has opened the file to run it, which it says with its `__FMODE_EXEC`.
    pub fn executes(self) -> bool {
        self.has(0x20)
    }

    pub fn has(self, flag: i32) -> bool {
        self.0 & flag != 0
    }

    pub fn mode(self) -> i32 {
        self.0 & libc::O_ACCMODE
    }

    pub fn access(self) -> Access {
        match self.mode() {
            _ if self.has(libc::O_TRUNC) => Access::Truncate,
            libc::O_RDONLY => Access::Read,
            _ => Access::Write,
        }
    }

    /// Whether it is a writer with `O_SYNC` or `O_DSYNC`. Its open counts as an `fsync`, because
    /// under passthrough the daemon does not see its writes.
    pub fn is_synchronous(self) -> bool {
        self.has(libc::O_DSYNC) && self.access() != Access::Read
    }
}

pub fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

pub fn kind(mode: u32) -> Kind {
    match mode & libc::S_IFMT {
        libc::S_IFIFO => Kind::Fifo,
        libc::S_IFSOCK => Kind::Socket,
        libc::S_IFCHR => Kind::CharDevice,
        libc::S_IFBLK => Kind::BlockDevice,
        _ => Kind::File,
    }
}

pub fn rename_mode(flags: RenameFlags) -> Result<RenameMode, Error> {
    match flags {
        RenameFlags::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        RenameFlags::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        _ if flags.is_empty() => Ok(RenameMode::Replace),
        _ => Err(Error::Invalid("RENAME_WHITEOUT is not supported")),
    }
}

pub fn allocation(mode: i32) -> Result<Allocation, Error> {
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(Allocation::Reserve),
        libc::FALLOC_FL_ZERO_RANGE => Ok(Allocation::Zero),
        libc::FALLOC_FL_PUNCH_HOLE => Ok(Allocation::Punch),
        _ => Err(Error::Unsupported("that mode of fallocate")),
    }
}

pub fn lock_mode(lock_type: i32) -> Mode {
    match lock_type {
        libc::F_RDLCK => Mode::Shared,
        libc::F_WRLCK => Mode::Exclusive,
        _ => Mode::Unlocked,
    }
}

pub fn lock_type(mode: Mode) -> i32 {
    match mode {
        Mode::Shared => libc::F_RDLCK,
        Mode::Exclusive => libc::F_WRLCK,
        Mode::Unlocked => libc::F_UNLCK,
    }
}

pub fn xattr_mode(flags: i32) -> XattrMode {
    match flags {
        libc::XATTR_CREATE => XattrMode::Create,
        libc::XATTR_REPLACE => XattrMode::Replace,
        _ => XattrMode::Any,
    }
}
