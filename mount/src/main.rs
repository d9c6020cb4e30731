//! The `atomicfs` command: the daemon that serves a catalog through FUSE, and the commands that
//! talk to it.
//!
//! Imports between the modules point one way. `tests/layers` in the repository has their order.

// A panic in a request would end the mount.
#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod callers;
mod cli;
mod commands;
mod config;
mod control;
mod daemon;
mod fuse;
mod heuristics;
mod instance;
mod locks;
mod merging;
mod mounts;
mod output;
mod processes;
#[cfg(feature = "parquet")]
mod rewriting;
mod sql;
mod survey;
mod tuning;

use std::io;
use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    tuning::restore_sigchld();
    let error = match commands::run(cli::Cli::parse_from(cli::arguments())) {
        Ok(status) => return status,
        Err(error) => error,
    };
    let cause = error.downcast_ref::<io::Error>().map(io::Error::kind);
    if cause == Some(io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    output::complain(&format!("{error:#}"));
    ExitCode::from(if error.is::<control::Conflict>() { 3 } else { 1 })
}
