//! All that a gateway may ask of the world, and all that the world tells it.

use std::any::Any;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use protocols::Transport;
use serde::Deserialize;

use crate::config::HostPort;
use crate::event::Event;

/// A connection or a listener. Numbers are not used twice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(pub usize);

impl Handle {
    /// The owner of work that belongs to no connection.
    pub const NONE: Self = Self(0);
    /// The owner of a batch of signatures, which belongs to several connections.
    pub const SIGNER: Self = Self(usize::MAX);
}

/// What a job returns, for the host to hand back. It only wakes the owner, which has the result in its `Results`.
pub type Done = Box<dyn Any + Send>;
/// Slow work, for a host to run on another thread.
pub type Job = Box<dyn FnOnce() -> Done + Send>;

/// Kinds of slow work, each with threads of its own so that none waits for another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    /// Signatures.
    Signing,
    /// The steps of handshakes.
    Handshake,
    /// Writes to the audit log.
    Disk,
}

/// Where a handshake's step stands in line. With a key in a token, a step can take a tenth of a second.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct Turn {
    /// The peer's address. Sources take turns, so that a stranger delays only himself.
    pub source: Option<IpAddr>,
    /// Whether the handshake has had a step before. It then goes before its source's new handshakes, or all of many
    /// might time out together.
    pub is_under_way: bool,
}

/// Something that can be dialled.
#[derive(Debug, Clone, PartialEq)]
pub enum Endpoint {
    /// A TCP port.
    Tcp {
        /// Its address.
        address: HostPort,
        /// The local address to send from.
        bind: Option<IpAddr>,
        /// The connection fails if sent bytes go unacknowledged for this long.
        patience: Option<Duration>,
    },
    /// A UDP port.
    Udp {
        /// Its address.
        address: HostPort,
    },
    /// A local serial port.
    Serial {
        /// Its device file.
        path: PathBuf,
        /// Its speed.
        baud: u32,
        /// Its parity.
        parity: Parity,
        /// Its stop bits, one or two.
        stop_bits: u8,
    },
}

/// The rarer settings of a connection.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
#[non_exhaustive]
pub struct Tuning {
    /// The local address. Port 0 stands for any.
    pub source: Option<SocketAddr>,
    /// Whether a serial port has seven data bits in place of eight.
    pub has_seven_bits: bool,
}

/// The parity bit of a serial line.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(remote = "Self", rename_all = "lowercase")]
pub enum Parity {
    /// There is no parity bit.
    None,
    /// The count of ones is even.
    Even,
    /// The count of ones is odd.
    Odd,
}

files::any_case!(Parity);

/// Something that has happened to a handle.
pub enum Input<'a> {
    /// A listener has a new connection. On UDP, each sender is a connection.
    Accepted {
        /// The listener.
        listener: Handle,
        /// The other side's address.
        peer: SocketAddr,
    },
    /// A connection that was dialled is open.
    Connected,
    /// Bytes have come.
    Data(&'a [u8]),
    /// No more will come, for this reason. The gateway must still close the handle, and may try to send first.
    Ended(&'a str),
    /// A job has finished.
    Done(Done),
}

/// The world, as a gateway sees it: clocks, connections, threads and logs.
pub trait Host {
    /// Returns the monotonic time since some fixed moment. All deadlines are measured in it.
    fn now(&self) -> Duration;

    /// Returns the time of day, which may jump. It stamps records, and ends timed roles.
    fn time_of_day(&self) -> SystemTime {
        SystemTime::now()
    }

    /// Opens a port. Each of its connections leads to [`Input::Accepted`].
    fn listen(&mut self, address: SocketAddr, transport: Transport) -> std::io::Result<Handle>;

    /// Opens a connection. That leads to [`Input::Connected`] or [`Input::Ended`], or to nothing if the peer is
    /// silent. Every host implements this.
    #[allow(deprecated)]
    fn dial_tuned(&mut self, endpoint: &Endpoint, _tuning: Tuning) -> Handle {
        self.dial(endpoint)
    }

    /// Returns the address of a TCP connection's other side, if that can be known.
    fn peer_address(&mut self, _connection: Handle) -> Option<SocketAddr> {
        None
    }

    /// Says that the host need not look for a vanished peer any sooner than this.
    fn allow_silence(&mut self, _connection: Handle, _length: Duration) {}

    /// Queues bytes. They are gathered until `flush`, or until the gateway has settled.
    fn send(&mut self, connection: Handle, bytes: &[u8]);

    /// Writes what is queued for a connection.
    fn flush(&mut self, connection: Handle);

    /// Closes a connection or a listener. What is queued is still sent.
    fn close(&mut self, handle: Handle);

    /// Closes, and takes back whatever the peer has not received yet.
    fn abort(&mut self, connection: Handle);

    /// Runs a job on another thread. That leads to [`Input::Done`] for `owner`, even if that is closed by then.
    fn offload(&mut self, lane: Lane, owner: Handle, job: Job);

    /// Runs a step of a handshake as `offload` does. Closing `owner` may withdraw it.
    fn offload_step(&mut self, owner: Handle, _: Turn, job: Job) {
        self.offload(Lane::Handshake, owner, job);
    }

    /// Whether input is ready. If so, the gateway is handed it and settled again without a wait.
    fn has_input(&mut self) -> bool {
        false
    }

    /// Reports an event.
    fn emit(&mut self, event: Event);

    /// Returns the MAC address that the neighbour table has for `address`.
    fn neighbour(&mut self, address: IpAddr) -> Option<String>;

    /// Returns how many of the bytes sent on a TCP connection the peer has not acknowledged, if that can be known.
    fn unacknowledged(&mut self, _connection: Handle) -> Option<u64> {
        None
    }

    /// Returns how many descriptors the process may open.
    fn descriptor_limit(&self) -> usize;

    crate::compat::superseded_host_methods!();
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Tcp { address, .. } | Self::Udp { address } => address.fmt(f),
            Self::Serial { path, .. } => path.display().fmt(f),
        }
    }
}
