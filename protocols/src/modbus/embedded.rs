//! Finds the requests that stand inside another's bytes.
//!
//! Many stations find a frame's end by its function, not by the silence after it. One that does not
//! know the function, or that expected a reply, starts afresh in the middle, at a place that the
//! sender can choose. So every place is looked at.

use super::crc::{self, ENVELOPE};
use super::length::{self, Length};
use super::limits::EXCEPTION;
use super::request;
use crate::account::{Access, Account, Values};
use crate::dialect::Embedded;
use crate::function::Function;
use crate::message::UnitId;
use crate::region::{Region, Space};
use crate::variant::Variant;

/// A request of up to this many bytes has no room for an address and a value after its own function.
const TOO_SHORT: usize = 5;
/// A vendor function's length is unknown, and each length that is tried may match by chance. They
/// are tried only inside reads, and up to this PDU length.
const LONGEST_VENDOR_GUESS: usize = 9;
/// The length of a PDU that writes one 32-bit register.
const WIDE_WRITE: usize = 7;
/// The file's number stands here in function 21. With record 0 and a count, it looks just like a Modbus/TCP header.
const FILE_NUMBER_AT: usize = 3;
/// No device takes a write of more cells.
const MOST_CELLS: u16 = 2040;

/// Returns every request that a station could find inside `pdu`, or across it and its reply.
pub(super) fn find(variant: &Variant, unit: UnitId, pdu: &[u8]) -> Vec<Embedded> {
    let code = match pdu.first() {
        Some(code) if pdu.len() > TOO_SHORT => *code,
        _ => return Vec::new(),
    };
    let is_read = Function::modbus(code).is_pure_read();
    let mut wire = Vec::with_capacity(pdu.len() + 2 * ENVELOPE + 2);
    crc::append_frame(unit, pdu, &mut wire);
    let mut found = Vec::new();
    let unfinished = search_request(variant, &wire, is_read, &mut found);

    // What the request leaves unfinished, its reply can finish.
    let request_end = wire.len();
    for reply in foreseeable_replies(variant, unit, pdu) {
        wire.truncate(request_end);
        wire.extend(reply);
        search_across_reply(variant, &wire, request_end, &unfinished, &mut found);
    }

    // No Modbus/TCP device is in doubt about where these functions end, and plain values often look like a header.
    if !matches!(code, 15 | 16 | 22 | 23) {
        let starts = (1..pdu.len()).filter(|start| (code, *start) != (21, FILE_NUMBER_AT));
        found.extend(starts.filter_map(|start| tcp_command(variant, pdu.get(start..)?, is_read)));
    }
    found
}

/// Adds the RTU requests that lie wholly within `frame` to `found`. Returns where those begin that run past its end.
fn search_request(variant: &Variant, frame: &[u8], is_read: bool, found: &mut Vec<Embedded>) -> Vec<usize> {
    let mut unfinished = Vec::new();
    for start in 1..frame.len() {
        let rest = frame.get(start..).unwrap_or_default();
        found.extend(wide_write(variant, rest));
        match length::of_request(rest.get(1..).unwrap_or_default()) {
            Length::Known(length) if length + ENVELOPE <= rest.len() => {
                found.extend(rtu_request(variant, rest, length));
            }
            Length::Untold if is_read => {
                let mut guesses = 1..=LONGEST_VENDOR_GUESS;
                found.extend(guesses.find_map(|length| rtu_request(variant, rest, length)));
            }
            Length::Untold => {}
            Length::Known(_) | Length::Pending => unfinished.push(start),
        }
    }
    unfinished
}

/// Adds the RTU requests that begin in a request and go on in its reply to `found`. `wire` holds both frames.
fn search_across_reply(
    variant: &Variant,
    wire: &[u8],
    request_end: usize,
    unfinished: &[usize],
    found: &mut Vec<Embedded>,
) {
    let last_starts = request_end.saturating_sub(WIDE_WRITE + ENVELOPE - 1).max(1)..request_end;
    found.extend(last_starts.filter_map(|start| wide_write(variant, wire.get(start..)?)));
    for rest in unfinished.iter().filter_map(|start| wire.get(*start..)) {
        match length::of_request(rest.get(1..).unwrap_or_default()) {
            Length::Known(length) if length + ENVELOPE <= rest.len() => {
                found.extend(rtu_request(variant, rest, length));
            }
            _ => found.extend(begun_block_write(variant, rest)),
        }
    }
}

