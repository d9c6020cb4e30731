//! One line of JSON. Names are bytes, and those that are not UTF-8 must survive.

use std::fmt::Write as _;
use std::io::Write;

use serde::Serialize;
use serde_json::{Map, Value};

use crate::error::Result;
use crate::format::{Author, Time};

#[derive(Default, Serialize)]
pub(crate) struct Line(Map<String, Value>);

fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut hex, byte| {
        let _ = write!(hex, "{byte:02x}");
        hex
    })
}

impl Line {
    pub fn with(mut self, field: &str, value: impl Serialize) -> Self {
        self.0.insert(field.to_owned(), serde_json::to_value(value).unwrap_or_default());
        self
    }

    /// A name or a path. If it is not UTF-8, its exact bytes follow in `<field>_hex`.
    pub fn name<'a>(self, field: &str, name: impl Into<Option<&'a [u8]>>) -> Self {
        let name = name.into();
        let line = self.with(field, name.map(String::from_utf8_lossy));
        let Some(name) = name.filter(|name| str::from_utf8(name).is_err()) else { return line };
        line.with(&format!("{field}_hex"), hex(name))
    }

    /// Like [`Self::name`], for a list. If any is not UTF-8, `<field>_hex` has them all.
    pub fn names(self, field: &str, names: Option<&[&[u8]]>) -> Self {
        let texts =
            names.map(|all| Vec::from_iter(all.iter().map(|it| String::from_utf8_lossy(it))));
        let line = self.with(field, texts);
        match names.filter(|all| all.iter().any(|name| str::from_utf8(name).is_err())) {
            Some(all) => {
                line.with(&format!("{field}_hex"), Vec::from_iter(all.iter().map(|it| hex(it))))
            }
            None => line,
        }
    }

    pub fn time(self, field: &str, time: impl Into<Option<Time>>) -> Self {
        self.with(field, time.into().map(|time| time.to_string()))
    }

    pub fn author(self, author: &Author) -> Self {
        self.with("uid", author.uid).with("pid", author.pid).with("process", &author.process)
    }

    pub fn write(self, out: &mut dyn Write) -> Result<()> {
        Ok(writeln!(out, "{}", Value::Object(self.0))?)
    }
}
