//! An open connection, and the bytes that its peer has not taken yet.

use std::io::{self, ErrorKind, Read as _, Write};
use std::time::Duration;

use mio::net::{TcpStream, UdpSocket};
use mio::{Interest, Registry, Token};
use shared::host::Handle;
use socket2::{SockRef, TcpKeepalive};

use super::dial::Dialled;
use super::serial::SerialPort;

/// The replies to a full link, signed with RSA-4096.
const MAX_BACKLOG: usize = 4 * 1024 * 1024;
/// Past this on all connections together, each may keep only `SMALL_BACKLOG`.
const MAX_TOTAL_BACKLOG: usize = 64 * 1024 * 1024;
const SMALL_BACKLOG: usize = 16 * 1024;

pub(super) enum Wire {
    Tcp(TcpStream),
    Udp(UdpSocket),
    Serial(SerialPort),
}

pub(super) struct Connection {
    wire: Wire,
    unsent: Vec<u8>,
    /// This connection's share of the reactor's backlog.
    pub(super) backlog: usize,
    pub(super) is_blocked: bool,
    pub(super) may_have_ended: bool,
    has_ended: bool,
    is_broken: bool,
    /// Which address of a name this is, until the peer has sent something.
    unproven: Option<Box<Dialled>>,
    has_sent: bool,
}

pub(super) enum Read<'a> {
    Data { bytes: &'a [u8], more: bool },
    Nothing,
    Ended(String),
}

/// Replies leave at once, and a peer that vanished without a word is found in a minute.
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

    /// The address of a name that was sent something here, and never answered.
    pub(super) fn into_mute_address(mut self) -> Option<Box<Dialled>> {
        if self.has_sent { self.unproven.take() } else { None }
    }

    /// TCP's own probes would cost bytes, and end a connection that only stalls.
    /// How many bytes the gateway and the kernel hold that the peer has not acknowledged.
    pub(super) fn unacknowledged(&self) -> Option<u64> {
        let Wire::Tcp(stream) = &self.wire else { return None };
        Some(send_queue(stream)? + self.unsent.len() as u64)
    }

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

    /// Says whether this began a batch, which needs a flush.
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

    /// Fails, once, if the connection is lost.
    pub(super) fn write(
        &mut self,
        registry: &Registry,
        handle: Handle,
        total: &mut usize,
    ) -> Result<(), String> {
        let mut result = self.write_some(registry, handle).map_err(|error| error.to_string());
        if self.unsent.len() > if *total > MAX_TOTAL_BACKLOG { SMALL_BACKLOG } else { MAX_BACKLOG } {
            result = Err("the peer does not read what it is sent".to_owned());
        }
        if result.is_err() {
            self.take_back();
        } else if self.unsent.is_empty() {
            self.unsent.shrink_to(SMALL_BACKLOG);
        }
        *total = *total - self.backlog + self.unsent.len();
        self.backlog = self.unsent.len();
        result.or_else(|cause| if std::mem::replace(&mut self.has_ended, true) { Ok(()) } else { Err(cause) })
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

    /// Nothing that the peer has not received may reach it later.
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

/// How many bytes the kernel still holds for a socket, by its table of connections.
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
