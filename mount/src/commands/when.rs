//! Times as people type them. The daemon takes only those that have an offset.

use std::ffi::OsString;

use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime, civil};

/// Gives a time that has no zone this process's, since the daemon's may be another. Any other
/// `WHEN` stays as it is.
pub fn with_zone(when: OsString) -> OsString {
    let time = when.to_str().and_then(|text| instant(text, &TimeZone::system()));
    time.map_or(when, |time| time.to_string().into())
}

fn instant(text: &str, local: &TimeZone) -> Option<Timestamp> {
    let text = text.trim();
    // Digits alone are a commit's number.
    if text.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    if text.ends_with(']') {
        return text.parse::<ZonedDateTime>().ok().map(|it| it.timestamp());
    }
    let joined = match text.rsplit_once(' ') {
        Some((time, "UTC" | "GMT" | "Z")) if time.contains(':') => format!("{time}Z"),
        Some((time, offset)) if offset.starts_with(['+', '-']) => format!("{time}{offset}"),
        _ => text.to_owned(),
    };
    joined.parse().ok().or_else(|| local.to_timestamp(text.parse::<civil::DateTime>().ok()?).ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_local_unless_it_says_otherwise() {
        let local = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        for (typed, expected) in [
            ("2026-12-20", Some("2026-12-19T23:00:00Z")),
            ("2026-12-20 10:15", Some("2026-12-20T09:15:00Z")),
            ("20261220T101500", Some("2026-12-20T09:15:00Z")),
            ("20261220T101500Z", Some("2026-12-20T10:15:00Z")),
            ("2026-12-20 10:15:00 UTC", Some("2026-12-20T10:15:00Z")),
            ("2026-12-20 10:15:00 -0500", Some("2026-12-20T15:15:00Z")),
            ("2026-12-20T10:15[UTC]", Some("2026-12-20T10:15:00Z")),
            ("2026-10-25 02:30", Some("2026-10-25T00:30:00Z")),
            ("2026-03-29 02:30", Some("2026-03-29T01:30:00Z")),
            ("2026-12-20T10:15[Nowhere/Atall]", None),
            ("20261220", None),
            ("nightly", None),
            ("5m", None),
        ] {
            assert_eq!(
                instant(typed, &local).map(|it| it.to_string()).as_deref(),
                expected,
                "{typed}"
            );
        }
    }
}
