//! `atomicfs umount`.

use std::collections::BTreeSet;
use std::fs::{File, TryLockError};
use std::io::ErrorKind;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::control::{Action, Location};
use crate::heuristics::programs::is_own_command;
use crate::heuristics::timing::USUAL_EXIT;
use crate::mounts;
use crate::processes::{self, Stat};

/// How long to wait for a daemon in another pid namespace, which cannot be sent a signal.
const LONGEST_WAIT_FOR_LOCK: Duration = Duration::from_secs(60);

pub fn umount(mnt: &Path) -> Result<()> {
    let mount = mounts::ours_at(&mounts::resolve(mnt)?)?.with_context(|| {
        format!("{} is not the mount point of an atomicfs mount", mnt.display())
    })?;
    let failed = || format!("cannot unmount {}", mnt.display());
    if mount.is_dead() {
        return mount.unmount(true).with_context(failed);
    }
    let location = Location::of(mnt)?;
    // Root may unmount what it is not let into, and then has no daemon to wait for.
    let daemon = location.ask_one(Action::Identify).ok();
    let has_closes = daemon.as_ref().is_some_and(|it| it["waiting_closes"].as_u64() > Some(0));
    let unsent = has_closes.then(|| location.ask(Action::Sync).err()).flatten();
    match mount.unmount(false) {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => {
            return Err(busy(&location)).with_context(failed);
        }
        other => other.with_context(failed)?,
    }
    let is_last = !mounts::all()?.iter().any(|other| other.device == mount.device);
    let number = |field: &str| daemon.as_ref()?[field].as_u64();
    // A daemon that does not say is older, and is taken to be in this namespace.
    let namespace = daemon.as_ref().and_then(|it| it.get("pid_namespace"));
    let is_here = namespace.is_none_or(|it| it.as_str() == processes::pid_namespace().as_deref());
    if let (true, Some(Ok(pid)), Some(started)) =
        (is_last, number("pid").map(u32::try_from), number("started"))
    {
        crate::output::while_waiting("syncing", || {
            if is_here { wait_for_exit(pid, started) } else { wait_for_lock(&mount.source) }
        });
    }
    if let Some(error) = unsent {
        let data = mount.source.display();
        crate::output::complain(&format!("unmounted, but keep {data} and mount it again: {error}"));
    }
    Ok(())
}

fn busy(location: &Location) -> anyhow::Error {
    let users: BTreeSet<_> = (["handles.jsonl", "transactions.jsonl"]
        .into_iter()
        .flat_map(|name| location.report(name)))
    .filter(|row| row.contains_key("mode") || row["process"].as_str().is_some_and(is_own_command))
    .map(|row| format!("{} (pid {})", row["process"], row["pid"]))
    .collect();
    if users.is_empty() {
        return anyhow!(
            "it is in use, perhaps by `atomicfs at`, or as a process's working directory"
        );
    }
    anyhow!("files in it are open in {}", Vec::from_iter(users).join(", "))
}

/// For a daemon whose pid means nothing here. It has its data directory locked until it has synced.
fn wait_for_lock(data: &Path) {
    let (Ok(directory), start) = (File::open(data), Instant::now()) else { return };
    while matches!(directory.try_lock_shared(), Err(TryLockError::WouldBlock))
        && start.elapsed() < LONGEST_WAIT_FOR_LOCK
    {
        std::thread::sleep(Duration::from_millis(2));
    }
}

fn wait_for_exit(pid: u32, started: u64) {
    let mut asked_at = Some(Instant::now() + USUAL_EXIT);
    while Stat::of(pid).is_some_and(|stat| stat.started == started && !stat.has_exited()) {
        if asked_at.take_if(|at| Instant::now() > *at).is_some() {
            let _ = kill(Pid::from_raw(pid.cast_signed()), Signal::SIGTERM);
        }
        std::thread::sleep(Duration::from_millis(2));
    }
}
