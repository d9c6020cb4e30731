//! Writes the merged part. One thread encodes a row group, a column at a time, while the next is read.

use std::io::{self, Write};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};
use parquet::basic::Compression;
use parquet::file::metadata::SortingColumn;
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterPropertiesBuilder};
use parquet::file::writer::SerializedFileWriter;

use super::categories::Categories;
use super::chunks::Style;
use super::column::Rows;
use super::daemon::Sink;
use super::encoding::{encode, has_nan, has_negative_zero};
use super::footer::Part;
use super::keys::Keys;
use super::summary::Summary;

/// Engines read row groups in parallel, so a part should have several.
const GROUP_ROWS: usize = 1 << 18;
const GROUP_BYTES: usize = 32 << 20;
/// Longer values stand in the statistics as bounds. Some readers take those for values.
const STATISTICS_BYTES: usize = 4096;

/// Each with how its columns are to be stored.
type Groups = mpsc::SyncSender<(Rows, Vec<Style>)>;

pub struct Output {
    rows: Rows,
    summary: Summary,
    encoder: Option<(Groups, JoinHandle<Result<Encoder>>)>,
}

struct Encoder {
    writer: SerializedFileWriter<Ending>,
    properties: WriterPropertiesBuilder,
    /// For each column, how its inputs were compressed, and its categories.
    codecs: Vec<Compression>,
    categories: Vec<Option<Categories>>,
    /// What every reader would agree that the rows so far are sorted by. Some readers take the order
    /// of one row group for that of the whole part.
    order: Vec<SortingColumn>,
}

/// Keeps back the end of the file, once it is told to.
struct Ending {
    sink: Sink,
    kept: Option<Vec<u8>>,
}

impl Write for Ending {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.kept {
            Some(kept) => kept.write(bytes),
            None => self.sink.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Output {
    pub fn new(
        sink: Sink,
        first: &Part,
        keys: Option<&Keys>,
        categories: Vec<Option<Categories>>,
    ) -> Result<Self> {
        let prefix = if first.schema.has_times_of_java { "parquet-mr-compatible " } else { "" };
        let properties = WriterProperties::builder()
            .set_created_by(format!(
                "{prefix}atomicfs version {} (build parquet-rs)",
                env!("CARGO_PKG_VERSION")
            ))
            .set_statistics_truncate_length(Some(STATISTICS_BYTES))
            .set_offset_index_disabled(
                categories.iter().flatten().any(|it| it.values.value_count > 0),
            );
        let whole = properties.clone().set_statistics_enabled(EnabledStatistics::Chunk).build();
        let schema = first.metadata.file_metadata().schema_descr().root_schema_ptr();
        let groups = first.metadata.row_groups();
        let codec =
            |at| groups.first().map_or(Compression::SNAPPY, |it| it.column(at).compression());
        let mut encoder = Encoder {
            writer: SerializedFileWriter::new(
                Ending { sink, kept: None },
                schema,
                Arc::new(whole),
            )?,
            properties,
            codecs: (0..categories.len()).map(codec).collect(),
            categories,
            order: keys.map(Keys::for_footer).unwrap_or_default(),
        };
        let (sender, groups): (Groups, _) = mpsc::sync_channel(0);
        let thread = thread::Builder::new().spawn(move || {
            for (rows, styles) in groups {
                encoder.write_group(rows, &styles)?;
            }
            Ok(encoder)
        })?;
        Ok(Self {
            rows: Rows::new(first.columns()),
            summary: Summary::new(first),
            encoder: Some((sender, thread)),
        })
    }

    /// Each input is added before its rows are.
    pub fn add_input(&mut self, part: &Part) -> Result<()> {
        self.summary.add(part)
    }

    /// The rows that have not been written yet, to add to.
    pub fn rows(&mut self) -> &mut Rows {
        &mut self.rows
    }

    pub fn flush_if_full(&mut self) -> Result<()> {
        if self.rows.count >= GROUP_ROWS || self.rows.memory_bytes() >= GROUP_BYTES {
            self.flush()
        } else {
            Ok(())
        }
    }

    fn flush(&mut self) -> Result<()> {
        let group = (self.rows.take(), self.summary.styles());
        let is_taken = self.encoder.as_ref().is_some_and(|(groups, _)| groups.send(group).is_ok());
        if is_taken { Ok(()) } else { self.end().map(drop) }
    }

    fn end(&mut self) -> Result<Encoder> {
        let (groups, thread) = self.encoder.take().context("the output has ended")?;
        drop(groups);
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub fn finish(mut self) -> Result<()> {
        if self.rows.count > 0 {
            self.flush()?;
        }
        let Encoder { mut writer, categories, order, .. } = self.end()?;
        writer.inner_mut().kept = Some(Vec::new());
        self.summary.require_rows(writer.finish()?.file_metadata().num_rows())?;
        let Ending { sink, kept } = writer.inner_mut();
        let end = kept.get_or_insert_default();
        self.summary.complete(end, &categories, &order)?;
        sink.write_all(end)?;
        Ok(sink.flush()?)
    }
}

impl Drop for Output {
    /// Nothing may be written once the daemon has been told that the task is over.
    fn drop(&mut self) {
        if let Some((groups, thread)) = self.encoder.take() {
            drop(groups);
            let _ = thread.join();
        }
    }
}

impl Encoder {
    fn write_group(&mut self, rows: Rows, styles: &[Style]) -> Result<()> {
        // Readers differ on where NaN and -0.0 go, and order categories in their own way.
        let is_agreed = |it: &&SortingColumn| {
            let at = it.column_idx.unsigned_abs() as usize;
            let column = &rows.columns[at];
            self.categories[at].is_none() && !has_nan(column) && !has_negative_zero(column)
        };
        let agreed = self.order.iter().take_while(is_agreed).count();
        self.order.truncate(agreed);
        let statistics = if self.writer.properties().offset_index_disabled() {
            EnabledStatistics::Chunk
        } else {
            EnabledStatistics::Page
        };
        let mut group = self.writer.next_row_group()?;
        for (at, column) in rows.columns.into_iter().enumerate() {
            let properties = self
                .properties
                .clone()
                .set_compression(self.codecs[at])
                .set_statistics_enabled(statistics);
            let (bytes, result) =
                encode(column, self.categories[at].as_ref(), styles[at], properties)?;
            group.append_column(&bytes, result)?;
        }
        Ok(group.close().map(drop)?)
    }
}
