//! A table's partition keys as columns, in a form that lets an engine pass over the other partitions.

use super::layout::{KeyType, Layout, NULL_VALUE};
use super::values::{AGAIN, Fault, Syntax, fault};
use crate::survey::{Type, is_same_name};

/// The column in which an engine's query of the parts has a key's text, without its escapes.
pub fn text(at: usize) -> String {
    format!("atomicfs_key{at}")
}

/// A regular expression whose group captures the key's value in a part's path.
pub fn pattern(key: &str) -> String {
    format!("(?:^|/){}=([^/]*)/", regex::escape(key))
}

/// Whether a column has a key's name. The directory gives that value, so the column is left out.
pub fn has(layout: &Layout, name: &str) -> bool {
    layout.keys.iter().any(|it| is_same_name(it, name))
}

/// The columns, and the faults that each row has to be checked for: a later partition can have a
/// value of another type.
pub fn columns(sql: &dyn Syntax, layout: &Layout) -> (Vec<String>, Vec<Fault>) {
    let mut faults = Vec::new();
    let keys = layout.keys.iter().zip(&layout.types).enumerate().map(|(at, (key, kind))| {
        let (kind, words) = match kind {
            KeyType::Integer => (Type::INT64, "an integer"),
            KeyType::Date => (Type::Date, "a date"),
            KeyType::Text | KeyType::Unknown => (Type::Text, ""),
        };
        let (name, text) = (sql.identifier(key), format!("nullif({}, '{NULL_VALUE}')", text(at)));
        if kind == Type::Text {
            return format!("{} AS {name}", sql.key(&text, kind, None, &mut faults));
        }
        let (value, is_standard) = sql.standard(&text, kind);
        let is_misfit = format!("{text} <> 'NULL' AND NOT coalesce({is_standard}, false)");
        let problem = sql.literal(&format!("its partition's {key:?} is not {words}; {AGAIN}"));
        format!(
            "{} AS {name}",
            sql.key(&value, kind, Some(fault(sql, is_misfit, &problem)), &mut faults)
        )
    });
    (keys.collect(), faults)
}
