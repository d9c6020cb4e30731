//! `atomicfs views`: finds the tables, and prints the SQL for each, or why there is none.

use std::collections::HashSet;
use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::json;

use crate::control::{Location, view_of};
use crate::output::{self, printable};
use crate::sql::{Contents, Engine, Layout, View};

struct Printer {
    engine: Engine,
    json: bool,
    reads_all: bool,
    ts: Option<u64>,
    /// The databases and the views so far, as the engine tells them apart.
    databases: HashSet<String>,
    views: HashSet<(String, String)>,
}

pub fn print(
    given: &Path,
    engine: Engine,
    at: Option<OsString>,
    reads_all: bool,
    json: bool,
) -> Result<()> {
    let location = Location::of(given)?;
    let (view, names) = view_of(&location.names);
    let is_hidden =
        names.first().is_some_and(|it| it == ".snapshots" || it == ".txn" || it == ".dropped");
    ensure!(
        names.len() <= 2 && !is_hidden,
        "{} is not a catalog, a database or a table",
        given.display()
    );
    ensure!(
        at.is_none() || view.is_empty(),
        "{} is in a snapshot or a transaction already, so --at cannot apply",
        given.display()
    );
    let held = at.map(|when| location.capture(when)).transpose()?;
    let ts = held.as_ref().map(|(ts, _)| *ts);
    let root = ts.map_or(view.to_vec(), |ts| vec![".snapshots".into(), ts.to_string().into()]);
    let root = location.at(root).path();

    let mut printer =
        Printer { engine, json, reads_all, ts, databases: HashSet::new(), views: HashSet::new() };
    let wanted = names.iter().fold(root.clone(), |path, name| path.join(name));
    if let Some(ts) = ts.filter(|_| !wanted.exists()) {
        anyhow::bail!("{} did not exist at commit {ts}", given.display());
    }
    wanted.metadata().with_context(|| given.display().to_string())?;
    if let Some(ts) = ts {
        printer.say(&format!(
            "-- As of commit {ts}, which must be kept or pinned for these to work."
        ))?;
    }

    for database in children(&root, names.first())? {
        match children(&database, names.get(1)) {
            Ok(tables) => tables.iter().try_for_each(|table| printer.table(table))?,
            Err(error) => output::complain(&format!("{}: {error}", database.display())),
        }
    }
    Ok(())
}

fn children(directory: &Path, only: Option<&OsString>) -> io::Result<Vec<PathBuf>> {
    if let Some(name) = only {
        return Ok(vec![directory.join(name)]);
    }
    directory.read_dir()?.map(|entry| Ok(entry?.path())).collect()
}

impl Printer {
    fn say(&self, statement: &str) -> io::Result<()> {
        let mut out = io::stdout().lock();
        match out.is_terminal() {
            _ if self.json => Ok(()),
            true => writeln!(out, "{}", printable(statement)),
            false => writeln!(out, "{statement}"),
        }
    }

    fn table(&mut self, path: &Path) -> Result<()> {
        let [table, database] = [Some(path), path.parent()].map(|it| {
            it.and_then(Path::file_name).unwrap_or_default().to_string_lossy().into_owned()
        });
        let engine = self.engine;
        let key = (engine.fold(&database), engine.fold(&table));
        let found = path.to_str().context("its path is not UTF-8").and_then(|text| {
            let layout = output::while_waiting("listing a table", || Layout::of(path))?;
            let (contents, mut notes) = output::while_waiting("reading a table", || {
                Contents::of(path, &layout, engine, self.reads_all)
            })?;
            notes.extend(
                layout
                    .unreadable
                    .iter()
                    .map(|it| format!("{it:?} is left out, since only .gz and .zst are read")),
            );
            let view = View {
                database: &database,
                table: &table,
                path: text,
                layout: &layout,
                contents: &contents,
            };
            let sql = engine.create_view(&view)?;
            ensure!(
                self.views.insert(key.clone()),
                "DuckDB ignores case, and another table has that name"
            );
            Ok((sql, layout, notes))
        });
        let mut line = json!({
            "database": database, "table": table, "ts": self.ts,
            "format": null, "partitions": null, "sql": null, "skipped": null, "notes": [],
        });
        match found {
            Ok((view, layout, notes)) => {
                let create = engine.create_database(&database);
                if self.databases.insert(key.0) {
                    self.say(&create)?;
                }
                for note in &notes {
                    self.say(&printable(&format!("-- {database}/{table}: {note}")))?;
                }
                self.say(&view)?;
                line["notes"] = notes.into();
                (line["format"], line["partitions"]) =
                    (layout.format.name().into(), layout.keys.into());
                line["sql"] = format!("{create}\n{view}").into();
            }
            Err(reason) => {
                self.say(&printable(&format!("-- No view of {database}/{table}: {reason:#}")))?;
                line["skipped"] = format!("{reason:#}").into();
            }
        }
        super::say_json(self.json, &line)
    }
}
