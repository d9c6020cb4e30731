//! Opens a part, and refuses one that its footer shows cannot be merged.

use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};
use parquet::basic::{Compression, Encoding, Type as Physical};
use parquet::errors::ParquetError;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataReader};
use parquet::file::reader::{ChunkReader, Length};
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::schema::types::ColumnDescPtr;

use super::annotations::{Annotations, pairs_of};
use super::chunks::Chunks;
use super::daemon::Source;
use super::fields::{FILE, chunk, column, element, file, group, logical};
use super::schema::Schema;
use super::tree::{Struct, Value};

/// A part may always decode to this much, and beyond that to so many times its size.
const ALWAYS_BYTES: u64 = 256 << 20;
const MAX_EXPANSION: u64 = 200;
const MAX_FOOTER_BYTES: usize = 32 << 20;

pub struct Part {
    source: Arc<Source>,
    pub metadata: ParquetMetaData,
    pub schema: Schema,
    /// The schema as it is stored.
    pub elements: Vec<Struct>,
    pub annotations: Annotations,
    /// For each column.
    pub chunks: Vec<Chunks>,
}

/// Where the `parquet` crate fails, other readers may not. So only a checksum or a codec shows damage.
pub fn unreadable(error: ParquetError) -> anyhow::Error {
    match error {
        ParquetError::General(text) if text.contains("CRC") => anyhow!("it is corrupt: {text}"),
        ParquetError::External(cause) => anyhow!("it is corrupt: {cause}"),
        ParquetError::General(text) | ParquetError::EOF(text) | ParquetError::NYI(text) => {
            anyhow!("merges cannot read it: {text}")
        }
        other => anyhow!("merges cannot read it: {other}"),
    }
}

/// About how much memory all of a chunk's values take.
pub fn decoded_bytes(chunk: &ColumnChunkMetaData) -> u64 {
    let text = chunk.unencoded_byte_array_data_bytes().unwrap_or(0).max(chunk.uncompressed_size());
    text.unsigned_abs().max(chunk.num_values().unsigned_abs().saturating_mul(8))
}

fn read_footer(source: &Source) -> Result<Struct> {
    let trailer = source.len().checked_sub(8).and_then(|at| source.get_bytes(at, 8).ok());
    let len = match trailer.as_deref().and_then(<[u8]>::split_first_chunk) {
        Some((len, b"PAR1")) => u32::from_le_bytes(*len) as usize,
        Some((_, b"PARE")) => bail!("it is encrypted"),
        _ if source.len() == 0 => bail!("it is not Parquet: it is empty"),
        _ if source.get_bytes(0, 4).is_ok_and(|start| start == "PAR1") => {
            bail!("it is corrupt: it has no footer")
        }
        _ => bail!("it is not Parquet"),
    };
    let start = source.len().checked_sub(12 + len as u64).map(|start| start + 4);
    let Some(start) = start else { bail!("it is corrupt: its footer is longer than it is") };
    ensure!(len <= MAX_FOOTER_BYTES, "its footer is larger than {} MiB", MAX_FOOTER_BYTES >> 20);
    Struct::decode(&source.get_bytes(start, len).map_err(unreadable)?, Some(&FILE))
}

/// Sums up each column's chunks, and leaves of them only what it takes to find and read their pages.
fn take_chunks(footer: &mut Struct) -> Result<Vec<Chunks>> {
    let mut columns = Vec::new();
    for group in footer.children_mut(file::ROW_GROUPS) {
        columns.resize(columns.len().max(group.list(group::CHUNKS).len()), Chunks::default());
        for (outer, sum) in group.children_mut(group::CHUNKS).zip(&mut columns) {
            outer.set(chunk::FILE_OFFSET, Value::I64(0));
            let Some(it) = outer.child_mut(chunk::COLUMN) else { continue };
            sum.add(&Chunks::of(it))?;
            for id in [
                column::PAIRS,
                column::STATISTICS,
                column::ENCODING_COUNTS,
                column::BLOOM_OFFSET,
                column::GEOSPATIAL,
            ] {
                it.take(id);
            }
            // Some writers give 0 for no dictionary, or for one that is the first of the data pages.
            let data = it.integer(column::DATA_OFFSET).filter(|it| *it > 0).unwrap_or(i64::MAX);
            if it.integer(column::DICTIONARY_OFFSET).is_some_and(|it| !(1..data).contains(&it)) {
                it.take(column::DICTIONARY_OFFSET);
            }
        }
    }
    Ok(columns)
}

