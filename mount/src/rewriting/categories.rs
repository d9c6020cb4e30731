//! Keeps the categories of pandas and Arrow: their order, and those that no row uses.
//!
//! Their only record is the dictionary page of each chunk. A column writer makes that page from
//! the values in the order it meets them. So it is first given one page of the categories alone,
//! which is then left out of the file. Every row group so gets the same dictionary, as fastparquet needs.

use std::collections::{HashMap, HashSet};

use anyhow::{Result, ensure};
use arrow_schema::{DataType, Field};
use parquet::basic::Type as Physical;
use parquet::column::page::{CompressedPage, Page, PageReader, PageWriteSpec, PageWriter};
use parquet::errors::ParquetError;

use super::Inputs;
use super::column::{Column, take, take_string};
use super::footer::{Part, unreadable};
use super::pandas::Count;

/// For all columns together, counting each category as its bytes and [`OVERHEAD_BYTES`].
const MAX_BYTES: usize = 32 << 20;
const OVERHEAD_BYTES: usize = 64;

/// What a part's metadata says of a column of categories.
#[derive(Clone, Copy, Default)]
struct Declared {
    is_of_pandas: bool,
    /// The dictionary's order is the order of the values.
    is_ordered: bool,
    /// The width of the Arrow type that numbers them, and whether it has a sign.
    key: Option<(u32, bool)>,
}

#[derive(Clone)]
pub struct Categories {
    /// In the order in which a reader of all the inputs meets them.
    pub values: Column,
    /// Some input has rows and no dictionary.
    pub is_partial: bool,
    declared: Declared,
}

impl Categories {
    /// Arrow's readers fail on a chunk with more strings than their key can number.
    pub fn require_room(&self, column: &Column) -> Result<()> {
        let Some((bits, is_signed)) = self.declared.key.filter(|_| column.width.is_none()) else {
            return Ok(());
        };
        let (name, most) =
            (column.descriptor.path(), usize::MAX >> (usize::BITS - bits + u32::from(is_signed)));
        if self.values.value_count + column.value_count > most {
            let all: HashSet<_> = self.values.values().chain(column.values()).collect();
            ensure!(
                all.len() <= most,
                "column {name} would have more categories than the {most} that its type can number; \
                 write it as plain strings, or with wider codes such as int32"
            );
        }
        Ok(())
    }

    pub fn count_for_pandas(&self) -> Option<Count> {
        let categories = self.values.value_count;
        let needed =
            [8, 16].into_iter().find(|bits| categories < (1 << (bits - 1)) - 1).unwrap_or(32);
        let bits = self.declared.key.map_or(needed, |(bits, _)| bits);
        self.declared.is_of_pandas.then_some(Count { categories, bits })
    }

    /// Adds those of one chunk, and returns about how much memory the new ones take.
    fn add(&mut self, page: &Page, places: &mut HashMap<Vec<u8>, usize>) -> Result<usize> {
        let name = self.values.descriptor.path().clone();
        ensure!(
            !matches!(
                self.values.descriptor.physical_type(),
                Physical::BOOLEAN | Physical::FIXED_LEN_BYTE_ARRAY
            ),
            "column {name} has categories of a type that merges cannot keep"
        );
        let (mut rest, mut last, mut bytes) = (&page.buffer()[..], None, 0);
        for _ in 0..page.num_values() {
            let category = match self.values.width {
                Some(width) => take(&mut rest, width)?,
                None => take_string(&mut rest)?,
            };
            let place = places.get(category).copied().unwrap_or_else(|| {
                places.insert(category.to_vec(), self.values.value_count);
                self.values.push(category);
                bytes += category.len() + OVERHEAD_BYTES;
                self.values.value_count - 1
            });
            ensure!(
                !self.declared.is_ordered || last.replace(place) < Some(place),
                "the parts order the categories of column {name} differently"
            );
        }
        Ok(bytes)
    }
}

