//! The items of a read or a write: which bytes each names, and the data that goes with it.

use crate::account::Values;
use crate::message::Malformed;
use crate::reader::{Reader, require, words};
use crate::region::{Region, Space};
use crate::variant::Variant;

const ANY_POINTER: u8 = 0x10;
/// The S7-400's list of data block ranges, which is only for reading.
const BLOCK_RANGES: u8 = 0xb0;

const BIT: u8 = 0x01;
const COUNTER: u8 = 0x1c;
const TIMER: u8 = 0x1d;

/// One address of a read or a write.
pub(super) struct Item {
    place: Place,
    /// Whether its type is a bit, a counter or a timer. Some servers go by that to find the next datum.
    has_length_in_bytes: bool,
}

/// The memory that an item names.
enum Place {
    /// Whole bytes, timers or counters.
    Cells(Region),
    /// One bit of a byte.
    Bit(Region, u8),
    /// Memory that CPU families address differently, so data of an unexpected length is no error.
    Loose(Region),
    /// Several ranges of data blocks.
    Ranges(Vec<Region>),
    /// An address that is not understood, or that two CPUs might read differently.
    Unknown,
}

pub(super) fn parse_items(
    variant: &Variant,
    fields: &mut Reader<'_>,
    count: usize,
) -> Result<Vec<Item>, Malformed> {
    require(count > 0, "it has no items")?;
    let mut items = Vec::new();
    for remaining in (0..count).rev() {
        require(fields.u8()? == 0x12, "an item does not start as a variable specification")?;
        let address = fields.counted()?;
        // Items are aligned to words, and nothing tells whether every CPU expects that.
        let is_padded = remaining > 0 && address.len() % 2 == 1;
        fields.take(is_padded.into())?;
        let place = match place(variant, address) {
            Some(place) if !is_padded => place,
            _ => Place::Unknown,
        };
        let has_length_in_bytes = matches!(address, [ANY_POINTER, BIT | COUNTER | TIMER, ..]);
        items.push(Item { place, has_length_in_bytes });
    }
    Ok(items)
}

fn place(variant: &Variant, address: &[u8]) -> Option<Place> {
    match *address {
        [ANY_POINTER, element, count_high, count_low, block_high, block_low, area, high, middle, low] => {
            let pointer = AnyPointer {
                element,
                count: u16::from_be_bytes([count_high, count_low]).into(),
                block: u16::from_be_bytes([block_high, block_low]),
                area,
                start: u32::from_be_bytes([0, high, middle, low]),
            };
            if variant.has_first_tables {
                pointer.common()
            } else {
                pointer.common().or_else(|| pointer.rare())
            }
        }
        [BLOCK_RANGES, count, ref ranges @ ..] if count > 0 && ranges.len() == usize::from(count) * 5 => {
            let range = |&[length, block_high, block_low, high, low]: &[u8; 5]| {
                Region::counted(
                    Space::S7Block(u16::from_be_bytes([block_high, block_low])),
                    u16::from_be_bytes([high, low]).into(),
                    length.into(),
                )
            };
            ranges.as_chunks().0.iter().map(range).collect::<Option<_>>().map(Place::Ranges)
        }
        _ => None,
    }
}

/// The usual form of an S7 address.
struct AnyPointer {
    element: u8,
    count: u32,
    block: u16,
    area: u8,
    /// The first address. It counts bits, except for timers and counters.
    start: u32,
}

impl AnyPointer {
    /// Returns the place of an address that every CPU understands alike.
    fn common(&self) -> Option<Place> {
        match (self.area, self.element) {
            (0x1c | 0x1d, _) if self.element == self.area => self.numbered().map(Place::Cells),
            (0x80..=0x84, 1) if self.count == 1 => self.bit(),
            (0x80..=0x84, ..=12 | 15) => self.bytes().map(Place::Cells),
            _ => None,
        }
    }

    /// Returns the place of any other address. An item whose extent is unclear still cannot leave its area, so it
    /// stands for all of it.
    fn rare(&self) -> Option<Place> {
        let space = self.space()?;
        let exact = match self.area {
            0x1c..=0x20 if self.element == self.area => self.numbered(),
            0x1c..=0x20 => None,
            _ if self.element == 1 && self.count == 1 => return self.bit(),
            _ => self.bytes(),
        };
        Some(Place::Loose(exact.unwrap_or(Region::whole(space))))
    }

    fn space(&self) -> Option<Space> {
        Some(match self.area {
            0x03 => Space::S7System,
            0x05 => Space::S7Special,
            0x06 => Space::S7AnalogInput,
            0x07 => Space::S7AnalogOutput,
            0x1c | 0x1e => Space::S7Counter,
            0x1d | 0x1f => Space::S7Timer,
            0x20 => Space::S7FastCounter,
            0x80 => Space::S7Peripheral,
            0x81 => Space::S7Input,
            0x82 => Space::S7Output,
            0x83 => Space::S7Marker,
            0x84 => Space::S7Block(self.block),
            0x85 => Space::S7Instance(self.block),
            0x86 => Space::S7Local,
            0x87 => Space::S7CallersLocal,
            _ => return None,
        })
    }

