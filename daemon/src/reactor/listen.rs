//! Ports: accepting connections, and treating each UDP sender as one.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use mio::net::{TcpListener, UdpSocket};
use mio::{Interest, Token};
use protocols::Transport;
use shared::event::{Code, Event, Kind};
use shared::gateway::Gateway;
use shared::host::{Handle, Host, Input};
use socket2::{Domain, SockRef, Socket, Type};

use super::connection::{Connection, Wire, tune};
use super::{Reactor, Slot};

/// A port's queue has room for every link of a site that comes back at once.
const LISTEN_BACKLOG: i32 = 4096;
/// A port rests this long when the process is out of descriptors. Trying again at once would spin.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);

/// A UDP port, and the handle of each sender.
pub(super) struct UdpPort {
    socket: UdpSocket,
    senders: BTreeMap<SocketAddr, Handle>,
}

/// Turns an IPv4 peer of a dual-stack port into the form that a whitelist has.
pub(super) fn canonical(peer: SocketAddr) -> SocketAddr {
    SocketAddr::new(peer.ip().to_canonical(), peer.port())
}

impl Reactor {
    pub(super) fn open_port(&mut self, address: SocketAddr, transport: Transport) -> io::Result<Handle> {
        let is_udp = transport == Transport::Udp;
        let socket =
            Socket::new(Domain::for_address(address), if is_udp { Type::DGRAM } else { Type::STREAM }, None)?;
        socket.set_nonblocking(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        // On Windows, and for UDP, the same option would let two programs share the port.
        socket.set_reuse_address(cfg!(unix) && !is_udp)?;
        socket.bind(&address.into())?;
        let handle = self.new_handle();
        let slot = if is_udp {
            let mut socket = UdpSocket::from_std(socket.into());
            self.poll.registry().register(&mut socket, Token(handle.0), Interest::READABLE)?;
            Slot::UdpPort(UdpPort { socket, senders: BTreeMap::new() })
        } else {
            socket.listen(LISTEN_BACKLOG)?;
            let mut listener = TcpListener::from_std(socket.into());
            self.poll.registry().register(&mut listener, Token(handle.0), Interest::READABLE)?;
            Slot::TcpPort(listener)
        };
        self.slots.insert(handle, slot);
        Ok(handle)
    }

    /// Takes one connection, and says whether there may be more. It takes only one a turn, so that a flood of them
    /// cannot keep open links waiting.
    pub(super) fn accept(&mut self, gateway: &mut impl Gateway, listener: Handle) -> bool {
        let Some(Slot::TcpPort(port)) = self.slots.get(&listener) else { return false };
        let (mut stream, peer) = match port.accept() {
            Ok(accepted) => accepted,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset | ErrorKind::Interrupted
                ) =>
            {
                return true;
            }
            Err(error) => {
                self.emit(Event::new(
                    Kind::Limit,
                    Code::Accept,
                    format!("cannot take a connection: {error}"),
                ));
                self.paused_ports.wake_by(listener, self.now() + PAUSE_AFTER_FAILURE);
                return false;
            }
        };
        self.neighbours.forget();
        let handle = self.new_handle();
        let registry = self.poll.registry();
        let is_ready = tune(&SockRef::from(&stream)).is_ok()
            && registry.register(&mut stream, Token(handle.0), Interest::READABLE).is_ok();
        if is_ready {
            self.slots.insert(handle, Slot::Open(Connection::new(Wire::Tcp(stream))));
            gateway.handle(self, handle, Input::Accepted { listener, peer: canonical(peer) });
        }
        true
    }

    /// Takes one datagram, and says whether there may be more.
    pub(super) fn receive_datagram(
        &mut self,
        gateway: &mut impl Gateway,
        port: Handle,
        buffer: &mut [u8],
    ) -> bool {
        let unused = self.new_handle();
        let Some(Slot::UdpPort(UdpPort { socket, senders })) = self.slots.get_mut(&port) else {
            return false;
        };
        let (count, peer) = match socket.recv_from(buffer) {
            Ok(received) => received,
            Err(error) => return error.kind() != ErrorKind::WouldBlock,
        };
        let handle = *senders.entry(peer).or_insert(unused);
        if handle == unused {
            self.slots.insert(handle, Slot::UdpSender { port, peer });
            gateway.handle(self, handle, Input::Accepted { listener: port, peer: canonical(peer) });
        }
        if self.slots.contains_key(&handle) {
            gateway.handle(self, handle, Input::Data(buffer.get(..count).unwrap_or_default()));
        }
        true
    }

    pub(super) fn send_datagram(&self, port: Handle, peer: SocketAddr, bytes: &[u8]) {
        if let Some(Slot::UdpPort(port)) = self.slots.get(&port) {
            drop(port.socket.send_to(bytes, peer));
        }
    }

    pub(super) fn forget_sender(&mut self, port: Handle, peer: SocketAddr) {
        if let Some(Slot::UdpPort(port)) = self.slots.get_mut(&port) {
            port.senders.remove(&peer);
        }
    }
}
