//! How ClickHouse reads the cells of CSV.

use anyhow::{Result, bail};

use super::{Clickhouse, literal, rows};
use crate::sql::View;
use crate::sql::csv::{Cells, IS_TITLE, IS_TOP, cell};
use crate::sql::values::Syntax;
use crate::survey::Encoding;
use crate::survey::csv::{Group, Quoting, Shape, Table};

fn settings(group: &Group) -> Result<String> {
    let Shape { encoding, dialect, width, .. } = &group.shape;
    let part = &group.part;
    if matches!(encoding, Encoding::Utf16Le | Encoding::Utf16Be) {
        bail!("ClickHouse cannot read {part:?}, which is in UTF-16; convert it with iconv");
    }
    if dialect.quoting == Quoting::Backslash {
        bail!("ClickHouse cannot read {part:?}, which escapes its quotes with a backslash");
    }
    let switches = [
        ("format_csv_allow_double_quotes", dialect.quoting == Quoting::Doubled),
        ("format_csv_allow_single_quotes", dialect.quoting == Quoting::Single),
        (
            "input_format_csv_allow_whitespace_or_tab_as_delimiter",
            dialect.delimiter.is_ascii_whitespace(),
        ),
        ("input_format_csv_trim_whitespaces", dialect.is_spaced),
        ("input_format_csv_skip_trailing_empty_lines", *width > 1),
        ("input_format_csv_allow_variable_number_of_columns", true),
        ("input_format_csv_allow_cr_end_of_line", true),
        ("input_format_csv_empty_as_default", false),
        ("input_format_csv_detect_header", false),
    ];
    Ok(format!(
        "format_csv_delimiter = {}, format_csv_null_representation = '\\x00', {}",
        literal(&char::from(dialect.delimiter).to_string()),
        switches.map(|(name, is_on)| format!("{name} = {}", u8::from(is_on))).join(", "),
    ))
}

impl Cells for Clickhouse {
    fn cells(&self, view: &View, _: &Table, group: &Group, condition: &str) -> Result<String> {
        let Shape { width, titles, empty_lines, header, encoding, .. } = &group.shape;
        let structure = Vec::from_iter((0..=*width).map(|at| format!("c{at} Nullable(String)")));
        let mut columns = Vec::from_iter((0..=*width).map(|at| {
            let mut text = format!("c{at}");
            if at == 0 {
                // ClickHouse reads a byte-order mark as part of a cell, and so misses a quote after it.
                let quoted = r#"'^\xEF\xBB\xBF"(.*)"$'"#;
                text = format!(
                    "multiIf(_row_number > 0 OR NOT startsWith(c0, '\\xEF\\xBB\\xBF'), c0, match(c0, {quoted}), \
                     replaceAll(extract(c0, {quoted}), '\"\"', '\"'), substring(c0, 4))"
                );
            }
            if *encoding == Encoding::Cp1252 {
                text = format!("if(isValidUTF8({text}), {text}, convertCharset({text}, 'cp1252', 'utf-8'))");
            }
            format!("{text} AS {}", cell(at))
        }));
        let titles = titles + empty_lines;
        columns.push(format!("_row_number < {titles} AS {IS_TITLE}"));
        columns
            .push(format!("_row_number < {} AS {IS_TOP}", titles + usize::from(header.is_some())));
        let format = format!("'CSV', '{}'", structure.join(", "));
        Ok(rows(view, &columns, &format, condition, &settings(group)?))
    }

    fn faults(&self, table: &Table, shape: &Shape) -> Vec<(String, &'static str)> {
        let valid = Vec::from_iter((0..shape.width).map(|at| format!("isValidUTF8({})", cell(at))));
        let mut faults = vec![(format!("NOT ({})", valid.join(" AND ")), "it is not in UTF-8")];
        // ClickHouse silently ends an unclosed quoted value at the end of the part.
        if table.quirks.line_end_in_last_cell.is_none() {
            faults.push((
                self.matches(&cell(shape.width - 1), r"[\r\n]$"),
                "a quote is never closed",
            ));
        }
        faults
    }

    fn sizes(&self, view: &View, condition: &str) -> String {
        let columns = ["_size AS atomicfs_size".to_owned()];
        rows(
            view,
            &columns,
            "'One', 'dummy UInt8', 'none'",
            condition,
            "optimize_count_from_files = 0",
        )
    }

    fn column_name(&self, at: usize, _: usize) -> String {
        format!("c{}", at + 1)
    }
}
