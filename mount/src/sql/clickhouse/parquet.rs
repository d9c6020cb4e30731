//! ClickHouse's query of a table of Parquet.
//!
//! Where ClickHouse finds the right types itself, it is left to, and so notices later parts. Otherwise
//! it is told the types. It then casts any value to those, so the query checks each part's schema.

use anyhow::{Result, bail, ensure};

use super::{Clickhouse, identifier, literal, rows};
use crate::sql::values::{AGAIN, PART, Syntax, fault, may_be_rounded};
use crate::sql::{View, keys};
use crate::survey::parquet::{Column, Columns, Kind, Table};

/// The first column, at any depth, for which ClickHouse would find no type or a wrong one.
fn misjudged(columns: &Columns) -> Option<&Column> {
    columns.all.iter().find_map(|column| {
        let differs = column.variants.iter().any(|it| it.kind != column.variants[0].kind);
        let is_hard = column.variants.iter().any(|it| match (&column.kind, &it.kind) {
            (Kind::Integer { bits, .. }, Kind::Integer { .. }) => *bits > 64,
            (Kind::Float { .. }, Kind::Float { .. })
            | (Kind::Timestamp { .. }, Kind::Timestamp { .. }) => false,
            _ => true,
        });
        (column.is_uneven || differs && is_hard).then_some(column).or(misjudged(&column.fields))
    })
}

fn structure(columns: &Columns) -> Result<String> {
    let each =
        columns.all.iter().map(|it| Ok(format!("{} {}", identifier(&it.name), type_name(it)?)));
    Ok(each.collect::<Result<Vec<_>>>()?.join(", "))
}

fn type_name(column: &Column) -> Result<String> {
    let Column { name, kind, variants, fields, .. } = column;
    if let Some(null) = variants.iter().find(|it| it.kind == Kind::Null) {
        ensure!(
            fields.all.is_empty(),
            "{name:?} is of the null type in {:?}, and a {kind} elsewhere",
            null.part
        );
    }
    let scalar = match kind {
        Kind::List => return Ok(format!("Array({})", type_name(&fields.all[0])?)),
        Kind::Struct => return Ok(format!("Tuple({})", structure(fields)?)),
        Kind::Other(_) => bail!("it cannot be told the type of {name:?}, which is {kind}"),
        Kind::Null => "Int32".to_owned(),
        Kind::Boolean => "Bool".to_owned(),
        Kind::Integer { bits, is_signed } => {
            format!("{}Int{bits}", if *is_signed { "" } else { "U" })
        }
        Kind::Float { bits } => format!("Float{}", bits.max(&32)),
        Kind::Decimal { precision, scale } => format!("Decimal({precision}, {scale})"),
        Kind::String => "String".to_owned(),
        Kind::Date => "Date32".to_owned(),
        Kind::Timestamp { digits, .. } => format!("DateTime64({digits}, 'UTC')"),
    };
    Ok(format!("Nullable({scalar})"))
}

/// What the format `ParquetMetadata` can give as a leaf's logical type, or else as its physical type.
fn stored_as(kind: &Kind) -> Vec<String> {
    let words = |all: &[&str]| Vec::from_iter(all.iter().map(ToString::to_string));
    match *kind {
        Kind::List | Kind::Struct | Kind::Other(_) => Vec::new(),
        Kind::Null => words(&["Null"]),
        Kind::Boolean => words(&["BOOLEAN"]),
        Kind::Integer { bits, is_signed } => {
            let logical = format!("Int(bitWidth={bits}, isSigned={is_signed})");
            Vec::from_iter(is_signed.then(|| format!("INT{bits}")).into_iter().chain([logical]))
        }
        Kind::Float { bits: 16 } => words(&["Float16"]),
        Kind::Float { bits: 32 } => words(&["FLOAT"]),
        Kind::Float { .. } => words(&["DOUBLE"]),
        Kind::Decimal { precision, scale } => {
            vec![format!("Decimal(precision={precision}, scale={scale})")]
        }
        Kind::String => words(&["String", "Enum", "BYTE_ARRAY"]),
        Kind::Date => words(&["Date"]),
        Kind::Timestamp { digits, is_utc } => {
            let unit = ["milli", "micro", "nano"][digits as usize / 3 - 1];
            let logical = format!("Timestamp(isAdjustedToUTC={is_utc}, timeUnit={unit}seconds)");
            Vec::from_iter((digits == 9).then(|| "INT96".to_owned()).into_iter().chain([logical]))
        }
    }
}

