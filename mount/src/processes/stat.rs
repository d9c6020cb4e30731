//! Reads `/proc/<pid>/stat`, `statm` and `status`.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

/// The fields of `stat` that matter here.
#[derive(Debug, PartialEq)]
pub struct Stat {
    pub name: String,
    pub(super) state: char,
    pub(super) threads: u64,
    pub(super) flags: u64,
    pub(super) minor_faults: u64,
    pub started: u64,
    pub(super) is_main_thread: bool,
    /// Zero if the reader may not see it.
    pub(super) wait_status: u64,
}

impl Stat {
    /// Waits for as long as the thread's process is in `exec`.
    pub fn of(thread: u32) -> Option<Self> {
        Self::read(format!("/proc/{thread}/task/{thread}/stat"))
    }

    pub fn read(path: impl AsRef<Path>) -> Option<Self> {
        Self::parse(&String::from_utf8_lossy(&fs::read(path).ok()?))
    }

    /// Whether all of the process's threads have ended, and so closed its files.
    pub fn has_exited(&self) -> bool {
        matches!(self.state, 'Z' | 'X') && self.threads <= 1
    }

    pub fn is_asleep(&self) -> bool {
        self.state == 'S'
    }

    fn parse(text: &str) -> Option<Self> {
        let (name, rest) = text.split_once('(')?.1.rsplit_once(") ")?;
        let fields: Vec<_> = rest.split_ascii_whitespace().collect();
        // proc(5) numbers the fields from 1, and these begin at the third.
        let number = |field: usize| fields.get(field - 3)?.parse::<u64>().ok();
        Some(Self {
            name: name.to_owned(),
            state: fields.first()?.chars().next()?,
            threads: number(20)?,
            flags: number(9)?,
            minor_faults: number(10)?,
            started: number(22)?,
            is_main_thread: number(38).is_some(),
            wait_status: number(52).unwrap_or(0),
        })
    }
}

/// A thread's `status`, which never waits for an `exec`.
pub(super) struct Status(String);

impl Status {
    pub fn of(thread: u32) -> Option<Self> {
        let bytes = fs::read(format!("/proc/{thread}/status")).ok()?;
        Some(Self(String::from_utf8_lossy(&bytes).into_owned()))
    }

    pub fn field(&self, name: &str) -> Option<&str> {
        self.0.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()))
    }

    pub fn first_number(&self, name: &str) -> Option<u32> {
        self.field(name)?.split_ascii_whitespace().next()?.parse().ok()
    }

    pub fn bits(&self, name: &str) -> u64 {
        self.field(name).and_then(|bits| u64::from_str_radix(bits, 16).ok()).unwrap_or(0)
    }
}

/// What a thread that is waiting for an answer is in the middle of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Activity {
    /// An ordinary system call. The number is how many pages it has mapped, other than private
    /// ones that it can write.
    Running(u64),
    Executing,
    Exiting,
    /// `/proc` does not show it.
    Unknown,
}

impl Activity {
    /// `None` if the thread that `statm` belongs to has gone.
    pub(super) fn read(statm: &File) -> Option<Self> {
        let mut bytes = [0; 160];
        let len = statm.read_at(&mut bytes, 0).ok()?;
        Self::parse(str::from_utf8(&bytes[..len]).ok()?)
    }

    fn parse(statm: &str) -> Option<Self> {
        let mut pages = statm.split_ascii_whitespace().map(|it| it.parse::<u64>().ok());
        let (all, code, private) = (pages.next()??, pages.nth(2)??, pages.nth(1)??);
        Some(match (all, code) {
            (0, _) => Self::Exiting,
            // In older kernels, `exec` closes descriptors between dropping the old program and loading the new.
            (_, 0) => Self::Executing,
            _ => Self::Running(all.saturating_sub(private)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_shift_the_fields() {
        let mut fields = vec!["0"; 50];
        (fields[0], fields[6], fields[19], fields[35], fields[49]) = ("R", "1028", "77", "-1", "9");
        let stat = Stat::parse(&format!("12 (a) Z 1 (b) {}\n", fields.join(" "))).unwrap();
        let name = "a) Z 1 (b".to_owned();
        let expected = Stat {
            name,
            state: 'R',
            threads: 0,
            flags: 1028,
            minor_faults: 0,
            started: 77,
            is_main_thread: false,
            wait_status: 9,
        };
        assert_eq!(stat, expected);
    }

    #[test]
    fn memory_shows_an_exit_and_an_exec() {
        let read = ["0 0 0 0 0 0 0\n", "33 1 0 0 0 33 0\n", "700 300 200 5 0 90 0\n"];
        let expected = [Activity::Exiting, Activity::Executing, Activity::Running(610)];
        assert_eq!(read.map(Activity::parse), expected.map(Some));
    }
}
