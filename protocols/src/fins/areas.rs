//! Omron's area codes: which memory each names, and in what pieces.

use std::ops::RangeInclusive;

use crate::region::Space;
use crate::variant::Variant;

/// What one address of an area holds.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Element {
    Bit,
    Word,
    /// One byte for each address.
    Flag,
    /// Four bytes for each address.
    DoubleWord,
}

/// A run of the addresses of one area code.
pub(super) struct Window {
    pub(super) space: Space,
    pub(super) element: Element,
    pub(super) addresses: RangeInclusive<u16>,
    /// The number that rules give its first address.
    pub(super) first: u16,
}

/// Counters share a space with the timers, and start at this address.
const COUNTERS: u16 = 0x8000;

/// Returns the window that an area code and an address lie in, or `None` if either is unknown.
pub(super) fn window(variant: &Variant, code: u8, address: u16) -> Option<Window> {
    let is_original = matches!(code & 0x7f, 0x02 | 0x09 | 0x20..=0x2c | 0x30..=0x33);
    if variant.has_first_tables && !is_original {
        return None;
    }
    match whole_area(code) {
        Some((space, element)) => Some(Window { space, element, addresses: 0..=u16::MAX, first: 0 }),
        None => part_of_area(code, address),
    }
}

/// Looks up an area code that names one whole memory. Codes with 0x40 added also give the forced status.
fn whole_area(code: u8) -> Option<(Space, Element)> {
    let by_top_bit = if code < 0x80 { Element::Bit } else { Element::Word };
    Some(match code {
        0x30 | 0x70 | 0xb0 | 0xf0 => (Space::FinsCio, by_top_bit),
        0x31 | 0x71 | 0xb1 | 0xf1 => (Space::FinsWork, by_top_bit),
        0x32 | 0x72 | 0xb2 | 0xf2 => (Space::FinsHolding, by_top_bit),
        0x33 | 0xb3 => (Space::FinsAuxiliary, by_top_bit),
        0x02 | 0x82 => (Space::FinsData, by_top_bit),
        0x09 | 0x49 => (Space::FinsTimerFlag, Element::Flag),
        0x89 => (Space::FinsTimer, Element::Word),
        0x20..=0x2f | 0xa0..=0xaf => (Space::FinsExtended(code & 0xf), by_top_bit),
        0x50..=0x5f | 0x90..=0x97 => (Space::FinsExtended(code & 0xf), Element::Word),
        0x60..=0x68 => (Space::FinsExtended(0x10 + (code & 0xf)), Element::Word),
        0xe0..=0xe8 => (Space::FinsExtended(0x10 + (code & 0xf)), Element::Bit),
        0x0a | 0x98 => (Space::FinsCurrentBank, by_top_bit),
        0x06 | 0x46 => (Space::FinsTaskFlag, Element::Flag),
        0x07 => (Space::FinsConditionFlag, Element::Flag),
        _ => return None,
    })
}

/// Looks up an area code whose meaning depends on the address. These are the registers, and the CV series' codes,
/// which later CPUs take as other names for the same memory.
fn part_of_area(code: u8, address: u16) -> Option<Window> {
    let part = |addresses, space, element| Window { space, element, addresses, first: 0 };
    let is_bit_code = code < 0x80;
    let memory = if is_bit_code { Element::Bit } else { Element::Word };
    let timers = |addresses| {
        if is_bit_code {
            part(addresses, Space::FinsTimerFlag, Element::Flag)
        } else {
            part(addresses, Space::FinsTimer, Element::Word)
        }
    };
    let windows = match code {
        0xdc => vec![part(0x100..=0x10f, Space::FinsIndexRegister, Element::DoubleWord)],
        0xbc => vec![
            part(0x200..=0x20f, Space::FinsDataRegister, Element::Word),
            part(0xf00..=0xf00, Space::FinsBankNumber, Element::Word),
        ],
        0x9c => vec![
            part(3..=5, Space::FinsDataRegister, Element::Word),
            part(6..=6, Space::FinsBankNumber, Element::Word),
        ],
        0x00 | 0x40 | 0x80 | 0xc0 => {
            vec![part(0..=0x9fb, Space::FinsCio, memory), part(0xb00..=0xebf, Space::FinsAuxiliary, memory)]
        }
        0x01 | 0x41 | 0x81 => vec![timers(0..=0x7ff), Window { first: COUNTERS, ..timers(0x800..=0xfff) }],
        _ => return None,
    };
    windows.into_iter().find(|window| window.addresses.contains(&address))
}
