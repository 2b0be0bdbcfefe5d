//! Modbus RTU framing: unit, PDU, CRC.
//!
//! Adapters and TCP do not keep the short silence between frames, so a frame ends where its function
//! says. Only a frame whose function does not tell waits for the line to fall silent.

use super::codec::Codec;
use crate::message::{Malformed, Message, Tag, UnitId};
use crate::modbus::crc::{self, ENVELOPE};
use crate::modbus::length::{self, Length};
use crate::modbus::limits::{EXCEPTION, MAX_VENDOR_PDU};
use crate::modbus::reply;
use crate::variant::Variant;

/// A line without bias adds a byte or so to a frame.
pub(super) const MAX_STRAYS: usize = 3;

pub(super) const BAD_CRC: Malformed = Malformed("the CRC is wrong; check baud rate, parity and wiring");
const UNCLEAR_END: Malformed = Malformed(
    "a zero byte at its end may be its own or noise; check the line's termination and bias, or poll a register so that the line shows which",
);

/// The codec for a master, which sends requests and reads replies.
#[derive(Default)]
pub(crate) struct Rtu {
    /// The tag of the last request. RTU has no transaction id, so whatever comes gets this tag.
    tag: Tag,
    unit: UnitId,
    request: Vec<u8>,
    strays: Strays,
    variant: Variant,
}

/// Whether the line adds a zero byte to frames, as one without bias does when a driver lets go.
///
/// A frame followed by a zero is again a frame whose CRC holds, so the bytes alone cannot tell.
#[derive(Default, Clone, Copy)]
pub(super) struct Strays {
    watch: Watch,
    /// Whether a frame was followed by a stray zero.
    has_seen_one: bool,
    /// Whether a frame was followed by none.
    has_seen_none: bool,
}

/// What has followed the last frame of known length.
#[derive(Default, Clone, Copy)]
enum Watch {
    #[default]
    Off,
    /// Nothing has followed yet.
    Nothing,
    /// A zero has followed. It counts as a stray unless a frame comes next, whose first byte it may be.
    Zero,
    /// A request was sent. A zero may now be the last frame's, come late, or the next frame's first byte.
    Request,
}

impl Strays {
    /// Takes the leading bytes that an idle line makes up: 0x00, and 0xFF unless that is the awaited `unit`.
    pub(super) fn skip(&mut self, input: &mut &[u8], unit: UnitId) {
        while let [byte, rest @ ..] = *input {
            if *byte != 0 && (*byte != 0xff || unit == UnitId(0xff)) {
                self.has_seen_none |= matches!(self.watch, Watch::Nothing | Watch::Request);
                self.watch = Watch::Off;
                return;
            }
            self.watch = match (self.watch, byte) {
                (Watch::Nothing, 0) | (Watch::Zero, _) => Watch::Zero,
                _ => Watch::Off,
            };
            *input = rest;
        }
    }

    /// Begins to watch what follows the frame that has just ended.
    pub(super) fn watch(&mut self) {
        self.watch = Watch::Nothing;
    }

    /// Notes that the line has turned round, which settles what followed the last frame.
    pub(super) fn note_request(&mut self) {
        match self.watch {
            Watch::Nothing => self.watch = Watch::Request,
            Watch::Zero => {
                self.has_seen_one = true;
                self.watch = Watch::Off;
            }
            Watch::Off | Watch::Request => {}
        }
    }

    /// Returns the frame that fills `burst` but for zeros after it. `fits` says which PDUs make sense.
    ///
    /// What the line has shown decides whether a last zero belongs to the frame. A vendor's count is only a guess, so
    /// it may keep a zero that nothing speaks against, and never cuts one off.
    pub(super) fn whole_frame<'a>(
        &mut self,
        burst: &'a [u8],
        fits: impl Fn(&[u8]) -> bool,
    ) -> Option<Result<(UnitId, &'a [u8]), Malformed>> {
        let zeros = burst.iter().rev().take(MAX_STRAYS).take_while(|byte| **byte == 0).count();
        let lengths = burst.len() - zeros..=burst.len();
        let mut frames: Vec<_> = lengths.filter_map(|length| crc::frame(burst, length)).collect();
        if frames.iter().any(|(_, pdu)| fits(pdu)) {
            frames.retain(|(_, pdu)| fits(pdu));
        }
        let is_counted = |pdu: &[u8]| counted_length(pdu) == Some(pdu.len());
        let frame = match (frames.as_slice(), self.has_seen_one, self.has_seen_none) {
            ([], ..) => return None,
            ([frame], ..) | ([.., frame], false, true) => *frame,
            ([.., frame], false, false) if is_counted(frame.1) => *frame,
            ([.., frame, longer], true, false) if !is_counted(longer.1) => *frame,
            _ => return Some(Err(UNCLEAR_END)),
        };
        if zeros == 0 {
            self.watch();
        }
        Some(Ok(frame))
    }
}

