//! `atomicfs audit`.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::listing::columns;
use crate::control::{Location, view_of};
use crate::output::{self, Row};

pub fn print(path: &Path, last: Option<usize>, json: bool) -> Result<()> {
    let location = Location::of(path)?;
    let trail = File::open(location.mount.point.join(".system/audit.jsonl"))
        .context("only root and the daemon's own user can read the audit trail")?;
    let wanted =
        PathBuf::from(PathBuf::from_iter(view_of(&location.names).1).to_string_lossy().as_ref());
    // What is done to a database, or to everything, is done to its tables too.
    let is_wanted = |row: &Row| {
        ["path", "from"]
            .iter()
            .filter_map(|it| row[*it].as_str())
            .any(|it| Path::new(it).starts_with(&wanted) || wanted.starts_with(it))
    };
    let mut rows = Vec::new();
    for line in BufReader::new(trail).lines() {
        rows.extend(Some(serde_json::from_str(&line?)?).filter(is_wanted));
    }
    let rows = &rows[rows.len().saturating_sub(last.unwrap_or(usize::MAX))..];
    if json {
        return super::print_json(json, rows);
    }
    let fields = ["time", "user", "host", "process", "pid", "action", "bytes", "path", "from"];
    Ok(output::table(&Vec::from_iter(rows.iter().map(|row| columns(row, &fields))))?)
}
