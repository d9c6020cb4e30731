//! Other processes. A draft looks different to them than to the process that writes it.

use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// A script in `helpers/`.
pub fn helper(name: &str) -> Command {
    let mut command = Command::new("python3");
    command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/mount/helpers").join(name));
    command
}

/// A process that says `ready`, and then goes on until its standard input ends.
pub struct Background {
    child: Child,
    output: BufReader<ChildStdout>,
}

impl Background {
    #[track_caller]
    pub fn start(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        let mut it = Self { child, output };
        let mut line = String::new();
        it.output.read_line(&mut line).unwrap();
        assert_eq!(line, "ready\n");
        it
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Lets it end, and returns the rest of its output.
    #[track_caller]
    pub fn finish(mut self) -> String {
        drop(self.child.stdin.take());
        let mut rest = String::new();
        self.output.read_to_string(&mut rest).unwrap();
        assert!(self.child.wait().unwrap().success(), "{rest}");
        rest
    }

    pub fn kill(self) {
        drop(self);
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Keeps this thread, and all that it starts, on one core until it is dropped. A long run of
/// round trips is several times quicker that way on a virtual machine whose host is busy.
pub struct OneCore(CpuSet);

pub fn on_one_core() -> OneCore {
    let (before, mut one) = (sched_getaffinity(Pid::from_raw(0)).unwrap(), CpuSet::new());
    // The two halves of the suite run side by side, and must not pick the same core.
    let mut cores = (0..CpuSet::count()).filter(|it| before.is_set(*it).unwrap());
    let is_served = std::thread::current().name().is_some_and(|it| it.contains("served::"));
    one.set(if is_served { cores.next() } else { cores.next_back() }.unwrap()).unwrap();
    sched_setaffinity(Pid::from_raw(0), &one).unwrap();
    OneCore(before)
}

impl Drop for OneCore {
    fn drop(&mut self) {
        sched_setaffinity(Pid::from_raw(0), &self.0).unwrap();
    }
}

pub fn allow_many_files() {
    use nix::sys::resource::Resource::RLIMIT_NOFILE;
    use nix::sys::resource::{getrlimit, setrlimit};
    let (_, most) = getrlimit(RLIMIT_NOFILE).unwrap();
    setrlimit(RLIMIT_NOFILE, most, most).unwrap();
}
