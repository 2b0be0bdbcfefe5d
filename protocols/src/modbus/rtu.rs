//! Modbus RTU framing, from the master's side: unit, PDU, CRC.
//!
//! Adapters and TCP do not keep the silence that ends a frame, so a reply's length is worked out
//! from its function, and only for unknown functions from where the CRC holds.

use crc::{CRC_16_MODBUS, Crc};

use super::{EXCEPTION, MAX_VENDOR_PDU, request};
use crate::reader::{Reader, require};
use crate::{Codec, Malformed, Message, Tag, UnitId};

const CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);
/// The unit before the PDU and the CRC after it.
const ENVELOPE: usize = 3;

#[derive(Default)]
pub(crate) struct Rtu {
    /// RTU has no transaction id, so whatever comes is taken to answer the last request.
    asked: Tag,
}

impl Codec for Rtu {
    fn decode(&mut self, input: &mut &[u8]) -> Result<Option<Message>, Malformed> {
        let length = match input.get(1..).map(reply_length) {
            Some(Ok(Some(pdu))) => pdu + ENVELOPE,
            Some(Ok(None)) if without_crc(input).is_some() => input.len(),
            _ => input.len() + 1,
        };
        require(length <= MAX_VENDOR_PDU + ENVELOPE, "the bytes are not a Modbus RTU frame")?;
        let Some(frame) = input.split_off(..length) else { return Ok(None) };
        match without_crc(frame) {
            Some([unit, pdu @ ..]) => {
                Ok(Some(Message { tag: self.asked, unit: UnitId(*unit), pdu: pdu.to_vec() }))
            }
            _ => Err(Malformed("the CRC is wrong; check baud rate, parity and wiring")),
        }
    }

    fn encode(&mut self, tag: Tag, unit: UnitId, pdu: &[u8], out: &mut Vec<u8>) {
        self.asked = tag;
        let mut crc = CRC.digest();
        crc.update(&[unit.0]);
        crc.update(pdu);
        out.push(unit.0);
        out.extend_from_slice(pdu);
        out.extend(crc.finalize().to_le_bytes());
    }

    fn reply_tag(&self, serial: u16, unit: UnitId, _: &[u8]) -> Option<Tag> {
        (unit != UnitId::BROADCAST).then_some(Tag(serial.into()))
    }
}

/// An error means that more bytes are needed, and `None` that the function does not tell.
fn reply_length(pdu: &[u8]) -> Result<Option<usize>, Malformed> {
    let mut fields = Reader(pdu);
    Ok(match fields.u8()? {
        7 | EXCEPTION.. => Some(2),
        1..=4 | 12 | 17 | 20 | 21 | 23 => Some(2 + usize::from(fields.u8()?)),
        5 | 6 | 11 | 15 | 16 => Some(5),
        22 => Some(7),
        24 => Some(3 + usize::from(fields.u16()?)),
        43 if fields.u8()? == 14 => {
            let [.., objects] = fields.array::<5>()?;
            for _ in 0..objects {
                fields.u8()?;
                fields.counted()?;
            }
            Some(pdu.len() - fields.rest().len())
        }
        _ => None,
    })
}

fn without_crc(frame: &[u8]) -> Option<&[u8]> {
    let (body, crc) = frame.split_last_chunk()?;
    (body.len() >= 2 && CRC.checksum(body) == u16::from_le_bytes(*crc)).then_some(body)
}

pub(super) fn is_whole_request(frame: &[u8]) -> bool {
    matches!(without_crc(frame), Some([_, pdu @ ..]) if request::parse(pdu).is_ok_and(|account| account.complete))
}
