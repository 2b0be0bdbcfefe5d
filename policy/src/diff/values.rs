//! Compares the values that two sets of roles may write. A value passes if one role of a set allows it.

use std::collections::{BTreeMap, BTreeSet};

use protocols::{Function, Region, Space};

use super::difference::{Effect, Subject};
use super::parts::{Part, Side};
use crate::coverage::Coverage;
use crate::describe::limited_value;
use crate::limit::Kind;

/// The lowest and the highest value that some limits allow together.
#[derive(Clone, Copy, PartialEq)]
struct Bounds {
    min: f64,
    max: f64,
}

/// A limited value: where it lies, its type, and whether its low word comes first.
type Limited = (Region, Kind, bool);

/// What each role of one side may write, and the bounds that it has.
pub(super) struct Writers<'a> {
    parts: Vec<Part<'a>>,
    roles: BTreeSet<usize>,
    bounds: BTreeMap<Limited, BTreeMap<usize, Bounds>>,
    /// What each role may write, in each protocol that has been asked about.
    coverages: BTreeMap<(usize, Option<(Function, Function)>), Coverage>,
}

impl<'a> Writers<'a> {
    pub(super) fn new(parts: &[Part<'a>], side: Side) -> Self {
        let parts: Vec<Part<'a>> = parts.iter().copied().filter(|part| part.side == side).collect();
        let mut bounds = BTreeMap::<Limited, BTreeMap<usize, Bounds>>::new();
        for (role, limit) in parts.iter().filter_map(|part| Some((part.role, part.limit()?))) {
            let own = match limit.kind {
                Kind::F32 => Bounds { min: limit.min, max: limit.max },
                _ => Bounds { min: limit.min.ceil(), max: limit.max.floor() },
            };
            let of_value = bounds.entry((limit.region, limit.kind, limit.low_word_first)).or_default();
            let together = of_value.entry(role).or_insert(own);
            together.min = together.min.max(own.min);
            together.max = together.max.min(own.max);
        }
        Self {
            roles: parts.iter().map(|part| part.role).collect(),
            parts,
            bounds,
            coverages: BTreeMap::new(),
        }
    }

    /// Returns the roles that may write some of a region.
    fn of(&mut self, region: Region) -> Vec<usize> {
        let mut writers = Vec::new();
        for &role in &self.roles {
            let rules = self.parts.iter().filter(|part| part.role == role).filter_map(|part| part.rule());
            let coverage = self.coverages.entry((role, region.space.named_functions()));
            let coverage =
                coverage.or_insert_with(|| Coverage::of(rules.filter(|rule| rule.writes(region.space))));
            // S7 and FINS have several names for some memory, so there any write counts.
            let writes = if region.space == Space::Holding {
                coverage.meets(region)
            } else {
                *coverage != Coverage::Nothing
            };
            if writes {
                writers.push(role);
            }
        }
        writers
    }

    /// Returns the ranges in which a value may be written, lowest first. It is `None` if some role may write any.
    fn ranges(&mut self, value: &Limited) -> Option<Vec<Bounds>> {
        let writers = self.of(value.0);
        let bounds = self.bounds.get(value)?;
        let mut ranges: Vec<Bounds> =
            writers.iter().map(|role| bounds.get(role).copied()).collect::<Option<_>>()?;
        ranges.sort_by(|one, other| one.min.total_cmp(&other.min));
        ranges.dedup_by(|next, last| {
            let overlaps = next.min <= last.max;
            if overlaps {
                last.max = last.max.max(next.max);
            }
            overlaps
        });
        Some(ranges)
    }

    /// Returns the regions whose values every writer has a limit on.
    pub(super) fn limited_regions(&mut self) -> Vec<Region> {
        let values: Vec<Limited> = self.bounds.keys().copied().collect();
        Region::merge(
            values.into_iter().filter(|value| self.ranges(value).is_some()).map(|value| value.0).collect(),
        )
    }
}

fn include(wider: &[Bounds], narrower: &[Bounds]) -> bool {
    narrower.iter().all(|inner| wider.iter().any(|outer| outer.min <= inner.min && outer.max >= inner.max))
}

/// Compares the values that the two sides allow, where the new one may write them.
pub(super) fn compare(old: &mut Writers<'_>, new: &mut Writers<'_>) -> Vec<(Effect, Subject)> {
    let mut found = Vec::new();
    let values: BTreeSet<Limited> = old.bounds.keys().chain(new.bounds.keys()).copied().collect();
    for value @ (region, kind, low_word_first) in values {
        if new.of(region).is_empty() {
            continue;
        }
        let in_words = |ranges: &Option<Vec<Bounds>>| match ranges {
            Some(ranges) => {
                let spelt = ranges
                    .iter()
                    .map(|Bounds { min, max }| format!("{} to {}", kind.show(*min), kind.show(*max)));
                spelt.collect::<Vec<_>>().join(" or ")
            }
            None => "any".to_owned(),
        };
        let name = limited_value(region, kind, low_word_first);
        let after = new.ranges(&value);
        if old.of(region).is_empty() {
            found.push((Effect::Allowed, Subject::Other(format!("values of {name}: {}", in_words(&after)))));
            continue;
        }
        let before = old.ranges(&value);
        let effect = match (&before, &after) {
            _ if before == after => continue,
            (None, _) => Effect::Denied,
            (_, None) => Effect::Allowed,
            (Some(before), Some(after)) if include(after, before) => Effect::Allowed,
            (Some(before), Some(after)) if include(before, after) => Effect::Denied,
            (Some(_), Some(_)) => Effect::Changed,
        };
        let more = if effect == Effect::Allowed { "more" } else { "some" };
        let text =
            format!("{more} values of {name}, now {} and before {}", in_words(&after), in_words(&before));
        found.push((effect, Subject::Other(text)));
    }
    found
}
