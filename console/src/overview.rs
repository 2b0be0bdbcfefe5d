//! `/status.json`: all that the page and `modbus-s status` show.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use shared::status::Status;

/// A gateway's status, with its problems, recent traffic and events.
#[derive(Serialize, Deserialize)]
pub struct Overview {
    /// The program's name.
    pub program: String,
    /// The program's version.
    pub version: String,
    /// How long it has run.
    pub uptime_seconds: u64,
    /// What keeps it from doing its job. The list is empty while all is well.
    pub problems: Vec<String>,
    /// Its state and counts.
    #[serde(flatten)]
    pub status: Status,
    /// Its traffic, in one sample a second, oldest first.
    pub history: Vec<Sample>,
    /// Its events, newest first, with the fields of the event log. Repeats are one entry, with `count` and
    /// `first_time`.
    pub events: Vec<serde_json::Value>,
}

/// The requests of one second.
#[derive(Clone, Serialize, Deserialize)]
pub struct Sample {
    pub forwarded: u64,
    pub denied: u64,
    pub failed: u64,
    pub mean_latency_micros: Option<u64>,
}

/// Returns a cause as the end of a sentence. It may hold a peer's text, which must not break the line.
fn because(cause: &Option<String>) -> String {
    cause.as_ref().map(|cause| format!(": {}", files::printable(cause))).unwrap_or_default()
}

/// Returns what keeps the gateway from doing its job. A missing client is not among that, because a server cannot
/// know which ought to be there.
pub(crate) fn problems(status: &Status) -> Vec<String> {
    let mut problems = Vec::new();
    if let Some(cause) = &status.key_failure {
        problems.push(format!("the key does not sign: {cause}"));
    }
    for call in status.calls.iter().filter(|call| !call.up) {
        problems.push(format!(
            "there is no link to the client gateway at {}{}",
            call.address,
            because(&call.cause)
        ));
    }
    // A named site that is away is one problem, however many routes it has.
    let away: BTreeMap<_, _> =
        status.sites.iter().filter(|site| !site.up).map(|site| (&site.id, site)).collect();
    let mut told = BTreeSet::new();
    for link in status.links.iter().filter(|link| !link.up) {
        match link.site.as_ref().and_then(|id| away.get(id)) {
            Some(site) if !told.insert(&site.name) => {}
            Some(site) => problems.push(format!("site {} is away{}", site.name, because(&site.cause))),
            None if !told.insert(&link.name) => {}
            None => problems.push(format!(
                "route {} has no link to {}{}",
                link.name,
                link.peer,
                because(&link.cause)
            )),
        }
    }
    for device in status.devices.iter().filter(|device| device.up == Some(false)) {
        let place = device.site.as_ref().map(|site| format!(" of site {site}")).unwrap_or_default();
        problems.push(format!("device {}{place} is down{}", device.name, because(&device.cause)));
    }
    for route in status.routes.iter().filter(|route| !route.level_held) {
        problems.push(format!(
            "route {} acts in Level {}, which this client does not hold",
            route.name, route.level
        ));
    }
    if status.audit_ok == Some(false) {
        problems.push("the audit log cannot be written".to_owned());
    }
    problems
}
