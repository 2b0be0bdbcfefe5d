//! A thread and a bounded queue in front of one destination, so that it can never stall traffic.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use shared::event::{Class, Event, Kind, Stamped};

/// A few megabytes. Beyond it only a count of each kind is kept.
const MAX_QUEUED: usize = 10_000;
const RETRY: Duration = Duration::from_millis(500);

pub(super) trait Output: Send {
    /// After a failure it is called again with the same event.
    fn write(&mut self, event: &Stamped) -> io::Result<()>;

    fn reopen(&mut self) {}
}

#[derive(Clone, Default)]
pub(super) struct Sink(Arc<(Mutex<State>, Condvar)>);

#[derive(Default)]
struct State {
    queue: VecDeque<Arc<Stamped>>,
    overflow: BTreeMap<Class, u64>,
    is_in_use: bool,
    next_output: Option<Option<Box<dyn Output>>>,
    wants_reopening: bool,
}

impl Sink {
    /// A failing destination is reported to `fallback`.
    pub(super) fn start(name: &'static str, fallback: Option<Self>) -> io::Result<Self> {
        let sink = Self::default();
        let worker = sink.clone();
        std::thread::Builder::new()
            .name(name.to_owned())
            .spawn(move || worker.work(name, fallback.as_ref()))?;
        Ok(sink)
    }

    /// Events still queued go to the new destination.
    pub(super) fn direct(&self, output: Option<Box<dyn Output>>) {
        let mut state = self.state();
        state.is_in_use = output.is_some();
        state.next_output = Some(output);
        self.0.1.notify_all();
    }

    pub(super) fn reopen(&self) {
        self.state().wants_reopening = true;
    }

    pub(super) fn push(&self, event: &Arc<Stamped>) {
        let mut state = self.state();
        if !state.is_in_use {
            return;
        }
        if state.queue.len() < MAX_QUEUED {
            state.queue.push_back(event.clone());
        } else {
            *state.overflow.entry(event.event.class()).or_default() += event.event.count.unwrap_or(1);
        }
        drop(state);
        self.0.1.notify_all();
    }

    pub(super) fn wait_until_empty(&self, limit: Instant) {
        let patience = limit.saturating_duration_since(Instant::now());
        drop(self.0.1.wait_timeout_while(self.state(), patience, |state| !state.queue.is_empty()));
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn work(&self, name: &str, fallback: Option<&Self>) {
        let (mut output, mut is_failing) = (None, false);
        loop {
            let is_idle = |state: &mut State| state.queue.is_empty() && state.next_output.is_none();
            let Ok(mut state) = self.0.1.wait_while(self.state(), is_idle) else { return };
            let (event, next_output) = (state.queue.front().cloned(), state.next_output.take());
            let wants_reopening = std::mem::take(&mut state.wants_reopening);
            drop(state);
            output = next_output.unwrap_or(output);
            output.iter_mut().filter(|_| wants_reopening).for_each(|output| output.reopen());
            let Some(event) = event else { continue };
            let result = output.as_mut().map_or(Ok(()), |output| output.write(&event));
            let was_failing = std::mem::replace(&mut is_failing, result.is_err());
            let Err(error) = result else {
                self.pop();
                continue;
            };
            if let Some(fallback) = fallback.filter(|_| !was_failing) {
                let reason =
                    format!("cannot write to `{name}`: {error}; events are kept until it works again");
                fallback.push(&Arc::new(Stamped::now(Event::new(Kind::Warning, "log", reason))));
            }
            std::thread::sleep(RETRY);
        }
    }

    fn pop(&self) {
        let mut state = self.state();
        state.queue.pop_front();
        if state.queue.len() < MAX_QUEUED / 2 {
            for (class, count) in std::mem::take(&mut state.overflow) {
                let event = Event::summary(class, "more of this kind, while this log could not keep up");
                state.queue.push_back(Arc::new(Stamped::now(Event { count: Some(count), ..event })));
            }
        }
        if state.queue.is_empty() {
            self.0.1.notify_all();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{SyncSender, sync_channel};

    use shared::event::Stage;

    use super::*;

    impl Output for SyncSender<Event> {
        fn write(&mut self, event: &Stamped) -> io::Result<()> {
            self.send(event.event.clone()).map_err(io::Error::other)
        }
    }

    #[test]
    fn a_blocked_destination_loses_no_kind_and_no_count() {
        let (sender, receiver) = sync_channel::<Event>(0);
        let sink = Sink::start("test", None).unwrap();
        sink.direct(Some(Box::new(sender)));
        let event = |code| Arc::new(Stamped::now(Event::alert(Stage::Fine, code, "")));
        (0..3 * MAX_QUEUED).for_each(|_| sink.push(&event("common")));
        sink.push(&event("rare"));
        assert_eq!(sink.state().queue.len(), MAX_QUEUED);
        let received: Vec<Event> = receiver.iter().take(MAX_QUEUED + 2).collect();
        assert_eq!(
            received.iter().map(|event| event.count.unwrap_or(1)).sum::<u64>(),
            3 * MAX_QUEUED as u64 + 1
        );
        assert_eq!(received.last().unwrap().code, "rare");
    }
}
