//! `atomicfs top`.

mod sample;
mod screen;

use std::collections::VecDeque;
use std::io::{self, IsTerminal};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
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

fn watch(terminal: &mut DefaultTerminal, location: &Location, mut last: Reading) -> Result<()> {
    // The terminal has to be put back, however this ends.
    let endings = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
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
        match event::poll(if is_outdated { Duration::ZERO } else { TICK })?
            .then(event::read)
            .transpose()?
        {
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
