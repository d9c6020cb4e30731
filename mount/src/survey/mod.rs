//! Works out how a table's parts are written, so that no query engine has to guess.
//!
//! A survey reads each part once, in the order of their names, and keeps only what it has concluded.

pub mod csv;
mod declared;
mod evidence;
pub mod json;
pub mod parquet;
mod source;
mod spelling;

use std::path::Path;

pub use self::source::Encoding;
pub use self::spelling::{MAX_WRITTEN_DIGITS, Order, Reading, Spelling, Type};

/// How much of a table is read in full, unless all of it is asked for.
const BUDGET_BYTES: u64 = 256 << 20;
/// How much of each part is read after that.
const START_BYTES: u64 = 64 << 10;
const MAX_ROW_BYTES: usize = 16 << 20;
const MAX_COLUMNS: usize = 2_000;
const MAX_NOTES: usize = 20;

/// What a survey of one table goes by, and what it has to tell the user.
pub struct Survey<'a> {
    table: &'a Path,
    keys: &'a [String],
    /// The columns of the table's schema, but for its partition keys.
    declared: Vec<declared::Column>,
    /// The bytes that may still be read in full.
    budget: u64,
    notes: Vec<String>,
    /// How many notes were left out for being over the limit.
    left_out: usize,
    is_partial: bool,
}

impl<'a> Survey<'a> {
    pub fn new(table: &'a Path, keys: &'a [String], reads_all: bool) -> Self {
        Self {
            table,
            keys,
            declared: Vec::new(),
            budget: if reads_all { u64::MAX } else { BUDGET_BYTES },
            notes: Vec::new(),
            left_out: 0,
            is_partial: false,
        }
    }

    /// Takes the table's schema into account, which only a survey of text does.
    fn read_schema(&mut self) {
        let schema =
            xattr::get(self.table, "user.atomicfs.schema").ok().flatten().unwrap_or_default();
        match declared::parse(&String::from_utf8_lossy(&schema)) {
            Some(columns) => self.declared = columns,
            None if schema.trim_ascii().is_empty() => {}
            None => self.note("its schema is not a list of columns, and is passed over".into()),
        }
        self.declared.retain(|it| !self.keys.iter().any(|key| is_same_name(key, &it.name)));
        if let Some(name) = self.declared.iter().find(|it| it.has_zone).map(|it| it.name.clone()) {
            self.note(format!("the time zone of column {name:?} is passed over: its times stay as they are written"));
        }
    }

    fn note_if_key(&mut self, column: &str) {
        if self.keys.iter().any(|key| is_same_name(key, column)) {
            self.note(format!(
                "column {column:?} of the parts is left out for the partition key of that name"
            ));
        }
    }

    fn declares_only_text(&self) -> bool {
        self.declared.iter().all(|it| it.kind.is_none_or(|it| it == Type::Text))
    }

    fn note(&mut self, note: String) {
        if self.notes.len() < MAX_NOTES {
            self.notes.push(note);
        } else {
            self.left_out += 1;
        }
    }

    /// Whether to read on in a part of which this much has been read.
    fn reads_on(&mut self, bytes: u64) -> bool {
        let reads_on = bytes < self.budget.max(START_BYTES);
        self.is_partial |= !reads_on;
        reads_on
    }

    fn has_read(&mut self, bytes: u64) {
        self.budget = self.budget.saturating_sub(bytes);
    }

    /// The type that the schema gives a column.
    fn type_of(&self, name: &str) -> Option<Type> {
        self.declared.iter().find(|it| is_same_name(&it.name, name))?.kind
    }

    pub fn into_notes(mut self) -> Vec<String> {
        if self.left_out > 0 {
            self.notes.push(format!("and {} more such notes", self.left_out));
        }
        if self.is_partial {
            self.notes.push(format!(
                "its types go by its first {} MiB and the start of each other part; \
                 --read-all reads the rest",
                BUDGET_BYTES >> 20
            ));
        }
        self.notes
    }
}

/// DuckDB cannot tell names apart by case, so neither engine's view does.
pub fn is_same_name(one: &str, other: &str) -> bool {
    one.eq_ignore_ascii_case(other)
}

/// `name`, with a number after it if it is taken.
fn unique(name: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let (mut candidate, mut number) = (name.to_owned(), 0);
    while is_taken(&candidate) {
        number += 1;
        candidate = format!("{name}_{number}");
    }
    candidate
}

/// The start of a value, in quotes, for a message.
fn excerpt(value: &[u8]) -> String {
    let encoding = if str::from_utf8(value).is_ok() { Encoding::Utf8 } else { Encoding::Cp1252 };
    let text = encoding.decode(&value[..value.len().min(200)]);
    let start: String = text.chars().take(40).collect();
    format!("{start:?}{}", if start.len() < text.len() { "..." } else { "" })
}
