//! Aligned columns, with readable sizes and times.

use super::{fit, terminal_width};
use std::io::{self, Write};

use anstyle::{AnsiColor, Style};
use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use super::{Row, printable};

fn duration(seconds: f64) -> String {
    let unit = if seconds < 0.01 { jiff::Unit::Microsecond } else { jiff::Unit::Millisecond };
    jiff::SignedDuration::try_from_secs_f64(seconds)
        .and_then(|span| span.round(unit))
        .map_or_else(|_| format!("{seconds}s"), |span| format!("{span:#}"))
}

/// A length of time, in its two largest units.
pub fn roughly(seconds: f64) -> String {
    let whole = std::time::Duration::try_from_secs_f64(seconds).map_or(0, |it| it.as_secs());
    let units =
        [(whole / 86400, "d"), (whole / 3600 % 24, "h"), (whole / 60 % 60, "m"), (whole % 60, "s")];
    let said = units
        .iter()
        .skip_while(|it| it.0 == 0)
        .take(2)
        .filter(|it| it.0 > 0)
        .map(|(count, unit)| format!("{count}{unit}"));
    if whole == 0 { "0s".to_owned() } else { Vec::from_iter(said).join(" ") }
}

pub fn cell(field: &str, value: &Value) -> String {
    match (field, value) {
        (_, Value::Null) => "-".to_owned(),
        (_, Value::Array(items)) if items.is_empty() => "-".to_owned(),
        (_, Value::Bool(flag)) => if *flag { "yes" } else { "no" }.to_owned(),
        (_, Value::Number(bytes)) if field.ends_with("bytes") => {
            bytesize::ByteSize(bytes.as_u64().unwrap_or(0)).display().iec().to_string()
        }
        ("sync_seconds", _) if *value == 0.0 => "always".to_owned(),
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
        (_, Value::Object(fields)) => {
            let said =
                fields.iter().map(|(field, it)| format!("{} {}", label(field), cell(field, it)));
            format!("({})", Vec::from_iter(said).join(", "))
        }
        (_, other) => printable(&other.to_string()),
    }
}

fn label(field: &str) -> String {
    if let Some(kind @ ("live" | "history" | "pinned" | "dropped")) = field.strip_suffix("_bytes") {
        return kind.to_owned();
    }
    field.trim_end_matches("_seconds").replace('_', " ")
}

fn style_of(field: &str, cell: &str) -> Style {
    match (field, cell) {
        ("change", "added") => AnsiColor::Green.on_default(),
        ("change", "removed") | ("disk_full" | "sync_failed", "yes") | ("connected", "no") => {
            AnsiColor::Red.on_default()
        }
        _ => Style::new(),
    }
}

struct Column {
    field: String,
    is_number: bool,
    width: usize,
}

/// Rows under a header, a batch at a time. The first batch decides which columns there are.
#[derive(Default)]
pub struct Table(Vec<Column>);

impl Table {
    /// Columns with nothing in them are left out.
    pub fn print(&mut self, rows: &[Row]) -> io::Result<()> {
        let values = |field: &str| Vec::from_iter(rows.iter().filter_map(|row| row.get(field)));
        let mut lines = Vec::new();
        if let Some(first) = rows.first().filter(|_| self.0.is_empty()) {
            let has_values = |field: &&String| values(field).iter().any(|value| !value.is_null());
            for field in first.keys().filter(|it| !it.ends_with("_hex")).filter(has_values) {
                let is_number = values(field).into_iter().any(Value::is_number);
                self.0.push(Column { field: field.clone(), is_number, width: 0 });
            }
            let heading = |it: &Column| (label(&it.field).to_uppercase(), Style::new().bold());
            lines.push(Vec::from_iter(self.0.iter().map(heading)));
        }
        for row in rows {
            let cells = self.0.iter().map(|Column { field, .. }| {
                let text = cell(field, row.get(field).unwrap_or(&Value::Null));
                let style = style_of(field, &text);
                (text, style)
            });
            lines.push(cells.collect());
        }
        self.print_lines(&lines)
    }

    /// Takes room from the widest columns of text. What identifies a row, such as a UUID or a time, is cut last.
    fn narrow_to(&mut self, width: usize) {
        const NARROWEST: usize = 8;
        let needed: usize = self.0.iter().map(|it| it.width + 2).sum();
        for _ in width + 2..needed {
            let can_give = self
                .0
                .iter_mut()
                .filter(|it| !it.is_number && !it.field.is_empty() && it.width > NARROWEST);
            let is_exact = |it: &Column| {
                ["uuid", "when", "time", "modified", "since"].contains(&it.field.as_str())
            };
            if let Some(widest) = can_give.max_by_key(|it| (!is_exact(it), it.width)) {
                widest.width -= 1;
            }
        }
    }

    fn print_lines(&mut self, lines: &[Vec<(String, Style)>]) -> io::Result<()> {
        for (at, column) in self.0.iter_mut().enumerate() {
            column.width = lines.iter().map(|it| it[at].0.width()).fold(column.width, usize::max);
        }
        terminal_width().inspect(|width| self.narrow_to(*width));
        let mut out = io::BufWriter::new(anstream::stdout().lock());
        for cells in lines {
            let mut line = String::new();
            for (column, (text, style)) in self.0.iter().zip(cells) {
                let text = fit(text, column.width);
                let padding = " ".repeat(column.width.saturating_sub(text.width()));
                let text = format!("{style}{text}{style:#}");
                line.extend(
                    if column.is_number { [&padding, &text] } else { [&text, &padding] }
                        .map(String::as_str),
                );
                line.push_str("  ");
            }
            writeln!(out, "{}", line.trim_end())?;
        }
        out.flush()
    }
}

pub fn table(rows: &[Row]) -> io::Result<()> {
    Table::default().print(rows)
}

/// Prints one row, a field to a line.
pub fn fields(row: &Row) -> io::Result<()> {
    let lines = row.iter().map(|(field, value)| {
        let text = cell(field, value);
        let style = style_of(field, &text);
        vec![(label(field), Style::new().bold()), (text, style)]
    });
    let column = || Column { field: String::new(), is_number: false, width: 0 };
    Table(vec![column(), column()]).print_lines(&Vec::from_iter(lines))
}
