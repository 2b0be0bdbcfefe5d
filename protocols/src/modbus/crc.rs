//! The checksum that ends an RTU frame.

use crc::{CRC_16_MODBUS, Crc};

use crate::message::UnitId;

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);
/// A frame is this much longer than its PDU: the unit comes before it, and the CRC after.
pub(crate) const ENVELOPE: usize = 3;

pub(crate) fn append_frame(unit: UnitId, pdu: &[u8], out: &mut Vec<u8>) {
    let mut crc = CRC.digest();
    crc.update(&[unit.0]);
    crc.update(pdu);
    out.push(unit.0);
    out.extend_from_slice(pdu);
    out.extend(crc.finalize().to_le_bytes());
}

/// Returns the unit and the PDU, if the first `length` bytes are a frame whose CRC holds.
pub(crate) fn frame(bytes: &[u8], length: usize) -> Option<(UnitId, &[u8])> {
    match bytes.get(..length)?.split_last_chunk()? {
        (body @ [unit, pdu @ ..], crc)
            if !pdu.is_empty() && CRC.checksum(body) == u16::from_le_bytes(*crc) =>
        {
            Some((UnitId(*unit), pdu))
        }
        _ => None,
    }
}

/// Returns the length of the shortest frame that `bytes` begin with and whose CRC holds.
pub(crate) fn shortest_frame(bytes: &[u8]) -> Option<usize> {
    let mut crc = CRC.digest();
    for (byte, length) in bytes.iter().zip(1..) {
        crc.update(&[*byte]);
        // The checksum of a frame with its own CRC is zero.
        if length > ENVELOPE && crc.clone().finalize() == 0 {
            return Some(length);
        }
    }
    None
}
