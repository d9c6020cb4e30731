//! The records of a part, with what the engines would stumble on: stray quotes and line ends.

use std::io::BufRead;

use anyhow::{Context, Result, ensure};
use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use crate::survey::{MAX_COLUMNS, MAX_ROW_BYTES};

#[derive(Clone, Copy, PartialEq)]
pub enum Quoting {
    /// `"a ""b"""`
    Doubled,
    /// `"a \"b\""`, as Spark writes it.
    Backslash,
    /// `'a ''b'''`
    Single,
    /// A quote is a character like any other.
    None,
}

impl Quoting {
    /// The quote, and what stands before one that is part of a value.
    pub fn marks(self) -> Option<(u8, u8)> {
        match self {
            Self::Doubled => Some((b'"', b'"')),
            Self::Backslash => Some((b'"', b'\\')),
            Self::Single => Some((b'\'', b'\'')),
            Self::None => None,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct Dialect {
    pub delimiter: u8,
    pub quoting: Quoting,
    /// Whether a space after a delimiter belongs to that, and values have none at their ends.
    pub is_spaced: bool,
}

#[derive(Clone, Default)]
pub struct Record {
    bytes: Vec<u8>,
    ends: Vec<usize>,
    pub line: u64,
    pub empty_lines_above: usize,
    /// Whether it could not have been written in the dialect.
    pub is_malformed: bool,
    pub has_quotes: bool,
}

impl Record {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn cell(&self, at: usize) -> &[u8] {
        &self.bytes[at.checked_sub(1).map_or(0, |it| self.ends[it])..self.ends[at]]
    }

    pub fn cells(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|at| self.cell(at))
    }

    /// How many of its cells hold more than spaces.
    pub fn filled(&self) -> usize {
        self.cells().filter(|cell| cell.iter().any(|it| *it != b' ')).count()
    }

    pub fn is_blank(&self) -> bool {
        self.bytes.iter().all(|it| *it == b' ')
    }

    /// Adds an empty cell.
    pub fn pad(&mut self) {
        self.ends.push(self.bytes.len());
    }

    /// Whether it is also whole rows of its width, if its quotes are ordinary characters.
    pub fn is_several_rows(&self, delimiter: u8) -> bool {
        let text = Vec::from_iter(self.cells()).join(&delimiter);
        let mut widths =
            text.split(|it| *it == b'\n').map(|it| it.split(|it| *it == delimiter).count());
        text.contains(&b'\n') && widths.all(|it| it == self.len())
    }

    pub fn has_cells_of(&self, other: &Self) -> bool {
        self.ends == other.ends && self.bytes == other.bytes
    }
}

pub struct Records<R> {
    input: R,
    parser: Reader,
    dialect: Dialect,
    /// A quoted cell as it is written.
    written: Vec<u8>,
    line: u64,
    /// Whether the last line ended with a carriage return, which a line feed may follow.
    is_after_return: bool,
    /// Whether lines have ended with LF, with CR LF and with CR.
    line_ends: [bool; 3],
    bytes_read: u64,
}

impl<R: BufRead> Records<R> {
    pub fn new(input: R, dialect: Dialect) -> Self {
        let mut builder = ReaderBuilder::new();
        builder.delimiter(dialect.delimiter);
        match dialect.quoting.marks() {
            Some((quote, escape)) if quote == escape => builder.quote(quote),
            Some((quote, escape)) => builder.quote(quote).double_quote(false).escape(Some(escape)),
            None => builder.quoting(false),
        };
        Self {
            input,
            parser: builder.build(),
            dialect,
            written: Vec::new(),
            line: 1,
            is_after_return: false,
            line_ends: [false; 3],
            bytes_read: 0,
        }
    }

    pub fn bytes_read(&self) -> u64 {
        self.bytes_read
    }

    pub fn mixes_line_ends(&self) -> bool {
        self.line_ends.iter().filter(|it| **it).count() > 1
    }

    fn peek(&mut self) -> Result<Option<u8>> {
        Ok(self.input.fill_buf().context("it cannot be read")?.first().copied())
    }

    fn advance(&mut self, len: usize) {
        self.input.consume(len);
        self.bytes_read += len as u64;
    }

    /// Takes note of the byte that ends a record or comes after that. Says whether it ends a line.
    fn between_records(&mut self, byte: Option<u8>) -> bool {
        let was_return = std::mem::replace(&mut self.is_after_return, byte == Some(b'\r'));
        match (was_return, byte) {
            (_, Some(b'\n')) => self.line_ends[usize::from(was_return)] = true,
            (true, _) => self.line_ends[2] = true,
            (false, _) => {}
        }
        let ends_line = byte == Some(b'\r') || byte == Some(b'\n') && !was_return;
        self.line += u64::from(ends_line);
        ends_line
    }

    /// Reads the next that is not an empty line, and says whether there was one.
    pub fn read(&mut self, record: &mut Record) -> Result<bool> {
        record.bytes.clear();
        record.ends.clear();
        (record.empty_lines_above, record.is_malformed, record.has_quotes) = (0, false, false);
        loop {
            let byte = self.peek()?;
            record.empty_lines_above += usize::from(self.between_records(byte));
            match byte {
                Some(b'\r' | b'\n') => self.advance(1),
                Some(_) => break,
                None => return Ok(false),
            }
        }
        record.line = self.line;
        while !self.read_cell(record)? {
            ensure!(
                record.len() < MAX_COLUMNS,
                "line {} has more than {MAX_COLUMNS} columns",
                record.line
            );
            if self.dialect.is_spaced && self.peek()? == Some(b' ') {
                self.advance(1);
            }
        }
        Ok(true)
    }

    /// Says whether it was the record's last.
    fn read_cell(&mut self, record: &mut Record) -> Result<bool> {
        let first = self.peek()?;
        let marks = self.dialect.quoting.marks();
        let is_quoted = marks.is_some_and(|(quote, _)| first == Some(quote));
        let (start, mut output) = (record.bytes.len(), [0; 64]);
        self.written.clear();
        let (is_last, terminator) = loop {
            let input = self.input.fill_buf().context("it cannot be read")?;
            let (result, taken, given) = self.parser.read_field(input, &mut output);
            let last = input[..taken].last().copied();
            if is_quoted {
                self.written.extend(&input[..taken]);
            }
            record.bytes.extend(&output[..given]);
            self.advance(taken);
            match result {
                ReadFieldResult::Field { record_end } => break (record_end, last),
                ReadFieldResult::End => break (true, None),
                ReadFieldResult::InputEmpty | ReadFieldResult::OutputFull => ensure!(
                    record.bytes.len() <= MAX_ROW_BYTES,
                    "the row on line {} is over {} MiB, or a quote there is never closed",
                    record.line,
                    MAX_ROW_BYTES >> 20
                ),
            }
        };
        record.ends.push(record.bytes.len());
        let value = &record.bytes[start..];
        match marks {
            Some((quote, escape)) if is_quoted => {
                let is_marked = |it: u8| it == quote || it == escape;
                let inside = value
                    .iter()
                    .flat_map(|it| is_marked(*it).then_some(escape).into_iter().chain([*it]));
                let proper = [quote].into_iter().chain(inside).chain([quote]).chain(terminator);
                record.is_malformed |= !proper.eq(self.written.iter().copied());
                record.has_quotes = true;
                self.line += value.split(|it| *it == b'\n').count() as u64 - 1;
            }
            // One engine takes this for the start of a quoted value, and the other does not.
            Some((quote, _)) if self.dialect.is_spaced => {
                record.is_malformed |= value.trim_ascii_start().starts_with(&[quote]);
            }
            Some((quote, _)) => record.is_malformed |= value.starts_with(&[b' ', quote]),
            None => {}
        }
        if is_last {
            self.between_records(terminator);
        }
        Ok(is_last)
    }
}
