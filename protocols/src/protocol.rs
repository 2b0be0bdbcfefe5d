//! The one table that says what each protocol's name stands for.

use std::fmt;
use std::str::FromStr;

use crate::dialect::Dialect;
use crate::fins::Fins;
use crate::framing::ascii::Ascii;
use crate::framing::mbap::{self, Mbap};
use crate::framing::rtu::Rtu;
use crate::framing::rtu_station::RtuStation;
use crate::framing::tpkt::Tpkt;
use crate::framing::{Codec, Decoder, Wiring, fins};
use crate::modbus::Modbus;
use crate::s7::S7;

/// How an HMI or a device is spoken to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub enum Protocol {
    /// Modbus/TCP.
    #[default]
    Modbus,
    /// Modbus RTU frames on a TCP connection, as serial device servers pass them.
    RtuOverTcp,
    /// Modbus RTU on a local serial port.
    Rtu,
    /// Siemens S7comm on ISO-on-TCP.
    S7,
    /// Omron FINS/TCP.
    FinsTcp,
    /// Omron FINS/UDP.
    FinsUdp,
    /// Modbus with its MBAP header in UDP datagrams.
    ModbusUdp,
    /// Modbus ASCII frames on a TCP connection.
    AsciiOverTcp,
    /// Modbus ASCII on a local serial port.
    Ascii,
}

/// What carries a protocol's bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Transport {
    /// A TCP connection.
    Tcp,
    /// UDP datagrams.
    Udp,
    /// A local serial port.
    Serial,
}

/// The rule that says which reply answers which request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Discipline {
    /// Each request has an id, so HMIs can share a connection.
    ById,
    /// One request at a time, on a line that several stations hear.
    ByTurn,
    /// The connection holds one HMI's state, and ends with it.
    OwnConnection,
}

/// The kind of codec that a protocol uses.
#[derive(Clone, Copy)]
enum Framing {
    Mbap,
    MbapDatagrams,
    Rtu,
    Ascii,
    Tpkt,
    FinsStream,
    FinsDatagrams,
}

/// The parts that make up one protocol.
struct Row {
    name: &'static str,
    dialect: &'static dyn Dialect,
    framing: Framing,
    transport: Transport,
    discipline: Discipline,
}

impl Protocol {
    /// Every protocol.
    pub const ALL: &[Self] = &[
        Self::Modbus,
        Self::RtuOverTcp,
        Self::Rtu,
        Self::S7,
        Self::FinsTcp,
        Self::FinsUdp,
        Self::ModbusUdp,
        Self::AsciiOverTcp,
        Self::Ascii,
    ];

    #[rustfmt::skip]
    fn row(self) -> Row {
        use Discipline::{ById, ByTurn, OwnConnection};
        use Transport::{Serial, Tcp, Udp};
        let row = |name, dialect: &'static dyn Dialect, framing, transport, discipline| Row { name, dialect, framing, transport, discipline };
        match self {
            Self::Modbus       => row("modbus",         &Modbus,     Framing::Mbap,          Tcp,    ById),
            Self::ModbusUdp    => row("modbus-udp",     &Modbus,    Framing::MbapDatagrams, Udp,    ById),
            Self::RtuOverTcp   => row("rtu-over-tcp",   &Modbus,    Framing::Rtu,           Tcp,    ByTurn),
            Self::Rtu          => row("rtu",            &Modbus,    Framing::Rtu,           Serial, ByTurn),
            Self::AsciiOverTcp => row("ascii-over-tcp", &Modbus,    Framing::Ascii,         Tcp,    ByTurn),
            Self::Ascii        => row("ascii",          &Modbus,    Framing::Ascii,         Serial, ByTurn),
            Self::S7           => row("s7",             &S7,        Framing::Tpkt,          Tcp,    OwnConnection),
            Self::FinsTcp      => row("fins-tcp",       &Fins::TCP, Framing::FinsStream,    Tcp,    OwnConnection),
            Self::FinsUdp      => row("fins-udp",       &Fins::UDP, Framing::FinsDatagrams, Udp,    ById),
        }
    }

    /// Returns the name that configurations use.
    pub fn name(self) -> &'static str {
        self.row().name
    }

    /// Returns the dialect, which knows what the PDUs mean.
    pub fn dialect(self) -> &'static dyn Dialect {
        self.row().dialect
    }

    /// Returns what carries the bytes.
    pub fn transport(self) -> Transport {
        self.row().transport
    }

    /// Returns the rule that pairs replies with requests.
    pub fn discipline(self) -> Discipline {
        self.row().discipline
    }

    /// Makes a master's decoder for a device that keeps to the specification.
    pub fn decoder(self) -> Decoder {
        self.decoder_with(Wiring::default())
    }

    /// Makes a master's decoder for a device with settings of its own.
    pub fn decoder_with(self, Wiring { variant, source_node }: Wiring) -> Decoder {
        let codec: Box<dyn Codec> = match self.row().framing {
            Framing::Mbap if variant.takes_any_length => Box::new(mbap::ByFunction::default()),
            Framing::Mbap => Box::new(Mbap::default()),
            Framing::MbapDatagrams => Box::new(mbap::Datagrams { ignores_length: variant.takes_any_length }),
            Framing::Rtu => Box::new(Rtu::new(variant)),
            Framing::Ascii => Box::new(Ascii::default()),
            Framing::Tpkt => Box::new(Tpkt::default()),
            Framing::FinsStream => Box::new(fins::Stream),
            Framing::FinsDatagrams => Box::new(fins::Datagrams::new(source_node)),
        };
        Decoder::new(codec)
    }

    /// Makes a station's decoder, which takes requests and sends replies.
    pub fn station_decoder(self) -> Decoder {
        match self.row().framing {
            Framing::Rtu => Decoder::new(Box::new(RtuStation::default())),
            _ => self.decoder(),
        }
    }

    /// Whether seven bits hold each of its characters.
    pub fn is_text(self) -> bool {
        matches!(self.row().framing, Framing::Ascii)
    }

    /// Whether the device may derive the address that it answers to from the request.
    pub fn has_source_nodes(self) -> bool {
        matches!(self.row().framing, Framing::FinsDatagrams)
    }

    /// Whether the device is on a serial line, local or behind TCP. Such a line has no transaction ids, and unit 0 on
    /// it is a broadcast.
    pub fn is_serial_line(self) -> bool {
        self.discipline() == Discipline::ByTurn
    }

    /// Whether its HMIs are known to take any reply for that to their latest request.
    pub fn has_heedless_hmis(self) -> bool {
        self == Self::FinsUdp
    }

    /// Returns the first protocol with the same dialect, which stands for them all on a link.
    pub fn hmi_side(self) -> Self {
        Self::from_pid(self.dialect().pid()).unwrap_or(self)
    }

    /// Returns the protocol that a link frame's PID stands for.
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
        if let Some(protocol) = Self::ALL.iter().find(|protocol| protocol.name().eq_ignore_ascii_case(text)) {
            return Ok(*protocol);
        }
        let names: Vec<&str> = Self::ALL.iter().map(|protocol| protocol.name()).collect();
        Err(format!("expected one of {}", names.join(", ")))
    }
}
