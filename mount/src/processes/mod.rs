//! What `/proc` says about the thread behind a request.
//!
//! No request may wait on `/proc` for a process that is waiting on the daemon. Two rules see to that.
//!
//! - A process in `exec` holds a lock that `stat` and `syscall` need, and closes files meanwhile. So
//!   a thread's [`Activity`] is read first, which takes no lock and cannot change while it waits.
//! - [`Processes`] is asked only about a thread that is waiting for its answer, which read-ahead and
//!   write-back do not. [`deaths`] has what is safe to ask of any other.

mod calls;
pub mod deaths;
mod stat;

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::Duration;

use atomicfs_engine::Caller;

pub use self::calls::{SystemCalls, is_beginning_exec};
use self::stat::Status;
pub use self::stat::{Activity, Stat};
use crate::locks;

/// The pause between two looks by a thread that waits for another.
pub const POLL_INTERVAL: Duration = Duration::from_micros(50);
const MAX_CACHED: usize = 256;

/// How many threads a process has, or 0 if it has gone.
pub fn thread_count(pid: u32) -> u64 {
    // A directory has a hard link for each subdirectory, and two more.
    fs::metadata(format!("/proc/{pid}/task")).map_or(0, |it| it.nlink().saturating_sub(2))
}

/// The thread's arguments, each ended by a zero byte. This waits as [`maps_for_writing`] does.
pub fn command_line(thread: u32) -> Vec<u8> {
    locks::assert_may_wait();
    fs::read(format!("/proc/{thread}/cmdline")).unwrap_or_default()
}

/// The name of this process's pid namespace. Two processes agree on pids only if they agree on this.
pub fn pid_namespace() -> Option<String> {
    Some(fs::read_link("/proc/self/ns/pid").ok()?.to_string_lossy().into_owned())
}

/// The thread's supplementary groups.
pub fn groups(thread: u32) -> Vec<u32> {
    let status = Status::of(thread);
    let groups = status.as_ref().and_then(|it| it.field("Groups")).unwrap_or_default();
    groups.split_ascii_whitespace().filter_map(|group| group.parse().ok()).collect()
}

/// Whether the thread has a capability that lets it read any file, as backup tools are given.
pub fn may_read_everything(thread: u32) -> bool {
    const DAC_OVERRIDE_OR_READ_SEARCH: u64 = 0b110;
    // Anyone can have every capability in a namespace of their own.
    let namespace = |process: &str| fs::read_link(format!("/proc/{process}/ns/user")).ok();
    Status::of(thread).is_some_and(|it| it.bits("CapEff") & DAC_OVERRIDE_OR_READ_SEARCH != 0)
        && namespace(&thread.to_string()).is_some_and(|theirs| Some(theirs) == namespace("self"))
}

/// Whether a thread's process has one of these files mapped for writing. `device` is `major:minor`.
/// It is `None` if the daemon may not know.
///
/// This waits while another thread changes the process's memory, which may need an answer first. So
/// it must not be called under the request lock.
pub fn maps_for_writing(thread: u32, device: &str, inodes: &[u64]) -> Option<bool> {
    locks::assert_may_wait();
    let open = || File::open(format!("/proc/{thread}/maps")).ok();
    let maps = open().or_else(|| deaths::as_user_of(&Status::of(thread)?, open))?;
    let is_it = |line: &[u8]| {
        let line = String::from_utf8_lossy(line);
        let mut fields = line.split_ascii_whitespace();
        let (mode, (major, minor)) = (fields.nth(1)?, fields.nth(1)?.split_once(':')?);
        let [major, minor] = [major, minor].map(|it| u32::from_str_radix(it, 16).ok());
        Some(
            matches!(mode.as_bytes(), [_, b'w', _, b's'])
                && inodes.contains(&fields.next()?.parse().ok()?)
                && format!("{}:{}", major?, minor?) == device,
        )
    };
    let mut lines = BufReader::new(maps).split(b'\n').map_while(Result::ok);
    Some(lines.any(|line| is_it(&line) == Some(true)))
}

