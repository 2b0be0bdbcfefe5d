//! Copies of the gateway's state: fresh for every caller, yet never taken often enough to slow it.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use shared::status::Status;

use crate::Alarms;
use crate::overview::{Overview, Sample, problems};

/// Copies are taken at least this far apart. One of 1,000 links takes the gateway a fraction of a millisecond.
const MIN_SPACING: Duration = Duration::from_millis(50);
const HISTORY_SECONDS: usize = 300;

type Ask = Arc<dyn Fn() -> Option<Status> + Send + Sync>;

/// The gateway's status at one moment. It is `None` if the gateway did not answer.
struct Snapshot {
    taken: Instant,
    status: Option<Arc<Status>>,
}

/// The last minutes of traffic.
#[derive(Default)]
struct History {
    /// The counts when the last sample was taken.
    totals: Option<Totals>,
    samples: VecDeque<Sample>,
}

/// Asks the gateway for its status, on behalf of all the console's visitors.
pub(crate) struct Observer {
    program: &'static str,
    pub(crate) alarms: Alarms,
    ask: Ask,
    started: Instant,
    reload_ok: AtomicBool,
    last: Arc<tokio::sync::Mutex<Snapshot>>,
    history: Mutex<History>,
}

/// The counts since the gateway started.
#[derive(Clone, Copy)]
struct Totals {
    forwarded: u64,
    denied: u64,
    failed: u64,
    timed: u64,
    micros: u64,
}

impl Observer {
    pub(crate) fn new(program: &'static str, alarms: Alarms, ask: Ask) -> Self {
        let started = Instant::now();
        Self {
            program,
            alarms,
            ask,
            started,
            reload_ok: true.into(),
            last: Arc::new(Snapshot { taken: started, status: None }.into()),
            history: Mutex::default(),
        }
    }

    pub(crate) fn note_reload(&self, ok: bool) {
        self.reload_ok.store(ok, Ordering::Relaxed);
    }

    pub(crate) fn reload_ok(&self) -> bool {
        self.reload_ok.load(Ordering::Relaxed)
    }

    /// Returns a status that is no older than the call. Callers that wait together share a copy.
    pub(crate) async fn status(&self) -> Option<Arc<Status>> {
        let called = Instant::now();
        let mut last = self.last.clone().lock_owned().await;
        if last.taken >= called {
            return last.status.clone();
        }
        tokio::time::sleep(MIN_SPACING.saturating_sub(last.taken.elapsed())).await;
        // The lock goes along, so that one thread at most waits for the gateway.
        let ask = self.ask.clone();
        let renew = move || {
            *last = Snapshot { taken: Instant::now(), status: ask().map(Arc::new) };
            last.status.clone()
        };
        tokio::task::spawn_blocking(renew).await.ok()?
    }

    pub(crate) async fn take_sample(&self) {
        let Some(status) = self.status().await else { return };
        let Ok(mut history) = self.history.lock() else { return };
        let now = Totals::of(&status);
        let before = history.totals.replace(now).unwrap_or(now);
        if history.samples.len() == HISTORY_SECONDS {
            history.samples.pop_front();
        }
        history.samples.push_back(Sample {
            forwarded: now.forwarded.saturating_sub(before.forwarded),
            denied: now.denied.saturating_sub(before.denied),
            failed: now.failed.saturating_sub(before.failed),
            mean_latency_micros: now
                .micros
                .saturating_sub(before.micros)
                .checked_div(now.timed.saturating_sub(before.timed)),
        });
    }

    pub(crate) fn overview(&self, status: &Status) -> Overview {
        let mut problems = problems(status);
        if !self.reload_ok() {
            problems.push("the last reload failed; the old settings are in force".to_owned());
        }
        Overview {
            program: self.program.to_owned(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_seconds: self.started.elapsed().as_secs(),
            problems,
            status: status.clone(),
            history: self
                .history
                .lock()
                .map(|history| history.samples.iter().cloned().collect())
                .unwrap_or_default(),
            events: self.alarms.latest(),
        }
    }
}

impl Totals {
    fn of(status: &Status) -> Self {
        let count = |verdicts: &[&str]| {
            status
                .requests
                .iter()
                .filter(|requests| verdicts.contains(&requests.verdict.as_str()))
                .map(|requests| requests.count)
                .sum()
        };
        Self {
            forwarded: count(&["forwarded", "monitored"]),
            denied: count(&["denied"]),
            failed: count(&["busy", "unreachable", "no_reply"]),
            timed: status.latency.buckets.iter().sum(),
            micros: status.latency.sum_micros,
        }
    }
}
