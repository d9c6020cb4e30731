//! `atomicfs status`, as text for people.

use std::io::IsTerminal;
use std::io::{self, Write};
use std::path::Path;

use anyhow::Result;
use bytesize::ByteSize;

use super::brief;
use crate::control::{Action, Location};
use crate::output::{self, Row};

pub fn print(mnt: &Path, all: bool) -> Result<()> {
    let all = all || !io::stdout().is_terminal();
    let mut status =
        Location::of(mnt)?.ask_one(if all { Action::Status } else { Action::Health })?;
    brief::print(&status.clone().into())?;
    if !all {
        return Ok(());
    }
    writeln!(io::stdout())?;
    status.retain(|field, _| !["health", "concerns"].contains(&field.as_str()));
    let replica = status.shift_remove("replica");
    let space: Option<Vec<Row>> =
        serde_json::from_value(status.shift_remove("space").unwrap_or_default())?;
    let cluster = status.shift_remove("cluster");
    output::fields(&status)?;
    for fields in cluster.iter().chain(&replica).filter_map(|it| it.as_object()) {
        writeln!(io::stdout())?;
        output::fields(fields)?;
    }
    if let Some(space) = &space {
        writeln!(io::stdout())?;
        output::table(&with_fewer_lines(space))?;
    }
    if status["disk_full"] == true {
        writeln!(
            io::stdout(),
            "\nThe disk is full. {}",
            advice(space.as_deref(), used_bytes(mnt))
        )?;
    }
    Ok(())
}

fn bytes(row: &Row) -> u64 {
    row["bytes"].as_u64().unwrap_or(0)
}

/// What the whole disk holds, as `df` gives it.
fn used_bytes(mnt: &Path) -> u64 {
    let disk = nix::sys::statvfs::statvfs(mnt);
    disk.map_or(0, |it| it.blocks().saturating_sub(it.blocks_free()) * it.fragment_size())
}

/// Names the largest holder that can be freed, and how.
fn advice(space: Option<&[Row]>, used: u64) -> String {
    let Some(space) = space else {
        return "Root and the daemon's user can see here what holds the space.".to_owned();
    };
    let outside = used.saturating_sub(space.iter().map(bytes).sum());
    let others = ("what is outside the data directory".to_owned(), "free some of that");
    let ways = space.iter().filter_map(|row| Some((bytes(row), remedy(row)?)));
    let (bytes, (holder, remedy)) =
        ways.fold((outside, others), |most, next| if next.0 > most.0 { next } else { most });
    format!("The largest holder is {holder}, with {}: {remedy}.", ByteSize(bytes))
}

fn remedy(row: &Row) -> Option<(String, &'static str)> {
    let named = |what| format!("{what} {:?}", row["name"].as_str().unwrap_or_default());
    Some(match row["holder"].as_str()? {
        "live" => {
            ("the live tables".to_owned(), "`atomicfs drop MNT/DB/TABLE --sync` frees one for good")
        }
        "snapshot" => (named("the snapshot"), "`rmdir MNT/.snapshots/NAME` lets it go"),
        "dropped" => {
            (named("the dropped table"), "`atomicfs drop MNT/.dropped/NAME --sync` frees it")
        }
        "transaction" => (named("the transaction"), "`rmdir MNT/.txn/NAME` rolls it back"),
        "unfinished" => (".unfinished".to_owned(), "`rm MNT/.unfinished/*` frees it"),
        "history" => ("history".to_owned(), "`atomicfs expire MNT --before latest` frees it"),
        "handle" => (
            format!("{} (pid {})", named("the process"), row["pid"]),
            "have it close its files, which `MNT/.system/handles.jsonl` lists",
        ),
        "reclaiming" => ("what is being reclaimed".to_owned(), "it is about to be freed"),
        "aside" => ("DATA/aside".to_owned(), "look through it, and delete it"),
        _ => return None,
    })
}

/// Of each kind of holder, the largest few, and one line for the rest.
fn with_fewer_lines(space: &[Row]) -> Vec<Row> {
    const SHOWN: usize = 8;
    let mut lines = Vec::new();
    for kind in space.chunk_by(|one, next| one["holder"] == next["holder"]) {
        let mut rows = kind.to_vec();
        if rows.len() > SHOWN {
            rows.sort_by_key(|row| std::cmp::Reverse(bytes(row)));
            let rest = rows.split_off(SHOWN - 1);
            rows.push(Row::from_iter([
                ("holder".to_owned(), kind[0]["holder"].clone()),
                ("bytes".to_owned(), rest.iter().map(bytes).sum::<u64>().into()),
                ("name".to_owned(), format!("({} more)", rest.len()).into()),
            ]));
        }
        lines.append(&mut rows);
    }
    lines
}
