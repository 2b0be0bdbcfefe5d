//! Finds what is valid in a policy, and yet probably not what its author meant.

use std::collections::{BTreeMap, BTreeSet};

use files::{FileError, Name};
use protocols::{Function, Operation, Region, Space, UnitId, modbus};

use crate::coverage::Coverage;
use crate::examine::DEFAULT_UNIT;
use crate::limit::{Condition, Limit};
use crate::rule::{Rule, Scope};
use crate::selector::{ByteSet, table_of};
use crate::shadow::{Shadows, sample_functions};
use crate::{Policy, Role};

/// Warnings, each with its line.
type Findings = Vec<(usize, String)>;

/// A limit is held against this many rules, or other limits, one by one.
const MAX_COMPARED: usize = 64;
/// These operations can change memory, and no limit can see how.
const BYPASSES: [&str; 8] = [
    "s7.debug",
    "s7.download",
    "s7.plus",
    "s7.route",
    "s7.other",
    "fins.program-write",
    "fins.file-write",
    "fins.other",
];

impl Policy {
    /// Returns a warning for each thing that is valid, and probably not meant.
    pub fn warnings(&self) -> Vec<FileError> {
        let mut found = Findings::new();
        let mut levels = BTreeMap::new();
        let held: BTreeSet<&Name> =
            self.clients().chain(self.revoked_clients()).flat_map(|client| client.roles.values()).collect();
        for role in self.roles() {
            let name = &role.name;
            if let Some(other) = levels.insert(role.level, name) {
                found.push((
                    role.line,
                    format!("duplicate Level: roles {other} and {name} are both {}", role.level),
                ));
            }
            if !held.contains(name) {
                found.push((
                    role.line,
                    format!("no client holds role {name} now; grant it, unless it is for clients with certificates"),
                ));
            }
            if role.monitored {
                found.push((
                    role.line,
                    format!("role {name} is in monitor mode: its whitelist is not enforced"),
                ));
            } else if role.rules.is_empty() {
                found.push((role.line, format!("role {name} allows nothing")));
            }
            dead_rules(role, &mut found);
            weak_limits(role, &mut found);
            weak_conditions(role, &mut found);
            found.extend(
                role.rules.iter().flat_map(|rule| rule.doubts.iter().map(|doubt| (rule.line, doubt.clone()))),
            );
        }
        found.extend(self.limits().filter_map(|limit| Some((limit.line, limit.doubt.clone()?))));
        for client in self.clients() {
            if client.roles.is_empty() || client.from == Some(Vec::new()) || client.macs == Some(Vec::new()) {
                found.push((
                    client.line,
                    format!("client {} can do nothing: one of its lists is empty", client.name),
                ));
            }
        }
        let mut warnings = self.located(found);
        warnings.extend(self.maps().iter().flat_map(|(_, map)| map.warnings()));
        warnings
    }

    /// Whether any bound or limit holds on a device, or with `None` on any.
    pub fn has_limits_on(&self, device: Option<&Name>) -> bool {
        let mut limits = self.common.limits.iter().chain(self.roles().flat_map(|role| role.limits.iter()));
        limits.any(|limit| device.is_none_or(|device| limit.scope.has_device(device)))
    }

    /// Returns the limits that stand in the policy's own file.
    fn limits(&self) -> impl Iterator<Item = &Limit> {
        let common = self.common.limits.iter().filter(|limit| !limit.is_from_map);
        common.chain(self.roles().flat_map(|role| role.limits.iter()))
    }

    /// Returns every device that a rule, a limit or a map names, each with a line that does.
    pub fn devices(&self) -> BTreeMap<&Name, usize> {
        let rules = self.roles().flat_map(|role| &role.rules).map(|rule| (rule.line, &rule.scope));
        let mut found = BTreeMap::new();
        for (line, scope) in rules.chain(self.limits().map(|limit| (limit.line, &limit.scope))) {
            for device in scope.devices.iter().flatten() {
                found.entry(device).or_insert(line);
            }
        }
        found.extend(self.common.map_lines.iter().map(|(device, line)| (device, *line)));
        found
    }

    /// Fails if the gateway cannot read a point that a condition needs. `exists` says whether it has a device, and
    /// `hindrance` why it cannot read a device, in the unit that the map names.
    pub fn check_conditions(
        &self,
        exists: impl Fn(&Name) -> bool,
        hindrance: impl Fn(&Name, Option<UnitId>) -> Option<String>,
    ) -> Result<(), FileError> {
        // A limit for another gateway's devices is no concern of this one.
        let is_here =
            |limit: &&Limit| limit.scope.devices.as_ref().is_none_or(|devices| devices.iter().any(&exists));
        let mut conditions: Vec<_> =
            self.roles().flat_map(|role| &role.only_if).map(|condition| (condition, None)).collect();
        for limit in self.limits().filter(is_here) {
            let unit = |condition: &Condition| {
                if limit.scope.has_device(&condition.device) { None } else { Some(DEFAULT_UNIT) }
            };
            conditions.extend(limit.only_if.iter().map(|condition| (condition, unit(condition))));
        }
        for (Condition { line, device, point, .. }, default_unit) in conditions {
            if let Some(cause) = hindrance(device, point.unit.or(default_unit)) {
                return Err(FileError::at(
                    &self.path,
                    *line,
                    format!("the gateway cannot read {}: {cause}", point.name),
                ));
            }
        }
        Ok(())
    }

