//! `atomicfs du`, for people.

use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Result;

use crate::control::{Action, Location};
use crate::output::{self, Row};

const BAR_COLUMNS: u128 = 16;
const KINDS: [(&str, &str); 4] =
    [("live", "█"), ("history", "▓"), ("pinned", "▒"), ("dropped", "░")];

fn bytes(row: &Row, field: &str) -> u128 {
    row[field].as_u64().unwrap_or(0).into()
}

pub fn print(path: &Path) -> Result<()> {
    let location = Location::of(path)?;
    let (rows, me) = (location.ask(Action::Usage)?, nix::unistd::geteuid());
    if !me.is_root() && !location.mount.source.metadata().is_ok_and(|it| it.uid() == me.as_raw()) {
        output::complain("this counts only your own tables");
    }
    let largest = rows.iter().map(|row| bytes(row, "bytes")).fold(1, u128::max);
    let line = |row: &Row| {
        let name = match (row["database"].as_str(), row["table"].as_str()) {
            (Some(database), Some(table)) => format!("{database}/{table}"),
            (database, _) => database.unwrap_or("(tables that have gone)").to_owned(),
        };
        let (mut line, mut bar, mut sum) =
            (Row::from_iter([("name".to_owned(), name.into())]), Vec::new(), 0);
        for (kind, block) in KINDS {
            let field = format!("{kind}_bytes");
            sum += bytes(row, &field);
            bar.resize(usize::try_from((sum * BAR_COLUMNS).div_ceil(largest)).unwrap_or(0), block);
            line.insert(field.clone(), row[&field].clone());
        }
        line.extend([
            ("max_bytes".to_owned(), row["max_bytes"].clone()),
            ("share".to_owned(), bar.concat().into()),
        ]);
        line
    };
    output::table(&Vec::from_iter(rows.iter().map(line)))?;
    let legend = KINDS.map(|(kind, block)| format!("{block} {kind}")).join("  ");
    Ok(writeln!(
        io::stdout(),
        "{}",
        if rows.is_empty() { "there are no databases" } else { &legend }
    )?)
}
