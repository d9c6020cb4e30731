//! SQL that makes a value of its text, or fails. Both engines go through the same steps.

use crate::survey::json::MAX_DIGITS;
use crate::survey::parquet::exact_below;
use crate::survey::{MAX_WRITTEN_DIGITS, Order, Reading, Spelling, Type};

/// The column that holds the name of a row's part, within its table.
pub const PART: &str = "atomicfs_part";

pub const AGAIN: &str = "mend the part, or run `atomicfs views` again";

/// A condition, and the message to fail with if it holds. Both are SQL.
pub type Fault = (String, String);

/// What the engines spell differently.
pub trait Syntax {
    fn literal(&self, text: &str) -> String;
    fn identifier(&self, name: &str) -> String;
    fn type_name(&self, kind: Type) -> String;
    /// Whether the pattern is anywhere in the text.
    fn matches(&self, text: &str, pattern: &str) -> String;
    /// Replaces each match.
    fn replace(&self, text: &str, pattern: &str, with: &str) -> String;
    /// Null if the text is not the standard form of such a value.
    fn parse(&self, text: &str, kind: Type) -> String;
    fn text_of(&self, value: &str) -> String;
    /// A quick parse, and the condition that it is right.
    fn standard(&self, text: &str, kind: Type) -> (String, String) {
        let value = self.parse(text, kind);
        let is_standard = format!("{} = {text}", self.text_of(&value));
        (value, is_standard)
    }
    /// The value, unless there is a fault.
    fn checked(&self, value: &str, faults: &[Fault]) -> String;
    /// A partition key. Its fault is checked with it, or is added to those of each row.
    fn key(
        &self,
        value: &str,
        kind: Type,
        misfit: Option<Fault>,
        faults: &mut Vec<Fault>,
    ) -> String;
    /// Whether a query can name a function of its own, and so stay short.
    fn has_functions(&self) -> bool;
}

/// Builds the columns of one `SELECT`.
pub struct Values<'a> {
    sql: &'a dyn Syntax,
    /// JSON's fractions are doubles by convention, however many digits it takes to write them. And
    /// an empty string is not null there.
    is_json: bool,
    functions: Vec<Reading>,
}

/// A fault of the current row's part. `problem` is SQL.
pub fn fault(sql: &dyn Syntax, condition: String, problem: &str) -> Fault {
    (condition, format!("concat({}, {PART}, '\": ', {problem})", sql.literal("atomicfs: \"")))
}

/// The fault that a float of so many bits, in a column that also has integers, may be a rounded one.
pub fn may_be_rounded(sql: &dyn Syntax, column: &str, value: &str, bits: u32) -> Fault {
    let message = format!(
        "atomicfs: column {column:?} has both integers and floats, and a value that may be \
         rounded; rewrite the parts with one type"
    );
    (format!("abs({value}) BETWEEN {} AND 2e19", exact_below(bits)), sql.literal(&message))
}

impl<'a> Values<'a> {
    pub fn new(sql: &'a dyn Syntax, is_json: bool) -> Self {
        Self { sql, is_json, functions: Vec::new() }
    }

    pub fn read(&mut self, text: &str, reading: Reading, column: &str) -> String {
        let column = self.sql.literal(&format!("{column:?}"));
        if reading.spelling.is_none() || !self.sql.has_functions() {
            return self.converted(text, reading, &column);
        }
        let at = self.functions.iter().position(|it| *it == reading).unwrap_or_else(|| {
            self.functions.push(reading);
            self.functions.len() - 1
        });
        format!("atomicfs_read{at}({text}, {column})")
    }

    /// The start of the query, up to its `FROM`.
    pub fn select(self, columns: &[String]) -> String {
        let functions = Vec::from_iter(self.functions.iter().enumerate().map(|(at, reading)| {
            let body = self.converted("atomicfs_text", *reading, "atomicfs_column");
            format!("(atomicfs_text, atomicfs_column) -> {body} AS atomicfs_read{at}")
        }));
        let with = if functions.is_empty() {
            String::new()
        } else {
            format!("WITH {} ", functions.join(", "))
        };
        format!("{with}SELECT {}", columns.join(", "))
    }

    fn converted(&self, written: &str, reading: Reading, column: &str) -> String {
        let Some(spelling) = reading.spelling else { return written.to_owned() };
        let careful = self.careful(written, reading, spelling, column);
        // Most values are written as the engine would write them, which takes no pattern to see.
        match spelling {
            Spelling::Whole
            | Spelling::Point { .. }
            | Spelling::Day(Order::Iso)
            | Spelling::Moment(Order::Iso) => {
                let (quick, is_standard) = self.sql.standard(written, reading.kind);
                format!("CASE WHEN {is_standard} THEN {quick} ELSE {careful} END")
            }
            _ => careful,
        }
    }

    fn careful(&self, written: &str, reading: Reading, spelling: Spelling, column: &str) -> String {
        let nulls = reading.null_words().chain((!self.is_json).then_some(""));
        let text =
            nulls.fold(format!("trim({written})"), |text, it| format!("nullif({text}, '{it}')"));
        let sql = self.sql;
        let standard = self.standard(&text, spelling, reading.kind);
        let value = match reading.kind {
            Type::Boolean => {
                format!(
                    "CAST({} AS {})",
                    sql.matches(&text, "^[tTyY1]"),
                    sql.type_name(Type::Boolean)
                )
            }
            kind => sql.parse(&standard, kind),
        };
        let mut fits = vec![format!("{value} IS NOT NULL")];
        if spelling != Spelling::Whole {
            fits.push(sql.matches(&text, &spelling.pattern(reading.is_declared)));
        }
        fits.extend(self.is_exact(&standard, &value, reading));
        let misfit = format!("{text} IS NOT NULL AND NOT ({})", fits.join(" AND "));
        let problem = format!(
            "concat('column ', {column}, ' has \"', {text}, {})",
            sql.literal(&format!("\", and is read as {}; {AGAIN}", described(reading)))
        );
        sql.checked(&value, &[fault(sql, misfit, &problem)])
    }

