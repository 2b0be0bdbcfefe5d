//! What the gateways need to know of any protocol.

use std::fmt;
use std::str::FromStr;

use crate::fins::{self, Fins};
use crate::modbus::{Mbap, Modbus, Rtu};
use crate::s7::{S7, Tpkt};
use crate::{Account, Function};

/// How an HMI or a device is spoken to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub enum Protocol {
    #[default]
    Modbus,
    RtuOverTcp,
    Rtu,
    S7,
    FinsTcp,
    FinsUdp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Transport {
    Tcp,
    Udp,
    Serial,
}

impl Protocol {
    pub const ALL: &[Self] =
        &[Self::Modbus, Self::RtuOverTcp, Self::Rtu, Self::S7, Self::FinsTcp, Self::FinsUdp];

    pub fn name(self) -> &'static str {
        match self {
            Self::Modbus => "modbus",
            Self::RtuOverTcp => "rtu-over-tcp",
            Self::Rtu => "rtu",
            Self::S7 => "s7",
            Self::FinsTcp => "fins-tcp",
            Self::FinsUdp => "fins-udp",
        }
    }

    pub fn dialect(self) -> &'static dyn Dialect {
        match self {
            Self::Modbus | Self::RtuOverTcp | Self::Rtu => &Modbus,
            Self::S7 => &S7,
            Self::FinsTcp => &Fins { over_tcp: true },
            Self::FinsUdp => &Fins { over_tcp: false },
        }
    }

    pub fn decoder(self) -> Decoder {
        let codec: Box<dyn Codec> = match self {
            Self::Modbus => Box::new(Mbap::default()),
            Self::RtuOverTcp | Self::Rtu => Box::new(Rtu::default()),
            Self::S7 => Box::new(Tpkt::default()),
            Self::FinsTcp => Box::new(fins::Stream),
            Self::FinsUdp => Box::new(fins::Datagrams),
        };
        Decoder { codec, buffer: Vec::new(), consumed: 0 }
    }

    pub fn transport(self) -> Transport {
        match self {
            Self::Rtu => Transport::Serial,
            Self::FinsUdp => Transport::Udp,
            _ => Transport::Tcp,
        }
    }

    /// A serial line has no transaction ids, and unit 0 on it is a broadcast.
    pub fn is_serial_line(self) -> bool {
        matches!(self, Self::Rtu | Self::RtuOverTcp)
    }

    /// The protocol that HMIs use to reach a device of this one.
    pub fn hmi_side(self) -> Self {
        if self.is_serial_line() { Self::Modbus } else { self }
    }

    pub fn from_pid(pid: u16) -> Option<Self> {
        Self::ALL.iter().copied().find(|protocol| protocol.dialect().pid() == pid)
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Protocol {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        Self::ALL.iter().copied().find(|protocol| protocol.name().eq_ignore_ascii_case(text)).ok_or_else(
            || {
                let names: Vec<&str> = Self::ALL.iter().map(|protocol| protocol.name()).collect();
                format!("expected one of {}", names.join(", "))
            },
        )
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct UnitId(pub u8);

impl UnitId {
    pub const BROADCAST: Self = Self(0);
}

impl fmt::Display for UnitId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The number of the role that a request acts in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Level(pub u8);

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What pairs a reply with its request on one connection, such as Modbus' transaction id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Tag(pub u32);

#[derive(Debug, Clone, PartialEq)]
pub struct Message {
    pub tag: Tag,
    pub unit: UnitId,
    pub pdu: Vec<u8>,
}

/// Bytes that break the protocol's rules. The text never quotes them.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub &'static str);

/// How a reply fails to answer its request.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum Misfit {
    #[error("it comes from another unit")]
    Unit,
    #[error("it has another function")]
    Function,
    #[error("it has the wrong size")]
    Size,
    #[error("it does not echo the request")]
    Echo,
}

/// Why a gateway answers in the device's place.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Refusal {
    Denied,
    Malformed,
    Busy,
    /// Certainly not executed.
    Unreachable,
    /// The outcome is unknown.
    NoReply,
}

/// The meaning of a protocol's PDUs.
pub trait Dialect: Sync {
    /// The value of the link frame's PID field.
    fn pid(&self) -> u16;

    /// Parses a request strictly.
    fn account(&self, unit: UnitId, request: &[u8]) -> Result<Account, Malformed>;

    /// The function of a request that does not parse, if it can be told.
    fn claimed_function(&self, _request: &[u8]) -> Option<Function> {
        None
    }

    /// The protocol's own way to say no, if it has one for this request.
    fn refusal(&self, request: &[u8], why: Refusal) -> Option<Vec<u8>>;

    fn check_reply(&self, request: &[u8], reply: &[u8]) -> Result<(), Misfit>;

    /// The error that a reply reports, if any.
    fn error_code(&self, reply: &[u8]) -> Option<u16>;

    /// The values in a fitting reply, a list for each read of `account` as far as they are known.
    fn values_read(&self, account: &Account, reply: &[u8]) -> Vec<Vec<u16>>;

    /// Whether the device goes on sending what the request asks for.
    fn subscribes(&self, _request: &[u8]) -> bool {
        false
    }

    /// Whether a connection has state, so that it cannot be shared or silently replaced.
    fn is_stateful(&self) -> bool {
        false
    }
}

/// The framing of one connection.
pub trait Codec: Send {
    /// Takes bytes from the front of `input`. `None` with nothing taken means that more are needed.
    fn decode(&mut self, input: &mut &[u8]) -> Result<Option<Message>, Malformed>;

    fn encode(&mut self, tag: Tag, unit: UnitId, pdu: &[u8], out: &mut Vec<u8>);

    /// The tag that the reply will carry if this is sent as request number `serial`; `None` if no reply comes.
    fn reply_tag(&self, serial: u16, unit: UnitId, pdu: &[u8]) -> Option<Tag>;

    /// Whether the first fragments of a message have been taken and the rest is due.
    fn is_mid_message(&self) -> bool {
        false
    }
}

/// A codec with the bytes that it has not taken yet.
pub struct Decoder {
    pub codec: Box<dyn Codec>,
    buffer: Vec<u8>,
    consumed: usize,
}

impl Decoder {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.drain(..self.consumed);
        self.consumed = 0;
        self.buffer.extend_from_slice(bytes);
    }

    pub fn next_message(&mut self) -> Result<Option<Message>, Malformed> {
        loop {
            let mut input = self.buffer.get(self.consumed..).unwrap_or_default();
            let before = input.len();
            if before == 0 {
                return Ok(None);
            }
            let message = self.codec.decode(&mut input)?;
            self.consumed += before - input.len();
            if message.is_some() || input.len() == before {
                return Ok(message);
            }
        }
    }

    pub fn is_mid_message(&self) -> bool {
        self.consumed < self.buffer.len() || self.codec.is_mid_message()
    }

    pub fn discard(&mut self) {
        self.consumed = self.buffer.len();
    }
}
