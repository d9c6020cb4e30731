//! SQL that shows a table's parts as a view in a query engine.
//!
//! A view names its parts by glob, so that it finds those that come later. The globs follow the
//! table's directories level by level, and so stay out of writers' staging directories.

mod clickhouse;
mod duckdb;
mod layout;

use anyhow::{Result, bail};

pub use layout::Layout;

use crate::cli::Engine;

/// A table that a view can be made of.
pub struct View<'a> {
    pub database: &'a str,
    pub table: &'a str,
    /// The table's absolute path.
    pub path: &'a str,
    pub layout: &'a Layout,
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
            Self::Duckdb if view.path.contains('\\') => {
                bail!("DuckDB's globs cannot hold a backslash")
            }
            Self::Duckdb => Ok(duckdb::create_view(view)),
            Self::Clickhouse => clickhouse::create_view(view),
        }
    }

    /// What is the same for two names that it takes for one.
    pub fn fold(self, name: &str) -> String {
        if self == Self::Duckdb { name.to_ascii_lowercase() } else { name.to_owned() }
    }
}
