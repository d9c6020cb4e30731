//! What the chunks of one column say about themselves, added up over row groups and over parts.

use anyhow::{Result, ensure};
use parquet::basic::{Encoding, PageType};

use super::annotations::pairs_of;
use super::fields::{Pair, column};
use super::geo::Extent;
use super::pandas;
use super::tree::{Struct, Value};

const NULL_COUNT: i16 = 3;
const DEFINITION_HISTOGRAM: i16 = 3;
/// The fields of a count of pages.
const PAGE_TYPE: i16 = 1;
const ENCODING: i16 = 2;
const PAGES: i16 = 3;
const DICTIONARIES: [i64; 2] = [Encoding::PLAIN_DICTIONARY as _, Encoding::RLE_DICTIONARY as _];

/// How a column's values are stored, which a merged part follows.
#[derive(Clone, Copy, Default)]
pub struct Style {
    pub has_bloom_filter: bool,
    /// Some values are numbers in a dictionary, and some are not.
    pub has_dictionary: bool,
    pub has_plain_pages: bool,
}

#[derive(Clone, Default)]
pub struct Chunks {
    /// The key-value metadata, which they all have in common. `None` without a chunk.
    pub pairs: Option<Vec<Pair>>,
    pub style: Style,
    /// The geospatial statistics. `None` while all values are null.
    pub extent: Option<Extent>,
}

fn is_all_null(chunk: &Struct) -> bool {
    let values = chunk.integer(column::VALUE_COUNT);
    let nulls = chunk.child(column::STATISTICS).and_then(|it| it.integer(NULL_COUNT));
    let present = chunk.child(column::SIZES).and_then(|it| it.list(DEFINITION_HISTOGRAM).last());
    values == Some(0) || nulls == values || present.and_then(Value::integer) == Some(0)
}

fn has_plain_pages(chunk: &Struct) -> bool {
    let is_any = |number: Option<i64>, all: [i64; 2]| number.is_some_and(|it| all.contains(&it));
    chunk.children(column::ENCODING_COUNTS).any(|it| {
        is_any(it.integer(PAGE_TYPE), [PageType::DATA_PAGE as _, PageType::DATA_PAGE_V2 as _])
            && !is_any(it.integer(ENCODING), DICTIONARIES)
    })
}

/// Adds `PLAIN` to a chunk's counts of pages, with none.
pub fn allow_plain_pages(chunk: &mut Struct) {
    if !has_plain_pages(chunk) {
        let none =
            [(PAGE_TYPE, PageType::DATA_PAGE as _), (ENCODING, Encoding::PLAIN as _), (PAGES, 0)];
        let none = Struct::from(none.map(|(id, number)| (id, Value::I32(number))));
        let all = chunk.children(column::ENCODING_COUNTS).cloned().chain([none]);
        chunk.set(column::ENCODING_COUNTS, Value::structs(all));
    }
}

impl Chunks {
    pub fn of(chunk: &Struct) -> Self {
        let statistics = chunk.child(column::GEOSPATIAL);
        let mut encodings = chunk.list(column::ENCODINGS).iter().filter_map(Value::integer);
        let has_dictionary = encodings.any(|it| DICTIONARIES.contains(&it));
        let has_values = !is_all_null(chunk);
        Self {
            pairs: Some(pairs_of(chunk, column::PAIRS)),
            style: Style {
                has_bloom_filter: chunk.integer(column::BLOOM_OFFSET).is_some_and(|it| it > 0),
                has_dictionary: has_values && has_dictionary,
                has_plain_pages: has_values && (!has_dictionary || has_plain_pages(chunk)),
            },
            extent: has_values.then(|| statistics.map(Extent::of).unwrap_or_default()),
        }
    }

    /// The metadata that parts must agree on.
    pub fn common_pairs(&self) -> Vec<&Pair> {
        self.pairs.iter().flatten().filter(|(key, _)| !pandas::is_count(key)).collect()
    }

    pub fn add(&mut self, other: &Self) -> Result<()> {
        ensure!(
            self.pairs.is_none()
                || other.pairs.is_none()
                || self.common_pairs() == other.common_pairs(),
            "the chunks of one of its columns differ in their own metadata"
        );
        if self.pairs.is_none() {
            self.pairs.clone_from(&other.pairs);
        }
        self.style.has_bloom_filter |= other.style.has_bloom_filter;
        self.style.has_dictionary |= other.style.has_dictionary;
        self.style.has_plain_pages |= other.style.has_plain_pages;
        match (&mut self.extent, &other.extent) {
            (Some(own), Some(other)) => own.add(other),
            (own @ None, other) => own.clone_from(other),
            (_, None) => {}
        }
        Ok(())
    }
}
