//! What a server tells its client about the device.

use std::collections::{BTreeMap, BTreeSet};

use protocols::{Level, UnitId, Variant};

/// A device has at most this many ranges of wide registers, so that its facts always fit in a hello.
pub const MAX_WIDE_RANGES: usize = 256;
const ANY_LENGTH: u8 = 1;
const ANY_REQUEST: u8 = 2;
const PER_HMI: u8 = 4;
const KEEPS_IDS: u8 = 8;
const TAKES_PROBES: u8 = 16;

/// The settings of a device that its client must know too.
#[derive(Debug, Clone, PartialEq, Default)]
#[non_exhaustive]
pub struct Facts {
    /// How the device departs from the specification.
    pub variant: Variant,
    /// The units that the client may ask, by Level. They are told only to a client that wants to know.
    pub units: BTreeMap<Level, BTreeSet<UnitId>>,
    /// Each HMI has a device connection of its own, which ends with the link.
    pub is_per_hmi: bool,
    /// The device is to see each HMI's own transaction ids.
    pub keeps_ids: bool,
    /// The server tries to reach the device when it is sent a probe.
    pub takes_probes: bool,
}

impl Facts {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let Self { variant, units, is_per_hmi, keeps_ids, takes_probes } = self;
        let flags = u8::from(variant.takes_any_length) * ANY_LENGTH
            + u8::from(variant.takes_any_request) * ANY_REQUEST
            + u8::from(*is_per_hmi) * PER_HMI
            + u8::from(*keeps_ids) * KEEPS_IDS
            + u8::from(*takes_probes) * TAKES_PROBES;
        let mut bytes = vec![flags];
        bytes.extend((variant.wide().len() as u16).to_be_bytes());
        bytes.extend(variant.wide().flat_map(<[u16; 2]>::from).flat_map(u16::to_be_bytes));
        bytes.extend((units.len() as u16).to_be_bytes());
        for (level, units) in units {
            let bit = |unit: u8| u8::from(units.contains(&UnitId(unit))) << (unit % 8);
            bytes.push(level.0);
            bytes.extend((0..32).map(|byte| (0..8).map(|offset| bit(byte * 8 + offset)).sum::<u8>()));
        }
        bytes
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let (flags, rest) = bytes.split_first()?;
        let (ranges, rest) = list::<4>(rest).filter(|(ranges, _)| ranges.len() <= MAX_WIDE_RANGES)?;
        let (levels, _) = list::<33>(rest)?;
        let mut variant = Variant::STRICT;
        variant.takes_any_length = flags & ANY_LENGTH != 0;
        variant.takes_any_request = flags & ANY_REQUEST != 0;
        variant.widen(
            ranges.iter().map(|&[a, b, c, d]| (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]))),
        );
        let units_of = |[level, bits @ ..]: &[u8; 33]| {
            let is_set =
                |unit: &u8| bits.get(usize::from(unit / 8)).is_some_and(|byte| byte >> (unit % 8) & 1 == 1);
            (Level(*level), (0..=u8::MAX).filter(is_set).map(UnitId).collect())
        };
        Some(Self {
            variant,
            units: levels.iter().map(units_of).collect(),
            is_per_hmi: flags & PER_HMI != 0,
            keeps_ids: flags & KEEPS_IDS != 0,
            takes_probes: flags & TAKES_PROBES != 0,
        })
    }
}

/// Reads a count and that many entries. Returns the entries, and what follows them.
fn list<const SIZE: usize>(bytes: &[u8]) -> Option<(&[[u8; SIZE]], &[u8])> {
    let (count, rest) = bytes.split_first_chunk()?;
    let (entries, rest) = rest.split_at_checked(usize::from(u16::from_be_bytes(*count)) * SIZE)?;
    Some((entries.as_chunks().0, rest))
}
