//! `/metrics`, in Prometheus' text format. A label that holds a name or a peer's text is escaped.
//!
//! The prefix is `modbuss_` because promtool takes a lone `s` for an abbreviated unit.

use std::collections::BTreeMap;
use std::fmt::Display;

use shared::event::{Kind, Stage};
use shared::frame::SignMode;
use shared::status::{DeviceStatus, LATENCY_BOUNDS, Status};

use crate::observer::Observer;

/// The text of `/metrics`, as far as it is written.
#[derive(Default)]
struct Exposition(String);

impl Exposition {
    /// Writes one metric. Each sample is what follows the name (a suffix, labels or nothing), and a value.
    fn family<V: Display>(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, V)>,
    ) {
        self.0 += &format!("# HELP modbuss_{name} {help}\n# TYPE modbuss_{name} {kind}\n");
        for (labels, value) in samples {
            self.0 += &format!("modbuss_{name}{labels} {value}\n");
        }
    }

    fn gauge(&mut self, name: &str, help: &str, value: Option<usize>) {
        self.family(name, "gauge", help, value.map(|value| (String::new(), value)));
    }
}

/// Spells a sample's labels, and leaves out those that are empty.
fn labels<const N: usize>(pairs: [(&str, &str); N]) -> String {
    let escape = |value: &str| value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    let present = pairs.iter().filter(|(_, value)| !value.is_empty());
    format!(
        "{{{}}}",
        present.map(|(name, value)| format!("{name}=\"{}\"", escape(value))).collect::<Vec<_>>().join(",")
    )
}

pub(crate) fn render(observer: &Observer, status: &Status) -> String {
    let mut out = Exposition::default();
    let version = format!("{{version=\"{}\"}}", env!("CARGO_PKG_VERSION"));
    out.family("build_info", "gauge", "The version that runs.", [(version, 1)]);
    let requests = status.requests.iter().map(|requests| {
        (format!("{{verdict=\"{}\",stage=\"{}\"}}", requests.verdict, requests.stage), requests.count)
    });
    out.family(
        "requests_total",
        "counter",
        "Requests by how they ended, and by the check that stopped them.",
        requests,
    );
    out.family(
        "request_duration_seconds",
        "histogram",
        "From a request's arrival to the device's reply.",
        histogram(status),
    );
    events(&mut out, observer);
    sites(&mut out, status);
    links(&mut out, status);
    devices(&mut out, status);
    settings(&mut out, observer, status);
    out.0
}

fn sites(out: &mut Exposition, status: &Status) {
    let sites: BTreeMap<&str, _> = status.sites.iter().map(|site| (site.id.as_str(), site)).collect();
    let up = sites.iter().map(|(id, site)| (labels([("site", id)]), usize::from(site.up)));
    out.family("site_up", "gauge", "Whether there is a link to the site.", up);
    let clocks =
        sites.iter().filter_map(|(id, site)| Some((labels([("site", id)]), site.clock_ahead_seconds?)));
    out.family("site_clock_ahead_seconds", "gauge", "How far the site's time of day is ahead.", clocks);
    let info = sites.iter().filter_map(|(id, site)| {
        Some((
            labels([("site", id), ("version", site.version.as_ref()?), ("policy", site.policy.as_ref()?)]),
            1,
        ))
    });
    out.family("site_info", "gauge", "The version and the policy's hash that the site tells.", info);
    let calls = status.calls.iter().map(|call| (labels([("address", &call.address)]), usize::from(call.up)));
    out.family(
        "call_up",
        "gauge",
        "Whether there is a link to a client gateway that this server dials.",
        calls,
    );
}

fn links(out: &mut Exposition, status: &Status) {
    let mut up = BTreeMap::<String, usize>::new();
    let mut outstanding = BTreeMap::<String, usize>::new();
    for link in &status.links {
        let labels = labels([
            ("name", &link.name),
            ("device", &link.device),
            ("site", link.site.as_deref().unwrap_or_default()),
        ]);
        *up.entry(labels.clone()).or_default() += usize::from(link.up);
        *outstanding.entry(labels).or_default() += link.outstanding;
    }
    out.family("links", "gauge", "Links that are up, by client or by route.", up);
    out.family("link_outstanding", "gauge", "Requests on links that await an answer.", outstanding);
}

fn devices(out: &mut Exposition, status: &Status) {
    let by_device = |pick: fn(&DeviceStatus) -> Option<usize>| {
        status.devices.iter().filter_map(move |device| {
            let site = device.site.as_deref().unwrap_or_default();
            Some((labels([("device", &device.name), ("site", site)]), pick(device)?))
        })
    };
    out.family(
        "device_up",
        "gauge",
        "Whether the device is connected and answers.",
        by_device(|device| device.up.map(usize::from)),
    );
    out.family(
        "device_queued",
        "gauge",
        "Requests that wait for the device.",
        by_device(|device| Some(device.queued)),
    );
    out.family(
        "device_in_flight",
        "gauge",
        "Requests at the device.",
        by_device(|device| Some(device.in_flight)),
    );
}

fn settings(out: &mut Exposition, observer: &Observer, status: &Status) {
    out.gauge(
        "monitored_roles",
        "Roles whose whitelist is not enforced.",
        Some(status.monitored_roles.len()),
    );
    out.gauge(
        "reads_signed",
        "Whether reads are signed too.",
        status.sign.map(|mode| usize::from(mode == SignMode::All)),
    );
    let levels =
        status.routes.iter().map(|route| (labels([("name", &route.name)]), usize::from(route.level_held)));
    out.family("level_held", "gauge", "Whether the client holds the route's Level.", levels);
    let clients = status.clients.iter().map(|client| (labels([("name", &client.name)]), client.links));
    out.family("client_links", "gauge", "Links of each client in the policy.", clients);
    out.gauge("timed_roles", "Roles that are held for a time.", Some(status.access.len()));
    out.gauge("audit_ok", "Whether the audit log can be written.", status.audit_ok.map(usize::from));
    out.gauge("reload_ok", "Whether the last reload succeeded.", Some(observer.reload_ok().into()));
}

fn events(out: &mut Exposition, observer: &Observer) {
    let counts = observer.alarms.counts();
    let alerts = Stage::ALL.map(|stage| {
        let count: u64 = counts
            .iter()
            .filter(|(class, _)| **class == (Kind::Alert, Some(stage)))
            .map(|(_, count)| count)
            .sum();
        (format!("{{stage=\"{stage}\"}}"), count)
    });
    out.family("alerts_total", "counter", "Alerts by stage.", alerts);
    let mut others = BTreeMap::<Kind, u64>::new();
    for ((kind, _), count) in counts.iter().filter(|((kind, _), _)| *kind != Kind::Alert) {
        *others.entry(*kind).or_default() += count;
    }
    let others = others.into_iter().map(|(kind, count)| (format!("{{event=\"{}\"}}", kind.name()), count));
    out.family("events_total", "counter", "Events other than alerts.", others);
}

fn histogram(status: &Status) -> Vec<(String, f64)> {
    let bounds =
        LATENCY_BOUNDS.iter().map(|micros| (*micros as f64 / 1e6).to_string()).chain(["+Inf".to_owned()]);
    let mut samples = Vec::new();
    let mut total = 0;
    for (bound, count) in bounds.zip(status.latency.buckets) {
        total += count;
        samples.push((format!("_bucket{{le=\"{bound}\"}}"), total as f64));
    }
    samples.extend([
        ("_sum".to_owned(), status.latency.sum_micros as f64 / 1e6),
        ("_count".to_owned(), total as f64),
    ]);
    samples
}
