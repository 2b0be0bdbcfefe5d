//! A task and a bounded queue in front of one destination, so that it can never stall traffic.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use shared::event::{Class, Code, Event, Kind, Stamped};
use tokio::sync::Notify;

/// A queue holds this many events, in a few megabytes. Beyond that, only a count of each kind is kept.
const MAX_QUEUED: usize = 10_000;
const RETRY: Duration = Duration::from_millis(500);

pub(super) type Writing<'a> = Pin<Box<dyn Future<Output = io::Result<()>> + Send + 'a>>;

/// A destination of events.
pub(super) trait Output: Send {
    /// Writes one event. After a failure it is called again with the same event.
    fn write(&mut self, event: Arc<Stamped>) -> Writing<'_>;

    /// Closes the destination, so that the next write opens it anew.
    fn reopen(&mut self) {}
}

/// The queue in front of one destination. Copies share it.
#[derive(Clone, Default)]
pub(super) struct Sink(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    work_signal: Notify,
    drained_signal: Condvar,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Arc<Stamped>>,
    overflow: BTreeMap<Class, u64>,
    is_in_use: bool,
    /// The destination that is to take over. The inner `None` means that there is to be none.
    next_output: Option<Option<Box<dyn Output>>>,
    wants_reopening: bool,
}

impl Sink {
    /// Starts a sink's task. If its destination fails, that is reported to each of `fallbacks`.
    pub(super) fn start(name: &'static str, fallbacks: Vec<Self>) -> io::Result<Self> {
        let sink = Self::default();
        console::background()?.spawn(sink.clone().work(name, fallbacks));
        Ok(sink)
    }

    /// Changes the destination. Events that are still queued go to the new one.
    pub(super) fn set_output(&self, output: Option<Box<dyn Output>>) {
        let mut state = self.state();
        state.is_in_use = output.is_some();
        state.next_output = Some(output);
        self.0.work_signal.notify_one();
    }

    pub(super) fn reopen(&self) {
        self.state().wants_reopening = true;
        self.0.work_signal.notify_one();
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
        self.0.work_signal.notify_one();
    }

    pub(super) fn wait_until_empty(&self, limit: Instant) {
        let patience = limit.saturating_duration_since(Instant::now());
        drop(
            self.0.drained_signal.wait_timeout_while(self.state(), patience, |state| !state.queue.is_empty()),
        );
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns the oldest event, and brings `output` up to date.
    fn peek(&self, output: &mut Option<Box<dyn Output>>) -> Option<Arc<Stamped>> {
        let mut state = self.state();
        let event = state.queue.front().cloned();
        let next_output = state.next_output.take();
        let wants_reopening = std::mem::take(&mut state.wants_reopening);
        drop(state);
        if let Some(next_output) = next_output {
            *output = next_output;
        }
        if wants_reopening && let Some(output) = output {
            output.reopen();
        }
        event
    }

    async fn work(self, name: &str, fallbacks: Vec<Self>) {
        let mut output = None;
        let mut is_failing = false;
        loop {
            let Some(event) = self.peek(&mut output) else {
                self.0.work_signal.notified().await;
                continue;
            };
            let result = match &mut output {
                Some(output) => output.write(event).await,
                None => Ok(()),
            };
            let was_failing = std::mem::replace(&mut is_failing, result.is_err());
            let Err(error) = result else {
                self.pop();
                continue;
            };
            if !was_failing {
                let reason =
                    format!("cannot write to `{name}`: {error}; events are kept until it works again");
                let warning = Arc::new(Stamped::now(Event::new(Kind::Warning, Code::Log, reason)));
                for fallback in &fallbacks {
                    fallback.push(&warning);
                }
            }
            tokio::time::sleep(RETRY).await;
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
            self.0.drained_signal.notify_all();
        }
    }
}

/// Runs a write that may hang on a thread of its own.
pub(super) async fn blocking<T: Send + 'static>(
    write: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(write).await?
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{SyncSender, sync_channel};

    use shared::event::Stage;

    use super::*;

    impl Output for SyncSender<Event> {
        fn write(&mut self, event: Arc<Stamped>) -> Writing<'_> {
            let sender = self.clone();
            Box::pin(blocking(move || sender.send(event.event.clone()).map_err(io::Error::other)))
        }
    }

    #[test]
    fn a_blocked_destination_loses_no_kind_and_no_count() {
        let (sender, receiver) = sync_channel::<Event>(0);
        let sink = Sink::start("test", Vec::new()).unwrap();
        sink.set_output(Some(Box::new(sender)));
        let event = |code: &'static str| Arc::new(Stamped::now(Event::alert(Stage::Fine, code, "")));
        for _ in 0..3 * MAX_QUEUED {
            sink.push(&event("common"));
        }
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
