//! `order_by`: turns each row's key into bytes that sort as it does. Nulls come last.

use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};
use arrow_array::{ArrayRef, BinaryArray, Decimal128Array, Float64Array, Int64Array, UInt64Array};
use arrow_row::{RowConverter, SortField};
use arrow_schema::SortOptions;
use atomicfs_engine::internal::SortKey;
use parquet::basic::{ConvertedType, LogicalType, SortOrder, Type as Physical};
use parquet::file::metadata::SortingColumn;
use parquet::schema::types::{ColumnDescPtr, ColumnDescriptor};

use super::column::{Column, Rows};

/// How a column's stored values compare.
#[derive(Clone, Copy)]
enum Order {
    Signed,
    Unsigned,
    Float,
    Int96,
    Decimal,
    Bytes,
}

pub struct Keys {
    /// Each one's column, and whether it is descending.
    keys: Vec<(usize, Order, bool)>,
    converter: RowConverter,
}

fn order_of(column: &ColumnDescriptor) -> Option<Order> {
    Some(match (column.physical_type(), column.sort_order()) {
        (Physical::INT96, _) => Order::Int96,
        (Physical::FLOAT | Physical::DOUBLE, _) => Order::Float,
        _ if column.logical_type_ref() == Some(&LogicalType::Float16) => Order::Float,
        (_, SortOrder::UNDEFINED) => return None,
        (Physical::BOOLEAN, _) | (Physical::INT32 | Physical::INT64, SortOrder::UNSIGNED) => {
            Order::Unsigned
        }
        (Physical::INT32 | Physical::INT64, _) => Order::Signed,
        _ if column.converted_type() == ConvertedType::DECIMAL => Order::Decimal,
        _ => Order::Bytes,
    })
}

/// The column that has exactly this name, or else the only one that has it in another case.
fn find(columns: &[ColumnDescPtr], path: &[String]) -> Result<usize> {
    let lower = |path: &[String]| Vec::from_iter(path.iter().map(|it| it.to_lowercase()));
    let alike = Vec::from_iter(
        (0..columns.len())
            .filter(|&at| lower(columns[at].path().parts()).starts_with(&lower(path))),
    );
    let name = path.join(".");
    let at = match (alike.iter().find(|&&at| columns[at].path().parts() == path), alike.as_slice())
    {
        (Some(at), _) | (None, [at]) => *at,
        (None, []) => bail!("order_by names {name:?}, which is not one of its columns"),
        _ => bail!("order_by names {name:?}, which is more than one value in a row"),
    };
    let is_single =
        columns[at].max_rep_level() == 0 && columns[at].path().parts().len() == path.len();
    ensure!(is_single, "order_by names {name:?}, which is a list, a map or a struct");
    Ok(at)
}

fn unsigned(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

fn signed(bytes: &[u8]) -> i64 {
    let spare = 64 - 8 * bytes.len();
    (unsigned(bytes) << spare).cast_signed() >> spare
}

/// NaN is larger than every number, and the two zeros are equal.
pub fn float(bytes: &[u8]) -> f64 {
    let value = match *bytes {
        [a, b] => half::f16::from_le_bytes([a, b]).into(),
        [a, b, c, d] => f32::from_le_bytes([a, b, c, d]).into(),
        _ => f64::from_bits(unsigned(bytes)),
    };
    if value.is_nan() { f64::NAN.abs() } else { value + 0.0 }
}

/// A big-endian number of any length in two's complement, as its sign and length and its digits.
fn decimal(bytes: &[u8]) -> Vec<u8> {
    let is_negative = bytes.first().is_some_and(|first| first & 0x80 != 0);
    let digits =
        &bytes[bytes.iter().take_while(|&&it| it == if is_negative { 0xFF } else { 0 }).count()..];
    let len = digits.len() as u64;
    [&(if is_negative { (1 << 63) - 1 - len } else { (1 << 63) + len }).to_be_bytes(), digits]
        .concat()
}

fn array(column: &Column, order: Order, rows: usize) -> ArrayRef {
    const DAY_NANOS: i128 = 86_400_000_000_000;
    let cells = column.cells(rows);
    let nanos = |it: &[u8]| i128::from(signed(&it[8..])) * DAY_NANOS + i128::from(signed(&it[..8]));
    match order {
        Order::Signed => Arc::new(Int64Array::from_iter(cells.map(|it| it.map(signed)))),
        Order::Unsigned => Arc::new(UInt64Array::from_iter(cells.map(|it| it.map(unsigned)))),
        Order::Float => Arc::new(Float64Array::from_iter(cells.map(|it| it.map(float)))),
        Order::Int96 => Arc::new(Decimal128Array::from_iter(cells.map(|it| it.map(nanos)))),
        Order::Decimal => Arc::new(BinaryArray::from_iter(cells.map(|it| it.map(decimal)))),
        Order::Bytes => Arc::new(BinaryArray::from_iter(cells)),
    }
}

impl Keys {
    pub fn new(columns: &[ColumnDescPtr], order_by: &[SortKey]) -> Result<Self> {
        let (mut keys, mut fields) = (Vec::<(usize, Order, bool)>::new(), Vec::new());
        for SortKey { path, descending } in order_by {
            let at = find(columns, path)?;
            let order = order_of(&columns[at]).ok_or_else(|| {
                anyhow!("order_by names {:?}, whose type has no order", path.join("."))
            })?;
            if keys.iter().all(|(earlier, ..)| *earlier != at) {
                let options = SortOptions { descending: *descending, nulls_first: false };
                let kind = array(&Column::new(&columns[at]), order, 0).data_type().clone();
                fields.push(SortField::new_with_options(kind, options));
                keys.push((at, order, *descending));
            }
        }
        Ok(Self { keys, converter: RowConverter::new(fields)? })
    }

    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.keys.iter().map(|(at, ..)| *at)
    }

    pub fn of(&self, rows: &Rows) -> Result<arrow_row::Rows> {
        let arrays =
            self.keys.iter().map(|&(at, order, _)| array(&rows.columns[at], order, rows.count));
        Ok(self.converter.convert_columns(&Vec::from_iter(arrays))?)
    }

    pub fn for_footer(&self) -> Vec<SortingColumn> {
        let column = |&(at, _, descending): &(usize, Order, bool)| {
            Some(SortingColumn { column_idx: at.try_into().ok()?, descending, nulls_first: false })
        };
        self.keys.iter().map_while(column).collect()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn decimals_of_any_length_sort_as_numbers() {
        let mut random = fastrand::Rng::with_seed(7);
        let mut number = || {
            let (value, padding) = (random.i128(..) >> random.u32(..128), random.usize(..3));
            let significant =
                129 - if value < 0 { value.leading_ones() } else { value.leading_zeros() };
            let len = (significant.div_ceil(8) as usize + padding).min(16);
            (value, super::decimal(&value.to_be_bytes()[16 - len..]))
        };
        for _ in 0..20_000 {
            let (one, other) = (number(), number());
            assert_eq!(one.0.cmp(&other.0), one.1.cmp(&other.1), "{} and {}", one.0, other.0);
        }
    }
}
