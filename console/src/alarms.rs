//! The latest events, and a count of all.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use shared::event::{Event, Kind, Stage, Stamped};

/// Kept of each kind and stage, so that a flood of one pushes no other off the page.
const KEPT: usize = 40;

type Group = (Kind, Option<Stage>);

#[derive(Clone, Default)]
pub struct Alarms(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    counts: BTreeMap<Group, u64>,
    latest: BTreeMap<Group, VecDeque<(u64, Arc<Stamped>)>>,
    pushed: u64,
}

impl Alarms {
    /// For every event, before folding.
    pub fn count(&self, event: &Event) {
        *self.state().counts.entry((event.event, event.stage)).or_default() += 1;
    }

    pub fn push(&self, event: Arc<Stamped>) {
        let state = &mut *self.state();
        state.pushed += 1;
        let latest = state.latest.entry((event.event.event, event.event.stage)).or_default();
        latest.truncate(KEPT - 1);
        latest.push_front((state.pushed, event));
    }

    pub(crate) fn counts(&self) -> BTreeMap<Group, u64> {
        self.state().counts.clone()
    }

    /// Newest first.
    pub(crate) fn latest(&self) -> Vec<Arc<Stamped>> {
        let mut events: Vec<_> = self.state().latest.values().flatten().cloned().collect();
        events.sort_unstable_by_key(|(number, _)| std::cmp::Reverse(*number));
        events.into_iter().map(|(_, event)| event).collect()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
