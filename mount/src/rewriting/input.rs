//! Reads a part's rows a batch at a time, and holds them against what its footer says.

use anyhow::{Result, ensure};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl, get_column_reader};
use parquet::data_type::{AsBytes, DataType};

use super::column::{Column, Rows};
use super::footer::{Part, decoded_bytes, unreadable};

const BATCH_BYTES: u64 = 1 << 20;
const BATCH_ROWS: u64 = 8192;
/// A dictionary can make a batch far larger than the footer says.
const MAX_BATCH_BYTES: usize = 96 << 20;

pub struct Reader {
    part: Part,
    /// The columns to read, each with its reader while that is within a row group.
    columns: Vec<(usize, Option<ColumnReader>)>,
    next_group: usize,
    rows_left: u64,
    batch_rows: u64,
    bytes_so_far: u64,
}

impl Reader {
    pub fn new(part: Part) -> Self {
        let all = 0..part.columns().len();
        Self::of_columns(part, all)
    }

    pub fn of_columns(part: Part, columns: impl Iterator<Item = usize>) -> Self {
        let columns = columns.map(|at| (at, None)).collect();
        Self { part, columns, next_group: 0, rows_left: 0, batch_rows: 0, bytes_so_far: 0 }
    }

    /// Adds a batch to `rows`, and says whether there was one.
    pub fn read_into(&mut self, rows: &mut Rows) -> Result<bool> {
        while self.rows_left == 0 {
            let Some(group) = self.part.metadata.row_groups().get(self.next_group) else {
                return Ok(false);
            };
            let bytes: u64 = group.columns().iter().map(decoded_bytes).sum();
            (self.next_group, self.rows_left) =
                (self.next_group + 1, group.num_rows().unsigned_abs());
            self.batch_rows =
                (self.rows_left.saturating_mul(BATCH_BYTES) / bytes.max(1)).clamp(1, BATCH_ROWS);
        }
        let count = self.batch_rows.min(self.rows_left);
        self.rows_left -= count;
        let (count, mut room) = (usize::try_from(count)?, MAX_BATCH_BYTES);
        for (at, slot) in &mut self.columns {
            let column = &mut rows.columns[*at];
            let mut reader = match slot.take() {
                Some(reader) => reader,
                None => open(&self.part, self.next_group - 1, *at)?,
            };
            let before = column.decoded_bytes();
            read(&mut reader, count, column, &mut room)?;
            self.bytes_so_far += (column.decoded_bytes() - before) as u64;
            if self.rows_left > 0 {
                *slot = Some(reader);
            } else {
                read(&mut reader, 0, column, &mut room)?;
            }
        }
        rows.count += count;
        self.part.require_modest(self.bytes_so_far).map(|()| true)
    }
}

fn open(part: &Part, group: usize, at: usize) -> Result<ColumnReader> {
    let (descriptor, pages) = (part.columns()[at].clone(), Box::new(part.pages(group, at)?));
    Ok(if part.has_wide_deltas(group, at) {
        ColumnReader::Int64ColumnReader(ColumnReaderImpl::new(descriptor, pages))
    } else {
        get_column_reader(descriptor, pages)
    })
}

/// Reads exactly so many rows. With none to read, it checks that none is left.
fn read(
    reader: &mut ColumnReader,
    rows: usize,
    column: &mut Column,
    room: &mut usize,
) -> Result<()> {
    match reader {
        ColumnReader::Int64ColumnReader(it) if column.width == Some(4) => {
            let mut wide = Column { width: Some(8), ..Column::new(&column.descriptor) };
            read_typed(it, rows, &mut wide, room)?;
            column.definitions.append(&mut wide.definitions);
            column.repetitions.append(&mut wide.repetitions);
            for value in wide.bytes.as_chunks().0 {
                #[expect(clippy::cast_possible_truncation, reason = "see `has_wide_deltas`")]
                column.push(&(i64::from_ne_bytes(*value) as i32).to_ne_bytes());
            }
            Ok(())
        }
        ColumnReader::BoolColumnReader(it) => read_typed(it, rows, column, room),
        ColumnReader::Int32ColumnReader(it) => read_typed(it, rows, column, room),
        ColumnReader::Int64ColumnReader(it) => read_typed(it, rows, column, room),
        ColumnReader::Int96ColumnReader(it) => read_typed(it, rows, column, room),
        ColumnReader::FloatColumnReader(it) => read_typed(it, rows, column, room),
        ColumnReader::DoubleColumnReader(it) => read_typed(it, rows, column, room),
        ColumnReader::ByteArrayColumnReader(it) => read_typed(it, rows, column, room),
        ColumnReader::FixedLenByteArrayColumnReader(it) => read_typed(it, rows, column, room),
    }
}

fn read_typed<T: DataType>(
    reader: &mut ColumnReaderImpl<T>,
    rows: usize,
    column: &mut Column,
    room: &mut usize,
) -> Result<()> {
    let (mut values, levels_before) =
        (Vec::new(), (column.definitions.len(), column.repetitions.len()));
    let (definitions, repetitions) = (Some(&mut column.definitions), Some(&mut column.repetitions));
    let (read, ..) = reader
        .read_records(rows.max(1), definitions, repetitions, &mut values)
        .map_err(unreadable)?;
    let (definitions, repetitions) =
        (&column.definitions[levels_before.0..], &column.repetitions[levels_before.1..]);
    let is_within = |levels: &[i16], most| {
        levels.iter().map(|it| it.cast_unsigned()).max() <= Some(i16::cast_unsigned(most))
    };
    let descriptor = &column.descriptor;
    let starts = repetitions.iter().filter(|&&level| level == 0).count();
    let is_sound = read == rows
        && (repetitions.is_empty() || (repetitions[0] == 0 && starts == rows))
        && is_within(definitions, descriptor.max_def_level())
        && is_within(repetitions, descriptor.max_rep_level())
        && column.width.is_none_or(|width| values.iter().all(|it| it.as_bytes().len() == width));
    ensure!(
        is_sound,
        "it is corrupt: column {} does not have the rows that the footer says",
        descriptor.path()
    );
    let bytes: usize = values.iter().map(|it| it.as_bytes().len()).sum();
    ensure!(
        bytes <= *room,
        "it expands to more than {} MiB within a few rows",
        MAX_BATCH_BYTES >> 20
    );
    *room -= bytes;
    column.extend(&values, bytes);
    Ok(())
}
