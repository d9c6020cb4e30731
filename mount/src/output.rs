//! Text for people: aligned tables, readable sizes and times, and nothing that a terminal obeys.

use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Map, Value};
use unicode_width::UnicodeWidthStr;

pub type Row = Map<String, Value>;

/// Escapes control characters, and those that reorder the text around them.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}' => {
                shown.extend(character.escape_unicode());
            }
            _ if character.is_control() => shown.extend(character.escape_default()),
            _ => shown.push(character),
        }
    }
    shown
}

/// It shows only on a terminal.
pub fn bytes_bar(total: u64) -> anyhow::Result<ProgressBar> {
    let style =
        ProgressStyle::with_template("{wide_bar} {binary_bytes}/{binary_total_bytes}, {eta} left")?;
    Ok(ProgressBar::new(total).with_style(style).with_finish(ProgressFinish::AndClear))
}

pub fn duration(seconds: f64) -> String {
    jiff::SignedDuration::try_from_secs_f64(seconds)
        .map_or_else(|_| format!("{seconds}s"), |span| format!("{span:#}"))
}

fn cell(field: &str, value: &Value) -> String {
    match (field, value) {
        (_, Value::Null) => "-".to_owned(),
        (_, Value::Bool(flag)) => if *flag { "yes" } else { "no" }.to_owned(),
        (_, Value::Number(bytes)) if field.ends_with("bytes") => {
            bytesize::ByteSize(bytes.as_u64().unwrap_or(0)).display().iec().to_string()
        }
        (_, Value::Number(seconds)) if field.ends_with("_seconds") => {
            duration(seconds.as_f64().unwrap_or(0.0))
        }
        ("time" | "since" | "modified" | "expires" | "used", Value::String(time)) => {
            match time.parse::<jiff::Timestamp>() {
                Ok(time) => time
                    .to_zoned_datetime(jiff::tz::TimeZone::system())
                    .strftime("%Y-%m-%d %H:%M:%S")
                    .to_string(),
                Err(_) => printable(time),
            }
        }
        (_, Value::String(text)) => printable(text),
        (_, Value::Array(items)) => {
            Vec::from_iter(items.iter().map(|item| cell("", item))).join(", ")
        }
        (_, other) => printable(&other.to_string()),
    }
}

fn label(field: &str) -> String {
    field.trim_end_matches("_seconds").replace('_', " ")
}

/// Prints rows under a header. Columns with nothing in them are left out.
pub fn table(rows: &[Row]) -> io::Result<()> {
    let Some(first) = rows.first() else { return Ok(()) };
    let columns = (first.keys())
        .filter(|field| !field.ends_with("_hex"))
        .filter(|field| {
            rows.iter().any(|row| row.get(*field).is_some_and(|value| !value.is_null()))
        })
        .map(|field| {
            let values = rows.iter().map(|row| row.get(field).unwrap_or(&Value::Null));
            let is_number = values.clone().any(Value::is_number);
            let cells = values.map(|value| cell(field, value));
            (is_number, [label(field).to_uppercase()].into_iter().chain(cells).collect())
        });
    print_columns(&columns.collect::<Vec<_>>())
}

/// Prints one row, a field to a line.
pub fn fields(row: &Row) -> io::Result<()> {
    let labels = row.keys().map(|field| label(field)).collect();
    let values = row.iter().map(|(field, value)| cell(field, value)).collect();
    print_columns(&[(false, labels), (false, values)])
}

/// Each column says whether it is aligned to the right.
fn print_columns(columns: &[(bool, Vec<String>)]) -> io::Result<()> {
    let width = |cells: &[String]| cells.iter().map(|cell| cell.width()).max().unwrap_or(0);
    let widths: Vec<_> = columns.iter().map(|(_, cells)| width(cells)).collect();
    let mut out = io::BufWriter::new(io::stdout().lock());
    for row in 0..columns.first().map_or(0, |(_, cells)| cells.len()) {
        let mut line = String::new();
        for ((right, cells), width) in columns.iter().zip(&widths) {
            let (cell, padding) = (cells[row].as_str(), " ".repeat(width - cells[row].width()));
            line.extend(if *right { [&padding, cell, "  "] } else { [cell, &padding, "  "] });
        }
        writeln!(out, "{}", line.trim_end())?;
    }
    out.flush()
}
