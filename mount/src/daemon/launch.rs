//! Starts the daemon in the background, and waits until it serves or says why it cannot.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

use crate::output::while_waiting;

const READY: &[u8] = b"ready";

/// Runs this same command again, as the daemon, which reads the config file's text from its input.
pub fn in_background(config_text: &str) -> Result<()> {
    let mut arguments = crate::cli::arguments().into_iter();
    let name = arguments.next().unwrap_or_default();
    let mut arguments: Vec<_> = arguments.collect();
    let after_mount =
        arguments.iter().position(|argument| argument == "mount").map_or(0, |at| at + 1);
    arguments.insert(after_mount, "--launched".into());
    let mut daemon = Command::new(std::env::current_exe()?)
        .arg0(name)
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot start the daemon")?;
    // If it has ended already, it has said why.
    let _ = daemon.stdin.take().map(|mut input| input.write_all(config_text.as_bytes()));
    let mut answer = Vec::new();
    let mut output = daemon.stdout.take().context("the daemon has no output")?;
    while_waiting("mounting", || output.read_to_end(&mut answer))?;
    if answer == READY {
        return Ok(());
    }
    match daemon.wait()? {
        // It has said why on the standard error that it shares with this process.
        status if status.code() == Some(1) => std::process::exit(1),
        status => bail!("the daemon ended before it served ({status})"),
    }
}

/// Lets go of the caller's terminal and pipes, which lets the waiting `mount` return.
pub fn report_ready(redirect_errors: impl FnOnce()) -> Result<()> {
    let nothing = File::options().write(true).open("/dev/null")?;
    nix::unistd::dup2_stderr(&nothing)?;
    redirect_errors();
    // If whoever was waiting has gone, the mount is good all the same.
    let _ = io::stdout().write_all(READY).and_then(|()| io::stdout().flush());
    Ok(nix::unistd::dup2_stdout(&nothing)?)
}
