//! A FINS frame's header, and its envelope on TCP.

use crate::message::UnitId;

/// The largest FINS frame, 2012 bytes, in its FINS/TCP envelope.
pub(crate) const MAX_PDU: usize = 2020;
/// FINS/TCP's command and error code for a FINS frame.
pub(crate) const CARRIES_FRAME: [u8; 8] = [0, 0, 0, 2, 0, 0, 0, 0];

/// A FINS frame, split into its header's fields and the body after the command code.
#[derive(Clone, Copy)]
pub(crate) struct Frame<'a> {
    pub(crate) control: u8,
    /// The destination's network, node and unit.
    pub(crate) to: [u8; 3],
    /// The source's network, node and unit.
    pub(crate) from: [u8; 3],
    pub(crate) service_id: u8,
    pub(crate) command: u16,
    pub(crate) body: &'a [u8],
}

impl<'a> Frame<'a> {
    pub(crate) const DESTINATION_NODE_AT: usize = 4;
    pub(crate) const SOURCE_NODE_AT: usize = 7;
    pub(crate) const SERVICE_ID_AT: usize = 9;

    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (
            &[control, _, _, to_network, to_node, to_unit, network, node, unit, service_id, high, low],
            body,
        ) = bytes.split_first_chunk()?;
        Some(Self {
            control,
            to: [to_network, to_node, to_unit],
            from: [network, node, unit],
            service_id,
            command: u16::from_be_bytes([high, low]),
            body,
        })
    }

    pub(crate) fn is_response(self) -> bool {
        self.control & 0x40 != 0
    }

    pub(crate) fn wants_response(self) -> bool {
        self.control & 0x41 == 0
    }

    /// Returns the unit that is asked, or that answers.
    pub(crate) fn unit(self) -> UnitId {
        let [.., unit] = if self.is_response() { self.from } else { self.to };
        UnitId(unit)
    }
}