    /// Returns a warning for each named device that does not exist. A misspelt device makes a rule useless and,
    /// worse, a limit.
    pub fn unknown_devices(&self, exists: impl Fn(&Name) -> bool) -> Vec<FileError> {
        let unknown = self.devices().into_iter().filter(|(device, _)| !exists(device));
        self.located(
            unknown.map(|(device, line)| (line, format!("this gateway has no device `{device}`"))).collect(),
        )
    }

    /// Fails if a limit names a device that is not among `known`, but is spelt almost like one.
    ///
    /// That device would have no bound. Other unknown names may be another gateway's, and only get a warning.
    pub fn check_limited_devices<'a>(
        &self,
        known: impl Iterator<Item = &'a Name> + Clone,
    ) -> Result<(), FileError> {
        let letters =
            |name: &Name| name.to_lowercase().replace(|character: char| !character.is_alphanumeric(), "");
        for (device, line) in &self.common.map_lines {
            let is_unmapped_twin =
                |other: &&Name| letters(other) == letters(device) && self.maps().of(other).is_none();
            if known.clone().all(|other| other != device)
                && let Some(likely) = known.clone().find(is_unmapped_twin)
            {
                let cause = format!(
                    "this map is for device `{device}`, and so bounds nothing; the gateway's device is `{likely}`"
                );
                return Err(FileError::at(&self.path, *line, cause));
            }
        }
        for limit in self.limits() {
            let named = limit.scope.devices.iter().flatten();
            for device in named.filter(|device| known.clone().all(|other| other != *device)) {
                let is_unbounded_twin =
                    |other: &&Name| letters(other) == letters(device) && !limit.scope.has_device(other);
                if let Some(likely) = known.clone().find(is_unbounded_twin) {
                    let cause = format!(
                        "this limit is for device `{device}`, and so bounds nothing; the gateway's device is `{likely}`"
                    );
                    return Err(FileError::at(&self.path, limit.line, cause));
                }
            }
        }
        Ok(())
    }

    fn located(&self, mut found: Findings) -> Vec<FileError> {
        found.sort();
        found.dedup();
        found.into_iter().map(|(line, cause)| FileError::at(&self.path, line, cause)).collect()
    }
}

fn dead_rules(role: &Role, found: &mut Findings) {
    let shadows = Shadows::new(&role.rules);
    for (number, rule) in role.rules.iter().enumerate() {
        let functions: Vec<Function> = sample_functions(rule).collect();
        let misses = |regions: &Vec<Region>| !functions.iter().any(|function| can_touch(*function, regions));
        let cause = if has_empty_list(rule) {
            "one of its lists is empty".to_owned()
        } else if rule.regions.as_ref().is_some_and(misses) {
            "none of its functions works on the addresses that it names".to_owned()
        } else if let Some(other) = shadows.over(number, rule, &functions) {
            format!("the rule on line {} already allows all of it", other.line)
        } else {
            continue;
        };
        found.push((rule.line, format!("dead rule: {cause}")));
    }
}

fn has_empty_list(rule: &Rule) -> bool {
    rule.functions.is_empty()
        || rule.scope.devices == Some(Vec::new())
        || rule.regions == Some(Vec::new())
        || [rule.scope.units, rule.networks, rule.nodes].contains(&ByteSet::default())
}

fn can_touch(function: Function, regions: &[Region]) -> bool {
    regions.iter().any(|region| match function {
        Function::Named(_) => !Space::MODBUS.contains(&region.space),
        Function::Modbus { code, .. } => table_of(code) == Some(region.space),
    })
}

/// Whether two scopes have a device and a unit in common.
fn meet(one: &Scope, other: &Scope) -> bool {
    let share_a_device = match (&one.devices, &other.devices) {
        (Some(_), Some(devices)) => devices.iter().any(|device| one.has_device(device)),
        _ => true,
    };
    share_a_device && one.units.meets(other.units)
}

/// Returns what a rule grants that could change `space` past every limit, if anything.
fn bypass(rule: &Rule, space: Space) -> Option<&'static str> {
    let Some((_, write)) = space.named_functions() else {
        let is_granted = |code| !modbus::is_public(code) && rule.has_function(Function::modbus(code));
        return if (1..=127).any(is_granted) { Some("vendor functions") } else { None };
    };
    let write = write.to_string();
    let protocol = write.split('.').next();
    let is_granted = |name: &str| {
        Operation::named(name).is_some_and(|operation| rule.has_function(Function::Named(operation)))
    };
    BYPASSES.into_iter().find(|name| name.split('.').next() == protocol && is_granted(name))
}

