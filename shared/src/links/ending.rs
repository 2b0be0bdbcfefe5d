//! Why a link ends.

use crate::event::{Event, Kind};
use crate::frame::Fault;

/// The advice that goes with every time-out of a link.
pub const SLOW_LINE: &str = "if the line is slow or stalls, raise the route's `timeout`";

/// Why a link ends.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Ending {
    /// A frame has broken the link's rules.
    #[error(transparent)]
    Fault(#[from] Fault),
    /// The peer has been silent for the usual limit.
    #[error("nothing was heard for 4 s; {SLOW_LINE}")]
    Silence,
    /// Too many frames wait to be signed.
    #[error("frames could not be signed and sent as fast as they were made")]
    Overrun,
    /// The connection has ended within a frame, for this reason.
    #[error("{0}, in the middle of a frame")]
    CutOff(String),
    /// The link ends for some other reason.
    #[error("{0}")]
    Other(String),
}

impl Ending {
    /// Returns the event that tells of a failed check, if that is why the link ends.
    pub fn alert(&self) -> Option<Event> {
        match self {
            Self::Fault(fault) => Some(Event::from(*fault)),
            Self::CutOff(_) => Some(Event { event: Kind::Warning, ..Fault::Incomplete.into() }),
            Self::Silence | Self::Overrun | Self::Other(_) => None,
        }
    }
}
