//! Where a value lies in a device's memory, and how its bits are read.

use std::fmt;
use std::str::FromStr;

use protocols::{Access, Region, Space, Values};

use crate::selector::Reference;

/// A value takes at most this many addresses: 64 bits, in the bytes of an S7.
pub(crate) const MAX_CELLS: u32 = 8;

/// The type of a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Bool,
    U8,
    I8,
    U16,
    I16,
    U32,
    I32,
    U64,
    I64,
    F32,
    F64,
}

/// A value as the device holds it, before any scale. Both forms are exact for their types.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Raw {
    Whole(i128),
    Real(f64),
}

/// Which register of several holds the upper 16 bits.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum WordOrder {
    HighFirst,
    LowFirst,
}

/// The place and the form of one value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Layout {
    pub(crate) region: Region,
    /// The bit of a register or a byte. Bit 0 is the lowest.
    pub(crate) bit: Option<u8>,
    pub(crate) kind: Kind,
    pub(crate) low_word_first: bool,
}

/// What a write does to one value.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Written {
    /// It leaves the value alone.
    Nothing,
    Value(Raw),
    /// The value is a bit, and its whole register or byte is written.
    WithNeighbours(Raw),
    /// It covers only some of the value's addresses.
    Part,
    /// It may change the value, and does not tell what to.
    Hidden,
}

/// Returns how many bits one address holds, or `None` for memory that holds no plain numbers.
pub(crate) fn cell_bits(space: Space) -> Option<u32> {
    use Space::*;
    match space {
        Coil | Discrete => Some(1),
        S7Block(_) | S7Instance(_) | S7Input | S7Output | S7Marker | S7Peripheral | S7Special
        | S7AnalogOutput | S7AnalogInput => Some(8),
        Holding | Input | FinsCio | FinsWork | FinsHolding | FinsAuxiliary | FinsData | FinsExtended(_)
        | FinsCurrentBank | FinsTimer | FinsDataRegister => Some(16),
        S7Local | S7CallersLocal | S7System | S7FastCounter | S7Timer | S7Counter | FinsTimerFlag
        | FinsBankNumber | FinsTaskFlag | FinsIndexRegister | FinsConditionFlag => None,
    }
}

impl Kind {
    const ALL: [Self; 11] = {
        use Kind::*;
        [Bool, U8, I8, U16, I16, U32, I32, U64, I64, F32, F64]
    };

    pub(crate) fn bits(self) -> u32 {
        match self {
            Self::Bool => 1,
            Self::U8 | Self::I8 => 8,
            Self::U16 | Self::I16 => 16,
            Self::U32 | Self::I32 | Self::F32 => 32,
            Self::U64 | Self::I64 | Self::F64 => 64,
        }
    }

    pub(crate) fn is_float(self) -> bool {
        matches!(self, Self::F32 | Self::F64)
    }

    fn value(self, bits: u64) -> Raw {
        match self {
            Self::Bool | Self::U8 | Self::U16 | Self::U32 | Self::U64 => Raw::Whole(bits.into()),
            Self::I8 => Raw::Whole((bits as i8).into()),
            Self::I16 => Raw::Whole((bits as i16).into()),
            Self::I32 => Raw::Whole((bits as i32).into()),
            Self::I64 => Raw::Whole((bits as i64).into()),
            Self::F32 => Raw::Real(f32::from_bits(bits as u32).into()),
            Self::F64 => Raw::Real(f64::from_bits(bits)),
        }
    }

    /// Returns the lowest and the highest finite value.
    pub(crate) fn extremes(self) -> (Raw, Raw) {
        let count = 1i128 << self.bits();
        match self {
            Self::Bool | Self::U8 | Self::U16 | Self::U32 | Self::U64 => {
                (Raw::Whole(0), Raw::Whole(count - 1))
            }
            Self::I8 | Self::I16 | Self::I32 | Self::I64 => {
                (Raw::Whole(-count / 2), Raw::Whole(count / 2 - 1))
            }
            Self::F32 => (Raw::Real(f32::MIN.into()), Raw::Real(f32::MAX.into())),
            Self::F64 => (Raw::Real(f64::MIN), Raw::Real(f64::MAX)),
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let letter = match self {
            Self::Bool => return f.write_str("bool"),
            Self::U8 | Self::U16 | Self::U32 | Self::U64 => 'u',
            Self::I8 | Self::I16 | Self::I32 | Self::I64 => 'i',
            Self::F32 | Self::F64 => 'f',
        };
        write!(f, "{letter}{}", self.bits())
    }
}

impl FromStr for Kind {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = Self::ALL.into_iter().find(|kind| kind.to_string().eq_ignore_ascii_case(text));
        found.ok_or("expected one of bool, u8, i8, u16, i16, u32, i32, u64, i64, f32, f64")
    }
}

