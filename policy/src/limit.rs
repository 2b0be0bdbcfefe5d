//! Bounds on the values written to a register, to a pair of them, or to bytes of an S7.

use files::{FileError, List, Name, Scalar, Source, Spanned, Text};
use protocols::{Access, Region, Space, UnitId, Values, Variant};
use serde::Deserialize;

use crate::Denial;
use crate::rule::{ByteRanges, Scope};
use crate::selector::{Area, Numbers, Reference, misread_reference};

/// A limited value takes at most this many addresses: 32 bits, in the bytes of an S7.
const MAX_CELLS: u32 = 4;

/// A limit as the policy's file has it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a limit such as { address = 10, type = \"u16\", max = 8000 }")]
pub(crate) struct LimitText {
    devices: Option<List<Name>>,
    units: ByteRanges,
    address: Option<Text<Numbers<65535>>>,
    reference: Option<Text<Reference>>,
    area: Option<Text<Area>>,
    #[serde(rename = "type")]
    kind: Kind,
    word_order: Option<WordOrder>,
    min: Option<Scalar>,
    max: Option<Scalar>,
}

/// The type of a limited value.
#[derive(Debug, Deserialize, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[serde(remote = "Self", rename_all = "lowercase")]
pub(crate) enum Kind {
    U8,
    I8,
    U16,
    I16,
    U32,
    I32,
    F32,
}

/// Which register of a pair holds the upper 16 bits.
#[derive(Deserialize, Clone, Copy, PartialEq)]
#[serde(remote = "Self", rename_all = "kebab-case")]
enum WordOrder {
    #[serde(alias = "big")]
    HighFirst,
    #[serde(alias = "little")]
    LowFirst,
}

files::any_case!(Kind, WordOrder);

/// The bounds on one value.
pub(crate) struct Limit {
    pub(crate) line: usize,
    pub(crate) scope: Scope,
    pub(crate) region: Region,
    pub(crate) kind: Kind,
    pub(crate) low_word_first: bool,
    // The bounds are `f64`, in which every value of every kind is exact.
    pub(crate) min: f64,
    pub(crate) max: f64,
    /// Why its address may not be the one that was meant.
    pub(crate) doubt: Option<String>,
}

/// Returns how many bits one address holds, or `None` for memory that holds no plain numbers or cannot be written.
fn cell_bits(space: Space) -> Option<u32> {
    use Space::*;
    match space {
        S7Block(_) | S7Instance(_) | S7Input | S7Output | S7Marker | S7Peripheral | S7Special
        | S7AnalogOutput => Some(8),
        Holding | FinsCio | FinsWork | FinsHolding | FinsAuxiliary | FinsData | FinsExtended(_)
        | FinsCurrentBank | FinsTimer | FinsDataRegister => Some(16),
        Coil | Discrete | Input | S7Local | S7CallersLocal | S7System | S7AnalogInput | S7FastCounter
        | S7Timer | S7Counter | FinsTimerFlag | FinsBankNumber | FinsTaskFlag | FinsIndexRegister
        | FinsConditionFlag => None,
    }
}

impl Kind {
    fn bits(self) -> u32 {
        match self {
            Self::U8 | Self::I8 => 8,
            Self::U16 | Self::I16 => 16,
            Self::U32 | Self::I32 | Self::F32 => 32,
        }
    }

    fn value(self, bits: u32) -> f64 {
        match self {
            Self::U8 | Self::U16 | Self::U32 => bits.into(),
            Self::I8 => (bits as i8).into(),
            Self::I16 => (bits as i16).into(),
            Self::I32 => (bits as i32).into(),
            Self::F32 => f32::from_bits(bits).into(),
        }
    }

    fn bounds(self) -> (f64, f64) {
        match self {
            Self::U8 => (0.0, u8::MAX.into()),
            Self::I8 => (i8::MIN.into(), i8::MAX.into()),
            Self::U16 => (0.0, u16::MAX.into()),
            Self::I16 => (i16::MIN.into(), i16::MAX.into()),
            Self::U32 => (0.0, u32::MAX.into()),
            Self::I32 => (i32::MIN.into(), i32::MAX.into()),
            Self::F32 => (f32::MIN.into(), f32::MAX.into()),
        }
    }

    fn bound(self, text: Option<Scalar>, default: f64) -> Result<f64, String> {
        let Some(Scalar(text)) = text else { return Ok(default) };
        let number = files::parse_number(&text).map(f64::from).or_else(|| text.parse().ok());
        // An HMI that writes 0.1 sends the nearest f32, which must pass `max = 0.1`.
        let number = number.map(|number| if self == Self::F32 { (number as f32).into() } else { number });
        let (lowest, highest) = self.bounds();
        number
            .filter(|number| (lowest..=highest).contains(number))
            .ok_or(format!("`{text}` does not fit the type"))
    }

    pub(crate) fn show(self, value: f64) -> String {
        if self == Self::F32 { format!("{:?}", value as f32) } else { value.to_string() }
    }
}

impl Limit {
    pub(crate) fn new(source: &Source, text: Spanned<LimitText>) -> Result<Self, FileError> {
        let line = source.line(&text);
        Self::from_text(line, text.into_inner()).map_err(|cause| FileError::at(source.path(), line, cause))
    }

