//! `atomicfs log` and `atomicfs diff`, as text for people.

use std::ffi::OsString;
use std::path::Path;

use anyhow::Result;
use serde_json::Value;

use crate::control::{Action, Location};
use crate::output::{self, Row};

/// How many of a commit's changes fit on its line.
const SHOWN: usize = 3;

/// Gives a time that has no zone this process's, since the daemon's may be another. A date alone
/// is the start of that day.
pub fn with_zone(when: OsString) -> OsString {
    let zoneless =
        when.to_str().filter(|text| text.contains('-') && text.parse::<jiff::Timestamp>().is_err());
    let local = zoneless.and_then(|text| text.parse::<jiff::civil::DateTime>().ok());
    local
        .and_then(|local| jiff::tz::TimeZone::system().to_timestamp(local).ok())
        .map_or(when, |time| time.to_string().into())
}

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

pub fn log(path: &Path) -> Result<()> {
    let mut users = std::collections::HashMap::new();
    let rows = Location::of(path)?.ask(Action::Log)?.into_iter().map(|row| {
        let changes = row["changes"].as_array().map(Vec::as_slice).unwrap_or_default();
        let mut said: Vec<_> = (changes.iter().take(SHOWN))
            .map(|it| match it["from"].as_str() {
                Some(from) => format!("renamed {from} to {}", text(it, "path")),
                None => format!("{} {}", text(it, "change"), text(it, "path")),
            })
            .collect();
        let rest = row["count"].as_u64().unwrap_or(0).saturating_sub(SHOWN as u64);
        said.extend((rest > 0).then(|| format!("and {rest} more")));
        let uid = row["uid"].as_u64().and_then(|uid| u32::try_from(uid).ok()).unwrap_or(u32::MAX);
        let user = users.entry(uid).or_insert_with(|| {
            nix::unistd::User::from_uid(uid.into())
                .ok()
                .flatten()
                .map_or_else(|| uid.to_string(), |user| user.name)
        });
        let cell = |field: &str| (field.to_owned(), row[field].clone());
        let changes = Value::from((!said.is_empty()).then(|| said.join(", ")));
        Row::from_iter([
            cell("ts"),
            ("when".to_owned(), exact_time(&row["time"]).into()),
            ("user".to_owned(), user.clone().into()),
            cell("process"),
            cell("action"),
            ("changes".to_owned(), changes),
        ])
    });
    Ok(output::table(&rows.collect::<Vec<_>>())?)
}

pub fn diff(path: &Path, action: Action) -> Result<()> {
    let mut rows = Location::of(path)?.ask(action)?;
    rows.sort_by(|one, other| one["path"].as_str().cmp(&other["path"].as_str()));
    Ok(output::table(&rows)?)
}
