//! The survey of a table of CSV or TSV: how each of its parts is written, and what its columns are.

mod columns;
mod header;
mod part;
mod quirks;
mod records;
mod sniffing;

use anyhow::{Context, Result, bail, ensure};

use self::header::Verdict;
use self::part::Part;
pub use self::quirks::Quirks;
use self::records::Record;
pub use self::records::{Dialect, Quoting};
use self::sniffing::Form;
use super::evidence::Evidence;
use super::source::Source;
use super::{Encoding, Reading, Survey, Type, excerpt, is_same_name};

/// What databases write for null.
pub const NULL_MARK: &str = "\\N";
const MAX_SHAPES: usize = 32;
const MAX_RUNS: usize = 1_000;

/// A way in which parts are written.
#[derive(PartialEq)]
pub struct Shape {
    pub encoding: Encoding,
    pub dialect: Dialect,
    /// How many records, and how many empty lines, are above the header or the first row.
    pub titles: usize,
    pub empty_lines: usize,
    /// Without the spaces around each name.
    pub header: Option<Vec<String>>,
    pub width: usize,
}

/// The parts that have one shape.
pub struct Group {
    pub shape: Shape,
    /// The first of them.
    pub part: String,
    /// For each column of the table, which of their cells holds it, and how that is read.
    pub cells: Vec<Option<(usize, Reading)>>,
    /// The header as it is written.
    written: Option<Record>,
    follows_schema: bool,
    evidence: Vec<Evidence>,
}

pub struct Column {
    /// Nothing if neither a header nor the schema has one.
    pub name: Option<String>,
    pub kind: Type,
}

#[derive(Default)]
pub struct Table {
    pub columns: Vec<Column>,
    pub groups: Vec<Group>,
    /// Each part that is in another group than the one before it, with that group. So every name,
    /// and also one that comes later, belongs to a group.
    pub runs: Vec<(String, usize)>,
    /// The parts that have no row, but more than an engine would pass over. Each is with its size.
    pub blanks: Vec<(String, u64)>,
    /// The parts whose last rows hold only delimiters, and are left out. Each is with its size.
    pub padded: Vec<(String, u64)>,
    /// Whether any part has neither a row nor a header.
    pub has_empty_parts: bool,
    pub is_tsv: bool,
    pub quirks: Quirks,
    /// The only part with a header, while nothing has confirmed that it is one.
    doubt: Option<String>,
    /// The first part whose first row is taken for data and may be a header, and how many more there are.
    doubtful_data: Option<(String, usize)>,
    /// Whether a doubtful first row is taken for a header, because every part starts with it.
    has_common_header: bool,
}

/// Whether there are other parts, and all of them that are not blank start with the row that this one does.
fn is_start_of_all(
    survey: &Survey,
    form: &Form,
    source: &Source,
    others: impl Iterator<Item = Result<String>>,
) -> Result<bool> {
    // One value, or the only row of a part, is too easily the same by chance.
    let top = form.top(source);
    let Some(row) = top.first().filter(|it| it.len() > 1 && top.len() > 1) else {
        return Ok(false);
    };
    let mut has_other = false;
    for name in others {
        // The survey names a part that cannot be read when it comes to that part.
        let Ok(Some(other)) = Source::open(&survey.table.join(name?)) else { continue };
        match form.top(&other).first() {
            Some(it) if it.has_cells_of(row) => has_other = true,
            Some(it) if !it.is_blank() => return Ok(false),
            _ => {}
        }
    }
    Ok(has_other)
}

