//! The items of a read or a write: which bytes each names, and the data that goes with it.

use crate::reader::{Reader, require, words};
use crate::{Malformed, Region, Space, Values};

const ANY_POINTER: u8 = 0x10;
/// The S7-400's list of data block ranges, which is only for reading.
const BLOCK_RANGES: u8 = 0xb0;

pub(super) enum Item {
    Cells(Region),
    Bit(Region, u8),
    Ranges(Vec<Region>),
    /// Also whatever two CPUs might read differently.
    Unknown,
}

pub(super) fn parse_items(fields: &mut Reader<'_>, count: usize) -> Result<Vec<Item>, Malformed> {
    require(count > 0, "it has no items")?;
    let mut items = Vec::new();
    for remaining in (0..count).rev() {
        require(fields.u8()? == 0x12, "an item does not start as a variable specification")?;
        let address = fields.counted()?;
        // Items are aligned to words, and nothing tells whether every CPU expects that.
        let is_padded = remaining > 0 && address.len() % 2 == 1;
        fields.take(is_padded.into())?;
        items.push(item(address).filter(|_| !is_padded).unwrap_or(Item::Unknown));
    }
    Ok(items)
}

fn item(address: &[u8]) -> Option<Item> {
    match *address {
        [ANY_POINTER, element, count_high, count_low, block_high, block_low, area, high, middle, low] => {
            let (count, start) = (
                u16::from_be_bytes([count_high, count_low]).into(),
                u32::from_be_bytes([0, high, middle, low]),
            );
            let space = match area {
                0x1c | 0x1d if element == area => {
                    return Region::counted(
                        if area == 0x1c { Space::S7Counter } else { Space::S7Timer },
                        start,
                        count,
                    )
                    .map(Item::Cells);
                }
                0x80 => Space::S7Peripheral,
                0x81 => Space::S7Input,
                0x82 => Space::S7Output,
                0x83 => Space::S7Marker,
                0x84 => Space::S7Block(u16::from_be_bytes([block_high, block_low])),
                _ => return None,
            };
            let (byte, bit) = (start / 8, (start % 8) as u8);
            let width = match element {
                1 if count == 1 => return Some(Item::Bit(Region::counted(space, byte, 1)?, bit)),
                _ if bit != 0 => return None,
                2 | 3 => 1,
                4 | 5 | 9 | 12 => 2,
                6..=8 | 10 | 11 => 4,
                15 => 8,
                _ => return None,
            };
            Region::counted(space, byte, count * width).map(Item::Cells)
        }
        [BLOCK_RANGES, count, ref ranges @ ..] if count > 0 && ranges.len() == usize::from(count) * 5 => {
            let range = |&[length, block_high, block_low, high, low]: &[u8; 5]| {
                Region::counted(
                    Space::S7Block(u16::from_be_bytes([block_high, block_low])),
                    u16::from_be_bytes([high, low]).into(),
                    length.into(),
                )
            };
            ranges.as_chunks().0.iter().map(range).collect::<Option<_>>().map(Item::Ranges)
        }
        _ => None,
    }
}

pub(super) struct Datum<'a> {
    pub(super) return_code: u8,
    pub(super) is_bit: bool,
    /// Its size code is a known one, and its length needs no rounding that a CPU could do otherwise.
    pub(super) is_exact: bool,
    pub(super) bytes: &'a [u8],
}

pub(super) fn parse_data(data: &[u8], count: usize) -> Result<Vec<Datum<'_>>, Malformed> {
    let (mut fields, mut all) = (Reader(data), Vec::new());
    for _ in 0..count {
        let (return_code, size, length) = (fields.u8()?, fields.u8()?, usize::from(fields.u16()?));
        let bytes = fields.take(match size {
            0 => 0,
            3..=5 => length.div_ceil(8),
            _ => length,
        })?;
        fields.take((bytes.len() % 2 == 1 && !fields.is_empty()).into())?;
        let is_exact = match size {
            3 => length == 1,
            4 | 5 => length.is_multiple_of(8),
            _ => matches!(size, 6 | 7 | 9),
        };
        all.push(Datum { return_code, is_bit: size == 3, is_exact, bytes });
    }
    fields.finish().map(|()| all)
}

/// One value for each address, if the bytes are just that many.
pub(super) fn cells(region: Region, bytes: &[u8]) -> Option<Vec<u16>> {
    let is_words = matches!(region.space, Space::S7Counter | Space::S7Timer);
    (bytes.len() == region.count() << u8::from(is_words))
        .then(|| if is_words { words(bytes) } else { bytes.iter().map(|byte| (*byte).into()).collect() })
}

impl Item {
    /// What a write puts where; `None` if that is unknown.
    pub(super) fn written(&self, datum: &Datum<'_>) -> Result<Option<(Region, Values)>, Malformed> {
        let written = match (self, datum.bytes) {
            (Self::Ranges(_) | Self::Unknown, _) => return Ok(None),
            (Self::Bit(region, bit), [value]) => {
                Some((*region, Values::Bits { first_bit: *bit, bits: vec![(*value).into()] }))
            }
            (Self::Bit(..), _) => None,
            (Self::Cells(region), bytes) => {
                cells(*region, bytes).filter(|_| !datum.is_bit).map(|cells| (*region, Values::Cells(cells)))
            }
        };
        written.map(Some).ok_or(Malformed("an item's data is not as long as its address says"))
    }

    pub(super) fn regions(&self) -> Option<&[Region]> {
        match self {
            Self::Cells(region) | Self::Bit(region, _) => Some(std::slice::from_ref(region)),
            Self::Ranges(regions) => Some(regions),
            Self::Unknown => None,
        }
    }
}
