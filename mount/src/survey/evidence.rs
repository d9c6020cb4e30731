//! What the values of a column say of its type.

use std::sync::LazyLock;

use super::excerpt;
use super::spelling::{NULL_WORDS, Order, Reading, Spelling, Type};

/// How many values decide whether a column of text looks as if it were meant as something else.
const SAMPLE: u32 = 100;

/// A set of spellings, by their places in `Spelling::ALL`.
#[derive(Clone, Copy, PartialEq)]
pub struct Spellings(u32);

impl Spellings {
    pub const ALL: Self = Self(u32::MAX);

    pub fn those(is_wanted: impl Fn(Spelling) -> bool) -> Self {
        let kept = (0..Spelling::ALL.len()).filter(|at| is_wanted(Spelling::ALL[*at]));
        Self(kept.fold(0, |bits, at| bits | 1 << at))
    }

    /// The spellings in this set that can read the value.
    pub fn reading(self, value: &[u8], is_declared: bool) -> Self {
        static IMPLIED: LazyLock<[Spellings; Spelling::ALL.len()]> =
            LazyLock::new(|| Spelling::ALL.map(|one| Spellings::those(|it| one.is_within(it))));
        // `Whole`, and the four that follow it.
        const NUMBERS: u32 = 0b11_1110;
        match value {
            [b'1'..=b'9', rest @ ..]
                if !is_declared && rest.len() < 15 && rest.iter().all(u8::is_ascii_digit) =>
            {
                self.and(Self(NUMBERS))
            }
            _ => {
                let mut found = Self(0);
                for at in (0..Spelling::ALL.len()).filter(|at| self.0 >> at & 1 == 1) {
                    if found.0 >> at & 1 == 0 && Spelling::reads(at, value, is_declared) {
                        found.0 |= IMPLIED[at].0;
                    }
                }
                self.and(found)
            }
        }
    }

    pub fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    fn has(self, spelling: Spelling) -> bool {
        !self.and(Self::those(|it| it == spelling)).is_empty()
    }

    fn first(self) -> Option<Spelling> {
        Spelling::ALL.get(self.0.trailing_zeros() as usize).copied()
    }
}

/// Whether a value is mostly digits, as in `007`, `12 kg` and `31 Jan 2024`.
fn looks_typed(value: &[u8]) -> bool {
    let digits = value.iter().filter(|it| it.is_ascii_digit()).count();
    let letters = value.iter().filter(|it| it.is_ascii_alphabetic()).count();
    let is_truth = value.eq_ignore_ascii_case(b"true") || value.eq_ignore_ascii_case(b"false");
    is_truth || digits > 0 && letters <= 5 && !value[0].is_ascii_alphabetic()
}

fn trimmed(value: &[u8]) -> &[u8] {
    let start = value.iter().take_while(|it| **it == b' ').count();
    let end = value.iter().rposition(|it| *it != b' ').map_or(start, |at| at + 1);
    &value[start..end]
}

/// The note on a column that has no type. `misfit` is the value that ruled out the last one.
pub fn stays_text(label: &str, misfit: &str) -> String {
    format!(
        "column {label} stays text: no one type reads all of its values exactly, including {misfit}"
    )
}

#[derive(Clone)]
pub struct Evidence {
    declared: Option<Type>,
    /// The spellings that read every value so far.
    fitting: Spellings,
    has_point: bool,
    has_comma: bool,
    /// Which of `NULL_WORDS` it has.
    null_words: [bool; 2],
    /// Of the first values, how many there were and how many looked typed.
    sampled: u32,
    typed: u32,
    /// The first value, and the first that did not fit. Each is with its part's name.
    example: Option<String>,
    misfit: Option<String>,
}

impl Evidence {
    /// `allowed` limits what is inferred, and not what is declared.
    pub fn new(declared: Option<Type>, allowed: Spellings) -> Self {
        let fitting = declared.map_or(allowed, |kind| {
            Spellings::those(|it| match kind {
                Type::Integer { .. } | Type::Decimal { .. } => it.kind() == Type::Float,
                Type::Timestamp => matches!(it, Spelling::Moment(_) | Spelling::Zoned),
                _ => it.kind() == kind,
            })
        });
        Self {
            declared,
            fitting,
            has_point: false,
            has_comma: false,
            null_words: [false; 2],
            sampled: 0,
            typed: 0,
            example: None,
            misfit: None,
        }
    }

    /// For a cell of CSV, where nothing and some words stand for null.
    pub fn add_cell(&mut self, cell: &[u8], part: &str) {
        let value = trimmed(cell);
        match NULL_WORDS.iter().position(|it| it.as_bytes() == value) {
            Some(at) => self.null_words[at] = true,
            None if value.is_empty() => {}
            None => self.add(value, part),
        }
    }

    /// For a value that is not null.
    pub fn add(&mut self, value: &[u8], part: &str) {
        let value = trimmed(value);
        let named = || format!("{} in {part:?}", excerpt(value));
        self.example.get_or_insert_with(named);
        if self.sampled < SAMPLE {
            self.sampled += 1;
            self.typed += u32::from(looks_typed(value));
        }
        if !self.fitting.is_empty() {
            self.has_point |= value.contains(&b'.');
            self.has_comma |= value.contains(&b',');
            self.narrow(self.fitting.reading(value, self.declared.is_some()), || Some(named()));
        }
    }

