//! A plain Modbus/TCP master that asks one thing at a time.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, ensure};
use protocols::{Decoder, Message, Protocol, Tag, UnitId};
use socket2::{Domain, Socket, Type};

/// A reply is awaited for this long, which is more than a route's default time-out.
const PATIENCE: Duration = Duration::from_secs(10);

/// A connection to a route or a PLC.
pub(crate) struct Hmi<Stream = TcpStream> {
    pub stream: Stream,
    decoder: Decoder,
    tag: Tag,
    unit: UnitId,
    wire: Vec<u8>,
}

impl Hmi {
    pub(crate) fn connect(address: SocketAddr, source: Option<IpAddr>) -> anyhow::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if let Some(source) = source {
            socket.bind(&SocketAddr::new(source, 0).into())?;
        }
        socket
            .connect_timeout(&address.into(), PATIENCE)
            .with_context(|| format!("cannot connect to {address}"))?;
        socket.set_tcp_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(Self {
            stream: socket.into(),
            decoder: Protocol::Modbus.decoder(),
            tag: Tag::default(),
            unit: UnitId::default(),
            wire: Vec::new(),
        })
    }

    pub(crate) fn ask(&mut self, unit: UnitId, request: &[u8]) -> anyhow::Result<Vec<u8>> {
        self.send(unit, request)?;
        self.await_reply()
    }

    pub(crate) fn await_reply(&mut self) -> anyhow::Result<Vec<u8>> {
        loop {
            if let Some(reply) = self.receive()? {
                return Ok(reply);
            }
        }
    }

    pub(crate) fn into_nonblocking(self) -> anyhow::Result<Hmi<mio::net::TcpStream>> {
        let Self { stream, decoder, tag, unit, wire } = self;
        stream.set_nonblocking(true)?;
        Ok(Hmi { stream: mio::net::TcpStream::from_std(stream), decoder, tag, unit, wire })
    }
}

impl<Stream: Read + Write> Hmi<Stream> {
    pub(crate) fn send(&mut self, unit: UnitId, request: &[u8]) -> anyhow::Result<()> {
        self.tag = Tag((self.tag.0 + 1) & 0xffff);
        self.unit = unit;
        self.wire.clear();
        self.decoder.codec.encode(self.tag, unit, request, &mut self.wire);
        Ok(self.stream.write_all(&self.wire)?)
    }

    /// Reads once, and returns the reply if that completed it.
    pub(crate) fn receive(&mut self) -> anyhow::Result<Option<Vec<u8>>> {
        let mut buffer = [0; 512];
        let count = self.stream.read(&mut buffer).context("no reply")?;
        ensure!(count > 0, "the connection was closed");
        self.decoder.push(buffer.get(..count).unwrap_or_default());
        let Some(Message { tag, unit, pdu }) = self.decoder.next_message()? else { return Ok(None) };
        ensure!(
            tag == self.tag && unit == self.unit,
            "a reply has another transaction id or unit than its request"
        );
        Ok(Some(pdu))
    }
}
