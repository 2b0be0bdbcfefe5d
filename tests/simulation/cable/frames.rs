//! Modbus/TCP and RTU frames, for the two functions that these plants use.

use crate::wire::{mbap, rtu};

pub const READ: u8 = 3;
pub const WRITE: u8 = 6;

#[derive(Clone, Copy, PartialEq)]
pub enum Framing {
    Tcp,
    Rtu,
}

#[derive(Clone, Debug)]
pub struct Frame {
    pub id: u16,
    pub unit: u8,
    pub pdu: Vec<u8>,
}

impl Frame {
    pub fn word(&self, at: usize) -> u16 {
        u16::from_be_bytes([self.pdu[at], self.pdu[at + 1]])
    }
}

impl Framing {
    pub fn encode(self, frame: &Frame) -> Vec<u8> {
        match self {
            Self::Tcp => mbap(frame.id, frame.unit, &frame.pdu),
            Self::Rtu => rtu(frame.unit, &frame.pdu),
        }
    }

    pub fn take(self, inbox: &mut Vec<u8>, is_reply: bool) -> Option<Frame> {
        let length = match (self, &inbox[..]) {
            (Self::Tcp, [_, _, _, _, _, length, ..]) => 6 + usize::from(*length),
            (Self::Rtu, [_, 0x80..=0xff, ..]) => 5,
            (Self::Rtu, [_, READ, ..]) if is_reply => 7,
            (Self::Rtu, [_, _, ..]) => 8,
            _ => return None,
        };
        let bytes = inbox.get(..length)?.to_vec();
        inbox.drain(..length);
        Some(match self {
            Self::Tcp => Frame {
                id: u16::from_be_bytes([bytes[0], bytes[1]]),
                unit: bytes[6],
                pdu: bytes[7..].to_vec(),
            },
            Self::Rtu => Frame { id: 0, unit: bytes[0], pdu: bytes[1..length - 2].to_vec() },
        })
    }
}
