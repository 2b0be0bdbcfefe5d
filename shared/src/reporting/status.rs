//! A gateway's state and counts, as the console and `modbus-s status` show them.

use std::collections::BTreeMap;
use std::time::Duration;

use protocols::Refusal;
use serde::{Deserialize, Serialize};

use crate::conversation::Answer;
use crate::event::{Stage, TimedRole};
use crate::frame::SignMode;

/// The upper bounds of the latency buckets in microseconds, from loopback to a slow serial line. One more bucket
/// holds the rest.
pub const LATENCY_BOUNDS: [u64; 16] = [
    50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 5_000_000,
];

/// Whether a device answers. Where several connections differ, the order puts the worse state first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub enum DeviceState {
    /// Nobody has tried, or a client has not been told.
    #[default]
    Unknown,
    /// It cannot be reached, or says nothing.
    Down,
    /// It is connected, and answers.
    Up,
}

impl DeviceState {
    /// Returns the state as the status and the link have it.
    pub fn as_flag(self) -> Option<bool> {
        match self {
            Self::Unknown => None,
            Self::Down => Some(false),
            Self::Up => Some(true),
        }
    }

    /// Reads the state as the status and the link have it.
    pub fn from_flag(up: Option<bool>) -> Self {
        match up {
            None => Self::Unknown,
            Some(false) => Self::Down,
            Some(true) => Self::Up,
        }
    }
}

/// A gateway's state and counts at one moment.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Status {
    /// Which frames are signed. It is `None` while a client gateway has no link to learn that from.
    pub sign: Option<SignMode>,
    /// The roles whose whitelist is not enforced.
    pub monitored_roles: Vec<String>,
    /// Whether the audit log can be written, or `None` if there is none.
    pub audit_ok: Option<bool>,
    /// Why the token does not sign.
    #[serde(default)]
    pub key_failure: Option<String>,
    /// The links, and on a client the routes that lack theirs.
    pub links: Vec<LinkStatus>,
    /// The devices.
    pub devices: Vec<DeviceStatus>,
    /// How many requests have ended in each way.
    pub requests: Vec<RequestCount>,
    /// How long the devices' replies took.
    pub latency: Latency,
    /// On a server, the clients of its policy.
    #[serde(default)]
    pub clients: Vec<ClientStatus>,
    /// On a server, the roles that are held for a time.
    #[serde(default)]
    pub access: Vec<AccessStatus>,
    /// On a client, the routes that have their link.
    #[serde(default)]
    pub routes: Vec<RouteStatus>,
    /// On a client, the HMIs that are connected.
    #[serde(default)]
    pub hmis: Vec<HmiStatus>,
    /// On a client, the requests that were refused, newest first.
    #[serde(default)]
    pub refusals: Vec<RefusalStatus>,
    /// On a server, its `name`. On a client, its key file's name.
    #[serde(default)]
    pub name: Option<String>,
    /// On a server, the client gateways that it dials.
    #[serde(default)]
    pub calls: Vec<CallStatus>,
    /// On a client, the sites that its routes lead to.
    #[serde(default)]
    pub sites: Vec<SiteStatus>,
}

/// A client gateway that a server dials.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct CallStatus {
    /// Its address in `connect_to`.
    pub address: String,
    /// Whether there is a link to it, by this address or by another.
    pub up: bool,
    /// Why the last attempt failed, while there is no link.
    pub cause: Option<String>,
}

/// A site, as its client gateway sees it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct SiteStatus {
    /// Its name in `client.toml`, or else its first address. No peer has a say in it.
    pub id: String,
    /// What people call it: its name in `client.toml`, else the server's own `name`, else its first address.
    pub name: String,
    /// The server's address. It is empty for a site that has not dialled in.
    pub peer: String,
    /// Whether it is the site that dials.
    pub dials_in: bool,
    /// Whether there is a link to it.
    pub up: bool,
    /// How many further servers of the site have dialled in, and stand by.
    pub standby: usize,
    /// Why there is no link, if that is known.
    pub cause: Option<String>,
    /// The server's own `name`. This and the following are the server's word, and an older server tells none.
    pub own_name: Option<String>,
    /// The server's version.
    pub version: Option<String>,
    /// The SHA-256 hash of the server's policy, in hex.
    pub policy: Option<String>,
    /// How far the server's time of day is ahead of this gateway's, in seconds.
    pub clock_ahead_seconds: Option<i64>,
}

/// A client of the server's policy.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ClientStatus {
    /// Its name.
    pub name: String,
    /// How many links it has.
    pub links: usize,
    /// When its last link ended, if it has had one and has none.
    pub gone_since: Option<String>,
}

/// A role that a client holds for a time.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct AccessStatus {
    /// The client's name.
    pub client: String,
    #[serde(flatten)]
    /// The role, its end and its reason.
    pub term: TimedRole,
    /// How long it still lasts.
    pub seconds_left: u64,
}

/// A route that has its link.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RouteStatus {
    /// The address that the route listens on.
    pub name: String,
    /// The Level that it acts in.
    pub level: u8,
    /// Whether the client holds that Level.
    pub level_held: bool,
}

