//! How one device departs from its dialect's specification.

use crate::region::{Region, Space};

/// The tolerances that one device is given.
#[derive(Debug, Clone, PartialEq, Default)]
#[non_exhaustive]
pub struct Variant {
    /// Whether only the commands, areas and types of the first release are known.
    pub(crate) has_first_tables: bool,
    /// The registers that hold 32 bits each, merged. Input registers at these addresses do too.
    pub(crate) wide: Vec<Region>,
    /// A reply may have another size than its request calls for.
    pub takes_any_length: bool,
    /// A request may go beyond the specification's quantities and coil values.
    pub takes_any_request: bool,
}

impl Variant {
    /// The specification, with no tolerance.
    pub const STRICT: Self =
        Self { has_first_tables: false, wide: Vec::new(), takes_any_length: false, takes_any_request: false };

    /// The variant that knows only the commands, areas and types of the first release. That release's audit records
    /// describe requests this way, and its servers take only its pure reads unsigned.
    pub const FIRST_RELEASE: Self = {
        let mut variant = Self::STRICT;
        variant.has_first_tables = true;
        variant
    };

    /// Adds 32-bit registers, by their first and last addresses.
    pub fn widen(&mut self, ranges: impl IntoIterator<Item = (u16, u16)>) {
        let sound = ranges.into_iter().filter(|(first, last)| first <= last);
        self.wide.extend(sound.map(|(first, last)| Region {
            space: Space::Holding,
            first: first.into(),
            last: last.into(),
        }));
        self.wide = Region::merge(std::mem::take(&mut self.wide));
    }

    /// Returns the first and the last address of each run of 32-bit registers.
    pub fn wide(&self) -> impl ExactSizeIterator<Item = (u16, u16)> {
        self.wide.iter().map(|bank| (bank.first as u16, bank.last as u16))
    }

    /// Returns the run of 32-bit registers that `address` lies in.
    pub fn wide_bank(&self, address: u32) -> Option<Region> {
        let bank = self.wide.get(self.wide.partition_point(|bank| bank.last < address))?;
        if bank.first <= address { Some(*bank) } else { None }
    }

    /// Returns how many of the `count` registers from `first` on are wide.
    pub(crate) fn wide_among(&self, first: u32, count: u32) -> u32 {
        let shared = |bank: &Region| (bank.last + 1).min(first + count).saturating_sub(bank.first.max(first));
        self.wide.iter().map(shared).sum()
    }

    /// Adds all that `other` tolerates.
    pub fn include(&mut self, other: &Self) {
        self.widen(other.wide());
        self.takes_any_length |= other.takes_any_length;
        self.takes_any_request |= other.takes_any_request;
    }

    /// Returns the tolerances as lines of a `[device.NAME]` table.
    pub fn settings(&self) -> Vec<String> {
        let mut lines = Vec::new();
        if !self.wide.is_empty() {
            let wide: Vec<String> = self.wide.iter().map(|bank| bank.range_text()).collect();
            lines.push(format!("wide = {wide:?}"));
        }
        let mut relax = Vec::new();
        if self.takes_any_length {
            relax.push("length");
        }
        if self.takes_any_request {
            relax.push("request");
        }
        if !relax.is_empty() {
            lines.push(format!("relax = {relax:?}"));
        }
        lines
    }
}
