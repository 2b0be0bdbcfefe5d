//! What is known of the units behind one device: which are dead, and when to try them again.

use std::collections::BTreeMap;
use std::time::Duration;

use protocols::UnitId;

/// This many time-outs in a row, with other units answering between them, make a unit dead.
const STRIKES: u8 = 3;
/// After probing a dead unit, skip it for this many time-outs, so that probes take at most a fifth of the line's
/// time.
const LIVING_SHARE: u32 = 4;
/// With no answer from any unit for this long, no unit is skipped, because there is none to make room for.
pub(super) const RECENT: Duration = Duration::from_secs(30);

/// The units that have answered or timed out.
#[derive(Default)]
pub(super) struct Units {
    health: BTreeMap<UnitId, Health>,
    last_answer: Option<Duration>,
    last_to_answer: UnitId,
}

/// One unit's record.
#[derive(Default)]
struct Health {
    /// How many times in a row it has timed out.
    strikes: u8,
    /// When it last answered or got a strike.
    since: Duration,
    last_asked: Duration,
    /// When the last request that it was sent ran out, or will.
    probe_end: Duration,
}

impl Health {
    fn is_dead(&self) -> bool {
        self.strikes >= STRIKES
    }
}

impl Units {
    pub(super) fn answered(&mut self, unit: UnitId, now: Duration) {
        self.health.insert(unit, Health { since: now, ..Health::default() });
        self.last_answer = Some(now);
        self.last_to_answer = unit;
    }

    /// Whether it has timed out before, and another unit has answered since it last did.
    pub(super) fn is_suspect(&self, unit: UnitId) -> bool {
        self.health.get(&unit).is_some_and(|health| health.strikes > 0) && self.last_to_answer != unit
    }

    /// Notes a time-out. Returns whether it made the unit dead.
    pub(super) fn timed_out(&mut self, unit: UnitId, sent: Duration, now: Duration) -> bool {
        let health = self.health.entry(unit).or_default();
        // While the whole device is silent, no one unit is to blame.
        let counts = sent >= health.since && (health.strikes == 0 || self.last_answer >= Some(health.since));
        if counts {
            *health = Health { strikes: health.strikes.saturating_add(1), since: now, ..*health };
        }
        health.last_asked = now;
        health.probe_end = now;
        counts && health.strikes == STRIKES
    }

    /// Notes a request for a unit. `deadline` is `None` for one that was skipped.
    pub(super) fn asked(&mut self, unit: UnitId, now: Duration, deadline: Option<Duration>) {
        if let Some(health) = self.health.get_mut(&unit) {
            health.last_asked = now;
            health.probe_end = deadline.unwrap_or(health.probe_end);
        }
    }

    /// Whether a request is to fail at once, so that the other units do not wait for its time-out.
    pub(super) fn is_skipped(&self, unit: UnitId, now: Duration, timeout: Duration) -> bool {
        let Some(health) = self.health.get(&unit).filter(|health| health.is_dead()) else { return false };
        // Units that nobody polls any more, as after a scan, cost the line nothing.
        let polled = self.health.values().filter(|other| other.is_dead() && now < other.last_asked + RECENT);
        now < health.probe_end + timeout * LIVING_SHARE * polled.count().max(1) as u32
            && self.last_answer.is_some_and(|last| now < last + RECENT)
    }

    /// Forgets all time-outs, after the device was out of reach.
    pub(super) fn forgive(&mut self) {
        self.health.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dead_units_that_nobody_polls_do_not_delay_the_return_of_another() {
        let mut units = Units::default();
        let mut now = Duration::ZERO;
        let timeout = Duration::from_secs(3);
        let mut time_out = |units: &mut Units, unit: u8| {
            now += timeout;
            units.timed_out(UnitId(unit), now - timeout, now);
            units.answered(UnitId(1), now);
            now
        };
        for unit in (0..3).flat_map(|_| 10..=247) {
            time_out(&mut units, unit);
        }
        let died = (0..12).map(|_| time_out(&mut units, 2)).last().unwrap();
        assert!(units.is_skipped(UnitId(2), died + timeout * 3, timeout));
        assert!(!units.is_skipped(UnitId(2), died + timeout * 4, timeout));
    }
}
