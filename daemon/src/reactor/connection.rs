//! An open connection, and the bytes that its peer has not taken yet.

use std::io::{self, ErrorKind, Read as _, Write};
use std::time::Duration;

use mio::net::{TcpStream, UdpSocket};
use mio::{Interest, Registry, Token};
use shared::host::Handle;
use socket2::{SockRef, TcpKeepalive};

use super::lookup::Dialled;
use super::serial::SerialPort;

/// A peer may leave this much unread, which holds the replies to a full link, signed with RSA-4096.
const MAX_BACKLOG: usize = 4 * 1024 * 1024;
/// Past this on all connections together, each may keep only `SMALL_BACKLOG`.
const MAX_TOTAL_BACKLOG: usize = 64 * 1024 * 1024;
const SMALL_BACKLOG: usize = 16 * 1024;

/// What a connection runs on.
pub(super) enum Wire {
    Tcp(TcpStream),
    Udp(UdpSocket),
    Serial(SerialPort),
}

/// An open connection.
pub(super) struct Connection {
    wire: Wire,
    unsent: Vec<u8>,
    /// This connection's share of the reactor's backlog.
    pub(super) backlog: usize,
    /// Whether the socket takes no more until it is reported writable.
    pub(super) is_blocked: bool,
    /// Whether the poller has reported the peer's close, which a read has yet to confirm.
    pub(super) may_have_ended: bool,
    has_ended: bool,
    is_broken: bool,
    /// Which address of a name this is, until the peer has sent something.
    unproven: Option<Box<Dialled>>,
    has_sent: bool,
}

/// What one read has brought.
pub(super) enum Read<'a> {
    Data { bytes: &'a [u8], more: bool },
    Nothing,
    Ended(String),
}

/// Sets a TCP socket up so that replies leave at once, and a peer that vanished without a word is found in a minute.
pub(super) fn tune(socket: &SockRef<'_>) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    probe_after(socket, Duration::from_secs(15))
}

fn probe_after(socket: &SockRef<'_>, silence: Duration) -> io::Result<()> {
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(silence).with_interval(Duration::from_secs(5)))
}

impl Drop for Connection {
    fn drop(&mut self) {
        if let Wire::Serial(port) = &self.wire {
            super::serial::release(port);
        }
    }
}

impl Connection {
    pub(super) fn new(wire: Wire) -> Self {
        Self {
            wire,
            unsent: Vec::new(),
            backlog: 0,
            is_blocked: false,
            may_have_ended: false,
            has_ended: false,
            is_broken: false,
            unproven: None,
            has_sent: false,
        }
    }

    pub(super) fn dialled(wire: Wire, unproven: Option<Box<Dialled>>) -> Self {
        let mut connection = Self::new(wire);
        connection.unproven = unproven;
        connection
    }

    /// Returns the address of a name that was sent something here, if it never answered.
    pub(super) fn into_mute_address(mut self) -> Option<Box<Dialled>> {
        if self.has_sent { self.unproven.take() } else { None }
    }

    /// Returns how many bytes the gateway and the kernel hold that the peer has not acknowledged.
    pub(super) fn unacknowledged(&self) -> Option<u64> {
        let Wire::Tcp(stream) = &self.wire else { return None };
        Some(send_queue(stream)? + self.unsent.len() as u64)
    }

    pub(super) fn peer_address(&self) -> Option<std::net::SocketAddr> {
        let Wire::Tcp(stream) = &self.wire else { return None };
        stream.peer_addr().ok()
    }

    /// Puts off TCP's own probes, which would cost bytes and end a connection that only stalls.
    pub(super) fn allow_silence(&self, length: Duration) {
        if let Wire::Tcp(stream) = &self.wire {
            drop(probe_after(&SockRef::from(stream), length));
        }
    }

