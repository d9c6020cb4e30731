//! The settings that atomicfs itself follows. They are checked when they are set.

use serde::{Deserialize, Serialize};

use super::sql::{Definition, WRITES};
use super::sql::{MAX_BYTES, PROTECT};
use crate::error::{Error, Result};
use crate::format::Xattrs;

const DEFAULT_TARGET_BYTES: u64 = 128 << 20;
const TARGET_BYTES: std::ops::RangeInclusive<u64> = 1 << 10..=16 << 30;
/// The parts of a directory that is at its limit are counted under the lock.
const MAX_PARTS: std::ops::RangeInclusive<u32> = 2..=100_000;

/// How the files of a table are written: the value of its setting `writes`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum WriteMode {
    /// Each file is a part. Others read its last version until its writers have finished.
    #[default]
    Atomic,
    /// Everyone sees each write at once, and a file has one node for life.
    Live,
}

impl std::str::FromStr for WriteMode {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.trim().to_ascii_lowercase().as_str() {
            "atomic" => Ok(Self::Atomic),
            "live" => Ok(Self::Live),
            _ => Err(Error::Definition("writes must be `live` or `atomic`")),
        }
    }
}

impl WriteMode {
    /// What a table or a database says, if anything.
    pub(crate) fn of(xattrs: &Xattrs) -> Option<Self> {
        str::from_utf8(xattrs.get(WRITES.as_bytes())?).ok()?.parse().ok()
    }
}

/// One column of `order_by`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SortKey {
    /// A column's name, and then those of the fields that lead into it.
    pub path: Vec<String>,
    /// Whether the largest values come first.
    pub descending: bool,
}

/// Those that merges follow.
#[derive(Debug, PartialEq)]
pub(crate) struct Settings {
    pub target_bytes: u64,
    pub order: Vec<SortKey>,
    pub is_auto: bool,
    pub max_parts: Option<u32>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            target_bytes: DEFAULT_TARGET_BYTES,
            order: Vec::new(),
            is_auto: false,
            max_parts: None,
        }
    }
}

impl Settings {
    pub fn of(xattrs: &Xattrs) -> Result<Self> {
        let mut settings = Self::default();
        for (name, value) in Definition::of(xattrs).settings {
            settings.set(name, value)?;
        }
        Ok(settings)
    }

    /// Says whether the setting is one of these.
    fn set(&mut self, name: &str, value: &str) -> Result<bool> {
        let value = value.trim();
        let refuse = Error::Definition;
        match name {
            "target_part_bytes" => {
                self.target_bytes =
                    parse_size(value).filter(|it| TARGET_BYTES.contains(it)).ok_or(refuse(
                        "target_part_bytes must be a size from 1KiB to 16GiB, such as 256MiB",
                    ))?;
            }
            "order_by" => {
                self.order = parse_order(value).ok_or(refuse(
                    "order_by must be columns, such as `day, user.id desc`; put a name that is not \
                     letters, digits and `_` between backticks",
                ))?;
            }
            "merge" => {
                self.is_auto = value.eq_ignore_ascii_case("auto");
                if !self.is_auto && !value.eq_ignore_ascii_case("off") {
                    return Err(refuse("merge must be `auto` or `off`"));
                }
            }
            "max_parts" => {
                let count = value.parse().ok().filter(|it| MAX_PARTS.contains(it));
                self.max_parts =
                    Some(count.ok_or(refuse("max_parts must be a number from 2 to 100000"))?);
            }
            _ => return Ok(false),
        }
        Ok(true)
    }
}

/// The settings that atomicfs follows.
pub const KNOWN_SETTINGS: [&str; 8] = [
    "max_bytes",
    "protect",
    "writes",
    "store",
    "merge",
    "order_by",
    "target_part_bytes",
    "max_parts",
];

/// What a table or a database says of its size and of being dropped.
pub(crate) struct Limits {
    pub max_bytes: Option<u64>,
    pub is_protected: bool,
}

impl Limits {
    pub const NAMES: [&str; 2] = [MAX_BYTES, PROTECT];