/// Each leaf's path with each type that it may have, as literals.
fn known_leaves(columns: &Columns, known: &mut Vec<String>) {
    for column in &columns.all {
        for it in &column.variants {
            let kinds = [&it.kind, &column.kind, &Kind::Null].into_iter().flat_map(stored_as);
            known.extend(kinds.map(|kind| literal(&format!("{} {kind}", it.path))));
        }
        known_leaves(&column.fields, known);
    }
}

/// The condition that fails if a part has a column or a type that the view does not expect, or if
/// an integer may have been rounded.
fn checks(view: &View, columns: &Columns) -> String {
    let mut known = Vec::new();
    known_leaves(columns, &mut known);
    known.sort();
    known.dedup();
    let leaves = "arrayMap(it -> concat(it.path, ' ', if(it.logical_type = 'None', it.physical_type, \
        replaceRegexpOne(it.logical_type, ', is_from.*', ')'))), columns)";
    let others = [format!(
        "arrayFilter(it -> it NOT IN ({}), {leaves}) AS atomicfs_others",
        known.join(", ")
    )];
    let footers = rows(view, &others, "'ParquetMetadata'", "true", "optimize_count_from_files = 0");
    let problem = format!("concat('the view lacks its column ', atomicfs_others[1], '; {AGAIN}')");
    let is_odd = Clickhouse
        .checked("0", &[fault(&Clickhouse, "notEmpty(atomicfs_others)".into(), &problem)]);
    let mut checks = vec![format!("(SELECT count() FROM ({footers}) WHERE {is_odd}) = 0")];
    for column in
        columns.all.iter().filter(|it| it.has_integers() && !keys::has(view.layout, &it.name))
    {
        if let Kind::Float { bits } = column.kind {
            let fault = may_be_rounded(&Clickhouse, &column.name, &identifier(&column.name), bits);
            checks.push(Clickhouse.checked("1", &[fault]));
        }
    }
    checks.join(" AND ")
}

pub fn query(view: &View, table: &Table) -> Result<String> {
    if let Some(path) = view.layout.lookalikes.values().next() {
        bail!("ClickHouse's globs cannot leave out {path:?}, and it would take columns from it");
    }
    if let Some(column) = table.columns.all.iter().find(|it| it.name == "_path") {
        bail!(
            "ClickHouse cannot read the column \"_path\", which {:?} has",
            column.variants[0].part
        );
    }
    let (mut format, mut condition) = ("'Parquet'".to_owned(), String::new());
    if let Some(Column { name, variants, .. }) = misjudged(&table.columns) {
        let told = structure(&table.columns).map_err(|cause| {
            let parts =
                Vec::from_iter(variants.iter().map(|it| format!("{} in {:?}", it.kind, it.part)));
            cause.context(format!(
                "ClickHouse finds no one type for column {name:?} ({})",
                parts.join(", ")
            ))
        })?;
        format = format!("'Parquet', {}", literal(&told));
        condition = format!(" WHERE {}", checks(view, &table.columns));
    }
    let keys =
        view.layout.keys.iter().enumerate().flat_map(|(at, it)| [identifier(it), keys::text(at)]);
    let hidden = Vec::from_iter(keys.chain([PART.to_owned()])).join(", ");
    let columns = [vec![format!("* EXCEPT ({hidden})")], keys::columns(&Clickhouse, view.layout).0];
    let source = rows(view, &["*".into()], &format, "true", "schema_inference_mode = 'union'");
    Ok(format!("SELECT {} FROM ({source}){condition}", columns.concat().join(", ")))
}
