//! Compares two sets of roles, once for each class of devices, units and functions that both treat alike.

use std::collections::{BTreeMap, BTreeSet};

use files::Name;
use protocols::{Function, Region, UnitId};

use super::difference::{Difference, Effect, Subject};
use super::parts::{Part, Side, classes, rules_of};
use super::reach::{Extent, FunctionRun, beyond, function_runs, reach};
use super::values::{self, Writers};
use crate::Role;
use crate::describe::{list, place, runs};
use crate::selector::ByteSet;

/// Compares what some old roles allow together with what some new ones do. No role at all allows nothing.
pub(super) fn compare(sides: [&[&Role]; 2]) -> Vec<Difference> {
    let whole = |effect, text: String| Difference {
        effect,
        subject: Subject::Other(text),
        devices: Vec::new(),
        is_for_all_devices: true,
        units: ByteSet::ALL,
        points: String::new(),
    };
    match sides.map(|roles| roles.iter().any(|role| role.monitored)) {
        [true, true] => return Vec::new(),
        [false, true] => return vec![whole(Effect::Allowed, "everything, in monitor mode".to_owned())],
        [true, false] => {
            // The rules may have changed unreported while they did not count, so each is told.
            let [_, new] = sides;
            let rules = new.iter().flat_map(|role| role.in_words());
            let end =
                whole(Effect::Denied, "all that no rule allows, which monitor mode let through".to_owned());
            let enforced = rules.map(|rule| whole(Effect::Changed, format!("now enforced, {rule}")));
            return std::iter::once(end).chain(enforced).collect();
        }
        [false, false] => {}
    }
    let mut differences = by_device(&Part::all(sides));
    for difference in &mut differences {
        difference.points = points_in(difference, sides);
    }
    let [old, new] = sides.map(provisos);
    if matches!(sides, [_, roles] if roles.iter().any(|role| has_commands(role))) {
        differences.extend(
            new.difference(&old).map(|proviso| whole(Effect::Changed, format!("{proviso}, from now on"))),
        );
        differences.extend(
            old.difference(&new).map(|proviso| whole(Effect::Changed, format!("no longer holds: {proviso}"))),
        );
    }
    let [old, new] = sides.map(caps);
    if old != new && matches!(sides, [_, roles] if roles.iter().any(|role| has_commands(role))) {
        differences.push(whole(Effect::Changed, format!("writes: {new}; before, {old}")));
    }
    differences
}

/// Names the points at the addresses of a difference that is about one device.
fn points_in(difference: &Difference, [old, new]: [&[&Role]; 2]) -> String {
    let Subject::Requests { extent: Extent::Only(regions), .. } = &difference.subject else {
        return String::new();
    };
    let side = if difference.effect == Effect::Denied { old } else { new };
    match (difference.devices.as_slice(), side.first()) {
        ([Some(device)], Some(role)) => role.common.maps.names_in(device, regions),
        _ => String::new(),
    }
}

/// Returns what some roles' rights depend on besides their limits: their conditions, and their rules for single bits.
fn provisos(roles: &[&Role]) -> BTreeSet<String> {
    let mut provisos = BTreeSet::new();
    for role in roles {
        let whose = if roles.len() > 1 { format!(" as {}", role.name) } else { String::new() };
        provisos.extend(
            role.only_if
                .iter()
                .map(|condition| format!("commands{whose} pass only if {}", condition.words())),
        );
        for rule in &role.rules {
            for (cell, bits) in rule.bits.iter().filter(|(cell, _)| rule.writes(cell.space)) {
                let bits = runs((0..16).filter(|bit| bits >> bit & 1 == 1));
                let devices = list(rule.scope.devices.iter().flatten());
                provisos
                    .insert(format!("a rule{whose} grants only bit {bits} of {} on {devices}", place(*cell)));
            }
        }
    }
    provisos
}

/// Says how many writes some roles allow. Each role has a cap of its own.
fn caps(roles: &[&Role]) -> String {
    let cap = |role: &Role| role.write_rate.map_or("any number".to_owned(), |rate| rate.to_string());
    let mut counted = BTreeSet::new();
    let commanding: Vec<&Role> = roles
        .iter()
        .copied()
        .filter(|role| has_commands(role) && counted.insert(&role.counts_with))
        .collect();
    match (roles, commanding.as_slice()) {
        ([only], _) | (_, [only]) => cap(only),
        _ if commanding.iter().all(|role| role.write_rate.is_none()) => "any number".to_owned(),
        _ => list(commanding.iter().map(|role| format!("{} as {}", cap(role), role.name))),
    }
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
        part.scope().units.contains(*unit) || (part.limit().is_some() && UnitId(*unit) == UnitId::BROADCAST)
    };
    let mut found = BTreeMap::<_, Vec<Option<Name>>>::new();
    for (devices, parts) in classes(named.iter().copied().map(Some).chain([None]), parts, has_device) {
        let mut by_unit = BTreeMap::<_, ByteSet>::new();
        for (units, parts) in classes(0..=u8::MAX, &parts, has_unit) {
            let mut old = Writers::new(&parts, Side::Old);
            let mut new = Writers::new(&parts, Side::New);
            let requests = requests(&parts, &old.limited_regions(), &new.limited_regions());
            for finding in requests.into_iter().chain(values::compare(&mut old, &mut new)) {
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
        differences.push(Difference {
            effect,
            subject,
            devices,
            is_for_all_devices,
            units,
            points: String::new(),
        });
    }
    differences
}

/// Compares the functions and addresses that the parts of one class allow.
fn requests(parts: &[Part<'_>], old_limited: &[Region], new_limited: &[Region]) -> Vec<(Effect, Subject)> {
    let mut found = BTreeMap::<_, Vec<FunctionRun>>::new();
    for run @ (function, _) in function_runs(parts.iter().filter_map(|part| part.rule())) {
        let grants = |part: &Part<'_>| part.rule().is_some_and(|rule| rule.has_function(function));
        let granting = parts.iter().copied().filter(grants).collect();
        for (networks, nodes, parts) in destinations(function, granting) {
            let old = reach(function, rules_of(&parts, Side::Old), old_limited);
            let new = reach(function, rules_of(&parts, Side::New), new_limited);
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
