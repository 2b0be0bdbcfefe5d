//! Outgoing connections: resolving names, and trying each address.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Instant;

use mio::net::{TcpStream, UdpSocket};
use mio::{Interest, Token};
use shared::config::HostPort;
use shared::event::{Code, Event, Kind};
use shared::host::{Endpoint, Handle, Host, Tuning};
use socket2::{Domain, SockRef, Socket, Type};

use super::connection::{Connection, Wire, tune};
use super::lookup::Dialled;
use super::serial::Character;
use super::{Mail, News, Reactor, Slot, serial};

/// What is to be dialled, and how.
#[derive(Clone)]
pub(super) struct Target {
    pub(super) endpoint: Endpoint,
    pub(super) tuning: Tuning,
}

/// A TCP connection that is being opened to one of a target's addresses.
pub(super) struct Attempt {
    target: Target,
    address: SocketAddr,
    /// The addresses that are left, with the next one last.
    untried: Vec<SocketAddr>,
}

impl Target {
    /// Returns which address of a name this is, or `None` if the endpoint is no name and so has no other address.
    fn dialled(&self, address: SocketAddr) -> Option<Box<Dialled>> {
        match &self.endpoint {
            Endpoint::Tcp { address: name, .. } | Endpoint::Udp { address: name }
                if name.literal().is_none() =>
            {
                Some(Box::new(Dialled { name: name.clone(), address }))
            }
            _ => None,
        }
    }
}

impl Attempt {
    pub(super) fn dialled(&self) -> Option<Box<Dialled>> {
        self.target.dialled(self.address)
    }
}

impl Reactor {
    pub(super) fn start_dialing(&mut self, handle: Handle, target: &Target) {
        self.slots.insert(handle, Slot::Resolving(target.clone()));
        match &target.endpoint {
            Endpoint::Serial { path, baud, parity, stop_bits } => {
                let character = Character {
                    has_seven_bits: target.tuning.has_seven_bits,
                    parity: *parity,
                    stop_bits: *stop_bits,
                };
                let port = serial::open(path, *baud, character, self.poll.registry(), Token(handle.0));
                if port.as_ref().is_ok_and(|opened| !opened.is_as_asked) {
                    let reason = format!(
                        "{} has not taken all of `baud`, `data_bits`, `parity` and `stop_bits`, so frames may be garbled",
                        path.display()
                    );
                    self.emit(Event::new(Kind::Warning, Code::PortSettings, reason));
                }
                self.conclude(
                    handle,
                    port.map(|opened| Slot::Open(Connection::new(Wire::Serial(opened.port)))),
                );
            }
            Endpoint::Tcp { address, .. } | Endpoint::Udp { address } => match address.literal() {
                Some(address) => {
                    self.try_addresses(handle, target.clone(), vec![address], ErrorKind::NotFound.into())
                }
                None => self.resolve(handle, target, address),
            },
        }
    }

    fn resolve(&mut self, handle: Handle, target: &Target, name: &HostPort) {
        let now = Instant::now();
        let mailbox = self.mailbox();
        let lookup = self.lookups.entry(name.clone()).or_default();
        if lookup.begin(now) {
            let asked = name.clone();
            self.background.spawn(async move {
                let found = tokio::net::lookup_host(asked.host_and_port()).await.map(Iterator::collect);
                mailbox.post(Mail::Resolved(asked, found.map_err(|error| error.to_string())));
            });
        }
        if let Some(kept) = lookup.kept(now) {
            let untried = kept.iter().rev().copied().collect();
            return self.try_addresses(handle, target.clone(), untried, ErrorKind::NotFound.into());
        }
        lookup.waiting.retain(|waiting| self.slots.contains_key(waiting));
        lookup.waiting.push(handle);
    }

    pub(super) fn resolved(&mut self, name: &HostPort, addresses: &Result<Vec<SocketAddr>, String>) {
        let Some(lookup) = self.lookups.get_mut(name) else { return };
        let mut untried = lookup.finish(Instant::now(), addresses.clone().unwrap_or_default());
        untried.reverse();
        for handle in std::mem::take(&mut lookup.waiting) {
            if let Some(Slot::Resolving(target)) = self.slots.get(&handle) {
                let cause = addresses.as_ref().err().map_or("the name has no address", String::as_str);
                self.try_addresses(handle, target.clone(), untried.clone(), io::Error::other(cause));
            }
        }
    }

    /// Has the next connection to a name try its other addresses first, or a silent one would hide the rest.
    pub(super) fn demote(&mut self, failed: Option<Box<Dialled>>) {
        if let Some(failed) = failed
            && let Some(lookup) = self.lookups.get_mut(&failed.name)
        {
            lookup.demote(failed.address);
        }
    }

