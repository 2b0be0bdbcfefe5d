//! Modbus on TCP and on UDP: the seven-byte MBAP header.

use std::collections::VecDeque;

use super::codec::Codec;
use crate::dialect::Dialect;
use crate::message::{Malformed, Message, Tag, UnitId};
use crate::modbus::length::{self, Length};
use crate::modbus::limits::MAX_VENDOR_PDU;
use crate::modbus::{Modbus, crc, request};
use crate::reader::require;
use crate::variant::Variant;

/// This many tags are remembered, which is more than the requests that can await a late reply.
const TAGS_KEPT: usize = 256;

/// The codec for Modbus/TCP.
#[derive(Default)]
pub(crate) struct Mbap {
    /// Whether a frame has passed in either direction.
    in_use: bool,
}

impl Codec for Mbap {
    fn decode(&mut self, input: &mut &[u8]) -> Result<Option<Message>, Malformed> {
        // An RTU request for address 0 passes for a header, and only its CRC tells. Later in a
        // connection a matching CRC would be chance.
        if !self.in_use && is_rtu_request(input) {
            return Err(Malformed(
                "this is Modbus RTU, not Modbus/TCP; set the sender to Modbus/TCP, or protocol = \"rtu-over-tcp\"",
            ));
        }
        if !self.in_use && is_ascii_frame(input) {
            return Err(Malformed("this is Modbus ASCII, not Modbus/TCP; set protocol = \"ascii-over-tcp\""));
        }
        let Some((&[tag_high, tag_low, pid_high, pid_low, length_high, length_low], rest)) =
            input.split_first_chunk()
        else {
            return Ok(None);
        };
        let length = usize::from(u16::from_be_bytes([length_high, length_low]));
        let is_header = [pid_high, pid_low] == [0, 0] && (2..=MAX_VENDOR_PDU + 1).contains(&length);
        require(is_header, "the bytes are not a Modbus/TCP frame")?;
        let Some(([unit, pdu @ ..], after)) = rest.split_at_checked(length) else { return Ok(None) };
        self.in_use = true;
        *input = after;
        let tag = Tag(u16::from_be_bytes([tag_high, tag_low]).into());
        Ok(Some(Message { tag, unit: UnitId(*unit), pdu: pdu.to_vec() }))
    }

    fn encode(&mut self, tag: Tag, unit: UnitId, pdu: &[u8], out: &mut Vec<u8>) {
        self.in_use = true;
        append_frame(tag, unit, pdu, out);
    }

    fn reply_tag(&self, serial: u16, _: UnitId, _: &[u8]) -> Option<Tag> {
        Some(Tag(serial.into()))
    }
}

/// The codec for Modbus/UDP, with one frame in each datagram.
pub(crate) struct Datagrams {
    pub(crate) ignores_length: bool,
}

impl Codec for Datagrams {
    fn decode(&mut self, input: &mut &[u8]) -> Result<Option<Message>, Malformed> {
        const NO_FRAME: Malformed = Malformed("the datagram is not one Modbus frame");
        let [tag_high, tag_low, 0, 0, high, low, unit, ref pdu @ ..] = *std::mem::take(input) else {
            return Err(NO_FRAME);
        };
        let is_as_stated = usize::from(u16::from_be_bytes([high, low])) == pdu.len() + 1;
        require(
            (1..=MAX_VENDOR_PDU).contains(&pdu.len()) && (is_as_stated || self.ignores_length),
            NO_FRAME.0,
        )?;
        let tag = Tag(u16::from_be_bytes([tag_high, tag_low]).into());
        Ok(Some(Message { tag, unit: UnitId(unit), pdu: pdu.to_vec() }))
    }

    fn encode(&mut self, tag: Tag, unit: UnitId, pdu: &[u8], out: &mut Vec<u8>) {
        append_frame(tag, unit, pdu, out);
    }

    fn reply_tag(&self, serial: u16, _: UnitId, _: &[u8]) -> Option<Tag> {
        Some(Tag(serial.into()))
    }
}

/// The codec for a device whose header states a wrong length. A reply ends where its function says, and what follows
/// is skipped up to a header with a tag that was sent.
#[derive(Default)]
pub(crate) struct ByFunction {
    /// The tags that await a reply, newest first.
    tags: VecDeque<Tag>,
    request: Vec<u8>,
    /// Bytes after a reply that may yet begin a header. They must not pass for half a message.
    spare: Vec<u8>,
}

impl ByFunction {
    /// Takes bytes until `spare` holds a tag and the protocol's zeros. Returns the tag.
    fn find_header(&mut self, input: &mut &[u8]) -> Option<Tag> {
        loop {
            if let [high, low, second, third] = self.spare[..] {
                let tag = Tag(u16::from_be_bytes([high, low]).into());
                if [second, third] == [0, 0] && self.tags.contains(&tag) {
                    return Some(tag);
                }
                self.spare.remove(0);
            }
            self.spare.push(*input.split_off_first()?);
        }
    }
}

impl Codec for ByFunction {
    fn decode(&mut self, input: &mut &[u8]) -> Result<Option<Message>, Malformed> {
        let Some(tag) = self.find_header(input) else { return Ok(None) };
        let [high, low, unit, ref rest @ ..] = **input else { return Ok(None) };
        let length = match length::of_reply(rest, &self.request) {
            Length::Known(length) => length,
            Length::Untold => usize::from(u16::from_be_bytes([high, low])).saturating_sub(1),
            Length::Pending if rest.len() <= MAX_VENDOR_PDU => return Ok(None),
            Length::Pending => 0,
        };
        require((1..=MAX_VENDOR_PDU).contains(&length), "the bytes are not a Modbus/TCP frame")?;
        let Some((pdu, after)) = rest.split_at_checked(length) else { return Ok(None) };
        self.spare.clear();
        // Fewer tags leave fewer ways to see a header in padding. After an acknowledgement more may come.
        if !Modbus.is_provisional(pdu) {
            self.tags.retain(|open| *open != tag);
        }
        *input = after;
        Ok(Some(Message { tag, unit: UnitId(unit), pdu: pdu.to_vec() }))
    }

    fn encode(&mut self, tag: Tag, unit: UnitId, pdu: &[u8], out: &mut Vec<u8>) {
        self.tags.truncate(TAGS_KEPT - 1);
        self.tags.push_front(tag);
        pdu.clone_into(&mut self.request);
        append_frame(tag, unit, pdu, out);
    }

    fn reply_tag(&self, serial: u16, _: UnitId, _: &[u8]) -> Option<Tag> {
        Some(Tag(serial.into()))
    }
}

fn append_frame(tag: Tag, unit: UnitId, pdu: &[u8], out: &mut Vec<u8>) {
    out.extend((tag.0 as u16).to_be_bytes());
    out.extend([0, 0]);
    out.extend((pdu.len() as u16 + 1).to_be_bytes());
    out.push(unit.0);
    out.extend_from_slice(pdu);
}

fn is_ascii_frame(bytes: &[u8]) -> bool {
    let [b':', digits @ ..] = bytes else { return false };
    digits.first_chunk::<4>().is_some_and(|four| four.iter().all(u8::is_ascii_hexdigit))
}
fn is_rtu_request(bytes: &[u8]) -> bool {
    crc::frame(bytes, bytes.len())
        .is_some_and(|(_, pdu)| request::parse(&Variant::STRICT, pdu).is_ok_and(|account| account.complete))
}
