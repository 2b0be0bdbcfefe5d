//! What is counted over time: a role's writes, a point's writes, and a point's steps.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use files::Name;
use protocols::UnitId;

use crate::Granted;
use crate::points::layout::Layout;
use crate::selector::ByteSet;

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
    pub(crate) owner: Owner,
    pub(crate) device: Name,
    /// The unit that the map names. The request's own is not used, because many devices answer to any.
    pub(crate) unit: Option<UnitId>,
    /// The limit's `units`.
    pub(crate) units: ByteSet,
    pub(crate) layout: Layout,
    /// The limit's `writing`, in raw values.
    pub(crate) writing: Option<String>,
}

/// Whose writes a limit counts.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Owner {
    /// The limit stands at the top of the policy.
    AllRoles,
    /// The limit is this role's.
    Role(Name),
    /// The meter is for all limits with this cap, so that copying or moving one resets no count.
    LimitsWith {
        /// The bits of the most that may be counted in the period.
        most: u64,
        period: Duration,
    },
}

/// What one request adds to the meters, if it passes.
#[derive(Default)]
pub(crate) struct Charges(BTreeMap<Meter, Charge>);

/// What a request has been counted with, and when.
pub(crate) struct Receipt {
    charges: Charges,
    time: Duration,
}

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
pub struct WriteRates(BTreeMap<Meter, Tally>);

/// What one meter has counted.
#[derive(Default)]
struct Tally {
    /// Oldest first.
    entries: VecDeque<Entry>,
    /// The longest period of any limit that has used the meter.
    kept_for: Duration,
}

struct Entry {
    time: Duration,
    amount: f64,
}

impl Tally {
    /// Returns the index of the first entry after this time.
    fn after(&self, time: Duration) -> usize {
        self.entries.partition_point(|entry| entry.time <= time)
    }
}

impl WriteRates {
    /// Returns what a meter has counted in the period that ends at `end`.
    pub(crate) fn used(&self, meter: &Meter, period: Duration, end: Duration) -> f64 {
        let Some(tally) = self.0.get(meter) else { return 0.0 };
        let first = end.checked_sub(period).map_or(0, |start| tally.after(start));
        let recent = tally.entries.range(first..tally.after(end));
        match meter {
            Meter::RoleWrites(_) | Meter::PointWrites(_) => recent.len() as f64,
            Meter::PointSteps(_) => recent.map(|entry| entry.amount).sum(),
        }
    }

    /// Counts a request that has passed at this time.
    pub(crate) fn count(&mut self, charges: Charges, time: Duration) -> Receipt {
        for (meter, Charge { amounts, longest_period }) in &charges.0 {
            let tally = self.0.entry(meter.clone()).or_default();
            tally.kept_for = tally.kept_for.max(*longest_period);
            while tally.entries.pop_front_if(|entry| entry.time + tally.kept_for <= time).is_some() {}
            for &amount in amounts.values() {
                tally.entries.insert(tally.after(time), Entry { time, amount });
            }
            // No cap on writes needs more entries. A step is joined with the next, and so counts for longer.
            while tally.entries.len() > MAX_COUNT as usize
                && let Some(oldest) = tally.entries.pop_front()
                && let Some(next) = tally.entries.front_mut()
            {
                next.amount += oldest.amount;
            }
        }
        Receipt { charges, time }
    }

    /// Takes back what a granted request was counted with, so that it can be judged again. Returns the time at which it
    /// was counted, which is the time to judge it by.
    pub fn take_back(&mut self, granted: &mut Granted) -> Option<Duration> {
        let Receipt { charges, time } = granted.receipt.take()?;
        for (meter, Charge { amounts, .. }) in charges.0 {
            let Some(Tally { entries, .. }) = self.0.get_mut(&meter) else { continue };
            for amount in amounts.into_values() {
                let own = entries.iter().rposition(|entry| entry.time == time && entry.amount == amount);
                own.and_then(|index| entries.remove(index));
            }
        }
        Some(time)
    }
}
