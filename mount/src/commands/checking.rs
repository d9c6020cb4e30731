//! `atomicfs scrub` and `atomicfs fsck`.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};
use atomicfs_engine::Scrub;
use atomicfs_engine::internal::ReplicaJob;
use indicatif::ProgressBar;
use serde_json::Value;

use super::replicas::Worker;
use crate::control::{Action, Location};
use crate::output;
use crate::output::Row;

/// Prints findings as they come, and counts those that are not repaired.
pub struct Findings {
    json: bool,
    progress: ProgressBar,
    unrepaired: u64,
    /// Whether any is of a kind that `fsck --repair` mends.
    can_be_repaired: bool,
    is_any_part_damaged: bool,
    /// What to do, if there is a second copy.
    remedy: Option<&'static str>,
    line: Vec<u8>,
}

impl Findings {
    pub fn new(json: bool) -> Result<Self> {
        let progress = output::bytes_bar(0)?;
        Ok(Self {
            json,
            progress,
            unrepaired: 0,
            can_be_repaired: false,
            is_any_part_damaged: false,
            remedy: None,
            line: Vec::new(),
        })
    }

    pub fn add(&mut self, finding: &Value) -> io::Result<()> {
        if finding["repaired"] != true {
            let is_of_a_part = !finding["live"].is_null();
            self.unrepaired += 1;
            self.is_any_part_damaged |= is_of_a_part;
            self.can_be_repaired |= !is_of_a_part;
        }
        let text =
            if self.json { finding.to_string() } else { output::printable(&describe(finding)) };
        match self.progress.suspend(|| writeln!(io::stdout(), "{text}")) {
            // The exit status must still say what was found.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            other => other,
        }
    }

    fn conclude(self, bytes: u64, advice: Option<String>) -> Result<()> {
        self.progress.finish_and_clear();
        if self.unrepaired == 0 {
            if !self.json {
                writeln!(
                    io::stdout(),
                    "checked {}; everything agrees",
                    bytesize::ByteSize(bytes).display().iec()
                )?;
            }
            return Ok(());
        }
        let parts = "overwrite or remove each damaged part, remove the snapshots that show it, and `atomicfs expire` the history that does";
        let advice = advice
            .filter(|_| self.can_be_repaired)
            .into_iter()
            .chain(self.remedy.or(self.is_any_part_damaged.then_some(parts)).map(str::to_owned));
        let count = format!(
            "found {} {}",
            self.unrepaired,
            if self.unrepaired == 1 { "problem" } else { "problems" }
        );
        bail!("{}", Vec::from_iter([count].into_iter().chain(advice)).join("; "))
    }
}

