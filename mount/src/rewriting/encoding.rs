//! Encodes one column of one row group, with the statistics and the bloom filter that are safe for it.

use std::sync::Arc;

use anyhow::{Result, ensure};
use bytes::Bytes;
use parquet::basic::{ConvertedType, Encoding, LogicalType, Type as Physical};
use parquet::column::writer::{ColumnCloseResult, ColumnWriter, get_column_writer};
use parquet::data_type::{ByteArray, Int96};
use parquet::file::properties::{EnabledStatistics, WriterPropertiesBuilder};
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};

use super::categories::{Categories, WithoutFirstPage};
use super::chunks::Style;
use super::column::Column;
use super::keys::float;

const PAGE_ROWS: usize = 20_000;
/// How often a bloom filter says that a value may be there when it is not.
const FALSE_POSITIVES: f64 = 0.01;

/// The width of a column's values, if they are floating-point numbers.
fn float_width(column: &Column) -> Option<usize> {
    let is_float = matches!(column.descriptor.physical_type(), Physical::FLOAT | Physical::DOUBLE)
        || column.descriptor.logical_type_ref() == Some(&LogicalType::Float16);
    column.width.filter(|_| is_float)
}

pub fn has_nan(column: &Column) -> bool {
    match float_width(column) {
        None => false,
        Some(4) => column.bytes.as_chunks().0.iter().any(|it| f32::from_ne_bytes(*it).is_nan()),
        Some(8) => column.bytes.as_chunks().0.iter().any(|it| f64::from_ne_bytes(*it).is_nan()),
        Some(width) => column.bytes.chunks(width).any(|it| float(it).is_nan()),
    }
}

pub fn has_negative_zero(column: &Column) -> bool {
    let is_one = |it: &[u8]| matches!(it, [rest @ .., 0x80] if rest.iter().all(|it| *it == 0));
    float_width(column).is_some_and(|width| column.bytes.chunks(width).any(is_one))
}

/// A page of the categories alone, or no rows.
fn seeds(column: &Column, categories: Option<&Categories>) -> Column {
    let mut seeds = Column::new(&column.descriptor);
    if let Some(Categories { values, .. }) = categories.filter(|it| it.values.value_count > 0) {
        let rows = values.value_count.max(PAGE_ROWS);
        values.values().cycle().take(rows).for_each(|it| seeds.push(it));
        (seeds.definitions, seeds.repetitions) =
            (vec![column.descriptor.max_def_level(); rows], vec![0; rows]);
    }
    seeds
}

pub fn encode(
    column: Column,
    categories: Option<&Categories>,
    style: Style,
    mut properties: WriterPropertiesBuilder,
) -> Result<(Bytes, ColumnCloseResult)> {
    categories.map_or(Ok(()), |it| it.require_room(&column))?;
    let (seeds, has_nan, float_width) =
        (seeds(&column, categories), has_nan(&column), float_width(&column));
    let seed_rows = seeds.value_count;
    // Bounds leave NaN out, which most engines take for the largest number, and engines disagree on
    // the order of INT96. An engine would pass over rows that it wants.
    if seed_rows > 0 || has_nan || column.descriptor.physical_type() == Physical::INT96 {
        properties = properties.set_statistics_enabled(EnabledStatistics::None);
    }
    // A filter goes by a value's bits, and NaN can have many.
    if style.has_bloom_filter && !has_nan {
        let values = column.value_count + categories.map_or(0, |it| it.values.value_count);
        properties = properties
            .set_bloom_filter_fpp(FALSE_POSITIVES)
            .set_bloom_filter_max_ndv(values.max(1) as u64);
    }
    properties = properties.set_data_page_row_count_limit(seed_rows.max(PAGE_ROWS));
    // fastparquet gives text another type if it has a dictionary, and loses values if only some has.
    let is_text = column.descriptor.converted_type() == ConvertedType::UTF8;
    if seed_rows > 0 {
        properties =
            properties.set_dictionary_page_size_limit(1 << 30).set_data_page_size_limit(1 << 30);
    } else if is_text && style.has_dictionary && !style.has_plain_pages {
        properties = properties.set_dictionary_page_size_limit(1 << 30);
    } else if is_text && !style.has_dictionary || is_mostly_distinct(&column) {
        properties = properties.set_dictionary_enabled(false).set_encoding(Encoding::PLAIN);
    }
    let mut sink = TrackedWrite::new(Vec::new());
    let values = Some(u32::try_from(seed_rows)?).filter(|it| *it > 0);
    let pages = WithoutFirstPage { inner: SerializedPageWriter::new(&mut sink), values, offset: 0 };
    let mut writer =
        get_column_writer(column.descriptor.clone(), Arc::new(properties.build()), Box::new(pages));
    if seed_rows > 0 {
        write(&mut writer, seeds)?;
    }
    write(&mut writer, column)?;
    let mut result = writer.close()?;
    if let Some((filter, width)) = result.bloom_filter.as_mut().zip(float_width) {
        // A search for either zero has to find the other.
        for sign in [0, 0x80] {
            filter.insert(&[vec![0; width - 1], vec![sign]].concat());
        }
    }
    if seed_rows > 0 {
        result.rows_written -= seed_rows as u64;
        let metadata = result
            .metadata
            .into_builder()
            .clear_page_encoding_stats()
            .set_unencoded_byte_array_data_bytes(None);
        result.metadata = metadata
            .set_definition_level_histogram(None)
            .set_repetition_level_histogram(None)
            .build()?;
    }
    Ok((sink.into_inner()?.into(), result))
}

