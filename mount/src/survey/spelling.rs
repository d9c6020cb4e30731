//! The ways to write a value that a view reads. The survey and the SQL go by the same patterns.

use std::sync::LazyLock;

use regex::bytes::{Regex, RegexBuilder};

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Type {
    Text,
    Boolean,
    Integer { bits: u8, is_signed: bool },
    Float,
    Decimal { precision: u8, scale: u8 },
    Date,
    Timestamp,
    Instant,
    Time,
}

impl Type {
    pub const INT64: Self = Self::Integer { bits: 64, is_signed: true };
}

/// The order of a date's fields. Where that is a matter of custom, so is the separator between them.
#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    /// `2024-01-31` and nothing else.
    Iso,
    YearFirst,
    MonthFirst(char),
    DayFirst(char),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Spelling {
    Truth,
    Whole,
    /// With a decimal point, and perhaps with its thousands grouped.
    Point {
        is_grouped: bool,
    },
    Comma {
        is_grouped: bool,
    },
    Day(Order),
    /// A date, with or without a time.
    Moment(Order),
    /// A date and a time, with an offset from UTC.
    Zoned,
    Clock,
}

/// What R and the shells of databases write for null. In a column of text they are text.
pub(super) const NULL_WORDS: [&str; 2] = ["NA", "NULL"];

/// How a column's text becomes its values.
#[derive(Clone, Copy, PartialEq)]
pub struct Reading {
    pub kind: Type,
    /// `None` for a column of text.
    pub spelling: Option<Spelling>,
    /// Whether the table's schema gives the type, so that `007` is 7.
    pub is_declared: bool,
    /// Which of `NULL_WORDS` stand for null.
    pub(super) null_words: [bool; 2],
}

impl Reading {
    pub const TEXT: Self =
        Self { kind: Type::Text, spelling: None, is_declared: false, null_words: [false; 2] };

    pub fn null_words(self) -> impl Iterator<Item = &'static str> {
        NULL_WORDS.into_iter().zip(self.null_words).filter(|it| it.1).map(|it| it.0)
    }

    pub fn inferred(spelling: Spelling) -> Self {
        Self {
            kind: spelling.kind(),
            spelling: Some(spelling),
            is_declared: false,
            null_words: [false; 2],
        }
    }
}

/// A fraction with more digits is not taken for a double.
pub const MAX_WRITTEN_DIGITS: usize = 60;
const CLOCK: &str = r"([01]?\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d{1,6}0*)?)?";

impl Order {
    fn pattern(self) -> String {
        match self {
            Self::Iso => r"\d{4}-\d\d-\d\d".to_owned(),
            Self::YearFirst => r"\d{4}[-/.]\d\d?[-/.]\d\d?".to_owned(),
            Self::MonthFirst(it) | Self::DayFirst(it) => format!(r"\d\d?[{it}]\d\d?[{it}]\d{{4}}"),
        }
    }

    /// Where the year, the month and the day are.
    pub fn places(self) -> [usize; 3] {
        match self {
            Self::Iso | Self::YearFirst => [0, 1, 2],
            Self::MonthFirst(_) => [2, 0, 1],
            Self::DayFirst(_) => [2, 1, 0],
        }
    }

    fn is_date(self, text: &str) -> bool {
        let mut fields = text.split(|it: char| !it.is_ascii_digit());
        let fields = [(); 3].map(|()| fields.next().unwrap_or_default());
        let [year, month, day] = self.places().map(|at| fields[at]);
        match (year.parse(), month.parse(), day.parse()) {
            (Ok(year @ 1..), Ok(month), Ok(day)) => {
                jiff::civil::Date::new(year, month, day).is_ok()
            }
            _ => false,
        }
    }
}

impl Spelling {
    /// Of those that give one type, the stricter come first.
    pub(super) const ALL: [Self; 22] = [
        Self::Truth,
        Self::Whole,
        Self::Point { is_grouped: false },
        Self::Point { is_grouped: true },
        Self::Comma { is_grouped: false },
        Self::Comma { is_grouped: true },
        Self::Day(Order::Iso),
        Self::Day(Order::YearFirst),
        Self::Day(Order::MonthFirst('/')),
        Self::Day(Order::MonthFirst('-')),
        Self::Day(Order::DayFirst('/')),
        Self::Day(Order::DayFirst('-')),
        Self::Day(Order::DayFirst('.')),
        Self::Moment(Order::Iso),
        Self::Moment(Order::YearFirst),
        Self::Moment(Order::MonthFirst('/')),
        Self::Moment(Order::MonthFirst('-')),
        Self::Moment(Order::DayFirst('/')),
        Self::Moment(Order::DayFirst('-')),
        Self::Moment(Order::DayFirst('.')),
        Self::Zoned,
        Self::Clock,
    ];

    pub fn kind(self) -> Type {
        match self {
            Self::Truth => Type::Boolean,
            Self::Whole => Type::INT64,
            Self::Point { .. } | Self::Comma { .. } => Type::Float,
            Self::Day(_) => Type::Date,
            Self::Moment(_) => Type::Timestamp,
            Self::Zoned => Type::Instant,
            Self::Clock => Type::Time,
        }
    }

