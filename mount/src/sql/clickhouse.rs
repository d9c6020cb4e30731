//! Views in ClickHouse's SQL.

use std::fmt::Write;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Result, bail, ensure};

use super::View;
use super::layout::{Format, KeyType, NULL_VALUE};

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

/// Whether its globs have no way to say this character, but for "any character".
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

/// The format and the delimiter of CSV or TSV, going by one part's first line. As for DuckDB, that
/// is a header unless it holds a number. Without a part to look at, ClickHouse guesses.
fn text_format(view: &View) -> Result<(&'static str, char)> {
    let usual = if view.layout.format == Format::Tsv { '\t' } else { ',' };
    let Some(sample) = &view.layout.sample else { return Ok(("CSV", usual)) };
    let mut start = Vec::new();
    File::open(sample)?.take(64 << 10).read_to_end(&mut start)?;
    let start = String::from_utf8_lossy(&start);
    let line = start.trim_start_matches('\u{FEFF}').lines().next().unwrap_or_default();
    let unquoted: String = line.split('"').step_by(2).collect();
    let delimiter =
        [usual, '\t', ';', '|'].into_iter().find(|it| unquoted.contains(*it)).unwrap_or(usual);
    let is_number = |field: &str| field.trim().parse::<f64>().is_ok_and(f64::is_finite);
    Ok((if unquoted.split(delimiter).any(is_number) { "CSV" } else { "CSVWithNames" }, delimiter))
}

pub fn create_view(view: &View) -> Result<String> {
    let layout = view.layout;
    require_distinct(view.path.as_ref())?;
    if let Some(path) = layout.lookalikes.values().next() {
        bail!("ClickHouse's globs cannot leave out {path:?}, and it would take columns from it");
    }
    let (format, delimiter) = match layout.format {
        Format::Parquet => ("Parquet", None),
        Format::JsonLines => ("JSONEachRow", None),
        Format::Csv | Format::Tsv => text_format(view).map(|(format, it)| (format, Some(it)))?,
    };
    let mut settings = "use_hive_partitioning = 0, engine_file_skip_empty_files = 1".to_owned();
    if format != "CSV" {
        settings += ", schema_inference_mode = 'union'";
    }
    if delimiter == Some('\t') {
        settings += ", input_format_csv_allow_whitespace_or_tab_as_delimiter = 1";
    }
    if let Some(delimiter) = delimiter {
        write!(settings, ", format_csv_delimiter = {}", quoted(&delimiter.to_string(), '\''))?;
    }
    let globs = Vec::from_iter(layout.shapes.iter().map(|(depth, ending)| {
        let level = |key: Option<&str>| key.map_or("*/".to_owned(), |key| exactly(key) + "=*/");
        let levels: String = layout.levels(*depth).into_iter().map(level).collect();
        quoted(&format!("{}/{levels}*{ending}", exactly(view.path)), '\'')
    }));
    let inside = format!("substring(_path, {})", view.path.len() + 1);
    let mut columns = "*".to_owned();
    if !layout.keys.is_empty() {
        write!(
            columns,
            " EXCEPT ({})",
            Vec::from_iter(layout.keys.iter().map(|it| identifier(it))).join(", ")
        )?;
    }
    // ClickHouse's own reading of partitions knows neither nulls nor escapes.
    for (key, kind) in layout.keys.iter().zip(&layout.types) {
        let kind = match kind {
            KeyType::Integer => "Int64",
            KeyType::Date => "Date32",
            KeyType::Text | KeyType::Unknown => "String",
        };
        write!(
            columns,
            ", CAST(nullIf(decodeURLComponent(extract({inside}, concat('/', regexpQuoteMeta({}), \
             '=([^/]*)/'))), '{NULL_VALUE}') AS Nullable({kind})) AS {}",
            quoted(key, '\''),
            identifier(key),
        )?;
    }
    // The condition keeps out the hidden names that come later.
    Ok(format!(
        "CREATE OR REPLACE VIEW {}.{} AS SELECT {columns} FROM file([{}], '{format}') \
         WHERE NOT match({inside}, '/(\\\\.|_[^/=]*/|_[^/]*$)') SETTINGS {settings};",
        identifier(view.database),
        identifier(view.table),
        globs.join(", "),
    ))
}
