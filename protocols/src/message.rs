//! What every protocol has: units, messages, and the ways in which they go wrong.

use std::fmt;

/// The address of one station behind a device's connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct UnitId(pub u8);

impl UnitId {
    /// On a serial line, every station obeys a write to this unit, and none answers.
    pub const BROADCAST: Self = Self(0);
}

impl fmt::Display for UnitId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What pairs a reply with its request on one connection, such as Modbus' transaction id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Tag(pub u32);

/// A request or a reply, without its framing.
#[derive(Debug, Clone, PartialEq)]
pub struct Message {
    /// What pairs a reply with its request.
    pub tag: Tag,
    /// The unit that is asked, or that answers.
    pub unit: UnitId,
    /// The function and its data.
    pub pdu: Vec<u8>,
}

/// Bytes that break the protocol's rules. The text never quotes them.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub &'static str);

impl Malformed {
    /// A frame on a serial line begins as the awaited reply would, and fails its checksum.
    pub const DAMAGED_REPLY: Self =
        Self("the reply's CRC is wrong (in ASCII, its LRC); check baud rate, parity and wiring");
}

/// How a reply fails to answer its request.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum Misfit {
    /// The reply names another unit.
    #[error("it comes from another unit")]
    Unit,
    /// The reply is to another function.
    #[error("it has another function")]
    Function,
    /// The reply is longer or shorter than the request calls for.
    #[error("it has the wrong size")]
    Size,
    /// The reply does not repeat the fields that it should.
    #[error("it does not echo the request")]
    Echo,
    /// An S7 reply has another number of items than its request.
    #[error("it answers {answered} item(s) of {asked}")]
    Items {
        /// The number of items in the request.
        asked: u8,
        /// The number of items in the reply.
        answered: u8,
    },
}

/// Why a gateway answers in the device's place.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Refusal {
    /// The whitelist does not allow the request.
    Denied,
    /// The request does not parse.
    Malformed,
    /// A queue is full or a rate is spent. The HMI may try again.
    Busy,
    /// The request did not reach the device, so it was certainly not executed.
    Unreachable,
    /// No reply came, so the outcome is unknown.
    NoReply,
}
