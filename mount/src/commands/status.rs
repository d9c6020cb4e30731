//! `atomicfs status`, as text for people.

use std::io::{self, Write};
use std::path::Path;

use anyhow::Result;

use crate::control::{Action, Location};
use crate::output::{self, Row};

pub fn print(mnt: &Path) -> Result<()> {
    let mut status = Location::of(mnt)?.ask_one(Action::Status)?;
    let space: Option<Vec<Row>> =
        serde_json::from_value(status.shift_remove("space").unwrap_or_default())?;
    output::fields(&status)?;
    if let Some(space) = space {
        writeln!(io::stdout())?;
        output::table(&space)?;
    }
    Ok(())
}
