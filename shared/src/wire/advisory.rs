//! Control frames that a peer of an earlier release takes for keep-alives.

/// A control frame that needs no answer, and that the peer may ignore.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Advisory {
    /// To the server: the HMI no longer waits for the request in the TID.
    GivenUp,
    /// To the server: the HMI gave this transaction id to the request that follows.
    TransactionId(u16),
    /// To the server: a route refuses its HMIs until the device is back, so try to reach it now.
    Probe,
    /// To the client: the device connection of the HMI in the TID has ended, and any login with it.
    Disconnected,
}

impl Advisory {
    /// Returns the frame's contents.
    pub fn encode(self) -> Vec<u8> {
        match self {
            Self::GivenUp => vec![6],
            Self::TransactionId(id) => [&[7][..], &id.to_be_bytes()].concat(),
            Self::Probe => vec![8],
            Self::Disconnected => vec![9],
        }
    }

    /// Reads a control frame's contents. Returns `None` if they are no advisory.
    pub fn decode(pdu: &[u8]) -> Option<Self> {
        match *pdu {
            [6, ..] => Some(Self::GivenUp),
            [7, high, low, ..] => Some(Self::TransactionId(u16::from_be_bytes([high, low]))),
            [8, ..] => Some(Self::Probe),
            [9, ..] => Some(Self::Disconnected),
            _ => None,
        }
    }
}
