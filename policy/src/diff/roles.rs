//! Compares two roles, once for each class of devices, units and functions that both treat alike.

use std::collections::{BTreeMap, BTreeSet};

use files::Name;
use protocols::{Function, Region, Space, UnitId};

use super::difference::{Difference, Effect, Subject};
use super::reach::{FunctionRun, beyond, function_runs, reach};
use crate::Role;
use crate::coverage::Coverage;
use crate::describe::limited_value;
use crate::limit::{Kind, Limit};
use crate::rule::{Rule, Scope};
use crate::selector::ByteSet;

/// Which of the two roles a rule or a limit belongs to.
#[derive(Clone, Copy, PartialEq)]
enum Side {
    Old,
    New,
}

/// A rule or a limit of either role.
#[derive(Clone, Copy)]
enum Part<'a> {
    Rule(Side, &'a Rule),
    Limit(Side, &'a Limit),
}

/// The lowest and the highest value that some limits allow together.
#[derive(Clone, Copy, PartialEq)]
struct Bounds {
    min: f64,
    max: f64,
}

/// A limited value: where it lies, its type, and whether its low word comes first.
type Limited = (Region, Kind, bool);

/// Groups `keys` by the parts that apply to each.
fn classes<'a, K>(
    keys: impl IntoIterator<Item = K>,
    parts: &[Part<'a>],
    applies: impl Fn(Part<'a>, &K) -> bool,
) -> Vec<(Vec<K>, Vec<Part<'a>>)> {
    let mut classes = BTreeMap::<Vec<usize>, Vec<K>>::new();
    for key in keys {
        let chosen = parts.iter().enumerate().filter(|(_, part)| applies(**part, &key));
        classes.entry(chosen.map(|(index, _)| index).collect()).or_default().push(key);
    }
    let pick =
        |chosen: Vec<usize>| chosen.into_iter().filter_map(|index| parts.get(index).copied()).collect();
    classes.into_iter().map(|(chosen, keys)| (keys, pick(chosen))).collect()
}

impl<'a> Part<'a> {
    fn scope(self) -> &'a Scope {
        match self {
            Self::Rule(_, rule) => &rule.scope,
            Self::Limit(_, limit) => &limit.scope,
        }
    }

    fn rule(self) -> Option<&'a Rule> {
        match self {
            Self::Rule(_, rule) => Some(rule),
            Self::Limit(..) => None,
        }
    }
}

impl Bounds {
    fn include(self, other: Self) -> bool {
        self.min <= other.min && self.max >= other.max
    }
}

fn rules_of<'a>(parts: &[Part<'a>], wanted: Side) -> impl Iterator<Item = &'a Rule> {
    parts.iter().filter_map(move |part| match *part {
        Part::Rule(side, rule) if side == wanted => Some(rule),
        _ => None,
    })
}

fn limits_of<'a>(parts: &[Part<'a>], wanted: Side) -> impl Iterator<Item = &'a Limit> {
    parts.iter().filter_map(move |part| match *part {
        Part::Limit(side, limit) if side == wanted => Some(limit),
        _ => None,
    })
}

/// Compares an old role with a new one. A role that is missing allows nothing.
pub(super) fn compare(roles: [Option<&Role>; 2]) -> Vec<Difference> {
    let whole = |effect, text: String| Difference {
        effect,
        subject: Subject::Other(text),
        devices: Vec::new(),
        is_for_all_devices: true,
        units: ByteSet::ALL,
    };
    match roles.map(|role| role.is_some_and(|role| role.monitored)) {
        [true, true] => return Vec::new(),
        [false, true] => return vec![whole(Effect::Allowed, "everything, in monitor mode".to_owned())],
        [true, false] => {
            return vec![whole(
                Effect::Denied,
                "all that no rule allows, which monitor mode let through".to_owned(),
            )];
        }
        [false, false] => {}
    }
    let mut parts = Vec::new();
    for (side, role) in [Side::Old, Side::New].into_iter().zip(roles) {
        let Some(role) = role else { continue };
        parts.extend(role.rules.iter().map(|rule| Part::Rule(side, rule)));
        parts.extend(role.limits.iter().map(|limit| Part::Limit(side, limit)));
    }
    let mut differences = by_device(&parts);
    let [old, new] = roles.map(|role| role.and_then(|role| role.write_rate));
    if old != new && matches!(roles, [_, Some(role)] if has_commands(role)) {
        let [old, new] = [old, new].map(|rate| rate.map_or("any number".to_owned(), |rate| rate.to_string()));
        differences.push(whole(Effect::Changed, format!("writes: {new}; before, {old}")));
    }
    differences
}

/// Whether any of the role's rules grants more than a pure read.
pub(super) fn has_commands(role: &Role) -> bool {
    role.rules.iter().flat_map(crate::shadow::sample_functions).any(|function| !function.is_pure_read())
}

