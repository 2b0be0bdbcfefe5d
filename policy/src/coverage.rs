//! Looks rules up so that a decision takes the same time however long the policy is.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use files::Name;
use protocols::Region;

use crate::rule::{Rule, Target};
use crate::selector::ByteSet;

/// A role's cache is emptied at this weight of targets and regions, which is a few megabytes. It needs a bound
/// because clients choose the targets.
const MAX_CACHE_WEIGHT: usize = 200_000;
const TARGET_WEIGHT: usize = 10;

/// What all the rules that apply to one target allow together.
#[derive(PartialEq)]
pub(crate) enum Coverage {
    /// No rule applies.
    Nothing,
    /// The rules allow these regions, which are merged.
    Regions(Vec<Region>),
    /// A rule that names no addresses applies.
    Everything,
}

impl Coverage {
    pub(crate) fn of<'a>(rules: impl IntoIterator<Item = &'a Rule>) -> Self {
        let mut found: Option<Vec<Region>> = None;
        for rule in rules {
            let Some(regions) = &rule.regions else { return Self::Everything };
            found.get_or_insert_default().extend(regions);
        }
        let Some(mut regions) = found.map(Region::merge) else { return Self::Nothing };
        regions.shrink_to_fit();
        Self::Regions(regions)
    }

    /// Whether any address of a region is covered. It tries each, so the region must be small.
    pub(crate) fn meets(&self, region: Region) -> bool {
        (region.first..=region.last).any(|first| self.reach(Region { first, ..region }).is_some())
    }

    /// Returns the last address of the covered run that holds the first address of `wanted`.
    pub(crate) fn reach(&self, wanted: Region) -> Option<u32> {
        match self {
            Self::Nothing => None,
            Self::Everything => Some(u32::MAX),
            Self::Regions(regions) => reach(regions, wanted),
        }
    }
}

/// Returns the last address of the region in `merged` that holds the first address of `wanted`.
pub(crate) fn reach(merged: &[Region], wanted: Region) -> Option<u32> {
    let found = merged
        .get(merged.partition_point(|region| (region.space, region.last) < (wanted.space, wanted.first)))?;
    (found.space == wanted.space && found.first <= wanted.first).then_some(found.last)
}

/// What a role's rules allow, in a form that is quick to look up.
#[derive(Default)]
pub(crate) struct Index {
    units_of_any_device: ByteSet,
    units_by_device: BTreeMap<Name, ByteSet>,
    cache: RefCell<Cache>,
}

#[derive(Default)]
struct Cache {
    coverage: HashMap<Target, Arc<Coverage>>,
    weight: usize,
}

impl Index {
    pub(crate) fn new(rules: &[Rule]) -> Self {
        let mut index = Self::default();
        for scope in rules.iter().map(|rule| &rule.scope) {
            if scope.devices.is_none() {
                index.units_of_any_device = index.units_of_any_device.union(scope.units);
            }
            for device in scope.devices.iter().flatten() {
                let units = index.units_by_device.entry(device.clone()).or_default();
                *units = units.union(scope.units);
            }
        }
        index
    }

    /// Returns the units of a device that any rule names.
    pub(crate) fn units(&self, device: &Name) -> ByteSet {
        self.units_by_device.get(device).copied().unwrap_or_default().union(self.units_of_any_device)
    }

    /// Returns what `rules` allow for a target. They must be the rules that the index was made from.
    pub(crate) fn coverage(&self, rules: &[Rule], target: &Target) -> Arc<Coverage> {
        let mut cache = self.cache.borrow_mut();
        if let Some(known) = cache.coverage.get(target) {
            return known.clone();
        }
        if cache.weight > MAX_CACHE_WEIGHT {
            *cache = Cache::default();
        }
        let coverage = Arc::new(Coverage::of(rules.iter().filter(|rule| rule.applies_to(target))));
        cache.weight += TARGET_WEIGHT;
        if let Coverage::Regions(regions) = &*coverage {
            cache.weight += regions.len();
        }
        cache.coverage.insert(target.clone(), coverage.clone());
        coverage
    }
}
