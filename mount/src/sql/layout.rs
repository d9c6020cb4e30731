//! What a table holds, going by the names of its parts.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use walkdir::WalkDir;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    Parquet,
    Csv,
    Tsv,
    JsonLines,
}

pub struct Layout {
    pub format: Format,
    /// Its Hive partition keys, outermost first.
    pub keys: Vec<String>,
    /// How many directories deep its parts are, each with how their names end.
    pub shapes: BTreeSet<(usize, String)>,
}

impl Format {
    pub fn name(self) -> &'static str {
        match self {
            Self::Parquet => "parquet",
            Self::Csv => "csv",
            Self::Tsv => "tsv",
            Self::JsonLines => "jsonl",
        }
    }

    /// Also returns the ending that says so.
    fn of(name: &str) -> Option<(Self, &str)> {
        let plain = [".gz", ".zst"].iter().find_map(|it| name.strip_suffix(it)).unwrap_or(name);
        let dot = plain.rfind('.')?;
        let format = match plain[dot + 1..].to_ascii_lowercase().as_str() {
            "parquet" | "parq" | "pq" if plain == name => Self::Parquet,
            "csv" => Self::Csv,
            "tsv" => Self::Tsv,
            "jsonl" | "ndjson" | "json" => Self::JsonLines,
            _ => return None,
        };
        Some((format, &name[dot..]))
    }
}

pub fn key_of(directory: &str) -> Option<&str> {
    directory.split_once('=').map(|(key, _)| key).filter(|key| !key.is_empty())
}

/// As Spark and Hive have it: `_SUCCESS` and `.part.crc` are, and the partition `_day=1` is not.
fn is_hidden(name: &OsStr, is_directory: bool) -> bool {
    let name = name.as_encoded_bytes();
    name.starts_with(b".") || (name.starts_with(b"_") && !(is_directory && name.contains(&b'=')))
}

/// The table format whose log, and not the listing, says which parts count.
fn manager_of(table: &Path) -> Option<&'static str> {
    let mut metadata = table.join("metadata").read_dir().into_iter().flatten().flatten();
    if table.join("_delta_log").exists() {
        Some("Delta Lake")
    } else if table.join(".hoodie").exists() {
        Some("Hudi")
    } else {
        metadata
            .any(|it| it.file_name().to_string_lossy().contains(".metadata.json"))
            .then_some("Iceberg")
    }
}

impl Layout {
    /// An error says why the table can have no view.
    pub fn of(table: &Path) -> Result<Self> {
        if let Some(manager) = manager_of(table) {
            bail!("{manager} manages it, and only its log says which parts count");
        }
        let (mut formats, mut partitionings, mut shapes) =
            (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        let all = WalkDir::new(table).min_depth(1).into_iter();
        for entry in all.filter_entry(|it| !is_hidden(it.file_name(), it.file_type().is_dir())) {
            let entry = entry?;
            let path = entry.path().strip_prefix(table)?.to_string_lossy();
            let mut names = path.split('/');
            let found = names.next_back().and_then(Format::of);
            let Some((format, ending)) = found.filter(|_| !entry.file_type().is_dir()) else {
                continue;
            };
            ensure!(entry.path().to_str().is_some(), "the name of {path:?} is not UTF-8");
            formats.insert(format);
            shapes.insert((entry.depth() - 1, ending.to_owned()));
            partitionings.insert(Vec::from_iter(names.filter_map(key_of).map(str::to_owned)));
        }
        let names = Vec::from_iter(formats.iter().map(|it| it.name()));
        ensure!(formats.len() <= 1, "it mixes {}", names.join(" and "));
        ensure!(partitionings.len() <= 1, "its parts are not all partitioned by the same keys");
        let format = formats.pop_first().context("it has no part of Parquet, CSV or JSON Lines")?;
        Ok(Self { format, keys: partitionings.pop_first().unwrap_or_default(), shapes })
    }

    /// The key of each level of directories, if they all have one.
    pub fn levels(&self, depth: usize) -> Vec<Option<&str>> {
        let key = |at: usize| self.keys.get(at).filter(|_| depth == self.keys.len());
        (0..depth).map(|at| key(at).map(String::as_str)).collect()
    }
}