/// The umask that the thread's new directories would get.
pub fn umask(thread: u32) -> u16 {
    let mask = |status: Status| u16::from_str_radix(status.field("Umask")?, 8).ok();
    Status::of(thread).and_then(mask).unwrap_or(0o022)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Progress {
    /// It has had this much CPU time, if the kernel counts that.
    Runnable(Option<Duration>),
    Waiting,
    Ended,
}

/// Whether any thread is running. It must not be called under the request lock, for the reason
/// given at [`deaths::is_exiting_or_gone`].
pub fn progress(thread: u32) -> Progress {
    locks::assert_may_wait();
    let ran = || {
        let text = fs::read_to_string(format!("/proc/{thread}/schedstat")).ok()?;
        text.split(' ').next()?.parse().ok().filter(|&nanos| nanos > 0).map(Duration::from_nanos)
    };
    match Status::of(thread).and_then(|status| status.field("State")?.chars().next()) {
        Some('R') => Progress::Runnable(ran()),
        Some('Z' | 'X') | None => Progress::Ended,
        Some(_) => Progress::Waiting,
    }
}

#[derive(Clone)]
pub struct Process {
    pid: u32,
    name: String,
    /// Zero if that is not known.
    started: u64,
}

impl Process {
    fn of(thread: u32) -> Option<Self> {
        let (mut pid, mut stat) = (thread, Stat::of(thread)?);
        if !stat.is_main_thread {
            pid = Status::of(thread)?.first_number("Tgid")?;
            stat = Stat::of(pid)?;
        }
        Some(Self { pid, name: stat.name, started: stat.started })
    }

    /// A process in `exec` has one thread, whose id is then the process's own.
    fn known_by_id(pid: u32) -> Self {
        Self { pid, name: String::new(), started: 0 }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is(&self, other: &Self) -> bool {
        let is_known = self.started != 0 && other.started != 0;
        self.pid == other.pid && (!is_known || self.started == other.started)
    }

    pub fn caller(&self, uid: u32, gid: u32) -> Caller {
        Caller::new(uid, gid, self.pid, self.started, &self.name)
    }
}

/// What was found out about a thread. Its `comm` file stays open: reading it fails once the
/// thread has gone, and gives another name after an `exec`.
struct Known {
    process: Process,
    comm: (File, [u8; 16]),
}

fn read_comm(file: &File) -> Option<[u8; 16]> {
    let mut name = [0; 16];
    file.read_at(&mut name, 0).ok().map(|_| name)
}

impl Known {
    fn of(thread: u32) -> Option<Self> {
        let file = File::open(format!("/proc/{thread}/task/{thread}/comm")).ok()?;
        let name = read_comm(&file)?;
        Some(Self { process: Process::of(thread)?, comm: (file, name) })
    }

    fn still_holds(&self) -> bool {
        read_comm(&self.comm.0) == Some(self.comm.1)
    }
}

#[derive(Default)]
pub struct Processes {
    by_thread: HashMap<u32, Known>,
    /// Open `statm` files, since every close of a draft asks for one.
    memory: HashMap<u32, File>,
}

impl Processes {
    /// The process that a thread belongs to. Anonymous callers count as one process, with pid 0.
    pub fn of(&mut self, thread: u32) -> Process {
        if let Some(known) = self.by_thread.get(&thread).filter(|known| known.still_holds()) {
            return known.process.clone();
        }
        let is_safe = matches!(self.activity(thread), Activity::Running(_) | Activity::Exiting);
        let Some(known) = is_safe.then(|| Known::of(thread)).flatten() else {
            return Process::known_by_id(thread);
        };
        if self.by_thread.len() >= MAX_CACHED {
            self.by_thread.clear();
        }
        self.by_thread.entry(thread).insert_entry(known).get().process.clone()
    }

    pub fn activity(&mut self, thread: u32) -> Activity {
        if thread == 0 {
            return Activity::Unknown;
        }
        if let Some(activity) = self.memory.get(&thread).and_then(Activity::read) {
            return activity;
        }
        if self.memory.len() >= MAX_CACHED {
            self.memory.clear();
        }
        let Ok(file) = File::open(format!("/proc/{thread}/statm")) else {
            return Activity::Unknown;
        };
        let activity = Activity::read(&file);
        self.memory.insert(thread, file);
        activity.unwrap_or(Activity::Unknown)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_is_known_by_its_process() {
        let find = || Processes::default().of(nix::unistd::gettid().as_raw().cast_unsigned()).pid;
        assert_eq!(std::thread::spawn(find).join().unwrap(), std::process::id());
    }
}
