//! The text of a `.sql` file, and the attributes that ALTER puts in it.

use std::fmt::Write;

use uuid::Uuid;

use crate::format::Xattrs;

/// Extended attributes under this prefix are atomicfs's own.
pub(crate) const PREFIX: &str = "user.atomicfs.";
pub(crate) const UUID: &str = "user.atomicfs.uuid";
pub(crate) const CHECKSUM: &str = "user.atomicfs.checksum";
pub(crate) const SCHEMA: &str = "user.atomicfs.schema";
pub(crate) const COMMENT: &str = "user.atomicfs.comment";
pub(crate) const SETTINGS: &str = "user.atomicfs.settings.";
pub(crate) const WRITES: &str = "user.atomicfs.settings.writes";

pub(crate) const MAX_BYTES: &str = "user.atomicfs.settings.max_bytes";
pub(crate) const PROTECT: &str = "user.atomicfs.settings.protect";
pub(crate) const STORE: &str = "user.atomicfs.settings.store";

/// What ALTER has set on a table or database.
pub(crate) struct Definition<'a> {
    pub schema: Option<&'a str>,
    pub comment: Option<&'a str>,
    pub settings: Vec<(&'a str, &'a str)>,
}

impl<'a> Definition<'a> {
    pub fn of(xattrs: &'a Xattrs) -> Self {
        let text = |bytes: &'a [u8]| str::from_utf8(bytes).ok();
        let get = |name: &str| text(xattrs.get(name.as_bytes())?);
        let settings = xattrs
            .iter()
            .filter_map(|(name, value)| Some((text(name)?.strip_prefix(SETTINGS)?, text(value)?)));
        Self { schema: get(SCHEMA), comment: get(COMMENT), settings: settings.collect() }
    }
}

/// `kind` is `TABLE` or `DATABASE`. Users' text appears only inside string literals.
pub(crate) fn render(kind: &str, uuid: Uuid, definition: &Definition) -> String {
    let mut sql = format!("ATTACH {kind} _ UUID '{uuid}'\n");
    for (keyword, text) in [("SCHEMA", definition.schema), ("COMMENT", definition.comment)] {
        if let Some(text) = text {
            let _ = writeln!(sql, "{keyword} {}", literal(text));
        }
    }
    let settings: Vec<_> = (definition.settings.iter())
        .map(|(name, value)| format!("{name} = {}", literal(value)))
        .collect();
    if !settings.is_empty() {
        let _ = writeln!(sql, "SETTINGS {}", settings.join(", "));
    }
    sql
}

fn literal(text: &str) -> String {
    let mut quoted = String::from('\'');
    for character in text.chars() {
        match character {
            '\'' | '\\' => quoted.extend(['\\', character]),
            '\n' => quoted.push_str("\\n"),
            _ if character.is_ascii_control() => {
                let _ = write!(quoted, "\\x{:02X}", u32::from(character));
            }
            _ => quoted.push(character),
        }
    }
    quoted.push('\'');
    quoted
}

/// Undoes [`literal`], and returns what follows it too.
fn read_literal(sql: &str) -> Option<(String, &str)> {
    let (mut text, mut rest) = (String::new(), sql.strip_prefix('\'')?.chars());
    loop {
        text.push(match rest.next()? {
            '\'' => return Some((text, rest.as_str())),
            '\\' => match rest.next()? {
                'n' => '\n',
                'x' => {
                    char::from_u32(rest.next()?.to_digit(16)? * 16 + rest.next()?.to_digit(16)?)?
                }
                other => other,
            },
            other => other,
        });
    }
}

pub(crate) fn is_setting_name(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_alphabetic())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// Undoes [`render`]: whether it is a table, its UUID, and its definition.
pub(crate) fn parse(sql: &[u8]) -> Option<(bool, Uuid, Xattrs)> {
    let (uuid, mut xattrs) = (uuid_of(sql)?, Xattrs::new());
    let (first, mut rest) = str::from_utf8(sql).ok()?.split_once('\n')?;
    while !rest.is_empty() {
        let (keyword, after) = rest.split_once(' ')?;
        let (name, after) = match keyword {
            "SCHEMA" => (SCHEMA.to_owned(), after),
            "COMMENT" => (COMMENT.to_owned(), after),
            "SETTINGS" | "," => {
                let (name, after) =
                    after.split_once(" = ").filter(|(name, _)| is_setting_name(name))?;
                (format!("{SETTINGS}{name}"), after)
            }
            _ => return None,
        };
        let (value, after) = read_literal(after)?;
        xattrs.insert(name.into_bytes(), value.into_bytes());
        rest = after.trim_start_matches(['\r', '\n']);
    }
    Some((first.starts_with("ATTACH TABLE"), uuid, xattrs))
}

/// The UUID that a `.sql` file begins with.
pub(super) fn uuid_of(sql: &[u8]) -> Option<Uuid> {
    let rest = sql.strip_prefix(b"ATTACH ")?;
    let rest = rest.strip_prefix(b"TABLE").or_else(|| rest.strip_prefix(b"DATABASE"))?;
    let uuid = rest.strip_prefix(b" _ UUID '")?.get(..uuid::fmt::Hyphenated::LENGTH)?;
    Uuid::try_parse_ascii(uuid).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn users_text_cannot_leave_its_literal() {
        let definition = Definition {
            schema: Some("a String'\nATTACH \\"),
            comment: Some("\x1b[2J"),
            settings: vec![("x", "1"), ("y", "'")],
        };
        let sql = render("TABLE", Uuid::max(), &definition);
        let expected = "ATTACH TABLE _ UUID 'ffffffff-ffff-ffff-ffff-ffffffffffff'\n\
                        SCHEMA 'a String\\'\\nATTACH \\\\'\n\
                        COMMENT '\\x1B[2J'\n\
                        SETTINGS x = '1', y = '\\''\n";
        assert_eq!(sql, expected);
        assert_eq!(uuid_of(sql.as_bytes()), Some(Uuid::max()));
        assert_eq!(uuid_of(&sql.as_bytes()[..40]), None);
    }
}
