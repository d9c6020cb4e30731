//! The commands. Those that a system call can do use it, so that the kernel checks and caches.

mod audit;
mod brief;
mod checking;
mod du;
mod history;
mod import;
mod input;
mod listing;
mod manuals;
mod mount;
mod optimize;
mod replicas;
mod running;
mod settings;
mod status;
mod top;
mod umount;
mod views;
mod warm;
mod when;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use atomicfs_engine::Purpose;
use clap::CommandFactory;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use serde_json::{Value, json};

use self::when::with_zone;
use crate::cli::{Cli, Command};
use crate::control::{Action, Location};
use crate::output::{self, Row};

pub fn run(Cli { command, json }: Cli) -> Result<ExitCode> {
    // A change that succeeds says nothing, unless it is asked for JSON.
    let change = |path: &Path, action| print_json(json, &Location::of_name(path)?.ask(action)?);
    match command {
        Command::Run { mnt, retries, merge, command } => {
            let purpose = if merge { Purpose::Merge } else { Purpose::Any };
            return running::run(&mnt, retries, purpose, &command, json);
        }
        #[cfg(feature = "parquet")]
        Command::MergeWorker { scratch, background } => {
            crate::rewriting::serve(&scratch, background)
        }
        Command::Optimize { path, dry_run } => optimize::optimize(&path, dry_run, json),
        Command::At { mnt, when, command } => {
            return running::at(&mnt, with_zone(when), &command, json);
        }
        Command::Enter(args) => return running::enter(&args),
        Command::Mount(args) => mount::mount(&args, json),
        Command::Umount { mnt } => umount::umount(&mnt)
            .and_then(|()| say_json(json, &json!({ "mount": mnt.to_string_lossy() }))),
        Command::Views { mnt, engine, at, read_all } => {
            views::print(&mnt, engine, at.map(with_zone), read_all, json)
        }
        Command::Completions { shell } => manuals::print_completions(shell, json),
        Command::Manuals { directory } => manuals::write_pages(&directory),
        Command::Status { mnt, .. } if json => stream(&mnt, Action::Status),
        Command::Status { mnt, all } => status::print(&mnt, all),
        Command::Du { path } if json => stream(&path, Action::Usage),
        Command::Du { path } => du::print(&path),
        Command::Top { mnt } => top::top(&mnt, json),
        Command::Audit { path, last } => audit::print(&path, last, json),
        Command::Set { path, settings, custom } => settings::set(&path, &settings, custom, json),
        Command::Sync { mnt } => print_json(json, &Location::of(&mnt)?.ask(Action::Sync)?),
        Command::Warm { path } => warm::warm(&path, json),
        Command::Scrub { mnt, repair, replica: false } => checking::scrub(&mnt, repair, json),
        Command::Scrub { mnt, repair, replica: true } => {
            checking::scrub_replica(&mnt, repair, json)
        }
        Command::Replicate(args) => replicas::replicate(&args, json),
        Command::Recover(args) => replicas::recover(args, json),
        Command::Fsck { data, repair } => checking::fsck(&data, repair, json),
        Command::Expire { mnt, before } => {
            print_json(json, &Location::of(&mnt)?.ask(Action::Expire(with_zone(before)))?)
        }
        Command::Ls { path } if json => stream(&path, Action::List),
        Command::Ls { path } => listing::print(&path),
        Command::Log(args) => history::log(args, json),
        Command::Diff { path, from, to } => (if json { stream } else { history::diff })(
            &path,
            Action::Diff([from, to].map(with_zone)),
        ),
        Command::Create { path, uuid, schema, if_not_exists } => {
            change(&path, Action::Create { uuid, schema, if_not_exists })
        }
        Command::Drop { path, sync, force, if_exists } => {
            let location = Location::of_name(&path)?;
            let dropped = location.ask(Action::Drop { force, purge: sync, if_exists })?;
            if sync {
                wait_until_gone(&location, &dropped)?;
            }
            print_json(json, &dropped)
        }
        Command::Rename { paths } => rename_pairs(&paths).and_then(|()| say_pairs(json, &paths)),
        Command::Exchange { a, b } => rename(&a, &b, RenameFlags::RENAME_EXCHANGE)
            .with_context(|| format!("cannot exchange {} and {}", a.display(), b.display()))
            .and_then(|()| say_pairs(json, &[a.clone(), b.clone(), b, a])),
        Command::Undrop { path, uuid } => {
            change(&path, Action::Undrop { uuid }).inspect(|()| warn_if_empty(&path))
        }
        Command::Detach { path } => change(&path, Action::Detach),
        Command::Attach { path, uuid } => change(&path, Action::Attach { uuid }),
        Command::Snapshot { mnt, name, at, keep } => {
            let given = Path::new(".snapshots").join(&name);
            let location = Location { given, ..Location::of(&mnt)? };
            print_json(json, &location.ask(Action::Pin { name, when: with_zone(at), keep })?)
        }
        Command::Restore { path, to } => {
            print_json(json, &Location::of_name(&path)?.ask(Action::Restore(with_zone(to)))?)
        }
        Command::Clone { src, dst, at } => {
            let [source, target] = in_one_mount(&[src.clone(), dst.clone()])?
                .try_into()
                .ok()
                .context("expected two paths")?;
            let given = format!("cannot clone {} to {}", src.display(), dst.display()).into();
            print_json(
                json,
                &Location { given, ..target }
                    .ask(Action::Clone { source: source.names, when: at.map(with_zone) })?,
            )
        }
        Command::Import { dir, path, moves } => {
            print_json(json, &[import::import(&dir, &path, moves)?])
        }
    }
    .map(|()| ExitCode::SUCCESS)
}

