//! A TLS handshake in progress. Its arithmetic runs on the handshake thread, away from live traffic.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use rustls::{ClientConfig, ClientConnection, Connection, ServerConfig, ServerConnection};
use zeroize::Zeroizing;

use super::pinning::ALPN;
use super::{HandshakeError, Notice};
use crate::chain::Chain;
use crate::host::{Handle, Host, Turn};
use crate::runtime::work::Results;

/// A peer may send this much, which has room for a long certificate chain.
const MAX_HANDSHAKE_BYTES: usize = 32 * 1024;
/// With a post-quantum key share, a client's first flight has about 1.5 KB.
const MAX_FIRST_FLIGHT: usize = 2048;
const RECORD_HEADER: usize = 5;

/// A handshake in progress, on either side.
pub struct Opening {
    connection: Handle,
    /// The state of TLS. It is `None` while a step runs on the handshake thread, which has it.
    session: Option<Box<Session>>,
    steps: Results<Step>,
    unread: Vec<u8>,
    received: usize,
    /// Why the connection has ended, if it has.
    ended: Option<String>,
    first_bytes: Vec<u8>,
    turn: Turn,
}

struct Session {
    tls: Connection,
    /// The part of the peer's hello that has come. It is `None` if the handshake ends with that of TLS.
    hello: Option<Vec<u8>>,
}

/// What the handshake thread hands back.
struct Step {
    session: Box<Session>,
    to_send: Vec<u8>,
    unread: Vec<u8>,
    finished: Result<bool, HandshakeError>,
}

/// A finished handshake.
pub struct Agreed {
    /// The TLS session, which knows the peer's key.
    pub tls: Connection,
    /// The peer's hello.
    pub hello: Vec<u8>,
    /// What came after the handshake's last record.
    pub rest: Vec<u8>,
}

impl Opening {
    /// Begins a handshake as the client. `hello` is a greeting and its extensions.
    pub fn connect_with(
        host: &mut dyn Host,
        connection: Handle,
        config: Arc<ClientConfig>,
        hello: &[u8],
        notice: Option<&Notice>,
    ) -> Result<Self, HandshakeError> {
        // The pinned key is the server's identity, so its name is never looked at. An address is not sent.
        let name = notice.and_then(|notice| notice.server_name().try_into().ok());
        let name = name.unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let mut tls = Connection::from(ClientConnection::new(config, name)?);
        write_hello(&mut tls, hello);
        host.send(connection, &output(&mut tls));
        Ok(Self::new(connection, Session { tls, hello: Some(Vec::new()) }))
    }

    /// Begins a handshake as the server.
    pub fn accept(connection: Handle, config: Arc<ServerConfig>) -> Result<Self, HandshakeError> {
        let has_hellos = config.alpn_protocols.iter().any(|protocol| protocol == ALPN);
        let hello = if has_hellos { Some(Vec::new()) } else { None };
        Ok(Self::new(connection, Session { tls: ServerConnection::new(config)?.into(), hello }))
    }

    fn new(connection: Handle, session: Session) -> Self {
        Self {
            connection,
            session: Some(Box::new(session)),
            steps: Results::default(),
            unread: Vec::new(),
            received: 0,
            ended: None,
            first_bytes: Vec::new(),
            turn: Turn::default(),
        }
    }

    /// Names the peer's address, so that its steps take turns with those of other sources.
    pub fn comes_from(&mut self, source: IpAddr) {
        self.turn.source = Some(source);
    }

    /// Returns the client's request for more time, if its first bytes hold one.
    pub fn notice(&self) -> Option<Notice> {
        Notice::find(&self.first_bytes)
    }

    /// Whether the peer has sent a whole record.
    pub fn has_begun(&self) -> bool {
        self.received > self.unread.len()
    }

    /// Takes bytes from the peer. A whole record starts a step, which leads to `Input::Done`.
    pub fn receive(&mut self, host: &mut dyn Host, bytes: &[u8]) -> Result<(), HandshakeError> {
        self.first_bytes.extend(bytes.iter().take(MAX_FIRST_FLIGHT.saturating_sub(self.received)));
        self.received += bytes.len();
        self.unread.extend_from_slice(bytes.get(..MAX_HANDSHAKE_BYTES).unwrap_or(bytes));
        match self.unread.as_slice() {
            _ if self.has_begun() => {}
            &[_, _, 0, 0, 0, 2..=254, unit, function, ..] => {
                return Err(HandshakeError::PlainModbus { unit, function });
            }
            [] | [0x15 | 0x16] | [0x15 | 0x16, 3, ..] => {}
            _ => return Err(HandshakeError::Noise),
        }
        if self.received > MAX_HANDSHAKE_BYTES {
            return Err(HandshakeError::Oversized);
        }
        self.advance(host)
    }

    /// Notes that the connection is gone. What it brought is still read, because that may say why.
    pub fn end(&mut self, host: &mut dyn Host, cause: &str) -> Result<(), HandshakeError> {
        self.ended = Some(cause.to_owned());
        self.advance(host)
    }