    /// The text in the form that both engines parse.
    fn standard(&self, text: &str, spelling: Spelling, kind: Type) -> String {
        let mut steps = Vec::new();
        steps.extend(spelling.separators().map(|it| (it, String::new())));
        match spelling {
            Spelling::Comma { .. } => steps.push((",", ".".into())),
            Spelling::Day(Order::Iso)
            | Spelling::Truth
            | Spelling::Whole
            | Spelling::Point { .. }
            | Spelling::Clock => {}
            Spelling::Day(_) | Spelling::Moment(_) | Spelling::Zoned => {
                let order = if let Spelling::Day(it) | Spelling::Moment(it) = spelling {
                    it
                } else {
                    Order::Iso
                };
                let [year, month, day] = order.places().map(|at| at + 1);
                steps.push((r"^(\d+)\D(\d+)\D(\d+)[T ]?", format!(r"\{year}-\{month}-\{day} ")));
                steps.push((r"([- ])(\d)\b", r"\10\2".into()));
                steps.push((r" ?(Z|UTC)$", "+00".into()));
                steps.push((r" ($|[-+])", r"\1".into()));
                steps.push((r"( \d\d:\d\d)($|[-+])", r"\1:00\2".into()));
                steps.retain(|(_, with)| spelling == Spelling::Zoned || with != "+00");
            }
        }
        if matches!(kind, Type::Integer { .. }) && spelling != Spelling::Whole {
            steps.push((r"^\+?(-?)0*(\d+)(\.0+)?$", r"\1\2".into()));
        }
        steps
            .iter()
            .fold(text.to_owned(), |text, (pattern, with)| self.sql.replace(&text, pattern, with))
    }

    /// The condition that the engine has neither rounded the value nor cut it to its range.
    fn is_exact(&self, standard: &str, value: &str, reading: Reading) -> Option<String> {
        let (sql, again) = (self.sql, self.sql.text_of(value));
        let (given, kept) = (digits(sql, standard), digits(sql, &again));
        Some(match reading.kind {
            Type::Integer { .. } | Type::Date => format!("{again} = {standard}"),
            Type::Timestamp => format!("substring({again}, 1, 10) = substring({standard}, 1, 10)"),
            Type::Decimal { precision, scale } => sql.matches(
                standard,
                &format!(r"^[-+]?0*\d{{0,{}}}(\.\d{{0,{scale}}}0*)?$", precision - scale),
            ),
            Type::Float => {
                let is_short =
                    format!("length({standard}) <= 15 AND NOT {}", sql.matches(standard, "[eE]"));
                let is_fraction = sql.matches(standard, "[.eE]");
                let is_its_own = if reading.is_declared {
                    format!("{kept} <> ''")
                } else {
                    format!("{is_fraction} AND {}", is_a_double(sql, standard, value, self.is_json))
                };
                format!(
                    "(CASE WHEN {is_short} THEN true WHEN {again} = {standard} THEN true \
                     WHEN {given} = {kept} THEN true ELSE {is_its_own} END)"
                )
            }
            Type::Text | Type::Boolean | Type::Instant | Type::Time => return None,
        })
    }
}

/// A number's digits, without its exponent and the zeros at either end.
fn digits(sql: &dyn Syntax, number: &str) -> String {
    sql.replace(&sql.replace(number, r"[eE].*|\D", ""), "^0+|0+$", "")
}

/// The condition that a fraction is the double `value`, written out to as many digits as it has.
pub fn is_a_double(sql: &dyn Syntax, fraction: &str, value: &str, is_json: bool) -> String {
    let given = digits(sql, fraction);
    let places = format!("least(greatest(length({given}), 1), {MAX_WRITTEN_DIGITS}) - 1");
    let in_full =
        digits(sql, &format!("printf(concat('%.', {}, 'e'), {value})", sql.text_of(&places)));
    if is_json {
        format!("({given} = {in_full} OR length({given}) <= {MAX_DIGITS} AND {in_full} <> '')")
    } else {
        format!("{given} = {in_full}")
    }
}

/// A type, for a message.
fn described(reading: Reading) -> String {
    let example = |order| match order {
        Order::Iso | Order::YearFirst => "2024-01-31".to_owned(),
        Order::MonthFirst(it) => format!("01{it}31{it}2024"),
        Order::DayFirst(it) => format!("31{it}01{it}2024"),
    };
    match (reading.kind, reading.spelling) {
        (Type::Integer { bits, is_signed }, _) => {
            format!("{} integers of {bits} bits", if is_signed { "signed" } else { "unsigned" })
        }
        (Type::Decimal { precision, scale }, _) => format!("DECIMAL({precision}, {scale})"),
        (_, Some(Spelling::Point { .. })) => "doubles such as 1.5".into(),
        (_, Some(Spelling::Comma { .. })) => "doubles such as 1,5".into(),
        (_, Some(Spelling::Day(order))) => format!("dates such as {}", example(order)),
        (_, Some(Spelling::Moment(order))) => format!("times such as {} 23:59", example(order)),
        (_, Some(Spelling::Zoned)) => "times such as 2024-01-31 23:59+01".into(),
        (_, Some(Spelling::Clock)) => "times such as 23:59:59".into(),
        _ => "true or false".into(),
    }
}
