//! Wall time, and the clock that tests can drive.

use std::fmt;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::runtime;

const NANOS_PER_SEC: i128 = 1_000_000_000;

/// Nanoseconds since the Unix epoch, wide enough for any time that `utimensat` can set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Time(pub i128);

impl Time {
    pub const EPOCH: Self = Self(0);

    pub fn from_parts(secs: i64, nanos: i64) -> Self {
        Self(i128::from(secs) * NANOS_PER_SEC + i128::from(nanos))
    }

    pub fn plus(self, span: Duration) -> Self {
        Self(self.0 + span.as_nanos().cast_signed())
    }

    pub fn minus(self, span: Duration) -> Self {
        Self(self.0 - span.as_nanos().cast_signed())
    }

    /// The time from `earlier` to this one; zero if it is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        duration((self.0 - earlier.0).max(0).cast_unsigned())
    }
}

fn duration(nanos: u128) -> Duration {
    let per_sec = NANOS_PER_SEC.cast_unsigned();
    let secs = u64::try_from(nanos / per_sec).unwrap_or(u64::MAX);
    Duration::new(secs, u32::try_from(nanos % per_sec).unwrap_or(0))
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        match time.duration_since(UNIX_EPOCH) {
            Ok(after) => Self::EPOCH.plus(after),
            Err(before) => Self::EPOCH.minus(before.duration()),
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let span = duration(time.0.unsigned_abs());
        if time.0 < 0 { UNIX_EPOCH.checked_sub(span) } else { UNIX_EPOCH.checked_add(span) }
            .unwrap_or(UNIX_EPOCH)
    }
}

/// RFC 3339 in UTC. Times outside the calendar's range show as its nearest end.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use jiff::Timestamp;
        let nanos = self.0.clamp(Timestamp::MIN.as_nanosecond(), Timestamp::MAX.as_nanosecond());
        write!(f, "{:.9}", Timestamp::from_nanosecond(nanos).map_err(|_| fmt::Error)?)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Clock {
    ahead_nanos: AtomicI64,
}

impl Clock {
    pub fn now(&self) -> Time {
        Time(
            Time::from(runtime::wall_time()).0
                + i128::from(self.ahead_nanos.load(Ordering::Relaxed)),
        )
    }

    #[cfg(test)]
    pub fn advance(&self, span: Duration) {
        self.ahead_nanos.fetch_add(span.as_nanos().try_into().unwrap(), Ordering::Relaxed);
    }
}