    /// Takes the result of a step, when `Input::Done` has come. Returns the handshake once it is finished.
    pub fn finish_step(&mut self, host: &mut dyn Host) -> Result<Option<Agreed>, HandshakeError> {
        let Some(step) = self.steps.take() else { return Ok(None) };
        self.turn.is_under_way |= !step.to_send.is_empty();
        host.send(self.connection, &step.to_send);
        self.unread.splice(..0, step.unread);
        if !step.finished? {
            self.session = Some(step.session);
            self.advance(host)?;
            return Ok(None);
        }
        let Session { tls, hello } = *step.session;
        if hello.is_some() && tls.alpn_protocol() != Some(ALPN) {
            return Err(HandshakeError::Tls("the peer does not speak modbus-s/1".to_owned()));
        }
        let hello = hello.as_deref().and_then(whole_hello).unwrap_or_default().to_vec();
        Ok(Some(Agreed { tls, hello, rest: std::mem::take(&mut self.unread) }))
    }

    /// Fails if the connection ended while the last step ran.
    pub fn still_connected(&self) -> Result<(), HandshakeError> {
        match &self.ended {
            Some(cause) => Err(HandshakeError::Ended(cause.clone())),
            None => Ok(()),
        }
    }

    /// Starts the next step, if none runs and a whole record waits.
    fn advance(&mut self, host: &mut dyn Host) -> Result<(), HandshakeError> {
        let Some(session) = self.session.take() else { return Ok(()) };
        if split_record(&self.unread).is_none() {
            self.session = Some(session);
            return self.still_connected();
        }
        let input = std::mem::take(&mut self.unread);
        host.offload_step(self.connection, self.turn, self.steps.job(move || session.step(&input)));
        Ok(())
    }
}

impl Session {
    /// Feeds TLS whole records and no more than it needs, so that no byte of a frame is swallowed.
    fn step(mut self: Box<Self>, mut input: &[u8]) -> Step {
        let mut finished = Ok(false);
        while let (Ok(false), Some((record, rest))) = (&finished, split_record(input)) {
            finished = self.take_record(record);
            input = rest;
        }
        let to_send = output(&mut self.tls);
        Step { session: self, to_send, unread: input.to_vec(), finished }
    }

    /// Feeds TLS one record. Returns whether the handshake is finished.
    fn take_record(&mut self, mut record: &[u8]) -> Result<bool, HandshakeError> {
        while !record.is_empty() {
            if !matches!(self.tls.read_tls(&mut record), Ok(1..)) {
                return Err(HandshakeError::Ended("TLS was closed".to_owned()));
            }
            self.tls.process_new_packets()?;
        }
        let Some(hello) = &mut self.hello else { return Ok(!self.tls.is_handshaking()) };
        // This read always ends in "would block", having appended all that there is.
        drop(self.tls.reader().read_to_end(hello));
        Ok(!self.tls.is_handshaking() && whole_hello(hello).is_some())
    }
}

impl Agreed {
    /// Returns the peer's SubjectPublicKeyInfo.
    pub fn peer_key(&self) -> &[u8] {
        self.tls.peer_certificates().and_then(|keys| keys.first()).map_or(&[], |key| key)
    }

    /// Sends the server's hello.
    pub fn send_hello(&mut self, host: &mut dyn Host, connection: Handle, hello: &[u8]) {
        write_hello(&mut self.tls, hello);
        host.send(connection, &output(&mut self.tls));
    }

    /// Returns the chain to the server, and the chain to the client.
    pub fn chains(&self) -> Result<(Chain, Chain), HandshakeError> {
        let mut seeds = Zeroizing::new([[0; 32]; 4]);
        self.tls.export_keying_material(seeds.as_flattened_mut(), b"EXPORTER-modbus-s", Some(&[]))?;
        let [to_server_a, to_server_b, to_client_a, to_client_b] = &*seeds;
        Ok((Chain::new(to_server_a, to_server_b), Chain::new(to_client_a, to_client_b)))
    }
}

/// Returns all that TLS has to send.
pub fn output(tls: &mut Connection) -> Vec<u8> {
    let mut bytes = Vec::new();
    while tls.wants_write() && tls.write_tls(&mut bytes).is_ok() {}
    bytes
}

fn write_hello(tls: &mut Connection, hello: &[u8]) {
    // TLS buffers 64 KiB, so this cannot fail; if it did, the peer would time out.
    drop(tls.writer().write_all(&[&(hello.len() as u16).to_be_bytes(), hello].concat()));
}

fn whole_hello(plain: &[u8]) -> Option<&[u8]> {
    let (length, rest) = plain.split_first_chunk()?;
    rest.get(..u16::from_be_bytes(*length).into())
}

fn split_record(input: &[u8]) -> Option<(&[u8], &[u8])> {
    let &[.., high, low] = input.first_chunk::<RECORD_HEADER>()?;
    input.split_at_checked(RECORD_HEADER + usize::from(u16::from_be_bytes([high, low])))
}
