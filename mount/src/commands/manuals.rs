//! Manual pages and shell completions, from the definitions of the commands.

use std::io::{self, Write};
use std::path::Path;

use anyhow::Result;
use clap::{Command, CommandFactory};
use clap_complete::Shell;

use crate::cli::Cli;

pub fn print_completions(shell: Shell, json: bool) -> Result<()> {
    // The generator would offer the hidden commands too, and panics if it cannot write.
    let (all, mut script) = (Cli::command(), Vec::new());
    let mut shown = Command::new("atomicfs")
        .version(env!("CARGO_PKG_VERSION"))
        .args(all.get_arguments())
        .subcommands(all.get_subcommands().filter(|it| !it.is_hide_set()));
    clap_complete::generate(shell, &mut shown, "atomicfs", &mut script);
    if json {
        let line = serde_json::json!({ "script": String::from_utf8(script)? });
        return super::say_json(json, &line);
    }
    Ok(io::stdout().write_all(&script)?)
}

pub fn write_pages(directory: &Path) -> Result<()> {
    std::fs::create_dir_all(directory)?;
    Ok(clap_mangen::generate_to(Cli::command(), directory)?)
}