    pub(super) fn read<'a>(&mut self, buffer: &'a mut [u8]) -> Read<'a> {
        if self.has_ended {
            return Read::Nothing;
        }
        let result = match &mut self.wire {
            Wire::Tcp(stream) => stream.read(buffer),
            Wire::Udp(socket) => socket.recv(buffer),
            Wire::Serial(port) => port.read(buffer),
        };
        let cause = match (result, &self.wire) {
            (Ok(0), Wire::Tcp(_)) => "closed by the peer".to_owned(),
            (Ok(0), Wire::Serial(_)) => "the port is gone".to_owned(),
            (Ok(count), wire) => {
                self.unproven = None;
                // With epoll a short read proves a stream drained, which saves a call for every request.
                let is_drained =
                    cfg!(target_os = "linux") && matches!(wire, Wire::Tcp(_)) && count < buffer.len();
                return Read::Data {
                    bytes: buffer.get(..count).unwrap_or_default(),
                    more: !is_drained || self.may_have_ended,
                };
            }
            (Err(error), _) if error.kind() == ErrorKind::WouldBlock => return Read::Nothing,
            (Err(error), _) if error.kind() == ErrorKind::Interrupted => {
                return Read::Data { bytes: &[], more: true };
            }
            (Err(error), _) => error.to_string(),
        };
        self.has_ended = true;
        Read::Ended(cause)
    }

    /// Queues bytes. Returns whether they began a batch, which needs a flush.
    pub(super) fn queue(&mut self, bytes: &[u8]) -> bool {
        self.has_sent = true;
        match &self.wire {
            // A datagram that cannot be sent is a lost one.
            Wire::Udp(socket) => drop(socket.send(bytes)),
            _ if self.is_broken => {}
            _ => self.unsent.extend_from_slice(bytes),
        }
        !self.unsent.is_empty() && (self.unsent.len() == bytes.len() || self.is_blocked)
    }

    /// Writes what is queued, and keeps the `total` backlog up to date. It fails once if the connection is lost.
    pub(super) fn write(
        &mut self,
        registry: &Registry,
        handle: Handle,
        total: &mut usize,
    ) -> Result<(), String> {
        let mut result = self.write_some(registry, handle).map_err(|error| error.to_string());
        let limit = if *total > MAX_TOTAL_BACKLOG { SMALL_BACKLOG } else { MAX_BACKLOG };
        if self.unsent.len() > limit {
            result = Err("the peer does not read what it is sent".to_owned());
        }
        if result.is_err() {
            self.take_back();
        } else if self.unsent.is_empty() {
            self.unsent.shrink_to(SMALL_BACKLOG);
        }
        *total = *total - self.backlog + self.unsent.len();
        self.backlog = self.unsent.len();
        if result.is_ok() || self.has_ended {
            return Ok(());
        }
        self.has_ended = true;
        result
    }

    fn write_some(&mut self, registry: &Registry, handle: Handle) -> io::Result<()> {
        while !self.unsent.is_empty() && !self.is_blocked {
            let result = match &mut self.wire {
                Wire::Tcp(stream) => stream.write(&self.unsent),
                Wire::Serial(port) => port.write(&self.unsent),
                Wire::Udp(_) => Ok(self.unsent.len()),
            };
            match (result, &mut self.wire) {
                (Ok(0), _) => return Err(ErrorKind::WriteZero.into()),
                (Ok(count), _) => drop(self.unsent.drain(..count)),
                (Err(error), _) if error.kind() == ErrorKind::Interrupted => {}
                (Err(error), Wire::Tcp(stream)) if error.kind() == ErrorKind::WouldBlock => {
                    self.is_blocked = true;
                    registry.reregister(stream, Token(handle.0), Interest::READABLE | Interest::WRITABLE)?;
                }
                (Err(error), _) => return Err(error),
            }
        }
        Ok(())
    }

    /// Discards all that the peer has not received, so that none of it reaches the peer later.
    pub(super) fn take_back(&mut self) {
        self.is_broken = true;
        self.unsent = Vec::new();
        match &self.wire {
            Wire::Tcp(stream) => drop(SockRef::from(stream).set_linger(Some(Duration::ZERO))),
            Wire::Serial(port) => super::serial::discard(port),
            Wire::Udp(_) => {}
        }
    }
}

/// Returns how many bytes the kernel still holds for a socket, by its table of connections.
#[cfg(target_os = "linux")]
fn send_queue(stream: &TcpStream) -> Option<u64> {
    let inode = rustix::fs::fstat(stream).ok()?.st_ino.to_string();
    let family = if stream.local_addr().ok()?.is_ipv4() { "tcp" } else { "tcp6" };
    let table = std::fs::read_to_string(format!("/proc/self/net/{family}")).ok()?;
    let row = table.lines().find(|row| row.split_whitespace().nth(9) == Some(&inode))?;
    let (sending, _receiving) = row.split_whitespace().nth(4)?.split_once(':')?;
    u64::from_str_radix(sending, 16).ok()
}

#[cfg(not(target_os = "linux"))]
fn send_queue(_: &TcpStream) -> Option<u64> {
    None
}
