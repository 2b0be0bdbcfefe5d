//! What every framing does, and the bytes that wait for one.

use std::collections::BTreeSet;

use crate::message::{Malformed, Message, Tag, UnitId};
use crate::variant::Variant;

/// What a device's settings add to its framing.
#[derive(Debug, Clone, PartialEq, Default)]
#[non_exhaustive]
pub struct Wiring {
    /// How the device departs from the specification.
    pub variant: Variant,
    /// The last byte of the address that requests come from, where the device derives one from the other.
    pub source_node: Option<u8>,
}

/// The framing of one connection.
pub trait Codec: Send {
    /// Takes bytes from the front of `input`. `None` with nothing taken means that more are needed.
    /// A framing that can find its way back after an error takes the bad bytes.
    fn decode(&mut self, input: &mut &[u8]) -> Result<Option<Message>, Malformed>;

    /// Decodes as `decode` does, once the line has fallen silent. Only silence ends some frames.
    fn decode_at_silence(&mut self, _input: &mut &[u8]) -> Result<Option<Message>, Malformed> {
        Ok(None)
    }

    /// Appends the frame for one message to `out`.
    fn encode(&mut self, tag: Tag, unit: UnitId, pdu: &[u8], out: &mut Vec<u8>);

    /// Returns the tag that the reply will carry if this is sent as request number `serial`, or `None` if no reply
    /// comes.
    fn reply_tag(&self, serial: u16, unit: UnitId, pdu: &[u8]) -> Option<Tag>;

    /// Whether the first fragments of a message have been taken and the rest is due.
    fn is_mid_message(&self) -> bool {
        false
    }

    /// Notes that the bytes which it had not taken were discarded.
    fn forget_unread(&mut self) {}

    /// Names the units that this side answers for, where other stations share the line.
    fn set_own_units(&mut self, _units: BTreeSet<UnitId>) {}
}

/// A codec with the bytes that it has not taken yet.
pub struct Decoder {
    /// The framing, which also encodes.
    pub codec: Box<dyn Codec>,
    buffer: Vec<u8>,
    consumed: usize,
}

impl Decoder {
    pub(crate) fn new(codec: Box<dyn Codec>) -> Self {
        Self { codec, buffer: Vec::new(), consumed: 0 }
    }

    /// Adds bytes that were received.
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.drain(..self.consumed);
        self.consumed = 0;
        self.buffer.extend_from_slice(bytes);
    }

    /// Returns the next whole message, or `None` if more bytes are needed.
    pub fn next_message(&mut self) -> Result<Option<Message>, Malformed> {
        loop {
            let mut input = self.buffer.get(self.consumed..).unwrap_or_default();
            let before = input.len();
            if before == 0 {
                return Ok(None);
            }
            let message = self.codec.decode(&mut input);
            self.consumed += before - input.len();
            if message != Ok(None) || input.len() == before {
                return message;
            }
        }
    }

    /// Returns the message that the line's silence has ended, if any.
    pub fn message_at_silence(&mut self) -> Result<Option<Message>, Malformed> {
        let mut input = self.buffer.get(self.consumed..).unwrap_or_default();
        let before = input.len();
        if before == 0 {
            return Ok(None);
        }
        let message = self.codec.decode_at_silence(&mut input);
        self.consumed += before - input.len();
        message
    }

    /// Whether part of a message has come and the rest is due.
    pub fn is_mid_message(&self) -> bool {
        self.consumed < self.buffer.len() || self.codec.is_mid_message()
    }

    /// Drops all bytes that are not yet part of a message.
    pub fn discard(&mut self) {
        self.consumed = self.buffer.len();
        self.codec.forget_unread();
    }
}
