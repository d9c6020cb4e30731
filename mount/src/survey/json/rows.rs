//! Cuts JSON into its rows, whether each has a line, has several, or is an item of one array.

use std::io::BufRead;

use anyhow::{Context, Result, bail, ensure};

use crate::survey::MAX_ROW_BYTES;

/// What Python writes for floats that JSON has no word for. A sign can come before either.
const NOT_FINITE: [&[u8]; 2] = [b"NaN", b"Infinity"];

/// What came last outside the rows.
#[derive(Clone, Copy)]
enum After {
    Nothing,
    /// A row that is in no array.
    Row,
    ArrayStart,
    Item,
    Comma,
    ArrayEnd,
}

pub struct Rows<R> {
    after: After,
    input: std::io::Bytes<R>,
    line: u64,
    bytes_read: u64,
    /// The first line with a float that is not finite. Rows have a finite one in its place.
    not_finite: Option<u64>,
}

impl<R: BufRead> Rows<R> {
    pub fn new(input: R) -> Self {
        Self {
            after: After::Nothing,
            input: input.bytes(),
            line: 1,
            bytes_read: 0,
            not_finite: None,
        }
    }

    pub fn bytes_read(&self) -> u64 {
        self.bytes_read
    }

    pub fn not_finite(&self) -> Option<u64> {
        self.not_finite
    }

    fn next_byte(&mut self) -> Result<Option<u8>> {
        let byte = self.input.next().transpose().context("it cannot be read")?;
        self.bytes_read += 1;
        self.line += u64::from(byte == Some(b'\n'));
        Ok(byte)
    }

    /// Reads past the brace with which the next row starts, and says whether there is one.
    fn find_row(&mut self) -> Result<bool> {
        loop {
            let (byte, line) = (self.next_byte()?, self.line);
            self.after = match (self.after, byte) {
                (after, Some(b' ' | b'\t' | b'\r' | b'\n')) => after,
                (After::Nothing | After::Row | After::ArrayEnd, None) => return Ok(false),
                (_, None) => bail!("its array has no end"),
                (After::Nothing | After::Row, Some(b'{')) => After::Row,
                (After::Nothing, Some(b'[')) => After::ArrayStart,
                (After::ArrayStart | After::Comma, Some(b'{')) => After::Item,
                (After::Item, Some(b',')) => After::Comma,
                (After::ArrayStart | After::Item, Some(b']')) => After::ArrayEnd,
                (After::ArrayEnd, _) => {
                    bail!("line {line} has more after the array, and a part can hold only one")
                }
                (After::Item, _) => bail!("line {line} lacks a comma between the array's items"),
                (_, Some(b',' | b']')) => bail!("line {line} has a stray comma or bracket"),
                _ => bail!("line {line} is not a JSON object"),
            };
            if byte == Some(b'{') {
                return Ok(true);
            }
        }
    }

    /// Reads the next into `row`, and returns the line that it starts on.
    pub fn read(&mut self, row: &mut Vec<u8>) -> Result<Option<u64>> {
        if !self.find_row()? {
            return Ok(None);
        }
        let (line, mut depth, mut is_in_text, mut is_escaped) = (self.line, 1_u32, false, false);
        row.clear();
        row.push(b'{');
        while depth > 0 {
            let Some(byte) = self.next_byte()? else {
                bail!("the object on line {line} has no end")
            };
            ensure!(
                row.len() < MAX_ROW_BYTES,
                "the object on line {line} is over {} MiB, or has no end",
                MAX_ROW_BYTES >> 20
            );
            row.push(byte);
            match byte {
                _ if is_escaped => is_escaped = false,
                b'"' => is_in_text = !is_in_text,
                _ if is_in_text => is_escaped = byte == b'\\',
                b'{' => depth += 1,
                b'}' => depth -= 1,
                b'N' | b'y' => {
                    if let Some(word) = NOT_FINITE.iter().find(|it| row.ends_with(it)) {
                        row.splice(row.len() - word.len().., *b"0.5");
                        self.not_finite.get_or_insert(self.line);
                    }
                }
                _ => {}
            }
        }
        Ok(Some(line))
    }
}