/// A dictionary of such values would only cost time and space. It goes by a sample.
fn is_mostly_distinct(column: &Column) -> bool {
    const SAMPLE: usize = 4096;
    let mut seen = std::collections::HashSet::with_capacity(SAMPLE);
    column.value_count >= SAMPLE
        && (0..SAMPLE).all(|at| {
            seen.insert(&column.bytes[column.range(at)]);
            at - (seen.len() - 1) <= SAMPLE / 128
        })
}

fn numbers<T, const N: usize>(bytes: &[u8], read: fn([u8; N]) -> T) -> Vec<T> {
    bytes.as_chunks().0.iter().map(|it| read(*it)).collect()
}

fn write(writer: &mut ColumnWriter, mut column: Column) -> Result<()> {
    let bytes = Bytes::from(std::mem::take(&mut column.bytes));
    let definitions = Some(column.definitions.as_slice()).filter(|it| !it.is_empty());
    let repetitions = Some(column.repetitions.as_slice()).filter(|it| !it.is_empty());
    let strings = (0..column.value_count).map(|at| ByteArray::from(bytes.slice(column.range(at))));
    let int96 = |it: [u8; 12]| Int96::from(numbers(&it, u32::from_ne_bytes));
    macro_rules! put {
        ($writer:ident, $values:expr) => {
            $writer.write_batch(&$values, definitions, repetitions)?
        };
    }
    let written = match writer {
        ColumnWriter::BoolColumnWriter(it) => put!(it, numbers(&bytes, |[byte]| byte != 0)),
        ColumnWriter::Int32ColumnWriter(it) => put!(it, numbers(&bytes, i32::from_ne_bytes)),
        ColumnWriter::Int64ColumnWriter(it) => put!(it, numbers(&bytes, i64::from_ne_bytes)),
        ColumnWriter::Int96ColumnWriter(it) => put!(it, numbers(&bytes, int96)),
        ColumnWriter::FloatColumnWriter(it) => put!(it, numbers(&bytes, f32::from_ne_bytes)),
        ColumnWriter::DoubleColumnWriter(it) => put!(it, numbers(&bytes, f64::from_ne_bytes)),
        ColumnWriter::ByteArrayColumnWriter(it) => put!(it, Vec::from_iter(strings)),
        ColumnWriter::FixedLenByteArrayColumnWriter(it) => {
            put!(it, Vec::from_iter(strings.map(Into::into)))
        }
    };
    ensure!(
        written == column.value_count,
        "{written} values were written of {}",
        column.value_count
    );
    Ok(())
}
