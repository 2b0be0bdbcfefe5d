//! Omron FINS. On UDP a PDU is a FINS frame; on TCP it is what follows the length of a FINS/TCP message.

mod areas;
mod command;
pub(crate) mod frame;
mod memory;

use self::frame::{CARRIES_FRAME, Frame, MAX_PDU};
use crate::account::{Account, Destination};
use crate::dialect::Dialect;
use crate::function::Function;
use crate::message::{Malformed, Misfit, Refusal, UnitId};
use crate::operations::fins::{CONNECT, OTHER};
use crate::reader::{require, words};
use crate::variant::Variant;

/// FINS/TCP's command and error code in a request for a node address.
const ASKS_ADDRESS: [u8; 8] = [0; 8];
/// Bits of the end code that tell of the CPU's state or of a relay, not of the command.
const END_CODE_FLAGS: u16 = 0x80c0;
/// The end code of a node that has passed a command on, and had no answer.
const RESPONSE_TIMEOUT: u16 = 0x0205;

/// The FINS dialect, on one of its two transports.
pub(crate) struct Fins {
    over_tcp: bool,
}

impl Fins {
    pub(crate) const TCP: Self = Self { over_tcp: true };
    pub(crate) const UDP: Self = Self { over_tcp: false };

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

    fn parse(&self, variant: &Variant, unit: UnitId, request: &[u8]) -> Result<Account, Malformed> {
        if self.asks_address(request) {
            return Ok(Account::of(CONNECT, Vec::new()));
        }
        let frame = match self.frame(request) {
            Some(frame) if request.len() <= MAX_PDU => frame,
            _ => return Err(Malformed("it is not a FINS frame")),
        };
        // The whitelist judges the link's unit, and the PLC obeys the frame's.
        require(frame.unit() == unit, "its unit is not the one that the link frame names")?;
        let account = if frame.is_response() {
            Account::without_addresses(OTHER)
        } else {
            command::parse(variant, frame.command, frame.body)?
        };
        let [network, node, _] = frame.to;
        Ok(Account { destination: Some(Destination { network, node }), ..account })
    }

    fn refusal(&self, request: &[u8], why: Refusal) -> Option<Vec<u8>> {
        if self.asks_address(request) {
            // These are Omron's codes for a protected node, an unsupported command, and all connections in use.
            let error = match why {
                Refusal::Denied => 0x22,
                Refusal::Malformed => 0x03,
                Refusal::Busy => 0x20,
                Refusal::Unreachable | Refusal::NoReply => return None,
            };
            return Some([[0, 0, 0, 1, 0, 0, 0, error], [0; 8]].concat());
        }
        let asked = self.frame(request).filter(|frame| frame.wants_response())?;
        let end_code: u16 = match why {
            Refusal::Denied => 0x2102,
            Refusal::Malformed => 0x1004,
            Refusal::Busy => 0x0204,
            Refusal::Unreachable => 0x0201,
            Refusal::NoReply => RESPONSE_TIMEOUT,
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

    fn closes_on_refusing(&self, request: &[u8]) -> bool {
        self.asks_address(request)
    }

    fn check_reply_as(&self, _: &Variant, request: &[u8], reply: &[u8]) -> Result<(), Misfit> {
        match (self.frame(request), self.frame(reply)) {
            (None, None) => Ok(()),
            // Addresses are not compared: a PLC asked as node 0 answers with its real number.
            (Some(asked), Some(reply)) if reply.is_response() && reply.command == asked.command => {
                if reply.body.len() >= 2 { Ok(()) } else { Err(Misfit::Size) }
            }
            _ => Err(Misfit::Function),
        }
    }

    fn is_inconclusive(&self, reply: &[u8]) -> bool {
        self.error_code(reply) == Some(RESPONSE_TIMEOUT)
    }

    fn error_code(&self, reply: &[u8]) -> Option<u16> {
        let end_code = u16::from_be_bytes(*self.frame(reply)?.body.first_chunk()?);
        match end_code & !END_CODE_FLAGS {
            0 => None,
            error => Some(error),
        }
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

    fn opener(&self) -> Option<Function> {
        if self.over_tcp { Some(CONNECT) } else { None }
    }
}
