//! `atomicfs replicate` and `atomicfs recover`, and the way from a command to a mount's replica.

use std::io::{self, Write};

use anyhow::{Context, Result, bail, ensure};
use atomicfs_engine::internal::ReplicaOptions;
use atomicfs_engine::internal::{
    self as engine, Question, RecoverOptions, ReplicaAnswer, ReplicaJob, ReplicaWriter, Source,
};
use bytesize::ByteSize;
use indicatif::ProgressBar;
use serde::Deserialize;

use super::checking::Findings;
use super::when::with_zone;
use crate::cli::{RecoverArgs, ReplicaFlags, ReplicateArgs};
use crate::config::replica;
use crate::control::{Action, Location};
use crate::mounts;
use crate::output::{self, Row};

impl Source for Location {
    fn ask(&self, question: &Question) -> atomicfs_engine::Result<ReplicaAnswer> {
        #[derive(Deserialize)]
        struct Chunk {
            bytes: Vec<u8>,
        }
        let mut all = Vec::new();
        let add = |line: &str| {
            all.extend(serde_json::from_str::<Chunk>(line)?.bytes);
            Ok(())
        };
        let held = self
            .ask_each(Action::Question(question.clone()), add)
            .map_err(|it| io::Error::other(format!("{it:#}")))?;
        Ok((all, Box::new(held)))
    }
}

/// Who works on a mount's replica: its daemon, if that keeps it up to date, and otherwise this process.
pub struct Worker<'a>(&'a Location, Option<ReplicaWriter>);

fn rows(lines: &[u8]) -> Result<Vec<Row>> {
    Ok(serde_json::Deserializer::from_slice(lines).into_iter().collect::<Result<_, _>>()?)
}

/// The URL of the daemon's own replica, and whether it has been refused there.
fn daemons_replica(location: &Location) -> Result<Option<(String, bool)>> {
    let daemon = location.ask_one(Action::Identify)?;
    let replica = daemon.get("replica");
    Ok(replica.and_then(|it| Some((it["url"].as_str()?.to_owned(), it["refused"] == true))))
}

fn require_owner(location: &Location) -> Result<()> {
    let data = &location.mount.source;
    let owner = std::os::unix::fs::MetadataExt::uid(
        &data.metadata().with_context(|| data.display().to_string())?,
    );
    ensure!(
        owner == nix::unistd::geteuid().as_raw(),
        "run this as the daemon's user (uid {owner}), because it keeps notes in {}",
        data.display()
    );
    Ok(())
}

impl<'a> Worker<'a> {
    /// For the daemon's replica, or else the one that `replicate` has last written.
    pub fn of(location: &'a Location) -> Result<Self> {
        if daemons_replica(location)?.is_some() {
            return Ok(Self(location, None));
        }
        require_owner(location)?;
        let data = &location.mount.source;
        let last = engine::last_replica(data)
            .context("there is no replica; `atomicfs replicate` makes one")?;
        let options = replica::options(
            &last.url,
            &ReplicaFlags { replica_key_file: last.key_file, replica_retain: None },
        )?;
        Ok(Self(location, Some(ReplicaWriter::open(data, &options, false)?)))
    }

    pub fn run(&mut self, job: ReplicaJob, bar: &ProgressBar) -> Result<Vec<Row>> {
        let Some(writer) = &mut self.1 else { return self.0.ask(Action::Replica(job)) };
        let mut lines = Vec::new();
        writer.run(&job, self.0, &mut lines, &mut |bytes, total| {
            show(bar, bytes, total);
            true
        })?;
        rows(&lines)
    }
}

fn show(bar: &ProgressBar, bytes: u64, total: u64) {
    bar.set_length(total.max(bytes));
    bar.set_position(bytes);
}

pub fn replicate(args: &ReplicateArgs, json: bool) -> Result<()> {
    let (location, options) = (Location::of(&args.mnt)?, replica::options(&args.url, &args.flags)?);
    let (data, daemon) = (&location.mount.source, location.ask_one(Action::Identify)?);
    replica::require_apart(&options, data, &location.mount.point)?;
    ensure!(
        daemon.get("has_replicas") == Some(&true.into()),
        "a cluster or a read-only mount has no replica"
    );
    let own = daemons_replica(&location)?.filter(|(url, _)| *url == options.url);
    let mut writer = None;
    if own.as_ref().is_none_or(|(_, is_refused)| *is_refused || args.take_over) {
        require_owner(&location)?;
        writer = Some(if args.take_over {
            ReplicaWriter::take_over(data, &options)
        } else {
            ReplicaWriter::open(data, &options, true)
        }?);
    } else {
        let has_that_key = |last: ReplicaOptions| last.key_file == options.key_file;
        ensure!(
            options.retain.is_none()
                && (options.key.is_none() || engine::last_replica(data).is_some_and(has_that_key)),
            "the mount keeps that replica with its own key and retention; to change those, mount it with other flags"
        );
    }
    let bar = output::bytes_bar(0)?;
    let sent = Worker(&location, writer)
        .run(ReplicaJob::Send, &bar)?
        .pop()
        .context("the daemon gave no answer")?;
    bar.finish_and_clear();
    super::print_json(json, std::slice::from_ref(&sent))?;
    if let Some([first, rest @ ..]) = sent["damaged"].as_array().map(Vec::as_slice) {
        let (first, more) = (first.as_str().unwrap_or_default(), rest.len());
        bail!(
            "all else is in the replica, but {first} and {more} more stored files are damaged; `atomicfs scrub` names their parts"
        );
    }
    if !json {
        let bytes = ByteSize(sent["sent_bytes"].as_u64().unwrap_or(0));
        writeln!(io::stdout(), "the replica has commit {}; sent {bytes} of parts", sent["ts"])?;
    }
    Ok(())
}

pub fn recover(args: RecoverArgs, json: bool) -> Result<()> {
    let options = replica::options(
        &args.url,
        &ReplicaFlags { replica_key_file: args.replica_key_file, replica_retain: None },
    )?;
    let data = mounts::resolve(&args.data)?;
    replica::require_apart(&options, &data, &data)?;
    let stores = args
        .store
        .into_iter()
        .map(|(name, path)| Ok((name, mounts::resolve(&path)?)))
        .collect::<Result<_>>()?;
    let how = RecoverOptions { at: args.at.map(with_zone), takes_over: !args.no_takeover, stores };
    let (bar, mut lines, mut findings) = (output::bytes_bar(0)?, Vec::new(), Findings::new(json)?);
    engine::recover(&options, &data, &how, &mut lines, &mut |bytes, total| {
        show(&bar, bytes, total);
    })?;
    bar.finish_and_clear();
    let mut damaged = rows(&lines)?;
    let done = damaged.pop().context("there is no result")?;
    damaged.iter().try_for_each(|it| findings.add(&it.clone().into()))?;
    super::print_json(json, std::slice::from_ref(&done))?;
    if !json {
        writeln!(
            io::stdout(),
            "recovered commit {} of {}",
            done["ts"],
            output::cell("time", &done["time"])
        )?;
    }
    ensure!(
        damaged.is_empty(),
        "all else has been recovered, and can be mounted; reading the parts above fails"
    );
    Ok(())
}
