//! The text of a `.sql` file, and the attributes that ALTER puts in it.

use std::fmt::Write;

use uuid::Uuid;

use crate::model::Xattrs;

/// Extended attributes under this prefix are atomicfs's own.
pub(crate) const PREFIX: &str = "user.atomicfs.";
pub(crate) const UUID: &str = "user.atomicfs.uuid";
pub(crate) const SCHEMA: &str = "user.atomicfs.schema";
pub(crate) const COMMENT: &str = "user.atomicfs.comment";
pub(crate) const SETTINGS: &str = "user.atomicfs.settings.";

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
pub(super) fn render(kind: &str, uuid: Uuid, definition: &Definition) -> String {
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
