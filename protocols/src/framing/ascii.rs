//! Modbus ASCII framing: a colon, then unit, PDU and LRC in hex, then CR LF. It is the same both ways.

use super::codec::Codec;
use crate::message::{Malformed, Message, Tag, UnitId};
use crate::modbus::limits::{EXCEPTION, MAX_VENDOR_PDU};

const MAX_DIGITS: usize = 2 * (MAX_VENDOR_PDU + 2);
const BAD_FRAME: Malformed =
    Malformed("the LRC is wrong, or the frame is not hex; check baud rate, parity, `data_bits` and wiring");

/// The codec for Modbus ASCII.
#[derive(Default)]
pub(crate) struct Ascii {
    /// The tag of the last frame that was sent. ASCII has no transaction id, so whatever comes gets this tag.
    tag: Tag,
    /// That frame's unit and function.
    sent: Option<[u8; 2]>,
}

fn sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, byte| sum.wrapping_add(*byte))
}

impl Ascii {
    fn may_answer(&self, digits: &[u8]) -> bool {
        let start = digits.get(..4).and_then(|digits| hex::decode(digits).ok());
        matches!(start.as_deref(), Some(&[unit, code]) if Some([unit, code & !EXCEPTION]) == self.sent)
    }
}

impl Codec for Ascii {
    fn decode(&mut self, input: &mut &[u8]) -> Result<Option<Message>, Malformed> {
        let noise = input.iter().position(|byte| *byte == b':').unwrap_or(input.len());
        *input = input.get(noise..).unwrap_or_default();
        let Some((_, rest)) = input.split_first() else { return Ok(None) };
        let line_end = rest.iter().position(|byte| matches!(byte, b':' | b'\n'));
        let Some((line, after)) = line_end.and_then(|end| rest.split_at_checked(end)) else {
            if rest.len() <= MAX_DIGITS + 1 {
                return Ok(None);
            }
            *input = &[];
            return Err(Malformed("the bytes are not a Modbus ASCII frame"));
        };
        // A colon begins a new frame, whatever came before it.
        let Some(after) = after.strip_prefix(b"\n") else {
            *input = after;
            return Ok(None);
        };
        *input = after;
        let digits = line.strip_suffix(b"\r").filter(|digits| digits.len() <= MAX_DIGITS);
        match digits.and_then(|digits| hex::decode(digits).ok()).as_deref() {
            Some(bytes @ [unit, pdu @ .., _]) if !pdu.is_empty() && sum(bytes) == 0 => {
                Ok(Some(Message { tag: self.tag, unit: UnitId(*unit), pdu: pdu.to_vec() }))
            }
            _ if self.may_answer(line) => Err(Malformed::DAMAGED_REPLY),
            _ => Err(BAD_FRAME),
        }
    }

    fn encode(&mut self, tag: Tag, unit: UnitId, pdu: &[u8], out: &mut Vec<u8>) {
        if unit != UnitId::BROADCAST {
            self.tag = tag;
            self.sent = pdu.first().map(|code| [unit.0, *code]);
        }
        let lrc = sum(pdu).wrapping_add(unit.0).wrapping_neg();
        out.push(b':');
        out.extend(hex::encode_upper([&[unit.0], pdu, &[lrc]].concat()).bytes());
        out.extend(b"\r\n");
    }

    fn reply_tag(&self, serial: u16, unit: UnitId, _: &[u8]) -> Option<Tag> {
        if unit == UnitId::BROADCAST { None } else { Some(Tag(serial.into())) }
    }
}
