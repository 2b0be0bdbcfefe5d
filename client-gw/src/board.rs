//! What the server's side has told of devices and refusals, kept for the status.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::SystemTime;

use files::Name;
use protocols::Account;
use shared::event::{Code, Event, Kind, rfc3339};
use shared::status::RefusalStatus;

use crate::config::Route;

/// This many different refusals are kept. Beyond that, the one that was last refused longest ago makes room.
const MAX_REFUSALS: usize = 100;
/// A refusal names this many of its request's areas. An S7 request may have hundreds.
const MAX_AREAS: usize = 4;

/// The devices that are down, and the requests that were refused.
#[derive(Default)]
pub(crate) struct StatusBoard {
    /// The devices that are down. Every channel to a device is told, and the event is to come only once.
    down: BTreeSet<SiteDevice>,
    refusals: BTreeMap<Refused, Repeats>,
}

/// A device, and the label of its site.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SiteDevice {
    site: Option<String>,
    device: Name,
}

impl SiteDevice {
    pub(crate) fn of(route: &Route) -> Self {
        Self { site: route.site.label.clone(), device: route.device.clone() }
    }
}

/// A request that was refused, in words, and who sent it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Refused {
    hmi: Option<IpAddr>,
    target: SiteDevice,
    request: String,
}

/// How often a request was refused, and when and why last.
struct Repeats {
    reason: Option<String>,
    last: SystemTime,
    count: u64,
}

impl StatusBoard {
    /// Notes a device's state. Returns an event if that is news.
    pub(crate) fn device_event(&mut self, route: &Route, is_up: bool) -> Option<Event> {
        let device = SiteDevice::of(route);
        if is_up && self.down.remove(&device) {
            return Some(Event::new(
                Kind::DeviceUp,
                Code::None,
                "the server gateway reaches the device again",
            ));
        }
        if !is_up && self.down.insert(device) {
            return Some(Event::new(
                Kind::DeviceDown,
                Code::None,
                "the server gateway cannot reach the device",
            ));
        }
        None
    }

    /// Notes a refused request. `account` is `None` for a malformed one. Values are left out, because one could be a password.
    pub(crate) fn refused(
        &mut self,
        time: SystemTime,
        hmi: Option<IpAddr>,
        route: &Route,
        account: Option<&Account>,
        reason: Option<String>,
    ) {
        let request = account.map_or("a malformed request".to_owned(), |account| {
            let areas = account.accesses.iter().take(MAX_AREAS).map(|access| format!(" {:#}", access.region));
            format!("{} ({}){}", account.function.describe(), account.function, areas.collect::<String>())
        });
        let refused = Refused { hmi, target: SiteDevice::of(route), request };
        let repeats = self.refusals.entry(refused).or_insert(Repeats { reason: None, last: time, count: 0 });
        repeats.reason = reason;
        repeats.last = time;
        repeats.count += 1;
        if self.refusals.len() > MAX_REFUSALS
            && let Some((oldest, _)) = self.refusals.iter().min_by_key(|(_, repeats)| repeats.last)
        {
            let oldest = oldest.clone();
            self.refusals.remove(&oldest);
        }
    }

    /// Returns the refusals, newest first.
    pub(crate) fn refusals(&self) -> Vec<RefusalStatus> {
        let mut refusals = Vec::new();
        for (Refused { hmi, target, request }, Repeats { reason, last, count }) in &self.refusals {
            refusals.push(RefusalStatus {
                time: rfc3339(*last),
                hmi: hmi_name(*hmi),
                site: target.site.clone(),
                reason: reason.clone(),
                device: target.device.to_string(),
                request: request.clone(),
                count: *count,
            });
        }
        refusals.sort_by(|one, other| other.time.cmp(&one.time));
        refusals
    }
}

pub(crate) fn hmi_name(address: Option<IpAddr>) -> String {
    address.map_or("serial port".to_owned(), |address| address.to_string())
}
