//! A run of addresses in one of a device's memories.

use std::fmt;
use std::str::FromStr;

use crate::function::Function;
use crate::operations::{fins, s7};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Space {
    Coil,
    Discrete,
    Input,
    Holding,
    S7Block(u16),
    S7Input,
    S7Output,
    S7Marker,
    S7Peripheral,
    /// An instance block, by the name that it has inside a running block.
    S7Instance(u16),
    S7Local,
    S7CallersLocal,
    S7System,
    S7Special,
    S7AnalogInput,
    S7AnalogOutput,
    S7FastCounter,
    S7Timer,
    S7Counter,
    FinsCio,
    FinsWork,
    FinsHolding,
    FinsAuxiliary,
    FinsData,
    FinsExtended(u8),
    FinsTimer,
    FinsTimerFlag,
    /// Whichever bank the program has selected.
    FinsCurrentBank,
    FinsBankNumber,
    FinsTaskFlag,
    FinsIndexRegister,
    FinsDataRegister,
    FinsConditionFlag,
}

/// Omron numbers the banks in hex, from 0 to 18.
const LAST_BANK: u8 = 0x18;
/// The banks up to this one also have decimal names, which events and audit records use.
const LAST_DECIMAL_BANK: u8 = 12;

const NAMES: [(Space, &str); 30] = [
    (Space::Coil, "coil"),
    (Space::Discrete, "discrete"),
    (Space::Input, "input"),
    (Space::Holding, "holding"),
    (Space::S7Input, "i"),
    (Space::S7Output, "q"),
    (Space::S7Marker, "m"),
    (Space::S7Peripheral, "p"),
    (Space::S7Local, "l"),
    (Space::S7CallersLocal, "vl"),
    (Space::S7System, "sys"),
    (Space::S7Special, "sm"),
    (Space::S7AnalogInput, "ai"),
    (Space::S7AnalogOutput, "aq"),
    (Space::S7FastCounter, "hc"),
    (Space::S7Timer, "t"),
    (Space::S7Counter, "c"),
    (Space::FinsCio, "cio"),
    (Space::FinsWork, "wr"),
    (Space::FinsHolding, "hr"),
    (Space::FinsAuxiliary, "ar"),
    (Space::FinsData, "dm"),
    (Space::FinsTimer, "tc"),
    (Space::FinsTimerFlag, "tcflag"),
    (Space::FinsCurrentBank, "ecurrent"),
    (Space::FinsBankNumber, "ebank"),
    (Space::FinsTaskFlag, "tk"),
    (Space::FinsIndexRegister, "ir"),
    (Space::FinsDataRegister, "dr"),
    (Space::FinsConditionFlag, "cf"),
];

impl Space {
    /// The memory that this space names. S7 and FINS have several names for some.
    pub fn memory(self) -> Self {
        match self {
            Self::S7Instance(block) => Self::S7Block(block),
            Self::S7Peripheral => Self::S7Output,
            Self::FinsExtended(_) => Self::FinsCurrentBank,
            other => other,
        }
    }

    /// Whether a write to this space may change the other. The current bank may be any, but two banks are apart.
    pub fn may_be(self, other: Self) -> bool {
        match (self, other) {
            (Self::FinsExtended(bank), Self::FinsExtended(other)) => bank == other,
            _ => self.memory() == other.memory(),
        }
    }

    pub const MODBUS: [Self; 4] = [Self::Coil, Self::Discrete, Self::Input, Self::Holding];

    pub fn last_address(self) -> u32 {
        // S7 gives a bit's address in 24 bits.
        if self.is_s7() { (1 << 21) - 1 } else { u16::MAX.into() }
    }

    /// The functions that read and write it, in protocols that have one pair for all memory.
    pub fn named_functions(self) -> Option<(Function, Function)> {
        match self {
            _ if Self::MODBUS.contains(&self) => None,
            _ if self.is_s7() => Some((s7::READ, s7::WRITE)),
            _ => Some((fins::READ, fins::WRITE)),
        }
    }

    fn is_s7(self) -> bool {
        (Self::S7Block(0)..=Self::S7Counter).contains(&self)
    }
}

/// With `{:#}`, for people, every bank has Omron's own name.
impl fmt::Display for Space {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::S7Block(number) => write!(f, "db{number}"),
            Self::S7Instance(number) => write!(f, "di{number}"),
            Self::FinsExtended(bank @ ..=LAST_DECIMAL_BANK) if !f.alternate() => write!(f, "em{bank}"),
            Self::FinsExtended(bank) => write!(f, "e{bank:x}"),
            _ => NAMES.iter().filter(|(space, _)| space == self).try_for_each(|(_, name)| f.write_str(name)),
        }
    }
}

impl FromStr for Space {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.to_ascii_lowercase();
        let bank = |prefix, radix, last| {
            let bank = u8::from_str_radix(text.strip_prefix(prefix)?, radix).ok()?;
            (bank <= last).then_some(Self::FinsExtended(bank))
        };
        (NAMES.iter().find(|(_, name)| *name == text).map(|(space, _)| *space))
            .or_else(|| text.strip_prefix("db")?.parse().ok().map(Self::S7Block))
            .or_else(|| text.strip_prefix("di")?.parse().ok().map(Self::S7Instance))
            .or_else(|| bank("em", 10, LAST_DECIMAL_BANK))
            .or_else(|| bank("e", 16, LAST_BANK))
            .ok_or(
                "not a memory area; Modbus has coil, discrete, input and holding; S7 has db1 and so on, i, q, m, p, t, \
                 c and more; FINS has cio, wr, hr, ar, dm, the banks e0 to e18 (in hex), tc, tcflag and more",
            )
    }
}

/// Both ends are included.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Region {
    pub space: Space,
    pub first: u32,
    pub last: u32,
}

impl Region {
    /// `None` if it would be empty or run past the end of the space.
    pub fn counted(space: Space, first: u32, count: u32) -> Option<Self> {
        let last = first.checked_add(count.checked_sub(1)?)?;
        (last <= space.last_address()).then_some(Self { space, first, last })
    }

    pub fn whole(space: Space) -> Self {
        Self { space, first: 0, last: space.last_address() }
    }

    pub fn count(self) -> usize {
        (self.last - self.first) as usize + 1
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.space == other.space && self.first <= other.last && other.first <= self.last
    }

    /// `10-19`, or `10` for a single address.
    pub fn range_text(self) -> String {
        if self.first == self.last { self.first.to_string() } else { format!("{}-{}", self.first, self.last) }
    }

    /// Sorts, and joins those that overlap or adjoin.
    pub fn merge(mut regions: Vec<Self>) -> Vec<Self> {
        regions.sort_unstable();
        regions.dedup_by(|next, kept| {
            let joins = next.space == kept.space && next.first <= kept.last.saturating_add(1);
            if joins {
                kept.last = kept.last.max(next.last);
            }
            joins
        });
        regions
    }
}

/// As a policy's `areas` spells it: `holding:10-19`.
impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.space.fmt(f)?;
        write!(f, ":{}", self.range_text())
    }
}
