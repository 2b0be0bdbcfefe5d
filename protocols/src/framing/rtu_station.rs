//! Modbus RTU as a station hears it: a master's requests, and on a bus other stations' replies.
//!
//! A frame is looked for only where one can begin: after another, or after silence. So the data of
//! a request or of a reply is never taken for a request.

use std::collections::BTreeSet;

use super::codec::Codec;
use super::rtu::{BAD_CRC, MAX_STRAYS, Strays, counted_length, wait_for_more};
use crate::message::{Malformed, Message, Tag, UnitId};
use crate::modbus::crc::{self, ENVELOPE};
use crate::modbus::length::{self, Length};
use crate::modbus::limits::{EXCEPTION, MAX_PDU, MAX_VENDOR_PDU};

/// The codec for a station, which reads requests and sends replies.
#[derive(Default)]
pub(crate) struct RtuStation {
    /// The last request for another station, until it is answered.
    open: Option<(UnitId, Vec<u8>)>,
    /// How many of the unread bytes had come when the line last fell silent.
    bytes_before_pause: usize,
    own_units: BTreeSet<UnitId>,
    strays: Strays,
}

/// What some bytes on the line turn out to be.
enum Reading<'a> {
    Request(UnitId, &'a [u8]),
    /// Another station's reply, with a PDU of this length.
    Reply(usize),
}

impl RtuStation {
    /// Returns the length that `bytes` have if they answer the open request.
    fn length_as_reply(&self, bytes: &[u8]) -> Option<Length> {
        let (asked, request) = self.open.as_ref()?;
        let [unit, pdu @ ..] = bytes else { return None };
        let code = pdu.first()? & !EXCEPTION;
        if UnitId(*unit) != *asked || request.first() != Some(&code) {
            return None;
        }
        match length::of_reply(pdu, request) {
            Length::Untold => Some(counted_length(pdu).map_or(Length::Pending, Length::Known)),
            length => Some(length),
        }
    }

    /// Reads the frame that `bytes` begin with. Until silence tells otherwise, what may be a reply is read as one, so
    /// that its data never passes for a request.
    fn read<'a>(&self, bytes: &'a [u8]) -> Option<Reading<'a>> {
        let as_request = length::of_request(bytes.get(1..)?);
        match self.length_as_reply(bytes) {
            // A reply that is as long as a request cannot be told from one, and is read as a request below.
            Some(Length::Known(length)) if Length::Known(length) == as_request => {}
            Some(Length::Known(length)) if crc::frame(bytes, length + ENVELOPE).is_some() => {
                return Some(Reading::Reply(length));
            }
            Some(Length::Known(length)) if bytes.len() < length + ENVELOPE => return None,
            Some(Length::Pending) => return None,
            _ => {}
        }
        let Length::Known(length) = as_request else { return None };
        crc::frame(bytes, length + ENVELOPE).map(|(unit, pdu)| Reading::Request(unit, pdu))
    }

    /// Returns the input from each place where a frame may begin.
    fn starts<'a>(&self, input: &'a [u8]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let after_pause =
            if self.bytes_before_pause > 0 { input.get(self.bytes_before_pause..) } else { None };
        [input].into_iter().chain(after_pause).flat_map(|bytes| {
            let strays = bytes.iter().take(MAX_STRAYS).take_while(|byte| matches!(byte, 0 | 0xff)).count();
            (0..=strays).filter_map(|start| bytes.get(start..))
        })
    }

    fn take_request(&mut self, unit: UnitId, pdu: &[u8]) -> Option<Message> {
        self.open = if self.own_units.contains(&unit) { None } else { Some((unit, pdu.to_vec())) };
        Some(Message { tag: Tag::default(), unit, pdu: pdu.to_vec() })
    }
}

/// Whether a PDU has a length that its function calls for.
fn has_its_length(pdu: &[u8]) -> bool {
    let is_wide_write = matches!(pdu, [6, _, _, _, _, _, _]);
    is_wide_write || length::of_request(pdu) == Length::Known(pdu.len())
}

/// Returns what follows a burst's first frame. A master that has gone on has no use for an answer to the frames
/// before its last.
fn after_first_frame(burst: &[u8]) -> Option<&[u8]> {
    let length = crc::shortest_frame(burst.get(..MAX_PDU + ENVELOPE).unwrap_or(burst))?;
    let zeros = burst.iter().skip(length).take(MAX_STRAYS).take_while(|byte| **byte == 0).count();
    burst.get(length + zeros..)
}

impl Codec for RtuStation {
    fn decode(&mut self, input: &mut &[u8]) -> Result<Option<Message>, Malformed> {
        // Stray bytes are noted from a copy, and stay in the input, because a zero may also be the broadcast address.
        let mut copy = *input;
        self.strays.skip(&mut copy, UnitId(0xff));
        let Some((rest, reading)) = self.starts(input).find_map(|rest| Some((rest, self.read(rest)?))) else {
            return wait_for_more(input).inspect_err(|_| self.bytes_before_pause = 0);
        };
        self.bytes_before_pause = 0;
        let (length, message) = match reading {
            Reading::Request(unit, pdu) => {
                self.strays.watch();
                (pdu.len(), self.take_request(unit, pdu))
            }
            Reading::Reply(length) => {
                self.open = None;
                (length, None)
            }
        };
        *input = rest.get(length + ENVELOPE..).unwrap_or_default();
        Ok(message)
    }

    fn decode_at_silence(&mut self, input: &mut &[u8]) -> Result<Option<Message>, Malformed> {
        self.strays.note_request();
        let later_frames = std::iter::successors(Some(*input), |rest| after_first_frame(rest));
        let mut starts = self.starts(input).chain(later_frames);
        let found = starts.find_map(|rest| self.strays.whole_frame(rest, has_its_length));
        let is_unfinished = |rest: &[u8]| match length::of_request(rest.get(1..).unwrap_or_default()) {
            Length::Known(length) => rest.len() < length + ENVELOPE,
            Length::Pending => true,
            Length::Untold => false,
        };
        if found.is_none() && self.starts(input).any(is_unfinished) {
            // TCP may yet bring the rest.
            self.bytes_before_pause = input.len();
            return Ok(None);
        }
        *input = &[];
        self.bytes_before_pause = 0;
        match found.unwrap_or(Err(BAD_CRC))? {
            (unit, pdu) if pdu.len() <= MAX_VENDOR_PDU => Ok(self.take_request(unit, pdu)),
            _ => Err(BAD_CRC),
        }
    }

    fn encode(&mut self, _: Tag, unit: UnitId, pdu: &[u8], out: &mut Vec<u8>) {
        self.open = None;
        self.strays.note_request();
        crc::append_frame(unit, pdu, out);
    }

    fn reply_tag(&self, _: u16, unit: UnitId, _: &[u8]) -> Option<Tag> {
        if unit == UnitId::BROADCAST { None } else { Some(Tag::default()) }
    }

    fn forget_unread(&mut self) {
        self.bytes_before_pause = 0;
    }

    fn set_own_units(&mut self, units: BTreeSet<UnitId>) {
        self.own_units = units;
    }
}