/// Returns a PDU's length if the byte after its function counts its data, as it does in most vendor functions.
pub(super) fn counted_length(pdu: &[u8]) -> Option<usize> {
    pdu.get(1).map(|count| 2 + usize::from(*count))
}

/// Waits for more bytes, or gives up if there are already too many for a frame.
pub(super) fn wait_for_more(input: &mut &[u8]) -> Result<Option<Message>, Malformed> {
    if input.len() <= 2 * MAX_VENDOR_PDU {
        return Ok(None);
    }
    *input = &[];
    Err(Malformed("the bytes are not a Modbus RTU frame"))
}

impl Rtu {
    pub(crate) fn new(variant: Variant) -> Self {
        Self { variant, ..Self::default() }
    }

    fn length(&self, input: &[u8]) -> Length {
        length::of_reply(input.get(1..).unwrap_or_default(), &self.request)
    }

    /// Whether the bytes begin with the unit and the function of the last request.
    fn may_answer(&self, bytes: &[u8]) -> bool {
        let [unit, code, ..] = *bytes else { return false };
        UnitId(unit) == self.unit && self.request.first() == Some(&(code & !EXCEPTION))
    }

    fn fits(&self, pdu: &[u8]) -> bool {
        pdu.len() <= MAX_VENDOR_PDU && reply::check(&self.variant, &self.request, pdu).is_ok()
    }
}

impl Codec for Rtu {
    fn decode(&mut self, input: &mut &[u8]) -> Result<Option<Message>, Malformed> {
        self.strays.skip(input, self.unit);
        let Length::Known(length) = self.length(input) else { return wait_for_more(input) };
        let Some((unit, pdu)) = crc::frame(input, length + ENVELOPE) else { return wait_for_more(input) };
        *input = input.get(pdu.len() + ENVELOPE..).unwrap_or_default();
        self.strays.watch();
        Ok(Some(Message { tag: self.tag, unit, pdu: pdu.to_vec() }))
    }

    /// Noise may have come first, so the awaited reply is also looked for at the burst's end.
    fn decode_at_silence(&mut self, input: &mut &[u8]) -> Result<Option<Message>, Malformed> {
        let burst = *input;
        let later =
            (1..burst.len()).filter_map(|start| burst.get(start..)).filter(|rest| self.may_answer(rest));
        let mut starts = [burst].into_iter().chain(later);
        let mut strays = self.strays;
        let found = starts.find_map(|rest| strays.whole_frame(rest, |pdu| self.fits(pdu)));
        self.strays = strays;
        let is_overdue =
            matches!(self.length(burst), Length::Known(length) if length + ENVELOPE <= burst.len());
        if found.is_none() && !is_overdue {
            return Ok(None);
        }
        *input = &[];
        let (unit, pdu) = match found {
            Some(frame) => frame?,
            None if self.may_answer(burst) => return Err(Malformed::DAMAGED_REPLY),
            None => return Err(BAD_CRC),
        };
        Ok(Some(Message { tag: self.tag, unit, pdu: pdu.to_vec() }))
    }

    fn encode(&mut self, tag: Tag, unit: UnitId, pdu: &[u8], out: &mut Vec<u8>) {
        self.strays.note_request();
        if unit != UnitId::BROADCAST {
            self.tag = tag;
            self.unit = unit;
            pdu.clone_into(&mut self.request);
        }
        crc::append_frame(unit, pdu, out);
    }

    fn reply_tag(&self, serial: u16, unit: UnitId, _: &[u8]) -> Option<Tag> {
        if unit == UnitId::BROADCAST { None } else { Some(Tag(serial.into())) }
    }
}
