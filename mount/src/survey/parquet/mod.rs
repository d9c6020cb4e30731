//! The survey of a table of Parquet: the types that its parts give each column, and one that holds
//! them all exactly.

#[cfg(feature = "parquet")]
mod footer;
mod kinds;

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result, bail, ensure};

pub use self::kinds::{Kind, exact_below};
use super::{Survey, unique};

/// At all depths, counting a column once for each type that it has.
const MAX_VARIANTS: usize = 100_000;

/// A column as one part has it.
#[cfg_attr(not(feature = "parquet"), allow(dead_code))]
struct Field {
    name: String,
    kind: Kind,
    /// The names that lead to it in the part's schema, with dots between them.
    path: String,
    /// No integer or timestamp in it is further from 0.
    largest: u64,
    fields: Vec<Field>,
}

#[cfg_attr(not(feature = "parquet"), allow(dead_code))]
enum Footer {
    Removed,
    Empty,
    /// The part is not Parquet, or is cut short. Every engine refuses it.
    Missing,
    /// A query engine may still understand it.
    Unknown,
    Read(Vec<Field>),
}

#[cfg(not(feature = "parquet"))]
mod footer {
    #[expect(clippy::unnecessary_wraps, reason = "it stands in for a function that can fail")]
    pub fn read(_: &std::path::Path) -> anyhow::Result<super::Footer> {
        Ok(super::Footer::Unknown)
    }
}

/// One of the ways in which parts have a column.
pub struct Variant {
    pub kind: Kind,
    pub path: String,
    /// The first part that has it.
    pub part: String,
    /// The most that its values can be, and the part that has those.
    largest: (u64, String),
}

pub struct Column {
    pub name: String,
    /// The type that holds the values of all variants.
    pub kind: Kind,
    pub variants: Vec<Variant>,
    pub fields: Columns,
    /// Whether it is a struct whose fields, or their order, differ between parts.
    pub is_uneven: bool,
}

#[derive(Default)]
pub struct Columns {
    pub all: Vec<Column>,
    places: HashMap<String, usize>,
}

#[derive(Default)]
pub struct Table {
    pub columns: Columns,
    /// The first part of no bytes.
    pub empty: Option<String>,
}

/// What adding the columns of one part goes by.
struct Adder<'a> {
    part: &'a str,
    ignores_case: bool,
    variants: &'a mut usize,
}

impl Adder<'_> {
    fn add(&mut self, columns: &mut Columns, fields: Vec<Field>) {
        let ignores_case = self.ignores_case;
        let key = |it: &str| if ignores_case { it.to_ascii_lowercase() } else { it.to_owned() };
        let mut taken = HashSet::new();
        for field in fields {
            let name = unique(&field.name, |it| taken.contains(&key(it)));
            taken.insert(key(&name));
            let at = *columns.places.entry(key(&name)).or_insert(columns.all.len());
            if at == columns.all.len() {
                let (variants, fields, is_uneven) = Default::default();
                columns.all.push(Column { name, kind: Kind::Null, variants, fields, is_uneven });
            }
            self.add_to(&mut columns.all[at], field);
        }
    }

    fn add_to(&mut self, column: &mut Column, field: Field) {
        let Field { kind, path, largest, fields, .. } = field;
        let known = &column.fields.all;
        column.is_uneven |= !known.is_empty()
            && !fields.is_empty()
            && !known.iter().map(|it| &it.name).eq(fields.iter().map(|it| &it.name));
        self.add(&mut column.fields, fields);
        let part = || self.part.to_owned();
        match column.variants.iter_mut().find(|it| it.kind == kind && it.path == path) {
            Some(it) if largest > it.largest.0 => it.largest = (largest, part()),
            Some(_) => {}
            None => {
                column.variants.push(Variant {
                    kind,
                    path,
                    part: part(),
                    largest: (largest, part()),
                });
                *self.variants += 1;
            }
        }
    }
}

impl Column {
    /// Gives it and its fields their types. `path` is its name within the table.
    fn settle(&mut self, path: &str) -> Result<()> {
        const REMEDY: &str = "rewrite one of the parts with the other's type";
        let mut widest = &self.variants[0];
        for it in &self.variants {
            let Some(kind) = self.kind.widened(&it.kind) else {
                bail!(
                    "column {path:?} is {} in {:?} and {} in {:?}, and no one type holds both exactly; {REMEDY}",
                    widest.kind,
                    widest.part,
                    it.kind,
                    it.part
                );
            };
            if kind != self.kind {
                (self.kind, widest) = (kind, it);
            }
        }
        for Variant { kind, largest: (largest, part), .. } in &self.variants {
            ensure!(
                self.kind.holds(kind, *largest),
                "column {path:?} is {kind} in {part:?} and {} in {:?}, and the first may have \
                 values that the second type cannot hold exactly; {REMEDY}",
                widest.kind,
                widest.part
            );
        }
        self.fields.all.iter_mut().try_for_each(|it| it.settle(&format!("{path}.{}", it.name)))
    }

    pub fn has_integers(&self) -> bool {
        self.variants.iter().any(|it| matches!(it.kind, Kind::Integer { .. }))
    }
}

impl Table {
    /// `ignores_case` says how the engine matches names. An error says why there can be no view.
    pub fn survey(
        survey: &mut Survey,
        parts: impl Iterator<Item = Result<String>>,
        ignores_case: bool,
    ) -> Result<Self> {
        let (mut table, mut variants) = (Self::default(), 0);
        let (mut unknown, mut broken) = (None, None);
        for part in parts {
            let part = part?;
            match footer::read(&survey.table.join(&part)).with_context(|| format!("{part:?}"))? {
                Footer::Removed => {}
                Footer::Empty => table.empty = table.empty.or(Some(part)),
                Footer::Missing => broken = broken.or(Some(part)),
                Footer::Unknown => unknown = unknown.or(Some(part)),
                Footer::Read(fields) => {
                    let mut adder = Adder { part: &part, ignores_case, variants: &mut variants };
                    adder.add(&mut table.columns, fields);
                }
            }
            ensure!(variants <= MAX_VARIANTS, "its parts have more than {MAX_VARIANTS} columns");
        }
        if let Some(part) = broken {
            let problem = format!("{part:?} is not Parquet, or is cut short");
            ensure!(variants > 0, problem);
            survey.note(format!("{problem}, so queries that read it will fail"));
        }
        match unknown {
            Some(part) => survey.note(format!(
                "this build of atomicfs cannot read the schema of {part:?}, so the engine may \
                 round a column whose type differs between parts"
            )),
            None => ensure!(variants > 0, "its parts are empty"),
        }
        table.columns.all.iter_mut().try_for_each(|it| it.settle(&it.name.clone()))?;
        Ok(table)
    }
}
