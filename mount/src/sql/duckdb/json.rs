//! DuckDB's query of a table of JSON Lines. It takes each row apart key by key.

use anyhow::{Result, bail};

use super::{Duckdb, Naming, PATH, globs, identifier, literal};
use crate::sql::values::{AGAIN, Fault, Syntax, Values, fault, is_a_double};
use crate::sql::{View, keys};
use crate::survey::Type;
use crate::survey::json::{Field, MAX_DIGITS, Table, Value};

const MAP: &str = "MAP(VARCHAR, JSON)";

/// `found` is the list of an object's keys.
fn unknown_key(found: &str, fields: &[Field]) -> Fault {
    let known = Vec::from_iter(fields.iter().map(|it| literal(&it.key))).join(", ");
    let problem = format!(
        "concat('a row has a key twice, or one that the view lacks, among ', {found}::VARCHAR, '; {AGAIN}')"
    );
    let is_odd = format!(
        "CASE WHEN {found} <> [{known}] THEN \
         NOT list_has_all([{known}], {found}) OR list_unique({found}) < len({found}) END"
    );
    fault(&Duckdb, is_odd, &problem)
}

/// A value as it is written, so that a string keeps its quotes.
fn written(json: &str) -> String {
    format!("nullif({json}::VARCHAR, 'null')")
}

fn read(values: &mut Values, json: &str, value: &Value, name: &str, depth: usize) -> String {
    let inner = format!("atomicfs_item{depth}");
    match value {
        Value::Scalar(reading) if value.is_unquoted() => {
            values.read(&written(json), *reading, name)
        }
        Value::Scalar(reading) => values.read(&format!("({json} ->> '$')"), *reading, name),
        Value::Mixed => format!("({json} ->> '$')"),
        Value::List(item) => {
            let item = read(values, &inner, item, name, depth + 1);
            format!("list_transform({json}::JSON[], lambda {inner}: {item})")
        }
        Value::Struct(fields) => {
            let members = Vec::from_iter(fields.iter().map(|it| {
                let (json, name) =
                    (format!("{inner}[{}]", literal(&it.key)), format!("{name}.{}", it.name));
                format!(
                    "{} := {}",
                    identifier(&it.name),
                    read(values, &json, &it.value, &name, depth + 1)
                )
            }));
            let whole = format!(
                "CASE WHEN {inner} IS NOT NULL THEN struct_pack({}) END",
                members.join(", ")
            );
            let checked =
                Duckdb.checked(&whole, &[unknown_key(&format!("map_keys({inner})"), fields)]);
            format!("list_transform([{json}::{MAP}], lambda {inner}: {checked})[1]")
        }
    }
}

/// DuckDB's parser makes a double of each fraction. So this looks at the digits as they are written.
fn would_round(table: &Table) -> String {
    let may_round = table.fields.iter().filter(|it| {
        matches!(it.value, Value::Scalar(reading) if reading.is_declared && reading.kind == Type::Float)
    });
    let pairs = may_round.map(|it| format!(r#""{}"\s*:\s*[-\d.]+|"#, regex::escape(&it.key)));
    let others = format!(r#"{}"(\\.|[^"\\])*""#, String::from_iter(pairs));
    let fractions = format!(
        r"regexp_extract_all({}, '\d+(\.\d+|[eE])[-+\deE]*')",
        Duckdb.replace("atomicfs_json", &others, " ")
    );
    let is_kept = is_a_double(&Duckdb, "atomicfs_text", "atomicfs_text::DOUBLE", true);
    format!(
        "CASE WHEN {} THEN len(list_filter({fractions}, lambda atomicfs_text: NOT {is_kept})) > 0 END",
        Duckdb.matches("atomicfs_json", &format!(r"[1-9](\.?\d){{{MAX_DIGITS}}}"))
    )
}

pub fn query(view: &View, table: &Table) -> Result<String> {
    if let Some(place) = &table.long_fraction {
        bail!(
            "DuckDB would round the number on {place}, which has more than {MAX_DIGITS} digits; a schema with DOUBLE allows that"
        );
    }
    if let Some(part) = &table.marked {
        bail!("DuckDB cannot read JSON with a byte-order mark, which {part} has");
    }
    let mut values = Values::new(&Duckdb, true);
    let pointer =
        |it: &Field| literal(&format!("/{}", it.key.replace('~', "~0").replace('/', "~1")));
    let (mut columns, mut scalars, mut unquoted) = (Vec::new(), Vec::new(), Vec::new());
    for field in table.fields.iter().filter(|it| !keys::has(view.layout, &it.name)) {
        let value = match field.value {
            Value::Scalar(reading) if field.value.is_unquoted() => {
                unquoted.push(pointer(field));
                let json = format!("atomicfs_unquoted[{}]", unquoted.len());
                values.read(&written(&json), reading, &field.name)
            }
            Value::Scalar(reading) => {
                scalars.push(pointer(field));
                values.read(&format!("atomicfs_scalars[{}]", scalars.len()), reading, &field.name)
            }
            _ => {
                let json = format!("(atomicfs_json -> {})", pointer(field));
                read(&mut values, &json, &field.value, &field.name, 0)
            }
        };
        columns.push(format!("{value} AS {}", identifier(&field.name)));
    }
    let (keys, mut faults) = keys::columns(&Duckdb, view.layout);
    columns.extend(keys);

    faults.extend([
        fault(&Duckdb, "NOT starts_with(atomicfs_json, '{')".into(), "'a row is not an object'"),
        unknown_key("atomicfs_keys", &table.fields),
        fault(
            &Duckdb,
            would_round(table),
            &format!("'a number has more than {MAX_DIGITS} digits, and would be rounded'"),
        ),
    ]);
    let naming = Naming::by_hive(view, &["json".to_owned()]);
    Ok(format!(
        "{} FROM (SELECT json AS atomicfs_json, json_keys(json) AS atomicfs_keys, \
         json_extract_string(json, [{}]::VARCHAR[]) AS atomicfs_scalars, \
         json_extract(json, [{}]::VARCHAR[]) AS atomicfs_unquoted, {} \
         FROM read_json_objects({}, format = 'auto', {})) WHERE {}",
        values.select(&columns),
        scalars.join(", "),
        unquoted.join(", "),
        naming.columns(PATH),
        globs(view),
        naming.options(),
        Duckdb.checked("true", &faults),
    ))
}
