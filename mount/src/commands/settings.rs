//! `atomicfs set`. The settings are extended attributes, so the kernel checks who may change them.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use atomicfs_engine::internal::{KNOWN_SETTINGS, check_setting};
use serde_json::json;

use crate::control::{Action, Location, view_of};
use crate::output;

const PREFIX: &str = "user.atomicfs.";
/// These are set in the same way, and are not under `settings.`.
const TEXTS: [&str; 2] = ["comment", "schema"];

fn attribute(key: &str) -> String {
    format!("{PREFIX}{}{key}", if TEXTS.contains(&key) { "" } else { "settings." })
}

fn read(path: &Path) -> io::Result<BTreeMap<String, String>> {
    let mut found = BTreeMap::new();
    for name in xattr::list(path)? {
        if let Some(key) = name.to_str().and_then(|it| it.strip_prefix(PREFIX))
            && let Some(value) = xattr::get(path, &name)?
        {
            found.insert(
                key.trim_start_matches("settings.").to_owned(),
                String::from_utf8_lossy(&value).into_owned(),
            );
        }
    }
    Ok(found)
}

/// The known key that this spells, in any case and with `-` or `_`.
fn recognise(key: &str) -> Result<&'static str> {
    let spelled = key.to_lowercase().replace('-', "_");
    let likeness = |known: &&str| strsim::jaro_winkler(&spelled, known);
    let nearest = KNOWN_SETTINGS
        .into_iter()
        .chain(TEXTS)
        .max_by(|one, other| likeness(one).total_cmp(&likeness(other)))
        .unwrap_or_default();
    ensure!(
        nearest == spelled,
        "unknown key {key:?}; the nearest known one is `{nearest}`, and --custom stores one of your own"
    );
    Ok(nearest)
}

fn check(location: &Location, (key, value): (&str, &str), is_table: bool) -> Result<()> {
    ensure!(
        key.starts_with(|it: char| it.is_ascii_alphabetic())
            && key.chars().all(|it| it.is_ascii_alphanumeric() || it == '_'),
        "a key is a letter, and then letters, digits or `_`"
    );
    ensure!(is_table || key != "schema", "only a table has a schema");
    if key == "store" {
        let status = location.ask_one(Action::Health)?;
        let stores = Vec::from_iter(
            status["stores"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(|it| it["name"].as_str())
                .chain(["default"]),
        );
        ensure!(
            stores.contains(&value),
            "store must be one of these: {}; `mount --store NAME=DIRECTORY` adds one",
            stores.join(", ")
        );
    }
    Ok(check_setting(key, value, is_table)?)
}

pub fn set(path: &Path, given: &[String], takes_custom: bool, json: bool) -> Result<()> {
    let location = Location::of(path)?;
    let depth = view_of(&location.names).1.len();
    ensure!(matches!(depth, 1 | 2), "{} is not a database or a table", path.display());
    let (path, shown) = (location.path(), || path.display().to_string());
    let old = read(&path).with_context(shown)?;
    let mut changes = Vec::new();
    for pair in given {
        let Some((key, value)) =
            pair.split_once('=').map(|(key, value)| (key.trim(), value.trim()))
        else {
            bail!("expected KEY=VALUE, not {pair:?}; `{pair}=` removes a setting");
        };
        let key = recognise(key).or_else(|error| {
            if takes_custom || old.contains_key(key) { Ok(key) } else { Err(error) }
        })?;
        if !value.is_empty() {
            check(&location, (key, value), depth == 2)
                .with_context(|| format!("nothing was changed: {pair:?}"))?;
        }
        changes.push((key, value));
    }
    for (key, value) in changes {
        let done = match value {
            "" if xattr::get(&path, attribute(key))?.is_none() => Ok(()),
            "" => xattr::remove(&path, attribute(key)),
            _ => xattr::set(&path, attribute(key), value.as_bytes()),
        };
        done.map_err(|error| location.explain(error))
            .with_context(|| format!("cannot set {key} of {}", shown()))?;
    }
    if json {
        return super::say_json(json, &json!(read(&path)?));
    }
    if given.is_empty() {
        print(old, path.parent().filter(|_| depth == 2))?;
    }
    Ok(())
}

/// It also shows what a table takes from its `database`.
fn print(own: BTreeMap<String, String>, database: Option<&Path>) -> io::Result<()> {
    let mut out = io::stdout().lock();
    let mut inherited = database.and_then(|it| read(it).ok()).unwrap_or_default();
    inherited.retain(|key, _| {
        ["max_bytes", "protect"].contains(&key.as_str())
            || (["writes", "store"].contains(&key.as_str()) && !own.contains_key(key))
    });
    if own.is_empty() && inherited.is_empty() {
        writeln!(out, "nothing is set; the keys are {}", KNOWN_SETTINGS.join(", "))?;
    }
    let lines = own
        .into_iter()
        .map(|it| (it, ""))
        .chain(inherited.into_iter().map(|it| (it, "  (of its database)")));
    lines.into_iter().try_for_each(|((key, value), note)| {
        writeln!(out, "{key}={}{note}", output::printable(&value))
    })
}