/// The connections of one address to one route.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct HmiStatus {
    /// The HMI's IP address.
    pub address: String,
    /// The address that the route listens on.
    pub route: String,
    /// The route's device.
    pub device: String,
    /// How many connections there are.
    pub connections: usize,
}

/// A request that was refused, with its repeats.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RefusalStatus {
    /// When it was last refused.
    pub time: String,
    /// The HMI's IP address.
    pub hmi: String,
    /// The site that it was for, if that has a name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub site: Option<String>,
    /// Why it was last refused, if the server has told.
    #[serde(default)]
    pub reason: Option<String>,
    /// The device that it was for.
    pub device: String,
    /// Its function and addresses, in words.
    pub request: String,
    /// How often it was refused.
    pub count: u64,
}

/// The way to one device, as one of its ends sees it: a channel, or with an older gateway a whole link.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LinkStatus {
    /// On a server the client's name, and on a client the route's address.
    pub name: String,
    /// The other gateway's address.
    pub peer: String,
    /// On a client, the site that it leads to, if that has a name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub site: Option<String>,
    /// The device that it leads to.
    pub device: String,
    /// Whether it carries requests.
    pub up: bool,
    /// Why it does not, if that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    /// How many of its requests have no answer yet.
    pub outstanding: usize,
}

/// A device, as one gateway sees it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DeviceStatus {
    /// Its name.
    pub name: String,
    /// On a client, its site, if that has a name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub site: Option<String>,
    /// On a server the address in use, and on a client the server's.
    pub address: String,
    /// The protocol that it speaks.
    pub protocol: String,
    /// Whether it answers. That is not known while no HMI uses a device that is connected to only on their behalf, or
    /// while a client has not been told.
    pub up: Option<bool>,
    /// On a server, why it cannot be reached, if that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    /// How many requests wait for it.
    pub queued: usize,
    /// How many requests it has been sent and has not answered.
    pub in_flight: usize,
}

/// How many requests have ended in one way.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RequestCount {
    /// The [`Verdict`], by its name.
    pub verdict: String,
    /// The check that stopped them, or `none`.
    pub stage: String,
    /// How many there were.
    pub count: u64,
}

/// A histogram of the time from a request's arrival to the device's reply.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Latency {
    /// The count for each of `LATENCY_BOUNDS`, and then for all that took longer.
    pub buckets: [u64; LATENCY_BOUNDS.len() + 1],
    /// The sum of all those times.
    pub sum_micros: u64,
}

/// How a request has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// It was passed to the device.
    Forwarded,
    /// It was passed on only because of monitor mode.
    Monitored,
    /// It was refused by a check.
    Denied,
    /// It was turned away by a limit.
    Busy,
    /// It did not reach the device.
    Unreachable,
    /// No reply came, so its outcome is unknown.
    NoReply,
}

impl Verdict {
    const ALL: [Self; 6] =
        [Self::Forwarded, Self::Monitored, Self::Denied, Self::Busy, Self::Unreachable, Self::NoReply];

    /// Returns the verdict that an answer stands for.
    pub fn of(answer: &Answer) -> Self {
        match answer {
            Answer::Reply(_) | Answer::Silence => Self::Forwarded,
            Answer::Refused(Refusal::Denied | Refusal::Malformed) => Self::Denied,
            Answer::Refused(Refusal::Busy) => Self::Busy,
            Answer::Refused(Refusal::Unreachable) => Self::Unreachable,
            Answer::Refused(Refusal::NoReply) => Self::NoReply,
        }
    }

    /// Returns the name that the status and the metrics use.
    pub fn name(self) -> &'static str {
        match self {
            Self::Forwarded => "forwarded",
            Self::Monitored => "monitored",
            Self::Denied => "denied",
            Self::Busy => "busy",
            Self::Unreachable => "unreachable",
            Self::NoReply => "no_reply",
        }
    }
}

/// The counts of a gateway's requests. Every request is counted once.
pub struct Traffic {
    counts: BTreeMap<(Verdict, Option<Stage>), u64>,
    latency: Latency,
}

impl Default for Traffic {
    /// Series start at zero, or a monitoring system would miss their first increase.
    fn default() -> Self {
        Self { counts: Verdict::ALL.map(|verdict| ((verdict, None), 0)).into(), latency: Latency::default() }
    }
}

impl Traffic {
    /// Counts a request that has ended.
    pub fn count(&mut self, verdict: Verdict, stage: Option<Stage>) {
        *self.counts.entry((verdict, stage)).or_default() += 1;
    }

    /// Notes how long a device's reply took, seen from this gateway.
    pub fn time(&mut self, elapsed: Duration) {
        let micros = elapsed.as_micros() as u64;
        self.latency.sum_micros += micros;
        if let Some(bucket) =
            self.latency.buckets.get_mut(LATENCY_BOUNDS.partition_point(|bound| *bound < micros))
        {
            *bucket += 1;
        }
    }

    /// Returns a status that holds these counts, and nothing else yet.
    pub fn status(&self) -> Status {
        let requests = self.counts.iter().map(|((verdict, stage), count)| RequestCount {
            verdict: verdict.name().to_owned(),
            stage: stage.map_or("none".to_owned(), |stage| stage.to_string()),
            count: *count,
        });
        Status { requests: requests.collect(), latency: self.latency.clone(), ..Status::default() }
    }
}
