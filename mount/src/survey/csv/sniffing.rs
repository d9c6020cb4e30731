//! Finds a part's dialect from its first lines, or says that they do not tell.

use std::cmp::Reverse;

use anyhow::{Result, bail};

use super::header::{self, Start, Verdict};
use super::records::{Dialect, Quoting, Record, Records};
use crate::survey::declared::Column;
use crate::survey::source::Source;

const RECORDS: usize = 100;

/// A way to read a part.
pub struct Form {
    pub dialect: Dialect,
    pub start: Start,
    /// Whether each row ends with a delimiter, and the header does not.
    pub has_short_header: bool,
}

fn parse(source: &Source, dialect: Dialect, limit: usize) -> Result<Vec<Record>> {
    let mut reader = Records::new(source.head.as_slice(), dialect);
    let (mut records, mut record) = (Vec::new(), Record::default());
    while records.len() < limit && reader.read(&mut record)? {
        let is_cut = !source.is_whole && reader.bytes_read() == source.head.len() as u64;
        if !is_cut || records.is_empty() {
            records.push(record.clone());
        }
    }
    Ok(records)
}

impl Form {
    /// The form of an earlier part, if this one has the same header in the same place.
    pub fn recognise(
        source: &Source,
        dialect: Dialect,
        titles: usize,
        header: &Record,
    ) -> Option<Self> {
        let mut records = parse(source, dialect, titles + 2).ok()?;
        let has_short_header = records.get(titles)?.len() + 1 == header.len()
            && records.get(titles + 1).is_some_and(|it| it.len() == header.len());
        if has_short_header {
            records[titles].pad();
        }
        let fits = records[titles].has_cells_of(header)
            && header.len() > 1
            && records[..titles].iter().all(|it| header::is_title(it, header.len()));
        let start = Start { titles, verdict: Verdict::Header };
        fits.then_some(Self { dialect, start, has_short_header })
    }

    /// The header or the first row of a part that is read in this way, and the record after it.
    pub fn top(&self, source: &Source) -> Vec<Record> {
        let records = parse(source, self.dialect, self.start.titles + 2).unwrap_or_default();
        records.into_iter().skip(self.start.titles).collect()
    }
}

/// The first lines as one delimiter cuts them.
struct Candidate {
    dialect: Dialect,
    records: Vec<Record>,
    /// How many cells most records have.
    width: usize,
    start: Start,
    short_header: Option<usize>,
}

impl Candidate {
    /// Nothing if all of the records are blank.
    fn new(source: &Source, delimiter: u8, declared: &[Column]) -> Result<Option<Self>> {
        let mut dialect = Dialect { delimiter, quoting: Quoting::Doubled, is_spaced: false };
        let mut records = parse(source, dialect, RECORDS)?;
        let is_clean = |records: &[Record]| !records.iter().any(|it| it.is_malformed);
        let is_wrapped = records
            .iter()
            .flat_map(Record::cells)
            .any(|it| it.len() > 1 && it.starts_with(b"'") && it.ends_with(b"'"));
        let mut others = Vec::new();
        let widest = records.iter().rev().max_by_key(|it| it.len());
        let first = records.iter().find(|it| it.len() > 1);
        let is_spaced =
            |it: &Record| it.len() > 1 && it.cells().skip(1).all(|it| it.starts_with(b" "));
        if first.is_some_and(is_spaced) && widest.is_some_and(is_spaced) {
            others.push(Dialect { is_spaced: true, ..dialect });
        }
        if is_wrapped
            && records[0].cells().any(|it| it.starts_with(b"'"))
            && records[0].cells().all(|it| !it.contains(&b'"'))
            && !records[0].has_quotes
        {
            others.push(Dialect { quoting: Quoting::Single, ..dialect });
        }
        if !is_clean(&records) {
            others.extend(fallbacks(dialect));
        }
        for other in others {
            if let Some(read) = parse(source, other, RECORDS).ok().filter(|it| is_clean(it)) {
                (dialect, records) = (other, read);
                break;
            }
        }
        let widths = Vec::from_iter(records.iter().filter(|it| !it.is_blank()).map(Record::len));
        let count = |width: usize| widths.iter().filter(|it| **it == width).count();
        let Some(width) = widths.iter().copied().max_by_key(|it| (count(*it), *it)) else {
            return Ok(None);
        };
        // Titles can outnumber the rows of a short table.
        let width = if width == 1 { widths[widths.len() - 1] } else { width };
        let short_header = header::short_header(&records, width);
        if let Some(at) = short_header {
            records[at].pad();
        }
        let start = header::find(&records, width, declared);
        Ok(Some(Self { dialect, records, width, start, short_header }))
    }

