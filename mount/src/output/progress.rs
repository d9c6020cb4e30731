//! Signs of life during long work. They show only on a terminal.

use std::io::{self, IsTerminal};
use std::sync::mpsc::RecvTimeoutError::Timeout;
use std::sync::mpsc::{self};
use std::thread;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub fn bytes_bar(total: u64) -> anyhow::Result<ProgressBar> {
    let template = "{wide_bar} {binary_bytes}/{binary_total_bytes}, {eta} left";
    let style = ProgressStyle::with_template(template)?;
    Ok(ProgressBar::new(total).with_style(style).with_finish(ProgressFinish::AndClear))
}

/// For work whose end cannot be foreseen: once it has taken a while, shows for how long.
pub fn while_waiting<T>(what: &'static str, work: impl FnOnce() -> T) -> T {
    const A_WHILE: Duration = Duration::from_millis(500);
    const TICK: Duration = Duration::from_millis(100);
    let style = ProgressStyle::with_template("{spinner} {msg}, {elapsed}");
    let Some(style) = style.ok().filter(|_| io::stderr().is_terminal()) else { return work() };
    thread::scope(|scope| {
        let (_working, done) = mpsc::channel::<()>();
        scope.spawn(move || {
            if done.recv_timeout(A_WHILE) == Err(Timeout) {
                let spinner = ProgressBar::new_spinner().with_style(style).with_elapsed(A_WHILE);
                spinner.set_message(what);
                while done.recv_timeout(TICK) == Err(Timeout) {
                    spinner.tick();
                }
                spinner.finish_and_clear();
            }
        });
        work()
    })
}