impl Table {
    /// `parts` come in the order of their names. An error says why there can be no view.
    pub fn survey(
        survey: &mut Survey,
        mut parts: impl Iterator<Item = Result<String>> + Clone,
        is_tsv: bool,
    ) -> Result<Self> {
        survey.read_schema();
        let mut table = Self { is_tsv, ..Self::default() };
        let delimiters: &[u8] = if is_tsv { b"\t" } else { b",;\t|" };
        while let Some(name) = parts.next() {
            let name = name?;
            table.add(survey, &name, delimiters, &parts).with_context(|| format!("{name:?}"))?;
        }
        ensure!(!table.groups.is_empty(), "its parts have no header and no row");
        if let Some(place) = table.quirks.swallowed_rows.as_ref().filter(|_| is_tsv) {
            bail!(
                "the quote on {place} can be an ordinary character, or start a value of several lines"
            );
        }
        if !table.quirks.is_padded() {
            table.padded.clear();
        }
        ensure!(
            table.padded.len() <= MAX_RUNS,
            "more than {MAX_RUNS} parts end with rows of bare delimiters; remove those rows"
        );
        table.quirks.notes(is_tsv).for_each(|it| survey.note(it));
        if let Some(part) = table.doubt.as_ref().filter(|_| table.quirks.misfit.is_none()) {
            survey.note(format!(
                "the first row of {part:?} is taken for a header; if it is none, give the table a schema"
            ));
        }
        if let Some((part, more)) = &table.doubtful_data {
            let more = if *more > 0 { format!(" and of {more} more") } else { String::new() };
            survey.note(format!(
                "the first row of {part:?}{more} is taken for data, but may be a header; \
                 if it is one, give the table a schema with its names"
            ));
        }
        columns::settle(&mut table, survey)?;
        Ok(table)
    }

    /// `rest` are the parts after this one.
    fn add(
        &mut self,
        survey: &mut Survey,
        name: &str,
        delimiters: &[u8],
        rest: &(impl Iterator<Item = Result<String>> + Clone),
    ) -> Result<()> {
        let Some(source) = Source::open(&survey.table.join(name))? else { return Ok(()) };
        let last = self.runs.last().map(|(_, group)| &self.groups[*group]);
        let known = last.into_iter().chain(&self.groups).find_map(|it| {
            let dialect =
                Some(it.shape.dialect).filter(|it| it.quoting != Quoting::None && !it.is_spaced)?;
            Form::recognise(&source, dialect, it.shape.titles, it.written.as_ref()?)
        });
        let form = match known {
            Some(form) => Some(form),
            None => sniffing::sniff(&source, delimiters, &survey.declared)?,
        };
        let Some(mut form) = form else { return self.add_blank(name, &source) };
        let is_first = self.groups.is_empty();
        let is_common = is_first
            && !matches!(form.start.verdict, Verdict::Header | Verdict::LikelyHeader)
            && is_start_of_all(survey, &form, &source, rest.clone())?;
        // Parts can also start with the same data, and a schema that the row fits says that they do.
        self.has_common_header |= is_common
            && (form.start.verdict == Verdict::Ambiguous
                || form.start.verdict == Verdict::LikelyData && survey.declared.is_empty());
        form.start.verdict = match form.start.verdict {
            _ if self.has_common_header => Verdict::Header,
            Verdict::Data if is_common => Verdict::LikelyData,
            // A first row that is odd does not make one part of many have a header.
            Verdict::Ambiguous if last.is_some_and(|it| it.written.is_none()) => {
                Verdict::LikelyData
            }
            verdict => verdict,
        };
        if is_first && self.has_common_header {
            survey.note(format!(
                "the first row of {name:?} is taken for a header, since all parts start with it; \
                 if it is none, give the table a schema"
            ));
        }
        let is_sure = form.start.verdict == Verdict::Header;
        ensure!(
            form.start.verdict != Verdict::Ambiguous,
            "its first row can be a header or data; give the table a schema"
        );
        let size = source.size;
        let part = Part::read(survey, name, source, &form)?;
        if part.quirks.is_padded() && self.padded.len() <= MAX_RUNS {
            self.padded.push((name.to_owned(), size));
        }
        let is_all_text = part.follows_schema && survey.declares_only_text();
        if form.start.verdict == Verdict::LikelyData || part.header.is_none() && is_all_text {
            match &mut self.doubtful_data {
                Some((_, more)) => *more += 1,
                None => self.doubtful_data = Some((name.to_owned(), 0)),
            }
        } else if is_first && part.header.is_none() && !part.follows_schema {
            survey.note(format!(
                "the first row of {name:?} is taken for data; a schema can name the columns"
            ));
        }
        self.doubt = (is_first && !is_sure && part.header.is_some()).then(|| name.to_owned());
        self.add_rows(survey, name, part, is_sure)
    }

