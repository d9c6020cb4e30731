//! The commands. Those that a system call can do use it, so that the kernel checks and caches.

mod umount;

use std::ffi::OsStr;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use serde_json::Value;

use crate::cli::{Cli, Command};
use crate::control::{Action, Location};
use crate::output::{self, Row};
use crate::{daemon, mounts};

pub fn run(Cli { command, json }: Cli) -> Result<()> {
    // A change that succeeds says nothing, unless it is asked for JSON.
    let change = |path: &Path, action| print_json(json, &Location::of(path)?.ask(action)?);
    match command {
        Command::Mount(args) => daemon::mount(&args),
        Command::Umount { mnt } => umount::umount(&mnt),
        Command::Status { mnt } => {
            let status = Location::of(&mnt)?.ask_one(Action::Status)?;
            if json { print_json(json, &[status]) } else { Ok(output::fields(&status)?) }
        }
        Command::Ls { path } if json => {
            let mut out = io::BufWriter::new(io::stdout().lock());
            Location::of(&path)?.ask_each(Action::List, |line| Ok(writeln!(out, "{line}")?))?;
            Ok(out.flush()?)
        }
        Command::Ls { path } => Ok(output::table(&Location::of(&path)?.ask(Action::List)?)?),
        Command::Create { path, uuid, schema, if_not_exists } => {
            change(&path, Action::Create { uuid, schema, if_not_exists })
        }
        Command::Drop { path, sync, force, if_exists } => {
            let location = Location::of(&path)?;
            let dropped = location.ask(Action::Drop { force, purge: sync, if_exists })?;
            if sync {
                wait_until_gone(&location, &dropped)?;
            }
            print_json(json, &dropped)
        }
        Command::Rename { from, to } => rename(&from, &to, RenameFlags::RENAME_NOREPLACE)
            .with_context(|| format!("cannot rename {} to {}", from.display(), to.display())),
        Command::Exchange { a, b } => rename(&a, &b, RenameFlags::RENAME_EXCHANGE)
            .with_context(|| format!("cannot exchange {} and {}", a.display(), b.display())),
        Command::Undrop { path, uuid } => change(&path, Action::Undrop { uuid }),
        Command::Detach { path } => change(&path, Action::Detach),
        Command::Attach { path, uuid } => change(&path, Action::Attach { uuid }),
        Command::Snapshot { mnt, name } => print_json(json, &snapshot(&mnt, &name)?),
    }
}

fn print_json(json: bool, rows: &[Row]) -> Result<()> {
    let mut out = io::stdout().lock();
    rows.iter()
        .filter(|_| json)
        .try_for_each(|row| Ok(writeln!(out, "{}", Value::Object(row.clone()))?))
}

fn wait_until_gone(location: &Location, dropped: &[Row]) -> Result<()> {
    const POLL: Duration = Duration::from_millis(20);
    const POLLS_IN_SILENCE: u32 = 50;
    let (mut polls, mut said) = (0, String::new());
    for row in dropped {
        let uuid = serde_json::from_value(row["uuid"].clone())?;
        while let Some(what) = location.ask_one(Action::Awaited(uuid))?["waits_for"].as_str() {
            polls += 1;
            if polls > POLLS_IN_SILENCE && what != said {
                writeln!(
                    io::stderr(),
                    "atomicfs: dropped; waiting for {}",
                    output::printable(what)
                )?;
                what.clone_into(&mut said);
            }
            std::thread::sleep(if polls > POLLS_IN_SILENCE { POLL * 10 } else { POLL });
        }
    }
    Ok(())
}

fn rename(from: &Path, to: &Path, flags: RenameFlags) -> Result<()> {
    // A rename does not follow its last names, so the mount is found from the directories.
    let around = |path: &Path| {
        let absolute = std::path::absolute(path)?;
        let directory = absolute.parent().unwrap_or(&absolute);
        let is_inside =
            mounts::containing(&mounts::resolve(directory)?)?.is_some_and(|mount| mount.is_ours);
        ensure!(is_inside, "{} is not inside an atomicfs mount", path.display());
        Location::of(directory)
    };
    let (source, target) = (around(from)?, around(to)?);
    ensure!(source.mount == target.mount, "they are in different mounts");
    renameat2(AT_FDCWD, from, AT_FDCWD, to, flags).map_err(|errno| source.explain(errno.into()))
}

fn snapshot(mnt: &Path, name: &OsStr) -> Result<Vec<Row>> {
    let location = Location::of(mnt)?;
    let snapshots = location.mount.point.join(".snapshots");
    // The kernel would answer a number that is in use with "File exists".
    let pinned = atomicfs_engine::check_snapshot_name(name).map_err(Into::into).and_then(|()| {
        std::fs::create_dir(snapshots.join(name)).map_err(|error| location.explain(error))
    });
    pinned.with_context(|| format!("cannot make the snapshot {:?}", name.display()))?;
    let mut rows = Location::of(&snapshots)?.ask(Action::List)?;
    rows.retain(|row| row["name"] == *name.to_string_lossy());
    Ok(rows)
}
