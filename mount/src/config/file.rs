//! The config file: TOML whose keys are the flags' names, `data`, `mnt`, `[stores]` and `[[snapshots]]`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use atomicfs_engine::internal::{check_snapshot_name, parse_duration};
use toml::{Table, Value};

use super::{Schedule, keys};
use crate::cli::MountFlags;

/// The most snapshots that all schedules can keep: half of what one user can pin.
const MAX_KEPT: usize = 5000;

#[derive(Default)]
pub struct File {
    pub data: Option<PathBuf>,
    pub mnt: Option<PathBuf>,
    pub flags: MountFlags,
    pub snapshots: Vec<Schedule>,
}

/// Paths in the file start from the directory of `path`.
pub fn parse(text: &str, path: &Path) -> Result<File> {
    let table: Table = text.parse().map_err(|error| explain(text, &error))?;
    let (mut file, mut known, mut seen) = (File::default(), keys::flag_names(), HashSet::new());
    known.extend(["data", "mnt", "snapshots", "stores"].map(str::to_owned));
    let beside = |name: &str, value| {
        let given = plain(name, value)?;
        ensure!(!given.is_empty(), "`{name}` is empty");
        ensure!(!given.starts_with('~'), "`{name}` begins with ~, which only a shell expands");
        Ok(Some(path.with_file_name(given)))
    };
    for (key, value) in &table {
        let name = keys::recognise(key, &known)?;
        ensure!(seen.insert(name), "`{name}` is given twice");
        match name {
            "data" => file.data = beside(name, value)?,
            "mnt" => file.mnt = beside(name, value)?,
            "zookeeper-auth-file" => file.flags.zookeeper_auth_file = beside(name, value)?,
            "zookeeper-ca-file" => file.flags.zookeeper_ca_file = beside(name, value)?,
            "zookeeper-cert-file" => file.flags.zookeeper_cert_file = beside(name, value)?,
            "zookeeper-key-file" => file.flags.zookeeper_key_file = beside(name, value)?,
            "object-store" if super::cluster::is_directory(&plain(name, value)?) => {
                file.flags.object_store = beside(name, value)?.map(|it| it.display().to_string());
            }
            "replica-key-file" => file.flags.replica_flags.replica_key_file = beside(name, value)?,
            "replica" if super::cluster::is_directory(&plain(name, value)?) => {
                file.flags.replica = beside(name, value)?.map(|it| it.display().to_string());
            }
            "store" | "stores" => {
                for (store, path) in value
                    .as_table()
                    .context("stores go under [stores], each as NAME = \"DIRECTORY\"")?
                {
                    ensure!(
                        keys::recognise(store, &known).is_err(),
                        "`{store}` is no name for a store; move it above [stores]"
                    );
                    file.flags.store.extend(beside("stores", path)?.map(|it| (store.clone(), it)));
                }
            }
            "snapshots" => file.snapshots = schedules(value).context("[[snapshots]]")?,
            _ => keys::set(&mut file.flags, name, Some(&plain(name, value)?))?,
        }
    }
    Ok(file)
}

fn explain(text: &str, error: &toml::de::Error) -> anyhow::Error {
    let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or_default();
    let number = before.matches('\n').count();
    let line: String = text.lines().nth(number).unwrap_or_default().chars().take(80).collect();
    let hint = if line.contains(['“', '”', '‘', '’']) {
        "; use straight quotes"
    } else if line.contains('\u{A0}') {
        "; it has a no-break space"
    } else if line.contains('=') && !line.contains(['"', '\'']) {
        "; durations, sizes and other text go in quotes"
    } else {
        ""
    };
    anyhow!("line {}, `{}`: {}{hint}", number + 1, line.trim(), error.message().trim())
}

/// A value as it would be typed after a flag.
fn plain(name: &str, value: &Value) -> Result<String> {
    Ok(match value {
        Value::String(text) => text.clone(),
        Value::Integer(number) => number.to_string(),
        Value::Float(number) => number.to_string(),
        Value::Boolean(switch) => switch.to_string(),
        other => bail!("`{name}` takes text, a number, true or false, and no {}", other.type_str()),
    })
}

fn schedules(value: &Value) -> Result<Vec<Schedule>> {
    let entries = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
    let all: Vec<_> = entries.iter().map(schedule).collect::<Result<_>>()?;
    let mut names = HashSet::new();
    for it in &all {
        ensure!(names.insert(&it.name), "two schedules have the name {:?}", it.name);
    }
    let kept = all.iter().fold(0, |kept, it| it.keep.saturating_add(kept));
    ensure!(kept <= MAX_KEPT, "all schedules together can keep at most {MAX_KEPT}");
    Ok(all)
}

fn schedule(value: &Value) -> Result<Schedule> {
    let table = value.as_table().context("expected the keys `name`, `every` and `keep`")?;
    for key in table.keys() {
        let is_flag = keys::recognise(key, &keys::flag_names()).is_ok();
        ensure!(!is_flag, "`{key}` is no part of a schedule; move it above the first one");
        keys::recognise(key, &["name", "every", "keep"])?;
    }
    let field = |key| plain(key, table.get(key).with_context(|| format!("`{key}` is missing"))?);
    let (name, every, keep) = (field("name")?, field("every")?, field("keep")?);
    ensure!(!name.is_empty(), "`name` is empty");
    check_snapshot_name(format!("{name}-20260101T000000Z").as_ref())
        .with_context(|| format!("`name` cannot be {name:?}"))?;
    let span = parse_duration(&every).ok().with_context(|| {
        format!("`every` cannot be {every:?}: expected a duration such as 15m, 1h or 1d")
    })?;
    ensure!(span >= Duration::from_secs(1), "`every` must be 1s or more");
    let count = keep.parse().ok().filter(|&count| count > 0);
    let keep =
        count.with_context(|| format!("`keep` cannot be {keep:?}: expected a count from 1"))?;
    Ok(Schedule { name, every: span, keep })
}
