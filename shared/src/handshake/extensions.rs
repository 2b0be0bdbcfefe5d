//! The list after a hello's fields: what the client offers, and what the server accepts of that.
//!
//! An entry is a type, a length of two bytes, and a value. Unknown types are skipped.

use std::time::Duration;

use super::HandshakeError;
use crate::facts::Facts;
use crate::patience::Patience;

const PATIENCE: u8 = 1;
const FACTS: u8 = 2;
const BATCHES: u8 = 3;
const ORIGIN: u8 = 4;
const CHANNELS: u8 = 5;
const WITH_UNITS: u8 = 1;
const WITH_STATE: u8 = 2;

/// The extensions that a client would like to use.
#[derive(Debug, Clone, PartialEq, Default)]
#[non_exhaustive]
pub struct Offer {
    /// How long to wait for each other, if that is longer than usual.
    pub patience: Option<Patience>,
    /// Whether it wants the device's facts.
    pub wants_facts: bool,
    /// Whether those are to name the units that it may ask.
    pub wants_units: bool,
    /// Whether it wants to hear when the device goes down and comes back.
    pub wants_state: bool,
    /// Whether it knows batch signatures.
    pub takes_batches: bool,
    /// Whether it can tell which HMI asks.
    pub tells_origin: bool,
    /// Whether it can carry many channels on the link.
    pub takes_channels: bool,
}

/// The extensions that the server agrees to.
#[derive(Debug, Clone, PartialEq, Default)]
#[non_exhaustive]
pub struct Accepted {
    /// How long to wait for each other, if that is longer than usual.
    pub patience: Option<Patience>,
    /// The device's facts, if the client asked for them.
    pub facts: Option<Facts>,
    /// Whether both sides may sign in batches.
    pub takes_batches: bool,
    /// Whether the client is to tell which HMI asks.
    pub takes_origin: bool,
    /// If the link has channels, a number that the server draws at its start. It tells a server that has dialled
    /// again from a second one.
    pub instance: Option<u64>,
}

fn append(list: &mut Vec<u8>, kind: u8, value: &[u8]) {
    list.push(kind);
    list.extend((value.len() as u16).to_be_bytes());
    list.extend(value);
}

/// Returns the value of the first entry of a type. A hello may end in anything, so the list ends where it stops
/// making sense.
fn find(mut list: &[u8], wanted: u8) -> Option<&[u8]> {
    loop {
        let (&[kind, high, low], rest) = list.split_first_chunk()?;
        let (value, rest) = rest.split_at_checked(u16::from_be_bytes([high, low]).into())?;
        if kind == wanted {
            return Some(value);
        }
        list = rest;
    }
}

fn patience_in(list: &[u8]) -> Option<Patience> {
    let milliseconds = u32::from_be_bytes(*find(list, PATIENCE)?.first_chunk()?);
    Some(Patience::of(Duration::from_millis(milliseconds.into())))
}

impl Offer {
    /// Returns the list that follows the client's hello.
    pub fn encode(&self) -> Vec<u8> {
        let mut list = Vec::new();
        if let Some(patience) = self.patience {
            append(&mut list, PATIENCE, &patience.milliseconds().to_be_bytes());
        }
        if self.wants_facts {
            let flags = u8::from(self.wants_units) * WITH_UNITS + u8::from(self.wants_state) * WITH_STATE;
            append(&mut list, FACTS, &[flags]);
        }
        if self.takes_batches {
            append(&mut list, BATCHES, &[]);
        }
        if self.tells_origin {
            append(&mut list, ORIGIN, &[]);
        }
        if self.takes_channels {
            append(&mut list, CHANNELS, &[]);
        }
        list
    }

    /// Reads the list that follows a client's hello.
    pub fn decode(list: &[u8]) -> Self {
        let flags = find(list, FACTS).and_then(<[u8]>::first);
        Self {
            patience: patience_in(list),
            wants_facts: flags.is_some(),
            wants_units: flags.is_some_and(|flags| flags & WITH_UNITS != 0),
            wants_state: flags.is_some_and(|flags| flags & WITH_STATE != 0),
            takes_batches: find(list, BATCHES).is_some(),
            tells_origin: find(list, ORIGIN).is_some(),
            takes_channels: find(list, CHANNELS).is_some(),
        }
    }
}

impl Accepted {
    /// Returns the list that follows the server's hello.
    pub fn encode(&self) -> Vec<u8> {
        let mut list = Vec::new();
        if let Some(patience) = self.patience {
            append(&mut list, PATIENCE, &patience.milliseconds().to_be_bytes());
        }
        if let Some(facts) = &self.facts {
            append(&mut list, FACTS, &facts.encode());
        }
        if self.takes_batches {
            append(&mut list, BATCHES, &[]);
        }
        if self.takes_origin {
            append(&mut list, ORIGIN, &[]);
        }
        if let Some(instance) = self.instance {
            append(&mut list, CHANNELS, &instance.to_be_bytes());
        }
        list
    }

    /// Reads the list that follows a server's hello.
    pub fn decode(list: &[u8]) -> Result<Self, HandshakeError> {
        let facts = find(list, FACTS).map(|facts| Facts::decode(facts).ok_or(HandshakeError::BadHello));
        Ok(Self {
            patience: patience_in(list),
            facts: facts.transpose()?,
            takes_batches: find(list, BATCHES).is_some(),
            takes_origin: find(list, ORIGIN).is_some(),
            instance: find(list, CHANNELS).and_then(<[u8]>::first_chunk).copied().map(u64::from_be_bytes),
        })
    }
}