impl Part {
    pub fn open(source: Source) -> Result<Self> {
        let mut footer = read_footer(&source)?;
        if let Some(version @ 3..) = footer.integer(file::VERSION) {
            bail!("it is of version {version} of Parquet, which merges do not know");
        }
        let annotations = Annotations::new(pairs_of(&footer, file::PAIRS))?;
        let elements = Vec::from_iter(footer.children(file::SCHEMA).cloned());
        let mut chunks = take_chunks(&mut footer)?;
        footer.take(file::PAIRS);
        for it in footer.children_mut(file::SCHEMA) {
            // It is stored as a list is.
            if it
                .child(element::LOGICAL_TYPE)
                .is_some_and(|it| it.get(logical::FINITE_VECTOR).is_some())
            {
                it.take(element::LOGICAL_TYPE);
            }
        }
        let metadata =
            ParquetMetaDataReader::decode_metadata(&footer.encode()?).map_err(unreadable)?;
        chunks.resize(metadata.file_metadata().schema_descr().num_columns(), Chunks::default());
        let schema = Schema::of(metadata.file_metadata(), &elements, &annotations, &chunks);
        let part =
            Self { source: Arc::new(source), metadata, schema, elements, annotations, chunks };
        ensure!(!part.columns().is_empty(), "it has no columns");
        let (mut rows, mut bytes) = (0i128, 0u64);
        for group in part.metadata.row_groups() {
            ensure!(group.num_rows() >= 0, "it is corrupt: it has a negative number of rows");
            rows += i128::from(group.num_rows());
            for chunk in group.columns() {
                ensure!(chunk.compression() != Compression::LZO, "it is compressed with LZO");
                bytes = bytes.saturating_add(decoded_bytes(chunk));
            }
        }
        ensure!(
            rows == part.row_count().into(),
            "its counts of rows disagree, and readers differ in which they take"
        );
        part.require_modest(bytes)?;
        Ok(part)
    }

    /// Fails if the part is not allowed to decode to so many bytes.
    pub fn require_modest(&self, bytes: u64) -> Result<()> {
        ensure!(
            bytes <= ALWAYS_BYTES.max(self.source.len().saturating_mul(MAX_EXPANSION)),
            "it expands to more than {} MiB and {MAX_EXPANSION} times its size",
            ALWAYS_BYTES >> 20
        );
        Ok(())
    }

    pub fn columns(&self) -> &[ColumnDescPtr] {
        self.metadata.file_metadata().schema_descr().columns()
    }

    pub fn row_count(&self) -> i64 {
        self.metadata.file_metadata().num_rows()
    }

    /// DuckDB takes the differences of 32-bit integers in 64 bits, which the crate refuses. Read as
    /// 64-bit integers, they have the same low bits.
    pub fn has_wide_deltas(&self, group: usize, column: usize) -> bool {
        let chunk = self.metadata.row_group(group).column(column);
        chunk.column_type() == Physical::INT32
            && self.metadata.file_metadata().created_by().is_some_and(|it| it.starts_with("DuckDB"))
            && chunk
                .encodings()
                .filter(|it| *it != Encoding::RLE)
                .eq([Encoding::DELTA_BINARY_PACKED])
    }

    pub fn pages(&self, group: usize, column: usize) -> Result<SerializedPageReader<Source>> {
        let group = self.metadata.row_group(group);
        let rows = usize::try_from(group.num_rows())?;
        SerializedPageReader::new(Arc::clone(&self.source), group.column(column), rows, None)
            .map_err(unreadable)
    }
}