    /// Whether the other reads every value that this one does.
    pub(super) fn is_within(self, other: Self) -> bool {
        match (self, other) {
            (Self::Point { is_grouped: false }, Self::Point { .. })
            | (Self::Comma { is_grouped: false }, Self::Comma { .. }) => true,
            (Self::Day(own), Self::Day(order) | Self::Moment(order))
            | (Self::Moment(own), Self::Moment(order)) => {
                own == order || (own, order) == (Order::Iso, Order::YearFirst)
            }
            _ => self == other,
        }
    }

    /// What may stand between a number's thousands.
    pub fn separators(self) -> Option<&'static str> {
        match self {
            Self::Point { is_grouped: true } => Some("(,| |'|\u{A0}|\u{202F})"),
            Self::Comma { is_grouped: true } => Some("(\\.| |'|\u{A0}|\u{202F})"),
            _ => None,
        }
    }

    /// For the whole of a value, in the syntax that Rust's `regex` and the engines' RE2 share.
    pub fn pattern(self, is_declared: bool) -> String {
        // Unless the schema says otherwise, `007` and `+4917` are names, and not numbers.
        let (sign, whole) = if is_declared { ("[-+]?", r"\d+") } else { ("-?", r"(0|[1-9]\d*)") };
        let number = |mark: &str| {
            let grouped = self.separators().map(|it| format!(r"|[1-9]\d?\d?({it}\d\d\d)+"));
            let whole = format!("({whole}{})", grouped.unwrap_or_default());
            format!(r"{sign}(({whole}({mark}\d+)?|{mark}\d+)([eE][-+]?\d+)?|(?i:inf|infinity|nan))")
        };
        let pattern = match self {
            Self::Truth if is_declared => "(?i:true|false|yes|no|[tfyn10])".to_owned(),
            Self::Truth => "(?i:true|false)".to_owned(),
            Self::Whole => r"(0|-?[1-9]\d*)".to_owned(),
            Self::Point { .. } => number(r"\."),
            Self::Comma { .. } => number(","),
            Self::Day(order) => order.pattern(),
            Self::Moment(order) => format!("{}([T ]{CLOCK})?", order.pattern()),
            Self::Zoned => format!(
                r"{}[T ]{CLOCK} ?(Z|UTC|[-+](0\d|1[0-4])(:?[0-5]\d)?)",
                Order::Iso.pattern()
            ),
            Self::Clock => r"([01]\d|2[0-3]):[0-5]\d:[0-5]\d(\.\d{1,6}0*)?".to_owned(),
        };
        format!("^{pattern}$")
    }

    /// Whether the spelling at this place in `ALL` reads the value, and exactly.
    #[cfg_attr(not(test), expect(clippy::expect_used, reason = "the patterns are constant"))]
    pub(super) fn reads(at: usize, value: &[u8], is_declared: bool) -> bool {
        static PATTERNS: LazyLock<[[Regex; Spelling::ALL.len()]; 2]> = LazyLock::new(|| {
            let compiled = |it: String| {
                RegexBuilder::new(&it).unicode(false).build().expect("the patterns are constant")
            };
            [false, true]
                .map(|is_declared| Spelling::ALL.map(|it| compiled(it.pattern(is_declared))))
        });
        if !PATTERNS[usize::from(is_declared)][at].is_match(value) {
            return false;
        }
        let text = str::from_utf8(value).unwrap_or_default();
        match Self::ALL[at] {
            Self::Day(order) | Self::Moment(order) => order.is_date(text),
            Self::Zoned => Order::Iso.is_date(text),
            _ if is_declared => true,
            Self::Whole => text.parse::<i64>().is_ok(),
            Self::Point { .. } => is_exact(text, '.'),
            Self::Comma { .. } => is_exact(text, ','),
            Self::Truth | Self::Clock => true,
        }
    }
}

/// A number's digits, without its exponent and the zeros at either end.
pub(super) fn digits(number: &str) -> String {
    let mantissa = number.split(['e', 'E']).next().unwrap_or_default();
    mantissa.replace(|it: char| !it.is_ascii_digit(), "").trim_matches('0').to_owned()
}

/// Whether a double gives the number back: in the fewest digits, or a fraction in as many as it has.
pub(super) fn is_exact(number: &str, mark: char) -> bool {
    if number.len() <= 15 && !number.contains(['e', 'E']) {
        return true;
    }
    let plain = number.chars().filter_map(|it| match it {
        _ if it == mark => Some('.'),
        '0'..='9' | 'e' | 'E' | '-' | '+' => Some(it),
        _ => None,
    });
    let plain = String::from_iter(plain);
    // This breaks a tie between two shortest forms as the engines do, and `Display` does not.
    let Some(shortest) = plain.parse().ok().and_then(serde_json::Number::from_f64) else {
        return false;
    };
    let written = shortest.to_string();
    if written == plain {
        return true;
    }
    let given = digits(number);
    let in_full =
        || format!("{:.*e}", given.len().max(1) - 1, shortest.as_f64().unwrap_or_default());
    digits(&written) == given
        || given.len() <= MAX_WRITTEN_DIGITS
            && plain.contains(['.', 'e', 'E'])
            && digits(&in_full()) == given
}
