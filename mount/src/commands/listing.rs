//! `atomicfs ls`, for people. It has the columns that fit a terminal, and `--json` has them all.

use std::io::{self, IsTerminal, Write};
use std::path::Path;

use anyhow::Result;

use crate::control::{Action, Location};
use crate::output::{self, Row};

pub fn print(path: &Path) -> Result<()> {
    let location = Location::of(path)?;
    let rows = location.ask(Action::List)?;
    let fields: &[&str] = match location
        .names
        .last()
        .and_then(|it| it.to_str())
        .filter(|_| location.names.len() == 1)
    {
        Some(".dropped") => &["name", "parts", "bytes", "time", "user"],
        Some(".unfinished") => &["path", "bytes", "since", "process", "name"],
        Some(".txn") => &["name", "state", "ts", "since", "changes", "drafts", "process", "pid"],
        Some(".snapshots") => &["name", "ts", "time", "expires", "user"],
        _ if rows.iter().all(|row| row["type"] == "table") => {
            if io::stdout().is_terminal() {
                &["name", "state", "parts", "bytes", "modified", "uuid"]
            } else {
                &["name", "type", "state", "parts", "bytes", "modified", "uuid"]
            }
        }
        _ => &["name", "type", "parts", "bytes", "modified", "uuid"],
    };
    output::table(&Vec::from_iter(rows.iter().map(|row| columns(row, fields))))?;
    for row in rows.iter().filter(|row| row.get("state").is_some_and(|it| it == "reclaiming")) {
        let [database, table, what] =
            ["database", "table", "waits_for"].map(|it| output::cell(it, &row[it]));
        writeln!(
            io::stdout(),
            "{database}/{table} cannot come back; its deletion waits for {what}"
        )?;
    }
    Ok(())
}

/// Some fields of a row, in this order. `user` is the name of its `uid`.
pub fn columns(row: &Row, fields: &[&str]) -> Row {
    let value = |field: &str| row.get(field).cloned().unwrap_or_default();
    fields
        .iter()
        .map(|&it| {
            (it.to_owned(), if it == "user" { output::user(&value("uid")) } else { value(it) })
        })
        .collect()
}
