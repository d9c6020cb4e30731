//! The redo log, opened to the fuzzer in `fuzz/`. Each method only passes a call on.

use std::path::Path;

use super::{Redo, Value};
use crate::error::Result;

/// What a statement is given.
#[expect(missing_docs, reason = "they are SQLite's types")]
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RedoValue<'a> {
    Null,
    Integer(i64),
    Blob(&'a [u8]),
    Text(&'a str),
}

/// A redo log with no index behind it.
pub struct RedoLog(Redo);

impl RedoLog {
    /// The frames in `bytes` that follow the state `number`.
    pub fn parse(bytes: &[u8], number: u64) -> Self {
        Self(Redo::parse(bytes, number))
    }

    /// An empty log on top of the state `number`, written over any that `directory` has.
    pub fn start(directory: &Path, number: u64) -> Self {
        let mut redo = Redo::default();
        redo.open_file(directory);
        redo.restart(number);
        Self(redo)
    }

    /// Adds a statement to the write that is under way.
    pub fn note(&mut self, sql: &'static str, values: &[RedoValue]) {
        let values = values.iter().map(|value| match *value {
            RedoValue::Null => Value::Null,
            RedoValue::Integer(number) => Value::Integer(number),
            RedoValue::Blob(bytes) => Value::Blob(bytes),
            RedoValue::Text(text) => Value::Text(text),
        });
        self.0.note(sql, values);
    }

    /// Forgets the write that is under way.
    pub fn abandon(&mut self) {
        self.0.abandon();
    }

    /// Makes the write that is under way a frame, if it can.
    pub fn append(&mut self) -> bool {
        self.0.append()
    }

    /// How many frames it has.
    pub fn frames(&self) -> usize {
        self.0.frames
    }

    /// Visits the statements of all frames.
    pub fn replay(&self, mut visit: impl FnMut(&str, &[RedoValue])) -> Result<()> {
        self.0.replay(|sql, values| {
            let values = values.iter().map(|value| match *value {
                Value::Null => RedoValue::Null,
                Value::Integer(number) => RedoValue::Integer(number),
                Value::Blob(bytes) => RedoValue::Blob(bytes),
                Value::Text(text) => RedoValue::Text(text),
            });
            visit(sql, &Vec::from_iter(values));
            Ok(())
        })
    }
}
