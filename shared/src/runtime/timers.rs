//! One wake-up for each of many owners.
//!
//! A timer is only ever moved earlier. An owner that is woken too early looks at its state and sets
//! the timer again, so a request that is answered in time costs no timer work.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// At most one wake-up time for each owner.
pub struct Timers<Owner> {
    by_owner: BTreeMap<Owner, Duration>,
    by_time: BTreeSet<(Duration, Owner)>,
}

impl<Owner> Default for Timers<Owner> {
    fn default() -> Self {
        Self { by_owner: BTreeMap::new(), by_time: BTreeSet::new() }
    }
}

impl<Owner: Ord + Copy> Timers<Owner> {
    /// Sets an owner's timer, unless it is already set for an earlier time.
    pub fn wake_by(&mut self, owner: Owner, time: Duration) {
        if self.by_owner.get(&owner).is_none_or(|set| time < *set) {
            self.cancel(owner);
            self.by_owner.insert(owner, time);
            self.by_time.insert((time, owner));
        }
    }

    /// Clears an owner's timer.
    pub fn cancel(&mut self, owner: Owner) {
        if let Some(time) = self.by_owner.remove(&owner) {
            self.by_time.remove(&(time, owner));
        }
    }

    /// Returns an owner whose time has come, and clears its timer.
    pub fn pop_due(&mut self, now: Duration) -> Option<Owner> {
        let &(_, owner) = self.by_time.first().filter(|(time, _)| *time <= now)?;
        self.cancel(owner);
        Some(owner)
    }

    /// Returns the earliest time that is set.
    pub fn next(&self) -> Option<Duration> {
        self.by_time.first().map(|(time, _)| *time)
    }
}

/// Returns the earliest of the times that are there.
pub fn earliest(times: impl IntoIterator<Item = Option<Duration>>) -> Option<Duration> {
    times.into_iter().flatten().min()
}
