//! All that a gateway may ask of the world, and all that the world tells it.

use std::any::Any;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use protocols::Transport;
use serde::Deserialize;

use crate::config::HostPort;
use crate::event::Event;

/// A connection or a listener. Numbers are not used twice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(pub usize);

impl Handle {
    /// For work that belongs to no connection.
    pub const NONE: Self = Self(0);
    /// For a batch of signatures, which belongs to several.
    pub const SIGNER: Self = Self(usize::MAX);
}

pub type Done = Box<dyn Any + Send>;
pub type Job = Box<dyn FnOnce() -> Done + Send>;

/// Kinds of slow work, each with threads of its own so that none waits for another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    Signing,
    Handshake,
    Disk,
}

/// Where a handshake's step stands in line. With a key in a token, a step can take a tenth of a second.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct Turn {
    /// Sources take turns, so that a stranger delays only himself.
    pub source: Option<IpAddr>,
    /// It goes before its source's new handshakes, or all of many might time out together.
    pub is_under_way: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Endpoint {
    /// The connection fails if sent bytes go unacknowledged for `patience`.
    Tcp {
        address: HostPort,
        bind: Option<IpAddr>,
        patience: Option<Duration>,
    },
    Udp {
        address: HostPort,
    },
    Serial {
        path: PathBuf,
        baud: u32,
        parity: Parity,
        stop_bits: u8,
    },
}

/// The rarer settings of a connection.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
#[non_exhaustive]
pub struct Tuning {
    /// The local address. Port 0 stands for any.
    pub source: Option<SocketAddr>,
    /// On a serial port, in place of eight.
    pub has_seven_bits: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(remote = "Self", rename_all = "lowercase")]
pub enum Parity {
    None,
    Even,
    Odd,
}

files::any_case!(Parity);

pub enum Input<'a> {
    /// On UDP, each sender is a connection.
    Accepted {
        listener: Handle,
        peer: SocketAddr,
    },
    Connected,
    Data(&'a [u8]),
    /// No more will come. The gateway must still close the handle, and may try to send first.
    Ended(&'a str),
    Done(Done),
}

pub trait Host {
    /// Monotonic time since some fixed moment.
    fn now(&self) -> Duration;

    fn listen(&mut self, address: SocketAddr, transport: Transport) -> std::io::Result<Handle>;

    /// Leads to [`Input::Connected`] or [`Input::Ended`], or to nothing if the peer is silent.
    fn dial(&mut self, endpoint: &Endpoint) -> Handle;

    /// As `dial`. A host that knows no `tuning` ignores it.
    fn dial_tuned(&mut self, endpoint: &Endpoint, _tuning: Tuning) -> Handle {
        self.dial(endpoint)
    }

    /// The host need not look for a vanished peer any sooner than this.
    fn allow_silence(&mut self, _connection: Handle, _length: Duration) {}

    /// Bytes are gathered until `flush`, or until the gateway has settled.
    fn send(&mut self, connection: Handle, bytes: &[u8]);

    fn flush(&mut self, connection: Handle);

    fn close(&mut self, handle: Handle);

    /// Closes, and takes back whatever the peer has not received yet.
    fn abort(&mut self, connection: Handle);

    /// Leads to [`Input::Done`] for `owner`, even if that is closed by then.
    fn offload(&mut self, lane: Lane, owner: Handle, job: Job);

    /// As `offload`, for a step of a handshake. Closing `owner` may withdraw it.
    fn offload_step(&mut self, owner: Handle, _: Turn, job: Job) {
        self.offload(Lane::Handshake, owner, job);
    }

    /// Whether input is ready. If so, the gateway is handed it and settled again without a wait.
    fn has_input(&mut self) -> bool {
        false
    }

    fn emit(&mut self, event: Event);

    /// The MAC address that the neighbour table has for `address`.
    fn neighbour(&mut self, address: IpAddr) -> Option<String>;

    /// How many of the bytes sent on a TCP connection the peer has not acknowledged, if that can be known.
    fn unacknowledged(&mut self, _connection: Handle) -> Option<u64> {
        None
    }

    /// How many descriptors the process may open.
    fn descriptor_limit(&self) -> usize;
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Tcp { address, .. } | Self::Udp { address } => address.fmt(f),
            Self::Serial { path, .. } => path.display().fmt(f),
        }
    }
}
