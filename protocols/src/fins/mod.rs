//! Omron FINS. On UDP a PDU is a FINS frame; on TCP it is what follows the length of a FINS/TCP message.

mod command;
mod framing;
mod memory;

pub(crate) use framing::{Datagrams, Stream};

use crate::function::operations;
use crate::reader::{require, words};
use crate::{Account, Destination, Dialect, Malformed, Misfit, Refusal, UnitId};

operations! {
    CONNECT = "fins.connect", Read, "exchange node addresses";
    READ = "fins.read", Read, "read memory";
    STATUS = "fins.status", Read, "read identity, status or the error log";
    CLOCK_READ = "fins.clock-read", Read, "read the clock";
    WRITE = "fins.write", Command, "write, fill or copy memory";
    CLOCK_WRITE = "fins.clock-write", Command, "set the clock";
    FORCE = "fins.force", Command, "force bits, or release them";
    CONTROL = "fins.control", Command, "run, stop or reset";
    MAINTAIN = "fins.maintain", Command, "clear errors and counters, or take the access right";
    PROGRAM_READ = "fins.program-read", Command, "read the program or parameters";
    PROGRAM_WRITE = "fins.program-write", Command, "change the program or parameters";
    FILE_READ = "fins.file-read", Command, "read files";
    FILE_WRITE = "fins.file-write", Command, "change files";
    OTHER = "fins.other", Opaque, "not understood";
}

/// FINS/TCP's command and error code, for a FINS frame and for a request for a node address.
const CARRIES_FRAME: [u8; 8] = [0, 0, 0, 2, 0, 0, 0, 0];
const ASKS_ADDRESS: [u8; 8] = [0; 8];
/// Bits of the end code that tell of the CPU's state or of a relay, not of the command.
const END_CODE_FLAGS: u16 = 0x80c0;

pub(crate) struct Fins {
    pub(crate) over_tcp: bool,
}

#[derive(Clone, Copy)]
struct Frame<'a> {
    control: u8,
    /// Network, node and unit.
    to: [u8; 3],
    from: [u8; 3],
    service_id: u8,
    command: u16,
    body: &'a [u8],
}

impl<'a> Frame<'a> {
    const SERVICE_ID_AT: usize = 9;

    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (
            &[control, _, _, to_network, to_node, to_unit, network, node, unit, service_id, high, low],
            body,
        ) = bytes.split_first_chunk()?;
        Some(Self {
            control,
            to: [to_network, to_node, to_unit],
            from: [network, node, unit],
            service_id,
            command: u16::from_be_bytes([high, low]),
            body,
        })
    }

    fn is_response(self) -> bool {
        self.control & 0x40 != 0
    }

    fn wants_response(self) -> bool {
        self.control & 0x41 == 0
    }

    /// The unit that is asked, or that answers.
    fn unit(self) -> UnitId {
        let [.., unit] = if self.is_response() { self.from } else { self.to };
        UnitId(unit)
    }
}

impl Fins {
    fn envelope(&self) -> &'static [u8] {
        if self.over_tcp { &CARRIES_FRAME } else { &[] }
    }

    fn frame<'a>(&self, pdu: &'a [u8]) -> Option<Frame<'a>> {
        Frame::parse(pdu.strip_prefix(self.envelope())?)
    }

    fn asks_address(&self, pdu: &[u8]) -> bool {
        self.over_tcp && pdu.strip_prefix(&ASKS_ADDRESS).is_some_and(|node| node.len() == 4)
    }
}

impl Dialect for Fins {
    fn pid(&self) -> u16 {
        if self.over_tcp { 2 } else { 3 }
    }

    fn account(&self, unit: UnitId, request: &[u8]) -> Result<Account, Malformed> {
        if self.asks_address(request) {
            return Ok(Account::of(CONNECT, Vec::new()));
        }
        let frame = self
            .frame(request)
            .filter(|_| request.len() <= framing::MAX_PDU)
            .ok_or(Malformed("it is not a FINS frame"))?;
        // The whitelist judges the link's unit, and the PLC obeys the frame's.
        require(frame.unit() == unit, "its unit is not the one that the link frame names")?;
        let account = if frame.is_response() {
            Account::without_addresses(OTHER)
        } else {
            command::parse(frame.command, frame.body)?
        };
        let [network, node, _] = frame.to;
        Ok(Account { destination: Some(Destination { network, node }), ..account })
    }

    fn refusal(&self, request: &[u8], why: Refusal) -> Option<Vec<u8>> {
        if self.asks_address(request) {
            // An error notice: all connections are in use.
            return Some(vec![0, 0, 0, 3, 0, 0, 0, 0x20]);
        }
        let asked = self.frame(request).filter(|frame| frame.wants_response())?;
        let end_code: u16 = match why {
            Refusal::Denied => 0x2102,
            Refusal::Malformed => 0x1004,
            Refusal::Busy => 0x0204,
            Refusal::Unreachable => 0x0201,
            Refusal::NoReply => 0x0205,
        };
        Some(
            [
                self.envelope(),
                &[0xc0, 0, 2],
                &asked.from,
                &asked.to,
                &[asked.service_id],
                &asked.command.to_be_bytes(),
                &end_code.to_be_bytes(),
            ]
            .concat(),
        )
    }

    fn check_reply(&self, request: &[u8], reply: &[u8]) -> Result<(), Misfit> {
        match (self.frame(request), self.frame(reply)) {
            (None, None) => Ok(()),
            // Addresses are not compared: a PLC asked as node 0 answers with its real number.
            (Some(asked), Some(reply)) if reply.is_response() && reply.command == asked.command => {
                if reply.body.len() >= 2 { Ok(()) } else { Err(Misfit::Size) }
            }
            _ => Err(Misfit::Function),
        }
    }

    fn error_code(&self, reply: &[u8]) -> Option<u16> {
        Some(u16::from_be_bytes(*self.frame(reply)?.body.first_chunk()?) & !END_CODE_FLAGS)
            .filter(|code| *code != 0)
    }

    fn values_read(&self, account: &Account, reply: &[u8]) -> Vec<Vec<u16>> {
        match (self.frame(reply), account.reads().next()) {
            (Some(Frame { command: 0x0101, body: [_, _, data @ ..], .. }), Some(region))
                if data.len() == region.count() * 2 =>
            {
                vec![words(data)]
            }
            _ => Vec::new(),
        }
    }

    fn is_stateful(&self) -> bool {
        self.over_tcp
    }
}
