//! Views in ClickHouse's SQL.

use std::fmt::Write;
use std::path::Path;

use anyhow::{Result, ensure};

use super::View;
use super::layout::Format;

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
pub fn require_distinct(path: &Path) -> Result<()> {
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
    text.replace(|it| must_blur(it), "?")
}

pub fn create_view(view: &View) -> String {
    let layout = view.layout;
    let format = match layout.format {
        Format::Parquet => "Parquet",
        Format::Csv => "CSV",
        Format::Tsv => "TSV",
        Format::JsonLines => "JSONEachRow",
    };
    // Text may have no header, so it is left to find one, and cannot unite columns by name.
    let inference =
        if matches!(layout.format, Format::Csv | Format::Tsv) { "default" } else { "union" };
    let globs = Vec::from_iter(layout.shapes.iter().map(|(depth, ending)| {
        let level = |key: Option<&str>| key.map_or("*/".to_owned(), |key| exactly(key) + "=*/");
        let levels: String = layout.levels(*depth).into_iter().map(level).collect();
        quoted(&format!("{}/{levels}*{ending}", exactly(view.path)), '\'')
    }));
    let excluded = Vec::from_iter(view.false_keys().into_iter().map(identifier)).join(", ");
    // Its globs cannot leave out hidden names, so a condition on the path does.
    format!(
        "CREATE OR REPLACE VIEW {}.{} AS SELECT *{} FROM file([{}], '{format}') \
         WHERE NOT match(substring(_path, {}), '/(\\\\.|_[^/=]*/|_[^/]*$)') \
         SETTINGS use_hive_partitioning = {}, schema_inference_mode = '{inference}';",
        identifier(view.database),
        identifier(view.table),
        if excluded.is_empty() { excluded } else { format!(" EXCEPT ({excluded})") },
        globs.join(", "),
        view.path.len() + 1,
        u8::from(!layout.keys.is_empty()),
    )
}
