//! ClickHouse's query of a table of JSON Lines. It reads each scalar as text.

use anyhow::{Result, bail, ensure};

use super::{Clickhouse, identifier, literal, rows};
use crate::sql::csv::cell;
use crate::sql::values::{Syntax, Values};
use crate::sql::{View, keys};
use crate::survey::Type;
use crate::survey::json::{Field, Table, Value};

const SETTINGS: &str = "input_format_skip_unknown_fields = 0, input_format_null_as_default = 1, \
    input_format_json_ignore_unknown_keys_in_named_tuple = 0, optimize_count_from_files = 0, \
    allow_suspicious_variant_types = 1";
/// ClickHouse reads any value as a `String`, but only a string as this, which it tries first.
const QUOTED: &str = "FixedString(64)";

/// The fields as a list of columns: as the parts have them, or as the view does.
fn structure(fields: &[Field], is_written: bool) -> Result<String> {
    let mut columns = Vec::new();
    for it in fields {
        ensure!(
            !it.key.is_empty() && it.key != "_path",
            "ClickHouse cannot read the key {:?}",
            it.key
        );
        let name = identifier(if is_written { &it.key } else { &it.name });
        columns.push(format!("{name} {}", type_name(&it.value, is_written)?));
    }
    Ok(columns.join(", "))
}

fn type_name(value: &Value, is_written: bool) -> Result<String> {
    Ok(match value {
        Value::Scalar(reading) if !is_written => Clickhouse.type_name(reading.kind),
        Value::Scalar(_) if value.is_unquoted() => format!("Variant({QUOTED}, String)"),
        Value::Scalar(_) | Value::Mixed => Clickhouse.type_name(Type::Text),
        Value::List(item) => format!("Array({})", type_name(item, is_written)?),
        Value::Struct(fields) => format!("Tuple({})", structure(fields, is_written)?),
    })
}

fn read(values: &mut Values, written: &str, value: &Value, name: &str, depth: usize) -> String {
    match value {
        Value::Scalar(reading) if value.is_unquoted() => {
            let text = format!(
                "coalesce(variantElement({written}, 'String'), \
                 concat('\"', toStringCutToZero(variantElement({written}, '{QUOTED}')), '\"'))"
            );
            values.read(&text, *reading, name)
        }
        Value::Scalar(reading) => values.read(written, *reading, name),
        Value::Mixed => written.to_owned(),
        Value::List(item) => {
            let inner = format!("atomicfs_item{depth}");
            format!(
                "arrayMap({inner} -> {}, {written})",
                read(values, &inner, item, name, depth + 1)
            )
        }
        Value::Struct(fields) => {
            let members = Vec::from_iter(fields.iter().enumerate().map(|(at, it)| {
                let written = format!("tupleElement({written}, {})", at + 1);
                read(values, &written, &it.value, &format!("{name}.{}", it.name), depth)
            }));
            format!("tuple({})", members.join(", "))
        }
    }
}

pub fn query(view: &View, table: &Table) -> Result<String> {
    if let Some(place) = &table.not_finite {
        bail!("ClickHouse cannot read the NaN or Infinity on {place}, which is not JSON");
    }
    let mut values = Values::new(&Clickhouse, true);
    let (mut written, mut columns) = (Vec::new(), Vec::new());
    for (at, field) in table.fields.iter().enumerate() {
        written.push(format!("{} AS {}", identifier(&field.key), cell(at)));
        if !keys::has(view.layout, &field.name) {
            let value = read(&mut values, &cell(at), &field.value, &field.name, 0);
            let kind = type_name(&field.value, false)?;
            columns.push(format!("CAST({value} AS {kind}) AS {}", identifier(&field.name)));
        }
    }
    columns.extend(keys::columns(&Clickhouse, view.layout).0);
    let format = format!("'JSONEachRow', {}", literal(&structure(&table.fields, true)?));
    // ClickHouse would treat the keys that a query does not use as unknown, so all are used.
    let all = Vec::from_iter(table.fields.iter().map(|it| identifier(&it.key))).join(", ");
    let source = rows(view, &written, &format, &format!("NOT ignore({all})"), SETTINGS);
    Ok(format!("{} FROM ({source})", values.select(&columns)))
}
