//! A mount that cleans up after itself, and the few helpers that every test needs.

mod disks;
mod fates;
pub mod load;
mod processes;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::atomic::{AtomicI32, Ordering};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};

use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use parking_lot::{ReentrantMutex, ReentrantMutexGuard};
use serde_json::Value;

pub use self::disks::Backing;
pub use self::processes::{Background, allow_many_files, helper, on_one_core};

pub const BINARY: &str = env!("CARGO_BIN_EXE_atomicfs");

/// `usual`, or the full count that `scripts/soak` asks for.
pub fn count<T>(usual: T, in_a_soak: T) -> T {
    if std::env::var_os("ATOMICFS_SOAK").is_some() { in_a_soak } else { usual }
}

/// A child of one test would, until it execs, hold open the files of another, and so delay that
/// test's commits. So tests take turns.
static TURN: ReentrantMutex<()> = ReentrantMutex::new(());
static HAS_PASSTHROUGH: OnceLock<bool> = OnceLock::new();

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Passthrough,
    Served,
}

/// Not `eprintln!`, which the test runner would hide.
fn shout(message: &str) {
    io::stderr().write_all(format!("\n{message}\n").as_bytes()).unwrap();
}

/// Says loudly that a test cannot run, and fails it under CI. Returns `possible`.
pub fn require(possible: bool, what: &str) -> bool {
    if !possible {
        assert!(std::env::var_os("CI").is_none(), "this test needs {what}");
        let test = std::thread::current();
        shout(&format!("NOT RUN: {} needs {what}", test.name().unwrap_or("a test")));
    }
    possible
}

pub fn require_root() -> bool {
    require(nix::unistd::geteuid().is_root(), "root")
}

pub fn require_tool(name: &str) -> bool {
    require(
        shell(&format!("command -v {name}")).output().unwrap().status.success(),
        &format!("`{name}` on the PATH"),
    )
}

/// Chooses some fields of each row.
pub fn pick(rows: &[Value], fields: &[&str]) -> Value {
    rows.iter()
        .map(|row| fields.iter().map(|field| row[field].clone()).collect::<Value>())
        .collect()
}

impl Mode {
    pub fn run(self, test: fn(Self)) {
        self.run_after(|| {}, test);
    }

    fn run_after(self, set_up: impl FnOnce(), test: fn(Self)) {
        let has_fuse = File::options().read(true).write(true).open("/dev/fuse").is_ok();
        if !require(has_fuse, "/dev/fuse") {
            return;
        }
        let has = || {
            *HAS_PASSTHROUGH.get_or_init(|| Mount::new(self, &[]).status()["passthrough"] == true)
        };
        if self == Self::Served || require(has(), "passthrough: root, and Linux 6.9 or later") {
            set_up();
            test(self);
        }
    }
}

pub struct Mount {
    pub data: PathBuf,
    pub mnt: PathBuf,
    flags: Vec<String>,
    pid: Arc<AtomicI32>,
    _watchdog: mpsc::Sender<()>,
    pub directory: tempfile::TempDir,
    _turn: ReentrantMutexGuard<'static, ()>,
}

fn detach(mnt: &Path) {
    let _ = Command::new("fusermount3").arg("-uz").arg(mnt).output();
    disks::detach(mnt);
}

fn kill_daemon(pid: &AtomicI32) {
    if let pid @ 1.. = pid.swap(0, Ordering::Relaxed) {
        let _ = kill(Pid::from_raw(pid), Signal::SIGKILL);
    }
}

