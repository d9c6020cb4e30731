//! Views in DuckDB's SQL.

use std::collections::BTreeSet;

use super::View;
use super::layout::{Format, partition_of};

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

pub fn create_view(view: &View) -> String {
    let layout = view.layout;
    let globs = layout.shapes.iter().map(|(depth, ending)| {
        let level =
            |key: Option<&str>| key.map_or(SHOWN.to_owned(), |key| exactly(key) + "=*") + "/";
        let levels: String = layout.levels(*depth).into_iter().map(level).collect();
        literal(&format!("{}/{levels}{SHOWN}{ending}", exactly(view.path)))
    });
    let (function, options) = match layout.format {
        Format::Parquet => ("read_parquet", ""),
        Format::Csv => ("read_csv", ""),
        Format::Tsv => ("read_csv", ", delim = '\\t'"),
        Format::JsonLines => ("read_json", ""),
    };
    let excluded = Vec::from_iter(false_keys(view).into_iter().map(identifier)).join(", ");
    format!(
        "CREATE OR REPLACE VIEW {}.{} AS SELECT *{} FROM {function}([{}]{options}, \
         hive_partitioning = {}, union_by_name = true);",
        identifier(view.database),
        identifier(view.table),
        if excluded.is_empty() { excluded } else { format!(" EXCLUDE ({excluded})") },
        Vec::from_iter(globs).join(", "),
        !layout.keys.is_empty(),
    )
}
