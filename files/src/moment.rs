//! A date and a time of day, with its offset from UTC.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::de::value::MapAccessDeserializer;
use serde::de::{self, Deserialize, Deserializer, Visitor};
use toml::value::{Datetime, Offset, Time};

const FORM: &str =
    "expected a date, a time and its zone, such as 2027-03-01T16:00:00Z or 2027-03-01T17:00:00+01:00";
/// The latest moment is the end of the year 9999.
const LATEST: Duration = Duration::from_secs(253_402_300_799);

/// A point in time, in whole seconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(SystemTime);

impl Moment {
    /// Rounds a time down to whole seconds. Returns `None` before 1970 and after 9999.
    pub fn new(time: SystemTime) -> Option<Self> {
        let since = time.duration_since(UNIX_EPOCH).ok().filter(|since| *since <= LATEST)?;
        Some(Self(UNIX_EPOCH + Duration::from_secs(since.as_secs())))
    }

    /// Returns the time from `now` until this moment, or zero once it has passed.
    pub fn left_at(self, now: SystemTime) -> Duration {
        self.0.duration_since(now).unwrap_or_default()
    }

    fn from_toml(Datetime { date, time, offset }: Datetime) -> Option<Self> {
        let Time { hour, minute, second, .. } = time?;
        let text = format!("{}T{hour:02}:{minute:02}:{:02}Z", date?, second.unwrap_or_default());
        let local = humantime::parse_rfc3339(&text).ok()?;
        let minutes = match offset? {
            Offset::Custom { minutes } => minutes,
            Offset::Z => 0,
        };
        let shift = Duration::from_mins(minutes.unsigned_abs().into());
        let utc = if minutes < 0 { local.checked_add(shift)? } else { local.checked_sub(shift)? };
        Self::new(utc)
    }
}

impl FromStr for Moment {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.trim().parse().ok().and_then(Self::from_toml).ok_or(FORM)
    }
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_rfc3339_seconds(self.0).fmt(f)
    }
}

impl<'de> Deserialize<'de> for Moment {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct MomentVisitor;
        impl<'de> Visitor<'de> for MomentVisitor {
            type Value = Moment;
            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a time such as 2027-03-01T16:00:00Z")
            }
            fn visit_str<E: de::Error>(self, text: &str) -> Result<Moment, E> {
                text.parse().map_err(E::custom)
            }
            fn visit_map<A: de::MapAccess<'de>>(self, parts: A) -> Result<Moment, A::Error> {
                let written = Datetime::deserialize(MapAccessDeserializer::new(parts))?;
                Moment::from_toml(written).ok_or_else(|| de::Error::custom(FORM))
            }
        }
        deserializer.deserialize_any(MomentVisitor)
    }
}