    fn from_text(line: usize, text: LimitText) -> Result<Self, String> {
        let (named, doubt) = match (text.address, text.reference, text.area) {
            (Some(Text(Numbers(range))), None, None) => (
                Region { space: Space::Holding, first: *range.start(), last: *range.end() },
                misread_reference(&range, "reference", "area"),
            ),
            (None, Some(Text(Reference(region))), None) | (None, None, Some(Text(Area(region)))) => {
                (region, None)
            }
            _ => return Err("a limit needs one of `address`, `reference` and `area`".into()),
        };
        let kind = text.kind;
        let space = named.space;
        let cell = cell_bits(space).ok_or(format!(
            "a limit is for a holding register, or for words or bytes of S7 or FINS, and not for {space}"
        ))?;
        let width = Some(kind.bits() / cell).filter(|width| *width > 0).ok_or("8-bit types are for S7")?;
        if ![1, width as usize].contains(&named.count()) {
            return Err(
                "a limit is for one value; name its first address, such as 10, \"db10:4\" or \"dm:100\""
                    .into(),
            );
        }
        if kind.bits() < 32 && text.word_order.is_some() {
            return Err("`word_order` is for 32-bit types".into());
        }
        if text.min.is_none() && text.max.is_none() {
            return Err("a limit needs `min`, `max` or both".into());
        }
        let (lowest, highest) = kind.bounds();
        let min = kind.bound(text.min, lowest)?;
        let max = kind.bound(text.max, highest)?;
        if min > max {
            return Err("`min` is above `max`".into());
        }
        let region = Region::counted(space, named.first, width)
            .ok_or(format!("the value runs past address {}", space.last_address()))?;
        // Omron's instructions keep the low word at the lower address.
        let is_omron = cell == 16 && space != Space::Holding;
        let low_word_first =
            kind.bits() == 32 && text.word_order.map_or(is_omron, |order| order == WordOrder::LowFirst);
        Ok(Self {
            line,
            scope: Scope::new(text.devices, text.units),
            region,
            kind,
            low_word_first,
            min,
            max,
            doubt,
        })
    }

    /// Returns the key that a role's limits are sorted by.
    pub(crate) fn place(&self) -> (Space, u32) {
        (self.region.space.memory(), self.region.first)
    }

    /// Whether the limit holds for a request to this unit. Unit 0 always counts, because a broadcast would reach the
    /// unit that the limit guards.
    pub(crate) fn applies_to(&self, device: &Name, unit: UnitId) -> bool {
        (self.scope.units.contains(unit.0) || unit == UnitId::BROADCAST) && self.scope.has_device(device)
    }

    /// Whether the limit is on a wide register before `region`. Such a register holds all 32 bits, so the next one is
    /// another value.
    pub(crate) fn ends_before(&self, region: Region, variant: &Variant) -> bool {
        let is_wide = self.region.space == Space::Holding && variant.wide_bank(self.region.first).is_some();
        is_wide && self.region.first < region.first
    }

    /// Checks the value that `write` gives the limit's region. The two must overlap.
    pub(crate) fn check(&self, write: &Access) -> Result<(), Denial> {
        let Self { line, region, .. } = *self;
        let offset = region.first.checked_sub(write.region.first).map(|offset| offset as usize);
        let cells = match (&write.written, offset) {
            (Some(Values::Cells(cells)), Some(offset)) => {
                cells.get(offset..offset + region.count()).map(<[u16]>::to_vec)
            }
            (Some(Values::Fill(cell)), Some(_)) if region.last <= write.region.last => {
                Some(vec![*cell; region.count()])
            }
            (Some(Values::Cells(_) | Values::Fill(_)), _) => None,
            // Where each register holds 32 bits, the one after the limit's is another value.
            (Some(Values::Wide { bank, .. }), None) if bank.first <= region.first => return Ok(()),
            (Some(Values::Wide { values, .. }), _) if region.count() == 2 => {
                let bits = offset.and_then(|offset| values.get(offset));
                bits.map(|bits| vec![(bits >> 16) as u16, *bits as u16])
            }
            _ => return Err(Denial::UncheckableValue { region, line }),
        };
        let cells = cells.ok_or(Denial::PartialValue { region, line })?;
        let cell = self.kind.bits() / region.count() as u32;
        if cells.iter().any(|value| u32::from(*value) >> cell != 0) {
            return Err(Denial::UncheckableValue { region, line });
        }
        let bits = cells.iter().fold(0u32, |bits, value| bits << cell | u32::from(*value));
        let value = self.kind.value(if self.low_word_first { bits.rotate_left(16) } else { bits });
        let is_wide = matches!(write.written, Some(Values::Wide { .. }));
        let region = if is_wide { Region { last: region.first, ..region } } else { region };
        // NaN is inside no range.
        if (self.min..=self.max).contains(&value) {
            return Ok(());
        }
        let [value, min, max] = [value, self.min, self.max].map(|number| self.kind.show(number));
        Err(Denial::Value { region, value, bounds: format!("{min} to {max}"), line })
    }
}

/// Returns the limits that a write to `region` may touch. `limits` must be sorted by place.
pub(crate) fn touched(limits: &[Limit], region: Region) -> impl Iterator<Item = &Limit> {
    let space = region.space.memory();
    let start =
        limits.partition_point(|limit| limit.place() < (space, region.first.saturating_sub(MAX_CELLS - 1)));
    let candidates = limits
        .get(start..)
        .unwrap_or_default()
        .iter()
        .take_while(move |limit| limit.place() <= (space, region.last));
    candidates
        .filter(move |limit| limit.region.space.may_be(region.space) && limit.region.last >= region.first)
}
