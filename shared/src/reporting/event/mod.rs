//! What a gateway reports: alerts, and changes of state.

mod code;
mod kind;

use std::collections::BTreeSet;
use std::fmt;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use files::Name;
use keys::PublicKey;
use protocols::{Account, Function, Level, UnitId};
use serde::{Deserialize, Serialize};

pub use self::code::Code;
pub use self::kind::{Kind, Stage};
#[allow(deprecated)]
pub use crate::compat::Term;

/// The `function` field of an event or an audit record.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(untagged)]
pub enum FunctionField {
    /// A Modbus function's code.
    Code(u8),
    /// The name of an S7 or FINS operation.
    Name(String),
}

impl FunctionField {
    /// Returns the field for a function, and the sub-function that goes beside it.
    pub fn of(function: Function) -> (Self, Option<u16>) {
        match function {
            Function::Modbus { code, sub } => (Self::Code(code), sub),
            Function::Named(operation) => (Self::Name(operation.name.to_owned()), None),
        }
    }
}

impl fmt::Display for FunctionField {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Code(code) => code.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}

/// Something that a gateway reports. It never holds a PDU, which could hold a password.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Default, Serialize)]
pub struct Event {
    /// What kind of thing has happened.
    pub event: Kind,
    /// The check that was not passed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stage: Option<Stage>,
    /// A fixed word for the reason: see [`Code`].
    #[serde(skip_serializing_if = "str::is_empty")]
    pub code: &'static str,
    /// What has happened, in words for the operator.
    pub reason: String,
    /// The site that it concerns.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub site: Option<String>,
    /// The address of the other side.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peer: Option<String>,
    /// The client that it concerns.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client: Option<Name>,
    /// The HMI's address, as its client gateway tells it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hmi: Option<String>,
    /// The Level that the request acts in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub level: Option<u8>,
    /// The device that it concerns.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<Name>,
    /// The request's unit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<u8>,
    /// The request's function.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub function: Option<FunctionField>,
    /// The request's sub-function.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sub_function: Option<u16>,
    /// The regions that the request reads.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub reads: Vec<String>,
    /// The regions that the request writes.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub writes: Vec<String>,
    /// The request touches more than `reads` and `writes` can tell.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unknown_addresses: bool,
    /// The FINS network that the request is addressed to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network: Option<u8>,
    /// The FINS node that the request is addressed to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<u8>,
    /// Monitor mode let the request through.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub forwarded: bool,
    /// How many events this one stands for, when a flood was folded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count: Option<u64>,
    /// The audit log's end, in a `checkpoint` event.
    #[serde(flatten)]
    pub checkpoint: Option<Box<Checkpoint>>,
    #[serde(flatten)]
    /// The timed role, in an `access` event.
    pub term: Option<Box<TimedRole>>,
    /// The policy that has come into force, in a server's `start` or `reload` event.
    #[serde(flatten)]
    pub policy: Option<Box<PolicyStamp>>,
}

/// What identifies a server's policy, and whom it lets in. A copy on another host shows what a backup lacks.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[doc(hidden)]
pub struct PolicyStamp {
    /// The SHA-256 hash of the policy and its maps, in hex.
    pub policy: String,
    /// The fingerprint of the server's key.
    pub server_key: String,
    /// The clients' keys, each by its [mark](Self::mark_of). It is `None` if there are too many for one datagram.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client_keys: Option<BTreeSet<String>>,
}

impl PolicyStamp {
    /// A stamp lists at most this many keys.
    pub const MAX_KEYS: usize = 256;

    /// Returns the first 16 hex digits of a key's fingerprint.
    pub fn mark_of(key: &PublicKey) -> String {
        key.fingerprint().trim_start_matches("sha256:").chars().take(16).collect()
    }
}

/// Which role is held for a time, and why.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TimedRole {
    /// The role's name.
    pub role: String,
    /// When it ends, in RFC 3339.
    pub until: String,
    /// The reason that was given for it.
    pub purpose: String,
}

/// A record of the audit log that is on the disk.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Checkpoint {
    /// The record's number.
    pub seq: u64,
    /// The hash of its line, in hex.
    pub hash: String,
    /// The fingerprint of the key that has signed for it.
    pub server_key: String,
}

/// An event as the logs have it.
#[derive(Serialize)]
pub struct Stamped {
    /// When it was reported, in RFC 3339.
    pub time: String,
    /// The event.
    #[serde(flatten)]
    pub event: Event,
}

impl Stamped {
    /// Stamps an event with the system's time of day.
    pub fn now(event: Event) -> Self {
        Self { time: wall_clock(), event }
    }
}

/// Returns the system's time of day in RFC 3339. A gateway asks its host instead, and uses [`rfc3339`].
pub fn wall_clock() -> String {
    rfc3339(SystemTime::now())
}