    pub fn declared(&self) -> Option<Type> {
        self.declared
    }

    pub fn has_values(&self) -> bool {
        self.example.is_some() || self.null_words.contains(&true)
    }

    /// A declared type stays, whatever the values are.
    fn narrow(&mut self, to: Spellings, cause: impl FnOnce() -> Option<String>) {
        let left = self.fitting.and(to);
        if left.is_empty() && !self.fitting.is_empty() && self.misfit.is_none() {
            self.misfit = cause();
        }
        if !left.is_empty() || self.declared.is_none() {
            self.fitting = left;
        }
    }

    pub fn absorb(&mut self, other: &Self) {
        self.misfit = self.misfit.take().or_else(|| other.misfit.clone());
        self.narrow(other.fitting, || other.example.clone());
        self.example = self.example.take().or_else(|| other.example.clone());
        self.has_point |= other.has_point;
        self.has_comma |= other.has_comma;
        self.null_words = [0, 1].map(|at| self.null_words[at] || other.null_words[at]);
        self.sampled = self.sampled.saturating_add(other.sampled);
        self.typed = self.typed.saturating_add(other.typed);
    }

    /// Where semicolons separate the values, `1.234` can be a thousand and more. Where commas do,
    /// `1,2` can be a list.
    fn number(&self, delimiter: u8) -> Option<Spelling> {
        let [point, comma] = [false, true].map(|is_comma| {
            self.fitting.and(Spellings::those(|it| match it {
                Spelling::Point { .. } => !is_comma,
                Spelling::Comma { .. } => is_comma,
                _ => false,
            }))
        });
        let is_declared = self.declared.is_some();
        match (point.first(), comma.first()) {
            (Some(plain @ Spelling::Point { is_grouped: false }), Some(_)) => {
                (delimiter != b';' || !self.has_point).then_some(plain)
            }
            (Some(_), Some(_)) => point.first().filter(|_| is_declared && !self.has_comma),
            (Some(it), None) => (self.has_point || is_declared).then_some(it),
            (None, Some(it)) => (self.has_comma && delimiter != b',' || is_declared).then_some(it),
            (None, None) => None,
        }
    }
}

/// The one way in which these read a date, or the only spelling that is not a date's.
fn only(spellings: Spellings) -> Option<Spelling> {
    let is_either = |of: fn(Order) -> Spelling| {
        let has = |order| spellings.has(of(order));
        ['/', '-'].into_iter().any(|it| has(Order::MonthFirst(it)) && has(Order::DayFirst(it)))
    };
    let first = spellings.first()?;
    let is_iso = matches!(first, Spelling::Day(Order::Iso) | Spelling::Moment(Order::Iso));
    (is_iso || !is_either(Spelling::Day) && !is_either(Spelling::Moment)).then_some(first)
}

/// One type for a column, given its values in each kind of part, with that kind's delimiter.
///
/// Returns how each kind is read, and what the user should know of that.
pub fn settle(label: &str, kinds: &[(&Evidence, u8)]) -> (Vec<Reading>, Option<String>) {
    const TYPES: [Type; 7] = [
        Type::Boolean,
        Type::INT64,
        Type::Float,
        Type::Date,
        Type::Timestamp,
        Type::Instant,
        Type::Time,
    ];
    let text = vec![Reading::TEXT; kinds.len()];
    let Some((first, rest)) = kinds.split_first() else { return (text, None) };
    let mut all = first.0.clone();
    for (other, _) in rest {
        all.absorb(other);
    }
    if all.declared.map_or(all.example.is_none(), |it| it == Type::Text) {
        return (text, None);
    }
    for family in TYPES {
        let members = Spellings::those(|it| it.kind() == family);
        if kinds.iter().any(|(it, _)| it.fitting.and(members).is_empty()) {
            continue;
        }
        let shared = kinds.iter().fold(members, |shared, (it, _)| shared.and(it.fitting));
        let mut readings = Vec::new();
        for (evidence, delimiter) in kinds {
            let spelling = match family {
                Type::Float => evidence.number(*delimiter),
                _ if shared.is_empty() => only(evidence.fitting.and(members)),
                _ => only(shared),
            };
            let Some(spelling) = spelling else {
                let example = evidence.example.as_deref().unwrap_or_default();
                let ways = if family == Type::Float { "separators" } else { "day and month" };
                let note = format!(
                    "column {label} stays text: its values, such as {example}, \
                     do not say how their {ways} are meant"
                );
                return (text, Some(note));
            };
            let kind = all.declared.filter(|it| *it != Type::Timestamp).unwrap_or(family);
            readings.push(Reading {
                kind,
                spelling: Some(spelling),
                is_declared: all.declared.is_some(),
                null_words: all.null_words,
            });
        }
        let misfit = kinds.iter().find_map(|(it, _)| it.misfit.as_ref());
        let note = misfit.map(|it| {
            format!("a query of column {label} fails: {it} is not of the type in the schema")
        });
        let words = Vec::from_iter(readings[0].null_words()).join(" or ");
        let nulls = (!words.is_empty()).then(|| format!("{words} in column {label} is null"));
        return (readings, note.or(nulls));
    }
    let is_surprising = all.declared.is_some() || all.typed >= all.sampled.div_ceil(2);
    let note = all.misfit.filter(|_| is_surprising).map(|it| stays_text(label, &it));
    (text, note)
}
