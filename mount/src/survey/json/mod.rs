//! The survey of a table of JSON Lines: its columns, with what is nested in them.

mod rows;

use std::collections::HashMap;
use std::fmt;

use anyhow::{Context, Result, ensure};
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use self::rows::Rows;
use super::evidence::{self, Evidence, Spellings};
use super::source::Source;
use super::spelling::{digits, is_exact};
use super::{
    Encoding, MAX_COLUMNS, Order, Reading, Spelling, Survey, Type, excerpt, is_same_name, unique,
};

/// What is nested deeper stays text, and so does a JSON object with more keys, which is likely a map.
const MAX_DEPTH: usize = 6;
const MAX_NESTED_KEYS: usize = 200;
/// As many digits as it takes to write any double.
pub const MAX_DIGITS: usize = 17;

pub enum Value {
    Scalar(Reading),
    /// Text, with the JSON of whatever is not a string.
    Mixed,
    List(Box<Value>),
    Struct(Vec<Field>),
}

impl Value {
    /// Whether it is read from JSON's own numbers or booleans, so that a string does not fit.
    pub fn is_unquoted(&self) -> bool {
        matches!(self, Self::Scalar(it) if !it.is_declared && it.spelling.is_some_and(|it| !is_iso(it)))
    }
}

pub struct Field {
    pub key: String,
    /// The key, unless another differs from it only in case.
    pub name: String,
    pub value: Value,
}

#[derive(Default)]
pub struct Table {
    pub fields: Vec<Field>,
    /// Each of these says where it was first found.
    pub not_finite: Option<String>,
    pub long_fraction: Option<String>,
    pub marked: Option<String>,
}

/// What has been found under one key.
#[derive(Default)]
enum Seen {
    #[default]
    Nothing,
    Truth,
    /// Whether all are integers of 64 bits, and whether all are doubles.
    Number(bool, bool),
    /// Strings, or any scalars where the schema has a type.
    Text(Evidence),
    List(Box<Seen>),
    Struct(Keys),
    /// Values of different kinds, with the first that differed.
    Mixed(String),
}

#[derive(Default)]
struct Keys {
    seen: Vec<(String, Seen)>,
    /// Each key's place in `seen`, and the number of the last JSON object that had it.
    places: HashMap<String, (usize, u64)>,
    /// How many JSON objects have been begun.
    objects: u64,
}

impl Keys {
    fn entry(&mut self, key: String, new: impl FnOnce(&str) -> Seen) -> Result<&mut Seen> {
        ensure!(!key.contains('\0'), "the key {key:?} has a NUL in it");
        let at = if let Some((at, object)) = self.places.get_mut(&key) {
            ensure!(*object != self.objects, "the key {key:?} is twice in one object");
            *object = self.objects;
            *at
        } else {
            self.places.insert(key.clone(), (self.seen.len(), self.objects));
            let seen = new(&key);
            self.seen.push((key, seen));
            self.seen.len() - 1
        };
        Ok(&mut self.seen[at].1)
    }

    fn into_fields(self, path: &str, survey: &mut Survey) -> Vec<Field> {
        let mut fields: Vec<Field> = Vec::new();
        for (key, seen) in self.seen {
            let is_taken = |name: &str| {
                name.is_empty() || fields.iter().any(|it| is_same_name(&it.name, name))
            };
            let name = unique(&key, is_taken);
            let value = seen.into_value(&format!("{path}{name}"), survey);
            fields.push(Field { key, name, value });
        }
        fields
    }
}

/// A JSON object's keys and values, in their order.
fn pairs(object: &str) -> serde_json::Result<Vec<(String, &RawValue)>> {
    struct Pairs;
    impl<'a> Visitor<'a> for Pairs {
        type Value = Vec<(String, &'a RawValue)>;

        fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
            out.write_str("an object")
        }

        fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            std::iter::from_fn(|| map.next_entry().transpose()).collect()
        }
    }
    serde_json::Deserializer::from_str(object).deserialize_map(Pairs)
}

