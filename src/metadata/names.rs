//! How the names of databases and tables are spelt in the data directory.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use xxhash_rust::xxh3::xxh3_128;

use crate::format::Dropped;

/// Leaves room in a file name for the longest suffix, `.sql.detached`.
const MAX_ESCAPED: usize = 255 - ".sql.detached".len();
/// What two names may take of `<db>.<table>.<uuid>.sql`.
const MAX_DROPPED: usize = 255 - "...sql".len() - uuid::fmt::Hyphenated::LENGTH;

/// Escapes `.` and `%`, and stops before it would pass `limit` bytes.
pub(crate) fn escape(name: &[u8], limit: usize) -> Vec<u8> {
    let mut escaped = Vec::with_capacity(name.len());
    // A chunk is a byte with its UTF-8 continuation bytes, so that no character is cut in two.
    for chunk in name.chunk_by(|first, next| !first.is_ascii() && next & 0xC0 == 0x80) {
        let chunk: &[u8] = match chunk {
            b"." => b"%2E",
            b"%" => b"%25",
            other => other,
        };
        if escaped.len() + chunk.len() > limit {
            break;
        }
        escaped.extend_from_slice(chunk);
    }
    escaped
}

/// Undoes [`escape`]. Of a name that was cut, it gives what there is, and the hash.
pub(crate) fn unescape(mut escaped: &[u8]) -> Vec<u8> {
    let mut name = Vec::with_capacity(escaped.len());
    loop {
        escaped = match escaped {
            [] => return name,
            [b'%', b'2', last @ (b'E' | b'5'), rest @ ..] => {
                name.push(if *last == b'E' { b'.' } else { b'%' });
                rest
            }
            [byte, rest @ ..] => {
                name.push(*byte);
                rest
            }
        };
    }
}

/// The escaped name, and then `suffix`.
///
/// A name with so many dots that it would not fit is cut, and ends in `%~` and its hash.
pub(crate) fn file_name(name: &[u8], suffix: &str) -> OsString {
    let mut escaped = escape(name, usize::MAX);
    if escaped.len() > MAX_ESCAPED {
        let hash = format!("%~{:032x}", xxh3_128(name));
        escaped = escape(name, MAX_ESCAPED - hash.len());
        escaped.extend_from_slice(hash.as_bytes());
    }
    escaped.extend_from_slice(suffix.as_bytes());
    OsString::from_vec(escaped)
}

/// `<db>.<table>.<uuid>`, or `<db>.<uuid>` for a database. Names that do not fit are cut.
pub(crate) fn dropped_name(dropped: &Dropped) -> Vec<u8> {
    let table = dropped.table_name.as_deref();
    let table_len = table.map_or(0, |table| escape(table, MAX_DROPPED / 2).len());
    let mut name = escape(&dropped.database_name, MAX_DROPPED - table_len);
    if let Some(table) = table {
        let table = escape(table, MAX_DROPPED - name.len());
        name.push(b'.');
        name.extend(table);
    }
    name.extend_from_slice(format!(".{}", dropped.uuid).as_bytes());
    name
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::FileId;

    fn dropped(database: &[u8], table: &[u8]) -> Vec<u8> {
        dropped_name(&Dropped {
            uuid: uuid::Uuid::max(),
            database: FileId::NONE,
            database_name: database.to_vec(),
            table_name: Some(table.to_vec()),
            owner_uid: 0,
            dropper_uid: 0,
            before_removal: None,
            held: false,
            was_detached: false,
        })
    }

    #[test]
    fn dots_and_percent_signs_are_escaped() {
        assert_eq!(file_name(b"a.b%2E", ".sql"), "a%2Eb%252E.sql");
        assert_eq!(file_name(b".\x80", "").into_vec(), b"%2E\x80");
        assert_eq!(dropped(b"a.b", b"c"), b"a%2Eb.c.ffffffff-ffff-ffff-ffff-ffffffffffff");
    }

    #[test]
    fn long_names_fit_a_file_name_and_stay_distinct() {
        let (one, other) = ([b'.'; 200], [&[b'.'; 199][..], b"x"].concat());
        assert!(file_name(&one, ".sql.detached").len() <= 255);
        assert_ne!(file_name(&one, ""), file_name(&other, ""));
        let wide = "é".repeat(100);
        let name = dropped(wide.as_bytes(), wide.as_bytes());
        assert!(name.len() + ".sql".len() <= 255);
        assert!(String::from_utf8(name).is_ok());
    }
}
