//! Outgoing connections: resolving names, and trying each address.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};

use mio::net::{TcpStream, UdpSocket};
use mio::{Interest, Token};
use shared::config::HostPort;
use shared::host::{Endpoint, Handle};
use socket2::{Domain, SockRef, Socket, Type};

use super::connection::{Connection, Wire, tune};
use super::{Mail, Reactor, Slot, serial};

pub(super) struct Attempt {
    endpoint: Endpoint,
    untried: Vec<SocketAddr>,
}

/// Connections to one name share a resolver thread, so that a dead name server costs only one.
#[derive(Default)]
pub(super) struct Lookup {
    waiting: Vec<Handle>,
    /// Each lookup starts with another address, or a silent one would hide the rest.
    count: usize,
}

impl Reactor {
    pub(super) fn start_dialing(&mut self, handle: Handle, endpoint: &Endpoint) {
        self.slots.insert(handle, Slot::Resolving(endpoint.clone()));
        match endpoint {
            Endpoint::Serial { path, baud, parity, stop_bits } => {
                let port =
                    serial::open(path, *baud, *parity, *stop_bits, self.poll.registry(), Token(handle.0));
                self.conclude(handle, port.map(|port| Slot::Open(Connection::new(Wire::Serial(port)))));
            }
            Endpoint::Tcp { address, .. } | Endpoint::Udp { address } => match address.literal() {
                Some(address) => {
                    self.try_addresses(handle, endpoint.clone(), vec![address], ErrorKind::NotFound.into())
                }
                None => self.resolve(handle, address),
            },
        }
    }

    fn resolve(&mut self, handle: Handle, name: &HostPort) {
        let lookup = self.lookups.entry(name.clone()).or_default();
        let is_running = !lookup.waiting.is_empty();
        lookup.waiting.retain(|waiting| self.slots.contains_key(waiting));
        lookup.waiting.push(handle);
        if is_running {
            return;
        }
        let (asked, mailbox) = (name.clone(), self.mailbox());
        let resolve = move || {
            let addresses = asked.as_str().to_socket_addrs().map(Iterator::collect);
            mailbox.post(Mail::Resolved(asked, addresses.map_err(|error| error.to_string())));
        };
        if let Err(error) = std::thread::Builder::new().name("resolver".to_owned()).spawn(resolve) {
            self.resolved(name, &Err(error.to_string()));
        }
    }

    pub(super) fn resolved(&mut self, name: &HostPort, addresses: &Result<Vec<SocketAddr>, String>) {
        let Some(lookup) = self.lookups.get_mut(name) else { return };
        let mut untried = addresses.clone().unwrap_or_default();
        let shift = lookup.count % untried.len().max(1);
        untried.rotate_left(shift);
        untried.reverse();
        lookup.count += 1;
        for handle in std::mem::take(&mut lookup.waiting) {
            if let Some(Slot::Resolving(endpoint)) = self.slots.get(&handle) {
                let cause = addresses.as_ref().err().map_or("the name has no address", String::as_str);
                self.try_addresses(handle, endpoint.clone(), untried.clone(), io::Error::other(cause));
            }
        }
    }

    fn try_addresses(
        &mut self,
        handle: Handle,
        endpoint: Endpoint,
        mut untried: Vec<SocketAddr>,
        mut error: io::Error,
    ) {
        let (registry, token) = (self.poll.registry(), Token(handle.0));
        while let Some(address) = untried.pop() {
            let slot = match endpoint {
                Endpoint::Tcp { bind, patience, .. } => {
                    connect(address, bind, patience).and_then(|mut stream| {
                        registry.register(&mut stream, token, Interest::READABLE | Interest::WRITABLE)?;
                        Ok(Slot::Connecting(
                            stream,
                            Attempt { endpoint: endpoint.clone(), untried: untried.clone() },
                        ))
                    })
                }
                _ => connect_udp(address).and_then(|mut socket| {
                    registry.register(&mut socket, token, Interest::READABLE)?;
                    Ok(Slot::Open(Connection::new(Wire::Udp(socket))))
                }),
            };
            match slot {
                Ok(slot) => return self.conclude(handle, Ok(slot)),
                Err(failure) => error = failure,
            }
        }
        self.slots.insert(handle, Slot::Resolving(endpoint));
        self.conclude(handle, Err(error));
    }

    pub(super) fn finish_connecting(&mut self, handle: Handle) {
        let Some(Slot::Connecting(mut stream, attempt)) = self.slots.remove(&handle) else { return };
        let connected = stream
            .take_error()
            .and_then(|error| error.map_or_else(|| stream.peer_addr(), Err))
            .and_then(|peer| {
                // Dialling a closed port of this host can, rarely, connect a socket to itself.
                if stream.local_addr()? == peer {
                    return Err(ErrorKind::ConnectionRefused.into());
                }
                self.poll.registry().reregister(&mut stream, Token(handle.0), Interest::READABLE)
            });
        match connected {
            Ok(()) => self.conclude(handle, Ok(Slot::Open(Connection::new(Wire::Tcp(stream))))),
            Err(error) if error.kind() == ErrorKind::NotConnected => {
                self.conclude(handle, Ok(Slot::Connecting(stream, attempt)))
            }
            Err(error) => self.try_addresses(handle, attempt.endpoint, attempt.untried, error),
        }
    }

    fn conclude(&mut self, handle: Handle, slot: io::Result<Slot>) {
        match slot {
            Ok(slot) => {
                self.news.extend(matches!(slot, Slot::Open(_)).then_some((handle, None)));
                self.slots.insert(handle, slot);
            }
            Err(error) => self.news.push((handle, Some(error.to_string()))),
        }
    }
}

fn connect(
    address: SocketAddr,
    bind: Option<IpAddr>,
    patience: Option<std::time::Duration>,
) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    tune(&SockRef::from(&socket))?;
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(patience)?;
    #[cfg(not(target_os = "linux"))]
    let _ = patience;
    if let Some(source) = bind {
        let explain = |error| io::Error::other(format!("cannot send from {source} (`bind`): {error}"));
        socket.bind(&SocketAddr::new(source, 0).into()).map_err(explain)?;
    }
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

fn connect_udp(address: SocketAddr) -> io::Result<UdpSocket> {
    let any =
        if address.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind(SocketAddr::new(any, 0))?;
    socket.connect(address)?;
    Ok(socket)
}
