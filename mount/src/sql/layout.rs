//! What a table holds, going by the names of its parts.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use atomicfs_engine::internal::{is_hidden_directory, is_hidden_file};
use walkdir::WalkDir;

use crate::heuristics::file_names::{self, Format, TABLE_FORMAT_MARKERS};

#[derive(Clone, Copy, PartialEq)]
pub enum KeyType {
    /// It has had no value but null.
    Unknown,
    Integer,
    Date,
    Text,
}

pub const NULL_VALUE: &str = "__HIVE_DEFAULT_PARTITION__";

impl KeyType {
    /// A number is one that would be written the same again, so `007` is text.
    fn with(self, value: &str) -> Self {
        let own = match (value.parse::<i64>(), value.parse::<jiff::civil::Date>()) {
            // DuckDB has been known to write a null as `NULL`.
            _ if value == NULL_VALUE || value == "NULL" => return self,
            (Ok(number), _) if number.to_string() == value => Self::Integer,
            (_, Ok(date)) if date.to_string() == value => Self::Date,
            _ => Self::Text,
        };
        if self == Self::Unknown || self == own { own } else { Self::Text }
    }
}

pub struct Layout {
    pub format: Format,
    /// Its Hive partition keys, outermost first.
    pub keys: Vec<String>,
    /// For each key, what all of its values are.
    pub types: Vec<KeyType>,
    /// A file that would be a part, if the engines' views read its compression.
    pub unreadable: Option<String>,
    /// The hidden names that lead to something with a part's depth and ending, one for each shape.
    pub lookalikes: BTreeMap<(usize, String), String>,
    /// How many directories deep its parts are, each with how their names end.
    pub shapes: BTreeSet<(usize, String)>,
}

/// The key and the value of a directory such as `year=2026`.
pub fn partition_of(directory: &str) -> Option<(&str, &str)> {
    directory.split_once('=').filter(|(key, _)| !key.is_empty())
}

fn is_hidden(directories: &[&str], name: &str) -> bool {
    is_hidden_file(name.as_bytes())
        || directories.iter().any(|it| is_hidden_directory(it.as_bytes()))
}

/// The table format whose log, and not the listing, says which parts count.
fn manager_of(table: &Path) -> Option<&'static str> {
    let mut metadata = table.join("metadata").read_dir().into_iter().flatten().flatten();
    let marked = TABLE_FORMAT_MARKERS.into_iter().find(|(name, _)| table.join(name).exists());
    marked.map(|(_, manager)| manager).or_else(|| {
        metadata
            .any(|it| file_names::is_iceberg_metadata(&it.file_name().to_string_lossy()))
            .then_some("Iceberg")
    })
}

impl Layout {
    /// An error says why the table can have no view.
    pub fn of(table: &Path) -> Result<Self> {
        if let Some(manager) = manager_of(table) {
            bail!("{manager} manages it, and only its log says which parts count");
        }
        let mut layout = Self {
            format: Format::Parquet,
            keys: Vec::new(),
            types: Vec::new(),
            unreadable: None,
            lookalikes: BTreeMap::new(),
            shapes: BTreeSet::new(),
        };
        let mut first = None;
        for entry in WalkDir::new(table).min_depth(1) {
            let entry = match entry {
                // A writer has removed its staging directory meanwhile.
                Err(error)
                    if error.depth() > 0
                        && error.io_error().is_some_and(|it| it.kind() == ErrorKind::NotFound) =>
                {
                    continue;
                }
                other => other?,
            };
            let path = entry.path().strip_prefix(table)?.to_string_lossy().into_owned();
            let mut directories = Vec::from_iter(path.split('/'));
            let name =
                directories.pop().filter(|_| !entry.file_type().is_dir()).unwrap_or_default();
            if layout.unreadable.is_none()
                && file_names::has_unsupported_compression(name)
                && !is_hidden(&directories, name)
            {
                layout.unreadable = Some(path.clone());
            }
            let Some((format, ending)) = Format::of(name) else { continue };
            let shape = (directories.len(), ending.to_owned());
            if is_hidden(&directories, name) {
                layout.lookalikes.insert(shape, path.clone());
                continue;
            }
            ensure!(entry.path().to_str().is_some(), "the name of {path:?} is not UTF-8");
            let (keys, values): (Vec<_>, Vec<_>) =
                directories.iter().filter_map(|it| partition_of(it)).unzip();
            let first = first.get_or_insert_with(|| {
                (layout.format, layout.types) = (format, vec![KeyType::Unknown; keys.len()]);
                layout.keys = keys.iter().map(ToString::to_string).collect();
                path.clone()
            });
            ensure!(
                format == layout.format,
                "it mixes formats, in {first:?} and {path:?}; a name that starts with `_` is left out"
            );
            ensure!(
                keys == layout.keys,
                "{first:?} and {path:?} are not partitioned by the same keys"
            );
            layout.types.iter_mut().zip(values).for_each(|(kind, value)| *kind = kind.with(value));
            layout.shapes.insert(shape);
        }
        first.context("it has no part of Parquet, CSV or JSON Lines")?;
        layout.lookalikes.retain(|shape, _| layout.shapes.contains(shape));
        Ok(layout)
    }

    /// The paths of the parts within the table, in the order of their bytes.
    pub fn parts<'a>(
        &'a self,
        table: &'a Path,
    ) -> impl Iterator<Item = Result<String>> + Clone + 'a {
        // What is still to come, last first. The path of a directory ends with a slash.
        let mut pending = vec![String::new()];
        std::iter::from_fn(move || {
            loop {
                let path = pending.pop()?;
                if !path.is_empty() && !path.ends_with('/') {
                    return Some(Ok(path));
                }
                match self.children(table, &path) {
                    Ok(children) => pending.extend(children.into_iter().rev()),
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    Err(error) => return Some(Err(error).with_context(|| format!("{path:?}"))),
                }
            }
        })
    }

    fn children(&self, table: &Path, directory: &str) -> std::io::Result<BTreeSet<String>> {
        let (mut children, depth) = (BTreeSet::new(), directory.matches('/').count());
        for entry in table.join(directory).read_dir()? {
            let entry = entry?;
            let Ok(name) = entry.file_name().into_string() else { continue };
            let has_shape =
                |(_, ending): (_, &str)| self.shapes.contains(&(depth, ending.to_owned()));
            if entry.file_type()?.is_dir() {
                children.extend((!is_hidden(&[&name], "")).then(|| format!("{directory}{name}/")));
            } else if !is_hidden(&[], &name) && Format::of(&name).is_some_and(has_shape) {
                children.insert(format!("{directory}{name}"));
            }
        }
        Ok(children)
    }

    /// The key of each level of directories, if they all have one.
    pub fn levels(&self, depth: usize) -> Vec<Option<&str>> {
        let key = |at: usize| self.keys.get(at).filter(|_| depth == self.keys.len());
        (0..depth).map(|at| key(at).map(String::as_str)).collect()
    }
}
