//! The commands that name memory. Rules count in words, so a bit stands for the word that holds it.

use super::areas::{self, Element, Window};
use crate::account::{Access, Account, Values};
use crate::message::Malformed;
use crate::operations::fins::{FORCE, READ, WRITE};
use crate::reader::{Reader, require, words};
use crate::region::Region;
use crate::variant::Variant;

const AREA_READ: u16 = 0x0101;
const AREA_WRITE: u16 = 0x0102;
const AREA_FILL: u16 = 0x0103;
const MULTIPLE_READ: u16 = 0x0104;
const AREA_TRANSFER: u16 = 0x0105;

/// A start address in a known area.
struct Address {
    window: Window,
    word: u16,
    bit: u8,
}

impl Address {
    /// Reads an area code, a word and a bit. Returns `None` if the area is unknown, or has no such bit.
    fn read(variant: &Variant, fields: &mut Reader<'_>) -> Result<Option<Self>, Malformed> {
        let code = fields.u8()?;
        let word = fields.u16()?;
        let bit = fields.u8()?;
        let Some(window) = areas::window(variant, code, word) else { return Ok(None) };
        let bits_per_address = if window.element == Element::Bit { 16 } else { 1 };
        if bit >= bits_per_address {
            return Ok(None);
        }
        Ok(Some(Self { window, word, bit }))
    }

    /// Returns the words that `count` elements from here occupy, unless they leave the window.
    fn region(&self, count: u16) -> Option<Region> {
        let Window { space, element, addresses, first } = &self.window;
        let words = match element {
            Element::Bit if count > 0 => (u32::from(self.bit) + u32::from(count)).div_ceil(16),
            _ => count.into(),
        };
        let stays_inside = u32::from(self.word) + words <= u32::from(*addresses.end()) + 1;
        if !stays_inside {
            return None;
        }
        Region::counted(*space, (self.word - addresses.start() + first).into(), words)
    }

    /// Interprets the data of a write of `count` elements.
    fn values(&self, count: u16, data: &[u8]) -> Result<Values, Malformed> {
        let bytes = || data.iter().map(|byte| u16::from(*byte)).collect();
        let (width, values) = match self.window.element {
            Element::Bit => (1, Values::Bits { first_bit: self.bit, bits: bytes() }),
            Element::Flag => (1, Values::Cells(bytes())),
            Element::Word => (2, Values::Cells(words(data))),
            Element::DoubleWord => (4, Values::Unknown),
        };
        require(data.len() == usize::from(count) * width, "its data is not as long as its count says")?;
        Ok(values)
    }
}

/// Returns the account of a command that names memory. It is incomplete if an address is not understood.
pub(super) fn parse(variant: &Variant, command: u16, body: &[u8]) -> Result<Account, Malformed> {
    let fields = &mut Reader(body);
    let read = |address: Option<Address>, count| address?.region(count).map(Access::read);
    let write =
        |address: Option<Address>, count, values| Some(Access::write(address?.region(count)?, values));
    let in_words =
        |address: Option<Address>| address.filter(|address| address.window.element == Element::Word);
    let (function, accesses) = match command {
        AREA_READ => {
            let address = Address::read(variant, fields)?;
            let count = fields.u16()?;
            (READ, vec![read(address, count)])
        }
        MULTIPLE_READ => {
            let mut reads = Vec::new();
            for _ in 0..body.len().div_ceil(4).max(1) {
                reads.push(read(Address::read(variant, fields)?, 1));
            }
            (READ, reads)
        }
        AREA_WRITE => {
            let address = Address::read(variant, fields)?;
            let count = fields.u16()?;
            let data = fields.rest();
            let values = address.as_ref().map(|address| address.values(count, data)).transpose()?;
            (WRITE, vec![values.and_then(|values| write(address, count, values))])
        }
        AREA_FILL => {
            let address = in_words(Address::read(variant, fields)?);
            let count = fields.u16()?;
            let value = fields.u16()?;
            (WRITE, vec![write(address, count, Values::Fill(value))])
        }
        AREA_TRANSFER => {
            let from = in_words(Address::read(variant, fields)?);
            let to = in_words(Address::read(variant, fields)?);
            let count = fields.u16()?;
            let source = read(from, count).map(|access| Access { also_granted_by: Some(READ), ..access });
            (WRITE, vec![source, write(to, count, Values::Unknown)])
        }
        _ => {
            let mut forces = Vec::new();
            for _ in 0..fields.u16()?.max(1) {
                forces.push(forced(variant, fields)?);
            }
            (FORCE, forces)
        }
    };
    Reader(fields.rest()).finish()?;
    Ok(Account {
        complete: accesses.iter().all(Option::is_some),
        ..Account::of(function, accesses.into_iter().flatten().collect())
    })
}

/// Reads one item of a forced set or reset. The value is FINS' own: 0 or 1 forces the bit, and 0x8000 or more
/// releases it.
fn forced(variant: &Variant, fields: &mut Reader<'_>) -> Result<Option<Access>, Malformed> {
    let bits = vec![fields.u16()?];
    let Some(address) = Address::read(variant, fields)? else { return Ok(None) };
    let values = match address.window.element {
        Element::Bit => Values::Bits { first_bit: address.bit, bits },
        Element::Flag => Values::Cells(bits),
        Element::Word | Element::DoubleWord => return Ok(None),
    };
    Ok(address.region(1).map(|region| Access::write(region, values)))
}
