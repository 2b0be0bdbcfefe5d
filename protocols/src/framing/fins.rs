//! FINS on TCP and on UDP.

use std::collections::BTreeMap;

use super::codec::Codec;
use crate::fins::frame::{CARRIES_FRAME, Frame, MAX_PDU};
use crate::message::{Malformed, Message, Tag, UnitId};
use crate::reader::require;

/// This bit of a tag marks a response. It lies beyond the 8 bits of a service id.
const RESPONSE: u32 = 0x100;
const ADDRESS_GIVEN: Tag = Tag(0x200);
const NOT_A_REPLY: Tag = Tag(0x400);

fn message(frame: Frame<'_>, pdu: &[u8]) -> Message {
    let response = if frame.is_response() { RESPONSE } else { 0 };
    let tag = Tag(u32::from(frame.service_id) | response);
    Message { tag, unit: frame.unit(), pdu: pdu.to_vec() }
}

/// The codec for FINS/TCP. Each HMI has a connection of its own, so its service ids pass unchanged.
pub(crate) struct Stream;

impl Codec for Stream {
    fn decode(&mut self, input: &mut &[u8]) -> Result<Option<Message>, Malformed> {
        let Some((&[a, b, c, d, length @ ..], rest)) = input.split_first_chunk::<8>() else {
            return Ok(None);
        };
        let length = u32::from_be_bytes(length) as usize;
        require(
            [a, b, c, d] == *b"FINS" && (CARRIES_FRAME.len()..=MAX_PDU).contains(&length),
            "the bytes are not FINS/TCP",
        )?;
        let Some((pdu, after)) = rest.split_at_checked(length) else { return Ok(None) };
        *input = after;
        Ok(Some(match pdu.strip_prefix(&CARRIES_FRAME).and_then(Frame::parse) {
            Some(frame) => message(frame, pdu),
            None => Message {
                tag: if pdu.starts_with(&[0, 0, 0, 1]) { ADDRESS_GIVEN } else { NOT_A_REPLY },
                unit: UnitId(0),
                pdu: pdu.to_vec(),
            },
        }))
    }

    fn encode(&mut self, _: Tag, _: UnitId, pdu: &[u8], out: &mut Vec<u8>) {
        out.extend(b"FINS");
        out.extend((pdu.len() as u32).to_be_bytes());
        out.extend(pdu);
    }

    fn reply_tag(&self, _: u16, _: UnitId, pdu: &[u8]) -> Option<Tag> {
        match pdu.strip_prefix(&CARRIES_FRAME).and_then(Frame::parse) {
            Some(frame) if frame.wants_response() => Some(Tag(u32::from(frame.service_id) | RESPONSE)),
            None if pdu.starts_with(&[0; 4]) => Some(ADDRESS_GIVEN),
            Some(_) | None => None,
        }
    }
}

/// The codec for FINS/UDP. All HMIs share one socket to the PLC, so the service id is replaced like Modbus'
/// transaction id.
#[derive(Default)]
pub(crate) struct Datagrams {
    /// Replaces each request's source node, for a PLC that answers to the address that it derives from it.
    source_node: Option<u8>,
    /// By service id: the node that the HMI gave, which its reply must bear.
    replaced_nodes: BTreeMap<u8, u8>,
}

impl Datagrams {
    pub(crate) fn new(source_node: Option<u8>) -> Self {
        Self { source_node, ..Self::default() }
    }
}

impl Codec for Datagrams {
    fn decode(&mut self, input: &mut &[u8]) -> Result<Option<Message>, Malformed> {
        let pdu = std::mem::take(input);
        let frame = match Frame::parse(pdu) {
            Some(frame) if pdu.len() <= MAX_PDU => frame,
            _ => return Err(Malformed("the datagram is not a FINS frame")),
        };
        let mut message = message(frame, pdu);
        if frame.is_response()
            && let Some(node) = self.replaced_nodes.get(&frame.service_id)
            && let Some(field) = message.pdu.get_mut(Frame::DESTINATION_NODE_AT)
        {
            *field = *node;
        }
        Ok(Some(message))
    }

    fn encode(&mut self, tag: Tag, _: UnitId, pdu: &[u8], out: &mut Vec<u8>) {
        let service_id = tag.0 as u8;
        self.replaced_nodes.remove(&service_id);
        let mut source_node = None;
        // The node is replaced only on the local network. A reply to another goes by the PLC's routing table.
        if self.source_node.is_some()
            && let Some(Frame { from: [network, node, _], to: [to_network, ..], .. }) = Frame::parse(pdu)
            && (network == 0 || network == to_network)
        {
            source_node = self.source_node;
            self.replaced_nodes.insert(service_id, node);
        }
        out.extend(pdu.iter().enumerate().map(|(index, byte)| match index {
            Frame::SERVICE_ID_AT => service_id,
            Frame::SOURCE_NODE_AT => source_node.unwrap_or(*byte),
            _ => *byte,
        }));
    }

    fn reply_tag(&self, serial: u16, _: UnitId, pdu: &[u8]) -> Option<Tag> {
        let frame = Frame::parse(pdu)?;
        if frame.wants_response() { Some(Tag(u32::from(serial as u8) | RESPONSE)) } else { None }
    }
}
