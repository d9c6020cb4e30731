//! Reads the ways in which people name a moment or a length of time.

use std::time::Duration;

use jiff::{Span, SpanRelativeTo, Timestamp, civil};

use crate::error::{Error, Result};
use crate::format::{Time, Ts, check_name};

/// What a name in `.snapshots` stands for.
#[derive(Debug, PartialEq)]
pub(crate) enum When {
    Latest,
    Ts(Ts),
    Time(Time),
    Name,
}

impl When {
    pub fn of(name: &[u8]) -> Self {
        let Ok(text) = str::from_utf8(name) else { return Self::Name };
        if text == "latest" {
            Self::Latest
        } else if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
            Self::Ts(Ts(text.parse().unwrap_or(u64::MAX)))
        } else if let Ok(time) = text.parse::<Timestamp>() {
            Self::Time(Time(time.as_nanosecond()))
        } else {
            Self::Name
        }
    }

    /// The same for a command's argument, which can also be an age.
    pub fn of_user(name: &[u8], now: Time) -> Self {
        match (Self::of(name), str::from_utf8(name).map(parse_duration)) {
            (Self::Name, Ok(Ok(age))) => Self::Time(now.minus(age)),
            (when, _) => when,
        }
    }

    /// `yesterday`, or an age such as `2 hours ago`. A snapshot can have such a name, and then comes first.
    pub fn in_words(name: &[u8], now: Time) -> Option<Time> {
        let text = str::from_utf8(name).ok()?.trim().to_ascii_lowercase();
        let age = if text == "yesterday" { "1d" } else { text.strip_suffix(" ago")? };
        let one =
            age.strip_prefix("an ").or(age.strip_prefix("a ")).map(|unit| format!("1 {unit}"));
        parse_duration(one.as_deref().unwrap_or(age)).ok().map(|age| now.minus(age))
    }
}

/// Reads a duration such as `0s`, `90s`, `8m`, `1h30m` or `7d`. A day is 24 hours.
pub fn parse_duration(text: &str) -> Result<Duration> {
    let duration = || {
        // `M` may mean months, so it is left to be refused.
        let lower =
            text.trim().replace('D', "d").replace('H', "h").replace('S', "s").replace('W', "w");
        let span: Span = if text == "0" { Span::new() } else { lower.parse().ok()? };
        Duration::try_from(span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?).ok()
    };
    duration().ok_or(Error::Invalid("expected a duration such as 0s, 90s, 8m, 1h30m or 7d"))
}

/// Refuses a name for a snapshot that could be taken for a moment, or that would break globs.
pub fn check_snapshot_name(name: &std::ffi::OsStr) -> Result<()> {
    let text = name.to_string_lossy();
    check_name(name.as_encoded_bytes())?;
    Err(Error::SnapshotName(match When::of(name.as_encoded_bytes()) {
        When::Latest => "be `latest`",
        When::Ts(_) => "read as a number",
        When::Time(_) => "read as a time",
        When::Name if text.parse::<civil::DateTime>().is_ok() => "read as a time",
        When::Name if parse_duration(&text).is_ok() => "read as an age",
        When::Name if text.contains(':') => "hold a colon, because Spark's globs fail on one",
        When::Name => return Ok(()),
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compact_and_rfc_3339_times_are_the_same_moment() {
        let moment = When::Time(Time::from_parts(1_797_761_700, 0));
        for name in ["20261220T101500Z", "2026-12-20T10:15:00Z", "2026-12-20T11:15:00+01:00"] {
            assert_eq!(When::of(name.as_bytes()), moment, "{name}");
        }
    }

    #[test]
    fn durations_read_as_people_type_them() {
        for (text, secs) in [("0", 0), ("0s", 0), ("90s", 90), ("1h30m", 5400), ("7d", 604_800)] {
            assert_eq!(parse_duration(text).unwrap(), Duration::from_secs(secs), "{text}");
        }
        for text in ["", "8", "-5m", "5 parsecs", "1mo", "m"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn names_that_read_as_moments_are_refused() {
        for name in ["7", "007", "20991220T101500Z", "2026-12-20", "5m", "latest", "a:b"] {
            assert!(
                matches!(check_snapshot_name(name.as_ref()), Err(Error::SnapshotName(_))),
                "{name}"
            );
        }
        for name in ["nightly", "v1.2", "nightly-2026-12-20", "5th"] {
            check_snapshot_name(name.as_ref()).unwrap();
        }
    }
}
