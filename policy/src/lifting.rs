//! Finds what a rule that is added to one of a client's roles would lift in its others.

use std::collections::BTreeSet;

use files::Name;
use protocols::{LevelChoice, Region, Space, UnitId};

use crate::describe::place;
use crate::limit::{Limit, THIS_DEVICE};
use crate::rule::{Rule, Scope};
use crate::{Policy, Role};

/// Whether a rule is not among those that its role had before.
fn is_new(rule: &Rule, before: Option<&Role>) -> bool {
    let is_same = |old: &Rule| {
        old.functions == rule.functions
            && old.regions == rule.regions
            && old.bits == rule.bits
            && old.scope.devices == rule.scope.devices
            && old.scope.units == rule.scope.units
    };
    !before.is_some_and(|role| role.rules.iter().any(is_same))
}

/// Whether a unit may be another name for one of a scope's. Units 0 and 255 may reach any station, and any unit may
/// reach a device that the scope knows only by those.
fn may_be_alias(unit: u8, scope: &Scope) -> bool {
    let is_general = |unit: u8| unit == UnitId::BROADCAST.0 || unit == THIS_DEVICE;
    is_general(unit) || units_of(scope).all(is_general)
}

fn units_of(scope: &Scope) -> impl Iterator<Item = u8> {
    (0..=u8::MAX).filter(|unit| scope.units.contains(*unit))
}

/// Whether a rule may have a device and a station in common with a scope.
fn share_a_station(rule: &Rule, other: &Scope) -> bool {
    let devices = rule.scope.devices.as_ref();
    devices.is_none_or(|devices| devices.iter().any(|device| other.has_device(device)))
        && units_of(&rule.scope).any(|unit| other.units.contains(unit) || may_be_alias(unit, other))
}

/// Whether a rule lets some of a region be written.
fn writes(rule: &Rule, region: Region) -> bool {
    // S7 and FINS have several names for some memory, so there any write counts.
    let meets = |own: &Region| own.overlaps(region) || !Space::MODBUS.contains(&region.space);
    rule.writes(region.space) && rule.regions.as_ref().is_none_or(|regions| regions.iter().any(meets))
}

fn has_command(rule: &Rule) -> bool {
    crate::shadow::sample_functions(rule).into_iter().any(|function| !function.is_pure_read())
}

/// Whether an old rule grants a command for some of what a new one does.
fn overlap(new: &Rule, old: &Rule) -> bool {
    share_a_station(new, &old.scope)
        && match &new.regions {
            Some(regions) => regions.iter().any(|region| new.writes(region.space) && writes(old, *region)),
            // A command that names no address, such as a vendor function, may write any.
            None => has_command(new) && has_command(old),
        }
}

/// Says what holds for the commands of `old` that a new rule of `role` would not be held to.
fn lifted(role: &Role, rule: &Rule, old: &Role) -> Option<String> {
    let overlapping: Vec<&Rule> = old.rules.iter().filter(|old| overlap(rule, old)).collect();
    if overlapping.is_empty() {
        return None;
    }
    let name = &old.name;
    let mut split_cells = overlapping.iter().flat_map(|old| old.bits.keys());
    if let Some(cell) = split_cells.find(|cell| rule.regions.is_none() || writes(rule, **cell)) {
        return Some(format!("role {name} may write only some bits of {}", place(*cell)));
    }
    let mut conditions = old.only_if.iter().map(|condition| condition.words());
    if let Some(lost) = conditions.find(|words| role.only_if.iter().all(|own| own.words() != *words)) {
        return Some(format!("role {name} may write there only if {lost}"));
    }
    match old.write_rate {
        Some(rate) if old.counts_with != role.counts_with => {
            Some(format!("role {name} may write there only {rate}"))
        }
        _ => None,
    }
}

/// Says which limit of `old`, or of the whole policy, a new rule of `role` would lead round.
fn evaded_limit(role: &Role, rule: &Rule, old: &Role) -> Option<String> {
    let may_write_any = rule.regions.is_none() && has_command(rule);
    let is_met = |limit: &&Limit| {
        (may_write_any || writes(rule, limit.region())) && share_a_station(rule, &limit.scope)
    };
    for limit in old.limits.iter().chain(old.common.limits.iter()).filter(is_met) {
        // A limit always holds for unit 0.
        let is_missed = |unit: &u8| *unit != UnitId::BROADCAST.0 && !limit.scope.units.contains(*unit);
        if let Some(unit) =
            units_of(&rule.scope).filter(is_missed).find(|unit| may_be_alias(*unit, &limit.scope))
        {
            let words = limit.words().next().unwrap_or_default();
            return Some(format!("unit {unit} may be another name for a unit that has a limit ({words})"));
        }
    }
    let own: BTreeSet<String> = role.limits.iter().filter(is_met).flat_map(Limit::words).collect();
    let lost = old.limits.iter().filter(is_met).flat_map(Limit::words).find(|words| !own.contains(words))?;
    Some(format!("role {} has a limit there ({lost})", old.name))
}

impl Policy {
    /// Says which limit, condition or cap `new` lets a client past by a further rule, if it does.
    pub fn limit_lifted_by(&self, new: &Self, client: &Name) -> Option<String> {
        let held = self.roles_of(client, LevelChoice::Any);
        for role in new.roles_of(client, LevelChoice::Any) {
            let before = held.iter().copied().find(|old| old.level == role.level);
            for rule in role.rules.iter().filter(|rule| is_new(rule, before)) {
                if let Some(words) = held
                    .iter()
                    .find_map(|old| lifted(role, rule, old).or_else(|| evaded_limit(role, rule, old)))
                {
                    return Some(words);
                }
            }
        }
        None
    }
}
