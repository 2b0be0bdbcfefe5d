//! Compares two roles, once for each class of devices, units and functions that both treat alike.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use files::Name;
use protocols::{Function, Region, Space, UnitId};

use super::Effect;
use super::reach::{Extent, FunctionRun, beyond, function_runs, reach};
use crate::Role;
use crate::coverage::Coverage;
use crate::describe::{self, limited_value, list, numbered, place};
use crate::limit::{Kind, Limit};
use crate::rule::{Rule, Scope};
use crate::selector::ByteSet;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Subject {
    Requests { functions: Vec<FunctionRun>, extent: Extent, networks: ByteSet, nodes: ByteSet },
    Other(String),
}

#[derive(Debug)]
pub(super) struct Difference {
    pub(super) effect: Effect,
    pub(super) subject: Subject,
    /// `None` stands for those that neither role names. Empty where it is about the whole role.
    pub(super) devices: Vec<Option<Name>>,
    is_for_all_devices: bool,
    pub(super) units: ByteSet,
}

/// Of the old role, or of the new.
#[derive(Clone, Copy)]
enum Part<'a> {
    Rule(bool, &'a Rule),
    Limit(bool, &'a Limit),
}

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

    fn rule(self, sides: &[bool]) -> Option<&'a Rule> {
        if let Self::Rule(is_new, rule) = self { sides.contains(&is_new).then_some(rule) } else { None }
    }

    fn limit(self, side: bool) -> Option<&'a Limit> {
        if let Self::Limit(is_new, limit) = self { (is_new == side).then_some(limit) } else { None }
    }

    fn is_rule_with(self, holds: impl Fn(&Rule) -> bool) -> bool {
        self.rule(&BOTH).is_some_and(holds)
    }
}

const BOTH: [bool; 2] = [false, true];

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
    for (is_new, role) in BOTH.into_iter().zip(roles).filter_map(|(is_new, role)| Some((is_new, role?))) {
        parts.extend(role.rules.iter().map(|rule| Part::Rule(is_new, rule)));
        parts.extend(role.limits.iter().map(|limit| Part::Limit(is_new, limit)));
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
    let difference = |(((effect, subject), units), mut devices): (_, Vec<_>)| {
        devices.sort();
        Difference { effect, subject, is_for_all_devices: devices.len() > named.len(), devices, units }
    };
    found.into_iter().map(difference).collect()
}