/// Adds an entry for each leaf of a field.
fn leaves(field: &Field, found: &mut Vec<Declared>) {
    match field.data_type() {
        DataType::Struct(fields) => fields.iter().for_each(|it| leaves(it, found)),
        DataType::List(it)
        | DataType::LargeList(it)
        | DataType::ListView(it)
        | DataType::LargeListView(it)
        | DataType::FixedSizeList(it, _)
        | DataType::Map(it, _) => leaves(it, found),
        DataType::Dictionary(key, _) => found.push(Declared {
            is_of_pandas: false,
            // polars lists an enum's values in the field's metadata.
            is_ordered: field.dict_is_ordered() == Some(true)
                && !field.metadata().keys().any(|it| it.starts_with("_PL_ENUM")),
            key: key
                .primitive_width()
                .and_then(|bytes| Some((8 * u32::try_from(bytes).ok()?, key.is_signed_integer()))),
        }),
        _ => found.push(Declared::default()),
    }
}

/// For each column, what the part says of its categories, if it has any.
fn declared(part: &Part) -> Vec<Option<Declared>> {
    let (annotations, mut by_arrow) = (&part.annotations, Vec::new());
    for field in annotations.arrow.iter().flat_map(|it| &it.fields) {
        leaves(field, &mut by_arrow);
    }
    let all = part.columns().iter().enumerate().map(|(at, column)| {
        let mut it = by_arrow.get(at).copied().unwrap_or_default();
        let is_string = column.physical_type() == Physical::BYTE_ARRAY;
        if let [name] = column.path().parts()
            && let Some(is_ordered) = annotations.is_ordered(name)
        {
            (it.is_of_pandas, it.is_ordered) = (true, it.is_ordered || is_ordered);
        }
        // Arrow writes other categories as it does any values.
        it.is_ordered &= is_string || annotations.arrow.is_none();
        (it.is_of_pandas || (it.key.is_some() && is_string)).then_some(it)
    });
    all.collect()
}

/// For each column, its categories, if it has any.
pub fn of(inputs: &Inputs) -> Result<Vec<Option<Categories>>> {
    let columns = declared(&inputs.first).into_iter().zip(inputs.first.columns());
    let mut all = Vec::from_iter(columns.map(|(declared, column)| {
        Some(Categories { declared: declared?, values: Column::new(column), is_partial: false })
    }));
    if all.iter().all(Option::is_none) {
        return Ok(all);
    }
    let (mut places, mut bytes) = (vec![HashMap::new(); all.len()], 0);
    for input in 0..inputs.sizes.len() {
        let part = inputs.open(input)?;
        for (at, pair) in all.iter_mut().zip(declared(&part)).enumerate() {
            let (Some(categories), Some(declared)) = pair else { continue };
            categories.declared.key = categories.declared.key.max(declared.key);
            for group in 0..part.metadata.num_row_groups() {
                match part.pages(group, at)?.get_next_page().map_err(unreadable)? {
                    Some(page) if page.is_dictionary_page() => {
                        bytes += categories.add(&page, &mut places[at])?;
                    }
                    Some(page) => categories.is_partial |= page.num_values() > 0,
                    None => {}
                }
                ensure!(
                    bytes <= MAX_BYTES,
                    "the categories take more than {} MiB",
                    MAX_BYTES >> 20
                );
            }
        }
    }
    Ok(all)
}

/// Leaves out the first data page, which must have just so many values.
pub struct WithoutFirstPage<W> {
    pub inner: W,
    pub values: Option<u32>,
    pub offset: u64,
}

impl<W: PageWriter> PageWriter for WithoutFirstPage<W> {
    fn write_page(&mut self, page: CompressedPage) -> Result<PageWriteSpec, ParquetError> {
        let page_type = page.page_type();
        match self.values.take_if(|_| page.compressed_page().is_data_page()) {
            None => self.inner.write_page(page).inspect(|it| self.offset += it.bytes_written),
            Some(values) if values == page.num_values() => {
                Ok(PageWriteSpec { page_type, offset: self.offset, ..PageWriteSpec::new() })
            }
            Some(_) => Err(ParquetError::General(
                "the categories did not get a page of their own".to_owned(),
            )),
        }
    }

    fn close(&mut self) -> Result<(), ParquetError> {
        self.inner.close()
    }
}
