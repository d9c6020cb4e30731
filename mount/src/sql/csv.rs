//! The query of a table of CSV, from the cells that an engine reads as text.
//!
//! Each group of parts has a branch. It checks every row's width and every part's header, so that
//! what comes later and does not fit is an error.

use anyhow::Result;

use super::values::{AGAIN, Fault, PART, Syntax, Values, fault};
use super::{View, keys};
use crate::survey::csv::{Group, NULL_MARK, Shape, Table};

/// Whether a row is above its part's header, and whether it is above its first row of data.
pub const IS_TITLE: &str = "atomicfs_is_title";
pub const IS_TOP: &str = "atomicfs_is_top";

pub fn cell(at: usize) -> String {
    format!("atomicfs_{at}")
}

pub trait Cells: Syntax {
    /// A query of the parts for which `condition` holds, with `PART`, the keys, `IS_TITLE`, `IS_TOP`
    /// and each `cell`. A cell that a row lacks is null, and there is one cell more than the group's width.
    fn cells(&self, view: &View, table: &Table, group: &Group, condition: &str) -> Result<String>;
    /// What the engine would silently misread in parts of this shape.
    fn faults(&self, table: &Table, shape: &Shape) -> Vec<(String, &'static str)>;
    /// A query of the parts for which `condition` holds, with `PART`, the keys and `atomicfs_size`.
    fn sizes(&self, view: &View, condition: &str) -> String;
    /// What the engine calls a column without a name.
    fn column_name(&self, at: usize, width: usize) -> String;
}

/// The condition that a part is in one of a group's runs.
fn membership(sql: &dyn Syntax, table: &Table, group: usize) -> String {
    let runs =
        table.runs.iter().enumerate().filter(|(_, run)| run.1 == group).map(|(at, (first, _))| {
            let from = (at > 0).then(|| format!("{PART} >= {}", sql.literal(first)));
            let to =
                table.runs.get(at + 1).map(|(next, _)| format!("{PART} < {}", sql.literal(next)));
            let bounds = Vec::from_iter(from.into_iter().chain(to));
            if bounds.is_empty() { "true".to_owned() } else { bounds.join(" AND ") }
        });
    let runs = Vec::from_iter(runs).join(" OR ");
    if table.blanks.is_empty() {
        runs
    } else {
        format!("({runs}) AND NOT {}", is_among(sql, &table.blanks))
    }
}

fn is_among(sql: &dyn Syntax, parts: &[(String, u64)]) -> String {
    let names = Vec::from_iter(parts.iter().map(|(name, _)| sql.literal(name)));
    format!("({PART} IN ({}))", names.join(", "))
}

/// The condition that a row is data, and what can be wrong with a row.
fn row_rules(sql: &impl Cells, table: &Table, group: &Group) -> (String, Vec<Fault>) {
    let Shape { width, header, .. } = &group.shape;
    let trimmed = |at: usize| format!("trim(coalesce({}, ''))", cell(at));
    let all = Vec::from_iter((0..*width).map(trimmed)).join(", ");
    let is_row = |names: &[String]| {
        // DuckDB trims more kinds of space than the survey has.
        let pairs = names.iter().enumerate().map(|(at, it)| {
            let name = sql.literal(it);
            format!(
                "{} = {}",
                trimmed(at),
                if it.is_ascii() { name } else { format!("trim({name})") }
            )
        });
        format!("({})", Vec::from_iter(pairs).join(" AND "))
    };
    let mut not_data = vec![IS_TOP.to_owned()];
    if *width > 1 {
        not_data.push(format!("{} IS NULL AND {} = ''", cell(1), trimmed(0)));
    }
    if *width > 1 && !table.padded.is_empty() {
        let is_padded = is_among(sql, &table.padded);
        not_data.push(format!("concat({all}) = '' AND {} IS NULL AND {is_padded}", cell(*width)));
    }
    let is_data = format!("NOT ({})", not_data.join(" OR "));

    let mut faults = Vec::new();
    let mut add = |condition: String, problem: &str| {
        faults.push(fault(sql, condition, &sql.literal(&format!("{problem}; {AGAIN}"))));
    };
    let is_long = format!("{} IS NOT NULL", cell(*width));
    if let Some(names) = header {
        add(
            format!("{IS_TOP} AND NOT {IS_TITLE} AND ({is_long} OR NOT ({}))", is_row(names)),
            "its header is not the one that the view expects",
        );
    }
    if group.shape.titles + group.shape.empty_lines > 0 {
        let is_header = header.as_ref().map_or("false".to_owned(), |it| is_row(it));
        let filled = (0..*width).map(|at| format!("{} <> ''", trimmed(at)));
        let filled = Vec::from_iter(filled).join(if header.is_some() { " AND " } else { " OR " });
        add(
            format!("{IS_TITLE} AND ({filled} OR {is_header})"),
            "it lacks the lines that the view expects above its table",
        );
    }
    let is_short =
        if *width > 1 { format!(" OR {} IS NULL", cell(width - 1)) } else { String::new() };
    add(
        format!("{is_data} AND ({is_long}{is_short})"),
        &format!("a row has more or fewer values than {width}"),
    );
    let declared: Option<Vec<_>> = table.columns.iter().map(|it| it.name.clone()).collect();
    if let Some(names) =
        header.as_ref().or(declared.as_ref()).filter(|it| *width > 1 && it.len() == *width)
    {
        add(format!("{is_data} AND {}", is_row(names)), "a row is a header");
    }
    for at in (0..*width).filter(|at| !group.cells.iter().flatten().any(|it| it.0 == *at)) {
        add(
            format!("{is_data} AND {} <> ''", trimmed(at)),
            "a row has a value in a column without a name",
        );
    }
    if table.is_tsv && table.quirks.spanning_value.is_none() {
        let spans = (0..*width).map(|at| sql.matches(&cell(at), r"\t(?s:.)*\n|\n(?s:.)*\t"));
        add(Vec::from_iter(spans).join(" OR "), "a stray quote may have joined several rows");
    }
    for (condition, problem) in sql.faults(table, &group.shape) {
        add(condition, problem);
    }
    (is_data, faults)
}

pub fn query(sql: &impl Cells, view: &View, table: &Table) -> Result<String> {
    let names = Vec::from_iter(table.columns.iter().enumerate().map(|(at, column)| {
        column.name.clone().unwrap_or_else(|| sql.column_name(at, table.columns.len()))
    }));
    let shown = || names.iter().enumerate().filter(|(_, name)| !keys::has(view.layout, name));
    let (keys, key_faults) = keys::columns(sql, view.layout);
    let null = |at: usize| format!("CAST(NULL AS {})", sql.type_name(table.columns[at].kind));
    let mut branches = Vec::new();
    for (number, group) in table.groups.iter().enumerate() {
        let source = sql.cells(view, table, group, &membership(sql, table, number))?;
        let (is_data, mut faults) = row_rules(sql, table, group);
        faults.extend_from_slice(&key_faults);
        let mut values = Values::new(sql, false);
        let mut columns = Vec::from_iter(shown().map(|(at, name)| {
            let value = group.cells[at].map_or_else(
                || null(at),
                |(place, reading)| {
                    let mut text = cell(place);
                    if group.shape.dialect.is_spaced {
                        text = format!("trim({text})");
                    }
                    text = format!("nullif({text}, {})", sql.literal(NULL_MARK));
                    // An engine may test a condition on a column before it has left the header out.
                    values.read(
                        &format!("(CASE WHEN NOT {IS_TOP} THEN nullif({text}, '') END)"),
                        reading,
                        name,
                    )
                },
            );
            format!("{value} AS {}", sql.identifier(name))
        }));
        columns.extend_from_slice(&keys);
        branches.push(format!(
            "{} FROM ({source}) WHERE {}",
            values.select(&columns),
            sql.checked(&is_data, &faults)
        ));
    }
    // What is left out of these parts is known to be no data only while they stay as they are.
    let fixed = [(&table.blanks, "was blank"), (&table.padded, "ended with bare delimiters")];
    for (parts, state) in fixed.into_iter().filter(|(parts, _)| !parts.is_empty()) {
        let mut columns = Vec::from_iter(
            shown().map(|(at, name)| format!("{} AS {}", null(at), sql.identifier(name))),
        );
        columns.extend_from_slice(&keys);
        let known = parts.iter().map(|(name, size)| sql.literal(&format!("{name}/{size}")));
        let has_changed = format!(
            "concat({PART}, '/', {}) NOT IN ({})",
            sql.text_of("atomicfs_size"),
            Vec::from_iter(known).join(", ")
        );
        let problem =
            sql.literal(&format!("it {state}, and has changed; run `atomicfs views` again"));
        branches.push(format!(
            "SELECT {} FROM ({}) WHERE {}",
            columns.join(", "),
            sql.sizes(view, &is_among(sql, parts)),
            sql.checked("atomicfs_size IS NULL", &[fault(sql, has_changed, &problem)])
        ));
    }
    Ok(branches.join(" UNION ALL "))
}