fn requests(parts: &[Part<'_>]) -> Vec<(Effect, Subject)> {
    let limits = BOTH.map(|side| parts.iter().filter_map(|part| part.limit(side)).collect::<Vec<_>>());
    let mut found = BTreeMap::<_, Vec<FunctionRun>>::new();
    for run @ (function, _) in function_runs(parts.iter().filter_map(|part| part.rule(&BOTH))) {
        let granting: Vec<_> = parts
            .iter()
            .copied()
            .filter(|part| part.is_rule_with(|rule| rule.has_function(function)))
            .collect();
        for (networks, nodes, parts) in destinations(function, granting) {
            let [old, new] = BOTH.map(|side| {
                let limits = limits.get(usize::from(side)).map_or(&[][..], Vec::as_slice);
                reach(function, parts.iter().filter_map(|part| part.rule(&[side])), limits)
            });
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

fn destinations(function: Function, parts: Vec<Part<'_>>) -> Vec<(ByteSet, ByteSet, Vec<Part<'_>>)> {
    if function.bare_account().destination.is_none() || parts.is_empty() {
        return vec![(ByteSet::ONLY_ZERO, ByteSet::ALL, parts)];
    }
    let mut found = Vec::new();
    for (networks, parts) in
        classes(0..=u8::MAX, &parts, |part, to| part.is_rule_with(|rule| rule.networks.contains(*to)))
    {
        for (nodes, parts) in
            classes(0..=u8::MAX, &parts, |part, to| part.is_rule_with(|rule| rule.nodes.contains(*to)))
        {
            found.push((ByteSet::of(networks.iter().copied()), ByteSet::of(nodes), parts));
        }
    }
    found
}

fn values(parts: &[Part<'_>]) -> Vec<(Effect, Subject)> {
    let [old, new] = BOTH.map(|side| {
        let mut bounds = BTreeMap::<(Region, Kind, bool), (f64, f64)>::new();
        for limit in parts.iter().filter_map(|part| part.limit(side)) {
            let (min, max) = if limit.kind == Kind::F32 {
                (limit.min, limit.max)
            } else {
                (limit.min.ceil(), limit.max.floor())
            };
            let known = bounds.entry((limit.region, limit.kind, limit.low_word_first)).or_insert((min, max));
            *known = (known.0.max(min), known.1.min(max));
        }
        bounds
    });
    let (mut writable, mut found) = (BTreeMap::new(), Vec::new());
    for key @ &(region, kind, low_word_first) in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
        let writers = || {
            Coverage::of(
                parts.iter().filter_map(|part| part.rule(&[true])).filter(|rule| rule.writes(region.space)),
            )
        };
        let coverage = &*writable.entry(region.space.named_functions()).or_insert_with(writers);
        // S7 and FINS have several names for some memory.
        let matters = if region.space == Space::Holding {
            coverage.meets(region)
        } else {
            *coverage != Coverage::Nothing
        };
        let effect = match (old.get(key), new.get(key)) {
            (before, after) if before == after || !matters => continue,
            (None, _) => Effect::Denied,
            (_, None) => Effect::Allowed,
            (Some(before), Some(after)) if after.0 <= before.0 && after.1 >= before.1 => Effect::Allowed,
            (Some(before), Some(after)) if after.0 >= before.0 && after.1 <= before.1 => Effect::Denied,
            _ => Effect::Changed,
        };
        let [before, after] = [&old, &new].map(|bounds| {
            bounds
                .get(key)
                .map_or("any".to_owned(), |(min, max)| format!("{} to {}", kind.show(*min), kind.show(*max)))
        });
        let value = limited_value(region, kind, low_word_first);
        let more = if effect == Effect::Allowed { "more" } else { "some" };
        found.push((
            effect,
            Subject::Other(format!("{more} values of {value}, now {after} and before {before}")),
        ));
    }
    found
}

fn functions_in_words(runs: &[FunctionRun]) -> String {
    let spell = |&(function, last): &FunctionRun| match function {
        Function::Modbus { sub: Some(first), .. } if first != last => format!("{function}-{last}"),
        _ => function.to_string(),
    };
    if runs.len() <= 4 {
        return list(
            runs.iter()
                .map(|run| if spell(run).contains('-') { spell(run) } else { describe::function(run.0) }),
        );
    }
    let code = |(function, _): &FunctionRun| {
        if let Function::Modbus { code, sub: None } = function { Some(*code) } else { None }
    };
    let codes = Some(describe::runs(runs.iter().filter_map(code))).filter(|codes| !codes.is_empty());
    format!(
        "functions {}",
        list(codes.into_iter().chain(runs.iter().filter(|run| code(run).is_none()).map(spell)))
    )
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.subject {
            Subject::Other(text) => f.write_str(text)?,
            Subject::Requests { functions, extent, networks, nodes } => {
                let (Extent::Only(regions) | Extent::AllBut(regions)) = extent;
                let at = match (extent, regions.is_empty()) {
                    (Extent::Only(_), true) => "with no address",
                    (Extent::Only(_), false) => "at ",
                    (Extent::AllBut(_), true) => "at any address",
                    (Extent::AllBut(_), false) => "at any address besides ",
                };
                write!(
                    f,
                    "{} {at}{}",
                    functions_in_words(functions),
                    list(regions.iter().copied().map(place))
                )?;
                if (*networks, *nodes) != (ByteSet::ONLY_ZERO, ByteSet::ALL) {
                    write!(f, ", {}, {}", numbered("network", *networks), numbered("node", *nodes))?;
                }
            }
        }
        if self.is_for_all_devices {
            f.write_str(if self.devices.is_empty() { "" } else { ", on any device" })?;
        } else {
            let name = |device: &Option<Name>| {
                device.as_deref().unwrap_or("devices that the role does not name").to_owned()
            };
            write!(f, ", on {}", list(self.devices.iter().map(name)))?;
        }
        if self.units == ByteSet::ALL { Ok(()) } else { write!(f, ", {}", numbered("unit", self.units)) }
    }
}
