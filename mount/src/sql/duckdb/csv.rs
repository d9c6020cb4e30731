//! How DuckDB reads the cells of CSV.

use std::collections::HashSet;

use anyhow::{Result, bail};

use super::{Duckdb, Naming, PATH, globs, identifier, literal};
use crate::sql::View;
use crate::sql::csv::{Cells, IS_TITLE, IS_TOP, cell};
use crate::sql::values::{AGAIN, PART, Syntax};
use crate::survey::Encoding;
use crate::survey::csv::{Group, Shape, Table};

fn options(table: &Table, group: &Group) -> Result<String> {
    let Shape { encoding, dialect, width, .. } = &group.shape;
    if let Some(part) = &table.quirks.mixed_line_ends {
        bail!("DuckDB cannot read {part}, which mixes kinds of line end; dos2unix mends that");
    }
    if let Some(place) = &table.quirks.beyond_latin1 {
        bail!("DuckDB cannot read the cp1252 on {place}; convert it with iconv -f cp1252 -t utf-8");
    }
    let encoding = match encoding {
        Encoding::Utf8 => "utf-8",
        Encoding::Utf16Le => "utf-16",
        Encoding::Cp1252 => "latin-1",
        Encoding::Utf16Be => {
            bail!(
                "DuckDB cannot read {:?}, which is in UTF-16BE; convert it with iconv",
                group.part
            )
        }
    };
    let text = |it: u8| char::from(it).to_string();
    let (quote, escape) =
        dialect.quoting.marks().map(|(quote, escape)| (text(quote), text(escape))).unzip();
    Ok(format!(
        "encoding = '{encoding}', delim = {}, quote = {}, escape = {}, comment = '', skip = 0, \
         strict_mode = true{}{}",
        literal(&text(dialect.delimiter)).replace('\t', "\\t"),
        literal(&quote.unwrap_or_default()),
        literal(&escape.unwrap_or_default()),
        // DuckDB passes over a last cell that is one too many, if that is null.
        if *width > 1 { ", nullstr = chr(0)" } else { "" },
        if table.quirks.long_row.is_some() { ", max_line_size = 40000000" } else { "" },
    ))
}

/// The header, if DuckDB's own reading of headers is right for every part. That takes several threads.
fn plain_header(table: &Table) -> Option<&[String]> {
    let [Group { shape, .. }] = table.groups.as_slice() else { return None };
    let (names, quirks) = (shape.header.as_deref()?, &table.quirks);
    let mut taken = HashSet::from(["column0".to_owned(), String::new()]);
    let is_plain = shape.encoding == Encoding::Utf8
        && shape.titles + shape.empty_lines == 0
        && !shape.dialect.is_spaced
        && !table.has_empty_parts
        && [&quirks.misfit, &quirks.line_of_spaces, &quirks.long_row].iter().all(|it| it.is_none())
        && names.iter().all(|it| it == it.trim() && taken.insert(it.to_ascii_lowercase()));
    is_plain.then_some(names)
}

fn by_name(view: &View, names: &[String], options: &str) -> String {
    let naming = Naming::by_hive(view, names);
    let keys = view.layout.keys.iter().filter(|_| naming.is_hive);
    let known = Vec::from_iter(names.iter().chain(keys).map(|it| identifier(it))).join(", ");
    let cells = names
        .iter()
        .enumerate()
        .map(|(at, name)| format!("coalesce({}, '') AS {}", identifier(name), cell(at)));
    // An empty part adds `column0`, and no row.
    let others = format!("*COLUMNS(* EXCLUDE ({known}))");
    let has_others = format!(
        "concat({others}) <> {PATH} OR typeof(struct_pack({others})) <> 'STRUCT({PATH} VARCHAR)' \
         AND typeof(struct_pack({others})) <> 'STRUCT(column0 VARCHAR, {PATH} VARCHAR)'"
    );
    let message = format!(
        "concat('atomicfs: a part has another header than the view expects, with ', \
         regexp_replace(typeof(struct_pack({others})), '^STRUCT.|, {PATH}.*| VARCHAR', '', 'g'), \
         '; {AGAIN}')"
    );
    format!(
        "SELECT {}, NULL AS {}, {}, false AS {IS_TITLE}, false AS {IS_TOP} FROM read_csv({}, {}, {options}, \
         header = true, all_varchar = true, union_by_name = true, null_padding = false) WHERE {}",
        Vec::from_iter(cells).join(", "),
        cell(names.len()),
        naming.columns(PATH),
        globs(view),
        naming.options(),
        Duckdb.checked("true", &[(has_others, message)]),
    )
}

impl Cells for Duckdb {
    fn cells(&self, view: &View, table: &Table, group: &Group, condition: &str) -> Result<String> {
        let options = options(table, group)?;
        if let Some(names) = plain_header(table) {
            return Ok(by_name(view, names, &options));
        }
        let Shape { width, titles, empty_lines, header, .. } = &group.shape;
        let naming = Naming::by_pattern(view);
        // An empty line is a row only where there is one column.
        let (read, titles) =
            if *width > 1 { (width + 1, *titles) } else { (1, titles + empty_lines) };
        let columns = Vec::from_iter((0..read).map(|at| format!("{}: 'VARCHAR'", cell(at))));
        let cells = Vec::from_iter((0..read).map(|at| match width {
            1 => format!("coalesce({}, '') AS {0}, NULL AS {}", cell(0), cell(1)),
            _ => cell(at),
        }));
        // DuckDB does not number the rows of CSV, but it keeps their order.
        let is_among_first = |rows: usize| match rows {
            0 => "false".to_owned(),
            _ => format!("{PART} IS DISTINCT FROM lag({PART}, {rows}) OVER ()"),
        };
        Ok(format!(
            "SELECT *, {} AS {IS_TITLE}, {} AS {IS_TOP} FROM (SELECT {}, {} FROM read_csv({}, {}, {options}, \
             auto_detect = false, header = false, parallel = false, null_padding = {}, columns = {{{}}})) \
             WHERE {condition}",
            is_among_first(titles),
            is_among_first(titles + usize::from(header.is_some())),
            cells.join(", "),
            naming.columns(PATH),
            globs(view),
            naming.options(),
            *width > 1,
            columns.join(", "),
        ))
    }

    fn faults(&self, _: &Table, shape: &Shape) -> Vec<(String, &'static str)> {
        let all = format!("concat({})", Vec::from_iter((0..shape.width).map(cell)).join(", ' ', "));
        let unicode = r"[\xC2-\xDF][\xA0-\xBF]|[\xE0-\xEF][\xA0-\xBF]{2}|[\xF0-\xF4][\xA0-\xBF]{3}";
        // All that is not ASCII in a cell can be read as UTF-8.
        let is_unicode = format!(r"^[\x00-\x7F]*(({unicode})[\x00-\x7F]*)+$");
        let fault =
            (self.matches(&all, &is_unicode), "it is in UTF-8, where the view expects cp1252");
        Vec::from_iter((shape.encoding == Encoding::Cp1252).then_some(fault))
    }

    fn sizes(&self, view: &View, condition: &str) -> String {
        format!(
            "SELECT {}, size AS atomicfs_size FROM read_blob({}) WHERE {condition}",
            Naming::by_pattern(view).columns("filename"),
            globs(view)
        )
    }

    fn column_name(&self, at: usize, width: usize) -> String {
        format!("column{at:0digits$}", digits = (width - 1).to_string().len())
    }
}