/// Spells a time of day in RFC 3339, to the millisecond.
pub fn rfc3339(time: SystemTime) -> String {
    time_text(time.duration_since(UNIX_EPOCH).unwrap_or_default())
}

pub(crate) fn time_text(since_1970: Duration) -> String {
    // The formatter panics past the year 9999, where a dead clock battery can put us.
    let time = UNIX_EPOCH + since_1970.min(Duration::from_secs(253_402_300_799));
    humantime::format_rfc3339_millis(time).to_string()
}

/// What makes two events the same kind. No peer can add to the classes that there are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Class {
    event: Kind,
    stage: Option<Stage>,
    code: &'static str,
    forwarded: bool,
}

impl Event {
    /// Returns what the event has in common with its repeats.
    pub fn class(&self) -> Class {
        Class { event: self.event, stage: self.stage, code: self.code, forwarded: self.forwarded }
    }

    /// Makes an event that stands for those of a class whose details were not kept.
    pub fn summary(class: Class, reason: &str) -> Self {
        Self { stage: class.stage, forwarded: class.forwarded, ..Self::new(class.event, class.code, reason) }
    }

    /// Makes an event. `code` is a [`Code`], or the word of a refusal.
    pub fn new(event: Kind, code: impl Into<&'static str>, reason: impl fmt::Display) -> Self {
        Self { event, code: code.into(), reason: reason.to_string(), ..Self::default() }
    }

    /// Makes an alert about a check that was not passed.
    pub fn alert(stage: Stage, code: impl Into<&'static str>, reason: impl fmt::Display) -> Self {
        Self { stage: Some(stage), ..Self::new(Kind::Alert, code, reason) }
    }

    /// Adds the check that was not passed.
    pub fn stage(self, stage: Stage) -> Self {
        Self { stage: Some(stage), ..self }
    }

    /// Adds the address of the other side.
    pub fn peer(self, peer: SocketAddr) -> Self {
        Self { peer: Some(peer.to_string()), ..self }
    }

    /// Adds the client.
    pub fn client(self, client: &Name) -> Self {
        Self { client: Some(client.clone()), ..self }
    }

    /// Adds the Level.
    pub fn level(self, level: Level) -> Self {
        Self { level: Some(level.0), ..self }
    }

    /// Adds the device.
    pub fn device(self, device: &Name) -> Self {
        Self { device: Some(device.clone()), ..self }
    }

    /// Adds the unit.
    pub fn unit(self, unit: UnitId) -> Self {
        Self { unit: Some(unit.0), ..self }
    }

    /// Adds the function.
    pub fn function(self, function: Function) -> Self {
        let (function, sub_function) = FunctionField::of(function);
        Self { function: Some(function), sub_function, ..self }
    }

    /// Adds a request's function, regions and destination.
    pub fn request(self, account: &Account) -> Self {
        Self {
            reads: account.reads().map(|region| region.to_string()).collect(),
            writes: account.writes().map(|region| region.to_string()).collect(),
            unknown_addresses: !account.complete,
            network: account.destination.map(|to| to.network),
            node: account.destination.map(|to| to.node),
            ..self.function(account.function)
        }
    }

    /// Returns the fields that a line of text shows after the reason.
    fn details(&self) -> Vec<String> {
        let sub_function = self.sub_function.map(|sub| format!("/{sub}")).unwrap_or_default();
        let present = [
            self.site.as_ref().map(|site| format!("site {site}")),
            self.client.as_ref().map(|client| format!("client {client}")),
            self.peer.as_ref().map(|peer| format!("peer {peer}")),
            self.hmi.as_ref().map(|hmi| format!("HMI {hmi}")),
            self.level.map(|level| format!("level {level}")),
            self.device.as_ref().map(|device| format!("device {device}")),
            self.unit.map(|unit| format!("unit {unit}")),
            self.function.as_ref().map(|function| format!("function {function}{sub_function}")),
        ];
        let mut details: Vec<String> = present.into_iter().flatten().collect();
        if !self.reads.is_empty() {
            details.push(format!("read {}", self.reads.join(" ")));
        }
        if !self.writes.is_empty() {
            details.push(format!("write {}", self.writes.join(" ")));
        }
        if let Some(count @ 2..) = self.count {
            details.push(format!("{count} times"));
        }
        details
    }
}

/// Prints the event as one line, which no peer's text can break out of.
impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.event.words())?;
        if let Some(stage) = self.stage {
            write!(f, " {stage}")?;
        }
        if self.forwarded {
            f.write_str(" (monitor mode, FORWARDED)")?;
        }
        write!(f, ": {}", files::printable(&self.reason))?;
        let details = self.details();
        if details.is_empty() { Ok(()) } else { write!(f, " [{}]", details.join(", ")) }
    }
}
