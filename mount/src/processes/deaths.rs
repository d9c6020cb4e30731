//! Tells a process that dies of a signal from one that exits.
//!
//! When one thread calls `exit`, the kernel kills the others, and any of them may be the one that
//! closes the files. Only the wait status tells that from a real signal, and `/proc` hides it from a
//! daemon that may not trace the process. What cannot be shown to be a death counts as an exit.

use std::fs;
use std::io::ErrorKind;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use nix::unistd::{Gid, Uid, setfsgid, setfsuid};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::Process;
use super::stat::{Stat, Status};

const PF_DUMPCORE: u64 = 0x200;
const PF_SIGNALED: u64 = 0x400;

fn is_by_signal(wait_status: u64) -> bool {
    wait_status & 0x7f != 0
}

/// Whether a thread that has given up its memory is dying of a signal.
pub fn is_being_killed(thread: u32) -> bool {
    let Some(stat) = Stat::of(thread).filter(|stat| stat.flags & PF_SIGNALED != 0) else {
        return false;
    };
    if stat.wait_status != 0 || may_inspect(thread) {
        return is_by_signal(stat.wait_status);
    }
    let Some(status) = Status::of(thread) else { return false };
    let wait_status = || Some(Stat::of(thread).filter(|_| may_inspect(thread))?.wait_status);
    match as_user_of(&status, wait_status) {
        Some(wait_status) => is_by_signal(wait_status),
        None => shows_a_signal(thread, &stat, &status),
    }
}

/// Whether a thread that waits for an answer will die as soon as it has one.
pub fn must_die(thread: u32) -> bool {
    Status::of(thread).is_some_and(|it| it.bits("SigPnd") & (1 << (libc::SIGKILL - 1)) != 0)
}

/// Reading this symbolic link takes the same permission as seeing the wait status.
fn executable(thread: u32) -> Result<(), ErrorKind> {
    fs::read_link(format!("/proc/{thread}/exe")).map(drop).map_err(|error| error.kind())
}

fn may_inspect(thread: u32) -> bool {
    executable(thread) != Err(ErrorKind::PermissionDenied)
}

/// Root needs no `CAP_SYS_PTRACE` to see what a process's own user could. This changes the
/// filesystem ids of this thread alone, and does nothing if the daemon may not change them.
pub(super) fn as_user_of<T>(status: &Status, read: impl FnOnce() -> Option<T>) -> Option<T> {
    let (uid, gid) = (status.first_number("Uid")?, status.first_number("Gid")?);
    let (own_gid, own_uid) = (setfsgid(Gid::from_raw(gid)), setfsuid(Uid::from_raw(uid)));
    let result = read();
    setfsuid(own_uid);
    setfsgid(own_gid);
    result
}

/// Whether a signal is ending a thread, going only by what any user can read in `/proc`.
fn shows_a_signal(thread: u32, stat: &Stat, status: &Status) -> bool {
    use libc::{SIGCHLD, SIGCONT, SIGKILL, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};
    let bit = |signal: libc::c_int| 1u64 << (signal - 1);
    let harmless = [SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH];
    let spared = harmless.into_iter().map(bit).sum::<u64>()
        | status.bits("SigBlk")
        | status.bits("SigCgt")
        | status.bits("SigIgn");
    // A signal that ends a whole process stays pending. `exit` sends each thread SIGKILL.
    let pending = status.bits("ShdPnd") | (status.bits("SigPnd") & !bit(SIGKILL));
    // A process counts the page faults of all the threads that it has ever had.
    let was_alone = || {
        let whole = Stat::read(format!("/proc/{thread}/stat"));
        whole.is_some_and(|it| (it.threads, it.minor_faults) == (1, stat.minor_faults))
    };
    pending & !spared != 0 || stat.flags & PF_DUMPCORE != 0 || was_alone()
}

/// Whether all threads of a process have given up its memory on the way out, or it has gone.
///
/// This is safe to ask of a process that is not waiting for an answer. A reader of its `stat`,
/// `statm` or `status` holds its memory for an instant, and if it exits just then, that reader has
/// to write its mappings back: the daemon would wait for itself.
pub fn is_exiting_or_gone(thread: u32) -> bool {
    let number =
        |file| fs::read_to_string(format!("/proc/{thread}/{file}")).ok()?.trim().parse().ok();
    // The score is 0 once no thread has memory, but also if the process is exempt.
    number("oom_score").is_none_or(|score: i32| score == 0)
        && match executable(thread) {
            Ok(()) => false,
            Err(ErrorKind::PermissionDenied) => number("oom_score_adj").is_none_or(|it| it > -998),
            Err(_) => true,
        }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Liveness {
    Living,
    /// It has given up its memory, and nothing shows that a signal is ending it.
    Exiting,
    /// A signal is ending it.
    Dying,
    /// A signal has ended it.
    Killed,
    /// It has gone, and nothing shows that a signal ended it.
    Exited,
}

impl Liveness {
    pub fn is_death(self) -> bool {
        matches!(self, Self::Dying | Self::Killed)
    }
}

/// A process whose end can be asked about at any time, and without waiting.
#[derive(Clone)]
pub struct Watch {
    process: Process,
    /// From Linux 6.15 on, this keeps the wait status after the parent has collected it.
    pidfd: Option<Arc<OwnedFd>>,
}

impl Watch {
    pub fn of(process: Process) -> Self {
        let pid = Pid::from_raw(process.pid.cast_signed());
        Self {
            process,
            pidfd: pid.and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok().map(Arc::new)),
        }
    }

    pub fn process(&self) -> &Process {
        &self.process
    }

    pub fn liveness(&self) -> Liveness {
        let pid = self.process.pid;
        let is_ending = is_exiting_or_gone(pid);
        let stat = is_ending.then(|| Stat::of(pid)).flatten();
        let stat = stat.filter(|stat| stat.started == self.process.started);
        let is_killed = stat.is_some() && is_being_killed(pid);
        // Its parent may have collected it meanwhile, and another process have taken its id.
        let collected = self.collected_status();
        let is_there =
            collected.is_none() && (!is_ending || stat.is_some_and(|it| !it.has_exited()));
        match (is_there, is_killed || collected.is_some_and(is_by_signal)) {
            (true, false) if is_ending => Liveness::Exiting,
            (true, false) => Liveness::Living,
            (true, true) => Liveness::Dying,
            (false, true) => Liveness::Killed,
            (false, false) => Liveness::Exited,
        }
    }

    #[expect(unsafe_code, reason = "no crate wraps PIDFD_GET_INFO")]
    fn collected_status(&self) -> Option<u64> {
        let (pidfd, wanted) = (self.pidfd.as_ref()?, u64::from(libc::PIDFD_INFO_EXIT));
        // SAFETY: the structure is all integers, and the request's number holds its size.
        let (result, info) = unsafe {
            let mut info: libc::pidfd_info = std::mem::zeroed();
            info.mask = wanted;
            (libc::ioctl(pidfd.as_raw_fd(), libc::PIDFD_GET_INFO, &raw mut info), info)
        };
        (result == 0 && info.mask & wanted != 0).then(|| info.exit_code.cast_unsigned().into())
    }
}
