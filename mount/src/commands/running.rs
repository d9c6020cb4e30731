//! `atomicfs run` and `atomicfs at`: a command that sees a transaction, or a snapshot, in place of
//! the live catalog.
//!
//! The view lasts as long as a descriptor that only this process has, so it ends however this
//! process does. The command's own process binds the view over the mount point, in a mount
//! namespace of its own, and only then becomes the command.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, ExitCode, ExitStatus};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use atomicfs_engine::Purpose;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{Pid, getegid, geteuid};

use super::input::Input;
use crate::cli::EnterArgs;
use crate::control::{Action, Conflict, Location};
use crate::output;

const PASSED_ON: [Signal; 7] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGTERM,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
    Signal::SIGALRM,
];

fn watched() -> SigSet {
    PASSED_ON.into_iter().chain([Signal::SIGCHLD]).collect()
}

fn whole_catalog(mnt: &Path) -> Result<Location> {
    let location = Location::of(mnt)?;
    ensure!(
        location.mount.root == Path::new("/"),
        "{} already shows a transaction or a snapshot; `run` and `at` do not nest",
        mnt.display()
    );
    Ok(location.at(Vec::new()))
}

pub fn run(
    mnt: &Path,
    retries: u32,
    purpose: Purpose,
    command: &[OsString],
    json: bool,
) -> Result<ExitCode> {
    let location = whole_catalog(mnt)?;
    let (mut attempt, mut input) = (0, Input::new(retries > 0)?);
    loop {
        let (transaction, _open) = location.begin()?;
        let (status, was_signalled) = in_view(&transaction, command, &mut input)?;
        ensure!(
            !input.was_cut_short(),
            "standard input could not be read, or kept for a retry; nothing was committed"
        );
        if !status.success() {
            if let Err(error) = transaction.ask(Action::RequireWhole) {
                output::complain(&format!("{error:#}"));
            }
            return Ok(exit_code(status));
        }
        match transaction.ask(Action::Commit(purpose)) {
            Err(error) if error.is::<Conflict>() && attempt < retries && !was_signalled => {
                attempt += 1;
                output::complain(&format!("{error}; running it again ({attempt} of {retries})"));
            }
            rows => return super::print_json(json, &rows?).map(|()| ExitCode::SUCCESS),
        }
        // The delay is random, so that two jobs that have conflicted do not start again together.
        watched().thread_unblock()?;
        std::thread::sleep(Duration::from_millis(fastrand::u64(..10 << attempt.min(7))));
    }
}

pub fn at(mnt: &Path, when: OsString, command: &[OsString], json: bool) -> Result<ExitCode> {
    let location = whole_catalog(mnt)?;
    let (ts, _open) = location.capture(when)?;
    let snapshot = location.at(vec![".snapshots".into(), ts.to_string().into()]);
    let status = in_view(&snapshot, command, &mut Input::Direct)?.0;
    if status.success() {
        super::say_json(json, &serde_json::json!({ "ts": ts }))?;
    }
    Ok(exit_code(status))
}

/// The exit code as a shell reports it.
fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from)
}

/// Runs the command to its end. Also says whether a signal came meanwhile.
fn in_view(view: &Location, command: &[OsString], input: &mut Input) -> Result<(ExitStatus, bool)> {
    watched().thread_block()?;
    let signals = SignalFd::with_flags(&watched(), SfdFlags::SFD_CLOEXEC)?;
    let mut child = Command::new(std::env::current_exe()?)
        .args(["enter", &std::process::id().to_string()])
        .args([&view.path(), &view.mount.point])
        .arg("--")
        .args(command)
        .stdin(input.open()?)
        .spawn()
        .context("cannot start the command")?;
    let mut was_signalled = false;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok((status, was_signalled));
        }
        let Some(info) = signals.read_signal()? else { continue };
        let signal = Signal::try_from(info.ssi_signo.cast_signed())?;
        was_signalled |= signal != Signal::SIGCHLD;
        // What a terminal's keys send has reached the command already.
        let is_from_keys =
            info.ssi_code == libc::SI_KERNEL && matches!(signal, Signal::SIGINT | Signal::SIGQUIT);
        if signal != Signal::SIGCHLD && !is_from_keys {
            kill(Pid::from_raw(child.id().cast_signed()), signal)?;
        }
    }
}

/// Returns only if the command could not be started.
pub fn enter(EnterArgs { parent, view, mnt, command }: &EnterArgs) -> Result<ExitCode> {
    let directory = std::env::current_dir();
    bind(view, mnt).map_err(|error| {
        let way = if view.starts_with(mnt.join(Path::new(".txn"))) {
            "`mkdir MNT/.txn/NAME`, write under that, and `echo > MNT/.txn/NAME/.commit`"
        } else {
            "`mkdir MNT/.snapshots/NAME` and read under that, as with .txn/ for writing"
        };
        anyhow!("cannot get a private mount namespace ({error:#}), so the command was not run; instead, {way}")
    })?;
    // A working directory in the mount would go on being in the live tree.
    match directory {
        Ok(directory) if !directory.starts_with(mnt) => {}
        Ok(directory) => std::env::set_current_dir(&directory).with_context(|| {
            format!("the working directory, {}, is not in that view", directory.display())
        })?,
        Err(error) => return Err(error).context("cannot tell the working directory"),
    }
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
    ensure!(nix::unistd::getppid().as_raw() == *parent, "the view has ended already");
    watched().thread_unblock()?;
    let (program, arguments) = command.split_first().context("there is no command")?;
    let error = Command::new(program).args(arguments).exec();
    output::complain(&format!("cannot run {}: {error}", program.display()));
    Ok(ExitCode::from(if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 }))
}

fn bind(view: &Path, mnt: &Path) -> Result<()> {
    if unshare(CloneFlags::CLONE_NEWNS).is_err() {
        let (uid, gid) = (geteuid(), getegid());
        unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS)
            .context("no user namespace")?;
        for (file, text) in [
            ("setgroups", "deny".to_owned()),
            ("uid_map", format!("{uid} {uid} 1")),
            ("gid_map", format!("{gid} {gid} 1")),
        ] {
            std::fs::write(Path::new("/proc/self").join(file), text).context(file)?;
        }
    }
    let none = None::<&str>;
    // Otherwise the bind could travel back to everyone else's namespace.
    mount(none, mnt, none, MsFlags::MS_PRIVATE, none).context("cannot make the mount private")?;
    mount(Some(view), mnt, none, MsFlags::MS_BIND, none).context("cannot bind the view")
}
