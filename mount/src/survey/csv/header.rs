//! Finds where a part's table starts, and whether with a header.

use super::NULL_MARK;
use super::records::Record;
use crate::survey::declared::Column;
use crate::survey::evidence::Spellings;
use crate::survey::{Type, is_same_name};

const MAX_TITLES: usize = 20;
/// How many rows a candidate is compared with.
const ROWS: usize = 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Header,
    /// It is text above text, or years above other numbers.
    LikelyHeader,
    /// It is taken for data, although a header can look like it.
    LikelyData,
    Data,
    Ambiguous,
}

impl Verdict {
    pub fn is_data(self) -> bool {
        matches!(self, Self::LikelyData | Self::Data)
    }
}

pub struct Start {
    /// How many records are above the header or the first row.
    pub titles: usize,
    pub verdict: Verdict,
}

pub fn is_typed(cell: &[u8]) -> bool {
    !Spellings::ALL.reading(cell.trim_ascii(), false).is_empty()
}

/// Whether a cell says nothing of its column's type.
fn is_absent(cell: &[u8]) -> bool {
    let words: [&[u8]; 8] = [b"", b"-", b"\\N", b"NA", b"N/A", b"null", b"none", b"nan"];
    words.iter().any(|it| it.eq_ignore_ascii_case(cell.trim_ascii()))
}

/// Codes such as `007` count as typed here, since no column is named so.
fn is_value(cell: &[u8]) -> bool {
    let cell = cell.trim_ascii();
    is_typed(cell)
        || cell.iter().any(u8::is_ascii_digit)
            && cell.iter().all(|it| it.is_ascii() && !it.is_ascii_alphabetic())
}

/// Whether it is a year, a month or a date, which can name a column.
fn is_period(cell: &[u8]) -> bool {
    let cell = str::from_utf8(cell.trim_ascii()).unwrap_or_default();
    !cell.contains(['.', ','])
        && cell.split(['-', '/']).any(|it| it.parse().is_ok_and(|it| (1900..=2100).contains(&it)))
}

/// How many cells are names in the schema.
pub fn declared_names(record: &Record, declared: &[Column]) -> usize {
    let names = record.cells().map(|it| String::from_utf8_lossy(it.trim_ascii()));
    names.filter(|name| declared.iter().any(|it| is_same_name(&it.name, name))).count()
}

/// pandas numbers the columns that have no names, and puts its index before them. Returns how many
/// cells the index has, if the record is like that.
fn index_width(record: &Record) -> Option<usize> {
    let width = record.cells().position(is_value)?;
    let mut numbers = record.cells().skip(width).enumerate();
    numbers.all(|(at, cell)| cell == at.to_string().as_bytes()).then_some(width)
}

/// Whether the record has the schema's first names for its index, and numbers for the other columns.
pub fn numbers_schema(record: &Record, declared: &[Column]) -> bool {
    let is_named = |at: usize| declared[at].name.as_bytes().eq_ignore_ascii_case(record.cell(at));
    record.len() == declared.len()
        && index_width(record).is_some_and(|width| {
            width > 0 && width == declared_names(record, declared) && (0..width).all(is_named)
        })
}

/// The verdict on numbered columns after an index without a name, if the index below bears it out.
fn judge_index(first: &Record, rows: &[&Record]) -> Option<Verdict> {
    if index_width(first) != Some(1) || !first.cell(0).is_empty() || rows.is_empty() {
        return None;
    }
    if rows.iter().enumerate().all(|(at, it)| it.cell(0) == at.to_string().as_bytes()) {
        return Some(Verdict::Header);
    }
    let is_whole = rows.iter().all(|it| !it.cell(0).is_empty());
    (is_whole && first.len() > 2).then_some(Verdict::LikelyHeader)
}

