//! How long a PDU is, told from its first bytes.

use super::limits::EXCEPTION;
use crate::message::Malformed;
use crate::reader::Reader;

/// What a PDU's first bytes say of its length.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Length {
    /// The PDU has this many bytes.
    Known(usize),
    /// More bytes will tell.
    Pending,
    /// The function does not tell.
    Untold,
}

/// Returns the length of a PDU whose byte count stands at `index`.
fn counted(pdu: &[u8], index: usize) -> Length {
    pdu.get(index).map_or(Length::Pending, |count| Length::Known(index + 1 + usize::from(*count)))
}

/// Returns the length of the request that begins with these bytes.
pub(crate) fn of_request(pdu: &[u8]) -> Length {
    match pdu {
        [] | [43] => Length::Pending,
        [7 | 11 | 12 | 17, ..] => Length::Known(1),
        [24, ..] => Length::Known(3),
        [43, 14, ..] => Length::Known(4),
        [1..=6 | 8, ..] => Length::Known(5),
        [22, ..] => Length::Known(7),
        [20 | 21, ..] => counted(pdu, 1),
        [15 | 16, ..] => counted(pdu, 5),
        [23, ..] => counted(pdu, 9),
        _ => Length::Untold,
    }
}

/// Returns the length of the reply that begins with these bytes. `request` is what it most likely answers.
pub(crate) fn of_reply(pdu: &[u8], request: &[u8]) -> Length {
    match pdu {
        [] | [43] => Length::Pending,
        [7 | EXCEPTION..=u8::MAX, ..] => Length::Known(2),
        [1..=4 | 12 | 17 | 20 | 21 | 23, ..] => counted(pdu, 1),
        // Modbus Plus statistics are the one diagnostic whose reply is longer than its request.
        [8, ..] if request.starts_with(&[8, 0, 21]) => Length::Untold,
        [code @ (6 | 8), ..] if request.first() == Some(code) => Length::Known(request.len()),
        [5 | 6 | 8 | 11 | 15 | 16, ..] => Length::Known(5),
        [22, ..] => Length::Known(7),
        [24, high, low, ..] => Length::Known(3 + usize::from(u16::from_be_bytes([*high, *low]))),
        [24, ..] => Length::Pending,
        [43, 14, ..] => identification(pdu).map_or(Length::Pending, Length::Known),
        _ => Length::Untold,
    }
}

/// Returns the length of a device identification. It fails while objects are missing.
fn identification(pdu: &[u8]) -> Result<usize, Malformed> {
    let mut fields = Reader(pdu);
    let [.., objects] = fields.array::<7>()?;
    for _ in 0..objects {
        fields.u8()?;
        fields.counted()?;
    }
    Ok(pdu.len() - fields.rest().len())
}
