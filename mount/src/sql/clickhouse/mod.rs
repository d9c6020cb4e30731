//! Views in ClickHouse's SQL.

mod csv;
mod json;
mod parquet;

use std::fmt::Write;
use std::path::Path;

use anyhow::{Result, ensure};

use super::values::{Fault, PART, Syntax};
use super::{Contents, View, keys};
use crate::survey::Type;

/// ClickHouse's `max_query_size`, unless that has been raised.
const MAX_STATEMENT_BYTES: usize = 256 << 10;

fn quoted(text: &str, quote: char) -> String {
    let mut out = String::from(quote);
    for character in text.chars() {
        let _ = match character {
            _ if character == quote || character == '\\' => write!(out, "\\{character}"),
            _ if character.is_ascii_control() => write!(out, "\\x{:02X}", u32::from(character)),
            _ => write!(out, "{character}"),
        };
    }
    out.push(quote);
    out
}

pub fn identifier(name: &str) -> String {
    quoted(name, '`')
}

fn literal(text: &str) -> String {
    quoted(text, '\'')
}

/// Whether ClickHouse's globs can match this character only with `?`.
fn must_blur(character: char) -> bool {
    "*?{}\\".contains(character)
}

/// Fails if the glob for `path` would match another directory too.
fn require_distinct(path: &Path) -> Result<()> {
    for (directory, name) in path.ancestors().filter_map(|it| it.parent().zip(it.file_name())) {
        let own = name.to_string_lossy();
        if own.contains(must_blur) {
            for other in directory.read_dir()? {
                let other = other?.file_name().to_string_lossy().into_owned();
                let mut pairs = own.chars().zip(other.chars());
                let matches = other.chars().count() == own.chars().count()
                    && pairs.all(|(own, other)| own == other || must_blur(own));
                ensure!(
                    other == own || !matches,
                    "ClickHouse's globs cannot tell {own:?} from {other:?}"
                );
            }
        }
    }
    Ok(())
}

fn exactly(text: &str) -> String {
    text.replace(must_blur, "?")
}

/// A query of the rows in the parts for which `condition` holds, with `PART` and the keys as well.
fn rows(view: &View, columns: &[String], format: &str, condition: &str, settings: &str) -> String {
    let globs = Vec::from_iter(view.layout.shapes.iter().map(|(depth, ending)| {
        let level = |key: Option<&str>| key.map_or("*/".to_owned(), |key| exactly(key) + "=*/");
        let levels: String = view.layout.levels(*depth).into_iter().map(level).collect();
        literal(&format!("{}/{levels}*{ending}", exactly(view.path)))
    }));
    let keys = view.layout.keys.iter().enumerate().map(|(at, key)| {
        let pattern = literal(&keys::pattern(key));
        format!("decodeURLComponent(extract({PART}, {pattern})) AS {}", keys::text(at))
    });
    let columns = Vec::from_iter(columns.iter().cloned().chain(keys));
    // ClickHouse's own reading of partitions knows neither nulls nor escapes. The match keeps out
    // hidden names.
    format!(
        "SELECT {}, substring(_path, {}) AS {PART} FROM file([{}], {format}) \
         WHERE NOT match({PART}, '(^|/)(\\\\.|_[^/=]*/|_[^/]*$)') AND ({condition}) \
         SETTINGS use_hive_partitioning = 0, engine_file_skip_empty_files = 1, {settings}",
        columns.join(", "),
        view.path.len() + 2,
        globs.join(", "),
    )
}

pub fn create_view(view: &View) -> Result<String> {
    require_distinct(view.path.as_ref())?;
    let query = match view.contents {
        Contents::Parquet(table) => parquet::query(view, table)?,
        Contents::Csv(table) => super::csv::query(&Clickhouse, view, table)?,
        Contents::Json(table) => json::query(view, table)?,
    };
    let [database, table] = [view.database, view.table].map(identifier);
    let statement = format!("CREATE OR REPLACE VIEW {database}.{table} AS {query};");
    ensure!(
        statement.len() <= MAX_STATEMENT_BYTES,
        "its SQL would take {} KiB, and ClickHouse reads {}; it has too many columns or kinds of part",
        statement.len() >> 10,
        MAX_STATEMENT_BYTES >> 10
    );
    Ok(statement)
}

struct Clickhouse;

/// A type's name, without `Nullable`.
fn bare_name(kind: Type) -> String {
    match kind {
        // ClickHouse's own type for a time of day is experimental.
        Type::Text | Type::Time => "String".into(),
        Type::Boolean => "Bool".into(),
        Type::Integer { bits, is_signed } => {
            format!("{}Int{bits}", if is_signed { "" } else { "U" })
        }
        Type::Float => "Float64".into(),
        Type::Decimal { precision, scale } => format!("Decimal({precision}, {scale})"),
        Type::Date => "Date32".into(),
        Type::Timestamp | Type::Instant => "DateTime64(6, 'UTC')".into(),
    }
}

impl Syntax for Clickhouse {
    fn literal(&self, text: &str) -> String {
        literal(text)
    }

    fn identifier(&self, name: &str) -> String {
        identifier(name)
    }

    fn type_name(&self, kind: Type) -> String {
        format!("Nullable({})", bare_name(kind))
    }

    fn matches(&self, text: &str, pattern: &str) -> String {
        format!("match({text}, {})", literal(pattern))
    }

    fn replace(&self, text: &str, pattern: &str, with: &str) -> String {
        format!("replaceRegexpAll({text}, {}, {})", literal(pattern), literal(with))
    }

    fn parse(&self, text: &str, kind: Type) -> String {
        match kind {
            Type::Text | Type::Time => text.to_owned(),
            Type::Date => format!("toDate32OrNull({text})"),
            Type::Timestamp | Type::Instant => {
                format!("parseDateTime64BestEffortOrNull({text}, 6, 'UTC')")
            }
            Type::Float => format!("toFloat64OrNull({text})"),
            _ => format!("accurateCastOrNull({text}, '{}')", bare_name(kind)),
        }
    }

    fn text_of(&self, value: &str) -> String {
        format!("toString({value})")
    }

    fn standard(&self, text: &str, kind: Type) -> (String, String) {
        if kind != Type::Timestamp {
            let value = self.parse(text, kind);
            let is_standard = format!("toString({value}) = {text}");
            return (value, is_standard);
        }
        let value = format!("toDateTime64OrNull({text}, 6, 'UTC')");
        let is_standard = format!(
            "toString({value}) = if(length({text}) = 19, concat({text}, '.000000'), {text})"
        );
        (value, is_standard)
    }

    /// `throwIf` takes only a constant message. A cast that fails quotes any text.
    fn checked(&self, value: &str, faults: &[Fault]) -> String {
        let cases =
            Vec::from_iter(faults.iter().map(|(when, message)| format!("{when}, {message}")));
        format!("if(toUInt8(assumeNotNull(multiIf({}, '1'))), {value}, NULL)", cases.join(", "))
    }

    fn key(&self, value: &str, kind: Type, misfit: Option<Fault>, _: &mut Vec<Fault>) -> String {
        let value = misfit.map_or(value.to_owned(), |it| self.checked(value, &[it]));
        format!("CAST({value} AS {})", self.type_name(kind))
    }

    fn has_functions(&self) -> bool {
        true
    }
}