    fn add_blank(&mut self, name: &str, source: &Source) -> Result<()> {
        ensure!(source.is_whole, "it starts with too many blank lines");
        self.has_empty_parts = true;
        let skips_lines = self.runs.last().is_some_and(|(_, it)| self.groups[*it].shape.width > 1);
        let is_passed_over = source.encoding.is_none()
            && (!source.is_compressed || source.size > 0)
            && source.head.iter().all(|it| skips_lines && b"\r\n".contains(it));
        if !is_passed_over {
            ensure!(self.blanks.len() < MAX_RUNS, "more than {MAX_RUNS} parts are blank");
            self.blanks.push((name.to_owned(), source.size));
        }
        Ok(())
    }

    fn add_rows(
        &mut self,
        survey: &mut Survey,
        name: &str,
        part: Part,
        is_sure: bool,
    ) -> Result<()> {
        let last = self.runs.last().map(|(_, group)| *group);
        let was_cp1252 = last.is_some_and(|it| self.groups[it].shape.encoding == Encoding::Cp1252);
        let encoding =
            part.encoding.unwrap_or(if was_cp1252 { Encoding::Cp1252 } else { Encoding::Utf8 });
        let names = |it: &Record| {
            it.cells().map(|it| encoding.decode(it).trim_matches(' ').to_owned()).collect()
        };
        let shape = Shape {
            encoding,
            dialect: part.dialect,
            titles: part.titles,
            empty_lines: part.empty_lines,
            header: part.header.as_ref().map(names),
            width: part.evidence.len(),
        };
        let found = self.groups.iter().position(|it| it.shape == shape);
        if let Some(group) = found {
            let pairs = self.groups[group].evidence.iter_mut().zip(&part.evidence);
            pairs.for_each(|(own, other)| own.absorb(other));
        } else {
            self.require_compatible(&shape, &part, is_sure, survey)?;
            if let Some(title) = &part.title {
                survey.note(format!("what is above the header of {name:?} is left out: {title}"));
            }
            self.groups.push(Group {
                shape,
                part: name.to_owned(),
                cells: Vec::new(),
                written: part.header,
                follows_schema: part.follows_schema,
                evidence: part.evidence,
            });
        }
        let group = found.unwrap_or(self.groups.len() - 1);
        if last != Some(group) {
            ensure!(
                self.runs.len() < MAX_RUNS,
                "the dialect or the header changes more than {MAX_RUNS} times from part to part"
            );
            self.runs.push((name.to_owned(), group));
        }
        self.quirks.absorb(part.quirks);
        Ok(())
    }

    /// Fails unless it is plain which columns of the table a part of a new shape has.
    fn require_compatible(
        &self,
        shape: &Shape,
        part: &Part,
        is_sure: bool,
        survey: &Survey,
    ) -> Result<()> {
        ensure!(
            self.groups.len() < MAX_SHAPES,
            "the parts have more than {MAX_SHAPES} different dialects and headers"
        );
        let Some(names) = &shape.header else {
            let declared = survey.declared.len();
            ensure!(
                declared == 0 || part.follows_schema,
                "it has no header and {} columns, and the schema has {declared}",
                shape.width
            );
            if let Some(other) = self.groups.first().filter(|_| declared == 0) {
                let Group { shape: Shape { header, width, .. }, part, .. } = other;
                ensure!(
                    header.is_none(),
                    "it has no header, and {part:?} has one; give the table a schema"
                );
                ensure!(
                    *width == shape.width,
                    "it has {} columns and {part:?} has {width}, with no header",
                    shape.width
                );
            }
            return Ok(());
        };
        if let Some(name) = names.iter().find(|it| it.contains('\0')) {
            bail!("its header is not text: {}", excerpt(name.as_bytes()));
        }
        let Some(other) = self.groups.first().filter(|_| !part.follows_schema) else {
            return Ok(());
        };
        let part = &other.part;
        ensure!(
            other.shape.header.is_some() || other.follows_schema,
            "it seems to have a header, and {part:?} has none; give the table a schema"
        );
        let is_akin = |other: &Vec<String>| {
            let shared = names.iter().filter(|name| other.iter().any(|it| is_same_name(it, name)));
            shared.count() * 2 > names.len().min(other.len())
        };
        ensure!(
            is_sure || self.groups.iter().filter_map(|it| it.shape.header.as_ref()).any(is_akin),
            "its first row is unlike that of {part:?}, so either may be no header; give the table a schema"
        );
        Ok(())
    }
}
