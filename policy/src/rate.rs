//! What is counted over time: a role's writes, a point's writes, and a point's steps.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use files::Name;
use protocols::UnitId;

use crate::points::layout::Layout;

/// The highest cap. The time of each write in the period is kept, so this bounds the memory.
const MAX_COUNT: u32 = 100_000;
const LONGEST_PERIOD: Duration = Duration::from_hours(24);

/// A span of time in which writes or steps count together.
pub(crate) struct Period(pub(crate) Duration);

impl FromStr for Period {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match humantime::parse_duration(text) {
            Ok(length) if !length.is_zero() && length <= LONGEST_PERIOD => Ok(Self(length)),
            _ => Err("expected a time of up to a day, such as \"10min\""),
        }
    }
}

/// A cap of so many writes in any period of that length.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Rate {
    pub(crate) count: u32,
    pub(crate) period: Duration,
}

impl FromStr for Rate {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (count, period) = text.split_once('/')?;
            let period = period.trim();
            let Period(period) = period.parse().or_else(|_| format!("1{period}").parse()).ok()?;
            let count = files::parse_number(count).filter(|count| (1..=MAX_COUNT).contains(count))?;
            Some(Self { count, period })
        };
        parse().ok_or("expected 1 to 100000 writes in up to a day, such as \"10/s\" or \"30/5min\"")
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} in {}", self.count, humantime::format_duration(self.period))
    }
}

/// One thing that is counted. It names no line of the policy, so that its count outlasts an edit.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Meter {
    RoleWrites(Name),
    PointWrites(MeteredPoint),
    PointSteps(MeteredPoint),
}

/// The writes that one limit counts.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct MeteredPoint {
    /// The role whose limit it is, or `None` for a limit on all roles.
    pub(crate) role: Option<Name>,
    pub(crate) device: Name,
    /// The unit that the map names. The request's own is not used, because many devices answer to any.
    pub(crate) unit: Option<UnitId>,
    pub(crate) layout: Layout,
    /// The limit's `writing`, in raw values.
    pub(crate) writing: Option<String>,
}

/// What one request adds to the meters, if it passes.
#[derive(Default)]
pub(crate) struct Charges(BTreeMap<Meter, Charge>);

#[derive(Default)]
struct Charge {
    /// The amount of each write of the request, by the write's number. Several limits may count the same write.
    amounts: BTreeMap<usize, f64>,
    longest_period: Duration,
}

impl Charges {
    /// Adds one write's amount to a meter. Returns the request's total on that meter.
    pub(crate) fn add(&mut self, meter: &Meter, write: usize, amount: f64, period: Duration) -> f64 {
        let charge = self.0.entry(meter.clone()).or_default();
        charge.amounts.insert(write, amount);
        charge.longest_period = charge.longest_period.max(period);
        charge.amounts.values().sum()
    }
}

/// The recent writes of each role and to each point. It outlives a policy, so that a reload resets no cap.
#[derive(Default)]
pub struct WriteRates(BTreeMap<Meter, VecDeque<Entry>>);

struct Entry {
    time: Duration,
    amount: f64,
}

impl WriteRates {
    /// Returns what a meter has counted in the period that ends now.
    pub(crate) fn used(&self, meter: &Meter, period: Duration, now: Duration) -> f64 {
        let Some(entries) = self.0.get(meter) else { return 0.0 };
        let recent = entries.range(entries.partition_point(|entry| entry.time + period <= now)..);
        match meter {
            Meter::RoleWrites(_) | Meter::PointWrites(_) => recent.len() as f64,
            Meter::PointSteps(_) => recent.map(|entry| entry.amount).sum(),
        }
    }

    /// Counts a request that has passed.
    pub(crate) fn count(&mut self, Charges(charges): Charges, now: Duration) {
        for (meter, Charge { amounts, longest_period }) in charges {
            let entries = self.0.entry(meter).or_default();
            while entries.pop_front_if(|entry| entry.time + longest_period <= now).is_some() {}
            for mut amount in amounts.into_values() {
                // Only steps can be so many. Joined with the latest, they count for longer and never for less.
                if entries.len() > MAX_COUNT as usize {
                    amount += entries.pop_back().map_or(0.0, |entry| entry.amount);
                }
                entries.push_back(Entry { time: now, amount });
            }
        }
    }
}
