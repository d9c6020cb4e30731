//! Keeps lines within a terminal. Nothing is cut in a pipe.

use std::io::{self, IsTerminal};

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// What a terminal that does not say is taken to have.
const USUAL_COLUMNS: usize = 100;

/// It is `None` unless the output is a terminal.
pub fn terminal_width() -> Option<usize> {
    let columns = rustix::termios::tcgetwinsize(io::stdout())
        .ok()
        .map(|it| it.ws_col.into())
        .filter(|it| *it > 0);
    io::stdout().is_terminal().then(|| columns.unwrap_or(USUAL_COLUMNS))
}

/// Leaves out the middle of a text that is too wide, since the ends of a path say the most.
pub fn fit(text: &str, width: usize) -> String {
    if text.width() <= width {
        return text.to_owned();
    }
    let within = |mut room: usize| {
        move |it: &char| room.checked_sub(it.width().unwrap_or(0)).map(|left| room = left).is_some()
    };
    let end = Vec::from_iter(text.chars().rev().take_while(within(width.saturating_sub(1) / 3)));
    let start =
        text.chars().take_while(within(width.saturating_sub(1) - width.saturating_sub(1) / 3));
    start.chain(['…']).chain(end.into_iter().rev()).collect()
}
