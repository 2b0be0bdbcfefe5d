//! The two messages that pass inside TLS. The extensions follow their fields.

use std::time::Duration;

use files::Name;
use protocols::Level;

use super::HandshakeError;
use crate::frame::SignMode;

const ACCEPTED: u8 = 0;
const REFUSED: u8 = 1;
const MAX_REASON_CHARACTERS: usize = 200;

/// The client's hello.
#[derive(Debug, Clone, PartialEq)]
pub struct Greeting {
    /// The protocol that the link is to carry.
    pub pid: u16,
    /// Which of the client's links this one replaces.
    pub lineage: Lineage,
    /// The device that the link is for.
    pub device: Name,
}

/// Tells which of a client's links replace one another.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Lineage {
    /// A random number, which is the same for all of them.
    pub id: u64,
    /// A number that rises with each attempt. It is needed because connections may reach the server in any order.
    pub attempt: u64,
}

impl Lineage {
    /// Whether a link of this lineage takes the place of one of `other`.
    pub fn replaces(self, other: Self) -> bool {
        self.id == other.id && self.attempt >= other.attempt
    }
}

/// The server's hello, when it accepts.
#[derive(Debug, Clone, PartialEq)]
pub struct Welcome {
    /// Which frames must be signed.
    pub mode: SignMode,
    /// The server's clock, on which the client states its deadlines.
    pub clock: Duration,
    /// The Levels that the client holds.
    pub levels: Vec<Level>,
}

impl Greeting {
    /// Returns the hello, without its extensions.
    pub fn encode(&self) -> Vec<u8> {
        [
            &self.pid.to_be_bytes()[..],
            &self.lineage.id.to_be_bytes(),
            &self.lineage.attempt.to_be_bytes(),
            &[self.device.len() as u8],
            self.device.as_bytes(),
        ]
        .concat()
    }

    /// Reads a client's hello. Returns its fields, and the extensions after them.
    pub fn split(hello: &[u8]) -> Result<(Self, &[u8]), HandshakeError> {
        let decode = || {
            let (pid, rest) = hello.split_first_chunk()?;
            let (id, rest) = rest.split_first_chunk()?;
            let (&[attempt @ .., length], rest) = rest.split_first_chunk::<9>()?;
            let lineage = Lineage { id: u64::from_be_bytes(*id), attempt: u64::from_be_bytes(attempt) };
            let (device, rest) = rest.split_at_checked(length.into())?;
            let device = str::from_utf8(device).ok()?.parse().ok()?;
            Some((Self { pid: u16::from_be_bytes(*pid), lineage, device }, rest))
        };
        decode().ok_or(HandshakeError::BadHello)
    }
}

impl Welcome {
    /// Returns the hello, without its extensions.
    pub fn encode(&self) -> Vec<u8> {
        let mut hello = vec![ACCEPTED, u8::from(self.mode == SignMode::Writes)];
        hello.extend((self.clock.as_micros() as u64).to_be_bytes());
        hello.extend((self.levels.len() as u16).to_be_bytes());
        hello.extend(self.levels.iter().map(|level| level.0));
        hello
    }

    /// Returns the hello of a server that refuses the link.
    pub fn refusal(reason: &str) -> Vec<u8> {
        [&[REFUSED], reason.as_bytes()].concat()
    }

    /// Reads a server's hello. Returns its fields, and the extensions after them. A refusal is an error.
    pub fn split(hello: &[u8]) -> Result<(Self, &[u8]), HandshakeError> {
        let (mode, rest) = match hello {
            [ACCEPTED, 0, rest @ ..] => (SignMode::All, rest),
            [ACCEPTED, 1, rest @ ..] => (SignMode::Writes, rest),
            [REFUSED, reason @ ..] => {
                let reason = String::from_utf8_lossy(reason).chars().take(MAX_REASON_CHARACTERS).collect();
                return Err(HandshakeError::Refused(reason));
            }
            _ => return Err(HandshakeError::BadHello),
        };
        let decode = || {
            let (clock, rest) = rest.split_first_chunk()?;
            let (count, rest) = rest.split_first_chunk()?;
            let (levels, rest) = rest.split_at_checked(u16::from_be_bytes(*count).into())?;
            let levels = levels.iter().copied().map(Level).collect();
            Some((Self { mode, clock: Duration::from_micros(u64::from_be_bytes(*clock)), levels }, rest))
        };
        decode().ok_or(HandshakeError::BadHello)
    }
}