    /// An earlier release stored any text under these names. What does not parse has no effect.
    pub fn of(xattrs: &Xattrs) -> Self {
        let text = |name: &str| str::from_utf8(xattrs.get(name.as_bytes())?).ok();
        Self {
            max_bytes: text(MAX_BYTES).and_then(parse_size),
            is_protected: text(PROTECT).and_then(parse_switch) == Some(true),
        }
    }
}

fn parse_size(text: &str) -> Option<u64> {
    text.trim().parse::<bytesize::ByteSize>().ok().map(|size| size.0)
}

fn parse_switch(text: &str) -> Option<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "on" | "true" | "yes" | "1" => Some(true),
        "off" | "false" | "no" | "0" => Some(false),
        _ => None,
    }
}

/// Refuses a value that could not be followed. Other settings are the user's own.
pub fn check_setting(name: &str, value: &str, is_table: bool) -> Result<()> {
    match name {
        "writes" => return value.parse::<WriteMode>().map(drop),
        "max_bytes" => {
            return parse_size(value)
                .map(drop)
                .ok_or(Error::Definition("max_bytes must be a size, such as 500MB or 2TiB"));
        }
        "protect" => {
            return parse_switch(value)
                .map(drop)
                .ok_or(Error::Definition("protect must be `on` or `off`"));
        }
        _ => {}
    }
    match Settings::default().set(name, value) {
        Ok(true) | Err(_) if !is_table => Err(Error::Definition("only a table has that setting")),
        other => other.map(drop),
    }
}

/// A name, bare or quoted, and what follows it.
fn parse_name(text: &str) -> Option<(String, &str)> {
    let text = text.trim_start();
    let Some(quote) = text.chars().next().filter(|it| matches!(it, '"' | '`')) else {
        let end = text.find(|it: char| !it.is_alphanumeric() && it != '_').unwrap_or(text.len());
        return (end > 0).then(|| (text[..end].to_owned(), text[end..].trim_start()));
    };
    let (mut name, mut rest) = (String::new(), &text[1..]);
    loop {
        let (piece, after) = rest.split_once(quote)?;
        name += piece;
        match after.strip_prefix(quote) {
            Some(more) => (name, rest) = (name + &quote.to_string(), more),
            None => return Some((name, after.trim_start())),
        }
    }
}

fn parse_order(text: &str) -> Option<Vec<SortKey>> {
    let mut rest = text.strip_prefix('(').and_then(|it| it.strip_suffix(')')).unwrap_or(text);
    let (mut keys, mut path) = (Vec::new(), Vec::new());
    loop {
        let name;
        (name, rest) = parse_name(rest)?;
        path.push(name);
        if let Some(inner) = rest.strip_prefix('.') {
            rest = inner;
            continue;
        }
        let (direction, more) = rest.split_once(',').map_or((rest, None), |it| (it.0, Some(it.1)));
        let descending = match direction.trim().to_ascii_lowercase().as_str() {
            "" | "asc" => false,
            "desc" => true,
            _ => return None,
        };
        keys.push(SortKey { path: std::mem::take(&mut path), descending });
        let Some(more) = more else { return Some(keys) };
        rest = more;
    }
}

#[cfg(test)]
mod tests {
    use super::parse_order;

    #[test]
    fn order_by_reads_names_paths_and_directions() {
        let read = |text| {
            let keys = parse_order(text)?.into_iter();
            Some(Vec::from_iter(keys.map(|key| (key.path.join("/"), key.descending))))
        };
        let key = |path: &str, descending| (path.to_owned(), descending);
        assert_eq!(read("a"), Some(vec![key("a", false)]));
        assert_eq!(
            read("(é , b.c DESC,d asc)"),
            Some(vec![key("é", false), key("b/c", true), key("d", false)])
        );
        assert_eq!(
            read(r#""a, ""b"".c" desc, `x y`"#),
            Some(vec![key(r#"a, "b".c"#, true), key("x y", false)])
        );
        for bad in ["", "a,", ",a", "a b", "toDate(a)", "a.", "\"a", "a desc nulls first", "a-b"] {
            assert_eq!(read(bad), None, "{bad}");
        }
    }
}
