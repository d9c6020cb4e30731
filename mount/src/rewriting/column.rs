//! Rows in memory, as Parquet has them: for each leaf column, its levels and its values' bytes.

use anyhow::{Result, ensure};
use parquet::basic::Type as Physical;
use parquet::data_type::AsBytes;
use parquet::schema::types::ColumnDescPtr;

/// What the writer needs for each string, besides its bytes.
const STRING_BYTES: usize = 32;

#[derive(Clone)]
pub struct Column {
    pub descriptor: ColumnDescPtr,
    /// `None` for strings.
    pub width: Option<usize>,
    /// Empty where the schema leaves them no choice.
    pub definitions: Vec<i16>,
    pub repetitions: Vec<i16>,
    /// The values that are not null, one after the other, and where each ends if they are strings.
    pub bytes: Vec<u8>,
    pub ends: Vec<usize>,
    pub value_count: usize,
}

pub struct Rows {
    pub columns: Vec<Column>,
    pub count: usize,
}

/// Where a row begins in a column: its first level, and its first value.
#[derive(Clone, Copy, Default)]
pub struct Position(usize, usize);

pub fn take<'a>(from: &mut &'a [u8], len: usize) -> Result<&'a [u8]> {
    from.split_off(..len).ok_or_else(|| anyhow::anyhow!("a row is cut short"))
}

pub fn take_len(from: &mut &[u8]) -> Result<usize> {
    Ok(u32::from_le_bytes(take(from, 4)?.try_into()?) as usize)
}

pub fn take_string<'a>(from: &mut &'a [u8]) -> Result<&'a [u8]> {
    let len = take_len(from)?;
    take(from, len)
}

pub fn put_len(to: &mut Vec<u8>, len: usize) -> Result<()> {
    to.extend_from_slice(&u32::try_from(len)?.to_le_bytes());
    Ok(())
}

impl Column {
    pub fn new(descriptor: &ColumnDescPtr) -> Self {
        let width = match descriptor.physical_type() {
            Physical::BOOLEAN => Some(1),
            Physical::INT32 | Physical::FLOAT => Some(4),
            Physical::INT64 | Physical::DOUBLE => Some(8),
            Physical::INT96 => Some(12),
            Physical::FIXED_LEN_BYTE_ARRAY => {
                Some(descriptor.type_length().unsigned_abs() as usize)
            }
            Physical::BYTE_ARRAY => None,
        };
        let (definitions, repetitions, bytes, ends) = Default::default();
        Self {
            descriptor: descriptor.clone(),
            width,
            definitions,
            repetitions,
            bytes,
            ends,
            value_count: 0,
        }
    }

    pub fn push(&mut self, value: &[u8]) {
        self.bytes.extend_from_slice(value);
        self.value_count += 1;
        if self.width.is_none() {
            self.ends.push(self.bytes.len());
        }
    }

    /// Adds values that have these many bytes in all.
    pub fn extend<T: AsBytes>(&mut self, values: &[T], bytes: usize) {
        let mut at = self.bytes.len();
        self.bytes.resize(at + bytes, 0);
        for value in values.iter().map(T::as_bytes) {
            self.bytes[at..at + value.len()].copy_from_slice(value);
            at += value.len();
            if self.width.is_none() {
                self.ends.push(at);
            }
        }
        self.value_count += values.len();
    }

    pub fn range(&self, value: usize) -> std::ops::Range<usize> {
        match self.width {
            Some(width) => value * width..(value + 1) * width,
            None => value.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[value],
        }
    }

    pub fn values(&self) -> impl Iterator<Item = &[u8]> + Clone {
        (0..self.value_count).map(|at| &self.bytes[self.range(at)])
    }

    pub fn decoded_bytes(&self) -> usize {
        self.bytes.len()
            + 2 * (self.definitions.len() + self.repetitions.len())
            + 4 * self.ends.len()
    }

    fn memory_bytes(&self) -> usize {
        let is_string = matches!(
            self.descriptor.physical_type(),
            Physical::BYTE_ARRAY | Physical::FIXED_LEN_BYTE_ARRAY
        );
        self.decoded_bytes() + usize::from(is_string) * STRING_BYTES * self.value_count
    }

    /// Each row's value, in a column that is in no list.
    pub fn cells(&self, rows: usize) -> impl Iterator<Item = Option<&[u8]>> {
        let (present, mut values) = (self.descriptor.max_def_level(), 0..);
        (0..rows).map(move |row| {
            let is_present = present == 0 || self.definitions[row] == present;
            is_present.then(|| &self.bytes[self.range(values.next().unwrap_or(0))])
        })
    }

    fn encode(&self, Position(level, value): &mut Position, to: &mut Vec<u8>) -> Result<()> {
        let mut levels = *level..*level + 1;
        if self.descriptor.max_rep_level() > 0 {
            levels.end += self.repetitions[levels.end..].iter().take_while(|&&it| it != 0).count();
            put_len(to, levels.len())?;
            to.extend(self.repetitions[levels.clone()].iter().flat_map(|it| it.to_le_bytes()));
        }
        let present = self.descriptor.max_def_level();
        *level = levels.end;
        for level in levels {
            if present > 0 {
                to.extend_from_slice(&self.definitions[level].to_le_bytes());
            }
            if present == 0 || self.definitions[level] == present {
                let bytes = &self.bytes[self.range(*value)];
                if self.width.is_none() {
                    put_len(to, bytes.len())?;
                }
                to.extend_from_slice(bytes);
                *value += 1;
            }
        }
        Ok(())
    }

    fn decode(&mut self, from: &mut &[u8]) -> Result<()> {
        let mut levels = 1;
        if self.descriptor.max_rep_level() > 0 {
            levels = take_len(from)?;
            let (pairs, _) = take(from, 2 * levels)?.as_chunks();
            self.repetitions.extend(pairs.iter().map(|it| i16::from_le_bytes(*it)));
        }
        let present = self.descriptor.max_def_level();
        for _ in 0..levels {
            if present > 0 {
                self.definitions.push(i16::from_le_bytes(take(from, 2)?.try_into()?));
            }
            if present == 0 || self.definitions.last() == Some(&present) {
                self.push(match self.width {
                    Some(width) => take(from, width)?,
                    None => take_string(from)?,
                });
            }
        }
        Ok(())
    }
}

impl Rows {
    pub fn new(columns: &[ColumnDescPtr]) -> Self {
        Self { columns: columns.iter().map(Column::new).collect(), count: 0 }
    }

    /// It keeps no memory, since the next rows may need theirs in other columns.
    pub fn take(&mut self) -> Self {
        let columns = self.columns.iter().map(|column| Column::new(&column.descriptor)).collect();
        std::mem::replace(self, Self { columns, count: 0 })
    }

    pub fn clear(&mut self) {
        self.take();
    }

    pub fn memory_bytes(&self) -> usize {
        self.columns.iter().map(Column::memory_bytes).sum()
    }

    /// Adds the row at `positions` to `to`, and moves them on to the next.
    pub fn encode(&self, positions: &mut [Position], to: &mut Vec<u8>) -> Result<()> {
        self.columns.iter().zip(positions).try_for_each(|(column, at)| column.encode(at, to))
    }

    /// Adds a row that [`Self::encode`] has made.
    pub fn decode(&mut self, mut row: &[u8]) -> Result<()> {
        self.columns.iter_mut().try_for_each(|column| column.decode(&mut row))?;
        ensure!(row.is_empty(), "a row is too long");
        self.count += 1;
        Ok(())
    }
}
