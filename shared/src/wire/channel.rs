//! The number by which a frame names one of a link's channels.

use protocols::{Level, UnitId};

use crate::frame::{CONTROL_PID, Header, Tid};

/// These bits of a request's PID hold the channel. Those below name the protocol, and the one above marks an origin.
const IN_PID: u16 = 0x3ff8;
const SHIFT: u32 = IN_PID.trailing_zeros();

/// One way through a link to one device. The number lies in the header, so the seal and the signature cover it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Channel(u16);

impl Channel {
    /// The link itself. On a link without channels, it is also the way to the link's one device.
    pub const LINK: Self = Self(0);
    /// A link has at most this many channels.
    pub const MAX: u16 = IN_PID >> SHIFT;

    /// Returns every channel that can be opened, beginning after this one and going round.
    pub fn following(self) -> impl Iterator<Item = Self> {
        (self.0 + 1..=Self::MAX).chain(1..=self.0).map(Self)
    }

    /// Whether a channel of this number can be opened.
    pub fn can_be_opened(self) -> bool {
        (1..=Self::MAX).contains(&self.0)
    }

    /// Returns the channel that a header names. A control frame has it in the places of Level and UID.
    pub fn of(header: Header) -> Self {
        if header.pid == CONTROL_PID {
            return Self(u16::from_be_bytes([header.level.0, header.unit.0]));
        }
        Self((header.pid & IN_PID) >> SHIFT)
    }

    /// Returns the PID of this channel's requests and replies, given that of its protocol.
    pub fn pid(self, protocol: u16) -> u16 {
        protocol | (self.0 << SHIFT)
    }

    /// Returns a request's PID without its channel.
    pub fn protocol_of(pid: u16) -> u16 {
        pid & !IN_PID
    }

    /// Returns the header of a control frame on this channel.
    pub fn control_header(self, tid: Tid) -> Header {
        let [high, low] = self.0.to_be_bytes();
        Header { level: Level(high), tid, pid: CONTROL_PID, unit: UnitId(low) }
    }
}
