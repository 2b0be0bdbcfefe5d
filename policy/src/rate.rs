//! The cap on a role's writes.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use files::{Interval, Name};

/// The highest cap. The time of each write in the period is kept, so this bounds the memory.
const MAX_COUNT: u32 = 100_000;

/// A cap of so many writes in any period of that length.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Rate {
    count: u32,
    period: Duration,
}

impl FromStr for Rate {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (count, period) = text.split_once('/')?;
            let period = period.trim();
            let Interval(period) = period.parse().or_else(|_| format!("1{period}").parse()).ok()?;
            let count = files::parse_number(count).filter(|count| (1..=MAX_COUNT).contains(count))?;
            if period.is_zero() { None } else { Some(Self { count, period }) }
        };
        parse().ok_or("expected 1 to 100000 writes in up to an hour, such as \"10/s\" or \"30/5min\"")
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} in {}", self.count, humantime::format_duration(self.period))
    }
}

/// The recent writes of each role. It outlives a policy, so that a reload resets no cap.
#[derive(Default)]
pub struct WriteRates(BTreeMap<Name, VecDeque<Duration>>);

impl WriteRates {
    /// Counts a write, unless that would put more than the cap into some period.
    pub(crate) fn admit(&mut self, role: &Name, rate: Rate, now: Duration) -> bool {
        let recent = self.0.entry(role.clone()).or_default();
        while recent.pop_front_if(|written| *written + rate.period <= now).is_some() {}
        let has_room = recent.len() < rate.count as usize;
        if has_room {
            recent.push_back(now);
        }
        has_room
    }
}
