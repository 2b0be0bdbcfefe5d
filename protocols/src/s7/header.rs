//! The S7 header, which divides a message into parameters and data.

use super::cotp::DATA;
use crate::message::Malformed;
use crate::reader::{Reader, require};

pub(crate) const PROTOCOL_ID: u8 = 0x32;
pub(crate) const READ_VARIABLES: u8 = 4;
pub(crate) const WRITE_VARIABLES: u8 = 5;

/// The message type in an S7 header.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Job = 1,
    Ack = 2,
    AckData = 3,
    UserData = 7,
}

/// An S7 message, split into its header's fields, its parameters and its data.
pub(crate) struct Pdu<'a> {
    pub(crate) kind: Kind,
    pub(crate) reference: u16,
    pub(crate) error: u16,
    pub(crate) parameters: &'a [u8],
    pub(crate) data: &'a [u8],
}

/// The parameters of user data.
pub(crate) struct Service {
    /// This is 0 for a push, 4 for a request, and 8 for a response.
    pub(crate) role: u8,
    pub(crate) group: u8,
    pub(crate) function: u8,
    pub(crate) sequence: u8,
    pub(crate) error: u16,
}

impl<'a> Pdu<'a> {
    pub(crate) fn parse(message: &'a [u8]) -> Result<Self, Malformed> {
        let (mut pdu, mut fields) = Self::header(message)?;
        let parameters_length = fields.u16()?;
        let data_length = fields.u16()?;
        if matches!(pdu.kind, Kind::Ack | Kind::AckData) {
            pdu.error = fields.u16()?;
        }
        pdu.parameters = fields.take(parameters_length.into())?;
        pdu.data = fields.take(data_length.into())?;
        fields.finish()?;
        Ok(pdu)
    }

    /// Parses the header up to the reference. That is as much as a refusal needs, even if the lengths are wrong.
    pub(crate) fn header(message: &'a [u8]) -> Result<(Self, Reader<'a>), Malformed> {
        let mut fields = Reader(message);
        require(fields.array()? == DATA && fields.u8()? == PROTOCOL_ID, "it is not S7comm")?;
        let [code, _, _] = fields.array()?;
        let kind = [Kind::Job, Kind::Ack, Kind::AckData, Kind::UserData]
            .into_iter()
            .find(|kind| *kind as u8 == code);
        let kind = kind.ok_or(Malformed("its message type is unknown"))?;
        Ok((Self { kind, reference: fields.u16()?, error: 0, parameters: &[], data: &[] }, fields))
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut message = [&DATA[..], &[PROTOCOL_ID, self.kind as u8, 0, 0]].concat();
        message.extend(self.reference.to_be_bytes());
        message.extend((self.parameters.len() as u16).to_be_bytes());
        message.extend((self.data.len() as u16).to_be_bytes());
        if matches!(self.kind, Kind::Ack | Kind::AckData) {
            message.extend(self.error.to_be_bytes());
        }
        [&message, self.parameters, self.data].concat()
    }

    /// Returns the parameters of a user data message, or `None` for any other.
    pub(crate) fn service(&self) -> Option<Service> {
        let (kind, function, sequence, error) = match *self.parameters {
            _ if self.kind != Kind::UserData => return None,
            [0, 1, 0x12, 4, 0x11 | 0x12, kind, function, sequence] => (kind, function, sequence, 0),
            [0, 1, 0x12, 8, 0x11 | 0x12, kind, function, sequence, _, _, high, low] => {
                (kind, function, sequence, u16::from_be_bytes([high, low]))
            }
            _ => return None,
        };
        Some(Service { role: kind >> 4, group: kind & 0xf, function, sequence, error })
    }

    pub(crate) fn is_user_request(&self) -> bool {
        self.service().is_some_and(|service| service.role == 4)
    }

    pub(crate) fn is_reply(&self) -> bool {
        matches!(self.kind, Kind::Ack | Kind::AckData)
            || self.service().is_some_and(|service| service.role == 8)
    }
}
