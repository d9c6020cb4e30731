//! SQL that shows a table's parts as a view in a query engine.
//!
//! A view names its parts by glob, so that it finds those that come later. The globs follow the
//! table's directories level by level, and so stay out of writers' staging directories.

mod clickhouse;
mod csv;
mod duckdb;
mod keys;
mod layout;
mod values;

use std::path::Path;

use anyhow::Result;

pub use self::layout::Layout;
use crate::heuristics::file_names::Format;
use crate::survey::{self, Survey};

/// What a view must know of its parts' insides.
pub enum Contents {
    Parquet(survey::parquet::Table),
    Csv(Box<survey::csv::Table>),
    Json(survey::json::Table),
}

impl Contents {
    /// Also returns what the user should know of the view. An error says why there can be none.
    pub fn of(
        table: &Path,
        layout: &Layout,
        engine: Engine,
        reads_all: bool,
    ) -> Result<(Self, Vec<String>)> {
        let (mut survey, parts) =
            (Survey::new(table, &layout.keys, reads_all), layout.parts(table));
        let contents = match layout.format {
            Format::Parquet => Self::Parquet(survey::parquet::Table::survey(
                &mut survey,
                parts,
                engine == Engine::Duckdb,
            )?),
            Format::JsonLines => Self::Json(survey::json::Table::survey(&mut survey, parts)?),
            format => Self::Csv(
                survey::csv::Table::survey(&mut survey, parts, format == Format::Tsv)?.into(),
            ),
        };
        Ok((contents, survey.into_notes()))
    }
}

/// A table that a view can be made of.
pub struct View<'a> {
    pub database: &'a str,
    pub table: &'a str,
    /// The table's absolute path.
    pub path: &'a str,
    pub layout: &'a Layout,
    pub contents: &'a Contents,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Engine {
    Duckdb,
    #[value(alias = "chdb")]
    Clickhouse,
}

impl Engine {
    pub fn create_database(self, name: &str) -> String {
        match self {
            Self::Duckdb => format!("CREATE SCHEMA IF NOT EXISTS {};", duckdb::identifier(name)),
            Self::Clickhouse => {
                format!("CREATE DATABASE IF NOT EXISTS {};", clickhouse::identifier(name))
            }
        }
    }

    /// An error says why there can be none.
    pub fn create_view(self, view: &View) -> Result<String> {
        match self {
            Self::Duckdb => duckdb::create_view(view),
            Self::Clickhouse => clickhouse::create_view(view),
        }
    }

    /// A name as the engine compares it. DuckDB ignores case.
    pub fn fold(self, name: &str) -> String {
        if self == Self::Duckdb { name.to_ascii_lowercase() } else { name.to_owned() }
    }
}
