//! The redo log: the statements of the writes that SQLite has not been told to commit yet.
//!
//! It is a run of frames, one for each write: a 32-bit length, a checksum, and postcard [`Item`]s.
//! Each checksum carries on from the last, and the first from a number that the index holds and
//! that every SQLite commit changes. So the frames count only on top of the state that they followed.

#[cfg(feature = "faults")]
pub(super) mod fuzzing;

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::value::Value;
use crate::error::{Error, Result};
use crate::format::REDO_FILE_NAME;
use crate::store::checksum;

/// The file is this long from the start, so that a full disk cannot refuse a frame.
const FILE_BYTES: usize = 128 << 10;
const HEADER_BYTES: usize = 12;

/// The order of the variants is format.
#[derive(Serialize, Deserialize)]
pub(crate) enum Item<'a> {
    /// A statement, which from here on goes by the next number.
    Define(&'a str),
    Bind(#[serde(borrow)] Value<'a>),
    /// Runs a statement with the values that have been bound since the last.
    Run(usize),
}

#[derive(Default)]
pub(super) struct Redo {
    /// `None` if there has been no room to make it.
    file: Option<File>,
    /// The checksum that the next frame carries on from. `None` if no frame may be added.
    chain: Option<u64>,
    /// The items of all frames, and after them those of the write that is under way.
    items: Vec<u8>,
    statements: Vec<&'static str>,
    /// How much of those two the frames hold.
    kept: (usize, usize),
    pub frames: usize,
}

impl Redo {
    /// Reads the frames that follow the state `number`. No more can be added to them.
    pub fn read(directory: &Path, number: Option<u64>) -> io::Result<Self> {
        match (number, fs::read(directory.join(REDO_FILE_NAME))) {
            (Some(number), Ok(bytes)) => Ok(Self::parse(&bytes, number)),
            (_, Err(error)) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(Self::default()),
        }
    }

    fn parse(mut bytes: &[u8], mut chain: u64) -> Self {
        let mut redo = Self::default();
        while let Some((len, rest)) = bytes.split_first_chunk()
            && let Some((sum, rest)) = rest.split_first_chunk()
            && let Some((body, rest)) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)
            && !body.is_empty()
            && checksum::extend(chain, body) == u64::from_le_bytes(*sum)
        {
            redo.items.extend_from_slice(body);
            (chain, bytes, redo.frames) = (u64::from_le_bytes(*sum), rest, redo.frames + 1);
        }
        redo.kept.0 = redo.items.len();
        redo
    }

    pub fn open_file(&mut self, directory: &Path) {
        let open = || {
            let path = directory.join(REDO_FILE_NAME);
            let file = File::options().write(true).create(true).truncate(false).open(path)?;
            let len = usize::try_from(file.metadata()?.len()).unwrap_or(FILE_BYTES);
            file.write_all_at(&vec![0; FILE_BYTES.saturating_sub(len)], len as u64).map(|()| file)
        };
        self.file = open().ok();
    }

    /// Starts afresh, on top of the state `number`.
    pub fn restart(&mut self, number: u64) {
        (self.chain, self.kept, self.frames) = (Some(number), (0, 0), 0);
        self.abandon();
    }

    /// Forgets the write that is under way.
    pub fn abandon(&mut self) {
        self.items.truncate(self.kept.0);
        self.statements.truncate(self.kept.1);
    }

    pub fn note<'a>(&mut self, sql: &'static str, values: impl Iterator<Item = Value<'a>>) {
        // Such a write will be committed directly, however much more it does.
        if self.items.len() > FILE_BYTES {
            return;
        }
        let known = self.statements.iter().position(|known| std::ptr::eq(*known, sql));
        let number = known.unwrap_or(self.statements.len());
        let definition = known.is_none().then_some(Item::Define(sql));
        self.statements.extend(known.is_none().then_some(sql));
        for item in definition.into_iter().chain(values.map(Item::Bind)).chain([Item::Run(number)])
        {
            // Adding to a vector cannot fail.
            let _ = postcard::to_io(&item, &mut self.items);
        }
    }

    /// Makes the write that is under way a frame, if it can.
    pub fn append(&mut self) -> bool {
        let (Some(file), Some(chain)) = (&self.file, self.chain) else { return false };
        let (body, at) = (&self.items[self.kept.0..], self.kept.0 + self.frames * HEADER_BYTES);
        let (Ok(len), ..=FILE_BYTES) = (u32::try_from(body.len()), at + HEADER_BYTES + body.len())
        else {
            return false;
        };
        let sum = checksum::extend(chain, body);
        let frame = [&len.to_le_bytes()[..], &sum.to_le_bytes(), body].concat();
        if file.write_all_at(&frame, at as u64).is_err() {
            return false;
        }
        (self.chain, self.kept) = (Some(sum), (self.items.len(), self.statements.len()));
        self.frames += 1;
        true
    }

    /// Visits the statements of all frames.
    pub fn replay(&self, mut run: impl FnMut(&str, &[Value]) -> Result<()>) -> Result<()> {
        let damaged = || Error::IndexDamaged(format!("{REDO_FILE_NAME} does not decode"));
        let (mut rest, mut statements, mut values) = (&self.items[..self.kept.0], vec![], vec![]);
        while !rest.is_empty() {
            let item;
            (item, rest) = postcard::take_from_bytes(rest).map_err(|_| damaged())?;
            match item {
                Item::Define(sql) => statements.push(sql),
                Item::Bind(value) => values.push(value),
                Item::Run(number) => {
                    run(statements.get(number).ok_or_else(damaged)?, &values)?;
                    values.clear();
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn numbers(redo: &Redo) -> Vec<i64> {
        let mut found = Vec::new();
        let visit = |sql: &str, values: &[Value]| {
            let [Value::Integer(number), Value::Blob(b"bytes")] = values else { panic!() };
            assert_eq!(sql, ["even", "odd"][usize::from(number % 2 == 1)]);
            found.push(*number);
            Ok(())
        };
        redo.replay(visit).map(|()| found).unwrap()
    }

    fn write(redo: &mut Redo, number: i64) {
        let sql = if number % 2 == 1 { "odd" } else { "even" };
        redo.note(sql, [Value::Integer(number), Value::Blob(b"bytes")].into_iter());
    }

    #[test]
    fn only_whole_frames_that_follow_the_state_count() {
        let (directory, mut redo) = (tempfile::tempdir().unwrap(), Redo::default());
        let read = |number| numbers(&Redo::read(directory.path(), Some(number)).unwrap());
        redo.open_file(directory.path());
        redo.restart(7);
        write(&mut redo, 99);
        redo.abandon();
        for number in 0..5 {
            write(&mut redo, number);
            assert!(redo.append());
        }
        assert_eq!((read(7), read(8)), (vec![0, 1, 2, 3, 4], vec![]));

        let bytes = fs::read(directory.path().join(REDO_FILE_NAME)).unwrap();
        for at in 0..redo.items.len() + 5 * HEADER_BYTES {
            let mut damaged = bytes.clone();
            damaged[at] ^= 0x40;
            for bytes in [&damaged, &bytes[..at]] {
                let found = numbers(&Redo::parse(bytes, 7));
                assert!([0, 1, 2, 3].starts_with(&found), "at {at}: {found:?}");
            }
        }

        // The old frames that lie after the new one are the very ones that would have followed it.
        redo.restart(8);
        write(&mut redo, 0);
        assert!(redo.append());
        assert_eq!((read(7), read(8)), (vec![], vec![0]));
    }

    #[test]
    fn the_encoding_is_that_of_format_1() {
        let mut redo = Redo::default();
        redo.note(
            "sql",
            [Value::Null, Value::Integer(1), Value::Blob(b"b"), Value::Text("t")].into_iter(),
        );
        assert_eq!(redo.items, b"\0\x03sql\x01\0\x01\x01\x02\x01\x02\x01b\x01\x03\x01t\x02\0");
    }

    #[test]
    fn a_write_that_does_not_fit_is_refused() {
        let (directory, mut redo) = (tempfile::tempdir().unwrap(), Redo::default());
        redo.open_file(directory.path());
        redo.restart(7);
        (0..100_000).for_each(|number| write(&mut redo, number));
        assert!(!redo.append() && redo.items.len() < 2 * FILE_BYTES);
    }
}