/// The part that is being read.
struct Reader<'a> {
    part: &'a str,
    has_long_fraction: bool,
    /// How many keys the table has, at all depths.
    keys: &'a mut usize,
}

impl Reader<'_> {
    fn add(&mut self, seen: &mut Seen, json: &str, depth: usize) -> Result<()> {
        let first = json.as_bytes()[0];
        let is_number = matches!(first, b'-' | b'0'..=b'9');
        let is_fraction = is_number && json.contains(['.', 'e', 'E']);
        let is_long = is_fraction
            && json.len() > MAX_DIGITS
            && digits(json).len() > MAX_DIGITS
            && !is_exact(json, '.');
        let may_round = matches!(seen, Seen::Text(it) if it.declared() == Some(Type::Float));
        self.has_long_fraction |= is_long && !may_round;
        if first == b'"' && json.contains("\\u") {
            let is_text = serde_json::from_str::<String>(json).is_ok();
            ensure!(is_text, "the string {} has half of a character", excerpt(json.as_bytes()));
        }
        if matches!(seen, Seen::Nothing) {
            *seen = match first {
                b't' | b'f' => Seen::Truth,
                b'"' => Seen::Text(Evidence::new(None, Spellings::those(is_iso))),
                b'[' if depth < MAX_DEPTH => Seen::List(Box::default()),
                b'{' if depth < MAX_DEPTH => Seen::Struct(Keys::default()),
                _ if is_number => Seen::Number(true, true),
                _ => Seen::Nothing,
            };
        }
        let fits = match (&mut *seen, first) {
            (Seen::Mixed(_), _) | (_, b'n') | (Seen::Truth, b't' | b'f') => true,
            (Seen::Number(are_whole, are_doubles), _) if is_number => {
                *are_whole &= json.parse::<i64>().is_ok();
                *are_doubles &= if is_fraction {
                    !is_long && json.parse().is_ok_and(f64::is_finite)
                } else {
                    is_exact(json, '.')
                };
                *are_whole || *are_doubles
            }
            (Seen::Text(evidence), b'"') => {
                evidence.add(json[1..json.len() - 1].replace("\\/", "/").as_bytes(), self.part);
                true
            }
            (Seen::Text(evidence), _) if evidence.declared().is_some() => {
                evidence.add(json.as_bytes(), self.part);
                true
            }
            (Seen::List(item), b'[') => {
                for it in serde_json::from_str::<Vec<&RawValue>>(json)? {
                    self.add(item, it.get(), depth + 1)?;
                }
                true
            }
            (Seen::Struct(keys), b'{') => {
                keys.objects += 1;
                for (key, value) in pairs(json)? {
                    let seen = keys.entry(key, |_| {
                        *self.keys += 1;
                        Seen::Nothing
                    })?;
                    self.add(seen, value.get(), depth + 1)?;
                }
                keys.seen.len() <= MAX_NESTED_KEYS && *self.keys <= 5 * MAX_COLUMNS
            }
            _ => false,
        };
        if !fits {
            *seen = Seen::Mixed(format!("{} in {:?}", excerpt(json.as_bytes()), self.part));
        }
        Ok(())
    }
}

/// A string in JSON is text, unless it is a date or a time in the standard form.
fn is_iso(spelling: Spelling) -> bool {
    matches!(spelling, Spelling::Day(Order::Iso) | Spelling::Moment(Order::Iso) | Spelling::Zoned)
}