    fn numbered(&self) -> Option<Region> {
        Region::counted(self.space()?, self.start, self.count)
    }

    fn bit(&self) -> Option<Place> {
        Some(Place::Bit(Region::counted(self.space()?, self.start / 8, 1)?, (self.start % 8) as u8))
    }

    fn bytes(&self) -> Option<Region> {
        let width = match self.element {
            _ if !self.start.is_multiple_of(8) => return None,
            // BYTE, CHAR
            2 | 3 => 1,
            // WORD, INT, DATE, S5TIME, WCHAR
            4 | 5 | 9 | 12 | 0x13 => 2,
            // DWORD, DINT, REAL, TIME_OF_DAY, TIME
            6..=8 | 10 | 11 => 4,
            // DATE_AND_TIME under both its codes, LREAL
            14 | 15 | 0x30 => 8,
            _ => return None,
        };
        Region::counted(self.space()?, self.start / 8, self.count * width)
    }
}

/// The data of one item, in a write or in the reply to a read.
pub(super) struct Datum<'a> {
    pub(super) return_code: u8,
    pub(super) is_bit: bool,
    /// Whether its size code is a known one, and its length needs no rounding that a CPU could do otherwise.
    pub(super) is_exact: bool,
    /// Its length as stated: in bits or in bytes.
    length: usize,
    pub(super) bytes: &'a [u8],
}

pub(super) fn parse_data(data: &[u8], count: usize) -> Result<Vec<Datum<'_>>, Malformed> {
    let mut fields = Reader(data);
    let mut all = Vec::new();
    for _ in 0..count {
        let return_code = fields.u8()?;
        let size = fields.u8()?;
        let length = usize::from(fields.u16()?);
        let bytes = fields.take(match size {
            0 => 0,
            3..=5 => length.div_ceil(8),
            _ => length,
        })?;
        let is_padded = bytes.len() % 2 == 1 && !fields.is_empty();
        fields.take(is_padded.into())?;
        let is_exact = match size {
            3 => length == 1,
            4 | 5 => length.is_multiple_of(8),
            _ => matches!(size, 6 | 7 | 9),
        };
        all.push(Datum { return_code, is_bit: size == 3, is_exact, length, bytes });
    }
    fields.finish()?;
    Ok(all)
}

impl Datum<'_> {
    /// Returns one value for each address of `region`, if the data is just that long. A single bit is not the value of its byte.
    pub(super) fn cells(&self, region: Region) -> Option<Vec<u16>> {
        if self.is_bit {
            return None;
        }
        let is_words = matches!(region.space, Space::S7Counter | Space::S7Timer);
        let width = if is_words { 2 } else { 1 };
        if self.bytes.len() != region.count() * width {
            return None;
        }
        Some(if is_words { words(self.bytes) } else { self.bytes.iter().copied().map(u16::from).collect() })
    }
}

impl Item {
    /// Whether the item's type and the datum's size code agree on where the next datum begins.
    ///
    /// A CPU goes by the size code, and libsnap7's server by the type. Where they differ, one request
    /// holds two sets of values.
    pub(super) fn agrees_on_end(&self, datum: &Datum<'_>) -> bool {
        let by_type = if self.has_length_in_bytes { datum.length } else { datum.length / 8 };
        by_type.next_multiple_of(2) == datum.bytes.len().next_multiple_of(2)
    }

    /// Returns what a write of `datum` puts where, or `None` if that is unknown.
    pub(super) fn written(&self, datum: &Datum<'_>) -> Result<Option<(Region, Values)>, Malformed> {
        let written = match (&self.place, datum.bytes) {
            (Place::Ranges(_) | Place::Unknown, _) => return Ok(None),
            (Place::Bit(region, bit), [value]) => {
                Some((*region, Values::Bits { first_bit: *bit, bits: vec![(*value).into()] }))
            }
            (Place::Bit(..), _) => None,
            (Place::Loose(region), _) => match datum.cells(*region) {
                Some(cells) => Some((*region, Values::Cells(cells))),
                None => Some((Region::whole(region.space), Values::Unknown)),
            },
            (Place::Cells(region), _) => datum.cells(*region).map(|cells| (*region, Values::Cells(cells))),
        };
        written.map(Some).ok_or(Malformed("an item's data is not as long as its address says"))
    }

    pub(super) fn regions(&self) -> Option<&[Region]> {
        match &self.place {
            Place::Cells(region) | Place::Loose(region) | Place::Bit(region, _) => {
                Some(std::slice::from_ref(region))
            }
            Place::Ranges(regions) => Some(regions),
            Place::Unknown => None,
        }
    }
}
