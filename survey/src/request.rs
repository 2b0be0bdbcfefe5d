//! One request that is replayed.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use files::Name;
use protocols::{Account, Level, Protocol, UnitId};

/// A request from a capture or an event. A capture tells the addresses and the bytes, and an event the names.
#[derive(Default)]
#[non_exhaustive]
pub struct Request {
    /// In a capture the HMI's address, and in an event the client gateway's.
    pub source: Option<IpAddr>,
    /// In a capture, the server's address and its protocol.
    pub server: Option<(SocketAddr, Protocol)>,
    /// In an event, the client.
    pub client: Option<Name>,
    /// In an event, the Level.
    pub level: Option<Level>,
    /// In an event, the device.
    pub device: Option<Name>,
    /// The unit that is asked.
    pub unit: UnitId,
    /// What it does, or `None` if it is malformed. From an event, all values are unknown.
    pub account: Option<Account>,
    /// In a capture, its bytes.
    pub pdu: Vec<u8>,
    /// In a capture, its time since 1970.
    pub time: Option<Duration>,
    /// How many requests it stands for.
    pub count: u64,
    /// In an event, why the policy of its time refused it.
    pub code: Option<String>,
}
