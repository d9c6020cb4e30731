//! What the inputs' footers say together, and the merged part's footer that follows from it.
//!
//! The `parquet` crate writes the pages, and a footer that says where they are. The rest of that
//! footer is put in here.

use anyhow::{Context, Result, ensure};
use parquet::file::metadata::SortingColumn;

use super::annotations::{Annotations, pairs_as_field};
use super::categories::Categories;
use super::chunks::{Chunks, Style, allow_plain_pages};
use super::fields::{chunk, column, file, group};
use super::footer::Part;
use super::geo::Extent;
use super::pandas;
use super::tree::{Struct, Value};

pub struct Summary {
    elements: Vec<Struct>,
    annotations: Annotations,
    chunks: Vec<Chunks>,
    rows: i64,
}

impl Summary {
    /// The first input has to be added like any other.
    pub fn new(first: &Part) -> Self {
        Self {
            elements: first.elements.clone(),
            annotations: first.annotations.clone(),
            chunks: vec![Chunks::default(); first.chunks.len()],
            rows: 0,
        }
    }

    pub fn add(&mut self, part: &Part) -> Result<()> {
        self.rows += part.row_count();
        self.annotations.add(&part.annotations);
        self.chunks.iter_mut().zip(&part.chunks).try_for_each(|(own, other)| own.add(other))
    }

    /// For each column, how the inputs so far store it.
    pub fn styles(&self) -> Vec<Style> {
        self.chunks.iter().map(|it| it.style).collect()
    }

    pub fn require_rows(&self, written: i64) -> Result<()> {
        ensure!(written == self.rows, "{written} rows were written of {}", self.rows);
        Ok(())
    }

    /// Replaces the footer with which `end` ends.
    pub fn complete(
        &self,
        end: &mut Vec<u8>,
        categories: &[Option<Categories>],
        order: &[SortingColumn],
    ) -> Result<()> {
        let (before, trailer) = end.split_last_chunk::<8>().context("no footer was written")?;
        let start = before.len() - u32::from_le_bytes(trailer[..4].try_into()?) as usize;
        let mut footer = Struct::decode(&before[start..], None)?;

        footer.set(file::SCHEMA, Value::structs(self.elements.iter().cloned()));
        let count_of = |name: &str| {
            let mut all = categories.iter().flatten();
            all.find(|it| it.values.descriptor.path().parts() == [name])?.count_for_pandas()
        };
        footer.set(file::PAIRS, pairs_as_field(self.annotations.merged(count_of)?));
        // Every reader knows this order. The others only differ for NaN and INT96, which get no bounds.
        let by_type = Struct::from([(1, Value::Struct(Struct::default()))]);
        footer.set(file::COLUMN_ORDERS, Value::structs(vec![by_type; self.chunks.len()]));
        for group in footer.children_mut(file::ROW_GROUPS) {
            let order =
                (!order.is_empty()).then(|| Value::structs(order.iter().map(sorting_column)));
            group.set(group::SORTING_COLUMNS, order);
            let chunks =
                group.children_mut(group::CHUNKS).filter_map(|it| it.child_mut(chunk::COLUMN));
            for ((chunk, inputs), categories) in chunks.zip(&self.chunks).zip(categories) {
                complete_chunk(chunk, inputs, categories.as_ref());
            }
        }

        let footer = footer.encode()?;
        end.truncate(start);
        end.extend([&footer[..], &u32::try_from(footer.len())?.to_le_bytes(), b"PAR1"].concat());
        Ok(())
    }
}

fn sorting_column(it: &SortingColumn) -> Struct {
    [
        (1, Value::I32(it.column_idx)),
        (2, Value::Bool(it.descending)),
        (3, Value::Bool(it.nulls_first)),
    ]
    .into()
}

fn complete_chunk(chunk: &mut Struct, inputs: &Chunks, categories: Option<&Categories>) {
    let mut pairs = inputs.pairs.clone().unwrap_or_default();
    if let Some(count) = categories.and_then(Categories::count_for_pandas) {
        pandas::restate_chunk(&mut pairs, count);
        // Otherwise fastparquet would take the last row group's dictionary for that of all.
        if inputs.style.has_plain_pages || categories.is_some_and(|it| it.is_partial) {
            allow_plain_pages(chunk);
        }
    }
    chunk.set(column::PAIRS, pairs_as_field(pairs));
    chunk.set(column::GEOSPATIAL, inputs.extent.as_ref().and_then(Extent::statistics));
}