impl FromStr for WordOrder {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "high-first" | "big" => Ok(Self::HighFirst),
            "low-first" | "little" => Ok(Self::LowFirst),
            _ => Err("expected high-first or low-first"),
        }
    }
}

impl Raw {
    /// Returns the nearest `f64`.
    pub(crate) fn approximate(self) -> f64 {
        match self {
            Self::Whole(number) => number as f64,
            Self::Real(number) => number,
        }
    }
}

impl Layout {
    /// Lays a value out from its first address. Without a word order, the protocol's usual one holds.
    pub(crate) fn new(
        start: Region,
        bit: Option<u8>,
        kind: Kind,
        order: Option<WordOrder>,
    ) -> Result<Self, String> {
        let space = start.space;
        let cell = cell_bits(space).ok_or(format!("{space} holds no plain numbers"))?;
        let width = match (kind, bit) {
            (_, Some(_)) if cell == 1 => return Err(format!("{space} has no bits within an address")),
            (Kind::Bool, Some(bit)) if u32::from(bit) < cell => 1,
            (Kind::Bool, Some(_)) => return Err(format!("the bits of {space} count from 0 to {}", cell - 1)),
            (_, Some(_)) => return Err("a bit's type is bool".into()),
            (Kind::Bool, None) if cell == 1 => 1,
            (Kind::Bool, None) => {
                return Err(format!("a bool in {space} needs its bit, such as {space}:{}.0", start.first));
            }
            (_, None) if cell == 1 => return Err(format!("the type of {space} is bool")),
            (_, None) if kind.bits() < cell => return Err("8-bit types are for S7".into()),
            (_, None) => kind.bits() / cell,
        };
        if ![1, width as usize].contains(&start.count()) {
            return Err(
                "this is for one value; name its first address, such as \"db10:4\" or \"dm:100\"".into()
            );
        }
        let region = Region::counted(space, start.first, width)
            .ok_or(format!("the value runs past address {}", space.last_address()))?;
        // Omron's instructions keep the low word at the lower address.
        let is_omron = cell == 16 && !Space::MODBUS.contains(&space);
        let low_word_first = kind.bits() > 16 && order.map_or(is_omron, |order| order == WordOrder::LowFirst);
        Ok(Self { region, bit, kind, low_word_first })
    }

    pub(crate) fn is_modbus(self) -> bool {
        Space::MODBUS.contains(&self.region.space)
    }

    pub(crate) fn is_writable(self) -> bool {
        !matches!(self.region.space, Space::Discrete | Space::Input | Space::S7AnalogInput)
    }

    /// Returns the key that values are sorted by.
    pub(crate) fn place(self) -> (Space, u32) {
        (self.region.space.memory(), self.region.first)
    }

    fn cell_bits(self) -> u32 {
        cell_bits(self.region.space).unwrap_or(16)
    }

    /// Reverses the 16-bit words of a value whose low word comes first.
    fn in_word_order(self, bits: u64) -> u64 {
        if !self.low_word_first {
            return bits;
        }
        (0..self.kind.bits() / 16).fold(0, |reversed, word| reversed << 16 | (bits >> (16 * word)) & 0xffff)
    }

    /// Reads the value from the contents of its addresses. Returns `None` if those do not fit.
    pub(crate) fn decode(self, cells: &[u16]) -> Option<Raw> {
        let width = self.cell_bits();
        if cells.len() != self.region.count() || cells.iter().any(|cell| u32::from(*cell) >> width != 0) {
            return None;
        }
        let bits = cells.iter().fold(0u64, |bits, cell| bits << width | u64::from(*cell));
        Some(match self.bit {
            Some(bit) => self.kind.value(bits >> bit & 1),
            None => self.kind.value(self.in_word_order(bits)),
        })
    }

