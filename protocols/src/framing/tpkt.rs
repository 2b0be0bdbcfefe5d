//! TPKT framing, and the joining and splitting of COTP fragments.
//!
//! The whitelist must see a message whole, so fragments never cross a gateway as they came.

use super::codec::Codec;
use crate::message::{Malformed, Message, Tag, UnitId};
use crate::reader::require;
use crate::s7::cotp::{
    CONNECT_CONFIRM, CONNECT_REQUEST, DATA, DISCONNECT_REQUEST, TRANSPORT_ERROR, connect_parameters,
};
use crate::s7::header::{Kind, Pdu};

/// The longest message is what a link frame holds. That is eight times the largest PDU size that S7 CPUs agree to.
const MAX_MESSAGE: usize = 8192;
const TPKT_HEADER: usize = 4;
const TPDU_SIZE: u8 = 0xc0;
/// The tag of the connection's set-up. It lies beyond the 16 bits of a PDU reference.
const CONNECTING: Tag = Tag(0x1_0000);
const NOT_A_REPLY: Tag = Tag(0x2_0000);

/// The codec for ISO-on-TCP.
#[derive(Default)]
pub(crate) struct Tpkt {
    fragments: Vec<u8>,
    /// The largest fragment, as the connection's confirmation states it.
    tpdu_size: Option<usize>,
}

impl Codec for Tpkt {
    fn decode(&mut self, input: &mut &[u8]) -> Result<Option<Message>, Malformed> {
        let Some(&[version, reserved, high, low]) = input.first_chunk() else { return Ok(None) };
        let length = usize::from(u16::from_be_bytes([high, low]));
        let is_header = [version, reserved] == [3, 0]
            && (TPKT_HEADER + DATA.len()..=TPKT_HEADER + MAX_MESSAGE).contains(&length);
        require(is_header, "the bytes are not ISO-on-TCP, which S7 uses")?;
        let Some([_, _, _, _, tpdu @ ..]) = input.split_off(..length) else { return Ok(None) };
        let pdu = match tpdu {
            [2, 0xf0, last, fragment @ ..] => {
                self.fragments.extend_from_slice(fragment);
                require(
                    DATA.len() + self.fragments.len() <= MAX_MESSAGE,
                    "a fragmented message is longer than 8192 bytes",
                )?;
                if last & 0x80 == 0 || self.fragments.is_empty() {
                    return Ok(None);
                }
                DATA.into_iter().chain(self.fragments.drain(..)).collect()
            }
            _ => tpdu.to_vec(),
        };
        self.note_size(&pdu);
        let tag = match (pdu.get(1).map(|code| code & 0xf0), Pdu::parse(&pdu)) {
            (Some(CONNECT_CONFIRM | DISCONNECT_REQUEST | TRANSPORT_ERROR), _) => CONNECTING,
            (_, Ok(reply)) if reply.is_reply() => Tag(reply.reference.into()),
            _ => NOT_A_REPLY,
        };
        Ok(Some(Message { tag, unit: UnitId(0), pdu }))
    }

    fn encode(&mut self, _: Tag, _: UnitId, pdu: &[u8], out: &mut Vec<u8>) {
        self.note_size(pdu);
        let mut packet = |head: &[u8], body: &[u8]| {
            out.extend([3, 0]);
            out.extend(((TPKT_HEADER + head.len() + body.len()) as u16).to_be_bytes());
            out.extend(head.iter().chain(body));
        };
        let Some(message) = pdu.strip_prefix(&DATA) else { return packet(&[], pdu) };
        let mut fragments = message.chunks(self.tpdu_size.unwrap_or(MAX_MESSAGE) - DATA.len()).peekable();
        while let Some(fragment) = fragments.next() {
            packet(if fragments.peek().is_some() { &[2, 0xf0, 0] } else { &DATA }, fragment);
        }
    }

    fn reply_tag(&self, _: u16, _: UnitId, pdu: &[u8]) -> Option<Tag> {
        if pdu.get(1).is_some_and(|code| code & 0xf0 == CONNECT_REQUEST) {
            return Some(CONNECTING);
        }
        let request = Pdu::parse(pdu).ok()?;
        let is_answered = request.kind == Kind::Job || request.is_user_request();
        if is_answered { Some(Tag(request.reference.into())) } else { None }
    }

    fn is_mid_message(&self) -> bool {
        !self.fragments.is_empty()
    }
}

impl Tpkt {
    /// Takes the fragment size from a connection's confirmation.
    fn note_size(&mut self, pdu: &[u8]) {
        if pdu.get(1).is_some_and(|code| code & 0xf0 == CONNECT_CONFIRM) {
            let parameters = connect_parameters(pdu).unwrap_or_default();
            self.tpdu_size = parameters.into_iter().find_map(|parameter| match parameter {
                (TPDU_SIZE, &[power @ 7..=13]) => Some(1 << power),
                _ => None,
            });
        }
    }
}
