//! What is known of the units behind one device: which are dead, and which may still answer late.

use std::collections::BTreeMap;
use std::time::Duration;

use protocols::UnitId;

/// Time-outs in a row, with other units answering between them, that make a unit dead.
const STRIKES: u8 = 3;
/// The living get four time-outs' worth of the line for each one spent on the dead.
const LIVING_SHARE: u32 = 4;
/// With no answer from anyone for this long, there is nobody to protect.
pub(super) const RECENT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Units {
    health: BTreeMap<UnitId, Health>,
    last_answer: Option<Duration>,
    /// On a serial line: until when a reply from the unit may be an old one.
    quarantine: BTreeMap<UnitId, Duration>,
}

#[derive(Default)]
struct Health {
    strikes: u8,
    /// Its last answer or strike.
    since: Duration,
    next_probe: Duration,
}

impl Units {
    pub(super) fn answered(&mut self, unit: UnitId, now: Duration) {
        self.health.insert(unit, Health { since: now, ..Health::default() });
        self.last_answer = Some(now);
    }

    pub(super) fn is_suspect(&self, unit: UnitId) -> bool {
        self.health.get(&unit).is_some_and(|health| health.strikes > 0)
    }

    /// Says whether this made the unit dead.
    pub(super) fn timed_out(
        &mut self,
        unit: UnitId,
        sent: Duration,
        now: Duration,
        timeout: Duration,
    ) -> bool {
        let health = self.health.entry(unit).or_default();
        // While the whole device is silent, no one unit is to blame.
        let counts = sent >= health.since && (health.strikes == 0 || self.last_answer >= Some(health.since));
        if counts {
            *health = Health { strikes: health.strikes.saturating_add(1), since: now, ..*health };
        }
        let has_died = counts && health.strikes == STRIKES;
        self.postpone_probe(unit, now, timeout);
        has_died
    }

    pub(super) fn postpone_probe(&mut self, unit: UnitId, from: Duration, timeout: Duration) {
        if self.health.get(&unit).is_some_and(|health| health.strikes >= STRIKES) {
            let dead = self.health.values().filter(|health| health.strikes >= STRIKES).count() as u32;
            self.health.entry(unit).or_default().next_probe = from + timeout * LIVING_SHARE * dead;
        }
    }

    /// Whether a request is to fail at once, so that the other units do not wait for its time-out.
    pub(super) fn is_skipped(&self, unit: UnitId, now: Duration) -> bool {
        self.health.get(&unit).is_some_and(|health| now < health.next_probe)
            && self.last_answer.is_some_and(|last| now < last + RECENT)
    }

    pub(super) fn forgive(&mut self) {
        self.health.clear();
    }

    pub(super) fn quarantine(&mut self, unit: UnitId, until: Duration) {
        self.quarantine.insert(unit, until);
    }

    pub(super) fn is_quarantined(&self, unit: UnitId, now: Duration) -> bool {
        self.quarantine.get(&unit).is_some_and(|until| now < *until)
    }

    /// The awaited late reply has come. Says whether there was one.
    pub(super) fn release(&mut self, unit: UnitId, now: Duration) -> bool {
        self.quarantine.remove(&unit).is_some_and(|until| now < until)
    }
}