impl Write for Findings {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.line.extend_from_slice(bytes);
        while let Some(end) = self.line.iter().position(|&byte| byte == b'\n') {
            let finding = serde_json::from_slice(self.line.drain(..=end).as_slice())?;
            self.add(&finding)?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn describe(finding: &Value) -> String {
    let text = |field: &str| finding[field].as_str();
    let mut notes = Vec::from_iter((finding["live"] == true).then(|| "live".to_owned()));
    let snapshots = finding["snapshots"].as_array().into_iter().flatten();
    notes.extend(snapshots.map(|name| format!("snapshot {name}")));
    if let (Some(first), Some(last)) = (finding["first_ts"].as_u64(), finding["last_ts"].as_u64()) {
        notes.push(format!("commits {first} to {last}"));
    }
    notes.extend(text("path").and(text("file")).map(str::to_owned));
    let label = match text("problem") {
        Some("unknown") => Some("not known"),
        _ => (finding["repaired"] == true).then_some("repaired"),
    };
    let said = Vec::from_iter(
        [label, text("path").or(text("file")), text("detail")].into_iter().flatten(),
    );
    said.join(": ")
        + &if notes.is_empty() { String::new() } else { format!(" ({})", notes.join(", ")) }
}

fn show(progress: &ProgressBar, scrub: &Scrub) -> u64 {
    let (bytes, total) = scrub.progress();
    progress.set_length(total.max(bytes));
    progress.set_position(bytes);
    bytes
}

pub fn scrub(mnt: &Path, repair: bool, json: bool) -> Result<()> {
    let (location, mut findings) = (Location::of(mnt)?, Findings::new(json)?);
    let (mut scrub, mut replica) =
        (Scrub::default(), repair.then(|| Worker::of(&location)).transpose()?);
    while !scrub.is_done() {
        let mut rows = location.ask(Action::Scrub(scrub))?;
        scrub = serde_json::from_value(rows.pop().context("the daemon gave no answer")?.into())?;
        replica.as_mut().map_or(Ok(()), |it| mend(it, &mut rows))?;
        rows.into_iter().try_for_each(|row| findings.add(&row.into()))?;
        show(&findings.progress, &scrub);
    }
    let has_replica = atomicfs_engine::internal::last_replica(&location.mount.source).is_some();
    findings.remedy = (has_replica && !repair)
        .then_some("`atomicfs scrub --repair` mends parts from the replica");
    let stores = location.ask_one(Action::Health)?.remove("stores").unwrap_or_default();
    if stores.as_array().is_some_and(|all| all.iter().any(|it| it["present"] == false)) {
        findings.remedy = Some(
            "a store is not mounted, so its parts cannot be checked; mount its disk, and scrub again",
        );
    }
    findings.conclude(scrub.progress().0, None)
}

/// Mends the stored files that these findings name, and notes in each how that went.
fn mend(replica: &mut Worker, rows: &mut [Row]) -> Result<()> {
    let parts = rows.iter().filter(|row| !row["live"].is_null());
    let files =
        BTreeSet::from_iter(parts.filter_map(|row| row["file"].as_str().map(str::to_owned)));
    if files.is_empty() {
        return Ok(());
    }
    for outcome in
        replica.run(ReplicaJob::Mend(files.into_iter().collect()), &ProgressBar::hidden())?
    {
        for row in rows.iter_mut().filter(|row| row["file"] == outcome["file"]) {
            match outcome["problem"].as_str() {
                None => row["repaired"] = true.into(),
                Some(why) => {
                    row["detail"] = format!(
                        "{}, and could not be mended: {why}",
                        row["detail"].as_str().unwrap_or_default()
                    )
                    .into();
                }
            }
        }
    }
    Ok(())
}

pub fn scrub_replica(mnt: &Path, repair: bool, json: bool) -> Result<()> {
    let (location, mut findings) = (Location::of(mnt)?, Findings::new(json)?);
    let (mut replica, mut from, mut bytes) = (Worker::of(&location)?, 0, 0);
    loop {
        let mut rows = replica.run(ReplicaJob::Check { from, repair }, &ProgressBar::hidden())?;
        let step = rows.pop().context("the daemon gave no answer")?;
        let [next, more, done, total] =
            ["next", "bytes", "done", "total"].map(|it| step[it].as_u64().unwrap_or(0));
        rows.into_iter().try_for_each(|row| findings.add(&row.into()))?;
        (from, bytes) = (next, bytes + more);
        findings.progress.set_length(bytes / done.max(1) * total);
        findings.progress.set_position(bytes);
        if from == 0 {
            findings.remedy = Some(if repair {
                "the data directory has no sound copy of what is left"
            } else {
                "`atomicfs scrub --replica --repair` mends the replica from the data directory"
            });
            return findings.conclude(bytes, None);
        }
    }
}

pub fn fsck(data: &Path, repair: bool, json: bool) -> Result<()> {
    let mut findings = Findings::new(json)?;
    let (progress, mut bytes) = (findings.progress.clone(), 0);
    atomicfs_engine::fsck(data, repair, &mut findings, &mut |scrub| bytes = show(&progress, scrub))
        .map_err(|error| match error {
            atomicfs_engine::Error::Locked(_) => {
                anyhow::anyhow!("{error}; unmount it, or use `atomicfs scrub`")
            }
            other => other.into(),
        })?;
    findings.conclude(
        bytes,
        (!repair).then(|| format!("run `atomicfs fsck {} --repair`", data.display())),
    )
}
