//! What the tests build their plants from.

mod daemon;
mod exceptions;
mod hmi;
mod line;
mod pair;
mod plc;
mod relay;
mod rogue;
mod site;
mod slow_line;

use std::time::{Duration, Instant};

pub use self::daemon::*;
pub use self::exceptions::*;
pub use self::hmi::*;
pub use self::line::*;
pub use self::pair::*;
pub use self::plc::*;
pub use self::relay::*;
pub use self::rogue::*;
pub use self::site::*;
pub use self::slow_line::*;

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let limit = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(Instant::now() < limit, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(3));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

pub fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace([' ', '\n'], "")).unwrap()
}

pub fn read(address: u16) -> Vec<u8> {
    [&[3][..], &address.to_be_bytes(), &[0, 1]].concat()
}

/// The test PLC's reply to `read(address)`.
pub fn value(address: u16) -> Vec<u8> {
    [[3, 2], address.to_be_bytes()].concat()
}

pub fn write(address: u16, value: u16) -> Vec<u8> {
    [&[6][..], &address.to_be_bytes(), &value.to_be_bytes()].concat()
}

pub fn mbap(id: u16, unit: u8, pdu: &[u8]) -> Vec<u8> {
    [&id.to_be_bytes()[..], &[0, 0], &(pdu.len() as u16 + 1).to_be_bytes(), &[unit], pdu].concat()
}

/// How to find the end of a message. Written apart from the product's own framing.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Framing {
    #[default]
    Mbap,
    Tpkt,
    FinsTcp,
    /// Whatever one read brings.
    Segment,
}

impl Framing {
    pub fn take(self, buffer: &mut Vec<u8>) -> Option<Vec<u8>> {
        let word = |at: usize| Some(usize::from(u16::from_be_bytes(*buffer.get(at..)?.first_chunk()?)));
        let length = match self {
            Self::Mbap => 6 + word(4)?,
            Self::Tpkt => word(2)?,
            Self::FinsTcp => 8 + word(6)?,
            Self::Segment => buffer.len().max(1),
        };
        (buffer.len() >= length).then(|| buffer.drain(..length).collect())
    }
}
