//! One line of JSON. Names are bytes, and those that are not UTF-8 must survive.

use std::fmt::Write as _;
use std::io::Write;

use serde::Serialize;
use serde_json::{Map, Value};

use crate::error::Result;
use crate::model::{Author, Time};

#[derive(Default, Serialize)]
pub(crate) struct Line(Map<String, Value>);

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
        let hex = name.iter().fold(String::new(), |mut hex, byte| {
            let _ = write!(hex, "{byte:02x}");
            hex
        });
        line.with(&format!("{field}_hex"), hex)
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