impl Seen {
    fn into_value(self, name: &str, survey: &mut Survey) -> Value {
        match self {
            Self::Truth => Value::Scalar(Reading::inferred(Spelling::Truth)),
            Self::Number(true, _) => Value::Scalar(Reading::inferred(Spelling::Whole)),
            Self::Number(..) => {
                Value::Scalar(Reading::inferred(Spelling::Point { is_grouped: false }))
            }
            Self::Text(evidence) => {
                let (readings, note) = evidence::settle(&format!("{name:?}"), &[(&evidence, b',')]);
                // A string that looks like a number was meant as a string.
                let is_news = evidence.declared().is_some() || readings[0].spelling.is_some();
                if let Some(note) = note.filter(|_| is_news) {
                    survey.note(note);
                }
                Value::Scalar(readings[0])
            }
            Self::List(item) => Value::List(item.into_value(name, survey).into()),
            Self::Struct(keys) if !keys.seen.is_empty() => {
                Value::Struct(keys.into_fields(&format!("{name}."), survey))
            }
            Self::Mixed(cause) => {
                survey.note(evidence::stays_text(&format!("{name:?}"), &cause));
                Value::Mixed
            }
            Self::Nothing | Self::Struct(_) => Value::Mixed,
        }
    }
}

impl Table {
    /// An error says why there can be no view.
    pub fn survey(
        survey: &mut Survey,
        parts: impl Iterator<Item = Result<String>>,
    ) -> Result<Self> {
        survey.read_schema();
        let (mut table, mut keys, mut count) = (Self::default(), Keys::default(), 0);
        for name in parts {
            let name = name?;
            let reader = Reader { part: &name, has_long_fraction: false, keys: &mut count };
            table.add(survey, &mut keys, reader).with_context(|| format!("{name:?}"))?;
        }
        let is_seen = |name: &str| keys.seen.iter().any(|(key, _)| is_same_name(key, name));
        let missing = survey.declared.iter().filter(|it| !is_seen(&it.name));
        for name in Vec::from_iter(missing.map(|it| it.name.clone())) {
            survey.note(format!("column {name:?} of the schema is in no part"));
            keys.entry(name, |it| expected(survey.type_of(it)))?;
        }
        ensure!(!keys.seen.is_empty(), "its parts have no row with a key");
        let place = |key: &str| survey.declared.iter().position(|it| is_same_name(&it.name, key));
        keys.seen.sort_by_cached_key(|(key, _)| place(key).unwrap_or(usize::MAX));
        for (key, _) in &keys.seen {
            survey.note_if_key(key);
        }
        table.fields = keys.into_fields("", survey);
        Ok(table)
    }

    fn add(&mut self, survey: &mut Survey, keys: &mut Keys, mut reader: Reader) -> Result<()> {
        let name = reader.part;
        let Some(source) = Source::open(&survey.table.join(name))? else { return Ok(()) };
        if let Some(encoding) = source.encoding {
            ensure!(encoding == Encoding::Utf8, "it is in UTF-16, and JSON must be in UTF-8");
            self.marked.get_or_insert_with(|| format!("{name:?}"));
        }
        let (mut rows, mut row) = (Rows::new(source.into_text()), Vec::new());
        while let Some(line) = rows.read(&mut row)? {
            let text =
                str::from_utf8(&row).ok().with_context(|| format!("line {line} is not UTF-8"))?;
            let found =
                pairs(text).ok().with_context(|| format!("line {line} is not valid JSON"))?;
            keys.objects += 1;
            for (key, value) in found {
                let seen = keys.entry(key, |it| expected(survey.type_of(it)));
                let added = seen.and_then(|seen| reader.add(seen, value.get(), 0));
                added.with_context(|| format!("line {line}"))?;
                ensure!(keys.seen.len() <= MAX_COLUMNS, "it has more than {MAX_COLUMNS} keys");
            }
            if reader.has_long_fraction {
                self.long_fraction.get_or_insert_with(|| format!("line {line} of {name:?}"));
            }
            if !survey.reads_on(rows.bytes_read()) {
                break;
            }
        }
        survey.has_read(rows.bytes_read());
        if let Some(line) = rows.not_finite() {
            self.not_finite.get_or_insert_with(|| format!("line {line} of {name:?}"));
        }
        Ok(())
    }
}

fn expected(declared: Option<Type>) -> Seen {
    declared.map_or(Seen::Nothing, |_| Seen::Text(Evidence::new(declared, Spellings::ALL)))
}
