//! Reads one part through, and checks that it is as its first lines promised.

use anyhow::{Context, Result, bail, ensure};

use super::header;
use super::records::{Dialect, Record, Records};
use super::sniffing::{Form, fallbacks};
use super::{NULL_MARK, Quirks};
use crate::survey::evidence::{Evidence, Spellings};
use crate::survey::source::{Detector, Source};
use crate::survey::{Encoding, Survey, excerpt};

pub struct Part {
    pub dialect: Dialect,
    /// Nothing if it is all ASCII.
    pub encoding: Option<Encoding>,
    pub titles: usize,
    /// How many empty lines there are among its titles, or above them.
    pub empty_lines: usize,
    /// The first title that is not blank.
    pub title: Option<String>,
    pub header: Option<Record>,
    /// Whether the schema names its columns, in its own order.
    pub follows_schema: bool,
    /// For each of its columns.
    pub evidence: Vec<Evidence>,
    pub quirks: Quirks,
}

/// The line whose quotes do not fit the dialect.
struct Malformed(u64);

impl Part {
    pub fn read(survey: &mut Survey, name: &str, source: Source, form: &Form) -> Result<Self> {
        let line = match Self::read_in(survey, name, source, form, form.dialect)? {
            Ok(part) => return Ok(part),
            Err(Malformed(line)) => line,
        };
        for dialect in fallbacks(form.dialect) {
            let source = Source::open(&survey.table.join(name))?.context("it has been removed")?;
            if let Ok(Ok(part)) = Self::read_in(survey, name, source, form, dialect) {
                return Ok(part);
            }
        }
        bail!("a quote on line {line} is out of place, or is never closed")
    }

    /// Reads up to the header or the first row, which it leaves in `record`.
    fn begin(
        survey: &Survey,
        records: &mut Records<impl std::io::BufRead>,
        record: &mut Record,
        form: &Form,
        dialect: Dialect,
        detector: &mut Detector,
    ) -> Result<Result<Self, Malformed>> {
        let (mut empty_lines, mut title) = (0, None);
        for at in 0..=form.start.titles {
            ensure!(records.read(record)?, "it has changed meanwhile");
            if record.is_malformed {
                return Ok(Err(Malformed(record.line)));
            }
            record.cells().for_each(|it| detector.add(it, record.line));
            empty_lines += record.empty_lines_above;
            if at < form.start.titles && title.is_none() && !record.cell(0).starts_with(b"sep=") {
                title = record.cells().find(|it| !it.trim_ascii().is_empty()).map(excerpt);
            }
        }
        if form.has_short_header {
            record.pad();
        }
        let header = (!form.start.verdict.is_data()).then(|| record.clone());
        let is_named = header.is_some()
            && header::declared_names(record, &survey.declared) > 0
            && !header::numbers_schema(record, &survey.declared);
        let follows_schema = !is_named && record.len() == survey.declared.len();
        let evidence = record.cells().enumerate().map(|(at, cell)| {
            let declared = match (follows_schema, is_named) {
                (true, _) => survey.declared[at].kind,
                (_, true) => survey.type_of(&String::from_utf8_lossy(cell.trim_ascii())),
                _ => None,
            };
            Evidence::new(declared, Spellings::ALL)
        });
        Ok(Ok(Self {
            dialect,
            encoding: None,
            titles: form.start.titles,
            empty_lines,
            title,
            header,
            follows_schema,
            evidence: evidence.collect(),
            quirks: Quirks::default(),
        }))
    }

    fn read_in(
        survey: &mut Survey,
        name: &str,
        source: Source,
        form: &Form,
        dialect: Dialect,
    ) -> Result<Result<Self, Malformed>> {
        let marked = source.encoding;
        let mut records = Records::new(source.into_text(), dialect);
        let (mut record, mut detector) = (Record::default(), Detector::default());
        let mut part =
            match Self::begin(survey, &mut records, &mut record, form, dialect, &mut detector)? {
                Ok(part) => part,
                malformed => return Ok(malformed),
            };
        let mut has_row = part.header.is_none() || records.read(&mut record)?;
        while has_row && survey.reads_on(records.bytes_read()) {
            if record.is_malformed {
                return Ok(Err(Malformed(record.line)));
            }
            record.cells().for_each(|it| detector.add(it, record.line));
            part.add(&record, name);
            has_row = records.read(&mut record)?;
        }
        survey.has_read(records.bytes_read());
        if has_row {
            // Other rows may follow in what has not been read.
            part.quirks.end_bare_rows();
        }
        part.encoding = detector.conclude(marked)?;
        part.quirks.mixed_line_ends = records.mixes_line_ends().then(|| format!("{name:?}"));
        part.quirks.beyond_latin1 =
            detector.beyond_latin1().map(|it| format!("line {it} of {name:?}"));
        Ok(Ok(part))
    }

    fn add(&mut self, row: &Record, name: &str) {
        let (width, quirks) = (self.evidence.len(), &mut self.quirks);
        let place = || format!("line {} of {name:?}", row.line);
        let is_bare = width > 1 && row.is_blank();
        if is_bare && row.len() == 1 {
            quirks.line_of_spaces.get_or_insert_with(place);
        } else if row.len() != width {
            let values = if row.len() == 1 { "value" } else { "values" };
            let misfit = || format!("{} has {} {values}, and not {width}", place(), row.len());
            quirks.misfit.get_or_insert_with(misfit);
        } else if width > 1 && self.header.as_ref().is_some_and(|it| it.has_cells_of(row)) {
            quirks.misfit.get_or_insert_with(|| format!("{} repeats the header", place()));
        } else if is_bare {
            quirks.bare_at_end.get_or_insert_with(place);
        } else {
            quirks.end_bare_rows();
            if row.cell(width - 1).last().is_some_and(|it| b"\r\n".contains(it)) {
                quirks.line_end_in_last_cell.get_or_insert_with(place);
            }
            if row.cells().map(<[u8]>::len).sum::<usize>() > 1 << 19 {
                quirks.long_row.get_or_insert_with(place);
            }
            if self.dialect.delimiter == b'\t' {
                quirks.add_tabbed(row, place);
            }
            for (cell, evidence) in row.cells().zip(&mut self.evidence) {
                if cell == NULL_MARK.as_bytes() {
                    quirks.null_mark.get_or_insert_with(place);
                } else {
                    evidence.add_cell(cell, name);
                }
            }
        }
    }
}