/// Returns the frames that may answer a request: the exceptions, and as much of a proper reply as the request
/// settles.
fn foreseeable_replies(variant: &Variant, unit: UnitId, pdu: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let code = pdu.first().copied().unwrap_or_default();
    let framed = move |pdu: &[u8]| {
        let mut frame = Vec::new();
        crc::append_frame(unit, pdu, &mut frame);
        frame
    };
    let proper = match *pdu {
        [15 | 16, ..] => framed(pdu.get(..5).unwrap_or(pdu)),
        [6 | 8 | 21 | 22, ..] => framed(pdu),
        [20, _, _, _, _, _, _, _, count, ref more @ ..] => {
            let counts = more.chunks(7).filter_map(<[u8]>::last).chain([&count]);
            let total =
                counts.fold(0u8, |total, count| total.wrapping_add(count.wrapping_mul(2)).wrapping_add(2));
            vec![unit.0, code, total, count.wrapping_mul(2).wrapping_add(1), 6]
        }
        [23, high, low, _, count, ..] => {
            let wide = variant.wide_among(u16::from_be_bytes([high, low]).into(), count.into());
            vec![unit.0, code, count.wrapping_add(wide as u8).wrapping_mul(2)]
        }
        _ => vec![unit.0, code],
    };
    (1..=4).map(move |exception| framed(&[code | EXCEPTION, exception])).chain([proper])
}

/// Returns the RTU request with a PDU of this length that `bytes` begin with, if its CRC holds.
fn rtu_request(variant: &Variant, bytes: &[u8], pdu_length: usize) -> Option<Embedded> {
    let (unit, pdu) = crc::frame(bytes, pdu_length + ENVELOPE)?;
    Some(Embedded { unit, account: reading(variant, pdu)?, is_whole: true })
}

/// Returns the write of one 32-bit register that `bytes` begin with, if there is one.
fn wide_write(variant: &Variant, bytes: &[u8]) -> Option<Embedded> {
    let [_, 6, high, low, ..] = *bytes else { return None };
    variant.wide_bank(u16::from_be_bytes([high, low]).into())?;
    rtu_request(variant, bytes, WIDE_WRITE)
}

/// Returns what a station could make of a PDU: by the device's variant, by the specification, or laxly.
fn reading(variant: &Variant, pdu: &[u8]) -> Option<Account> {
    if let Ok(account) = request::parse(variant, pdu) {
        return Some(account);
    }
    if let Ok(account) = request::parse(&Variant::STRICT, pdu) {
        return Some(account);
    }
    lax_reading(pdu)
}

/// Returns what a station that checks little might make of a request that does not parse.
fn lax_reading(pdu: &[u8]) -> Option<Account> {
    let is_quantity = |high, low| (1..=MOST_CELLS).contains(&u16::from_be_bytes([high, low]));
    let (code, space) = match *pdu {
        [code @ 5, _, _, _, _] => (code, Space::Coil),
        [code @ 15, _, _, high, low, ..] if is_quantity(high, low) => (code, Space::Coil),
        [code @ 16, _, _, high, low, ..] | [code @ 23, _, _, _, _, _, _, high, low, ..]
            if is_quantity(high, low) =>
        {
            (code, Space::Holding)
        }
        [code @ 8, 0, ..] | [code @ 21, _, 6, ..] => {
            return Some(Account::without_addresses(Function::modbus(code)));
        }
        _ => return None,
    };
    Some(Account::of(Function::modbus(code), vec![Access::write(Region::whole(space), Values::Unknown)]))
}

/// Returns the block write whose header `bytes` begin with. Such a write takes whatever follows on the line for its
/// values, and a later read for its CRC.
fn begun_block_write(variant: &Variant, bytes: &[u8]) -> Option<Embedded> {
    let (unit, pdu) = bytes.split_first()?;
    let is_consistent = match *pdu {
        [15, _, _, high, low, count, ..] => u16::from_be_bytes([high, low]).div_ceil(8) == count.into(),
        [16, high, low, 0, quantity, count, ..] | [23, _, _, _, _, high, low, 0, quantity, count, ..] => {
            let is_wide = variant.wide_bank(u16::from_be_bytes([high, low]).into()).is_some();
            u16::from(quantity) * 2 == count.into() || (is_wide && u16::from(quantity) * 4 == count.into())
        }
        _ => false,
    };
    if !is_consistent {
        return None;
    }
    Some(Embedded { unit: UnitId(*unit), account: lax_reading(pdu)?, is_whole: false })
}

/// Returns the public command that stands behind a Modbus/TCP header at the start of `bytes`.
///
/// A server that goes by the function ignores the stated length. That length is ignored here only inside a read,
/// because only a read has few enough free bytes to be judged without it.
fn tcp_command(variant: &Variant, bytes: &[u8], is_in_read: bool) -> Option<Embedded> {
    let [_, _, 0, 0, 0, stated, unit, rest @ ..] = bytes else { return None };
    let Length::Known(told) = length::of_request(rest) else { return None };
    let stated = usize::from(*stated).saturating_sub(1);
    let pdu = match (rest.first(), stated) {
        (Some(6), WIDE_WRITE) if !is_in_read => rest.get(..stated)?,
        _ if stated == told || is_in_read => rest.get(..told)?,
        _ => return None,
    };
    let account = reading(variant, pdu)?;
    if account.is_pure_read() {
        return None;
    }
    Some(Embedded { unit: UnitId(*unit), account, is_whole: true })
}