/// Prints the daemon's lines as they come.
fn stream(path: &Path, action: Action) -> Result<()> {
    let mut out = io::BufWriter::new(io::stdout().lock());
    Location::of(path)?.ask_each(action, |line| Ok(writeln!(out, "{line}")?))?;
    Ok(out.flush()?)
}

fn print_json(json: bool, rows: &[Row]) -> Result<()> {
    let mut out = io::stdout().lock();
    rows.iter()
        .filter(|_| json)
        .try_for_each(|row| Ok(writeln!(out, "{}", Value::Object(row.clone()))?))
}

fn say_json(json: bool, line: &Value) -> Result<()> {
    print_json(json, line.as_object().cloned().as_slice())
}

fn say_pairs(json: bool, paths: &[PathBuf]) -> Result<()> {
    paths.chunks_exact(2).try_for_each(|pair| {
        say_json(
            json,
            &json!({ "from": pair[0].to_string_lossy(), "to": pair[1].to_string_lossy() }),
        )
    })
}

/// What was emptied by one process and dropped by another comes back empty.
fn warn_if_empty(path: &Path) {
    if std::fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_none()) {
        output::complain(&format!(
            "{} is back, and empty; if it once held parts, `atomicfs log` and `atomicfs restore` reach them",
            path.display()
        ));
    }
}

fn wait_until_gone(location: &Location, dropped: &[Row]) -> Result<()> {
    const POLL: Duration = Duration::from_millis(20);
    const POLLS_IN_SILENCE: u32 = 50;
    let (mut polls, mut said) = (0, String::new());
    for row in dropped {
        let uuid = serde_json::from_value(row["uuid"].clone())?;
        while let answer = location.ask_one(Action::Awaited(uuid))?
            && let Some(what) = answer["waits_for"].as_str()
        {
            ensure!(
                polls <= POLLS_IN_SILENCE || answer.get("is_left_to_history") != Some(&true.into()),
                "{} is purged, but its bytes stay for as long as --history, which all users share; root can free them with `atomicfs expire`",
                location.given.display()
            );
            polls += 1;
            if polls > POLLS_IN_SILENCE && what != said {
                output::complain(&format!("dropped; waiting for {what}"));
                what.clone_into(&mut said);
            }
            std::thread::sleep(if polls > POLLS_IN_SILENCE { POLL * 10 } else { POLL });
        }
    }
    Ok(())
}

fn in_one_mount(paths: &[PathBuf]) -> Result<Vec<Location>> {
    let locations = paths.iter().map(|path| Location::of_name(path)).collect::<Result<Vec<_>>>()?;
    ensure!(
        locations.windows(2).all(|pair| pair[0].mount.device == pair[1].mount.device),
        "the paths are in different mounts"
    );
    Ok(locations)
}

fn rename(from: &Path, to: &Path, flags: RenameFlags) -> Result<()> {
    let locations = in_one_mount(&[from.to_owned(), to.to_owned()])?;
    let is_inside = |inner: usize, outer: usize| {
        locations[inner].names.starts_with(&locations[outer].names)
            && locations[0].names != locations[1].names
    };
    ensure!(!is_inside(0, 1) && !is_inside(1, 0), "one is inside the other");
    let [from, to] = [0, 1].map(|at| locations[at].path());
    renameat2(AT_FDCWD, &from, AT_FDCWD, &to, flags)
        .map_err(|errno| locations[0].explain(errno.into()))
}

fn rename_pairs(paths: &[PathBuf]) -> Result<()> {
    let cannot =
        |pair: &[PathBuf]| format!("cannot rename {} to {}", pair[0].display(), pair[1].display());
    if !paths.len().is_multiple_of(2) {
        let problem = "`rename` takes paths in pairs: FROM TO [FROM TO]...";
        Cli::command().error(clap::error::ErrorKind::WrongNumberOfValues, problem).exit();
    }
    if let [from, to] = paths {
        return rename(from, to, RenameFlags::RENAME_NOREPLACE).with_context(|| cannot(paths));
    }
    let locations = in_one_mount(paths)?;
    let pairs =
        locations.chunks(2).map(|pair| [pair[0].names.clone(), pair[1].names.clone()]).collect();
    let location = Location {
        given: "nothing was renamed".into(),
        ..locations[0].at(locations[0].names.clone())
    };
    let mut failed = None;
    let result = location.ask_each(Action::Rename(pairs), |line| {
        failed = serde_json::from_str::<Value>(line)?["failed_pair"].as_u64();
        Ok(())
    });
    match failed.and_then(|at| paths.chunks(2).nth(at.try_into().ok()?)) {
        Some(pair) => result.map(drop).with_context(|| cannot(pair)),
        None => result.map(drop),
    }
}