fn judge(first: &Record, rest: &[Record], declared: &[Column]) -> Verdict {
    let named = declared_names(first, declared);
    if named * 2 > first.len().min(declared.len()) || numbers_schema(first, declared) {
        return Verdict::Header;
    }
    let rows = rest.iter().filter(|it| it.len() == first.len() && !it.has_cells_of(first));
    let rows = Vec::from_iter(rows.take(ROWS));
    let index = index_width(first);
    let is_numbered =
        first.filled() > 1 && index.is_some_and(|it| first.cells().take(it).all(<[u8]>::is_empty));
    let (mut names, mut periods, mut values, mut recurs, mut is_all_whole) = (0, 0, 0, false, true);
    let mut is_above_text = false;
    for (at, cell) in first.cells().enumerate().filter(|(_, it)| !is_absent(it)) {
        let below = Vec::from_iter(rows.iter().map(|it| it.cell(at)).filter(|it| !is_absent(it)));
        let mostly = |is: fn(&[u8]) -> bool| {
            !below.is_empty() && below.iter().filter(|it| is(it)).count() * 2 >= below.len()
        };
        is_all_whole &= below.iter().all(|it| it.iter().all(u8::is_ascii_digit));
        is_above_text |= !below.is_empty() && !mostly(is_value);
        if !is_value(cell) {
            names += usize::from(mostly(is_value));
            recurs |= below.contains(&cell);
        } else if is_period(cell) && !below.is_empty() && !below.iter().any(|it| is_period(it)) {
            periods += 1;
        } else {
            values += 1;
        }
    }
    // A row of data can lack a number, and a header can lack the name of its index.
    let mut cells = first.cells().enumerate().skip(usize::from(first.cell(0).is_empty()));
    let lacks_value =
        cells.any(|(at, cell)| is_absent(cell) && rows.iter().any(|it| is_value(it.cell(at))));
    values += first.cells().filter(|it| *it == NULL_MARK.as_bytes()).count();
    let is_text =
        |at: usize| declared.get(at).and_then(|it| it.kind).is_none_or(|it| it == Type::Text);
    let fits_schema = || {
        declared.len() == first.len()
            && first
                .cells()
                .enumerate()
                .all(|(at, it)| is_text(at) || is_absent(it) || is_value(it))
    };
    let without_schema = match (names, periods, values) {
        _ if is_numbered && is_above_text => Verdict::Header,
        _ if is_numbered && !rows.is_empty() && (first.len() > 2 || !is_all_whole) => {
            Verdict::Ambiguous
        }
        (1.., _, 0) if recurs && names == 1 && first.len() > 2 => Verdict::Ambiguous,
        (1.., _, 0) => Verdict::Header,
        (0, 2.., 0) => Verdict::LikelyHeader,
        (0, 0, 0) if !recurs && !lacks_value => Verdict::LikelyHeader,
        (0, _, 1..) if index.is_some() => Verdict::LikelyData,
        (0, _, 1..) => Verdict::Data,
        _ => Verdict::Ambiguous,
    };
    match (judge_index(first, &rows), without_schema) {
        (Some(_), Verdict::Header) => Verdict::Header,
        (Some(verdict), _) => verdict,
        (None, Verdict::Data) => Verdict::Data,
        _ if names == 0 && fits_schema() => Verdict::LikelyData,
        _ if declared.len() == first.len() && values == 0 => Verdict::Header,
        (None, verdict) => verdict,
    }
}

/// Whether this could stand above a table of that width.
pub fn is_title(record: &Record, width: usize) -> bool {
    let filled = record.filled();
    let first = record.cells().find(|it| !it.trim_ascii().is_empty());
    record.len() <= width
        && filled < width
        && filled <= (width / 2).max(2)
        && (record.len() == 1 || !first.is_some_and(is_typed))
}

/// The place of a header that lacks the delimiter with which each of several rows below it ends.
pub fn short_header(records: &[Record], width: usize) -> Option<usize> {
    let is_row = |it: &Record| it.len() == width && it.cell(width - 1).is_empty();
    let at = records.iter().rposition(|it| !it.is_blank() && !is_row(it))?;
    let (header, rows) = (&records[at], records[at..].iter().filter(|it| is_row(it)).count());
    let is_header =
        header.len() + 1 == width && header.filled() + 1 == width && !header.cells().any(is_value);
    (is_header && width > 2 && rows > 1).then_some(at)
}

/// `width` is that of most of the records, of which at least one is not blank.
pub fn find(records: &[Record], width: usize, declared: &[Column]) -> Start {
    let first = records.iter().take_while(|it| it.is_blank()).count();
    let judged = |at: usize| Start {
        titles: at,
        verdict: judge(&records[at], &records[at + 1..], declared),
    };
    let titles = records.iter().take(MAX_TITLES).take_while(|it| is_title(it, width)).count();
    if titles > first && records.get(titles).is_some_and(|it| it.len() == width) {
        let (above, start) = (&records[first..titles], judged(titles));
        let is_set_apart = records[titles].empty_lines_above > 0 || records[titles - 1].is_blank();
        let is_plainly_title = is_set_apart
            || above.iter().all(|it| it.cell(0).starts_with(b"#"))
            || width > 2 && above.iter().all(|it| it.len() == 1);
        if start.verdict == Verdict::Header
            || start.verdict == Verdict::LikelyHeader && is_plainly_title
        {
            return start;
        }
    }
    judged(first)
}