impl Mount {
    /// Not mounted yet.
    pub fn prepare(mode: Mode, flags: &[&str]) -> Self {
        use std::os::unix::fs::PermissionsExt;
        let turn = TURN.lock();
        nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o022));
        let directory = tempfile::Builder::new()
            .permissions(fs::Permissions::from_mode(0o755))
            .tempdir()
            .unwrap();
        let (data, mnt) = (directory.path().join("data"), directory.path().join("mnt"));
        let mut flags: Vec<_> = flags.iter().map(ToString::to_string).collect();
        flags.extend((mode == Mode::Served).then(|| "--no-passthrough".to_owned()));
        let (pid, (watchdog, ended)) = (Arc::new(AtomicI32::new(0)), mpsc::channel());
        let (daemon, point) = (Arc::clone(&pid), mnt.clone());
        std::thread::spawn(move || {
            let limit = Duration::from_secs(count(600, 3 * 3600));
            if ended.recv_timeout(limit) == Err(mpsc::RecvTimeoutError::Timeout) {
                shout(&format!("TIMED OUT after {limit:?}: {}", point.display()));
                kill_daemon(&daemon);
                detach(&point);
                std::process::exit(1);
            }
        });
        let mut mount = Self { data, mnt, flags, pid, _watchdog: watchdog, directory, _turn: turn };
        if let Some(backing) = Backing::chosen() {
            mount.make_disk(backing, 2048);
        }
        mount
    }

    pub fn new(mode: Mode, flags: &[&str]) -> Self {
        let mount = Self::prepare(mode, flags);
        mount.mount();
        mount
    }

    /// Mounted, with the table `db/t`.
    pub fn with_table(mode: Mode, flags: &[&str]) -> Self {
        let mount = Self::new(mode, flags);
        fs::create_dir_all(mount.path("db/t")).unwrap();
        mount
    }

    pub fn mount(&self) {
        let mut command = Command::new(BINARY);
        // A machine with few cores would otherwise never test the readers' threads.
        if self.flags.iter().any(|flag| flag == "--no-passthrough") {
            command.env("ATOMICFS_READERS", "3");
        }
        success(
            &command.arg("mount").args([&self.data, &self.mnt]).args(&self.flags).output().unwrap(),
        );
        self.adopt_daemon();
    }

    /// Takes over the clean-up of a daemon that the test has started itself.
    pub fn adopt_daemon(&self) {
        self.pid
            .store(self.status()["pid"].as_i64().unwrap().try_into().unwrap(), Ordering::Relaxed);
    }

    pub fn umount(&self) {
        self.run(&["umount", "."]);
        self.pid.store(0, Ordering::Relaxed);
    }

    pub fn pid(&self) -> i32 {
        self.pid.load(Ordering::Relaxed)
    }

    /// Sends the daemon a signal that ends it, and waits for that.
    pub fn signal(&self, signal: Signal) {
        // One round trip, so that the daemon has heard of every close that has returned.
        nix::sys::statfs::statfs(&self.mnt).unwrap();
        self.signal_at_once(signal);
    }

    pub fn signal_at_once(&self, signal: Signal) {
        let pid @ 1.. = self.pid() else { return };
        kill(Pid::from_raw(pid), signal).unwrap();
        wait_until("the daemon has exited", || has_exited(pid));
        self.pid.store(0, Ordering::Relaxed);
    }

    pub fn remount(&self, cleanly: bool) {
        if cleanly {
            self.umount();
        } else {
            self.signal(Signal::SIGKILL);
        }
        self.mount();
    }

    /// Runs `fsck` with these flags. Nothing may be mounted.
    pub fn fsck(&self, flags: &[&str]) -> Output {
        Command::new(BINARY).arg("fsck").arg(&self.data).args(flags).output().unwrap()
    }

    /// Unmounts, fails unless `fsck` finds that everything agrees, and mounts again.
    #[track_caller]
    pub fn check(&self) {
        self.umount();
        success(&self.fsck(&[]));
        self.mount();
    }

    /// The stored file of a part that is the newest in its table.
    pub fn newest_blob(&self, table: &str) -> PathBuf {
        let store = self.store(table);
        store.join(names(&store).pop().unwrap())
    }

    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.mnt.join(path)
    }

    /// Runs a command. Its first operand is a path in the mount, as is any that holds a slash.
    pub fn try_run(&self, args: &[&str]) -> Output {
        let argument = |(at, arg): (usize, &&str)| {
            if at == 1 || arg.contains('/') { self.path(arg) } else { arg.into() }
        };
        Command::new(BINARY).args(args.iter().enumerate().map(argument)).output().unwrap()
    }

    #[track_caller]
    pub fn run(&self, args: &[&str]) -> String {
        success(&self.try_run(args))
    }

    /// Runs a command that must fail with status 1 and one line that says `reason`.
    #[track_caller]
    pub fn refused(&self, args: &[&str], reason: &str) {
        failure(&self.try_run(args), reason);
    }

    pub fn json(&self, args: &[&str]) -> Vec<Value> {
        rows(&self.run(&[args, &["--json"]].concat()))
    }

    pub fn status(&self) -> Value {
        self.json(&["status", "."]).remove(0)
    }

    pub fn report(&self, name: &str) -> Vec<Value> {
        rows(&self.read(format!(".system/{name}.jsonl")))
    }

    /// A shell, in the mount, with `atomicfs` on its path.
    pub fn shell(&self, script: &str) -> Command {
        let mut command = shell(script);
        command.current_dir(&self.mnt);
        command
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        success(&self.shell(script).output().unwrap())
    }

    /// Runs a script in the mount as another user.
    #[track_caller]
    pub fn sh_as_nobody(&self, script: &str) -> String {
        success(&self.shell_as_nobody("--clear-groups", script).output().unwrap())
    }

    /// `flags` are for `setpriv`.
    pub fn shell_as_nobody(&self, flags: &str, script: &str) -> Command {
        let setup = format!(
            "cp -n $(command -v atomicfs) ..; PATH=$(realpath ..):/usr/bin:/bin exec setpriv --reuid nobody --regid nogroup {flags} bash -euc \"$0\""
        );
        let mut command = self.shell(&setup);
        command.arg(script);
        command
    }

    /// Runs a script as `nobody` in an empty directory. Namespaces give it a usual /dev/fuse, and
    /// end whatever it starts.
    pub fn as_ordinary_user(&self, script: &str) -> String {
        fs::write(self.directory.path().join("script"), script).unwrap();
        let setup = format!(
            "mkdir bin dev home; cp {BINARY} bin; chown nobody home; PATH=$PWD/bin:/usr/sbin:/usr/bin:/bin
            timeout 200 unshare --mount --pid --kill-child --mount-proc sh -ec '
                mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
                cd home; setpriv --reuid nobody --regid nogroup --clear-groups bash -e ../script'"
        );
        success(&shell(&setup).current_dir(self.directory.path()).output().unwrap())
    }

    #[track_caller]
    pub fn write(&self, path: impl AsRef<Path>, text: impl AsRef<[u8]>) {
        fs::write(self.path(path), text).unwrap();
    }

    #[track_caller]
    pub fn read(&self, path: impl AsRef<Path>) -> String {
        fs::read_to_string(self.path(path)).unwrap()
    }

    #[track_caller]
    pub fn list(&self, path: impl AsRef<Path>) -> Vec<String> {
        names(&self.path(path))
    }

    #[track_caller]
    pub fn stat(&self, path: impl AsRef<Path>) -> fs::Metadata {
        fs::symlink_metadata(self.path(path)).unwrap()
    }

    pub fn rename(&self, from: &str, to: &str, flags: RenameFlags) -> io::Result<()> {
        Ok(renameat2(AT_FDCWD, &self.path(from), AT_FDCWD, &self.path(to), flags)?)
    }

    /// Begins a transaction, and returns the path of its root.
    pub fn begin(&self, name: &str) -> String {
        fs::create_dir(self.path(".txn").join(name)).unwrap();
        format!(".txn/{name}")
    }

    pub fn commit(&self, transaction: &str) -> io::Result<()> {
        fs::write(self.path(transaction).join(".commit"), "\n")
    }

    /// Every file under a directory with its bytes, as `path:line` on one line.
    pub fn dump(&self, top: &str) -> String {
        self.sh(&format!("cd '{top}'; echo $( (grep -r '' . || true; find . -mindepth 1 -type d -empty) | cut -c3- | sort)")).trim().to_owned()
    }

    pub fn ts(&self) -> u64 {
        fs::read_link(self.path(".snapshots/latest")).unwrap().to_str().unwrap().parse().unwrap()
    }

    pub fn uuid(&self, path: &str) -> String {
        String::from_utf8(xattr::get(self.path(path), "user.atomicfs.uuid").unwrap().unwrap())
            .unwrap()
    }

    /// The store directory of a live table or database.
    pub fn store(&self, path: &str) -> PathBuf {
        let uuid = self.uuid(path);
        self.data.join("store").join(&uuid[..3]).join(uuid)
    }

    /// The sizes of all stored files but `.sql` files, in order.
    pub fn stored_sizes(&self) -> Vec<u64> {
        let list = |path: PathBuf| {
            fs::read_dir(path).into_iter().flatten().map(|entry| entry.unwrap().path())
        };
        let files = list(self.data.join("store"))
            .flat_map(list)
            .flat_map(list)
            .filter(|path| path.extension().is_none());
        let mut sizes: Vec<_> =
            files.filter_map(|path| Some(path.metadata().ok()?.len())).collect();
        sizes.sort_unstable();
        sizes
    }

    /// Returns once the reclaimer has made a whole pass that began after this call. It needs
    /// `--retain 0s`, and leaves the catalog as it was but for `ts`.
    pub fn let_the_reclaimer_run(&self) {
        for _ in 0..2 {
            self.run(&["create", "marker"]);
            self.run(&["drop", "marker", "--sync"]);
        }
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let log = fs::read_to_string(self.data.join("atomicfs.log")).unwrap_or_default();
        let pid = self.pid();
        kill_daemon(&self.pid);
        detach(&self.mnt);
        if std::thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "the end of the daemon's log:\n{}",
                lines[lines.len().saturating_sub(5)..].join("\n")
            );
        } else {
            wait_until("the daemon has exited", || has_exited(pid));
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}

