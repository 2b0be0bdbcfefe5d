//! The ways in which sheets write an address.

use policy::Reference;
use protocols::Space;

/// A place in a device's memory.
pub(crate) struct Place {
    pub(crate) space: Space,
    /// The address on the wire.
    pub(crate) address: u32,
    pub(crate) bit: Option<u8>,
    /// How many bits the address itself says that the value has.
    pub(crate) width: Option<u32>,
}

impl Place {
    pub(crate) fn new(space: Space, address: u32, bit: Option<u8>) -> Self {
        Self { space, address, bit, width: None }
    }

    pub(crate) fn holds_bits(&self) -> bool {
        self.bit.is_some() || holds_bits(self.space)
    }

    /// Returns the address as a map has it.
    pub(crate) fn text(&self) -> String {
        let bit = self.bit.map(|bit| format!(".{bit}")).unwrap_or_default();
        format!("{:#}:{}{bit}", self.space, self.address)
    }
}

pub(crate) fn holds_bits(space: Space) -> bool {
    matches!(space, Space::Coil | Space::Discrete)
}

/// Splits `40001.3` into the address and its bit.
pub(crate) fn split_bit(text: &str) -> Option<(&str, Option<u8>)> {
    match text.rsplit_once('.') {
        Some((address, bit)) => Some((address, Some(bit.parse().ok()?))),
        None => Some((text, None)),
    }
}

/// Reads a number in decimal, or in hex as `0x1F` or `1Fh`. With `is_hex` every number is in hex.
pub(crate) fn number(text: &str, is_hex: bool) -> Option<u32> {
    let lower = text.to_ascii_lowercase();
    match lower.strip_prefix("0x").or(lower.strip_suffix('h')) {
        Some(digits) => u32::from_str_radix(digits, 16).ok(),
        None => u32::from_str_radix(&lower, if is_hex { 16 } else { 10 }).ok(),
    }
}

/// Reads a manual's reference, such as `40001`.
pub(crate) fn reference(text: &str, bit: Option<u8>) -> Option<Place> {
    let Reference(region) = text.parse().ok().filter(|_| !text.contains(['-', '–']))?;
    Some(Place::new(region.space, region.first, bit))
}

/// Reads an address as a map has it, such as `holding:20`.
pub(crate) fn area(text: &str, bit: Option<u8>) -> Option<Place> {
    let (space, address) = text.split_once(':')?;
    Some(Place::new(space.trim().parse().ok()?, number(address.trim(), false)?, bit))
}

/// Reads an address of TIA Portal, such as `%MW52`, `%I2.0` or `%DB10.DBD4`, in English or German letters.
pub(crate) fn siemens(text: &str) -> Option<Place> {
    let text = text.trim_start_matches('%').to_ascii_uppercase();
    let (space, rest) = match text.split_once(".DB") {
        Some((block, rest)) => (Space::S7Block(block.strip_prefix("DB")?.parse().ok()?), rest),
        None => match text.split_at_checked(1)? {
            ("I" | "E", rest) => (Space::S7Input, rest),
            ("Q" | "A", rest) => (Space::S7Output, rest),
            ("M", rest) => (Space::S7Marker, rest),
            _ => return None,
        },
    };
    let (rest, bit) = split_bit(rest)?;
    let (width, digits) = match rest.split_at_checked(1)? {
        ("B", digits) => (Some(8), digits),
        ("W", digits) => (Some(16), digits),
        ("D", digits) => (Some(32), digits),
        ("X", digits) => (None, digits),
        _ => (None, rest),
    };
    Some(Place { space, address: digits.parse().ok()?, bit, width })
}

/// Each memory of a CLICK PLC: its letters, its table, its first address, how many values it has, and the addresses
/// that one takes.
const CLICK: [(&str, Space, u32, u32, u32); 10] = [
    ("DS", Space::Holding, 0x0000, 4500, 1),
    ("DD", Space::Holding, 0x4000, 1000, 2),
    ("DH", Space::Holding, 0x6000, 500, 1),
    ("DF", Space::Holding, 0x7000, 500, 2),
    ("TD", Space::Holding, 0xb000, 500, 1),
    ("CTD", Space::Holding, 0xc000, 250, 2),
    ("C", Space::Coil, 0x4000, 2000, 1),
    ("T", Space::Discrete, 0xb000, 500, 1),
    ("CT", Space::Discrete, 0xc000, 250, 1),
    ("SD", Space::Holding, 0xf000, 1000, 1),
];

/// Reads an address of a CLICK PLC, such as `DS1` or `Y001`.
pub(crate) fn click(text: &str) -> Option<Place> {
    let (letters, digits) = text.split_at(text.find(|character: char| character.is_ascii_digit())?);
    let number: u32 = digits.parse().ok()?;
    let (space, first) = match letters.to_ascii_uppercase().as_str() {
        "X" => (Space::Discrete, 0x0000),
        "Y" => (Space::Coil, 0x2000),
        letters => {
            let (_, space, first, count, size) = CLICK.into_iter().find(|(known, ..)| *known == letters)?;
            let index = number.checked_sub(1).filter(|index| *index < count)?;
            return Some(Place::new(space, first + index * size, None));
        }
    };
    // Each slot has 32 addresses. The CPU's slot has its second 16 as 021 to 036.
    let index = match (number / 100, number % 100) {
        (slot @ 0..=8, terminal @ 1..=16) => slot * 32 + terminal - 1,
        (0, terminal @ 21..=36) => terminal - 5,
        _ => return None,
    };
    Some(Place::new(space, first + index, None))
}
