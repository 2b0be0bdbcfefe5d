//! How one device departs from its dialect's specification.

use crate::region::{Region, Space};

#[derive(Debug, Clone, PartialEq, Default)]
#[non_exhaustive]
pub struct Variant {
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

    /// Knows only the commands, areas and types that the first release did. Its audit records
    /// describe requests that way, and its servers take only its pure reads unsigned.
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

    pub fn wide(&self) -> impl ExactSizeIterator<Item = (u16, u16)> {
        self.wide.iter().map(|bank| (bank.first as u16, bank.last as u16))
    }

    /// The run of 32-bit registers that `address` lies in.
    pub fn wide_bank(&self, address: u32) -> Option<Region> {
        let bank = self.wide.get(self.wide.partition_point(|bank| bank.last < address))?;
        (bank.first <= address).then_some(*bank)
    }

    /// How many of the `count` registers from `first` on are wide.
    pub(crate) fn wide_among(&self, first: u32, count: u32) -> u32 {
        let shared = |bank: &Region| (bank.last + 1).min(first + count).saturating_sub(bank.first.max(first));
        self.wide.iter().map(shared).sum()
    }

    /// Tolerates all that `other` does too.
    pub fn include(&mut self, other: &Self) {
        self.widen(other.wide());
        self.takes_any_length |= other.takes_any_length;
        self.takes_any_request |= other.takes_any_request;
    }

    /// As lines of a `[device.NAME]` table.
    pub fn settings(&self) -> Vec<String> {
        let wide: Vec<_> = self.wide.iter().map(|bank| bank.range_text()).collect();
        let relax = [(self.takes_any_length, "length"), (self.takes_any_request, "request")];
        let relax: Vec<_> = relax.into_iter().filter(|(is_on, _)| *is_on).map(|(_, name)| name).collect();
        let wide = (!wide.is_empty()).then(|| format!("wide = {wide:?}"));
        wide.into_iter().chain((!relax.is_empty()).then(|| format!("relax = {relax:?}"))).collect()
    }
}