pub fn has_exited(pid: i32) -> bool {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).map_or(0, Iterator::count);
    threads <= 1
        && fs::read_to_string(format!("/proc/{pid}/stat"))
            .map_or(true, |stat| stat.contains(") Z "))
}

pub fn shell(script: &str) -> Command {
    let path = std::env::var_os("PATH").unwrap();
    let directories = [Path::new(BINARY).parent().unwrap().to_owned()]
        .into_iter()
        .chain(std::env::split_paths(&path));
    let mut command = Command::new("bash");
    command
        .args(["-euo", "pipefail", "-c", script])
        .env("PATH", std::env::join_paths(directories).unwrap())
        .env("LC_ALL", "C");
    command
}

#[track_caller]
pub fn success(output: &Output) -> String {
    let (out, err) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "{}\n{out}{err}", output.status);
    out.into_owned()
}

#[track_caller]
pub fn failure(output: &Output, reason: &str) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{message}");
    assert!(message.starts_with("atomicfs: ") && message.contains(reason), "{message}");
    assert_eq!(message.lines().count(), 1, "{message}");
}

pub fn rows(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[track_caller]
pub fn names(directory: &Path) -> Vec<String> {
    let mut names: Vec<_> = fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().to_string_lossy().into_owned())
        .collect();
    names.sort();
    names
}