/// Finds the differences on each class of devices and units, and joins those that are the same.
fn by_device(parts: &[Part<'_>]) -> Vec<Difference> {
    let named: BTreeSet<&Name> =
        parts.iter().flat_map(|part| part.scope().devices.iter().flatten()).collect();
    let has_device = |part: Part<'_>, device: &Option<&Name>| {
        device.map_or(part.scope().devices.is_none(), |device| part.scope().has_device(device))
    };
    let has_unit = |part: Part<'_>, unit: &u8| {
        part.scope().units.contains(*unit)
            || (matches!(part, Part::Limit(..)) && UnitId(*unit) == UnitId::BROADCAST)
    };
    let mut found = BTreeMap::<_, Vec<Option<Name>>>::new();
    for (devices, parts) in classes(named.iter().copied().map(Some).chain([None]), parts, has_device) {
        let mut by_unit = BTreeMap::<_, ByteSet>::new();
        for (units, parts) in classes(0..=u8::MAX, &parts, has_unit) {
            for finding in requests(&parts).into_iter().chain(values(&parts)) {
                let known = by_unit.entry(finding).or_default();
                *known = known.union(ByteSet::of(units.iter().copied()));
            }
        }
        for finding in by_unit {
            found.entry(finding).or_default().extend(devices.iter().map(|device| device.cloned()));
        }
    }
    let mut differences = Vec::new();
    for (((effect, subject), units), mut devices) in found {
        devices.sort();
        let is_for_all_devices = devices.len() > named.len();
        differences.push(Difference { effect, subject, devices, is_for_all_devices, units });
    }
    differences
}

/// Compares the functions and addresses that the parts of one class allow.
fn requests(parts: &[Part<'_>]) -> Vec<(Effect, Subject)> {
    let old_limits: Vec<&Limit> = limits_of(parts, Side::Old).collect();
    let new_limits: Vec<&Limit> = limits_of(parts, Side::New).collect();
    let mut found = BTreeMap::<_, Vec<FunctionRun>>::new();
    for run @ (function, _) in function_runs(parts.iter().filter_map(|part| part.rule())) {
        let grants = |part: &Part<'_>| part.rule().is_some_and(|rule| rule.has_function(function));
        let granting = parts.iter().copied().filter(grants).collect();
        for (networks, nodes, parts) in destinations(function, granting) {
            let old = reach(function, rules_of(&parts, Side::Old), &old_limits);
            let new = reach(function, rules_of(&parts, Side::New), &new_limits);
            for (effect, extent) in
                [(Effect::Allowed, beyond(&new, &old)), (Effect::Denied, beyond(&old, &new))]
            {
                if let Some(extent) = extent {
                    found.entry((effect, extent, networks, nodes)).or_default().push(run);
                }
            }
        }
    }
    let finding = |((effect, extent, networks, nodes), functions)| {
        (effect, Subject::Requests { functions, extent, networks, nodes })
    };
    found.into_iter().map(finding).collect()
}

/// Divides the FINS networks and nodes into classes that the same rules apply to.
fn destinations(function: Function, parts: Vec<Part<'_>>) -> Vec<(ByteSet, ByteSet, Vec<Part<'_>>)> {
    if function.bare_account().destination.is_none() || parts.is_empty() {
        return vec![(ByteSet::ONLY_ZERO, ByteSet::ALL, parts)];
    }
    let has_network = |part: Part<'_>, to: &u8| part.rule().is_some_and(|rule| rule.networks.contains(*to));
    let has_node = |part: Part<'_>, to: &u8| part.rule().is_some_and(|rule| rule.nodes.contains(*to));
    let mut found = Vec::new();
    for (networks, parts) in classes(0..=u8::MAX, &parts, has_network) {
        for (nodes, parts) in classes(0..=u8::MAX, &parts, has_node) {
            found.push((ByteSet::of(networks.iter().copied()), ByteSet::of(nodes), parts));
        }
    }
    found
}

/// Returns the bounds that one role's limits put on each value.
fn bounds_of(parts: &[Part<'_>], side: Side) -> BTreeMap<Limited, Bounds> {
    let mut all = BTreeMap::new();
    for limit in limits_of(parts, side) {
        let own = match limit.kind {
            Kind::F32 => Bounds { min: limit.min, max: limit.max },
            _ => Bounds { min: limit.min.ceil(), max: limit.max.floor() },
        };
        let together = all.entry((limit.region, limit.kind, limit.low_word_first)).or_insert(own);
        together.min = together.min.max(own.min);
        together.max = together.max.min(own.max);
    }
    all
}

/// Compares the values that the parts of one class allow, where the new role may write them.
fn values(parts: &[Part<'_>]) -> Vec<(Effect, Subject)> {
    let old = bounds_of(parts, Side::Old);
    let new = bounds_of(parts, Side::New);
    let mut writable = BTreeMap::new();
    let mut found = Vec::new();
    for key @ &(region, kind, low_word_first) in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
        let writers = || Coverage::of(rules_of(parts, Side::New).filter(|rule| rule.writes(region.space)));
        let coverage = &*writable.entry(region.space.named_functions()).or_insert_with(writers);
        // S7 and FINS have several names for some memory, so there any write counts.
        let matters = if region.space == Space::Holding {
            coverage.meets(region)
        } else {
            *coverage != Coverage::Nothing
        };
        let before = old.get(key).copied();
        let after = new.get(key).copied();
        if before == after || !matters {
            continue;
        }
        let effect = match (before, after) {
            (None, _) => Effect::Denied,
            (_, None) => Effect::Allowed,
            (Some(before), Some(after)) if after.include(before) => Effect::Allowed,
            (Some(before), Some(after)) if before.include(after) => Effect::Denied,
            _ => Effect::Changed,
        };
        let in_words = |bounds: Option<Bounds>| match bounds {
            Some(Bounds { min, max }) => format!("{} to {}", kind.show(min), kind.show(max)),
            None => "any".to_owned(),
        };
        let value = limited_value(region, kind, low_word_first);
        let more = if effect == Effect::Allowed { "more" } else { "some" };
        let text =
            format!("{more} values of {value}, now {} and before {}", in_words(after), in_words(before));
        found.push((effect, Subject::Other(text)));
    }
    found
}
