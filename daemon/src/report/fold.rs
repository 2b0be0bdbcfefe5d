//! Folds floods into counts. Each kind has an allowance of its own, so that none can hide another.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use shared::event::{Class, Event, Kind};

/// This many events of one kind pass singly before folding starts. Each second earns one back.
const BURST: u32 = 50;
const EARN_ONE: Duration = Duration::from_secs(1);
/// A count is reported after this, then at doubling intervals while the flood lasts.
const FIRST_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);
/// This many different alerts of one kind are counted apart. Beyond that, their details are dropped.
const DISTINCT_ALERTS: usize = 64;
/// The same for other events. `learn` needs every different request of monitor mode, and a restart touches every
/// link.
const DISTINCT_OTHERS: usize = 10_000;

/// Lets events pass singly until there are too many, and counts them from then on.
#[derive(Default)]
pub(super) struct FloodFilter {
    allowances: BTreeMap<Class, Allowance>,
    folds: BTreeMap<Arc<Event>, Fold>,
    schedule: BTreeSet<(Duration, Arc<Event>)>,
}

/// How many more events of one class may pass singly.
#[derive(Default)]
struct Allowance {
    /// When the whole burst will have been earned back.
    full_at: Duration,
    folds: usize,
}

/// The repeats of one event that have not been reported yet.
struct Fold {
    count: u64,
    interval: Duration,
}

impl FloodFilter {
    /// Returns the event if it is to be reported now.
    pub(super) fn admit(&mut self, mut event: Event, now: Duration) -> Option<Event> {
        let allowance = self.allowances.entry(event.class()).or_default();
        let full_at = allowance.full_at.max(now) + EARN_ONE;
        if full_at <= now + EARN_ONE * BURST {
            allowance.full_at = full_at;
            return Some(event);
        }
        // A flood comes from ever new ports.
        for field in [&mut event.peer, &mut event.hmi].into_iter().flatten() {
            if let Ok(address) = field.parse::<SocketAddr>() {
                *field = address.ip().to_string();
            }
        }
        let is_alert = matches!(event.event, Kind::Alert | Kind::Limit | Kind::Device) && !event.forwarded;
        let distinct = if is_alert { DISTINCT_ALERTS } else { DISTINCT_OTHERS };
        if allowance.folds >= distinct && !self.folds.contains_key(&event) {
            let general = Event::summary(event.class(), "more of this kind, too varied to list");
            event = Event { site: event.site, client: event.client, device: event.device, ..general };
        }
        if let Some(fold) = self.folds.get_mut(&event) {
            fold.count += 1;
        } else {
            let event = Arc::new(event);
            allowance.folds += 1;
            self.folds.insert(event.clone(), Fold { count: 1, interval: FIRST_INTERVAL });
            self.schedule.insert((now + FIRST_INTERVAL, event));
        }
        None
    }

    pub(super) fn due(&self) -> Option<Duration> {
        self.schedule.first().map(|(due, _)| *due)
    }

    /// Returns an event whose count is due to be reported.
    pub(super) fn next_count(&mut self, now: Duration) -> Option<Event> {
        while self.due()? <= now {
            let (_, event) = self.schedule.pop_first()?;
            let fold = self.folds.get_mut(&event)?;
            if fold.count > 0 {
                fold.interval = (fold.interval * 2).min(LONGEST_INTERVAL);
                self.schedule.insert((now.saturating_add(fold.interval), event.clone()));
                return Some(Event { count: Some(std::mem::take(&mut fold.count)), ..Event::clone(&event) });
            }
            self.folds.remove(&event);
            self.allowances.entry(event.class()).or_default().folds -= 1;
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use shared::event::Stage;

    use super::*;

    #[test]
    fn a_varied_flood_is_counted_in_full_and_hides_no_other_kind() {
        let mut floods = FloodFilter::default();
        let mut reported = Vec::new();
        for number in 0..100_000u32 {
            let now = Duration::from_micros(100) * number;
            let noise =
                Event::alert(Stage::Handshake, "noise", "noise").peer((number.to_be_bytes(), 1).into());
            reported.extend(floods.admit(noise, now));
            reported.extend(std::iter::from_fn(|| floods.next_count(now)));
            assert!(floods.folds.len() <= DISTINCT_ALERTS + 1);
        }
        let rare = Event::alert(Stage::Fine, "function", "rare");
        assert_eq!(floods.admit(rare.clone(), Duration::from_secs(10)), Some(rare));
        reported.extend(std::iter::from_fn(|| floods.next_count(Duration::MAX)));
        assert_eq!(reported.iter().map(|event| event.count.unwrap_or(1)).sum::<u64>(), 100_000);
        assert!(reported.len() < 500, "{}", reported.len());
        assert!(floods.folds.is_empty());
    }
}
