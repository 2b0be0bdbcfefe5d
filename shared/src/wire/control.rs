//! The contents of control frames.

use protocols::Refusal;

/// A frame that carries no request and no reply.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Control {
    /// Either way: the sender is still there.
    KeepAlive,
    /// To the server: the HMI in the TID is gone.
    Cancel,
    /// To the client: the request in the TID ends without a reply. `None` tells the HMI nothing.
    Outcome(Option<Refusal>),
    /// To the client: send no more requests, and open a new link when all are answered.
    Retire,
    /// To the client: whether the device is up, if the server knows.
    Device(Option<bool>),
}

impl Control {
    /// Returns the frame's contents.
    pub fn encode(self) -> &'static [u8] {
        match self {
            Self::KeepAlive => &[1],
            Self::Cancel => &[2],
            Self::Outcome(None) => &[3, 0],
            Self::Outcome(Some(Refusal::Denied)) => &[3, 1],
            Self::Outcome(Some(Refusal::Malformed)) => &[3, 2],
            Self::Outcome(Some(Refusal::Busy)) => &[3, 3],
            Self::Outcome(Some(Refusal::Unreachable)) => &[3, 4],
            Self::Outcome(Some(Refusal::NoReply)) => &[3, 5],
            Self::Retire => &[4],
            Self::Device(None) => &[5, 0],
            Self::Device(Some(true)) => &[5, 1],
            Self::Device(Some(false)) => &[5, 2],
        }
    }

    /// Reads a frame's contents. What a later version may add does no harm: an unknown outcome counts as unknown, and
    /// an unknown type as a keep-alive.
    pub fn decode(pdu: &[u8]) -> Self {
        match pdu {
            [2, ..] => Self::Cancel,
            [3, 0, ..] => Self::Outcome(None),
            [3, 1, ..] => Self::Outcome(Some(Refusal::Denied)),
            [3, 2, ..] => Self::Outcome(Some(Refusal::Malformed)),
            [3, 3, ..] => Self::Outcome(Some(Refusal::Busy)),
            [3, 4, ..] => Self::Outcome(Some(Refusal::Unreachable)),
            [3, ..] => Self::Outcome(Some(Refusal::NoReply)),
            [4, ..] => Self::Retire,
            [5, 1, ..] => Self::Device(Some(true)),
            [5, 2, ..] => Self::Device(Some(false)),
            [5, _, ..] => Self::Device(None),
            _ => Self::KeepAlive,
        }
    }
}