    /// Returns the write that sets the value and nothing else.
    pub(crate) fn encode(self, value: Raw) -> Values {
        let bits = match (value, self.kind) {
            (Raw::Whole(number), _) => number as u64,
            (Raw::Real(number), Kind::F32) => (number as f32).to_bits().into(),
            (Raw::Real(number), _) => number.to_bits(),
        };
        match self.bit {
            Some(bit) if self.is_modbus() => Values::Mask { and: !(1 << bit), or: (bits as u16) << bit },
            Some(first_bit) => Values::Bits { first_bit, bits: vec![bits as u16] },
            None => {
                let width = self.cell_bits();
                let bits = self.in_word_order(bits);
                let cell = |index: u32| (bits >> (index * width) & ((1 << width) - 1)) as u16;
                Values::Cells((0..self.region.count() as u32).rev().map(cell).collect())
            }
        }
    }

    /// Returns what a write does to the value. The two must overlap.
    pub(crate) fn written_by(self, write: &Access) -> Written {
        let count = self.region.count();
        let offset = self.region.first.checked_sub(write.region.first).map(|offset| offset as usize);
        let from_cells = |cells: Option<&[u16]>| match (cells.map(|cells| self.decode(cells)), self.bit) {
            (None, _) => Written::Part,
            (Some(None), _) => Written::Hidden,
            (Some(Some(value)), None) => Written::Value(value),
            (Some(Some(value)), Some(_)) => Written::WithNeighbours(value),
        };
        match (&write.written, offset, self.bit) {
            (None, ..) => Written::Nothing,
            (Some(Values::Cells(cells)), Some(offset), _) => from_cells(cells.get(offset..offset + count)),
            (Some(Values::Fill(cell)), Some(_), _) if self.region.last <= write.region.last => {
                from_cells([*cell; MAX_CELLS as usize].get(..count))
            }
            (Some(Values::Cells(_) | Values::Fill(_)), ..) => Written::Part,
            // Where each register holds 32 bits, the one after the value's is another value.
            (Some(Values::Wide { bank, .. }), None, _) if bank.first <= self.region.first && count == 2 => {
                Written::Nothing
            }
            (Some(Values::Wide { values, .. }), _, None) if count == 2 => {
                let cells = offset
                    .and_then(|offset| values.get(offset))
                    .map(|bits| [(bits >> 16) as u16, *bits as u16]);
                from_cells(cells.as_ref().map(<[u16; 2]>::as_slice))
            }
            (Some(Values::Mask { and, .. }), _, Some(bit)) if and >> bit & 1 == 1 => Written::Nothing,
            (Some(Values::Mask { or, .. }), _, Some(bit)) => {
                Written::Value(Raw::Whole((or >> bit & 1).into()))
            }
            (Some(Values::Bits { first_bit, bits }), Some(offset), Some(bit)) => {
                let position = offset * self.cell_bits() as usize + usize::from(bit);
                match position.checked_sub(usize::from(*first_bit)).and_then(|index| bits.get(index)) {
                    None => Written::Nothing,
                    Some(value @ (0 | 1)) => Written::Value(Raw::Whole((*value).into())),
                    Some(_) => Written::Hidden,
                }
            }
            (Some(Values::Wide { .. } | Values::Mask { .. } | Values::Bits { .. } | Values::Unknown), ..) => {
                Written::Hidden
            }
        }
    }

    /// Returns the first address as a map has it, such as `holding:20.3`.
    pub(crate) fn address(self) -> String {
        let bit = self.bit.map(|bit| format!(".{bit}")).unwrap_or_default();
        format!("{:#}:{}{bit}", self.region.space, self.region.first)
    }

    /// Returns the first address as the device's manual has it, such as `40021.3`.
    pub(crate) fn reference(self) -> Option<String> {
        let bit = self.bit.map(|bit| format!(".{bit}")).unwrap_or_default();
        Reference::text(Region { last: self.region.first, ..self.region }).map(|reference| reference + &bit)
    }
}

/// Returns the items whose values a request for `region` may touch. `items` must be sorted by place.
pub(crate) fn touched<T>(
    items: &[T],
    layout_of: fn(&T) -> Layout,
    region: Region,
) -> impl Iterator<Item = &T> {
    let space = region.space.memory();
    let earliest = (space, region.first.saturating_sub(MAX_CELLS - 1));
    let start = items.partition_point(|item| layout_of(item).place() < earliest);
    let candidates = items.get(start..).unwrap_or_default().iter();
    candidates.take_while(move |item| layout_of(item).place() <= (space, region.last)).filter(move |item| {
        let own = layout_of(item).region;
        own.space.may_be(region.space) && own.last >= region.first
    })
}