pub const NOTHING: [&str; 0] = [];

#[track_caller]
pub fn assert_errno<T: std::fmt::Debug>(result: io::Result<T>, errno: i32) {
    let error = result.unwrap_err();
    assert_eq!(error.raw_os_error(), Some(errno), "{error}");
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// The whole of an open file, wherever its position is.
#[track_caller]
pub fn contents(file: &File) -> String {
    use std::os::unix::fs::FileExt;
    let mut bytes = Vec::new();
    let mut buffer = vec![0; 1 << 16];
    while let len @ 1.. = file.read_at(&mut buffer, bytes.len() as u64).unwrap() {
        bytes.extend_from_slice(&buffer[..len]);
    }
    assert_eq!(file.metadata().unwrap().len(), bytes.len() as u64, "fstat and read disagree");
    String::from_utf8(bytes).unwrap()
}

#[expect(unsafe_code, reason = "mapping a file is unsafe")]
pub fn map_shared(file: &File) -> memmap2::MmapMut {
    // SAFETY: no test shrinks a file that it has mapped, or changes it while it reads the mapping.
    unsafe { memmap2::MmapMut::map_mut(file) }.unwrap()
}

pub fn open_to_edit(path: &Path) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

pub fn open_to_append(path: &Path) -> File {
    File::options().append(true).open(path).unwrap()
}
