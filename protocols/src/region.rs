//! A run of addresses in one of a device's memories.

use std::fmt;
use std::str::FromStr;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Space {
    Coil,
    Discrete,
    Input,
    Holding,
}

impl Space {
    pub const MODBUS: [Self; 4] = [Self::Coil, Self::Discrete, Self::Input, Self::Holding];

    pub fn last_address(self) -> u32 {
        u16::MAX.into()
    }
}

impl fmt::Display for Space {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Coil => f.write_str("coil"),
            Self::Discrete => f.write_str("discrete"),
            Self::Input => f.write_str("input"),
            Self::Holding => f.write_str("holding"),
        }
    }
}

impl FromStr for Space {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        (Self::MODBUS.into_iter().find(|space| space.to_string().eq_ignore_ascii_case(text)))
            .ok_or("not a memory area; expected coil, discrete, input or holding")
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
        write!(f, "{}:{}", self.space, self.range_text())
    }
}
