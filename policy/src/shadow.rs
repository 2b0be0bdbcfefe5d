//! Finds a rule that allows all that another does, without comparing every pair.
//!
//! Each rule meets a bounded number of others: those of its device and unit that name no addresses, that
//! begin just before its own, or that name the most. In a small policy that is all of them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use files::Name;
use protocols::{Function, Operation, Region};

use crate::coverage::reach;
use crate::rule::Rule;
use crate::selector::Functions;

/// A rule is compared with this many of each of the three sorts.
const CANDIDATES: usize = 64;
/// A rule for more devices is filed with those for all.
const MAX_FILED_DEVICES: usize = 4;

/// The rules for one device and unit, by their positions in the role.
#[derive(Default)]
struct Bucket {
    /// The rules that name no addresses.
    open: Vec<usize>,
    /// Each region that a rule names, in the order of their addresses.
    spans: Vec<(Region, usize)>,
    /// The rules that name addresses, those with the largest region first.
    widest: Vec<usize>,
}

/// A role's rules, filed by device and unit.
pub(crate) struct Shadows<'a> {
    rules: &'a [Rule],
    buckets: BTreeMap<(Option<&'a Name>, Option<u8>), Bucket>,
}

impl<'a> Shadows<'a> {
    pub(crate) fn new(rules: &'a [Rule]) -> Self {
        let mut buckets = BTreeMap::<_, Bucket>::new();
        for (number, rule) in rules.iter().enumerate() {
            let few = rule.scope.devices.as_ref().filter(|devices| devices.len() <= MAX_FILED_DEVICES);
            for device in few.map_or(vec![None], |devices| devices.iter().map(Some).collect()) {
                let bucket = buckets.entry((device, rule.scope.units.only())).or_default();
                match &rule.regions {
                    None => bucket.open.push(number),
                    Some(regions) => bucket.spans.extend(regions.iter().map(|region| (*region, number))),
                }
            }
        }
        for bucket in buckets.values_mut() {
            bucket.spans.sort_unstable_by_key(|(region, number)| (Reverse(region.count()), *number));
            bucket.widest = bucket.spans.iter().map(|(_, number)| *number).collect();
            bucket.widest.dedup();
            bucket
                .spans
                .sort_unstable_by_key(|(region, number)| (region.space, region.first, Reverse(*number)));
        }
        Self { rules, buckets }
    }

    /// Finds a rule that allows all that rule `number` does. `functions` are that rule's samples. Of two equal rules,
    /// only the later counts as covered.
    pub(crate) fn over(&self, number: usize, rule: &'a Rule, functions: &[Function]) -> Option<&'a Rule> {
        let device = rule.scope.devices.iter().flatten().next();
        let unit = rule.scope.units.only();
        let mut keys = vec![(device, unit), (device, None), (None, unit), (None, None)];
        keys.sort_unstable();
        keys.dedup();
        let start = rule.regions.iter().flatten().next().map(|region| (region.space, region.first));
        let candidates = keys.iter().filter_map(|key| self.buckets.get(key)).flat_map(|bucket| {
            let before =
                bucket.spans.partition_point(|(region, _)| Some((region.space, region.first)) <= start);
            let near = bucket.spans.get(..before).unwrap_or_default().iter().rev().map(|(_, number)| number);
            bucket
                .open
                .iter()
                .take(CANDIDATES)
                .chain(near.take(CANDIDATES))
                .chain(bucket.widest.iter().take(CANDIDATES))
        });
        let mut others = candidates
            .filter(|other| **other != number)
            .filter_map(|other| Some((*other, self.rules.get(*other)?)));
        let is_equal = |other| includes(rule, other, sample_functions(other));
        let found = others.find(|(index, other)| {
            includes(other, rule, functions.iter().copied()) && (*index < number || !is_equal(other))
        });
        found.map(|(_, other)| other)
    }
}

/// Returns one function of every kind that a rule grants and can tell apart.
pub(crate) fn sample_functions(rule: &Rule) -> impl Iterator<Item = Function> {
    let named_subs = rule.functions.iter().filter_map(|functions| match functions {
        Functions::SubFunctions(code, subs) => Some(subs.clone().map(|sub| (*code, sub as u16))),
        _ => None,
    });
    let subs = [8, 43].into_iter().flat_map(|code| (0..=21).chain([255]).map(move |sub| (code, sub)));
    ((1..=127).filter(|code| !matches!(code, 8 | 43)).map(Function::modbus))
        .chain(subs.chain(named_subs.flatten()).map(|(code, sub)| Function::Modbus { code, sub: Some(sub) }))
        .chain(Operation::all().map(Function::Named))
        .filter(|function| rule.has_function(*function))
}

/// Whether `wide` allows all that `narrow` does, given samples of `narrow`'s functions.
fn includes(wide: &Rule, narrow: &Rule, mut functions: impl Iterator<Item = Function>) -> bool {
    let has_regions = |wide: &Vec<Region>| {
        let has = |region: &Region| reach(wide, *region).is_some_and(|end| end >= region.last);
        narrow.regions.as_ref().is_some_and(|regions| regions.iter().all(has))
    };
    let has_devices = || match &narrow.scope.devices {
        Some(devices) => devices.iter().all(|device| wide.scope.has_device(device)),
        None => wide.scope.devices.is_none(),
    };
    wide.bits.is_empty()
        && wide.scope.units.includes(narrow.scope.units)
        && wide.regions.as_ref().is_none_or(has_regions)
        && has_devices()
        && wide.networks.includes(narrow.networks)
        && wide.nodes.includes(narrow.nodes)
        && functions.all(|function| wide.has_function(function))
}
