//! Which system call a thread is in, where its request does not say.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;

use super::{MAX_CACHED, POLL_INTERVAL};
use crate::heuristics::timing::{PAUSED_READS_OF_SYSTEM_CALL, QUICK_READS_OF_SYSTEM_CALL};
use crate::locks;

/// Open `syscall` files, since the first write of every part asks for one.
#[derive(Default)]
pub struct SystemCalls(HashMap<u32, File>);

struct SystemCall {
    number: libc::c_long,
    arguments: Vec<u64>,
}

impl SystemCall {
    /// `None` if the daemon may not know, or the thread has gone.
    fn read(file: &File) -> Option<Self> {
        let mut bytes = [0; 256];
        for attempt in 0..QUICK_READS_OF_SYSTEM_CALL + PAUSED_READS_OF_SYSTEM_CALL {
            let len = file.read_at(&mut bytes, 0).ok()?;
            let mut words = str::from_utf8(&bytes[..len]).ok()?.split_ascii_whitespace();
            if let Ok(number) = words.next()?.parse() {
                let argument = |word: &str| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok();
                return Some(Self { number, arguments: words.map_while(argument).collect() });
            }
            if attempt < QUICK_READS_OF_SYSTEM_CALL {
                std::thread::yield_now();
            } else {
                std::thread::sleep(POLL_INTERVAL);
            }
        }
        None
    }

    fn has_any(&self, argument: usize, flags: libc::c_int) -> Option<bool> {
        Some(self.arguments.get(argument)? & u64::from(flags.cast_unsigned()) != 0)
    }
}

/// Whether a thread is in `exec`, and still has its old memory. Newer kernels close its descriptors then,
/// so [`Activity`](super::Activity) does not show it. This waits as reading a memory map does.
pub fn is_beginning_exec(thread: u32) -> bool {
    locks::assert_may_wait();
    let call = SystemCalls::default().of(thread);
    call.is_some_and(|it| [libc::SYS_execve, libc::SYS_execveat].contains(&it.number))
}

impl SystemCalls {
    fn of(&mut self, thread: u32) -> Option<SystemCall> {
        if let Some(call) = self.0.get(&thread).and_then(SystemCall::read) {
            return Some(call);
        }
        if self.0.len() >= MAX_CACHED {
            self.0.clear();
        }
        let file = File::open(format!("/proc/{thread}/task/{thread}/syscall")).ok()?;
        SystemCall::read(self.0.entry(thread).insert_entry(file).get())
    }

    /// Whether the system call that a thread is in would make, remove or write what its path leads
    /// to. It is `None` if the daemon may not know, or the call does not show it.
    pub fn is_changing_a_path(&mut self, thread: u32) -> Option<bool> {
        const WRITES: libc::c_int = libc::O_ACCMODE | libc::O_CREAT | libc::O_TRUNC;
        let call = self.of(thread)?;
        match call.number {
            libc::SYS_openat => call.has_any(2, WRITES),
            libc::SYS_openat2 | ..0 => None,
            libc::SYS_linkat
            | libc::SYS_mkdirat
            | libc::SYS_mknodat
            | libc::SYS_renameat2
            | libc::SYS_symlinkat
            | libc::SYS_truncate
            | libc::SYS_unlinkat => Some(true),
            #[cfg(target_arch = "x86_64")]
            libc::SYS_open => call.has_any(1, WRITES),
            #[cfg(target_arch = "x86_64")]
            libc::SYS_creat
            | libc::SYS_link
            | libc::SYS_mkdir
            | libc::SYS_mknod
            | libc::SYS_rename
            | libc::SYS_renameat
            | libc::SYS_symlink
            | libc::SYS_unlink => Some(true),
            _ => Some(false),
        }
    }

    /// Whether a thread is known to be asking for a lock that belongs to its process, and not to the
    /// open file as with `F_OFD_SETLK`.
    pub fn is_locking_for_process(&mut self, thread: u32) -> bool {
        let commands = [libc::F_SETLK, libc::F_SETLKW].map(|it| u64::from(it.cast_unsigned()));
        self.of(thread).is_some_and(|call| {
            call.number == libc::SYS_fcntl
                && call.arguments.get(1).is_some_and(|it| commands.contains(it))
        })
    }

    /// Whether a thread is in a write that asks to be synced.
    pub fn is_writing_synchronously(&mut self, thread: u32) -> bool {
        self.of(thread).is_some_and(|call| {
            call.number == libc::SYS_pwritev2
                && call.has_any(5, libc::RWF_DSYNC | libc::RWF_SYNC) == Some(true)
        })
    }
}
