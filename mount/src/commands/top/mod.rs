//! `atomicfs top`.

mod sample;
mod screen;

use std::collections::VecDeque;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};

use self::sample::Reading;
use crate::control::Location;

const PERIOD: Duration = Duration::from_secs(1);
/// A signal is noticed within this.
const TICK: Duration = Duration::from_millis(100);
const MAX_RATES: usize = 1000;

/// With `json`, it prints one sample.
pub fn top(mnt: &Path, json: bool) -> Result<()> {
    let location = Location::of(mnt)?;
    ensure!(
        json || io::stdout().is_terminal(),
        "`top` needs a terminal; with --json it prints one sample"
    );
    let first = Reading::of(&location)?;
    if json {
        std::thread::sleep(PERIOD);
        return super::say_json(
            json,
            &serde_json::json!(Reading::of(&location)?.since(&first, &location)),
        );
    }
    let result = ratatui::try_init()
        .map_err(Into::into)
        .and_then(|mut terminal| watch(&mut terminal, &location, first));
    ratatui::restore();
    result
}

/// Waits for a key. Crossterm's own wait spins for ever on a terminal that has hung up.
fn hangs_up_within(time: Duration) -> Result<bool> {
    let (keys, screen) = (io::stdin(), io::stdout());
    let mut watched = vec![PollFd::new(screen.as_fd(), PollFlags::empty())];
    watched.extend(keys.is_terminal().then(|| PollFd::new(keys.as_fd(), PollFlags::POLLIN)));
    match poll(&mut watched, PollTimeout::try_from(time)?) {
        Ok(_) | Err(Errno::EINTR) => Ok(watched[0].any().unwrap_or(true)),
        Err(error) => Err(error.into()),
    }
}

fn watch(terminal: &mut DefaultTerminal, location: &Location, mut last: Reading) -> Result<()> {
    // The terminal has to be put back, however this ends, unless it has hung up.
    let endings = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    endings.thread_block()?;
    let signals = SignalFd::with_flags(&endings, SfdFlags::SFD_NONBLOCK)?;
    let has_colour = anstream::AutoStream::choice(&io::stdout()) != anstream::ColorChoice::Never;
    let (mut sample, mut rates, mut due) = (None, VecDeque::new(), Instant::now() + 2 * TICK);
    while signals.read_signal()?.is_none() {
        let mut is_outdated = Instant::now() >= due;
        if is_outdated {
            let reading = Reading::of(location)?;
            rates.push_back(screen::whole(
                sample.insert(reading.since(&last, location)).commits_per_second,
            ));
            rates.drain(..rates.len().saturating_sub(MAX_RATES));
            (last, due) = (reading, Instant::now() + PERIOD);
        }
        if hangs_up_within(if is_outdated { Duration::ZERO } else { TICK })? {
            break;
        }
        match event::poll(Duration::ZERO)?.then(event::read).transpose()? {
            Some(Event::Key(key))
                if matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
                    || (key.code, key.modifiers) == (KeyCode::Char('c'), KeyModifiers::CONTROL) =>
            {
                break;
            }
            event => is_outdated |= event.is_some(),
        }
        if let Some(sample) = sample.as_ref().filter(|_| is_outdated) {
            terminal.draw(|frame| screen::draw(frame, sample, &rates, has_colour))?;
        }
    }
    Ok(())
}
