//! A run of addresses in one of a device's memories.

use std::fmt;
use std::str::FromStr;

use crate::function::Function;
use crate::operations::{fins, s7};

/// One of a device's memories. Addresses count registers or bits in Modbus, bytes in S7, and words in FINS.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Space {
    /// Modbus coils.
    Coil,
    /// Modbus discrete inputs.
    Discrete,
    /// Modbus input registers.
    Input,
    /// Modbus holding registers.
    Holding,
    /// An S7 data block, by its number.
    S7Block(u16),
    /// The S7 process image of the inputs.
    S7Input,
    /// The S7 process image of the outputs.
    S7Output,
    /// S7 bit memory.
    S7Marker,
    /// S7 inputs and outputs, past the process image.
    S7Peripheral,
    /// An S7 instance block, by the name that it has inside a running block.
    S7Instance(u16),
    /// The local data of the running S7 block.
    S7Local,
    /// The local data of the block that called it.
    S7CallersLocal,
    /// The S7-200's system information.
    S7System,
    /// The S7-200's special memory.
    S7Special,
    /// The S7-200's analogue inputs.
    S7AnalogInput,
    /// The S7-200's analogue outputs.
    S7AnalogOutput,
    /// The S7-200's high-speed counters.
    S7FastCounter,
    /// S7 timers, counted by number.
    S7Timer,
    /// S7 counters, counted by number.
    S7Counter,
    /// The FINS core I/O area.
    FinsCio,
    /// The FINS work area.
    FinsWork,
    /// The FINS holding area.
    FinsHolding,
    /// The FINS auxiliary area.
    FinsAuxiliary,
    /// FINS data memory.
    FinsData,
    /// A bank of FINS extended memory, by its number.
    FinsExtended(u8),
    /// The present values of FINS timers and counters.
    FinsTimer,
    /// The completion flags of FINS timers and counters.
    FinsTimerFlag,
    /// Whichever bank of extended memory the program has selected.
    FinsCurrentBank,
    /// The number of that bank.
    FinsBankNumber,
    /// FINS task flags.
    FinsTaskFlag,
    /// FINS index registers.
    FinsIndexRegister,
    /// FINS data registers.
    FinsDataRegister,
    /// FINS condition flags and clock pulses.
    FinsConditionFlag,
}

/// The protocols that a space can belong to.
#[derive(Clone, Copy, PartialEq)]
enum Family {
    Modbus,
    S7,
    Fins,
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
    /// Returns the memory that this space names. S7 and FINS have several names for some memories.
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

    /// The four memories of Modbus.
    pub const MODBUS: [Self; 4] = [Self::Coil, Self::Discrete, Self::Input, Self::Holding];

    /// Returns the highest address in this space.
    pub fn last_address(self) -> u32 {
        match self.family() {
            // S7 gives a bit's address in 24 bits.
            Family::S7 => (1 << 21) - 1,
            Family::Modbus | Family::Fins => u16::MAX.into(),
        }
    }

    /// Returns the functions that read and write this space, in protocols that have one pair for all memory.
    pub fn named_functions(self) -> Option<(Function, Function)> {
        match self.family() {
            Family::Modbus => None,
            Family::S7 => Some((s7::READ, s7::WRITE)),
            Family::Fins => Some((fins::READ, fins::WRITE)),
        }
    }

    fn family(self) -> Family {
        match self {
            Self::Coil | Self::Discrete | Self::Input | Self::Holding => Family::Modbus,
            Self::S7Block(_)
            | Self::S7Input
            | Self::S7Output
            | Self::S7Marker
            | Self::S7Peripheral
            | Self::S7Instance(_)
            | Self::S7Local
            | Self::S7CallersLocal
            | Self::S7System
            | Self::S7Special
            | Self::S7AnalogInput
            | Self::S7AnalogOutput
            | Self::S7FastCounter
            | Self::S7Timer
            | Self::S7Counter => Family::S7,
            Self::FinsCio
            | Self::FinsWork
            | Self::FinsHolding
            | Self::FinsAuxiliary
            | Self::FinsData
            | Self::FinsExtended(_)
            | Self::FinsTimer
            | Self::FinsTimerFlag
            | Self::FinsCurrentBank
            | Self::FinsBankNumber
            | Self::FinsTaskFlag
            | Self::FinsIndexRegister
            | Self::FinsDataRegister
            | Self::FinsConditionFlag => Family::Fins,
        }
    }
}

/// Prints the space as a policy spells it. With `{:#}`, which is for people, every bank has Omron's own name.
impl fmt::Display for Space {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::S7Block(number) => write!(f, "db{number}"),
            Self::S7Instance(number) => write!(f, "di{number}"),
            Self::FinsExtended(bank @ ..=LAST_DECIMAL_BANK) if !f.alternate() => write!(f, "em{bank}"),
            Self::FinsExtended(bank) => write!(f, "e{bank:x}"),
            _ => match NAMES.iter().find(|(space, _)| space == self) {
                Some((_, name)) => f.write_str(name),
                None => Ok(()),
            },
        }
    }
}

impl FromStr for Space {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.to_ascii_lowercase();
        let bank = |prefix, radix, last| {
            let bank = u8::from_str_radix(text.strip_prefix(prefix)?, radix).ok()?;
            if bank <= last { Some(Self::FinsExtended(bank)) } else { None }
        };
        if let Some((space, _)) = NAMES.iter().find(|(_, name)| *name == text) {
            return Ok(*space);
        }
        let block = |prefix| text.strip_prefix(prefix)?.parse().ok();
        block("db").map(Self::S7Block)
            .or_else(|| block("di").map(Self::S7Instance))
            .or_else(|| bank("em", 10, LAST_DECIMAL_BANK))
            .or_else(|| bank("e", 16, LAST_BANK))
            .ok_or(
                "not a memory area; Modbus has coil, discrete, input and holding; S7 has db1 and so on, i, q, m, p, t, \
                 c and more; FINS has cio, wr, hr, ar, dm, the banks e0 to e18 (in hex), tc, tcflag and more",
            )
    }
}

/// A run of addresses in one memory. Both ends are included.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Region {
    /// The memory.
    pub space: Space,
    /// The lowest address.
    pub first: u32,
    /// The highest address.
    pub last: u32,
}

impl Region {
    /// Makes a region of `count` addresses. Returns `None` if it would be empty or run past the end of the space.
    pub fn counted(space: Space, first: u32, count: u32) -> Option<Self> {
        let last = first.checked_add(count.checked_sub(1)?)?;
        if last <= space.last_address() { Some(Self { space, first, last }) } else { None }
    }

    /// Makes the region that holds all of a space.
    pub fn whole(space: Space) -> Self {
        Self { space, first: 0, last: space.last_address() }
    }

    /// Returns the number of addresses.
    pub fn count(self) -> usize {
        (self.last - self.first) as usize + 1
    }

    /// Whether the two regions share an address.
    pub fn overlaps(self, other: Self) -> bool {
        self.space == other.space && self.first <= other.last && other.first <= self.last
    }

    /// Returns the addresses as `10-19`, or as `10` for a single one.
    pub fn range_text(self) -> String {
        if self.first == self.last { self.first.to_string() } else { format!("{}-{}", self.first, self.last) }
    }

    /// Sorts regions, and joins those that overlap or adjoin.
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

/// Prints the region as a policy's `areas` spells it: `holding:10-19`.
impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.space.fmt(f)?;
        write!(f, ":{}", self.range_text())
    }
}
