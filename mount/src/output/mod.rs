//! Text for people. Nothing in it that a user chose is obeyed by a terminal, and it has colour only
//! on one.

mod progress;
mod table;
mod width;

use std::io::Write;

use serde_json::{Map, Value};

pub use self::progress::{bytes_bar, while_waiting};
pub use self::table::{Table, cell, fields, roughly, table};
pub use self::width::{fit, terminal_width};

pub type Row = Map<String, Value>;

/// Escapes control characters, and those that reorder the text around them.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}' => {
                shown.extend(character.escape_unicode());
            }
            _ if character.is_control() => shown.extend(character.escape_default()),
            _ => shown.push(character),
        }
    }
    shown
}

/// Says one line on standard error, which may be closed.
pub fn complain(message: &str) {
    let style = anstyle::AnsiColor::Red.on_default().bold();
    let _ = writeln!(anstream::stderr(), "{style}atomicfs:{style:#} {}", printable(message));
}

/// A user's name, or else the number.
pub fn user(uid: &Value) -> Value {
    let Some(Ok(uid)) = uid.as_u64().map(u32::try_from) else { return Value::Null };
    nix::unistd::User::from_uid(uid.into())
        .ok()
        .flatten()
        .map_or_else(|| uid.to_string(), |user| user.name)
        .into()
}
