//! A part's text: decompressed, without a byte-order mark, and as UTF-8 if it was UTF-16.

use std::fs::File;
use std::io::{BufRead, BufReader, Cursor, ErrorKind, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::{MAX_ROW_BYTES, START_BYTES};
use crate::heuristics::file_names::Compression;

#[derive(Clone, Copy, PartialEq)]
pub enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
    Cp1252,
}

impl Encoding {
    /// For text that a `Source` has given.
    pub(super) fn decode(self, text: &[u8]) -> String {
        match self {
            Self::Cp1252 => WINDOWS_1252.decode_without_bom_handling(text).0.into_owned(),
            _ => String::from_utf8_lossy(text).into_owned(),
        }
    }
}

pub struct Source {
    /// The first few lines.
    pub head: Vec<u8>,
    /// Whether there is no more than those.
    pub is_whole: bool,
    /// What its first bytes say, if they do.
    pub encoding: Option<Encoding>,
    /// Its size on the disk.
    pub size: u64,
    pub is_compressed: bool,
    rest: Box<dyn Read>,
}

/// Appends to `head`, and says whether that reached the end.
fn read_more(from: &mut dyn Read, head: &mut Vec<u8>) -> Result<bool> {
    let len = from.take(START_BYTES).read_to_end(head).context("it cannot be read")?;
    Ok((len as u64) < START_BYTES)
}

impl Source {
    /// Nothing if the part has been removed meanwhile.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        let file = match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        let size = file.metadata()?.len();
        let compression = Compression::of(&path.to_string_lossy()).map(|(it, _)| it);
        let mut rest: Box<dyn Read> = match compression.filter(|_| size > 0) {
            Some(Compression::Gzip) => Box::new(flate2::read::MultiGzDecoder::new(file)),
            Some(Compression::Zstd) => Box::new(zstd::Decoder::new(file)?),
            None => Box::new(file),
        };
        let mut head = Vec::new();
        let mut is_whole = read_more(&mut rest, &mut head)?;
        let (encoding, mark) = match head.as_slice() {
            [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => bail!("it is in UTF-32"),
            [0x1F, 0x8B, ..] | [0x28, 0xB5, 0x2F, 0xFD, ..] | [b'P', b'K', 3, 4, ..] => {
                bail!("it is compressed, but its name does not say so")
            }
            [0xEF, 0xBB, 0xBF, ..] => (Some(Encoding::Utf8), 3),
            [0xFF, 0xFE, ..] => (Some(Encoding::Utf16Le), 2),
            [0xFE, 0xFF, ..] => (Some(Encoding::Utf16Be), 2),
            [1..=0xFF, 0, 1..=0xFF, 0, ..] => (Some(Encoding::Utf16Le), 0),
            [0, 1..=0xFF, 0, 1..=0xFF, ..] => (Some(Encoding::Utf16Be), 0),
            _ => (None, 0),
        };
        head.drain(..mark);
        if let Some(wide @ (Encoding::Utf16Le | Encoding::Utf16Be)) = encoding {
            let whole = Cursor::new(std::mem::take(&mut head)).chain(rest);
            let wide = if wide == Encoding::Utf16Le { UTF_16LE } else { UTF_16BE };
            rest = Box::new(DecodeReaderBytesBuilder::new().encoding(Some(wide)).build(whole));
            is_whole = read_more(&mut rest, &mut head)?;
        }
        let has_lines =
            |head: &[u8]| head.iter().filter(|it| b"\r\n".contains(it)).nth(7).is_some();
        while !is_whole && head.len() < MAX_ROW_BYTES / 8 && !has_lines(&head) {
            is_whole = read_more(&mut rest, &mut head)?;
        }
        Ok(Some(Self {
            head,
            is_whole,
            encoding,
            size,
            is_compressed: compression.is_some(),
            rest,
        }))
    }

    pub fn into_text(self) -> impl BufRead {
        Cursor::new(self.head).chain(BufReader::with_capacity(64 << 10, self.rest))
    }
}

/// Tells UTF-8 from cp1252 by the values of a part that are not ASCII.
#[derive(Default)]
pub struct Detector {
    /// The first line that is UTF-8, and the first that is not.
    unicode: Option<u64>,
    legacy: Option<u64>,
    sample: Vec<u8>,
    /// The first line with what cp1252 has and Latin-1 has not, such as the euro sign.
    beyond_latin1: Option<u64>,
}

impl Detector {
    pub fn add(&mut self, value: &[u8], line: u64) {
        if value.is_ascii() {
            return;
        }
        if str::from_utf8(value).is_ok() {
            self.unicode.get_or_insert(line);
            return;
        }
        self.legacy.get_or_insert(line);
        if value.iter().any(|it| (0x80..0xA0).contains(it)) {
            self.beyond_latin1.get_or_insert(line);
        }
        if (self.sample.len() as u64) < START_BYTES {
            self.sample.extend([value, b" "].concat());
        }
    }

    pub fn beyond_latin1(&self) -> Option<u64> {
        self.beyond_latin1
    }

    /// Nothing if it is all ASCII, which fits either.
    pub fn conclude(&self, marked: Option<Encoding>) -> Result<Option<Encoding>> {
        let Some(line) = self.legacy else {
            return Ok(marked.or(self.unicode.map(|_| Encoding::Utf8)));
        };
        ensure!(marked.is_none(), "it has the byte-order mark of UTF-8, and line {line} is not");
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&self.sample, true);
        let guess = detector.guess(None, Utf8Detection::Deny);
        let [guessed, western] =
            [guess, WINDOWS_1252].map(|it| it.decode_without_bom_handling(&self.sample).0);
        ensure!(
            guessed == western,
            "line {line} is not UTF-8, and its encoding looks more like {} than cp1252; \
             convert it with iconv",
            guess.name()
        );
        if let Some(other) = self.unicode {
            bail!("it mixes encodings: line {other} is UTF-8, and line {line} is not");
        }
        Ok(Some(Encoding::Cp1252))
    }
}
