//! The benchmark's results, as JSON and as text.

use std::collections::BTreeMap;

use serde::Serialize;

use super::load::{Probe, percentile};
use super::paths::{Memory, Setup};
use super::stages::{self, Stages};
use crate::table::{self, row};

const MBAP_HEADER: usize = 7;

/// All that the benchmark has measured.
#[derive(Serialize)]
pub(super) struct Report {
    cores: usize,
    hmis: usize,
    pub(super) paths: Vec<Figures>,
    memory: Memory,
}

/// What was measured on one path.
#[derive(Serialize)]
pub(super) struct Figures {
    pub(super) name: String,
    #[serde(skip)]
    pub(super) is_own: bool,
    requests: usize,
    pub(super) p50_us: f64,
    pub(super) p99_us: f64,
    p999_us: f64,
    added_us: f64,
    /// The throughput of the median round.
    requests_per_second: Option<f64>,
    /// The same by the count of HMIs, for each that was tried.
    pub(super) loads: BTreeMap<usize, f64>,
    /// A request and its reply, without TCP's own headers.
    wire_bytes: Option<usize>,
    pub(super) stages_us: Option<Stages>,
}

impl Report {
    pub(super) fn new(setup: Setup, probe: &Probe, hmis: usize) -> Self {
        let mut paths: Vec<Figures> = Vec::new();
        for mut path in setup.paths {
            path.latencies.sort_unstable();
            let median = |(hmis, mut rates): (usize, Vec<f64>)| {
                rates.sort_unstable_by(f64::total_cmp);
                Some((hmis, rates.get(rates.len() / 2)?.round()))
            };
            let loads: BTreeMap<_, _> = path.rates.into_iter().filter_map(median).collect();
            let [p50_us, p99_us, p999_us] =
                [0.5, 0.99, 0.999].map(|share| percentile(&path.latencies, share));
            let mut stages_us = None;
            let mut wire_bytes = None;
            if let Some((key, signed)) = &path.signing {
                stages_us = Some(path.laps.medians());
                wire_bytes = Some(stages::wire_bytes(probe, key, *signed));
            } else if paths.is_empty() {
                wire_bytes = Some(2 * MBAP_HEADER + probe.request.len() + probe.reply.len());
            }
            paths.push(Figures {
                name: path.name,
                is_own: path.is_own,
                requests: path.latencies.len(),
                p50_us,
                p99_us,
                p999_us,
                added_us: paths
                    .first()
                    .map_or(0.0, |direct| ((p50_us - direct.p50_us) * 1000.0).round() / 1000.0),
                requests_per_second: loads.get(&hmis).copied(),
                loads,
                wire_bytes,
                stages_us,
            });
        }
        Self {
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            hmis,
            paths,
            memory: setup.memory,
        }
    }

    pub(super) fn text(&self) -> String {
        let whole = |value: Option<f64>| value.map_or("-".to_owned(), |value| format!("{value:.0}"));
        let counts: Vec<usize> =
            self.paths.first().map(|path| path.loads.keys().copied().collect()).unwrap_or_default();
        let headings = counts.iter().map(|count| format!("requests/s, {count} HMIs"));
        let heading = row!["One HMI, µs", "p50", "p99", "p99.9", "added"].into_iter().chain(headings);
        let mut times = vec![heading.chain(row!["bytes"]).collect()];
        let mut stages = vec![row![
            "One frame, µs",
            "build: chain",
            "seal",
            "sign",
            "check: sync",
            "signature",
            "coarse",
            "decrypt",
            "fine"
        ]];
        for path in &self.paths {
            let timings = [path.p50_us, path.p99_us, path.p999_us, path.added_us].map(Some);
            let rates = counts.iter().map(|count| path.loads.get(count).copied());
            let cells = timings.into_iter().chain(rates).chain([path.wire_bytes.map(|bytes| bytes as f64)]);
            times.push(row![path.name].into_iter().chain(cells.map(whole)).collect());
            if let Some(Stages { chain, seal, sign, sync, signature, coarse, decrypt, fine }) = path.stages_us
            {
                let cells = [chain, seal, sign, sync, signature, coarse, decrypt, fine]
                    .map(|cost| format!("{cost:.2}"));
                stages.push(row![path.name].into_iter().chain(cells).collect());
            }
        }
        let mut parts = vec![table::render(&times)];
        if stages.len() > 1 {
            parts.push(table::render(&stages));
        }
        let Memory { idle_server_kb, idle_client_kb, server_kb_per_link, client_kb_per_link } = self.memory;
        if let Some((server, client)) = idle_server_kb.zip(idle_client_kb) {
            parts.push(format!("Resident when idle: server {server} KB, client {client} KB"));
        }
        if let Some((server, client)) = server_kb_per_link.zip(client_kb_per_link) {
            parts.push(format!("For each further link: server {server:.1} KB, client {client:.1} KB"));
        }
        if cfg!(debug_assertions) {
            parts.push("This is a debug build; for real figures use --release.".to_owned());
        }
        parts.join("\n\n")
    }
}
