//! `atomicfs log` and `atomicfs diff`.

use std::collections::{HashMap, VecDeque};
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use serde_json::Value;

use super::when::with_zone;
use crate::cli::LogArgs;
use crate::control::{Action, Location};
use crate::output::{self, Row, Table};

/// How many of a commit's changes fit on its line.
const SHOWN: usize = 3;

/// How often `--follow` asks for the newest commit.
const POLL: Duration = Duration::from_millis(100);

fn text<'a>(row: &'a Value, field: &str) -> &'a str {
    row[field].as_str().unwrap_or_default()
}

/// Rounded up, so that as a `WHEN` it means this commit and not the one before.
fn exact_time(time: &Value) -> Option<String> {
    let nanos = time.as_str()?.parse::<jiff::Timestamp>().ok()?.as_nanosecond();
    let time = jiff::Timestamp::from_nanosecond(nanos + 999).ok()?;
    Some(
        time.to_zoned_datetime(jiff::tz::TimeZone::system())
            .strftime("%Y-%m-%d %H:%M:%S%.6f")
            .to_string(),
    )
}

/// `--follow` holds the last commit that it has printed, so expiry cannot make it miss a change.
pub fn log(LogArgs { path, follow, since, mut last }: LogArgs, json: bool) -> Result<()> {
    let (location, mut table) = (Location::of(&path)?, Table::default());
    if follow && !path.exists() {
        output::complain(&format!("{} is not there now; waiting for it", path.display()));
    }
    let mut reached =
        since.map(|when| hold_start(&location, &with_zone(when))).transpose()?.flatten();
    loop {
        let newest = location.hold_commit("latest".into())?;
        let after = reached.as_ref().map(|(ts, _)| *ts);
        if after != Some(newest.0) || !follow {
            let action = Action::Log { after, until: newest.0, must_exist: !follow };
            let (mut rows, most) = (VecDeque::new(), last.take());
            let mut out = io::BufWriter::new(io::stdout().lock());
            location.ask_each(action, |line| {
                if json && most.is_none() {
                    return Ok(writeln!(out, "{line}")?);
                }
                rows.push_back(serde_json::from_str::<Row>(line)?);
                rows.drain(..rows.len().saturating_sub(most.unwrap_or(usize::MAX)));
                Ok(())
            })?;
            out.flush()?;
            super::print_json(json, rows.make_contiguous())?;
            if !json {
                table.print(&for_people(rows))?;
            }
        }
        reached = Some(newest);
        if !follow || is_output_closed_within(POLL)? {
            return Ok(());
        }
    }
}

/// The commit after which `--since` begins. There is none if that is earlier than all history.
fn hold_start(location: &Location, when: &OsString) -> Result<Option<(u64, File)>> {
    match location.hold_commit(when.clone()) {
        Err(_) if location.ask_one(Action::IsBeforeHistory(when.clone()))?["is_before"] == true => {
            output::complain(&format!(
                "{} is earlier than what history keeps, so this begins with the oldest commit",
                when.display()
            ));
            Ok(None)
        }
        held => held.map(Some),
    }
}

/// Waits, so that `--follow | head -1` ends with `head` and not at the next commit.
fn is_output_closed_within(time: Duration) -> Result<bool> {
    let out = io::stdout();
    let mut watched = [PollFd::new(out.as_fd(), PollFlags::empty())];
    Ok(poll(&mut watched, PollTimeout::try_from(time)?).is_ok_and(|ready| ready > 0))
}

fn describe_merge(merge: &Value) -> String {
    let inputs = merge["merged_from"].as_array().map(Vec::as_slice).unwrap_or_default();
    let named = Vec::from_iter(inputs.iter().take(2).filter_map(Value::as_str));
    let inputs = match inputs.len() - named.len() {
        0 => named.join(" and "),
        more => format!("{} and {more} more", named.join(", ")),
    };
    format!("merged {inputs} into {}", text(merge, "path"))
}

fn for_people(commits: VecDeque<Row>) -> Vec<Row> {
    let mut users = HashMap::new();
    let rows = commits.into_iter().map(|row| {
        let changes = row["changes"].as_array().map(Vec::as_slice).unwrap_or_default();
        let mut said: Vec<_> = (changes.iter().take(SHOWN))
            .map(|it| match it["from"].as_str() {
                Some(from) => format!("renamed {from} to {}", text(it, "path")),
                None => format!("{} {}", text(it, "change"), text(it, "path")),
            })
            .collect();
        let rest = row["count"].as_u64().unwrap_or(0).saturating_sub(SHOWN as u64);
        said.extend((rest > 0).then(|| format!("and {rest} more")));
        if let Some(merges) = row["merges"].as_array().filter(|it| !it.is_empty()) {
            said = merges.iter().take(SHOWN).map(describe_merge).collect();
            said.extend(
                (merges.len() > SHOWN).then(|| format!("and {} more", merges.len() - SHOWN)),
            );
        }
        let user = users.entry(row["uid"].as_u64()).or_insert_with(|| output::user(&row["uid"]));
        let cell = |field: &str| (field.to_owned(), row[field].clone());
        let changes = Value::from(if said.is_empty() { "-".to_owned() } else { said.join(", ") });
        Row::from_iter([
            cell("ts"),
            ("when".to_owned(), exact_time(&row["time"]).into()),
            ("user".to_owned(), user.clone()),
            cell("host"),
            cell("process"),
            cell("action"),
            ("changes".to_owned(), changes),
        ])
    });
    rows.collect()
}

pub fn diff(path: &Path, action: Action) -> Result<()> {
    let mut rows = Location::of(path)?.ask(action)?;
    rows.sort_by(|one, other| one["path"].as_str().cmp(&other["path"].as_str()));
    Ok(output::table(&rows)?)
}