    fn try_addresses(
        &mut self,
        handle: Handle,
        target: Target,
        mut untried: Vec<SocketAddr>,
        mut error: io::Error,
    ) {
        let registry = self.poll.registry();
        let token = Token(handle.0);
        while let Some(address) = untried.pop() {
            let slot = match target.endpoint {
                Endpoint::Tcp { bind, patience, .. } => {
                    let source = target.tuning.source.or(bind.map(|source| SocketAddr::new(source, 0)));
                    connect(address, source, patience).and_then(|mut stream| {
                        registry.register(&mut stream, token, Interest::READABLE | Interest::WRITABLE)?;
                        Ok(Slot::Connecting(
                            stream,
                            Attempt { target: target.clone(), address, untried: untried.clone() },
                        ))
                    })
                }
                _ => connect_udp(address, target.tuning.source).and_then(|mut socket| {
                    registry.register(&mut socket, token, Interest::READABLE)?;
                    Ok(Slot::Open(Connection::dialled(Wire::Udp(socket), target.dialled(address))))
                }),
            };
            match slot {
                Ok(slot) => return self.conclude(handle, Ok(slot)),
                Err(failure) => error = failure,
            }
        }
        self.slots.insert(handle, Slot::Resolving(target));
        self.conclude(handle, Err(error));
    }

    pub(super) fn finish_connecting(&mut self, handle: Handle) {
        let Some(Slot::Connecting(mut stream, attempt)) = self.slots.remove(&handle) else { return };
        let connected = self.confirm(handle, &mut stream);
        match connected {
            Ok(()) => self
                .conclude(handle, Ok(Slot::Open(Connection::dialled(Wire::Tcp(stream), attempt.dialled())))),
            Err(error) if error.kind() == ErrorKind::NotConnected => {
                self.conclude(handle, Ok(Slot::Connecting(stream, attempt)))
            }
            Err(error) => {
                self.demote(attempt.dialled());
                self.try_addresses(handle, attempt.target, attempt.untried, error);
            }
        }
    }

    /// Checks that a connection has opened, and stops waiting for it to be writable.
    fn confirm(&self, handle: Handle, stream: &mut TcpStream) -> io::Result<()> {
        if let Some(error) = stream.take_error()? {
            return Err(error);
        }
        // Dialling a closed port of this host can, rarely, connect a socket to itself.
        if stream.peer_addr()? == stream.local_addr()? {
            return Err(ErrorKind::ConnectionRefused.into());
        }
        self.poll.registry().reregister(stream, Token(handle.0), Interest::READABLE)
    }

    /// Stores a connection's new state, and tells the gateway if it has opened or failed.
    fn conclude(&mut self, handle: Handle, slot: io::Result<Slot>) {
        match slot {
            Ok(slot) => {
                if let Slot::Open(_) = slot {
                    self.news.push((handle, News::Connected));
                }
                self.slots.insert(handle, slot);
            }
            Err(error) => self.news.push((handle, News::Ended(error.to_string()))),
        }
    }
}

fn connect(
    address: SocketAddr,
    source: Option<SocketAddr>,
    patience: Option<std::time::Duration>,
) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    tune(&SockRef::from(&socket))?;
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(patience)?;
    #[cfg(not(target_os = "linux"))]
    let _ = patience;
    bind(&socket, source)?;
    match socket.connect(&address.into()) {
        Err(error) if !is_in_progress(&error) => Err(error),
        _ => Ok(TcpStream::from_std(socket.into())),
    }
}

fn is_in_progress(error: &io::Error) -> bool {
    #[cfg(unix)]
    return rustix::io::Errno::from_io_error(error) == Some(rustix::io::Errno::INPROGRESS);
    #[cfg(not(unix))]
    return error.kind() == ErrorKind::WouldBlock;
}

fn connect_udp(address: SocketAddr, source: Option<SocketAddr>) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    bind(&socket, source)?;
    socket.connect(&address.into())?;
    Ok(UdpSocket::from_std(socket.into()))
}

/// Binds a socket to a local address. Several devices may share a local port, because each socket is connected and
/// hears only its own.
fn bind(socket: &Socket, source: Option<SocketAddr>) -> io::Result<()> {
    let Some(source) = source else { return Ok(()) };
    socket.set_reuse_address(source.port() != 0)?;
    let shown = if source.port() == 0 { source.ip().to_string() } else { source.to_string() };
    let explain = |error| io::Error::other(format!("cannot send from {shown} (`bind`): {error}"));
    socket.bind(&source.into()).map_err(explain)
}
