//! A master that sends and receives exactly what a test says.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};

use socket2::{Domain, Socket, Type};

use super::{Framing, PATIENCE, mbap, read, value, wait_until};

pub struct Hmi {
    pub stream: TcpStream,
    pub framing: Framing,
    buffer: Vec<u8>,
    last_id: u16,
}

impl Hmi {
    pub fn connect(address: SocketAddr) -> Self {
        Self::over(TcpStream::connect(address).unwrap())
    }

    /// From 127.0.0.`host`.
    pub fn connect_from(host: u8, address: SocketAddr) -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, host], 0)).into()).unwrap();
        socket.connect(&address.into()).unwrap();
        Self::over(socket.into())
    }

    pub fn over(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { stream, framing: Framing::Mbap, buffer: Vec::new(), last_id: 0 }
    }

    pub fn send_raw(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).unwrap();
    }

    pub fn send(&mut self, unit: u8, pdu: &[u8]) -> u16 {
        self.last_id = self.last_id.wrapping_add(1);
        self.send_raw(&mbap(self.last_id, unit, pdu));
        self.last_id
    }

    /// `None` if the connection was closed.
    #[track_caller]
    pub fn receive_raw(&mut self) -> Option<Vec<u8>> {
        loop {
            if let Some(message) = self.framing.take(&mut self.buffer) {
                return Some(message);
            }
            let mut chunk = [0; 4096];
            match self.stream.read(&mut chunk) {
                Ok(count @ 1..) => self.buffer.extend(&chunk[..count]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => panic!("no answer"),
                _ => return None,
            }
        }
    }

    #[track_caller]
    pub fn exchange(&mut self, bytes: &[u8]) -> Vec<u8> {
        self.send_raw(bytes);
        self.receive_raw().expect("the connection was closed")
    }

    /// The next reply's transaction id and PDU.
    #[track_caller]
    pub fn receive(&mut self) -> (u16, Vec<u8>) {
        let reply = self.receive_raw().expect("the connection was closed");
        (u16::from_be_bytes([reply[0], reply[1]]), reply[7..].to_vec())
    }

    #[track_caller]
    pub fn ask_unit(&mut self, unit: u8, pdu: &[u8]) -> Vec<u8> {
        let id = self.send(unit, pdu);
        let reply = self.receive_raw().expect("the connection was closed");
        assert_eq!(reply, mbap(id, unit, &reply[7..]), "the reply's header is not the request's");
        reply[7..].to_vec()
    }

    #[track_caller]
    pub fn ask(&mut self, pdu: &[u8]) -> Vec<u8> {
        self.ask_unit(1, pdu)
    }

    /// Reads register 0 until that works.
    #[track_caller]
    pub fn await_service(&mut self) {
        wait_until("service", || self.ask(&read(0)) == value(0));
    }

    /// Returns once the server gateway has taken all that was sent before, by a request that it refuses.
    #[track_caller]
    pub fn await_arrival(&mut self) {
        self.last_id = self.last_id.wrapping_add(1);
        assert_eq!(self.ask_unit(200, &[3]), [0x83, 3]);
    }

    #[track_caller]
    pub fn expect_closed(&mut self) {
        assert_eq!(self.receive_raw(), None);
    }
}
