//! A command's end of the protocol: finds the mount from a path, and asks its daemon.

use std::ffi::OsString;
use std::fs::File;
use std::io::{BufRead, BufReader, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::NOTICE;
use super::{Action, FILE, MAX_REQUEST_BYTES, Outcome, Request, TOO_LARGE, view_of};
use crate::mounts::{self, Mount};
use crate::output::complain;
use crate::output::{Row, while_waiting};

/// A command lost to another commit.
#[derive(Debug)]
pub struct Conflict(String);

impl std::fmt::Display for Conflict {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Conflict {}

fn names_of(path: &Path) -> Vec<OsString> {
    path.iter().skip(1).map(Into::into).collect()
}

/// A path, as a place in a mounted catalog.
pub struct Location {
    /// As the user gave it.
    pub given: PathBuf,
    /// A mount of the whole catalog, or of one transaction's or snapshot's.
    pub mount: Mount,
    pub names: Vec<OsString>,
}

impl Location {
    pub fn of(given: &Path) -> Result<Self> {
        let path = mounts::resolve(given)?;
        let Some(around) = mounts::containing(&path)?.filter(|mount| mount.is_ours) else {
            bail!("{} is not in an atomicfs mount", given.display());
        };
        let inside = around.root.join(path.strip_prefix(&around.point)?);
        let is_whole = |mount: &Mount| {
            mount.device == around.device && view_of(&names_of(&mount.root)).1.is_empty()
        };
        let mount =
            [around.clone()].into_iter().chain(mounts::all()?).find(is_whole).with_context(
                || {
                    format!(
                        "{} is in a bind mount, and the catalog's own mount is out of reach",
                        given.display()
                    )
                },
            )?;
        if mount.is_dead() {
            bail!(
                "the daemon behind {0} has died; run `atomicfs mount {1} {0}`, with the flags that it had, to recover",
                mount.point.display(),
                mount.source.display()
            );
        }
        Ok(Self { given: given.to_owned(), mount, names: names_of(&inside) })
    }

    /// Like [`Self::of`], but a symbolic link at the end is not followed.
    pub fn of_name(given: &Path) -> Result<Self> {
        let absolute = std::path::absolute(given)?;
        let (Some(directory), Some(name)) = (absolute.parent(), absolute.file_name()) else {
            return Self::of(given);
        };
        match Self::of(directory) {
            Ok(around) => Ok(Self {
                given: given.to_owned(),
                names: [around.names, vec![name.into()]].concat(),
                ..around
            }),
            Err(_) if given.is_symlink() => {
                bail!("{} is a symbolic link; give the path that it leads to", given.display())
            }
            Err(_) => Self::of(given),
        }
    }

    /// Another place in the same catalog.
    pub fn at(&self, names: Vec<OsString>) -> Self {
        Self { given: self.given.clone(), mount: self.mount.clone(), names }
    }

    pub fn path(&self) -> PathBuf {
        let inside = self.names.iter().skip(names_of(&self.mount.root).len());
        inside.fold(self.mount.point.clone(), |path, name| path.join(name))
    }

    /// Begins a transaction that lasts until the file is closed, and returns its root.
    pub fn begin(&self) -> Result<(Self, File)> {
        let (row, file) = self.hold(Action::Begin)?;
        Ok((self.at(vec![".txn".into(), row["name"].as_str().unwrap_or_default().into()]), file))
    }

    /// Keeps a commit viewable until the file is closed, and returns its `ts`.
    pub fn hold_commit(&self, when: OsString) -> Result<(u64, File)> {
        self.hold_ts(Action::Hold(when))
    }

    /// The same, for a commit whose files are to be read: `latest` has the open files of live tables.
    pub fn capture(&self, when: OsString) -> Result<(u64, File)> {
        self.hold_ts(Action::Capture(when))
    }

    fn hold_ts(&self, action: Action) -> Result<(u64, File)> {
        let (row, file) = self.hold(action)?;
        Ok((row["ts"].as_u64().context("the daemon gave no answer")?, file))
    }

    /// Asks for something that lasts until the file is closed.
    fn hold(&self, action: Action) -> Result<(Row, File)> {
        let mut row = Row::new();
        let file = self.ask_each(action, |line| {
            serde_json::from_str(line).map(|it| row = it).map_err(Into::into)
        })?;
        Ok((row, file))
    }

    /// Sends a request, and passes on each line of the answer.
    pub fn ask_each(
        &self,
        action: Action,
        mut visit: impl FnMut(&str) -> Result<()>,
    ) -> Result<File> {
        let long_work = action.long_work();
        let request = serde_json::to_vec(&Request { path: self.names.clone(), action })?;
        ensure!(request.len() <= MAX_REQUEST_BYTES, TOO_LARGE);
        let path = self.mount.point.join(".system").join(FILE);
        let send = || {
            let mut file = match File::options().read(true).write(true).open(&path) {
                Err(error) if error.raw_os_error() == Some(libc::EROFS) => {
                    return File::open(&path)
                        .and_then(|file| super::ioctl::send(&file, &request).map(|()| file));
                }
                other => other?,
            };
            file.write_all(&request)?;
            file.rewind().map(|()| file)
        };
        let unreachable =
            || format!("cannot reach the daemon behind {}", self.mount.point.display());
        let mut last = None;
        let file = match send() {
            Err(error) if error.raw_os_error() == Some(libc::EDQUOT) => bail!(
                "this user has too many commands and reports open in {}",
                self.mount.point.display()
            ),
            other => other.with_context(unreachable)?,
        };
        let mut answer = BufReader::with_capacity(1 << 18, &file);
        if let Some(what) = long_work {
            // The first read returns when the work is done.
            while_waiting(what, || answer.fill_buf().map(drop)).with_context(unreachable)?;
        }
        for line in answer.lines() {
            match last.replace(line.with_context(unreachable)?) {
                Some(row) if row.starts_with(NOTICE) => complain(
                    serde_json::from_str::<Row>(&row)?["notice"].as_str().unwrap_or_default(),
                ),
                Some(row) => visit(&row)?,
                None => {}
            }
        }
        match serde_json::from_str(&last.unwrap_or_default()).with_context(unreachable)? {
            Outcome::Done => Ok(file),
            Outcome::Conflict { message } => Err(Conflict(message).into()),
            Outcome::Failed { message } => Err(anyhow!("{}: {message}", self.given.display())),
        }
    }

    pub fn ask(&self, action: Action) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        self.ask_each(action, |line| {
            let _: () = rows.push(serde_json::from_str(line)?);
            Ok(())
        })?;
        Ok(rows)
    }

    pub fn ask_one(&self, action: Action) -> Result<Row> {
        self.ask(action)?.pop().context("the daemon gave no answer")
    }

    /// The rows of a report in `.system`, or none if this user may not read it.
    pub fn report(&self, name: &str) -> Vec<Row> {
        let text = std::fs::read_to_string(self.mount.point.join(".system").join(name))
            .unwrap_or_default();
        text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    }

    /// Explains a system call of this process that failed, by the daemon's reason if it gave one.
    pub fn explain(&self, error: std::io::Error) -> anyhow::Error {
        let errno =
            error.raw_os_error().map(|errno| format!("{:?}", nix::errno::Errno::from_raw(errno)));
        let mine = |row: &Row| {
            row["pid"] == std::process::id() && row["errno"].as_str() == errno.as_deref()
        };
        match self.report("errors.jsonl").into_iter().rfind(mine) {
            Some(row) => anyhow!("{}", row["reason"].as_str().unwrap_or_default()),
            None => error.into(),
        }
    }
}
