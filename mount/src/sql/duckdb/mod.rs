//! Views in DuckDB's SQL.

mod csv;
mod json;

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};

use super::layout::partition_of;
use super::values::{Fault, PART, Syntax, may_be_rounded};
use super::{Contents, View, keys};
use crate::survey::Type;
use crate::survey::parquet::{Column, Table};

/// The column that holds the path of a row's part of text.
const PATH: &str = "atomicfs_path";
/// Any name that is not hidden.
const SHOWN: &str = "[!._]*";

pub fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// A glob for this text.
fn exactly(text: &str) -> String {
    let escaped = |it| match it {
        '*' | '?' | '[' => format!("[{it}]"),
        _ => it.to_string(),
    };
    text.chars().map(escaped).collect()
}

/// The columns that DuckDB would find in the table's own path, such as `a` in `/a=1/db/t`.
fn false_keys<'a>(view: &View<'a>) -> BTreeSet<&'a str> {
    let own = &view.layout.keys;
    let keys = view.path.split('/').filter_map(partition_of).map(|(key, _)| key);
    keys.filter(|key| !own.is_empty() && !own.iter().any(|it| it == key)).collect()
}

/// The list of globs for the table's parts.
fn globs(view: &View) -> String {
    let globs = view.layout.shapes.iter().map(|(depth, ending)| {
        let level =
            |key: Option<&str>| key.map_or(SHOWN.to_owned(), |key| exactly(key) + "=*") + "/";
        let levels: String = view.layout.levels(*depth).into_iter().map(level).collect();
        literal(&format!("{}/{levels}{SHOWN}{ending}", exactly(view.path)))
    });
    format!("[{}]", Vec::from_iter(globs).join(", "))
}

/// The columns that come from a part's path.
#[derive(Clone, Copy)]
struct Naming<'a> {
    view: &'a View<'a>,
    /// Whether DuckDB finds the keys itself. Only then can it pass over parts by a key with escapes.
    is_hive: bool,
}

impl<'a> Naming<'a> {
    fn by_pattern(view: &'a View) -> Self {
        Self { view, is_hive: false }
    }

    /// DuckDB's keys would take the place of any of `columns` that has the same name.
    fn by_hive(view: &'a View, columns: &[String]) -> Self {
        let is_free = !columns.iter().any(|it| keys::has(view.layout, it));
        Self { view, is_hive: is_free && !view.layout.keys.is_empty() && !view.path.contains('=') }
    }

    fn options(self) -> String {
        let hive = if self.is_hive { "true, hive_types_autocast = false" } else { "false" };
        format!("filename = '{PATH}', hive_partitioning = {hive}")
    }

    /// `PART` and the keys.
    fn columns(self, path: &str) -> String {
        let part = format!("substring({path}, {})", self.view.path.chars().count() + 2);
        let keys = self.view.layout.keys.iter().enumerate().map(|(at, key)| {
            let written = format!("regexp_extract({part}, {}, 1)", literal(&keys::pattern(key)));
            let text = if self.is_hive {
                format!("CASE WHEN {written} = 'NULL' THEN 'NULL' ELSE {} END", identifier(key))
            } else {
                format!("url_decode({written})")
            };
            format!(", {text} AS {}", keys::text(at))
        });
        format!("{part} AS {PART}{}", String::from_iter(keys))
    }
}

fn parquet(view: &View, table: &Table) -> Result<String> {
    if let Some(part) = &table.empty {
        bail!("DuckDB cannot read {part:?}, which is empty");
    }
    // DuckDB finds the types anew for each query. These checks cost nothing until a part has floats.
    let mut faults = Vec::new();
    for Column { name, .. } in
        table.columns.all.iter().filter(|it| it.has_integers() && !it.name.is_empty())
    {
        let column = identifier(name);
        for (kind, bits) in [("FLOAT", 32), ("DOUBLE", 64)] {
            let (is_large, message) =
                may_be_rounded(&Duckdb, name, &Duckdb.parse(&column, Type::Float), bits);
            faults.push((format!("typeof({column}) = '{kind}' AND {is_large}"), message));
        }
    }
    let excluded = Vec::from_iter(false_keys(view).into_iter().map(identifier)).join(", ");
    Ok(format!(
        "SELECT *{} FROM read_parquet({}, hive_partitioning = {}, union_by_name = true){}",
        if excluded.is_empty() { excluded } else { format!(" EXCLUDE ({excluded})") },
        globs(view),
        !view.layout.keys.is_empty(),
        if faults.is_empty() {
            String::new()
        } else {
            format!(" WHERE {}", Duckdb.checked("true", &faults))
        },
    ))
}

pub fn create_view(view: &View) -> Result<String> {
    ensure!(!view.path.contains('\\'), "DuckDB's globs cannot hold a backslash");
    let query = match view.contents {
        Contents::Parquet(table) => parquet(view, table)?,
        Contents::Csv(table) => super::csv::query(&Duckdb, view, table)?,
        Contents::Json(table) => json::query(view, table)?,
    };
    let [database, table] = [view.database, view.table].map(identifier);
    Ok(format!("CREATE OR REPLACE VIEW {database}.{table} AS {query};"))
}

struct Duckdb;

impl Syntax for Duckdb {
    fn literal(&self, text: &str) -> String {
        literal(text)
    }

    fn identifier(&self, name: &str) -> String {
        identifier(name)
    }

    fn type_name(&self, kind: Type) -> String {
        match kind {
            Type::Text => "VARCHAR".into(),
            Type::Boolean => "BOOLEAN".into(),
            Type::Integer { bits, is_signed } => {
                let name = match bits {
                    8 => "TINYINT",
                    16 => "SMALLINT",
                    32 => "INTEGER",
                    _ => "BIGINT",
                };
                format!("{}{name}", if is_signed { "" } else { "U" })
            }
            Type::Float => "DOUBLE".into(),
            Type::Decimal { precision, scale } => format!("DECIMAL({precision}, {scale})"),
            Type::Date => "DATE".into(),
            Type::Timestamp => "TIMESTAMP".into(),
            Type::Instant => "TIMESTAMPTZ".into(),
            Type::Time => "TIME".into(),
        }
    }

    fn matches(&self, text: &str, pattern: &str) -> String {
        format!("regexp_matches({text}, {})", literal(pattern))
    }

    fn replace(&self, text: &str, pattern: &str, with: &str) -> String {
        format!("regexp_replace({text}, {}, {}, 'g')", literal(pattern), literal(with))
    }

    fn parse(&self, text: &str, kind: Type) -> String {
        format!("TRY_CAST({text} AS {})", self.type_name(kind))
    }

    fn text_of(&self, value: &str) -> String {
        format!("CAST({value} AS VARCHAR)")
    }

    fn checked(&self, value: &str, faults: &[Fault]) -> String {
        let cases =
            faults.iter().map(|(when, message)| format!("WHEN {when} THEN error({message})"));
        format!("CASE {} ELSE {value} END", Vec::from_iter(cases).join(" "))
    }

    /// DuckDB skips no part by a condition that can fail, so the key is checked with each row.
    fn key(&self, value: &str, _: Type, misfit: Option<Fault>, faults: &mut Vec<Fault>) -> String {
        faults.extend(misfit);
        value.to_owned()
    }

    fn has_functions(&self) -> bool {
        false
    }
}