    fn table(&self) -> &[Record] {
        &self.records[self.start.titles..]
    }

    fn merit(&self, declared: &[Column]) -> impl Ord + use<> {
        let table = self.table();
        let is_misfit =
            |it: &&Record| !it.is_blank() && (it.len() != table[0].len() || it.is_malformed);
        let typed = table.iter().take(10).flat_map(Record::cells).filter(|it| header::is_typed(it));
        (
            header::declared_names(&table[0], declared),
            Reverse(table.iter().filter(is_misfit).count() + self.start.titles),
            table[0].len() == declared.len(),
            typed.count(),
        )
    }

    fn into_form(self) -> Form {
        let has_short_header =
            self.short_header == Some(self.start.titles) && !self.start.verdict.is_data();
        Form { dialect: self.dialect, start: self.start, has_short_header }
    }
}

/// What to try for a part that turns out not to be in this dialect.
pub fn fallbacks(dialect: Dialect) -> impl Iterator<Item = Dialect> {
    let plain = [Quoting::Doubled, Quoting::Backslash].into_iter();
    let quotings = plain.chain((dialect.delimiter == b'\t').then_some(Quoting::None));
    quotings
        .map(move |quoting| Dialect { quoting, is_spaced: false, ..dialect })
        .filter(move |it| *it != dialect)
}

/// Nothing if the part is blank. The first of `delimiters` is the usual one.
pub fn sniff(source: &Source, delimiters: &[u8], declared: &[Column]) -> Result<Option<Form>> {
    let told = match source.head.as_slice() {
        [b's', b'e', b'p', b'=', it, b'\r' | b'\n', ..] if b",;|:\t ^~".contains(it) => Some(*it),
        _ => None,
    };
    if let Some(delimiter) = told {
        let Some(mut found) = Candidate::new(source, delimiter, declared)? else { return Ok(None) };
        if found.records[1..].iter().all(Record::is_blank) {
            return Ok(None);
        }
        found.start = header::find(&found.records[1..], found.width, declared);
        found.start.titles += 1;
        return Ok(Some(found.into_form()));
    }
    let mut candidates = Vec::new();
    for (at, delimiter) in delimiters.iter().enumerate() {
        if at == 0 || source.head.contains(delimiter) {
            match Candidate::new(source, *delimiter, declared) {
                Ok(Some(candidate)) => candidates.push(candidate),
                Ok(None) => return Ok(None),
                Err(error) if at == 0 => return Err(error),
                Err(_) => {}
            }
        }
    }
    if candidates.iter().all(|it| it.table()[0].len() == 1) {
        let is_mostly_cut = |it: &Candidate| {
            let cut = it.table().iter().filter(|it| it.len() > 1).count();
            cut > 0 && cut * 2 >= it.table().len()
        };
        if header::declared_names(&candidates[0].table()[0], declared) == 0 {
            if let Some(other) = candidates.iter().find(|it| is_mostly_cut(it)) {
                bail!(
                    "its first line has no {:?} and most others do, so it may be a title or a header; \
                     quote the values, or give the table a schema with the header's names",
                    char::from(other.dialect.delimiter)
                );
            }
        } else if declared.len() == 1
            && is_mostly_cut(&candidates[0])
            && let Some(unused) = delimiters.iter().rfind(|it| !source.head.contains(it))
        {
            // Each line is one value of the schema's only column.
            return Ok(Candidate::new(source, *unused, declared)?.map(Candidate::into_form));
        }
        return Ok(Some(candidates.swap_remove(0).into_form()));
    }
    candidates.retain(|it| it.table()[0].len() > 1);
    candidates.sort_by_cached_key(|it| Reverse(it.merit(declared)));
    if let [one, other, ..] = candidates.as_slice()
        && one.merit(declared) == other.merit(declared)
    {
        let [one, other] = [one, other].map(|it| char::from(it.dialect.delimiter));
        bail!("its delimiter can be {one:?} or {other:?}; give the table a schema");
    }
    Ok(Some(candidates.swap_remove(0).into_form()))
}
