//! What is odd about a table's rows.

use super::NULL_MARK;
use super::records::Record;

/// What changes the SQL, or is more than an engine can read. Each says where it was first found.
#[derive(Default)]
pub struct Quirks {
    /// A row that does not fit, with what is wrong with it.
    pub misfit: Option<String>,
    pub line_of_spaces: Option<String>,
    /// A row of nothing but delimiters, below the last other row of its part or above it.
    pub(super) bare_at_end: Option<String>,
    pub(super) bare_within: Option<String>,
    pub line_end_in_last_cell: Option<String>,
    pub long_row: Option<String>,
    pub null_mark: Option<String>,
    pub mixed_line_ends: Option<String>,
    pub beyond_latin1: Option<String>,
    /// Between tabs: a value with a tab and a line end, and one that could as well be whole rows.
    pub spanning_value: Option<String>,
    pub(super) swallowed_rows: Option<String>,
    /// Between tabs: what some writers mean as an escape.
    escape: Option<String>,
}

impl Quirks {
    pub(super) fn absorb(&mut self, other: Self) {
        for (own, other) in [
            (&mut self.misfit, other.misfit),
            (&mut self.line_of_spaces, other.line_of_spaces),
            (&mut self.bare_at_end, other.bare_at_end),
            (&mut self.bare_within, other.bare_within),
            (&mut self.line_end_in_last_cell, other.line_end_in_last_cell),
            (&mut self.long_row, other.long_row),
            (&mut self.null_mark, other.null_mark),
            (&mut self.mixed_line_ends, other.mixed_line_ends),
            (&mut self.beyond_latin1, other.beyond_latin1),
            (&mut self.spanning_value, other.spanning_value),
            (&mut self.swallowed_rows, other.swallowed_rows),
            (&mut self.escape, other.escape),
        ] {
            *own = own.take().or(other);
        }
    }

    /// Takes note that the part goes on after its rows of bare delimiters, if it has had any.
    pub(super) fn end_bare_rows(&mut self) {
        if let Some(bare) = self.bare_at_end.take() {
            self.bare_within.get_or_insert(bare);
        }
    }

    /// Many writers of TSV never quote, and escape with backslashes or not at all.
    pub(super) fn add_tabbed(&mut self, row: &Record, place: impl Fn() -> String) {
        if row.has_quotes && row.cells().any(|it| it.contains(&b'\t') && it.contains(&b'\n')) {
            self.spanning_value.get_or_insert_with(&place);
            if row.is_several_rows(b'\t') {
                self.swallowed_rows.get_or_insert_with(&place);
            }
        }
        let is_escape = |it: &[u8]| it[0] == b'\\' && b"tnr\\'".contains(&it[1]);
        if self.escape.is_none() && row.cells().any(|it| it.windows(2).any(is_escape)) {
            self.escape = Some(place());
        }
    }

    pub(super) fn notes(&self, is_tsv: bool) -> impl Iterator<Item = String> {
        let padding = self.bare_at_end.as_ref().filter(|_| self.is_padded());
        let escape = self.escape.as_ref().filter(|_| is_tsv);
        let notes = [
            self.misfit.as_ref().map(|it| format!("queries fail until this is mended: {it}")),
            padding.map(|it| format!("rows of bare delimiters, as on {it}, are left out")),
            self.null_mark.as_ref().map(|it| format!("{NULL_MARK}, as on {it}, is null")),
            escape.map(|it| format!("a backslash, as on {it}, stays as it is, and is no escape")),
        ];
        notes.into_iter().flatten()
    }

    /// Spreadsheets pad a table with such rows. Among other rows, they are rows of nulls.
    pub(super) fn is_padded(&self) -> bool {
        self.bare_at_end.is_some() && self.bare_within.is_none()
    }
}