/// A role's rules that bear on the limits of one protocol.
struct Writers<'a> {
    rules: Vec<(&'a Scope, Coverage)>,
    together: Coverage,
    bypasses: Vec<(&'a Rule, &'static str)>,
}

impl<'a> Writers<'a> {
    fn new(role: &'a Role, space: Space) -> Self {
        let writers = || role.rules.iter().filter(|rule| rule.writes(space));
        let open = role.rules.iter().filter(|rule| rule.regions.is_none());
        Self {
            rules: writers().take(MAX_COMPARED + 1).map(|rule| (&rule.scope, Coverage::of([rule]))).collect(),
            together: Coverage::of(writers()),
            bypasses: open.filter_map(|rule| Some((rule, bypass(rule, space)?))).take(MAX_COMPARED).collect(),
        }
    }

    fn may_write(&self, scope: &Scope, region: Region) -> bool {
        if self.rules.len() > MAX_COMPARED {
            return self.together.meets(region);
        }
        self.rules.iter().any(|(own, coverage)| meet(own, scope) && coverage.meets(region))
    }
}

/// Finds the conditions that the role which they guard can meet by writing their points.
fn weak_conditions(role: &Role, found: &mut Findings) {
    let mut by_space = BTreeMap::new();
    let mut may_write = |scope: &Scope, region: Region| {
        by_space
            .entry(region.space)
            .or_insert_with(|| Writers::new(role, region.space))
            .may_write(scope, region)
    };
    let mut conditions: Vec<&Condition> = role.only_if.iter().collect();
    for limit in role.common.limits.iter().chain(role.limits.iter()) {
        if !limit.only_if.is_empty() && may_write(&limit.scope, limit.region()) {
            conditions
                .extend(limit.only_if.iter().filter(|condition| condition.point.name != limit.point.name));
        }
    }
    for Condition { line, device, point, .. } in conditions {
        let units = point.unit.map_or(ByteSet::ALL, |unit| ByteSet::of([unit.0]));
        let scope = Scope { devices: Some(vec![device.clone()]), units };
        let names_its_bit = |rule: &Rule| {
            rule.writes(point.region().space)
                && meet(&rule.scope, &scope)
                && point.layout.bit.is_none_or(|bit| rule.bits_of(point.region()) >> bit & 1 == 1)
        };
        if point.layout.is_writable()
            && may_write(&scope, point.region())
            && role.rules.iter().any(names_its_bit)
        {
            found.push((
                *line,
                format!("role {} can write {}, on which its own commands depend", role.name, point.name),
            ));
        }
    }
}

fn weak_limits(role: &Role, found: &mut Findings) {
    let mut by_protocol = BTreeMap::new();
    for limit in role.common.limits.iter() {
        let space = limit.region().space;
        let writers = by_protocol.entry(space).or_insert_with(|| Writers::new(role, space));
        if let Some((rule, what)) = writers.bypasses.iter().find(|(rule, _)| meet(&rule.scope, &limit.scope))
        {
            found.push((
                rule.line,
                format!("this rule grants {what}, whose values the limits for every role cannot see"),
            ));
        }
    }
    for limit in role.limits.iter() {
        let space = limit.region().space;
        let writers = by_protocol.entry(space).or_insert_with(|| Writers::new(role, space));
        if !writers.may_write(&limit.scope, limit.region()) {
            found.push((
                limit.line,
                format!("dead limit: no rule lets role {} write {}", role.name, limit.region()),
            ));
        }
        if let Some((rule, what)) = writers.bypasses.iter().find(|(rule, _)| meet(&rule.scope, &limit.scope))
        {
            found.push((
                limit.line,
                format!("the rule on line {} grants {what}, whose values no limit can see", rule.line),
            ));
        }
        let contradicts = |other: &&Limit| {
            let shared = limit
                .allowed
                .as_ref()
                .zip(other.allowed.as_ref())
                .map(|(one, other)| one.intersection(other));
            other.point.layout == limit.point.layout
                && shared.is_some_and(|shared| shared.is_empty())
                && meet(&other.scope, &limit.scope)
        };
        let device = limit.scope.devices.iter().flatten().next();
        let earlier =
            role.limits.touched(device, limit.region()).take_while(|other| !std::ptr::eq(*other, limit));
        let others = role.common.limits.touched(device, limit.region()).chain(earlier);
        if let Some(other) = others.take(MAX_COMPARED).find(contradicts) {
            let place =
                if other.is_from_map { "in the map".to_owned() } else { format!("on line {}", other.line) };
            found.push((limit.line, format!("no value meets both this limit and the one {place}")));
        }
    }
}
